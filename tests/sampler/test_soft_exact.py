"""Soft trees against their exact posterior, their prior, and hard trees in the limit."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

from drbart._baselines.sbartds.regression import Regression, make_room
from drbart._jit import fused_jit
from drbart._trees.forest import Fitted
from drbart._trees.soft import Tree
from drbart._trees.soft_backfit import backfit_soft
from tests.sampler import toy
from tests.sampler.test_trees_exact import (
    PROBABILITY,
    RESIDUAL,
    WEIGHT,
    describe,
    leaf_posterior,
)

PRECISION, SOFTNESS, STEPS = 1.5, 0.15, 500_000
LIVE = slice(toy.LIVE)


@fused_jit
def chain(key, forest, prior, rows):
    def step(carry, index):
        forest, fitted, _ = backfit_soft(random.fold_in(key, index), *carry, prior, rows)
        code = 8 * forest.heaps.feature[0, 1:4] + forest.heaps.cut[0, 1:4]
        return (forest, fitted), (code, fitted.residual[LIVE], forest.gates.softness[0])

    return lax.scan(
        step, (forest, Fitted(toy.real(RESIDUAL), toy.real(WEIGHT))), jnp.arange(STEPS)
    )[1]


def soft_posterior(tree):
    """A tree's evidence, and the posterior means of `moments`, by quadrature over its softness."""
    levels = stats.expon.ppf((np.arange(40) + 0.5) / 40, scale=SOFTNESS)
    softness = np.reshape(np.meshgrid(levels, levels), (2, -1, 1))
    shares = np.stack(list(toy.leaf_shares(tree, toy.BINS[:, LIVE], softness).values()), -1)
    signal = shares @ shares.swapaxes(1, 2) / PRECISION
    total = signal + np.diag(1 / WEIGHT[LIVE])
    inverse = np.linalg.inv(total)
    pull = inverse @ RESIDUAL[LIVE]
    evidence = np.exp(-(pull @ RESIDUAL[LIVE]) / 2) / np.sqrt(np.linalg.det(total))
    mean = np.einsum("gij,gj->gi", signal, pull)
    second = signal - signal @ inverse @ signal + mean[:, :, None] * mean[:, None]
    found = np.hstack([mean, second[:, 3], SOFTNESS * np.log(2) > softness[..., 0].T])
    return evidence.mean(), evidence @ found / evidence.sum()


def hard_posterior(tree):
    """A tree's evidence, and the posterior mean at each row."""
    homes = np.array([toy.leaf_of(tree, row) for row in toy.BINS.T[LIVE]])
    leaves = {k: leaf_posterior("location", PRECISION, np.flatnonzero(homes == k)) for k in homes}
    return np.exp(sum(own[0] for own in leaves.values())), [leaves[k][1] for k in homes]


@pytest.mark.parametrize(
    ("softness", "posterior_of"), [(SOFTNESS, soft_posterior), (1e-6, hard_posterior)]
)
def test_a_chain_matches_the_enumerated_posterior(softness, posterior_of):
    prior = toy.forest_prior(2, PRECISION, softness=softness)
    trees, chances = zip(*toy.all_trees(prior, PROBABILITY), strict=True)
    evidence, moments = map(np.array, zip(*map(posterior_of, trees), strict=True))
    posterior = evidence * chances / (evidence @ chances)
    names = [tuple(8 * t[k][0] + t[k][1] if k in t else -8 for k in (1, 2, 3)) for t in trees]

    start = toy.ensemble_of([{}], [{}], prior, PROBABILITY)
    codes, residuals, widths = jax.device_get(chain(toy.key(0), start, prior, toy.rows()))
    batches = [Counter(map(tuple, batch.tolist())) for batch in np.split(codes[::5], 100)]
    assert set().union(*batches) <= set(names)
    frequencies = np.array([[batch[name] / batch.total() for name in names] for batch in batches])
    common = posterior > 4e-3
    groups = np.column_stack([*np.eye(len(names))[common], ~common])
    assert np.abs(toy.z_scores(frequencies @ groups, posterior @ groups)).max() < toy.Z_LIMIT

    fit = RESIDUAL[LIVE] - residuals
    found = np.hstack([fit, fit * fit[:, [3]], widths < SOFTNESS * np.log(2)])
    found = found[:, : moments.shape[1]].reshape(100, STEPS // 100, -1).mean(1)
    assert np.abs(toy.z_scores(found, posterior @ moments)).max() < toy.Z_LIMIT


@pytest.mark.slow
def test_without_a_likelihood_the_prior_comes_back():
    prior = toy.forest_prior(4, 3, min_leaf_rows=0.45, penalty=0.3, softness=SOFTNESS)
    rng, rows = np.random.default_rng(0), toy.rows(live=0)
    trees = (toy.draw_tree(rng, prior, PROBABILITY) for _ in range(60_000))
    trees = [tree for tree in trees if tree is not None]
    values = [{k: toy.draw_leaf(rng, "location", 3) for k in toy.leaves_of(tree)} for tree in trees]
    expected = describe(toy.ensemble_of(trees, values, prior, PROBABILITY).heaps)

    @fused_jit
    def run(key, forest):
        def step(index, forest):
            fitted = Fitted(toy.real(RESIDUAL), toy.real(WEIGHT))
            return backfit_soft(random.fold_in(key, index), forest, fitted, prior, rows)[0]

        return lax.fori_loop(0, 800, step, forest)

    start = toy.ensemble_of([{}] * 4000, [{}] * 4000, prior, PROBABILITY)
    forest = jax.device_get(run(toy.key(1), start))
    assert np.abs(toy.z_scores(describe(forest.heaps), expected)).max() < toy.Z_LIMIT
    assert stats.kstest(forest.gates.softness.ravel() / SOFTNESS, "expon").pvalue > 1e-5


def test_nearly_collinear_leaves_under_huge_weights_keep_their_accuracy():
    """Here the leaves' precision has a condition number beyond the reach of float32."""
    rng, tree, softness = np.random.default_rng(0), {1: (1, 2), 2: (1, 1), 3: (1, 3)}, [1.0, 1.0]
    bins = np.tile(toy.BINS[:, 2 : toy.LIVE], 100)
    shares = toy.leaf_shares(tree, bins, np.array(softness))
    design, weight = np.transpose(list(shares.values())), np.where(bins[1] == 2, 1e7, 1)
    target = toy.real(design @ rng.normal(size=4) + rng.normal(size=600) / np.sqrt(weight))
    precision = design.T * weight @ design + np.eye(4)
    assert np.linalg.cond(precision) > 1e8

    heaps = toy.ensemble_of([tree], [{}], toy.forest_prior(2, 1), PROBABILITY).heaps
    own = Tree(*(jnp.asarray(array[0]) for array in heaps), toy.real(softness))
    regression = Regression(bins, toy.ORDERED, toy.real(weight), toy.real(1))
    found, _ = jax.jit(lambda: regression.solve(own, target, jnp.zeros(8), make_room(heaps, 600)))()
    error = -np.asarray(found.misfit.nodes)[list(shares)] - np.linalg.solve(
        precision, design.T * weight @ target
    )
    assert np.sqrt(error @ precision @ error) < 0.05, "in posterior standard deviations"
    assert found.log_volume == pytest.approx(np.linalg.slogdet(precision)[1], abs=0.01)
