"""Passes over the rows, a tile at a time, for as many tiles as hold rows of the table.

XLA compiles for fixed shapes. The arrays by row therefore have room for many more rows than a table
may have, and the number in use is only the bound of a loop. One program then serves tables of very
different lengths, and none pays for the room that it leaves empty. A tile also stays in the CPU's
cache between operations, and its sums are short enough to be accurate in float32.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Int, UInt

from drbart._types import Key
from drbart._xla import FUSING, on_cpu, take

Tree = TypeVar("Tree")
Totals = TypeVar("Totals")

_ROOMS = 3 * 2**10, 3 * 2**14, 3 * 2**16, 3 * 2**18
"""The lengths that programs are compiled for. A sweep still copies a few whole arrays, so these are
at most 16 times apart. The first ends where the default model takes more trees."""

_SPARE_BYTES = 2**23
"""The memory that a chain's arrays may always take. Beyond it, they at most quadruple."""

Work = Literal["arithmetic", "forests", "table"]
"""What is done on a tile: a little arithmetic, an evaluation of forests, which walks through their
trees each time, or a table of them at every bin, which must stay in the cache."""

_CPU_TILES = {_ROOMS[0]: 128, _ROOMS[1]: 512, 2**23: 2048, math.inf: 8192}
"""The most rows in a tile for arithmetic, in arrays up to each length."""

_CPU_TABLE, _UNFUSED_TABLE, _ACCELERATOR_TABLE = 2**8, 2**10, 2**17
"""The most rows in a table. Where each operation is dispatched on its own, as on an accelerator or
a mesh, any other work takes all the rows at once."""

_BLOCK = np.int32(32)
"""Beyond the largest room, the totals of this many tiles are added up first. Adding each straight
to the total of millions of rows would round them all the same way."""

_UNIT = 64
"""Tables are padded to a multiple of this, and so are tiles."""


def room_for(rows: int, row_bytes: int) -> int | None:
    """The length of the arrays for this many rows, or None if they should have no room to spare."""
    most = max(4 * rows, _SPARE_BYTES // row_bytes)
    return next((room for room in _ROOMS if rows <= room <= most), None)


class Tile(NamedTuple):
    """Some consecutive rows, or by default all of them."""

    start: UInt[Array, ""] | None = None
    size: int = 0

    def of(self, arrays: Tree) -> Tree:
        """These rows of each array (..., row)."""
        if (start := self.start) is None:
            return arrays
        part: Tree = jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(array, start, self.size, -1), arrays
        )
        return part

    def line(self, table: Array, index: Array) -> Array:
        """These rows of one line of a table (line, row)."""
        return self.of(take(table, index))

    def own(self, key: Key) -> Key:
        """A key for these rows, so that other rows get other random numbers."""
        return key if self.start is None else random.fold_in(key, self.start)


ALL_ROWS = Tile()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tiles:
    used: Int[Array, ""] | None = None
    """How many of the first rows must be visited, or None for all."""
    size: int | None = field(default=None, metadata={"static": True})
    """The most rows in a tile, or None for what suits the device."""

    def walk(
        self,
        visit: Callable[[Tile, Tree], tuple[Tree, Totals]],
        changing: Tree,
        totals: Totals,
        *,
        rows: int | None = None,
        work: Work = "arithmetic",
    ) -> tuple[Tree, Totals]:
        """Replace each tile of some arrays (..., row), and add up what is found in each.

        Args:
            visit: From a tile and the whole arrays, to the tile's new part of each and its totals.
                An array that does not change is given back whole. A new part that is computed
                from an old one must be stored, by `stored` or `once`.
            totals: What the tiles' totals are added to.
            rows: The length of the arrays, if there are none in `changing`.
            work: What `visit` does, which decides the size of a tile.
        """
        rows = rows or jax.tree.leaves(changing)[0].shape[-1]
        most = self.size or self._most_rows(rows, work)
        dividing = (own for own in range(most, 0, -_UNIT) if rows % own == 0)
        size = rows if rows <= most else next(dividing, rows)
        if size == rows:
            changing, found = visit(ALL_ROWS, changing)
            return changing, jax.tree.map(jnp.add, totals, found)

        def one(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            start = number.astype(np.uint32) * np.uint32(size)
            tile = Tile(start, size)
            part, found = visit(tile, carry[0])

            def replace(whole: Array, own: Array) -> Array:
                if own is whole:
                    return whole
                return lax.dynamic_update_slice_in_dim(whole, own, start, -1)

            return jax.tree.map(replace, carry[0], part), jax.tree.map(jnp.add, carry[1], found)

        used = np.int32(rows) if self.used is None else self.used
        count = (used + np.int32(size - 1)) // np.int32(size)
        if rows <= _ROOMS[-1]:
            done: tuple[Tree, Totals] = lax.fori_loop(np.int32(0), count, one, (changing, totals))
            return done

        def block(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            first, zeros = number * _BLOCK, jax.tree.map(jnp.zeros_like, carry[1])
            new, found = lax.fori_loop(
                first, jnp.minimum(first + _BLOCK, count), one, (carry[0], zeros)
            )
            return new, jax.tree.map(jnp.add, carry[1], found)

        done = lax.fori_loop(np.int32(0), -(-count // _BLOCK), block, (changing, totals))
        return done

    def change(self, new: Callable[[Tile, Tree], Tree], arrays: Tree) -> Tree:
        """The arrays, with each tile replaced by a function of its old part."""
        return self.walk(lambda tile, old: (new(tile, tile.of(old)), None), arrays, None)[0]

    def fill(self, values: Callable[[Tile], Tree], blank: Tree) -> Tree:
        """Arrays (..., row), from a function that gives each tile. Unused rows stay `blank`."""
        return self.walk(lambda tile, _: (values(tile), None), blank, None, work="forests")[0]

    def _most_rows(self, rows: int, work: Work) -> int:
        if not on_cpu():
            return _ACCELERATOR_TABLE if work == "table" else rows
        if self.used is None and not FUSING.value:
            return _UNFUSED_TABLE if work == "table" else rows
        most = next(size for length, size in _CPU_TILES.items() if rows <= length)
        sizes = {"arithmetic": most, "forests": max(most, min(4 * most, 2048)), "table": _CPU_TABLE}
        return sizes[work]
