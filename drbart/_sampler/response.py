"""What lies between the trees and the recorded response, filled in by data augmentation.

The true response is what the trees model plus normal noise of a fixed variance, the floor. With
that integrated out no component of the mixture is narrower than the floor, so the likelihood is
bounded even at ties. A rounded or censored row records only an interval that holds the true
response. Given both the true response and the noise, the trees see plain heteroscedastic BART.
"""

import jax.numpy as jnp
from jax import Array, lax

from drbart._math import normal_from, open_uniform, truncated_normal
from drbart._sampler.state import Plan, Prior, Rows, State
from drbart._xla import once


def update_response(key: Array, state: State, prior: Prior, rows: Rows, plan: Plan) -> State:
    """Draw the true response within its interval, then the share of its residual that is noise."""
    residual, weight = state.fitted
    uniform = open_uniform(key, (1 + bool(plan.coarsening), len(weight)), weight.dtype)
    true = once(_true_response, uniform[-1], state, prior, rows) if plan.coarsening else rows.lower
    whole = residual + (true - state.response)
    ratio = prior.floor_variance * weight
    normal = once(normal_from, uniform[0])
    noise = whole * ratio / (1 + ratio) + normal * jnp.sqrt(prior.floor_variance / (1 + ratio))
    fitted = state.fitted._replace(residual=whole - noise)
    return state._replace(response=true - noise, fitted=fitted)


def _true_response(uniform: Array, state: State, prior: Prior, rows: Rows) -> Array:
    residual, weight = state.fitted
    mean, inverse_scale = state.response - residual, lax.rsqrt(1 / weight + prior.floor_variance)
    lower, upper = ((end - mean) * inverse_scale for end in (rows.lower, rows.upper))
    standard = truncated_normal(uniform, lower, upper, (rows.upper - rows.lower) * inverse_scale)
    return jnp.clip(mean + standard / inverse_scale, rows.lower, rows.upper)
