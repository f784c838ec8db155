"""The sum of a forest's trees at given rows: at some values of u, or at all of them.

A tree is read as a sum of steps, one for the root and one for each right child. On its node's
region, a step's height is the node's leftmost leaf less its left sibling's. There are as many
steps as leaves, but fewer that depend on u, and most of those reach the top of u.

Any other `column` of the bins can play the part of u.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt

from drbart._tiles import ALL_ROWS, Tile
from drbart._trees import dense, soft
from drbart._trees.heap import LATENT, NO_SPLIT, ROOT, Heaps, between
from drbart._types import Scalar
from drbart._xla import look_up, on_cpu, put, running_totals, take, when

Total = TypeVar("Total")


class _Step(NamedTuple):
    """`height` on the rows that are `inside`, for u from bin `first` to bin `last`."""

    height: Scalar
    inside: UInt[Array, "row"]
    first: UInt[Array, ""]
    last: UInt[Array, ""]
    everywhere: Bool[Array, ""]
    """Whether every row is inside, as no split above is on another column."""


def at_latent(
    heaps: Heaps,
    bins: UInt[Array, "column row"],
    latent: UInt[Array, "candidate row"],
    whole: Array | bool = True,
    column: Array | int = LATENT,
    gates: soft.Gates | None = None,
    latent_bins: int | None = None,
) -> Float[Array, "candidate row"]:
    """The forest at each row, for each of that row's candidates for u.

    Unless `whole`, the answer is only good up to a constant for each row, and much cheaper.
    With `gates`, the trees are soft. Giving the number of `latent_bins` saves a little time.
    """
    if gates is not None:
        return _softly(heaps, gates, bins, latent, whole, column)
    if not on_cpu():
        return dense.at_latent(heaps, bins, latent, column)
    every = jnp.arange(latent_bins or np.iinfo(bins.dtype).max + 1).astype(bins.dtype)

    def add(totals: tuple[Array, Array], step: _Step) -> tuple[Array, Array]:
        """What is the same for all rows goes in a table by bin, which is looked up once."""

        def by_row(turn: Array, total: Array) -> Array:
            # This is a loop of one turn or none. If its work did not depend on `turn`, XLA would
            # move it out of the loop, and so always do it.
            applies = (step.inside > turn) & between(latent, step.first, step.last)
            return total + jnp.where(applies, step.height, 0)

        applies = step.everywhere & between(every, step.first, step.last)
        table = totals[0] + jnp.where(applies, step.height, 0)
        turns = (~step.everywhere).astype(np.uint8)
        return table, lax.fori_loop(np.uint8(0), turns, by_row, totals[1])

    table, total = (jnp.zeros(array.shape, heaps.value.dtype) for array in (every, latent))
    table, total = _fold(add, (table, total), heaps, bins, whole, column)
    return total + look_up(table, latent)


def at_every_latent(
    heaps: Heaps,
    bins: UInt[Array, "column row"],
    latent_bins: int,
    whole: Array | bool = True,
    column: Array | int = LATENT,
    gates: soft.Gates | None = None,
) -> Float[Array, "bin row"]:
    """The forest at each bin of u and each row; the rest is as in `at_latent`."""
    every = jnp.arange(latent_bins, dtype=bins.dtype)[:, None]
    if gates is not None:
        return _softly(heaps, gates, bins, every, whole, column)
    if not on_cpu():
        return dense.at_latent(heaps, bins, every, column)

    def add(jumps: Array, step: _Step) -> Array:
        rise, fall = step.first.astype(jnp.int32), step.last.astype(jnp.int32) + 1

        def jump(down: Array, jumps: Array) -> Array:
            at, height = jnp.where(down, fall, rise), jnp.where(down, -step.height, step.height)
            return put(jumps, at, take(jumps, at) + jnp.where(step.inside != 0, height, 0))

        return lax.fori_loop(np.int32(0), 1 + (fall < latent_bins).astype(jnp.int32), jump, jumps)

    empty = jnp.zeros((latent_bins, bins.shape[1]), heaps.value.dtype)
    return running_totals(_fold(add, empty, heaps, bins, whole, column))


def soft_at_own_bins(
    heaps: Heaps, gates: soft.Gates, bins: UInt[Array, "column row"], tile: Tile
) -> Float[Array, "row"]:
    """Soft trees at the rows of a tile. No column is set apart as the latent one."""
    return _softly(heaps, gates, bins, jnp.zeros((1, 1), bins.dtype), True, NO_SPLIT, tile)[0]


def _fold(
    add: Callable[[Total, _Step], Total],
    total: Total,
    heaps: Heaps,
    bins: UInt[Array, "column row"],
    whole: Array | bool,
    column: Array | int,
) -> Total:
    """The total after `add` has been called with each step of each tree."""
    trees, nodes, count = _list_steps(heaps, whole, column)

    def visit(index: Array, total: Total) -> Total:
        return add(total, _step(heaps, take(trees, index), take(nodes, index), bins, column))

    return lax.fori_loop(np.int32(0), count, visit, total)


def _list_steps(
    heaps: Heaps, whole: Array | bool, column: Array | int
) -> tuple[Array, Array, Array]:
    """Walk each tree depth first: the tree and node of each step, and how many steps there are."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # Bit k of `on_latent` says whether the ancestor k + 1 levels up splits on u.
        trees, nodes, count, tree, node, on_latent = carry
        trees, nodes = put(trees, count, tree), put(nodes, count, node)
        count += jnp.where(whole | (on_latent != 0), node & 1, 0)
        feature = _at(heaps.feature, tree, node)
        leaf = feature == NO_SPLIT
        climb = lax.population_count(node & ~(node + 1))  # up past every right child
        tree += (leaf & (node >> climb == 0)).astype(jnp.int32)
        below = 2 * on_latent + (feature == column).astype(jnp.int32)
        on_latent = jnp.where(leaf, on_latent >> climb, below)
        return trees, nodes, count, tree, jnp.where(leaf, (node >> climb) + 1, 2 * node), on_latent

    zero, empty = jnp.int32(0), jnp.zeros(heaps.feature.size // 2, jnp.int32)
    start: tuple[Array, ...] = (empty, empty, zero, zero, jnp.int32(ROOT), zero)
    trees, nodes, count, *_ = lax.while_loop(lambda carry: carry[3] < heaps.trees, step, start)
    return trees, nodes, count


def _step(
    heaps: Heaps, tree: Array, node: Array, bins: UInt[Array, "column row"], column: Array | int
) -> _Step:
    """The step at one node. Its region is found by climbing from there to the root."""
    top = np.iinfo(bins.dtype).max

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        child, inside, first, last, everywhere = carry
        feature, cut = _at(heaps.feature, tree, child >> 1), _at(heaps.cut, tree, child >> 1)
        right, on_latent = (child & 1) == 1, feature == column
        low, high = jnp.where(right, cut + 1, 0), jnp.where(right, top, cut)
        holds = on_latent | between(take(bins, feature), low, high)
        first = jnp.where(on_latent, jnp.maximum(first, low), first)
        last = jnp.where(on_latent, jnp.minimum(last, high), last)
        return child >> 1, inside & holds.astype(jnp.uint8), first, last, everywhere & on_latent

    whole = jnp.ones(bins.shape[1], jnp.uint8), bins.dtype.type(0), bins.dtype.type(top)
    start: tuple[Array, ...] = (node, *whole, jnp.array(True))
    _, *region = lax.while_loop(lambda carry: carry[0] > ROOT, climb, start)
    return _Step(_height(heaps, tree, node), *region)


def _height(heaps: Heaps, tree: Array, node: Array) -> Scalar:
    def leftmost(node: Array) -> Array:
        leaf = lax.while_loop(
            lambda k: _at(heaps.feature, tree, k) != NO_SPLIT, lambda k: 2 * k, node
        )
        return _at(heaps.value, tree, leaf)

    # The root's "left sibling" is the unused slot 0, a leaf of value zero.
    return leftmost(node) - leftmost(node - 1)


def _softly(
    heaps: Heaps,
    gates: soft.Gates,
    bins: UInt[Array, "column row"],
    latent: UInt[Array, "candidate #row"],
    whole: Array | bool,
    column: Array | int,
    tile: Tile = ALL_ROWS,
) -> Float[Array, "candidate row"]:
    """A soft forest. Each step is its height times a share for each row and one for each u."""
    if not on_cpu():
        return dense.at_latent(heaps, tile.of(bins), latent, column, gates)
    trees, nodes, count = _list_steps(heaps, whole, column)
    real, rows = heaps.value.dtype, tile.size or bins.shape[1]

    def visit(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        tree, node = take(trees, index), take(nodes, index)
        softness = take(gates.softness, tree)

        def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            child, of_rows, of_latent, uses = carry
            feature, cut = _at(heaps.feature, tree, child >> 1), _at(heaps.cut, tree, child >> 1)

            def gated(at: Array) -> Callable[[Array, Array], Array]:
                def narrow(share: Array, zero: Array) -> Array:
                    own = feature, cut + zero.astype(cut.dtype), softness, gates.ordered, at
                    return share * soft.gate(*own, right=(child & 1) == 1)

                return narrow

            on_latent = feature == column
            of_rows = when(~on_latent, gated(tile.line(bins, feature)), of_rows)
            of_latent = when(on_latent, gated(latent), of_latent)
            return child >> 1, of_rows, of_latent, uses | (1 + on_latent.astype(np.int32))

        height = jnp.full(latent.shape, _height(heaps, tree, node))
        start: tuple[Array, ...] = (node, jnp.ones(rows, real), height, jnp.int32(0))
        _, of_rows, of_latent, uses = lax.while_loop(lambda carry: carry[0] > ROOT, climb, start)
        # Only a step under both kinds of split costs a whole table.
        return (
            when(uses == 1, lambda own, zero: own + take(of_latent, zero) * of_rows, totals[0]),
            totals[1] + jnp.where(uses & 1, 0, of_latent),
            when(uses == 3, lambda own, zero: own + (of_latent + zero) * of_rows, totals[2]),
        )

    shapes = (rows,), latent.shape, (len(latent), rows)
    empty = tuple(jnp.zeros(shape, real) for shape in shapes)
    of_rows, of_latent, of_both = lax.fori_loop(np.int32(0), count, visit, empty)
    return of_rows + of_latent + of_both


def _at(table: Array, tree: Array, node: Array) -> Array:
    return lax.dynamic_slice(table, (tree, node), (1, 1), allow_negative_indices=False)[0, 0]
