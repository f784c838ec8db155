"""PSBPM: Chung and Dunson's (2009) probit stick-breaking mixture of linear regressions.

Their spike-and-slab selection is replaced by continuous shrinkage. Each covariate has one
half-Cauchy scale for its slopes in all components, and one for its pull on all the weights.
"""

import math

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax, random
from numpyro.infer import NUTS, init_to_value

from drbart._baselines.mcmc import NumPyroSampler
from drbart._baselines.method import Arrays, Design, Lengths, Method, floor_of, residual_spread
from drbart._baselines.mixture import Mixture
from drbart._spec.baselines import PSBPMSpec
from drbart._types import Floats

_FARTHEST_PROBIT = 8.0
"""Beyond this a stick breaks, or holds, all but once in 10^15."""


def model(x: Design, y: Array | None, fixed: Arrays, settings: PSBPMSpec) -> Arrays:
    """The component of each row is summed out."""

    def sample(name: str, prior: dist.Distribution, *shape: int) -> Array:
        return numpyro.sample(name, prior.expand(shape).to_event())

    lines, sticks, columns = settings.components, settings.components - 1, len(x.owners)
    relevance = dist.HalfCauchy(settings.relevance_scale / max(x.covariates, 1))
    mean_height = sample("mean_height", dist.Normal())
    typical_variance = sample("typical_variance", dist.Exponential(fixed["residual_spread"] ** -2))
    half_df = settings.bandwidth_df / 2
    draw = {
        "slope_relevance": sample("slope_relevance", relevance, x.covariates),
        "weight_relevance": sample("weight_relevance", relevance, x.covariates),
        "intercept": sample("intercept", dist.Normal(0.0, 2.0), lines),
        "slope": sample("slope", dist.Normal(), lines, columns),
        "variance": sample(
            "variance", dist.InverseGamma(half_df, half_df * typical_variance), lines
        ),
        "height": sample("height", dist.Normal(mean_height), sticks),
        "decay": sample("decay", dist.HalfNormal(), sticks, columns),
        # Uniform, in the form that NumPyro can also transform when there are no columns.
        "place": sample("place", dist.Beta(1.0, 1.0), sticks, columns),
    }
    if y is not None:
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", mixture(draw, x, fixed, settings), obs=y)
    return draw


def mixture(draw: Arrays, x: Design, fixed: Arrays, settings: PSBPMSpec) -> Mixture:
    """Stick h breaks with probability Φ(height_h - Σ_j decay_hj·|x_j - location_hj|)."""
    location = fixed["low"] + (fixed["high"] - fixed["low"]) * draw["place"]
    decay = draw["decay"] * draw["weight_relevance"][x.owners]
    distance = jnp.abs(x.columns.T - location[..., None])
    probit = draw["height"][:, None] - jnp.sum(decay[..., None] * distance, axis=1)
    slope = draw["slope"] * draw["slope_relevance"][x.owners]
    loc = draw["intercept"][:, None] + slope @ x.columns.T
    scale = jnp.sqrt(draw["variance"] + fixed["floor"] ** 2)
    return Mixture(_break_sticks(probit), loc, scale[:, None])


def _break_sticks(probit: Array) -> Array:
    """Log weights, with one more for what the last stick leaves."""
    probit = jnp.clip(probit, -_FARTHEST_PROBIT, _FARTHEST_PROBIT)
    # One erfc serves both tails, at a fraction of the cost of two calls of log_ndtr.
    tail = lax.erfc(jnp.abs(probit) / math.sqrt(2)) / 2
    breaks = jnp.log(jnp.where(probit < 0, tail, 1 - tail))
    holds = jnp.log(jnp.where(probit < 0, 1 - tail, tail))
    sticks = len(probit)
    return jnp.pad(breaks, [(0, 1), (0, 0)]) + np.tri(sticks + 1, sticks, -1) @ holds


def fix(x: Design, y: Floats, settings: PSBPMSpec) -> Arrays:
    return {
        "low": x.columns.min(0),
        "high": x.columns.max(0),
        "residual_spread": residual_spread(x, y),
        "floor": floor_of(y),
    }


def kernel(key: Array, x: Design, y: Array, fixed: Arrays, settings: PSBPMSpec) -> NUTS:
    """Each component starts wide and flat, at a random row."""
    lines, columns = settings.components, len(x.owners)
    rows = random.randint(key, (lines,), 0, len(y))
    place = (x.columns[rows[:-1]] - fixed["low"]) / jnp.maximum(fixed["high"] - fixed["low"], 1e-6)
    relevance = jnp.full(x.covariates, 1 / max(x.covariates, 1))
    start = {
        "mean_height": 0.0,
        "typical_variance": fixed["residual_spread"] ** 2 / 2,
        "slope_relevance": relevance,
        "weight_relevance": relevance,
        "intercept": y[rows],
        "slope": jnp.zeros((lines, columns)),
        "variance": jnp.full(lines, 0.5),
        "height": jnp.zeros(lines - 1),
        "decay": jnp.ones((lines - 1, columns)),
        "place": jnp.clip(place, 0.05, 0.95),
    }
    return NUTS(model, init_strategy=init_to_value(values=start), max_tree_depth=7)


def summaries(draws: Arrays, spread: float) -> Arrays:
    return {name: draws[name] for name in ("slope_relevance", "weight_relevance")}


METHOD = Method(
    fix,
    NumPyroSampler(kernel),
    mixture,
    summaries,
    components=lambda settings: settings.components,
    size=lambda x, settings: 3 * settings.components * (len(x.owners) + 1),
    lengths=Lengths(300, 250, 3),
    model=model,
)
