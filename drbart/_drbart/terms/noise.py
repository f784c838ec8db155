"""The base variance σ0², whose log is the constant term of every model's log variance.

Its settings are given on `Constant`, or on the first forest of the scale.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from pydantic import Field

from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.presets import Preset
from drbart._drbart.state import STATIC, Design, Kernel, Role, Where
from drbart._drbart.terms.base import BoundTerm, Slot, Term, Wording
from drbart._errors import InputError
from drbart._spec.base import Moderate, Number, Positive, filled
from drbart._trees.forest import Fitted, Rows
from drbart._trees.hyper import GammaConditional
from drbart._types import Scalar
from drbart._xla import sums

Floor = Annotated[Number, Field(ge=0)] | Literal["auto"]

BANDWIDTH_SETTINGS = "bandwidth", "bandwidth_fraction", "bandwidth_df", "min_bandwidth"
BASE_VARIANCE = "base_variance"

_BANDWIDTH_RANGE = (1e-7, 1e4)
"""The bandwidths that float32 can work with, in units of the response's range."""


class Constant(Term):
    """One variance for all rows and all u, with an inverse gamma prior.

    Attributes:
        bandwidth: The prior's guess at the standard deviation (√ξ), in the response's units.
        bandwidth_fraction: Without `bandwidth`, the guess is this fraction of the standard
            deviation of least-squares residuals.
        bandwidth_df: The prior's degrees of freedom (ν).
        min_bandwidth: A floor under the standard deviation, as for `Forest`.
    """

    kind: Literal["constant"] = "constant"
    bandwidth: Positive | None = None
    bandwidth_fraction: Moderate | None = None
    bandwidth_df: Moderate | None = None
    min_bandwidth: Floor | None = None

    _can_hold_bandwidth = True

    def _check(self, slot: Slot) -> None:
        if slot.role != "scale":
            raise InputError(f"In {slot.role!r}: only the scale can be Constant. Use a Forest.")
        if not slot.holds_bandwidth:
            raise InputError(
                "The scale's first Forest or Constant already has the base variance, so a later "
                "Constant adds nothing. Remove it, or put it first."
            )

    def _resolved(self, slot: Slot, preset: Preset) -> Self:
        return self._filled(preset.bandwidth)


class Noise(Constant):
    """The base variance as a model samples it, whichever term its settings were given on."""

    learned: bool

    @classmethod
    def of(cls, holder: Term) -> Self:
        settings = {name: getattr(holder, name) for name in BANDWIDTH_SETTINGS}
        return cls(**settings, learned=getattr(holder, "learn_bandwidth", True))

    def _name(self, role: Role) -> str:
        return BASE_VARIANCE

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        guess = f"{self.bandwidth_fraction:g}·sd(least-squares residuals)"
        if self.bandwidth is not None:
            guess = f"{self.bandwidth:g}"
        lines = [f"σ0 = {guess}"]
        if self.learned:
            lines = [f"σ0² ~ InverseGamma(ν/2, ν·g²/2),  ν = {self.bandwidth_df:g},  g = {guess}"]
        if self.min_bandwidth == "auto":
            return [*lines, "δ = a floor found from ties and rounding, and 0 without them"]
        return [*lines, f"δ = {self.min_bandwidth:g}"] if self.min_bandwidth else lines

    def _bind(self, slot: Slot, training: Training) -> "BoundNoise":
        return BoundNoise(self, slot, training)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoiseKernel(Kernel[Scalar]):
    guess: Scalar
    """The base variance, or where that is learned, the guess in its inverse gamma prior."""
    df: Scalar
    learned: bool = field(metadata=STATIC)

    has_update = False

    def evaluate(self, params: Scalar, design: Design | None, where: Where) -> Scalar:
        return jnp.log(params)

    def conditionals(
        self, params: Scalar, fitted: Fitted, rows: Rows
    ) -> list[GammaConditional[tuple[Scalar, Fitted]]]:
        """The conjugate inverse gamma."""
        if not self.learned:
            return []
        residual, precision = fitted
        (squares,) = rows.shards.total(sums(jnp.where(rows.live, precision * residual**2, 0)))
        rate = (self.df * self.guess + params * squares) / 2

        def apply(old: tuple[Scalar, Fitted], log_variate: Scalar) -> tuple[Scalar, Fitted]:
            variance = rate * jnp.exp(-log_variate)
            return variance, old[1]._replace(precision=old[1].precision * (old[0] / variance))

        return [GammaConditional((self.df + rows.grid.size) / 2, apply)]


class BoundNoise(BoundTerm[Noise]):
    def kernel(self, layout: Layout) -> NoiseKernel:
        numbers = self.start(layout), layout.as_real(filled(self.term.bandwidth_df))
        return NoiseKernel(self.slot.name, "scale", *numbers, self.term.learned)

    def start(self, layout: Layout) -> Scalar:
        """σ0², or the prior's guess at it."""
        if self.term.bandwidth is not None:
            return layout.as_real(
                standardised("bandwidth", self.term.bandwidth, _unit(layout)) ** 2
            )
        guess = filled(self.term.bandwidth_fraction) * layout.schema.residual_spread
        guess = max(guess, _BANDWIDTH_RANGE[0] * layout.schema.spread)
        return layout.as_real(standardised("bandwidth", guess, layout.schema.spread) ** 2)

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        bandwidth = _unit(layout) * saved[BASE_VARIANCE].astype(float) ** 0.5
        return xr.Dataset({"bandwidth": bandwidth} if self.term.learned else {})

    @property
    def monitored(self) -> bool:
        """σ0 trades off with the forests, and matters only through the quantiles."""
        return False

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        df = filled(self.term.bandwidth_df)
        # A small df can give a variate that float32 cannot divide by.
        factor = df / max(rng.chisquare(df), 1e-20) if self.term.learned else 1
        return self.keep(layout.as_real(factor * self.start(layout)), None)


def standardised(name: str, value: float, unit: float, allow_zero: bool = False) -> float:
    """A standard deviation over its unit, if float32 can work with it."""
    least, most = 0 if allow_zero else _BANDWIDTH_RANGE[0] * unit, _BANDWIDTH_RANGE[1] * unit
    if not least <= value <= most:
        raise InputError(
            f"A {name} of {value:g} is out of all proportion to the response. "
            f"Give one from {least:.2g} to {most:.2g}, in the response's units."
        )
    return value / unit


def _unit(layout: Layout) -> float:
    """The σ0 at which the sampler's base variance is 1."""
    return layout.schema.spread * math.exp(-layout.schema.log_variance_centre / 2)
