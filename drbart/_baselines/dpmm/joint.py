"""The model of covariates and response together, and the conditional that it implies.

The base measure and its hyperpriors have the form of `DPcdensity` in the R package DPpackage.
That has no categories. Here each component has its own probabilities for the levels, and a level
shifts the component's mean, as in the general location model.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, nn
from jaxtyping import Float
from numpy.typing import NDArray

from drbart._baselines.design import Arrays, Design, floor_of
from drbart._baselines.mixture import Mixture
from drbart._baselines.roots import inverse_root, invert_lower
from drbart._types import Floats

if TYPE_CHECKING:
    from drbart._baselines.dpmm import DPMM

TIGHTNESS_SHAPE, TIGHTNESS_RATE = 1.0, 0.5
_COVARIATE_FLOORS = 0.01, 0.3
"""The limits of a covariate's floor. The lower one keeps collinear covariates within float32.
Without the upper one, the floor of a covariate with few values would hide it altogether."""


def model(x: Design, y: Float[Array, "row"] | None, fixed: Arrays, settings: DPMM) -> Arrays:
    """The component of each row is summed out."""
    size, groups = x.numbers.shape[1] + 1, effect_groups(x)
    df = size + settings.covariance_df
    concentration = numpyro.sample(
        "concentration", dist.Gamma(settings.concentration_shape, settings.concentration_rate)
    )
    centre = numpyro.sample("centre", dist.Normal().expand([len(groups), size]).to_event())
    tightness = numpyro.sample(
        "tightness",
        dist.Gamma(TIGHTNESS_SHAPE, TIGHTNESS_RATE).expand([1 + len(x.levels)]).to_event(),
    )
    scatter_root = numpyro.sample("scatter_root", dist.WishartCholesky(*scatter_prior(x, settings)))

    # A stick of Beta(1, α) leaves the share exp(-cut), with cut ~ Exponential(α).
    with numpyro.plate("stick", settings.components - 1):
        draw = {"cut": numpyro.sample("cut", dist.Exponential(concentration))}
    with numpyro.plate("component", settings.components):
        root = draw["precision_root"] = numpyro.sample(
            "precision_root", dist.WishartCholesky(df, rate_matrix=scatter_root @ scatter_root.T)
        )
        precision = tightness[groups, None, None] * (root @ root.mT)[:, None]
        draw["effects"] = numpyro.sample(
            "effects", dist.MultivariateNormal(centre, precision_matrix=precision).to_event(1)
        )
        for index, block in enumerate(x.levels):
            name = f"shares_{index}"
            draw[name] = numpyro.sample(name, dist.Dirichlet(jnp.ones(block.shape[1])))
    if y is not None:
        numpyro.factor("rows", nn.logsumexp(log_joint(draw, x, y, fixed), axis=0).sum())
    return draw


def log_joint(
    draw: Arrays, x: Design, y: Float[Array, "row"], fixed: Arrays
) -> Float[Array, "component row"]:
    """The log of each component's weight times its density at each row."""
    whitener, residuals = _whitened(draw, x, y, fixed)
    return _log_shares(draw, x) + _log_normal(whitener, residuals)


def mixture(draw: Arrays, x: Design, fixed: Arrays) -> Mixture:
    """The distribution of y given x.

    The whitener is triangular with y last, so its other rows describe x, and its last y given x.
    """
    whitener, residuals = _whitened(draw, x, jnp.zeros(len(x.numbers)), fixed)
    log_weight = _log_shares(draw, x) + _log_normal(whitener[:, :-1, :-1], residuals[:, :-1])
    scale = 1 / whitener[:, -1, -1:]
    return Mixture(nn.log_softmax(log_weight, axis=0), -residuals[:, -1] * scale, scale)


def constants(x: Design, y: Floats) -> Arrays:
    """The floor under the standard deviation of each number, and then of the response."""
    floors = [np.clip(floor_of(column), *_COVARIATE_FLOORS) for column in np.transpose(x.numbers)]
    return {"floor": np.array([*floors, floor_of(y)])}


def scatter_prior(x: Design, settings: DPMM) -> tuple[float, Float[Array, "variable variable"]]:
    """Degrees of freedom and scale, under which a component expects half the data's variance."""
    size = x.numbers.shape[1] + 1
    return size + 2.0, jnp.eye(size) * max(settings.covariance_df - 1, 1) / (2 * (size + 2))


def indicators(x: Design) -> Float[Array, "row effect"]:
    """Which effects shift each row's mean: the intercept, and one level of each category."""
    return jnp.hstack([jnp.ones((len(x.numbers), 1)), *x.levels])


def effect_groups(x: Design) -> NDArray[np.intp]:
    """For each effect, 0 if it is the intercept, and otherwise the number of its category."""
    widths = [1, *(block.shape[1] for block in x.levels)]
    return np.repeat(np.arange(len(widths)), widths)


def whitener_of(draw: Arrays, fixed: Arrays) -> Float[Array, "component variable variable"]:
    """The inverse of the Cholesky factor of each component's covariance, floor included."""
    root = invert_lower(draw["precision_root"])
    return inverse_root(root.mT @ root + jnp.diag(fixed["floor"] ** 2))


def _whitened(
    draw: Arrays, x: Design, y: Float[Array, "row"], fixed: Arrays
) -> tuple[Float[Array, "component variable variable"], Float[Array, "component variable row"]]:
    """The whitener, and the residuals that it makes standard normal."""
    whitener = whitener_of(draw, fixed)
    transform = jnp.concatenate([whitener, -whitener @ draw["effects"].mT], axis=-1)
    return whitener, transform @ jnp.column_stack([x.numbers, y, indicators(x)]).T


def _log_normal(
    whitener: Float[Array, "component variable variable"],
    residuals: Float[Array, "component variable row"],
) -> Float[Array, "component row"]:
    heights = jnp.diagonal(whitener, axis1=1, axis2=2) / math.sqrt(2 * math.pi)
    return jnp.log(heights).sum(1)[:, None] - jnp.sum(residuals**2, axis=1) / 2


def _log_shares(draw: Arrays, x: Design) -> Float[Array, "component #row"]:
    """The log probability of each component together with each row's levels."""
    taken = jnp.append(jnp.log(-jnp.expm1(-draw["cut"])), 0.0)
    total = (taken - jnp.cumulative_sum(draw["cut"], include_initial=True))[:, None]
    for index, block in enumerate(x.levels):
        total += jnp.log(draw[f"shares_{index}"]) @ block.T
    return total
