"""The sweep of the weights' model against its posterior, computed apart.

Each of two forests is one tree of at most one split, on a binary column of its own. A tree's leaves
and its learned scale lie on fine grids.
"""

import jax
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

from drbart._drbart.adjustments.weight_sweep import WeightData, sweep_weights
from drbart._run.chains import stack
from drbart._trees.forest import Ensemble, ForestPrior, Grid, Rows
from drbart._trees.heap import ROOT, stumps
from tests.sampler.toy import Z_LIMIT, key, real, z_scores

pytestmark = pytest.mark.slow

BINS = np.array([[0, 0, 0, 1, 1, 1, 0, 1], [0, 1, 1, 0, 1, 1, 0, 0]], np.uint8)
WEIGHTS = np.array([0.3, 0.9, 0.5, 1.1, 3.0, 1.9, 40, 40])
LIVE = np.arange(8) < 6
SHAPE, SPLIT, GUESS = 2.5, 0.6, 9.0
LEAF = np.linspace(-3.5, 3.5, 281)
LOG_SHAPES = np.linspace(0, np.log(1e4 * GUESS), 2001)


def leaf_priors():
    """(shape, leaf): the chance of each cell of the grid, and the prior of each shape."""
    a = np.exp(LOG_SHAPES)[:, None]
    edges = np.exp(np.append(LEAF - 0.0125, LEAF[-1] + 0.0125))
    cells = np.diff(stats.gamma.cdf(edges, a, scale=1 / a), axis=1)
    # 1 / sqrt(a) is half-Cauchy with the scale 1 / sqrt(GUESS).
    scale = np.exp(-LOG_SHAPES / 2)
    return (cells + cells[:, ::-1]) / 2, stats.halfcauchy.pdf(scale, scale=GUESS**-0.5) * scale


def exact_means():
    """Of each tree's split, its two leaves and the log of its shape, by importance sampling from
    the prior on the grids, which is good to far more digits than the chains."""
    cells, chance = leaf_priors()
    rng, size, trees = np.random.default_rng(0), 2_000_000, []
    for _ in range(2):
        shape = rng.choice(len(chance), size, p=chance / chance.sum())
        ladder = (
            cells.cumsum(1) / cells.sum(1, keepdims=True) + np.arange(len(cells))[:, None]
        ).ravel()
        left, right = LEAF[np.searchsorted(ladder, shape + rng.random((2, size))) % len(LEAF)]
        split = rng.random(size) < SPLIT
        trees += [split, left, np.where(split, right, left), LOG_SHAPES[shape]]
    log_likelihood = 0
    for weight, (first, second) in zip(WEIGHTS[LIVE], BINS.T[LIVE], strict=True):
        log_mean = trees[1 + first] + trees[5 + second]
        log_likelihood += -SHAPE * (log_mean + weight * np.exp(-log_mean))
    return np.average(trees, axis=1, weights=np.exp(log_likelihood))


def test_the_trees_leaves_and_scales_follow_their_posterior():
    usable = np.eye(2, dtype=bool)
    rows = Rows(BINS, LIVE, Grid(real(6), real([[0, 0.5, 1], [0, 1 / 3, 1]]), np.ones(2, np.int32)))
    priors = stack([ForestPrior(real([SPLIT, 0]), own, real(0), real(GUESS)) for own in usable])
    data = jax.device_put(WeightData(real(WEIGHTS), rows, priors, real(SHAPE)))
    heaps, splits = stumps(1, 1, np.uint8, np.float32), np.zeros(2, np.int32)
    start = stack([Ensemble(heaps, real(GUESS), real(own), real(1), splits) for own in usable])

    def step(forests, key):
        forests, _ = sweep_weights(key, forests, data)
        return forests, (forests.heaps, forests.leaf_precision)

    _, (heaps, shapes) = jax.jit(lambda keys: lax.scan(step, start, keys))(
        random.split(key(0), 202_000)
    )
    split, values = np.asarray(heaps.feature[:, :, 0, ROOT]) >= 0, np.asarray(heaps.value[:, :, 0])
    left, right = (np.where(split, values[..., 2 * ROOT + k], values[..., ROOT]) for k in (0, 1))
    draws = np.stack([split, left, right, np.log(shapes)], -1).reshape(101, -1, 8)[1:]
    assert np.abs(z_scores(draws.mean(1), exact_means())).max() < Z_LIMIT
