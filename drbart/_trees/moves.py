"""Propose one move for every tree at once, and write the outcomes back.

A move is confined to one node, which is a leaf or has two leaves. The node is found by walking
down from the root on coin flips, so a move and its reverse find it with the same probability.
New rules are proposed from their prior, or by nudging the cut symmetrically, so they too cancel
from the Metropolis ratio.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt

from drbart._math import open_uniform
from drbart._trees.forest import Ensemble, ForestPrior, Grid
from drbart._trees.heap import LATENT, NO_SPLIT, ROOT, Box, Heaps, box_of, extent, is_split
from drbart._types import Key
from drbart._xla import add_at, once, pick, running_totals, set_at

MOVES = ("grow", "prune", "change", "nudge")
GROW, PRUNE, CHANGE, NUDGE = range(len(MOVES))

_PROBABILITY = (0.2, 0.2, 0.2, 0.4)
"""The chance of each move at a leaf whose sibling is a leaf too. Any other leaf can only grow."""

_GROUP = 16
"""Columns are searched in groups of this many, when one is chosen to split on."""


class Rule(NamedTuple):
    """A split: rows go right where `bins[feature] > cut`. A leaf's rule sends no row right."""

    feature: Int[Array, "*tree"]
    cut: UInt[Array, "*tree"]


class Moves(NamedTuple):
    """One proposal for each tree; trees are the last axis."""

    kind: Int[Array, "tree"]
    node: Int[Array, "tree"]
    box: Box
    """The region of the node."""
    old: Rule
    new: Rule
    values: Float[Array, "2 tree"]
    """The current value on the left and on the right of the old rule."""
    log_ratio: Float[Array, "tree"]
    """The log Metropolis ratio without the likelihood; -inf if the new tree is not allowed."""

    def of_tree(self, tree: Array) -> "Moves":
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, tree, -1, False), self)


def propose(key: Key, forest: Ensemble, prior: ForestPrior, grid: Grid) -> Moves:
    """One move for each tree. None depends on the rows' fit, so all are proposed at once."""
    heaps = forest.heaps
    tree = jnp.arange(heaps.trees, dtype=np.int32)
    for_path, for_kind, for_feature, for_cut = open_uniform(
        key, (4, heaps.trees), heaps.value.dtype
    )
    leaf = _descend(heaps, tree, for_path)
    kind = _choose(jnp.asarray(np.cumsum(_PROBABILITY), for_kind.dtype), for_kind)
    kind = jnp.where(for_kind < _grow_probability(heaps, tree, leaf), GROW, kind)
    grow, prune = kind == GROW, kind == PRUNE
    node = jnp.where(grow, leaf, leaf >> 1)

    # A leaf at the greatest depth cannot grow, but is still redrawn, so it needs its whole box.
    box = once(box_of, heaps, tree, node)
    current = Rule(pick(heaps.feature, tree, node), pick(heaps.cut, tree, node))
    feature = _choose(running_totals(forest.feature_probability), for_feature)
    feature = jnp.where(kind == NUDGE, current.feature.astype(jnp.int32), feature)
    first, last = (end.astype(jnp.int32) for end in extent(box, feature.astype(jnp.int16)))
    last = jnp.minimum(last, grid.last_bin[feature])
    cuts = (last - first).astype(for_cut.dtype)
    nudged = current.cut.astype(jnp.int32) + _nudge(for_cut, cuts)
    cut = jnp.where(kind == NUDGE, nudged, first + (for_cut * cuts).astype(jnp.int32))
    allowed = prior.usable[feature] & (first <= cut) & (cut < last)

    cut = jnp.where(allowed, cut, first)
    lesser = jnp.minimum(_share(grid, feature, first, cut), _share(grid, feature, cut + 1, last))
    expected = grid.size * lesser * _share_of_others(box, feature, grid)
    # The slack keeps a leaf of exactly the least size from being lost to rounding.
    allowed &= expected >= prior.min_leaf_rows * (1 - 1e-4)
    rule = Rule(feature.astype(jnp.int16), cut.astype(heaps.cut.dtype))

    odds = _log_split_odds(node, prior) + jnp.log(
        _PROBABILITY[PRUNE] / _grow_probability(heaps, tree, node)
    )
    log_ratio = jnp.where(grow, odds, jnp.where(prune, -odds, 0))
    children = jnp.where(grow, node, 2 * node + np.arange(2, dtype=np.int32)[:, None])
    return Moves(
        kind=kind,
        node=node,
        box=box,
        old=_unless(grow, current),
        new=_unless(prune, rule),
        values=pick(heaps.value, tree, children),
        log_ratio=jnp.where(prune | allowed, log_ratio, -jnp.inf),
    )


def commit(
    forest: Ensemble, moves: Moves, accepted: Bool[Array, "tree"], values: Float[Array, "2 tree"]
) -> Ensemble:
    """The forest after the moves. `values` are the leaves under each move's node."""
    heaps = forest.heaps
    split = jnp.where(accepted, moves.kind != PRUNE, moves.kind != GROW)
    feature = jnp.where(split, jnp.where(accepted, moves.new.feature, moves.old.feature), NO_SPLIT)
    cut = jnp.where(split, jnp.where(accepted, moves.new.cut, moves.old.cut), 0)
    own, (left, right) = jnp.where(split, 0, values[0]), jnp.where(split, values, 0)
    tree, node = jnp.arange(heaps.trees, dtype=np.int32), moves.node
    # A leaf at the greatest depth has no children, so their zeros go to the unused slot 0.
    children = jnp.where(2 * node < heaps.value.shape[1], jnp.stack([2 * node, 2 * node + 1]), 0)
    places = jnp.tile(tree, 3), jnp.concatenate([node, *children])
    heaps = Heaps(
        *set_at(heaps[:2], tree, node, (feature, cut)),
        set_at(heaps.value, *places, jnp.concatenate([own, left, right])),
    )
    before = jnp.where(moves.kind == GROW, NO_SPLIT, moves.old.feature)
    used = jnp.concatenate([feature, before]).astype(np.int32)
    change = jnp.where(used == NO_SPLIT, 0, np.repeat(np.array([1, -1], np.int32), heaps.trees))
    return forest._replace(heaps=heaps, splits=add_at(forest.splits, jnp.maximum(used, 0), change))


def _descend(
    heaps: Heaps, tree: Int[Array, "tree"], uniform: Float[Array, "tree"]
) -> Int[Array, "tree"]:
    """The leaf on a random path from the root to the greatest depth."""
    width = 2**heaps.max_depth
    bottom = width + (uniform * width).astype(jnp.int32)
    path = bottom >> np.arange(1, heaps.max_depth + 1, dtype=np.int32)[:, None]
    return bottom >> jnp.sum(~is_split(heaps, tree, path), 0, dtype=jnp.int32)


def _grow_probability(
    heaps: Heaps, tree: Int[Array, "tree"], node: Int[Array, "tree"]
) -> Float[Array, "tree"]:
    """The chance of proposing to grow, once the walk has ended at `node` as a leaf."""
    alone = (node == ROOT) | is_split(heaps, tree, node ^ 1)
    return jnp.where(alone, 1, _PROBABILITY[GROW]).astype(heaps.value.dtype)


def _log_split_odds(node: Int[Array, "tree"], prior: ForestPrior) -> Float[Array, "tree"]:
    """The prior odds of two leaves under `node` against one leaf at it."""
    split = prior.split_probability
    odds = jnp.log(split / (1 - split) * (1 - jnp.append(split[1:], split[-1])) ** 2)
    return odds[31 - lax.clz(node)]


def _choose(
    cumulative: Float[Array, "option"], uniform: Float[Array, "tree"]
) -> Int[Array, "tree"]:
    """A draw from cumulative probabilities. Among many, a group is found first, and then one."""
    target, count = uniform[:, None] * cumulative[-1], len(cumulative)
    if count <= _GROUP or count % _GROUP:
        return jnp.sum(cumulative[:-1] <= target, 1, dtype=jnp.int32)
    groups = cumulative.reshape(-1, _GROUP)
    group = jnp.sum(groups[:-1, -1] <= target, 1, dtype=jnp.int32)
    return _GROUP * group + jnp.sum(groups[group, :-1] <= target, 1, dtype=jnp.int32)


def _nudge(uniform: Float[Array, "tree"], cuts: Float[Array, "tree"]) -> Int[Array, "tree"]:
    """A step either way, log-uniform from one cut to about an eighth of those available."""
    size = jnp.exp(jnp.abs(2 * uniform - 1) * jnp.log(2 + cuts / 8)).astype(jnp.int32)
    return jnp.where(uniform < 0.5, -size, size)


def _share_of_others(box: Box, feature: Int[Array, "tree"], grid: Grid) -> Float[Array, "tree"]:
    """The product of the box's shares of rows in each column except `feature`."""
    column = box.feature.astype(jnp.int32)
    first, last = (end.astype(jnp.int32) for end in once(extent, box, box.feature))
    # A column counts once, at the first condition on it.
    order = np.arange(len(column))[:, None]
    repeats = ((column == own) & (order > k) for k, own in enumerate(column))
    skipped = reduce(jnp.logical_or, repeats, column == feature)
    shares = _share(grid, column, first, jnp.minimum(last, grid.below.shape[1] - 2))
    return reduce(jnp.multiply, jnp.where(skipped, 1, shares))


def _share(grid: Grid, column: Array, first: Array, last: Array) -> Array:
    """The share of the rows that lie from bin `first` to bin `last` of a column."""
    return pick(grid.below, column, last + 1) - pick(grid.below, column, first)


def _unless(leaf: Bool[Array, "tree"], rule: Rule) -> Rule:
    """The rule, or for a leaf one that sends no row right."""
    never = np.iinfo(rule.cut.dtype).max
    return Rule(jnp.where(leaf, LATENT, rule.feature), jnp.where(leaf, never, rule.cut))
