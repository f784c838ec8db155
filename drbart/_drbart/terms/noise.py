"""The base variance σ0², whose log is the constant term of every model's log variance.

Its settings are given on `Constant`, or on the first forest of the scale.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from pydantic import Field, model_validator
from scipy import stats

from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.presets import Preset
from drbart._drbart.state import STATIC, Design, Kernel, Where
from drbart._drbart.terms.base import BoundTerm, Slot, Term, Wording
from drbart._drbart.terms.scale_prior import (
    LIMITS,
    ScalePrior,
    describe_prior,
    first_value,
    of_normals,
    restricted,
    standardised,
)
from drbart._errors import InputError
from drbart._spec.base import Moderate, Number, filled
from drbart._spec.priors import Prior, ScaleSetting
from drbart._tiles import Tile
from drbart._trees.forest import Fitted, Rows
from drbart._trees.hyper import GammaConditional
from drbart._types import Key, Scalar
from drbart._xla import sums

Floor = Annotated[Number, Field(ge=0)] | Literal["auto"]

BANDWIDTH_SETTINGS = "bandwidth", "bandwidth_fraction", "bandwidth_df", "min_bandwidth"
_OF_THE_GUESS = "bandwidth_fraction", "bandwidth_df", "learn_bandwidth"
BASE_VARIANCE = "base_variance"


class Constant(Term):
    """One variance for all rows and all u, with an inverse gamma prior.

    Attributes:
        bandwidth: The prior's guess at the standard deviation (√ξ), in the response's units.
            A NumPyro distribution here is instead the prior of the standard deviation itself.
        bandwidth_fraction: Without `bandwidth`, the guess is this fraction of the standard
            deviation of least-squares residuals.
        bandwidth_df: The prior's degrees of freedom (ν).
        min_bandwidth: A floor under the standard deviation, as for `Forest`.
    """

    kind: Literal["constant"] = "constant"
    bandwidth: ScaleSetting | None = None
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

    @model_validator(mode="after")
    def _check_bandwidth(self) -> Self:
        check_bandwidth(self)
        return self

    def _resolved(self, slot: Slot, preset: Preset) -> Self:
        return self._filled(bandwidth_defaults(self.bandwidth, preset.bandwidth))

    def _format_version(self) -> int:
        return 2 if isinstance(self.bandwidth, Prior) else 1


def check_bandwidth(holder: Term) -> None:
    """Refuse the settings of the inverse gamma prior beside another prior."""
    if isinstance(dict(holder)["bandwidth"], Prior):
        for name in (name for name in _OF_THE_GUESS if getattr(holder, name, None) is not None):
            raise InputError(f"The bandwidth has a prior of its own, so leave out {name!r}.")


def bandwidth_defaults(bandwidth: object, defaults: dict[str, Any]) -> dict[str, Any]:
    """Those of a preset's settings that apply beside this bandwidth."""
    unused = _OF_THE_GUESS if isinstance(bandwidth, Prior) else ()
    return {name: value for name, value in defaults.items() if name not in unused}


class Noise(Constant):
    """The base variance as a model samples it, whichever term its settings were given on."""

    learned: bool
    """Whether it has the inverse gamma prior."""

    @classmethod
    def of(cls, holder: Term) -> Self:
        settings = {name: getattr(holder, name) for name in BANDWIDTH_SETTINGS}
        learned = getattr(holder, "learn_bandwidth", True)
        return cls(
            **settings, learned=bool(learned) and not isinstance(settings["bandwidth"], Prior)
        )

    def _name(self, stem: str) -> str:
        return BASE_VARIANCE

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        guess = f"{self.bandwidth_fraction or 0:g}·sd(least-squares residuals)"
        lines = [
            f"σ0 = {guess}" if self.bandwidth is None else describe_prior("σ0", self.bandwidth)
        ]
        if isinstance(self.bandwidth, float):
            guess = f"{self.bandwidth:g}"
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
    scale_prior: ScalePrior | None = None
    """The user's prior on σ0, which takes the place of the inverse gamma."""

    has_update = False
    by_tiles = True

    def evaluate(self, params: Scalar, design: Design | None, where: Where) -> Scalar:
        return jnp.log(params)

    def conditionals(
        self, params: Scalar, fitted: Fitted, rows: Rows
    ) -> list[GammaConditional[tuple[Scalar, Fitted]]]:
        """The conjugate inverse gamma."""
        if not self.learned:
            return []
        rate = (self.df * self.guess + params * _squares(fitted, rows)) / 2

        def apply(old: tuple[Scalar, Fitted], log_variate: Scalar) -> tuple[Scalar, Fitted]:
            variance = rate * jnp.exp(-log_variate)
            return variance, old[1]._replace(precision=old[1].precision * (old[0] / variance))

        return [GammaConditional((self.df + rows.grid.size) / 2, apply)]

    @property
    def has_scale_prior(self) -> bool:
        return self.scale_prior is not None

    def update_scale(
        self, key: Key, params: Scalar, fitted: Fitted, rows: Rows
    ) -> tuple[Scalar, Fitted]:
        assert self.scale_prior is not None
        log_likelihood = of_normals(rows.grid.size, _squares(fitted, rows))
        factor = jnp.exp(2 * self.scale_prior.step(key, jnp.sqrt(params), log_likelihood))
        return params * factor, fitted._replace(precision=fitted.precision / factor)

    def log_prior_ratio(self, params: Scalar, step: Scalar) -> Scalar:
        """How much the log density of log σ0² rises with a step, if that is not fixed."""
        if self.scale_prior is not None:
            return self.scale_prior.log_ratio(jnp.sqrt(params), step / 2)
        return -self.df / 2 * (step + self.guess / params * jnp.expm1(-step))


def _squares(fitted: Fitted, rows: Rows) -> Scalar:
    """The sum of the rows' squared standard scores."""

    def visit(tile: Tile) -> Scalar:
        (residual, precision), live = tile.of((fitted, rows.live))
        return sums(jnp.where(live, precision * residual**2, 0))[0]

    return rows.total(visit, jnp.zeros((), fitted.residual.dtype))


class BoundNoise(BoundTerm[Noise]):
    def kernel(self, layout: Layout) -> NoiseKernel:
        numbers = self.start(layout), layout.as_real(self.term.bandwidth_df or 1)
        given = self.term.bandwidth
        prior = ScalePrior.of(given, _unit(layout), layout) if isinstance(given, Prior) else None
        return NoiseKernel(self.slot.name, "scale", *numbers, self.term.learned, prior)

    def start(self, layout: Layout) -> Scalar:
        """σ0², or the prior's guess at it."""
        given, (unit, schema) = self.term.bandwidth, (_unit(layout), layout.schema)
        if isinstance(given, float):
            return layout.as_real(standardised("bandwidth", given, unit) ** 2)
        guess = (self.term.bandwidth_fraction or 0.5) * schema.residual_spread
        guess = standardised("bandwidth", max(guess, LIMITS[0] * schema.spread), schema.spread)
        if given is not None:
            guess = first_value(restricted("bandwidth", given, unit), unit, guess)
        return layout.as_real(guess**2)

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        bandwidth = _unit(layout) * saved[BASE_VARIANCE].astype(float) ** 0.5
        learned = self.term.learned or isinstance(self.term.bandwidth, Prior)
        return xr.Dataset({"bandwidth": bandwidth} if learned else {})

    def monitored(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        """σ0 trades off with the forests, and matters only through the quantiles."""
        return xr.Dataset()

    def priors(self, layout: Layout) -> dict[str, list[Any]]:
        if isinstance(self.term.bandwidth, Prior):
            return {"bandwidth": [restricted("bandwidth", self.term.bandwidth, _unit(layout))]}
        if not self.term.learned:
            return {}
        half = filled(self.term.bandwidth_df) / 2
        scale = _unit(layout) * math.sqrt(half * float(self.start(layout)))
        return {"bandwidth": [stats.gengamma(half, -2, scale=scale)]}

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        if isinstance(self.term.bandwidth, Prior):
            drawn = self.priors(layout)["bandwidth"][0].rvs(random_state=rng) / _unit(layout)
            return self.keep(layout.as_real(np.clip(drawn, *LIMITS) ** 2), None)
        df = filled(self.term.bandwidth_df)
        # A small df can give a variate that float32 cannot divide by.
        factor = df / max(rng.chisquare(df), 1e-20) if self.term.learned else 1
        return self.keep(layout.as_real(factor * self.start(layout)), None)


def _unit(layout: Layout) -> float:
    """The σ0 at which the sampler's base variance is 1."""
    return layout.schema.spread * math.exp(-layout.schema.log_variance_centre / 2)
