"""The likelihood of a response that is only known to lie in an interval: rounded or censored.

The true response is drawn within its interval. Given that, the model is the one for exact
responses.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from drbart._drbart.likelihoods.normal import ModelledResponse, split_off_noise
from drbart._drbart.state import STATIC, Evidence, RowData, RowFit, RowState
from drbart._math import log_normal_cdf, normal_log_mass, open_uniform, truncated_normal
from drbart._types import Key, Scalar
from drbart._xla import once

_EXACT_WIDTH = 1e-12
"""An exact response is an interval so narrow that its probability is a multiple of the density."""


class Intervals(NamedTuple):
    """Where each true response lies, measured from the response that the terms now model."""

    lower: Float[Array, "row"]
    upper: Float[Array, "row"]
    width: Float[Array, "row"]
    floor_variance: Float[Array, "row"]

    def log_likelihood(self, fit: RowFit) -> Float[Array, "*candidate row"]:
        inverse_scale = lax.rsqrt(jnp.exp(-fit.log_precision) + self.floor_variance)
        lower, upper = ((end + fit.residual) * inverse_scale for end in (self.lower, self.upper))
        return normal_log_mass(lower, upper, self.width * inverse_scale)


class OpenEnds(NamedTuple):
    """The bound of each row that is censored on one side, and the modelled response of the rest."""

    side: Float[Array, "row"]
    """1 if the true response lies below the bound, -1 if above it, and 0 if there is none."""
    bound: Float[Array, "row"]
    """Measured from the response that the terms now model."""
    floor_variance: Float[Array, "row"]

    def log_likelihood(self, fit: RowFit) -> Float[Array, "*candidate row"]:
        precision = jnp.exp(fit.log_precision)
        inverse_scale = jnp.sqrt(precision / (1 + precision * self.floor_variance))
        beyond = log_normal_cdf(self.side * (self.bound + fit.residual) * inverse_scale)
        return jnp.where(self.side == 0, ModelledResponse().log_likelihood(fit), beyond)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IntervalLikelihood:
    floor_variance: Scalar
    integrates_response: bool = field(metadata=STATIC)
    """True if any row is censored. Such a row can then cross between two modes that both lie in
    its interval. A rounding interval is too short for that to be worth its cost."""
    one_sided: bool = field(default=False, metadata=STATIC)
    """Whether no row is censored to an interval. Only the censored rows' responses are then
    integrated out, which takes less than half the time."""

    @property
    def augments(self) -> bool:
        return True

    def evidence(self, state: RowState, data: RowData) -> Evidence:
        if not self.integrates_response:
            return ModelledResponse()
        data = _open_at_atoms(state, data)
        floor = jnp.broadcast_to(self.floor_variance, data.lower.shape)
        if self.one_sided:
            below, above = jnp.isinf(data.lower), jnp.isinf(data.upper)
            side = jnp.where(below, 1, -above.astype(floor.dtype))
            return OpenEnds(side, jnp.where(below, data.upper, data.lower) - state.response, floor)
        width = jnp.maximum(data.upper - data.lower, _EXACT_WIDTH)
        return Intervals(data.lower - state.response, data.upper - state.response, width, floor)

    def augment(self, key: Key, state: RowState, data: RowData) -> RowState:
        data = _open_at_atoms(state, data)
        for_noise, for_response = open_uniform(key, (2, len(data.lower)), data.lower.dtype)
        given = state.response, *state.fitted, data.lower, data.upper, self.floor_variance
        true = once(_true_response, for_response, *given)
        return split_off_noise(for_noise, true, state, self.floor_variance)


def _open_at_atoms(state: RowState, data: RowData) -> RowData:
    """While a censored row is at an atom, its bounds say nothing of its modelled response."""
    if data.atoms is None or data.atoms.allowed is None or state.part is None:
        return data
    free = data.live & (state.part < len(data.atoms.allowed))
    return data._replace(
        lower=jnp.where(free, -jnp.inf, data.lower), upper=jnp.where(free, jnp.inf, data.upper)
    )


def _true_response(
    uniform: Float[Array, "row"],
    modelled: Float[Array, "row"],
    residual: Float[Array, "row"],
    precision: Float[Array, "row"],
    lower: Float[Array, "row"],
    upper: Float[Array, "row"],
    floor_variance: Scalar,
) -> Float[Array, "row"]:
    """A draw of each true response within its interval, with the floor's noise integrated out."""
    mean, inverse_scale = modelled - residual, lax.rsqrt(1 / precision + floor_variance)
    start, end = ((bound - mean) * inverse_scale for bound in (lower, upper))
    standard = truncated_normal(uniform, start, end, (upper - lower) * inverse_scale)
    return jnp.clip(mean + standard / inverse_scale, lower, upper)
