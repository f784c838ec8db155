"""One move for each tree of a forest in turn, each seeing the residuals that the last one left."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Int, UInt

from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import contains
from drbart._trees.leaves import Choice, Leaves
from drbart._trees.moves import GROW, MOVES, PRUNE, Moves, commit, propose
from drbart._types import Key
from drbart._xla import once, sums, take

OUTSIDE = 4
"""The cell of a row that is not in the node that moves."""


class MoveCounts(NamedTuple):
    """How many moves of each kind were proposed and accepted."""

    proposed: Int[Array, "move"]
    accepted: Int[Array, "move"]

    @classmethod
    def none(cls) -> "MoveCounts":
        return cls(*jnp.zeros((2, len(MOVES)), jnp.int32))

    @classmethod
    def of(cls, moves: Moves, accepted: Bool[Array, "tree"]) -> "MoveCounts":
        proposed = moves.kind == np.arange(len(MOVES), dtype=np.int32)[:, None]
        return cls(*sums(proposed.astype(jnp.int32), (proposed & accepted).astype(jnp.int32)))


def backfit(
    key: Key,
    forest: Ensemble,
    fitted: Fitted,
    leaves: Leaves,
    prior: ForestPrior,
    rows: Rows,
) -> tuple[Ensemble, Fitted, MoveCounts]:
    """The forest after one move of each tree, and the fit of the rows under it."""
    trees = forest.heaps.trees
    move_key, leaf_key = random.split(key)
    moves = once(propose, move_key, forest, prior, rows.grid)
    noise = leaves.noise(leaf_key, trees)

    def update(carry: tuple[Fitted, Array], tree: Array) -> tuple[tuple[Fitted, Array], Any]:
        fitted, cell = carry
        move = moves.of_tree(tree)
        terms = [jnp.where(cell == c, t, 0) for t in leaves.statistics(fitted) for c in range(4)]
        present = jnp.stack([True, move.kind != GROW, True, move.kind != PRUNE])
        totals = rows.shards.total(jnp.stack(sums(*terms)).reshape(2, 4))
        choice = Choice(totals, move.values, present, move.log_ratio, take(noise, tree))
        accepted, values = once(type(leaves).decide, leaves, choice)
        after = jnp.where(accepted, jnp.tile(values, 2), jnp.repeat(values, 2))
        fitted = leaves.shift(fitted, cell, after - jnp.repeat(move.values, 2))
        # Cells are found one tree ahead: what a loop carries is computed once, not at each use.
        following = moves.of_tree(jnp.minimum(tree + 1, trees - 1))
        return (fitted, cells(following, rows)), (accepted, values)

    start = fitted, cells(moves.of_tree(jnp.uint32(0)), rows)
    (fitted, _), (accepted, values) = lax.scan(update, start, jnp.arange(trees, dtype="u4"))
    return commit(forest, moves, accepted, values.T), fitted, MoveCounts.of(moves, accepted)


def cells(move: Moves, rows: Rows) -> UInt[Array, "row"]:
    """Each row's cell: 2 * its side of the old rule + its side of the new one."""
    old, new = (
        (take(rows.bins, r.feature) > r.cut).astype(jnp.uint8) for r in (move.old, move.new)
    )
    return jnp.where(rows.live & contains(move.box, rows.bins), 2 * old + new, OUTSIDE)
