"""The pieces of the models against NumPy and SciPy."""

import jax
import numpy as np
from scipy import special, stats

import drbart as db
from drbart._baselines.design import Design
from drbart._baselines.roots import inverse_root, invert_lower


def test_roots_and_their_derivative_are_those_of_lapack():
    matrix, change = stats.wishart(9, np.eye(5)).rvs((2, 3), np.random.default_rng(0))

    def expected(matrix):
        return np.linalg.inv(np.linalg.cholesky(matrix))

    @jax.jit
    def found(matrix, change):
        inverse, slope = jax.jvp(inverse_root, (matrix,), (change,))
        return inverse, slope, invert_lower(inverse)

    slope = (expected(matrix + 1e-6 * change) - expected(matrix - 1e-6 * change)) / 2e-6
    truth = expected(matrix), slope, np.linalg.cholesky(matrix)
    np.testing.assert_allclose(found(matrix, change), truth, rtol=1e-3, atol=1e-4)


def test_the_drgp_prior_has_the_stated_covariance_even_among_15_covariates():
    """μ is linear in standard normal coefficients, so its Jacobian is a root of that covariance."""
    rng = np.random.default_rng(0)
    x, settings = Design(rng.uniform(-1.7, 1.7, (300, 15))), db.DRGP(response="y")._resolved(15)
    fixed, relevance = (
        settings._constants(x, rng.normal(size=300)),
        np.append([1, 0.5], [0.01] * 13),
    )
    draw = {"variance": 1, "latent_slope": 0.7, "amplitude": 1.5, "latent_relevance": 0.5}

    def means(coefficients):
        own = draw | {"relevance": relevance, "coefficients": coefficients}
        return settings._mixture(own, Design(x.numbers[:20]), fixed).loc[::5].ravel()

    at_zero, root = jax.jit(lambda at: (means(at), jax.jacfwd(means)(at)))(np.zeros((64, 11)))
    z = np.repeat(np.linspace(-3.5, 3.5, 48)[::5], 20)
    places = np.column_stack([np.tile(x.numbers[:20] * relevance, (10, 1)), 0.5 * z])
    kernel = np.exp(-np.sum((places[:, None] - places) ** 2, axis=-1) / 2)
    np.testing.assert_allclose(at_zero, 0.7 * z, atol=1e-5)
    np.testing.assert_allclose(np.tensordot(root, root, [(1, 2)] * 2) / 1.5**2, kernel, atol=0.02)


def test_the_psbpm_density_is_the_stick_breaking_mixture():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(9, 2)), rng.normal(size=9)
    draw = {name: rng.normal(size=size) for name, size in [("intercept", 4), ("slope", (4, 2))]}
    draw |= {name: rng.random(2) for name in ("slope_relevance", "weight_relevance")}
    draw |= {name: rng.random((3, 2)) for name in ("decay", "place")}
    draw |= {"height": rng.normal(size=3), "variance": rng.exponential(size=4)}
    fixed, settings = {"low": -2, "high": 3, "floor": 0.2}, db.PSBPM(response="y", components=4)

    distances = np.abs(x[:, None] - (5 * draw["place"] - 2))
    pull = np.sum(distances * draw["decay"] * draw["weight_relevance"], axis=-1)
    breaks = np.pad(special.ndtr(draw["height"] - pull), [(0, 0), (0, 1)], constant_values=1)
    weights = np.diff(1 - np.cumprod(1 - breaks, axis=1), prepend=0)
    lines = draw["intercept"] + (x * draw["slope_relevance"]) @ draw["slope"].T
    heights = stats.norm.pdf(y[:, None], lines, np.sqrt(draw["variance"] + 0.04))

    found = jax.jit(lambda draw: settings._mixture(draw, Design(x), fixed).log_prob(y))(draw)
    np.testing.assert_allclose(found, np.log(np.sum(weights * heights, axis=1)), atol=1e-4)
