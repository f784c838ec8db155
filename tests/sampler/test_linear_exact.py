"""A linear term's coefficients against their posterior on a grid, from no rows to a million."""

import numpy as np
import pytest
from jax import lax, random

from drbart._drbart.terms.linear import LinearKernel
from drbart._jit import fused_jit
from drbart._trees.forest import Fitted, Rows
from tests.sampler import toy
from tests.sampler.joint import STANDARD

PATTERNS = 8
"""The rows repeat, so that the likelihood on a grid costs the same for any number of them."""
DESIGN = np.array([np.cos(np.arange(PATTERNS)), np.arange(PATTERNS) % 3 - 0.6])
RESIDUAL = np.array([1.4, 0.9, -0.2, -1.5, 0.1, -2.2, 0.3, 0.2])
PRECISION = np.array([1.0, 2.0, 0.5, 1.0, 3.0, 1.0, 0.7, 1.5])
ORIGIN, SLOPES, SHAPES = np.array([1.5, 2]), np.array([[0.8, 0.3], [-0.5, 1]]), np.array([5, 2.5])
CASES = [
    ("location", ("Normal", "Normal")),
    ("location", ("StudentT", "Gamma")),
    ("scale", ("HalfNormal", "Normal")),
]


@fused_jit
def chain(keys, kernel, fitted, design, live):
    def step(carry, key):
        distances, fitted, _ = kernel.update(key, *carry, design, Rows(None, live, None))
        return (distances, fitted), distances

    return lax.scan(step, (toy.real([0, 0]), fitted), keys)[1]


def exact_moments(role, families, counts):
    """The posterior's mean and covariance, on a grid that closes in on it."""
    mean, spread = np.zeros(2), np.full(2, 3.0)
    for _ in range(6):
        axes = np.linspace(mean - 12 * spread, mean + 12 * spread, 401).T
        grid = np.reshape(np.meshgrid(*axes), (2, -1)).T
        shift, variates = grid @ DESIGN, ORIGIN + grid @ SLOPES
        if role == "location":
            log_density = -(PRECISION * (RESIDUAL - shift) ** 2) @ counts / 2
        else:
            log_density = -(shift + PRECISION * RESIDUAL**2 * np.exp(-shift)) @ counts / 2
        for family, shape, variate in zip(families, SHAPES, variates.T, strict=True):
            log_density += STANDARD[family](shape).logpdf(variate)
        weights = np.exp(log_density - log_density.max())
        mean, covariance = np.average(grid, 0, weights), np.cov(grid.T, aweights=weights, ddof=0)
        spread = np.maximum(np.sqrt(np.diag(covariance)), spread / 10)
    return mean, covariance


def check(role, families, rows, padded, steps):
    pattern, live = np.arange(padded) % PATTERNS, np.arange(padded) < rows
    mean, covariance = exact_moments(role, families, np.bincount(pattern, live))
    # The chain starts at the posterior mean, as it roughly does in a fit.
    shift = mean @ DESIGN
    fitted = (RESIDUAL - shift, PRECISION)
    if role == "scale":
        fitted = (RESIDUAL, PRECISION * np.exp(-shift))
    numbers = map(toy.real, (ORIGIN + mean @ SLOPES, SLOPES, SHAPES))
    runs = tuple((family, 1) for family in families)
    kernel = LinearKernel("linear", role, *numbers, runs, toy.real(np.eye(2)))
    by_row = Fitted(*(toy.real(own[pattern]) for own in fitted)), toy.real(DESIGN[:, pattern])
    draws = np.asarray(chain(random.split(toy.key(0), steps), kernel, *by_row, live), float)
    first, second = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    moments = np.transpose([first, second, first**2, second**2, first * second])
    batches = moments.reshape(40, -1, 5).mean(1)
    assert np.abs(toy.z_scores(batches, [0, 0, 1, 1, 0])).max() < toy.Z_LIMIT


@pytest.mark.parametrize("rows", [0, 1, 40])
@pytest.mark.parametrize(("role", "families"), CASES)
def test_the_coefficients_follow_their_posterior(role, families, rows):
    check(role, families, rows, 64, 200_000)


@pytest.mark.slow
@pytest.mark.parametrize(("role", "families"), CASES[::2])
def test_so_they_do_in_float32_with_a_million_rows(role, families):
    check(role, families, 10**6, 2**20, 400)
