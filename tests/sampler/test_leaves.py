"""Leaves against their conditionals: a variance leaf's by quadrature, from no rows to a million."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from drbart._jit import fused_jit
from drbart._math import log_gamma, log_gamma_function
from drbart._trees.leaves import Choice, LocationLeaves, ScaleLeaves
from drbart._trees.moves import _choose
from tests.sampler import toy

DRAWS = 100_000
CASES = [
    (shape, count, squares)
    for shape in (3.0, 10.0, 208.0, 5000.0)
    for count, squares in [(0, 0), (1, 0.01), (1, 9), (50, 20), (1e6, 1.002e6), (1e6, 0.9e6)]
]


@fused_jit
def log_weights(key, shape, count, squares):
    leaves = ScaleLeaves(shape)
    mode, spread = leaves.approximate(count, squares)
    values = mode + spread * leaves.noise(key, DRAWS)[:, 0]
    return leaves.log_weight(values, 0, count, squares, mode, spread)


@fused_jit
def redraw(key, shape, count, squares, start):
    """A chain for one leaf, whose move is never allowed."""
    leaves, present = ScaleLeaves(shape), jnp.array([True, False, True, True])

    def step(value, noise):
        totals = jnp.stack([count, squares * jnp.exp(-value)])[:, None] * (jnp.arange(4) == 0)
        choice = Choice(totals, jnp.stack([value, value]), present, jnp.float32(-np.inf), noise)
        value = leaves.decide(choice)[1][0]
        return value, value

    return lax.scan(step, start, leaves.noise(key, DRAWS))[1]


@pytest.mark.parametrize(("shape", "count", "squares"), CASES)
def test_proposal_weights_average_to_the_evidence(shape, count, squares):
    evidence, _, _ = toy.scale_leaf_by_quadrature(shape, count, squares)
    found = np.asarray(log_weights(toy.key(0), *toy.real([shape, count, squares])), float)
    ratio = np.exp(found - evidence)
    # Against a leaf of zero the evidence can be in the thousands, and float32 holds six digits.
    rounding = 1e-5 + 5e-6 * abs(evidence)
    assert abs(ratio.mean() - 1) < toy.Z_LIMIT * ratio.std() / np.sqrt(DRAWS) + rounding
    assert ratio.std() < 0.5, "the proposal should be close to the conditional"


@pytest.mark.parametrize(("shape", "count", "squares"), CASES)
def test_redrawn_values_follow_the_conditional_from_a_distant_start(shape, count, squares):
    _, mean, spread = toy.scale_leaf_by_quadrature(shape, count, squares)
    values = redraw(toy.key(1), *toy.real([shape, count, squares, mean + 0.5]))
    z = (np.asarray(values, float)[1000:] - mean) / spread
    batches = np.column_stack([z, z**2]).reshape(99, -1, 2).mean(1)
    assert np.abs(toy.z_scores(batches, [0, 1])).max() < toy.Z_LIMIT


@pytest.mark.parametrize("values", [(0.0, 35.0), (35.0, 0.0)])
def test_leaves_that_are_far_apart_are_not_merged_by_rounding(values):
    leaves, present = ScaleLeaves(jnp.float32(15)), jnp.array([True, True, True, False])
    counts = jnp.array([800, 0, 1, 0.0] if values[0] == 0 else [1, 0, 800, 0.0])

    def prune(noise):
        choice = Choice(jnp.stack([counts, counts]), jnp.array(values), present, 0.0, noise)
        return leaves.decide(choice)[0]

    assert not jax.jit(jax.vmap(prune))(leaves.noise(toy.key(0), 1000)).any()


@pytest.mark.parametrize("columns", [16, 64])
def test_a_column_is_chosen_in_proportion_to_its_probability(columns):
    weights = np.random.default_rng(0).integers(3, size=columns)
    evenly = toy.real((np.arange(weights.sum()) + 0.5) / weights.sum())
    chosen = fused_jit(_choose)(toy.real(weights.cumsum()), evenly)
    np.testing.assert_array_equal(np.bincount(chosen, minlength=columns), weights)


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1, 7, 5e5])
def test_log_gamma_variates(shape):
    draws = jax.jit(log_gamma)(toy.key(2), jnp.full(50_000, float(shape)))
    assert stats.kstest(np.asarray(draws, float), stats.loggamma(shape).cdf).pvalue > 1e-4


def test_log_gamma_function():
    a = toy.real(np.logspace(-8, 7, 200))
    expected = special.gammaln(a.astype(float))
    np.testing.assert_allclose(fused_jit(log_gamma_function)(a), expected, rtol=2e-6, atol=5e-6)


@pytest.mark.parametrize("accepted", [True, False])
@pytest.mark.parametrize(
    "weight", [[3, 9, 0, 0], [3, 0, 9, 0], [3, 1, 5, 9]], ids=["grow", "prune", "change"]
)
def test_over_relaxed_leaves_follow_their_conditional_whatever_the_move(weight, accepted):
    weight, target, precision = np.reshape(weight, (2, 2)), np.array([[1, -2], [3, 0.5]]), 2
    present = np.concatenate([weight.sum(1), weight.sum(0)]) > 0

    def conditional(axis):
        total = weight.sum(axis) + precision
        return (weight * target).sum(axis) / total, total**-0.5

    old = np.random.default_rng(0).normal(*conditional(1), (DRAWS, 2))
    old = np.where(present[:2], old, old[:, :1])
    leaves = LocationLeaves(toy.real(precision))

    def decide(values, noise):
        pull = weight * (target - values[:, None])
        totals = jnp.stack([weight.ravel(), pull.ravel()])
        return leaves.decide(Choice(totals, values, present, 1e9 if accepted else -1e9, noise))[1]

    new = jax.vmap(decide)(toy.real(old), leaves.noise(toy.key(0), DRAWS))
    mean, scale = conditional(0 if accepted else 1)
    left, right = ((new - mean) / scale).T
    moments = np.transpose([left, right, left**2, right**2, left * right])
    assert np.abs(toy.z_scores(moments, [0, 0, 1, 1, 0])).max() < toy.Z_LIMIT
    assert np.corrcoef(old[:, 0], left)[0, 1] == pytest.approx(-0.95, abs=0.01)
