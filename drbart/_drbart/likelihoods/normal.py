"""The likelihood of a response that is recorded exactly.

The true response is what the terms model plus normal noise of a fixed variance, the floor. With
that noise integrated out, no component of the mixture is narrower than the floor, so the likelihood
is bounded even at ties. Given the noise, the terms see plain heteroscedastic regression.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from drbart._drbart.state import STATIC, Evidence, RowData, RowFit, RowState
from drbart._math import normal_from, open_uniform
from drbart._types import Key, Scalar
from drbart._xla import once


class ModelledResponse(NamedTuple):
    """The evidence of the modelled responses themselves, which the residuals already hold."""

    def log_likelihood(self, fit: RowFit) -> Float[Array, "*candidate row"]:
        return (fit.log_precision - jnp.exp(fit.log_precision) * fit.residual**2) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalLikelihood:
    floor_variance: Scalar
    augments: bool = field(metadata=STATIC)
    """False if the model has no floor."""

    @property
    def integrates_response(self) -> bool:
        return False

    def evidence(self, state: RowState, data: RowData) -> Evidence:
        return ModelledResponse()

    def augment(self, key: Key, state: RowState, data: RowData) -> RowState:
        (uniform,) = open_uniform(key, (1, len(data.lower)), data.lower.dtype)
        return split_off_noise(uniform, data.lower, state, self.floor_variance)


def split_off_noise(
    uniform: Float[Array, "row"], true: Float[Array, "row"], state: RowState, floor_variance: Scalar
) -> RowState:
    """Draw the part of each true response's residual that is the floor's noise."""
    residual, precision = state.fitted
    whole = residual + (true - state.response)
    ratio = floor_variance * precision
    normal = once(normal_from, uniform)
    noise = whole * ratio / (1 + ratio) + normal * jnp.sqrt(floor_variance / (1 + ratio))
    fitted = state.fitted._replace(residual=whole - noise)
    return state._replace(response=true - noise, fitted=fitted)
