"""One move for each tree of a forest in turn, each seeing the residuals that the last one left."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Bool, Float, Int, UInt

from drbart._scalars import decided
from drbart._tiles import ALL_ROWS, Tile
from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import between
from drbart._trees.leaves import Choice, Leaves
from drbart._trees.moves import GROW, MOVES, PRUNE, Moves, commit, propose
from drbart._types import Key, Scalar
from drbart._xla import each_in_turn, once, stored, sums, take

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

    def with_part(fitted: Fitted, part: Array) -> Fitted:
        return fitted._replace(**{leaves.shifts: part})

    def update(carry: tuple[Fitted, Array, Array], turn: Array) -> tuple[Any, Any]:
        """One pass applies the last tree's change, and finds this tree's cells and their sums."""
        *by_row, change = carry
        tree = jnp.minimum(turn, trees - 1)
        move = moves.of_tree(tree)

        def visit(tile: Tile, own: list[Any]) -> tuple[list[Any], list[Array]]:
            def shifted() -> Array:
                fitted, cell = tile.of(own)
                new: Array = getattr(leaves.shift(fitted, cell, change), leaves.shifts)
                return new

            part = stored(shifted)
            cell = stored(lambda: cells(move, rows, tile))
            statistics = leaves.statistics(with_part(tile.of(own[0]), part))
            terms = (jnp.where(cell == c, t, 0) for t in statistics for c in range(4))
            return [with_part(own[0], part), cell], sums(*terms)

        by_row, totals = rows.tiles.walk(visit, by_row, [jnp.zeros((), change.dtype)] * 8)
        given = rows.shards.total(totals), move.kind, move.values, move.log_ratio, take(noise, tree)
        accepted, values, change = decided(_decide, leaves, *given)
        return (*by_row, change), (accepted, values)

    # One more turn applies the last change, and its own decision is dropped.
    start = fitted, jnp.full(len(rows.live), OUTSIDE, jnp.uint8), jnp.zeros(4, noise.dtype)
    (fitted, *_), (accepted, values) = each_in_turn(update, start, trees + 1)
    accepted, values = accepted[:-1], values[:-1]
    return commit(forest, moves, accepted, values.T), fitted, MoveCounts.of(moves, accepted)


def _decide(
    leaves: Leaves,
    totals: list[Scalar],
    kind: Int[Array, ""],
    old: Float[Array, "2"],
    log_ratio: Scalar,
    noise: Float[Array, "variate"],
) -> tuple[Bool[Array, ""], Float[Array, "2"], Float[Array, "cell"]]:
    """Whether the move is accepted, the two new leaves, and the change in each cell."""
    present = jnp.stack([True, kind != GROW, True, kind != PRUNE])
    choice = Choice(jnp.stack(totals).reshape(2, 4), old, present, log_ratio, noise)
    accepted, values = once(type(leaves).decide, leaves, choice)
    after = jnp.where(accepted, jnp.tile(values, 2), jnp.repeat(values, 2))
    return accepted, values, after - jnp.repeat(old, 2)


def cells(move: Moves, rows: Rows, tile: Tile = ALL_ROWS) -> UInt[Array, "row"]:
    """Each row's cell: 2 * its side of the old rule + its side of the new one."""

    def column(feature: Array) -> UInt[Array, "row"]:
        return tile.line(rows.bins, feature)

    old, new = ((column(r.feature) > r.cut).astype(jnp.uint8) for r in (move.old, move.new))
    holds = (between(column(feature), *ends) for feature, *ends in zip(*move.box, strict=True))
    return jnp.where(reduce(jnp.logical_and, holds, tile.of(rows.live)), 2 * old + new, OUTSIDE)
