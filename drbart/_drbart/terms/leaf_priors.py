"""The prior on a forest's leaves in each role: its printed form, its update and draws from it.

Each has one `setting`, from which it finds the precision of a leaf: the location's and the tilt's
`shrinkage`, or the scale's `log_variance_precision`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import stats

from drbart._drbart.terms.scale_prior import of_normals
from drbart._spec.priors import Restricted
from drbart._trees.forest import Ensemble, ForestPrior
from drbart._trees.hyper import GammaConditional, leaf_scale, log_shape_ratio, shape_limits
from drbart._trees.leaves import Leaves, LocationLeaves, ScaleLeaves, TiltLeaves
from drbart._types import Scalar
from drbart._xla import sums

_VARIANCE_LEAVES = "exp(leaf) ~ ½ Gamma(a, a) + ½ InverseGamma(a, a)"


@dataclass(frozen=True)
class LeafPrior:
    learned: bool = False
    """Whether the scale of the leaves has a half-Cauchy prior, and is not fixed or the user's."""

    symbol: ClassVar[str] = "σμ"
    """How that scale is printed. It is one over the root of a leaf's precision."""
    law: ClassVar[str] = "leaf ~ Normal(0, σμ²)"
    widest: ClassVar[float] = np.inf
    """The greatest scale that the user's prior may give."""

    def precision(self, setting: float, trees: int) -> float:
        """`ForestPrior.leaf_precision`."""
        raise NotImplementedError

    def describe(self, setting: float, trees: str, response_range: str) -> str:
        raise NotImplementedError

    def leaves(self, precision: Scalar) -> Leaves:
        """The leaf model with which trees are updated."""
        raise NotImplementedError

    def conditionals(
        self, forest: Ensemble, prior: ForestPrior
    ) -> list[GammaConditional[Ensemble]]:
        return []

    def report(self, precision: xr.DataArray, trees: int, spread: float) -> dict[str, xr.DataArray]:
        """The learned scale, under the name that a role's first forest gives it."""
        return {}

    def prior(self, median: float, trees: int, spread: float) -> dict[str, Any]:
        """The prior of what `report` gives, as one of SciPy's distributions."""
        reported = self.report(xr.DataArray(median), trees, spread)
        return {name: stats.halfcauchy(scale=own.item()) for name, own in reported.items()}

    def log_likelihood(self, forest: Ensemble) -> Callable[[Scalar], Scalar]:
        """How much the log density of the leaves rises with a step in the log of their scale."""
        raise NotImplementedError

    def draw(
        self, rng: np.random.Generator, median: float, count: int
    ) -> Float[np.ndarray, "leaf"]:
        """Leaves from the prior, which share one draw of any learned scale."""
        raise NotImplementedError


class NormalLeafPrior(LeafPrior):
    """The location's leaves. The standardised response has a range of one."""

    def precision(self, setting: float, trees: int) -> float:
        return 4 * setting**2 * trees

    def describe(self, setting: float, trees: str, response_range: str) -> str:
        scale = f"{response_range} / (2·{setting:g}·√{trees})"
        law = f"~ HalfCauchy({scale})" if self.learned else f"= {scale}"
        return f"{self.law},  σμ {law}"

    def leaves(self, precision: Scalar) -> Leaves:
        return LocationLeaves(precision)

    def conditionals(
        self, forest: Ensemble, prior: ForestPrior
    ) -> list[GammaConditional[Ensemble]]:
        return [leaf_scale(forest, prior)] if self.learned else []

    def report(self, precision: xr.DataArray, trees: int, spread: float) -> dict[str, xr.DataArray]:
        return {"leaf_scale": spread * precision**-0.5} if self.learned else {}

    def log_likelihood(self, forest: Ensemble) -> Callable[[Scalar], Scalar]:
        (squares,) = sums(forest.heaps.value.ravel() ** 2)
        return of_normals(forest.leaves, forest.leaf_precision * squares)

    def draw(
        self, rng: np.random.Generator, median: float, count: int
    ) -> Float[np.ndarray, "leaf"]:
        factor = abs(rng.standard_cauchy()) if self.learned else 1
        return rng.normal(0, factor / np.sqrt(median), count)


class ProbitLeafPrior(NormalLeafPrior):
    """The leaves of an atom's forest, which are of the location's kind and have no units."""

    def describe(self, setting: float, trees: str, response_range: str) -> str:
        return super().describe(setting, trees, "1")

    def report(self, precision: xr.DataArray, trees: int, spread: float) -> dict[str, xr.DataArray]:
        return {"probit_scale": (trees / precision) ** 0.5} if self.learned else {}


class VarianceLeafPrior(LeafPrior):
    """The scale's leaves, whose exponential is an equal mixture of a gamma and its inverse."""

    symbol, law, widest = "1/√a", _VARIANCE_LEAVES, 1.0

    def log_likelihood(self, forest: Ensemble) -> Callable[[Scalar], Scalar]:
        def of_step(step: Scalar) -> Scalar:
            shape = forest.leaf_precision * jnp.exp(-2 * step)
            return jnp.where(shape >= 1, log_shape_ratio(forest, shape), -jnp.inf)

        return of_step

    def precision(self, setting: float, trees: int) -> float:
        return setting * trees

    def describe(self, setting: float, trees: str, response_range: str) -> str:
        return f"{_VARIANCE_LEAVES},  a = {setting:g}·{trees}"

    def leaves(self, precision: Scalar) -> Leaves:
        return ScaleLeaves(precision)

    def draw(
        self, rng: np.random.Generator, median: float, count: int
    ) -> Float[np.ndarray, "leaf"]:
        return _variance_leaves(rng, median, count)


class TiltLeafPrior(VarianceLeafPrior):
    """The tilt's leaves, which are of the scale's kind. `UpdateTiltScale` learns their scale."""

    def precision(self, setting: float, trees: int) -> float:
        return setting**2 * trees

    def describe(self, setting: float, trees: str, response_range: str) -> str:
        if self.learned:
            return f"{_VARIANCE_LEAVES},  a = {trees}/τ²,  τ ~ HalfCauchy(1/{setting:g}), truncated"
        return f"{_VARIANCE_LEAVES},  a = {setting:g}²·{trees}"

    def leaves(self, precision: Scalar) -> Leaves:
        return TiltLeaves(precision)

    def report(self, precision: xr.DataArray, trees: int, spread: float) -> dict[str, xr.DataArray]:
        return {"tilt_scale": (trees / precision) ** 0.5} if self.learned else {}

    def prior(self, median: float, trees: int, spread: float) -> dict[str, Any]:
        most, least = np.sqrt(trees / np.array(shape_limits(median), float))
        whole = super().prior(median, trees, spread)
        return {name: Restricted(own, least, most) for name, own in whole.items()}

    def draw(
        self, rng: np.random.Generator, median: float, count: int
    ) -> Float[np.ndarray, "leaf"]:
        if not self.learned:
            return _variance_leaves(rng, median, count)
        # A half-Cauchy variate is the tangent of a uniform angle.
        angles = np.arctan(np.sqrt(median / np.array(shape_limits(median))))
        return _variance_leaves(rng, median / np.tan(rng.uniform(*sorted(angles))) ** 2, count)


def _variance_leaves(
    rng: np.random.Generator, shape: float, count: int
) -> Float[np.ndarray, "leaf"]:
    gamma = np.maximum(rng.gamma(shape, size=count), 1e-30) / shape
    return rng.choice([-1, 1], count) * np.log(gamma)
