"""A monotone tree against its enumerated posterior, where the rows pull against the constraint."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from drbart._jit import fused_jit
from drbart._trees.forest import Fitted
from drbart._trees.monotone import backfit_monotone
from tests.sampler import toy
from tests.sampler.test_trees_exact import PROBABILITY, RESIDUAL, WEIGHT, leaf_posterior

DIRECTIONS, PRECISION = np.array([0, 1, -1, 0], np.int32), 1.5
PRIOR = toy.forest_prior(depth=2, leaf_precision=PRECISION)


@fused_jit
def chain(key, forest, fitted, prior, rows):
    def step(carry, index):
        new = backfit_monotone(
            random.fold_in(key, index), *carry, DIRECTIONS + 0 * index, prior, rows
        )
        feature, cut, value = new[0].heaps
        return new[:2], (8 * feature[0, 1:4] + cut[0, 1:4], value[0, 1] + value[0, 2] + value[0, 4])

    return lax.scan(step, (forest, fitted), jnp.arange(600_000))[1]


def run(weight):
    start = toy.ensemble_of([{}], [{}], PRIOR, PROBABILITY)
    fitted = Fitted(toy.real(RESIDUAL), toy.real(weight))
    return jax.device_get(chain(toy.key(0), start, fitted, PRIOR, toy.rows()))


def restricted(tree, normals):
    """The tree's evidence, and the mean of its leftmost leaf, from draws without the constraint."""
    homes = np.array([toy.leaf_of(tree, row) for row in toy.BINS.T[: toy.LIVE]])
    values, log_evidence, allowed = {}, 0, np.ones(normals.shape[1], bool)
    for leaf, normal in zip(toy.leaves_of(tree), normals, strict=False):
        members = np.flatnonzero(homes == leaf)
        own, mean = leaf_posterior("location", PRECISION, members)
        values[leaf] = mean + normal / np.sqrt(PRECISION + WEIGHT[members].sum())
        log_evidence += own
    for node, (feature, _) in tree.items():
        left, right = (
            [DIRECTIONS[feature] * own for k, own in values.items() if child in (k, k >> 1)]
            for child in (2 * node, 2 * node + 1)
        )
        allowed &= np.max(left, 0) <= np.min(right, 0)
    return np.exp(log_evidence) * allowed.mean(), np.sum(values[homes[0]][allowed]) / max(
        allowed.sum(), 1
    )


@pytest.mark.slow
def test_frequencies_match_the_enumerated_posterior():
    normals, exact, first_row = np.random.default_rng(0).standard_normal((4, 400_000)), {}, []
    for tree, chance in toy.all_trees(PRIOR, PROBABILITY):
        evidence, mean = restricted(tree, normals)
        code = tuple(8 * tree[k][0] + tree[k][1] if k in tree else -8 for k in (1, 2, 3))
        exact[code] = chance * evidence
        first_row.append(mean)
    posterior = np.array(list(exact.values())) / sum(exact.values())

    codes, leftmost = run(WEIGHT)
    batches = [Counter(map(tuple, batch.tolist())) for batch in np.split(codes[::5], 100)]
    frequencies = np.array([[batch[code] / 1200 for code in exact] for batch in batches])
    common, rising = posterior > 3e-3, [any(own // 8 == 1 for own in code) for code in exact]
    groups = np.column_stack([*np.eye(len(exact))[common], ~common, rising])
    assert np.abs(toy.z_scores(frequencies @ groups, posterior @ groups)).max() < toy.Z_LIMIT
    means = leftmost.reshape(100, -1).mean(1, keepdims=True)
    assert abs(toy.z_scores(means, posterior @ first_row)) < toy.Z_LIMIT
