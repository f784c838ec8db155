"""Simulated data whose true conditional distributions are known."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from drbart._errors import InputError, checked_seed, whole_number
from drbart._types import Floats

_NORMAL_SPREAD = 0.3
_NOISE_CORRELATION = 0.3
_GAP = (0, 0.475, 0.525, 1), (0, 0.4, 0.6, 1)
"""The quantile function of x when it has a gap: some levels, and its values at them."""


@dataclass(frozen=True, kw_only=True)
class PaperSimulation:
    """The example of Orlandi, Murray, Linero and Volfovsky (arXiv 2112.12259).

    `x` is uniform on (0, 1). Around a sigmoid trend, `y` is skewed and wide at small `x`, a
    narrow normal at 0.8, and a peak with a long left tail between.

    Attributes:
        irrelevant: How many further covariates `z1`, `z2`, ... to add. They are uniform, from a
            Gaussian copula with correlation 0.3, and independent of `x` and `y`. The paper's
            Simulation 3 has 14.
        gap: Whether only 5% of the rows have an `x` from 0.4 to 0.6, as in Simulation 4.
        curvature: The a of a trend a·(x − 0.5)² in place of the sigmoid, as in Simulation 5.
    """

    irrelevant: int = 0
    gap: bool = False
    curvature: float | None = None

    def __post_init__(self) -> None:
        whole_number("irrelevant", self.irrelevant, 0)
        if not isinstance(self.gap, bool | np.bool_):
            raise InputError(f"gap should be True or False, not {self.gap!r}.")
        if (a := self.curvature) is not None and not (isinstance(a, Real) and math.isfinite(a)):
            raise InputError(f"curvature should be a finite number or None, not {a!r}.")

    def sample(self, rows: int = 800, seed: int | None = None) -> pd.DataFrame:
        """A data set. One seed gives the same `x` and `y` whatever `irrelevant` is."""
        rows = whole_number("rows", rows, 0)
        rng = np.random.default_rng(None if seed is None else checked_seed(seed))
        x = np.interp(rng.random(rows), *_GAP) if self.gap else rng.random(rows)
        share, normal, skewed = self._components(x)
        is_normal = rng.random(rows) < share
        y = np.where(is_normal, normal.rvs(rows, rng), skewed.rvs(rows, rng))
        common, own = rng.standard_normal(rows), rng.standard_normal((self.irrelevant, rows))
        noise = np.sqrt(_NOISE_CORRELATION) * common + np.sqrt(1 - _NOISE_CORRELATION) * own
        others = {f"z{k + 1}": column for k, column in enumerate(special.ndtr(noise))}
        return pd.DataFrame({"x": x, **others, "y": y})

    def pdf(self, y: ArrayLike, x: ArrayLike) -> Floats:
        """The true density of `y` given `x`; the two broadcast as in NumPy."""
        share, normal, skewed = self._components(x)
        with np.errstate(over="ignore"):
            return np.asarray(share * normal.pdf(y) + (1 - share) * skewed.pdf(y))

    def cdf(self, y: ArrayLike, x: ArrayLike) -> Floats:
        """The true distribution function of `y` given `x`."""
        share, normal, skewed = self._components(x)
        with np.errstate(over="ignore"):
            return np.asarray(share * normal.cdf(y) + (1 - share) * skewed.cdf(y))

    def quantile(self, level: ArrayLike, x: ArrayLike) -> Floats:
        """The true quantiles of `y` given `x`."""
        level = np.asarray(level, float)
        if not np.all((level > 0) & (level < 1)):
            raise InputError("A quantile's level must lie strictly between 0 and 1.")
        # A mixture's quantile lies between those of its components.
        low, high = np.sort([part.ppf(level) for part in self._components(x)[1:]], axis=0)
        for _ in range(60):
            middle = (low + high) / 2
            short = self.cdf(middle, x) < level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.asarray(middle)

    def _components(self, x: ArrayLike) -> tuple[Floats, stats.rv_continuous, stats.rv_continuous]:
        """The normal's share of the mixture, the normal, and the log-gamma."""
        x = np.asarray(x, float)
        if self.curvature is None:
            trend = 5 * special.expit(15 * (x - 0.5)) - 4 * x
        else:
            trend = self.curvature * (x - 0.5) ** 2
        normal = stats.norm(trend + 2 * x - 0.6, _NORMAL_SPREAD)
        return np.exp(-10 * (x - 0.8) ** 2), normal, stats.loggamma(0.5 + x**2, trend)
