from functools import partial

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from drbart._jit import fused_jit
from drbart._trees import dense
from drbart._trees.evaluate import at_every_latent, at_latent
from drbart._trees.heap import Nodes, join, pack, restore, split, stack, stumps, unpack
from drbart._trees.soft import Gates
from tests.sampler import toy
from tests.trees import plain

TREES, DEPTH = 5, 4
every_latent = fused_jit(
    lambda heaps, bins, whole, gates: at_every_latent(heaps, bins, 256, whole, gates=gates)
)
some_latent, all_at_once = fused_jit(at_latent), jax.jit(dense.at_latent)
unpacked = jax.jit(partial(unpack, trees=TREES, max_depth=DEPTH))
seeds, bushiness = st.integers(0, 10**6), st.sampled_from([0, 0.4, 0.8, 1])


def random_forest(seed, chance):
    rng, heaps = np.random.default_rng(seed), stumps(TREES, DEPTH, np.uint8, np.float32)

    def grow(tree, node, region):
        feature = rng.integers(3)
        first, last = region[feature]
        if node >= 2**DEPTH or first == last or rng.random() >= chance:
            heaps.value[tree, node] = rng.normal()
            return
        cut = int(rng.choice([first, last - 1, rng.integers(first, last), (first + last) // 2]))
        heaps.feature[tree, node], heaps.cut[tree, node] = feature, cut
        grow(tree, 2 * node, {**region, feature: (first, cut)})
        grow(tree, 2 * node + 1, {**region, feature: (cut + 1, last)})

    for tree in range(TREES):
        grow(tree, 1, dict.fromkeys(range(3), (0, 255)))
    return heaps, rng.choice([0, 255, *rng.integers(256, size=8)], (3, 12)).astype(np.uint8)


def with_every_latent(bins):
    grid = np.tile(bins, 256)
    grid[0] = np.repeat(np.arange(256), 12)
    return grid


def check_every_latent(expected, heaps, bins, gates=None):
    np.testing.assert_allclose(every_latent(heaps, bins, True, gates), expected, atol=1e-5)
    partial_sums = every_latent(heaps, bins, False, gates)
    np.testing.assert_allclose(partial_sums - partial_sums[0], expected - expected[0], atol=1e-5)


@given(seeds, bushiness)
def test_a_forest_is_the_sum_of_the_leaves_that_a_row_falls_in(seed, chance):
    heaps, bins = random_forest(seed, chance)
    expected = plain.evaluate(heaps, with_every_latent(bins)).reshape(256, 12)
    check_every_latent(expected, heaps, bins)
    candidates = np.take_along_axis(expected, bins.astype(int), 0)
    np.testing.assert_allclose(some_latent(heaps, bins, bins), candidates, atol=1e-5)


@given(seeds, bushiness)
def test_a_soft_forest_weighs_every_leaf_by_the_gates_above_it(seed, chance):
    heaps, bins = random_forest(seed, chance)
    softness = np.random.default_rng(seed).exponential(0.1, (TREES, 2)).astype(np.float32)
    # u, a number whose gaps are bin 0, and a category.
    gates = Gates(softness, np.array([(0, 255), (1, 255), (0, 0)], np.int32))
    grid = with_every_latent(bins)
    each = toy.soft_values(*toy.trees_of(heaps), grid, softness[..., None], gates.ordered)
    check_every_latent(each.sum(0).reshape(256, 12), heaps, bins, gates)
    on_a_gpu = all_at_once(heaps, bins, np.arange(256, dtype=np.uint8)[:, None], 0, gates)
    np.testing.assert_allclose(on_a_gpu, each.sum(0).reshape(256, 12), atol=1e-5)


@given(seeds, bushiness)
def test_packing_loses_nothing(seed, chance):
    forests = [random_forest(seed + k, chance)[0] for k in range(3)]
    stacked = stack(split(join([pack(heaps) for heaps in forests]), TREES), TREES)
    for heaps, *nodes in zip(forests, *stacked, strict=True):
        jax.tree.map(np.testing.assert_array_equal, unpacked(Nodes(*nodes)), heaps)
        jax.tree.map(np.testing.assert_array_equal, restore(pack(heaps), TREES, DEPTH), heaps)


@given(seeds, bushiness)
def test_accelerators_find_the_same_sum(seed, chance):
    heaps, bins = random_forest(seed, chance)
    expected = plain.evaluate(heaps, with_every_latent(bins)).reshape(256, 12)
    every = np.arange(256, dtype=np.uint8)[:, None]
    np.testing.assert_allclose(all_at_once(heaps, bins, every, 0), expected, atol=1e-5)
    # Another column in the part of u.
    found = all_at_once(heaps, bins, bins[2:], 2)[0]
    np.testing.assert_allclose(found, plain.evaluate(heaps, bins), atol=1e-5)
