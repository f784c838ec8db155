"""The floor under the variance, by data augmentation.

The response is what the trees model plus normal noise of a fixed variance. Given that noise, the
trees see plain heteroscedastic BART. With it integrated out, no component of the mixture is
narrower than the floor, so the likelihood is bounded even at tied responses.
"""

import jax.numpy as jnp
from jax import Array

from drbart._sampler.state import Prior, Rows, State
from drbart._sampler.variates import normal_from, open_uniform
from drbart._xla import once


def update_response(key: Array, state: State, prior: Prior, rows: Rows) -> State:
    """Split each row's whole residual afresh between the model's noise and the floor's."""
    residual, weight = state.fitted
    whole = residual + (rows.response - state.response)
    ratio = prior.floor_variance * weight
    normal = once(normal_from, open_uniform(key, whole.shape, whole.dtype))
    noise = whole * ratio / (1 + ratio) + normal * jnp.sqrt(prior.floor_variance / (1 + ratio))
    fitted = state.fitted._replace(residual=whole - noise)
    return state._replace(response=rows.response - noise, fitted=fitted)
