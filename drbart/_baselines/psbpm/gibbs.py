"""A sweep for PSBPM's NumPyro model as it stands: Gibbs steps, and Metropolis steps within them.

NUTS samples this model too, but its chains stay for long near one order of the sticks and one
division of the rows among the lines, and they diverge when a component's size changes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float, Key

from drbart._baselines.design import Arrays, Data, Design
from drbart._baselines.psbpm.sticks import Columns, StickPrior, Sticks, reorder, update_sticks
from drbart._baselines.roots import inverse_root
from drbart._baselines.steppers import GibbsState
from drbart._math import log_gamma, normal_from, open_uniform
from drbart._xla import once

if TYPE_CHECKING:
    from drbart._baselines.psbpm import PSBPM

INTERCEPT_SCALE = 2.0

_LEAST_LOG_DENSITY = -60.0
"""A component's density at a row is held this near to the best one's, so that none underflows."""

_WALK_STEPS = 3


def sticks_of(draw: Arrays, x: Design, fixed: Arrays) -> tuple[Sticks, Columns]:
    """A draw's sticks. The model's own sites are standardised by their priors' scales."""
    decay = draw["decay"] * draw["weight_relevance"][x.owners]
    columns = Columns((x.columns - fixed["low"]).T, fixed["high"] - fixed["low"])
    return Sticks(draw["height"], decay, draw["place"]), columns


def first_state(key: Key[Array, ""], data: Data, settings: PSBPM) -> GibbsState:
    """Each component starts wide and flat, at a random row."""
    (x, y, fixed), lines = data, settings.components
    rows, columns = random.randint(key, (lines,), 0, len(y)), len(x.owners)
    place = (x.columns[rows[:-1]] - fixed["low"]) / jnp.maximum(fixed["high"] - fixed["low"], 1e-6)
    relevance = jnp.full(x.covariates, 1 / max(x.covariates, 1))
    draw = {
        "mean_height": jnp.zeros(()),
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
    return GibbsState(draw, jnp.asarray(lines, int))


def sweep(key: Key[Array, ""], draw: Arrays, data: Data, settings: PSBPM) -> GibbsState:
    """The sticks and the rows' components, their order, the lines, and the hyperparameters."""
    keys, (x, y, fixed), lines = random.split(key, 7), data, settings.components
    regressors = jnp.vstack([jnp.ones_like(y), x.columns.T])
    scales = jnp.append(INTERCEPT_SCALE, draw["slope_relevance"][x.owners])
    standard = jnp.column_stack([draw["intercept"] / INTERCEPT_SCALE, draw["slope"]])
    residuals = y - (standard * scales) @ regressors
    noise = (draw["variance"] + fixed["floor"] ** 2)[:, None]
    logs = -(residuals**2 / noise + jnp.log(noise)) / 2
    densities = once(
        lambda logs: jnp.exp(jnp.maximum(logs - logs.max(0), _LEAST_LOG_DENSITY)), logs
    )

    sticks, columns = sticks_of(draw, x, fixed)
    prior = StickPrior(draw["mean_height"], draw["weight_relevance"][x.owners])
    sticks, labels = update_sticks(keys[0], sticks, prior, columns, densities)
    member = (labels == jnp.arange(lines)[:, None]).astype(y.dtype)
    counts = member.sum(1)

    standard = _draw_lines(
        keys[1], standard, scales[:, None] * regressors, residuals, member / noise
    )
    coefficients = standard * scales
    squares = jnp.sum(member * (y - coefficients @ regressors) ** 2, 1)
    variance, typical = _draw_variances(keys[2], draw, counts, squares, fixed, settings)
    sticks, order = reorder(keys[3], sticks, prior, columns, member)

    slopes = coefficients[:, 1:]
    slope_relevance = _draw_relevance(keys[4], draw["slope_relevance"], slopes, x, settings)
    weight_relevance = _draw_relevance(keys[5], draw["weight_relevance"], sticks.decay, x, settings)
    # The mean height has a standard normal prior, and one observation from each stick.
    mean_height = (sticks.height.sum() + lines**0.5 * random.normal(keys[6])) / lines
    new = {
        "mean_height": mean_height,
        "typical_variance": typical,
        "slope_relevance": slope_relevance,
        "weight_relevance": weight_relevance,
        "intercept": coefficients[order, 0],
        "slope": slopes[order] / slope_relevance[x.owners],
        "variance": variance[order],
        "height": sticks.height,
        "decay": sticks.decay / weight_relevance[x.owners],
        "place": sticks.place,
    }
    return GibbsState(new, jnp.sum(counts > 0))


def _draw_lines(
    key: Key[Array, ""],
    standard: Float[Array, "component regressor"],
    regressors: Float[Array, "regressor row"],
    residuals: Float[Array, "component row"],
    precision: Float[Array, "component row"],
) -> Float[Array, "component regressor"]:
    """New coefficients with a standard normal prior, given each row's precision in each line.

    They are found as a change from the old ones, which loses fewer digits in float32.
    """
    information = jnp.einsum("kn,in,jn->kij", precision, regressors, regressors)
    factor = inverse_root(information + jnp.eye(len(regressors)))
    gradient = ((precision * residuals) @ regressors.T - standard)[..., None]
    normal = normal_from(open_uniform(key, gradient.shape, gradient.dtype))
    return standard + (factor.mT @ (factor @ gradient + normal))[..., 0]


def _draw_variances(
    key: Key[Array, ""],
    draw: Arrays,
    counts: Float[Array, "component"],
    squares: Float[Array, "component"],
    fixed: Arrays,
    settings: PSBPM,
) -> tuple[Float[Array, "component"], Float[Array, ""]]:
    """The components' variances, whose floor makes them not conjugate, and then their prior's."""
    (walk_key, gamma_key), df = random.split(key), settings.bandwidth_df

    def log_density(log_variance: Float[Array, "component"]) -> Float[Array, "component"]:
        total = jnp.exp(log_variance) + fixed["floor"] ** 2
        prior = df * (log_variance + draw["typical_variance"] * jnp.exp(-log_variance))
        return -(prior + counts * jnp.log(total) + squares / total) / 2

    spread = jnp.sqrt(2 / (df + counts))
    variance = jnp.exp(_walk(walk_key, log_density, jnp.log(draw["variance"]), spread))
    gamma = jnp.exp(log_gamma(gamma_key, jnp.asarray(1 + len(variance) * df / 2, float)))
    return variance, gamma / (fixed["residual_spread"] ** -2 + df / 2 * jnp.sum(1 / variance))


def _draw_relevance(
    key: Key[Array, ""],
    relevance: Float[Array, "covariate"],
    values: Float[Array, "component column"],
    x: Design,
    settings: PSBPM,
) -> Float[Array, "covariate"]:
    """Each covariate's half-Cauchy scale, given the normal or half-normal values that it scales."""
    owned = x.owners == np.arange(x.covariates)[:, None]
    counts, squares = len(values) * owned.sum(1), jnp.sum(owned * jnp.sum(values**2, 0), 1)
    guess = settings.relevance_scale / max(x.covariates, 1)

    def log_density(log_scale: Float[Array, "covariate"]) -> Float[Array, "covariate"]:
        variance = jnp.exp(2 * log_scale)
        return log_scale * (1 - counts) - squares / variance / 2 - jnp.log1p(variance / guess**2)

    return jnp.exp(_walk(key, log_density, jnp.log(relevance), jnp.asarray((2 * counts) ** -0.5)))


def _walk(
    key: Key[Array, ""],
    log_density: Callable[[Float[Array, "n"]], Float[Array, "n"]],
    start: Float[Array, "n"],
    spread: Float[Array, "n"],
) -> Float[Array, "n"]:
    """A few Metropolis steps of independent unknowns, whose standard deviations are about these."""

    def step(
        now: Float[Array, "n"], uniform: Float[Array, "2 n"]
    ) -> tuple[Float[Array, "n"], None]:
        new = now + 2.4 * spread * normal_from(uniform[0])
        accepted = once(lambda new: jnp.log(uniform[1]) < log_density(new) - log_density(now), new)
        return jnp.where(accepted, new, now), None

    return lax.scan(step, start, open_uniform(key, (_WALK_STEPS, 2, len(start)), start.dtype))[0]
