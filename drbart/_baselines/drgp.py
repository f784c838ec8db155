"""DR-GP: y = μ(x, u) + σ·ε with a Gaussian process on μ, after Kundu and Dunson (2014).

The process sees u as its normal score, so that a μ linear in it gives a normal density. The
squared-exponential kernel is a product of one for x and one for u, and each factor has a
Nyström basis on inducing points, whose size does not grow with the number of covariates.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, nn, random
from numpyro.infer import NUTS, init_to_value

from drbart._baselines.mcmc import NumPyroSampler
from drbart._baselines.method import Arrays, Design, Lengths, Method, floor_of, residual_spread
from drbart._baselines.mixture import Mixture
from drbart._baselines.roots import inverse_root
from drbart._spec.base import filled
from drbart._spec.baselines import DRGPSpec
from drbart._types import Floats

_REACH = 3.5
"""The quadrature covers normal scores up to this, which leaves out 0.05% of u."""

_JITTER = 4e-6
"""For each inducing point: enough for a Cholesky factor in float32."""


def model(x: Design, y: Array | None, fixed: Arrays, settings: DRGPSpec) -> Arrays:
    """u is integrated out, which leaves a mixture with a component for each quadrature node."""
    half_df, points = settings.bandwidth_df / 2, (len(fixed["points"]), settings.latent_points)
    relevance = dist.HalfCauchy(settings.relevance_scale / max(x.covariates, 1))
    priors = {
        "variance": dist.InverseGamma(half_df, half_df * fixed["bandwidth"] ** 2),
        "latent_slope": dist.HalfNormal(fixed["residual_spread"]),
        "amplitude": dist.LogNormal(0.0, 0.5),
        "relevance": relevance.expand([x.covariates]).to_event(),
        "latent_relevance": dist.LogNormal(-1.0, 0.75),
        "coefficients": dist.Normal().expand(points).to_event(),
    }
    draw = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    if y is not None:
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", mixture(draw, x, fixed, settings), obs=y)
    return draw


def mixture(draw: Arrays, x: Design, fixed: Arrays, settings: DRGPSpec) -> Mixture:
    nodes = np.linspace(-_REACH, _REACH, settings.quadrature_nodes)[:, None]
    latent_points = np.linspace(-_REACH, _REACH, settings.latent_points)[:, None]
    latent_points = spread_out(latent_points, settings.latent_points)
    x_whitener, in_x = basis(x.columns, fixed["points"], draw["relevance"][x.owners])
    u_whitener, in_u = basis(nodes, latent_points, jnp.atleast_1d(draw["latent_relevance"]))
    weights = draw["amplitude"] * draw["coefficients"].T @ x_whitener
    # The straight line in z is one more function of the basis, the same at every x.
    functions = jnp.hstack([(u_whitener @ in_u).T, draw["latent_slope"] * nodes])
    loc = functions @ jnp.vstack([weights @ in_x, jnp.ones(in_x.shape[1])])
    scale = jnp.sqrt(draw["variance"] + fixed["floor"] ** 2)
    return Mixture(nn.log_softmax(-(nodes**2) / 2, axis=0), loc, scale)


def basis(at: Array | Floats, points: Array | Floats, relevance: Array) -> tuple[Array, Array]:
    """Two factors of features (point, row) whose inner products approximate the kernel."""
    precision, identity = relevance**2, jnp.eye(len(points))
    among = jnp.tensordot(precision, (points.T[:, None] - points.T[..., None]) ** 2, 1)
    whitener = inverse_root(jnp.exp(-among / 2) + _JITTER * len(points) * identity)
    # Expanded, the square is a matrix product: faster, but too rough for the factor above.
    cross = (points * precision) @ at.T
    between = (points**2 @ precision)[:, None] + precision @ at.T**2 - 2 * cross
    return whitener, jnp.exp(-jnp.maximum(between, 0) / 2)


def spread_out(rows: Floats, most: int) -> Floats:
    """The most central row, then each time the one farthest from those already taken.

    In this order the basis runs from coarse to fine, which keeps its coefficients nearly
    independent in the posterior.
    """
    taken = [np.argmin(np.sum((rows - rows.mean(0)) ** 2, axis=1))]
    distance = np.full(len(rows), np.inf)
    while len(taken) < most:
        distance = np.minimum(distance, np.sum((rows - rows[taken[-1]]) ** 2, axis=1))
        if not distance.any():
            break
        taken.append(np.argmax(distance))
    return rows[taken]


def fix(x: Design, y: Floats, settings: DRGPSpec) -> Arrays:
    spread = residual_spread(x, y)
    return {
        "points": spread_out(x.columns, filled(settings.inducing_points)),
        "residual_spread": spread,
        "bandwidth": settings.bandwidth_fraction * spread,
        "floor": floor_of(y),
    }


def kernel(key: Array, x: Design, y: Array, fixed: Arrays, settings: DRGPSpec) -> NUTS:
    """A chain starts with μ rising in u. One that starts folded seldom unfolds."""
    noise = random.normal(key, (len(fixed["points"]), settings.latent_points))
    start = {
        "variance": fixed["residual_spread"] ** 2 / 4,
        "latent_slope": fixed["residual_spread"],
        "amplitude": 1.0,
        "relevance": jnp.full(x.covariates, max(x.covariates, 1) ** -0.5),
        "latent_relevance": 0.3,
        "coefficients": 0.1 * noise,
    }
    return NUTS(model, init_strategy=init_to_value(values=start), max_tree_depth=7)


def summaries(draws: Arrays, spread: float) -> Arrays:
    return {
        "bandwidth": spread * draws["variance"] ** 0.5,
        "amplitude": spread * draws["amplitude"],
        "relevance": draws["relevance"],
        "latent_relevance": draws["latent_relevance"],
    }


METHOD = Method(
    fix,
    NumPyroSampler(kernel),
    mixture,
    summaries,
    components=lambda settings: settings.quadrature_nodes,
    size=lambda x, settings: min(settings.inducing_points, len(x.numbers)) * settings.latent_points,
    lengths=Lengths(200, 300, 1),
    model=model,
)
