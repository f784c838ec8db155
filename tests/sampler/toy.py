"""A problem small enough to reason about exactly, and its prior written again in plain Python.

Nothing here calls the sampler's own formulas, so that the two can check each other.
"""

import math
from bisect import bisect
from functools import cache
from itertools import accumulate, repeat

import jax
import numpy as np
from scipy import integrate, special

from drbart._drbart.state import Categories
from drbart._run.chains import GENERATOR
from drbart._tiles import Tiles
from drbart._trees.forest import Ensemble, ForestPrior, Grid, Rows
from drbart._trees.heap import NO_SPLIT, stumps
from drbart._trees.soft import Gates

Z_LIMIT = 4.5
"""Standard errors. One comparison in 150,000 of a correct sampler would exceed it."""

LIVE, PADDED = 8, 16
# u, an uneven covariate, a binary one that is correlated with it, and a constant one.
BINS_PER_COLUMN = (4, 5, 2, 1)
BINS = np.zeros((4, PADDED), np.uint8)
BINS[:3, :LIVE] = [[0, 3, 1, 2, 2, 0, 3, 1], [0, 0, 1, 2, 2, 2, 3, 4], [0, 0, 0, 1, 0, 1, 1, 1]]
SHARES = np.array([np.bincount(column[:LIVE], minlength=5) / LIVE for column in BINS])
SHARES[0] = [0.25, 0.25, 0.25, 0.25, 0]
BELOW = np.pad(SHARES.cumsum(1), ((0, 0), (1, 0)))
ORDERED = np.array([(0, 3), (1, 4), (0, 0), (0, 0)], np.int32)
"""For soft trees, the uneven covariate's bin 0 is a gap, and the binary one is a category."""


def real(value):
    return np.asarray(value, np.float32)


def key(seed):
    return jax.random.key(seed, impl=GENERATOR)


def rows(live=LIVE):
    grid = Grid(real(LIVE), real(BELOW), np.array(BINS_PER_COLUMN, np.int32) - 1)
    return Rows(BINS, np.arange(PADDED) < live, grid, tiles=Tiles(np.int32(LIVE), size=4))


def categories(columns):
    """The rows' levels in one category with two orderings, or in two with one each, and those
    categories. Levels 6 and 7 are padding."""
    first, second = np.arange(PADDED) % 3, 3 + np.arange(PADDED) // 2 % 3
    if len(columns) == 1:
        arrays = [np.where(first == 0, second, first)], [0] * 6 + [-1] * 2, columns
    else:
        arrays = [first, second], [0, 0, 0, 1, 1, 1, -1, -1], columns
    levels, *rest = (np.array(array, np.int32) for array in arrays)
    return levels, Categories(*rest)


THRESHOLDS, THRESHOLD_CHANCES = np.array([0.8, 0.4, 0.1]), np.array([0.5, 0.3, 0.2])


def past_threshold(response, uniform, xp=np):
    """A log response that rounds as this one does with a random threshold between 0 and 1."""
    threshold = xp.select(
        [uniform < edge for edge in THRESHOLD_CHANCES.cumsum()], THRESHOLDS.tolist()
    )
    return xp.where(xp.exp(response) > threshold, xp.maximum(response, 0), -2)


def record(response, coarsening, xp=np):
    """The interval that is written down for each true response."""
    if coarsening == "counts":
        count = xp.round(xp.exp(xp.minimum(response, 3)))
        lower = xp.where(count > 0, xp.log(xp.maximum(count, 1) - 0.5), -np.inf)
        return lower, xp.where(count < 20, xp.log(count + 0.5), np.inf)
    if coarsening is None:
        return response, response
    lower = xp.floor(response / 1.5) * 1.5
    if coarsening == "rounded":
        return lower, lower + 1.5
    # By turns: exact, right-censored, left-censored, and in an interval, which is a rounded one
    # if the censoring is one-sided.
    kind = np.arange(PADDED) % 4
    cases = [(kind == 1) & (response > -0.5), (kind == 2) & (response < 0.5), kind == 3]
    ends = [-0.5, -np.inf, lower], [np.inf, 0.5, lower + 1.5]
    return tuple(xp.select(cases, end, response) for end in ends)


def forest_prior(depth, leaf_precision, latent=True, min_leaf_rows=0.9, penalty=0.7, softness=None):
    split = [0.8 / (1 + d) ** penalty for d in range(depth)] + [0]
    usable = np.array([latent, True, True, False])
    prior = ForestPrior(real(split), usable, real(min_leaf_rows), real(leaf_precision))
    return prior._replace(softness=softness and real(softness))


WHOLE = tuple((0, bins - 1) for bins in BINS_PER_COLUMN)


def children(region, feature, cut):
    first, last = region[feature]
    return [
        (*region[:feature], side, *region[feature + 1 :])
        for side in ((first, cut), (cut + 1, last))
    ]


@cache
def share_of(region):
    return math.prod(SHARES[j, first : last + 1].sum() for j, (first, last) in enumerate(region))


def large_enough(region, prior):
    return LIVE * share_of(region) >= float(prior.min_leaf_rows)


def all_trees(prior, probability, node=1, region=WHOLE):
    """Every allowed tree, as {node: (feature, cut)}, with its unnormalised prior probability."""
    if not large_enough(region, prior):
        return []
    split = float(prior.split_probability[node.bit_length() - 1])
    trees = [({}, 1 - split)]
    for feature, (first, last) in enumerate(region):
        for cut in range(first, last) if split * probability[feature] else ():
            left, right = (
                all_trees(prior, probability, 2 * node + side, part)
                for side, part in enumerate(children(region, feature, cut))
            )
            chance = split * probability[feature] / (last - first)
            trees += [
                ({node: (feature, cut), **a, **b}, chance * p * q)
                for a, p in left
                for b, q in right
            ]
    return trees


def draw_tree(rng, prior, probability, node=1, region=WHOLE):
    """A tree from the branching process, or None if it came out as one that is not allowed."""
    if not large_enough(region, prior):
        return None
    if rng.random() >= prior.split_probability[node.bit_length() - 1]:
        return {}
    feature = min(bisect(list(accumulate(probability)), rng.random()), 2)
    first, last = region[feature]
    if first == last:
        return None
    tree = {node: (feature, int(rng.integers(first, last)))}
    for side, part in enumerate(children(region, *tree[node])):
        below = draw_tree(rng, prior, probability, 2 * node + side, part)
        if below is None:
            return None
        tree |= below
    return tree


def leaves_of(tree):
    return [k for parent in tree for k in (2 * parent, 2 * parent + 1) if k not in tree] or [1]


def leaf_of(tree, row):
    node = 1
    while node in tree:
        node = 2 * node + int(row[tree[node][0]] > tree[node][1])
    return node


def leaf_shares(tree, bins, softness, ordered=ORDERED):
    """{leaf: (..., row)} of a soft tree, whose `softness` on u and on the rest is (2, ..., 1)."""
    shares = {1: np.ones(bins.shape[1]) + 0 * softness[0]}
    for node, (feature, cut) in sorted(tree.items()):
        (first, last), place = ordered[feature], bins[feature].astype(int)
        smooth = special.expit((place - cut - 0.5) / (last - first + 1) / softness[min(feature, 1)])
        on_scale = (first <= cut < last) & (first <= place) & (place <= last)
        right, above = np.where(on_scale, smooth, place > cut), shares.pop(node)
        shares |= {2 * node: above * (1 - right), 2 * node + 1: above * right}
    return shares


def soft_values(trees, values, bins, softness, ordered=ORDERED):
    """(tree, row)"""
    each = (leaf_shares(*own, ordered) for own in zip(trees, repeat(bins), softness))
    return np.array(
        [
            sum(value[leaf] * share for leaf, share in shares.items())
            for shares, value in zip(each, values, strict=True)
        ]
    )


def trees_of(heaps):
    """The trees and their leaves' values, as this module has them."""
    trees = [
        {int(k): (int(feature[k]), int(cut[k])) for k in np.flatnonzero(feature != NO_SPLIT)}
        for feature, cut in zip(*heaps[:2], strict=True)
    ]
    return trees, heaps[2]


def draw_leaf(rng, role, precision, size=None):
    if role == "location":
        return rng.normal(size=size) / np.sqrt(precision)
    return np.log(rng.gamma(precision, size=size) / precision) * np.sign(0.5 - rng.random(size))


def ensemble_of(trees, values, prior, probability):
    heaps = stumps(len(trees), len(prior.split_probability) - 1, np.uint8, np.float32)
    for index, tree in enumerate(trees):
        for node, rule in tree.items():
            heaps.feature[index, node], heaps.cut[index, node] = rule
        for node, value in values[index].items():
            heaps.value[index, node] = value
    splits = np.bincount(heaps.feature[heaps.feature != NO_SPLIT], minlength=4).astype(np.int32)
    gates = prior.softness and Gates(np.full((len(trees), 2), prior.softness), ORDERED)
    return Ensemble(heaps, prior.leaf_precision, real(probability), real(1), splits, gates)


def log_scale_prior(value, a):
    """The density of the log of an equal mixture of Gamma(a, a) and its inverse."""
    halves = (a * (sign * value - np.exp(sign * value)) for sign in (1, -1))
    return np.logaddexp(*halves) + a * math.log(a) - math.lgamma(a) - math.log(2)


def scale_leaf_by_quadrature(a, count, squares):
    """A variance leaf's log evidence against a leaf of zero, and its mean and spread."""

    def log_density(value):
        return log_scale_prior(value, a) - (count * value + squares * np.expm1(-value)) / 2

    coarse = np.linspace(-40, 40, 400_001)
    support = coarse[log_density(coarse) > log_density(coarse).max() - 40]
    grid = np.linspace(support[0] - 1e-3, support[-1] + 1e-3, 20_001)
    peak = log_density(grid).max()
    density = np.exp(log_density(grid) - peak)
    total = integrate.trapezoid(density, grid)
    mean = integrate.trapezoid(density * grid, grid) / total
    variance = integrate.trapezoid(density * (grid - mean) ** 2, grid) / total
    return peak + math.log(total), mean, math.sqrt(variance)


def z_scores(sample, reference):
    """Of the difference in each column's mean. Rows are independent; `reference` may be exact."""
    sample, reference = np.asarray(sample, float), np.atleast_2d(np.asarray(reference, float))
    error = np.sqrt(sample.var(0) / len(sample) + reference.var(0) / len(reference))
    # The constant lets quantities that cannot vary differ by float32 rounding.
    return (sample.mean(0) - reference.mean(0)) / (error + 1e-6)
