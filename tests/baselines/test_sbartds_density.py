"""The normal mixture that SBART-DS predicts with, against h·Φ(r) normalised on a fine grid."""

import jax
import numpy as np
import pytest
from scipy import stats

import drbart as db
from drbart._baselines.design import Design
from drbart._baselines.sbartds.density import mixture, unresolved_waves
from drbart._baselines.sbartds.inputs import bins_of, constants
from tests.sampler import toy
from tests.trees.test_evaluate import TREES, random_forest

SETTINGS, GRID = db.SBARTDS(response="y"), np.linspace(-12, 12, 4801)
X = Design(np.random.default_rng(0).normal(size=(300, 2)).astype(np.float32))
NODES = SETTINGS.quadrature_nodes
FIXED = constants(X, X.numbers.sum(1))
NEW = Design(X.numbers[:6])
predicted = jax.jit(lambda draw: mixture(draw, NEW, FIXED, NODES).log_prob(GRID[:, None]))


def random_draw(seed, length_scale):
    rng, (heaps, _) = np.random.default_rng(seed), random_forest(seed, 0.6)
    heaps.feature[heaps.feature == 0] = 2
    waves = rng.normal(0, 1 / length_scale, TREES), rng.uniform(0, 2 * np.pi, TREES)
    others = {
        "value": heaps.value * 1.5 / np.sqrt(TREES),
        "softness": rng.exponential(0.1, (TREES, 2)),
        "waves": np.transpose(waves),
        "offset": rng.normal(),
        "coefficients": rng.normal(0, 0.5, 3),
        "variance": 0.8,
        "length_scale": length_scale,
    }
    return heaps._asdict() | {name: toy.real(value) for name, value in others.items()}


def exact(draw):
    trees = toy.trees_of((draw["feature"], draw["cut"], draw["value"]))
    bins = np.asarray(bins_of(NEW, FIXED))
    values = toy.soft_values(*trees, bins, draw["softness"][..., None], FIXED["ordered"])
    frequency, phase = draw["waves"].T
    r = draw["offset"] + np.sqrt(2) * np.cos(GRID[:, None] * frequency + phase) @ values
    intercept, *slopes = draw["coefficients"]
    mean = intercept + (NEW.numbers - FIXED["centre"]) @ FIXED["whitening"] @ slopes
    height = stats.norm.pdf(GRID[:, None], mean, np.sqrt(draw["variance"])) * stats.norm.cdf(r)
    return height / np.trapezoid(height, GRID, axis=0)


def total_variation(draw):
    found = np.exp(predicted(draw))
    np.testing.assert_allclose(np.trapezoid(found, GRID, axis=0), 1, atol=1e-5)
    return np.trapezoid(np.abs(found - exact(draw)), GRID, axis=0).mean() / 2


@pytest.mark.parametrize(("length_scale", "most"), [(0.64, 0.001), (0.25, 0.01)])
def test_the_mixture_is_normalised_and_near_the_model(length_scale, most):
    draws = [random_draw(seed, length_scale) for seed in range(10)]
    assert np.mean([total_variation(draw) for draw in draws]) < most
    assert unresolved_waves(draws[0], NODES) is None


def test_waves_too_short_for_the_nodes_are_reported():
    draw = random_draw(0, 0.04)
    assert total_variation(draw) > 0.02
    assert "more quadrature_nodes" in unresolved_waves(draw, NODES)
    assert unresolved_waves(draw, 512) is None
