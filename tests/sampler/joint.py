"""Draws from the joint prior of the problem in `toy`, thousands at a time.

The first axis of every array is the draw. As in `toy`, nothing calls the sampler's own formulas.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from drbart._drbart.state import RowState, State
from drbart._drbart.terms.group import Effects
from drbart._trees.forest import Ensemble, Fitted, ForestPrior
from drbart._trees.heap import NO_SPLIT, Heaps
from drbart._trees.hyper import MAX_CONCENTRATION
from drbart._trees.soft import Gates
from tests.sampler.toy import (
    BELOW,
    BINS,
    LIVE,
    ORDERED,
    PADDED,
    WHOLE,
    draw_leaf,
    past_threshold,
    real,
)

TREES, COLUMNS, LEVEL_BINS = 2, np.arange(4), 5
BASE_VARIANCE, BASE_VARIANCE_DF, FLOOR_VARIANCE = 0.3, 5, 0.2

STANDARD = {
    "Normal": lambda shape: stats.norm(),
    "StudentT": stats.t,
    "HalfNormal": lambda shape: stats.halfnorm(),
    "Gamma": stats.gamma,
    "LogNormal": stats.lognorm,
}
TREATMENT = np.resize([0.7, -0.4, 0, 1.3, -0.4], PADDED)


class ToyForest(NamedTuple):
    role: str
    prior: ForestPrior
    sparse: bool = False
    learned: bool = False
    """Whether the scale of its leaves is."""
    by: bool = False
    """Whether it multiplies `TREATMENT`, and has a constant."""
    directions: tuple | None = None
    """For each column, 1 if it must rise, -1 if it must fall, and otherwise 0."""
    scale_prior: tuple | None = None
    """The family, location, scale and shape of a prior on the scale of its leaves."""
    stretched: bool = False
    kind = "forest"


class ToyGroup(NamedTuple):
    """Effects of `len(used)` groups, of which some have no live rows and some are padding."""

    role: str
    groups: np.ndarray
    priors: tuple
    """Those of the spreads: the intercept's, and then those of any slopes."""
    parents: dict | None = None
    kind = "group"
    used = np.arange(6) < 5
    slopes = np.array([np.sin(1.0 + 3 * np.arange(PADDED)), np.arange(PADDED) % 2 - 0.3])

    @property
    def design(self):
        return np.vstack([self.groups, self.slopes[: len(self.priors) - 1]])


class ToyLinear(NamedTuple):
    """Two coefficients, whose standard variates are `origin + distances @ slopes`."""

    role: str
    families: tuple[str, str]
    kind = "linear"
    origin = np.array([0.4, 0.9])
    slopes = np.array([[2.5, 1.0], [-1.5, 3.0]])
    shapes = np.array([5.0, 2.5])
    design = np.array([np.cos(np.arange(PADDED)), np.arange(PADDED) % 3 - 0.6])


class ToyOffset(NamedTuple):
    """A known part of the log variance. That of the location never reaches a sweep."""

    role: str = "scale"
    kind = "offset"
    values = np.sin(2.0 * np.arange(PADDED))


class Toy(NamedTuple):
    """A model of the toy table."""

    terms: dict
    learns_base_variance: bool = False
    learns_widths: bool = False
    has_floor: bool = False
    coarsening: str | None = None
    categories: tuple | None = None
    """From `toy.categories`."""
    passes: int = 1
    bandwidth_prior: tuple | None = None

    @property
    def floor_variance(self):
        return FLOOR_VARIANCE * self.has_floor


def until_accepted(propose, draws):
    """Rejection sampling. `propose()` gives which draws are accepted, and then their arrays."""
    kept = []
    while sum(len(arrays[0]) for arrays in kept) < draws:
        accepted, *arrays = propose()
        kept.append([array[accepted] for array in arrays])
    return [np.concatenate(parts)[:draws] for parts in zip(*kept, strict=True)]


def draw_scales(rng, prior, draws, most=np.inf):
    """Standard deviations from a prior, which is restricted to lie above zero."""
    family, location, scale, shape = prior

    def propose():
        values = location + scale * STANDARD[family](shape).rvs(draws, random_state=rng)
        return (values > 0) & (values < most), values

    return until_accepted(propose, draws)[0]


def in_order(feature, is_leaf, value, directions):
    """For each tree, whether the leaves on the two sides of every split are as they must be."""
    nodes, holds = np.arange(1, value.shape[-1]), True
    for node in range(1, value.shape[-1] // 2):
        sign = np.append(directions, 0)[feature[..., node]]
        below = [[bin(k).startswith(bin(2 * node + side)) for k in nodes] for side in (0, 1)]
        signed, leaves = sign[..., None] * value[..., 1:], is_leaf[..., 1:]
        left = np.where(leaves & below[0], signed, -np.inf).max(-1)
        holds &= left <= np.where(leaves & below[1], signed, np.inf).min(-1)
    return holds


def draw_effects(rng, term, draws):
    """The correlations are uniform matrices, kept in proportion to their determinant."""
    size = len(term.priors)

    def correlations():
        lower = np.tril(rng.uniform(-1, 1, (draws, size, size)), -1)
        matrix = np.eye(size) + lower + lower.mT
        valid = np.linalg.eigvalsh(matrix)[:, 0] > 0
        return valid & (rng.random(draws) < np.linalg.det(matrix)), matrix

    root = np.linalg.cholesky(*until_accepted(correlations, draws))
    spreads = np.transpose([draw_scales(rng, prior, draws) for prior in term.priors])
    partial = [
        root[:, i, j] / np.linalg.norm(root[:, i, j:], axis=1)
        for i in range(size)
        for j in range(i)
    ]
    values = spreads[..., None] * (root @ rng.normal(size=(draws, size, len(term.used))))
    covariance = np.column_stack([np.log(spreads), *np.arctanh(partial)])
    return Effects(real(values * term.used), real(covariance))


def draw_trees(rng, prior, probability):
    """The branching process of `toy.draw_tree`, given the columns' probabilities (draw, column).

    Returns whether each tree is allowed, and its nodes' features, cuts and whether they are leaves.
    """
    draws = len(probability)
    shape, each, allowed = (draws, 2 ** len(prior.split_probability)), np.arange(draws), True
    feature, cut = np.full(shape, NO_SPLIT, np.int16), np.zeros(shape, np.uint8)
    is_leaf = np.zeros(shape, bool)

    def grow(node, reached, first, last):
        nonlocal allowed
        share = np.prod(BELOW[COLUMNS, last + 1] - BELOW[COLUMNS, first], 1)
        splits = reached & (rng.random(draws) < prior.split_probability[node.bit_length() - 1])
        column = np.sum(probability.cumsum(1)[:, :2] <= rng.random((draws, 1)), 1)
        low, high = first[each, column], last[each, column]
        allowed &= ~(reached & (LIVE * share < prior.min_leaf_rows)) & ~(splits & (low == high))
        splits &= allowed
        is_leaf[:, node] = reached & ~splits
        if splits.any():
            at = rng.integers(low, np.maximum(high, low + 1))
            feature[splits, node], cut[splits, node] = column[splits], at[splits]
            divided = splits[:, None] & (column[:, None] == COLUMNS)
            grow(2 * node, splits, first, np.where(divided, at[:, None], last))
            grow(2 * node + 1, splits, np.where(divided, at[:, None] + 1, first), last)

    grow(1, np.ones(draws, bool), *np.tile(WHOLE, (draws, 1, 1)).transpose(2, 0, 1))
    return allowed, feature, cut, is_leaf


def draw_forests(rng, term, draws):
    """An `Ensemble`. Its split probabilities and concentration are rejected with its trees."""
    role, prior = term.role, term.prior
    columns, guess = prior.usable.sum(), float(prior.leaf_precision)

    def structure():
        concentration = np.full(draws, float(columns))
        probability = np.tile(prior.usable / columns, (draws, 1))
        if term.sparse:
            fraction = rng.beta(0.5, 1, draws)
            concentration = columns * fraction / (1 - fraction)
            shape = np.tile(concentration[:, None] / columns, 4)
            log_gamma = np.log(rng.gamma(shape + 1)) + np.log(rng.random(shape.shape)) / shape
            probability = special.softmax(np.where(prior.usable, log_gamma, -np.inf), 1)
        trees = [draw_trees(rng, prior, probability) for _ in range(TREES)]
        allowed, *nodes = (np.stack(own, 1) for own in zip(*trees, strict=True))
        accepted = allowed.all(1) & (concentration < MAX_CONCENTRATION * columns)
        accepted &= concentration >= float(prior.min_concentration or 0)
        if term.directions is None:
            return accepted, concentration, probability, *nodes
        scores = rng.normal(size=nodes[0].shape)
        accepted &= in_order(nodes[0], nodes[2], scores, term.directions).all(1)
        return accepted, concentration, probability, *nodes, scores

    def tilt_precision():
        ratio = np.abs(rng.standard_cauchy(draws))
        return (ratio > 0.01) & (ratio < 3) & (guess / ratio**2 > 1), guess / ratio**2

    concentration, probability, feature, cut, is_leaf, *scores = until_accepted(structure, draws)
    precision = np.full(draws, guess)
    if role == "location" and term.learned:
        precision /= rng.standard_cauchy(draws) ** 2
    if role == "tilt" and term.learned:
        (precision,) = until_accepted(tilt_precision, draws)
    if term.scale_prior:
        most = np.inf if role == "location" else 1
        precision = draw_scales(rng, term.scale_prior, draws, most) ** -2
    value = is_leaf * draw_leaf(rng, role, precision[:, None, None], is_leaf.shape)
    if scores:
        value = is_leaf * scores[0] / np.sqrt(precision[:, None, None])
    splits = np.sum(feature[..., None] == COLUMNS, (1, 2), np.int32)
    gates = prior.softness and Gates(
        real(rng.exponential(prior.softness, (draws, TREES, 2))), np.tile(ORDERED, (draws, 1, 1))
    )
    constant = real(rng.normal(size=draws)) if term.by else None
    learned = map(real, (precision, probability, concentration))
    return Ensemble(Heaps(feature, cut, real(value)), *learned, splits, gates, constant)


def tree_values(forests, bins, node=1):
    """(draw, tree, row): the values of the subtrees at `node`, given bins (draw, column, row)."""
    feature, cut, value = (array[:, :, node, None] for array in forests.heaps)
    if (feature == NO_SPLIT).all():
        return np.broadcast_to(value, (*value.shape[:2], bins.shape[2]))
    place = np.take_along_axis(bins, feature, 1).astype(int)
    right = (place > cut) * 1.0
    if forests.gates is not None:
        first, last = np.moveaxis(ORDERED[feature], -1, 0)
        softness = np.take_along_axis(forests.gates.softness, np.minimum(feature, 1), 2)
        smooth = special.expit((place - cut - 0.5) / (last - first + 1) / softness)
        on_scale = (first <= cut) & (cut < last) & (first <= place) & (place <= last)
        right = np.where(on_scale, smooth, right)
    below = [tree_values(forests, bins, 2 * node + side) for side in (0, 1)]
    return np.where(feature == NO_SPLIT, value, (1 - right) * below[0] + right * below[1])


def draw_term(rng, term, bins):
    """The term's parameters, or None if it has none, and its values (draw, row)."""
    if term.kind == "offset":
        return None, term.values
    if term.kind == "linear":
        each = zip(term.families, term.shapes, strict=True)
        variates = [STANDARD[name](shape).rvs(len(bins), random_state=rng) for name, shape in each]
        distances = real((np.transpose(variates) - term.origin) @ np.linalg.inv(term.slopes))
        return distances, distances @ term.design
    if term.kind == "group":
        effects, columns = draw_effects(rng, term, len(bins)), [np.ones(PADDED), *term.design[1:]]
        return effects, np.sum(effects.values[..., term.groups] * columns, 1)
    forests = draw_forests(rng, term, len(bins))
    values = tree_values(forests, bins).sum(1, dtype=float)
    return forests, TREATMENT * (values + forests.constant[:, None]) if term.by else values


def draw_joint(rng, model, draws):
    """States from the prior, and a response from the model given each state."""
    widths = rng.dirichlet(np.ones(4), draws) if model.learns_widths else np.full((draws, 4), 0.25)
    bins, places, params = np.tile(BINS, (draws, 1, 1)), None, {}
    if model.categories is not None:
        levels, categories = model.categories
        shape = draws, categories.columns.shape[1], 8
        places = rng.integers(LEVEL_BINS, size=shape, dtype="u1")
        for level, columns in zip(levels, categories.columns, strict=True):
            bins[:, columns] = places[..., level]

    def sum_of(role):
        total = np.zeros((draws, PADDED))
        for name, term in model.terms.items():
            if term.role == role:
                drawn, values = draw_term(rng, term, bins)
                params.update({} if drawn is None else {name: drawn})
                total += values
        return total

    log_time = sum_of("tilt")
    u = 1 - rng.random((draws, PADDED)) ** np.exp(log_time)
    bins[:, 0] = np.sum(widths.cumsum(1)[:, :-1, None] < u[:, None], 1)
    mean, log_variance = map(sum_of, ("location", "scale"))
    base = np.full(draws, BASE_VARIANCE)
    if model.learns_base_variance:
        base *= BASE_VARIANCE_DF / rng.chisquare(BASE_VARIANCE_DF, draws)
    if model.bandwidth_prior:
        base = draw_scales(rng, model.bandwidth_prior, draws) ** 2
    variance = base[:, None] * np.exp(log_variance)
    residual = rng.normal(0, np.sqrt(variance))
    fitted, response = Fitted(real(residual), real(1 / variance)), real(mean + residual)
    params["base_variance"] = real(base)
    state = State(params, real(np.log(widths)), places, RowState(bins, response, fitted))
    true = rng.normal(response, np.sqrt(model.floor_variance))
    if model.coarsening == "counts":
        true = past_threshold(true, rng.random(true.shape))
    return state, real(true)
