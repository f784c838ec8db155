"""The tree moves against every tree's exact posterior, and against the prior."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from drbart._jit import fused_jit
from drbart._trees.backfit import backfit
from drbart._trees.forest import Fitted
from drbart._trees.heap import NO_SPLIT
from drbart._trees.leaves import LocationLeaves, ScaleLeaves
from tests.sampler import toy

LEAVES = {"location": LocationLeaves, "scale": ScaleLeaves}
PROBABILITY = np.array([0.3, 0.5, 0.2, 0])
RESIDUAL = np.pad([1.4, 0.9, -0.2, -1.5, 0.1, -2.2, 0.3, 0.2], (0, 8), constant_values=50)
WEIGHT = np.pad([1.0, 2.0, 0.5, 1.0, 3.0, 1.0, 0.7, 1.5], (0, 8), constant_values=1)


def run(role, seed, forest, prior, rows, steps, record):
    @fused_jit
    def chain(key, forest, prior, rows):
        def step(carry, index):
            leaves = LEAVES[role](forest.leaf_precision)
            new = backfit(random.fold_in(key, index), *carry, leaves, prior, rows)[:2]
            return new, record(new[0].heaps)

        fitted = Fitted(toy.real(RESIDUAL), toy.real(WEIGHT))
        return lax.scan(step, (forest, fitted), jnp.arange(steps))

    (forest, _), recorded = jax.device_get(chain(toy.key(seed), forest, prior, rows))
    return forest, recorded


def leaf_posterior(role, precision, members):
    """The log evidence of a leaf that holds these rows, and its posterior mean."""
    residual, weight = RESIDUAL[members], WEIGHT[members]
    if role == "scale":
        return toy.scale_leaf_by_quadrature(precision, len(members), weight @ residual**2)[:2]
    total, pull = precision + weight.sum(), weight @ residual
    return (np.log(precision / total) + pull**2 / total) / 2, pull / total


@pytest.mark.parametrize("role", LEAVES)
def test_frequencies_match_the_enumerated_posterior(role):
    prior = toy.forest_prior(depth=2, leaf_precision=1.5, min_leaf_rows=0.9)
    exact, first_row, known = {}, {}, {}
    for tree, chance in toy.all_trees(prior, PROBABILITY):
        homes = [toy.leaf_of(tree, row) for row in toy.BINS.T[: toy.LIVE]]
        groups = {k: tuple(i for i, home in enumerate(homes) if home == k) for k in set(homes)}
        for members in set(groups.values()) - set(known):
            known[members] = leaf_posterior(role, 1.5, list(members))
        code = tuple(8 * tree[k][0] + tree[k][1] if k in tree else -8 for k in (1, 2, 3))
        exact[code] = chance * np.exp(sum(known[members][0] for members in groups.values()))
        first_row[code] = known[groups[homes[0]]][1]
    posterior = np.array(list(exact.values())) / sum(exact.values())
    assert len(posterior) > 200

    def record(heaps):
        return 8 * heaps.feature[0, 1:4] + heaps.cut[0, 1:4], heaps.value[0]

    start = toy.ensemble_of([{}], [{}], prior, PROBABILITY)
    _, (codes, values) = run(role, 0, start, prior, toy.rows(), 1_500_000, record)

    batches = [Counter(map(tuple, batch.tolist())) for batch in np.split(codes[::5], 100)]
    assert set().union(*batches) <= set(exact)
    frequencies = np.array([[batch[code] / 3000 for code in exact] for batch in batches])
    # Trees too rare for a normal approximation are counted together.
    common = posterior > 2e-3
    groups = np.column_stack([*np.eye(len(exact))[common], ~common])
    assert np.abs(toy.z_scores(frequencies @ groups, posterior @ groups)).max() < toy.Z_LIMIT

    # Row 0 has bin 0 in every column, so its leaf is the leftmost.
    leftmost = values[:, [1, 2, 4]].sum(1).reshape(100, -1).mean(1, keepdims=True)
    assert abs(toy.z_scores(leftmost, posterior @ list(first_row.values()))) < toy.Z_LIMIT


def describe(heaps):
    """For each tree: splits at each depth, on each column and at each cut; its leaves' moments."""
    split, depth = heaps.feature != NO_SPLIT, np.log2(np.arange(32).clip(1)).astype(int)
    counts = [split & (depth == d) for d in range(4)]
    counts += [(heaps.feature == j) & (heaps.cut == c) for j in range(4) for c in range(4)]
    counts += [heaps.value, heaps.value**2, np.abs(heaps.value) > 1.2]
    return np.column_stack([*(c.sum(1) for c in counts), *(split.sum(1) == k for k in range(5))])


@pytest.mark.parametrize("role", LEAVES)
@pytest.mark.slow
def test_without_a_likelihood_the_prior_comes_back(role):
    prior = toy.forest_prior(depth=4, leaf_precision=3, min_leaf_rows=0.45, penalty=0.3)
    rng = np.random.default_rng(0)
    trees = (toy.draw_tree(rng, prior, PROBABILITY) for _ in range(60_000))
    trees = [tree for tree in trees if tree is not None]
    values = [{k: toy.draw_leaf(rng, role, 3) for k in toy.leaves_of(tree)} for tree in trees]
    expected = describe(toy.ensemble_of(trees, values, prior, PROBABILITY).heaps)
    assert expected[:, 3].sum() > 100, "the deepest splits must be exercised"

    # With no live rows, the trees of a forest are independent chains.
    start = toy.ensemble_of([{}] * 10_000, [{}] * 10_000, prior, PROBABILITY)
    forest, _ = run(role, 1, start, prior, toy.rows(live=0), 800, lambda heaps: None)
    assert np.abs(toy.z_scores(describe(forest.heaps), expected)).max() < toy.Z_LIMIT
