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
from drbart._math import normal_log_mass, open_uniform, truncated_normal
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IntervalLikelihood:
    floor_variance: Scalar
    integrates_response: bool = field(metadata=STATIC)
    """True if any row is censored. Such a row can then cross between two modes that both lie in
    its interval. A rounding interval is too short for that to be worth its cost."""

    @property
    def augments(self) -> bool:
        return True

    def evidence(self, state: RowState, data: RowData) -> Evidence:
        if not self.integrates_response:
            return ModelledResponse()
        data = _open_at_atoms(state, data)
        width = jnp.maximum(data.upper - data.lower, _EXACT_WIDTH)
        floor = jnp.broadcast_to(self.floor_variance, width.shape)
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
