"""Working through draws and rows in blocks, so that only the result grows with their numbers.

A block is padded to one of a few shapes, since each shape is compiled once.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from drbart._distributions.pooled import mixed, pool
from drbart._distributions.protocol import Conditionals, Distributions, Hurdle
from drbart._machine import cores, total_memory
from drbart._xla import with_our_settings

_BLOCK_COMPONENTS = 2**19
"""The number of mixture components that one block aims for."""

_HELD_COMPONENTS = 2**25
"""The most components that pooling keeps in memory between passes: 400 MB in float32."""

_ROW_SIZES = (256, 64, 8)
"""The numbers of rows that a block may be padded to."""

_MAX_BLOCK_DRAWS = 64

_THREAD_BYTES = 2**31
"""The memory that the machine must have for each thread, which is several times what one holds."""

POINTS = 128
"""How many values of y, or levels, a block is evaluated at in one go."""

SAMPLES = 2**19
"""How many random values are drawn from a block in one go."""

Result = TypeVar("Result")
_Grid = Distributions | Hurdle


class Block(NamedTuple):
    """The distributions of some consecutive draws at some consecutive rows."""

    draws: slice
    rows: slice
    build: Callable[[], _Grid]
    """It gives the distributions, on whichever thread is to use them."""


def each_draw(source: Conditionals, draws: int, rows: int) -> Iterator[Block]:
    """Blocks that cover the distribution of every draw at every row."""
    size = _row_size(source, rows, 1)
    for row_run in runs(rows, size):
        yield from _blocks(source, draws, row_run, size)


def pooled(
    source: Conditionals, draws: int, rows: int, shares: Float[np.ndarray, "draw row"] | None = None
) -> Iterator[Block]:
    """Blocks that cover the posterior predictive at every row. Each has one "draw".

    `shares` are the weights of the draws at each row, if they are not equal.
    """
    # A block has all the draws, so only smaller ones can share a few rows among the cores.
    size = _row_size(source, rows if rows > _ROW_SIZES[0] else min(rows, _ROW_SIZES[1]), draws)

    def build(rows: slice) -> _Grid:
        own = np.full(draws, 1 / draws) if shares is None else shares[:, rows]
        parts = list(_blocks(source, draws, rows, size))
        totals = np.array([own[part.draws].sum(0) for part in parts])
        components = draws * size * source.components
        blocks = _held_if_small(
            lambda: (mixed(part.build(), own[part.draws]) for part in parts), components
        )
        return pool(blocks, totals, 0, rows.stop - rows.start, components <= _HELD_COMPONENTS)

    return (Block(slice(0, 1), run, partial(build, run)) for run in runs(rows, size))


@dataclass(frozen=True)
class Averaged:
    """`Conditionals` with a single row, whose distribution mixes a run of the source's rows."""

    source: Conditionals
    shares: Float[np.ndarray, "row"]
    """The mixing weight of each of those rows."""
    first: int = 0
    """The position among the source's rows of the first that is mixed."""

    @property
    def components(self) -> int:
        """The components of all the mixed rows, divided by the smallest padded size.

        Callers multiply by that size for the single row, whose padding is never computed. The rows
        are rounded up to 1, 4, 16, ... blocks, so that groups of many sizes share compiled shapes.
        """
        blocks = 4 ** math.ceil(math.log2(math.ceil(len(self.shares) / self._size)) / 2)
        return self.source.components * self._size * blocks // _ROW_SIZES[-1]

    @property
    def _size(self) -> int:
        """The padded number of rows in each of the source's blocks."""
        return _row_size(self.source, len(self.shares), 1)

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> _Grid:
        def build() -> Iterator[_Grid]:
            for run in runs(len(self.shares), self._size):
                own = slice(self.first + run.start, self.first + run.stop)
                yield self.source.block(draws, own, (padded[0], self._size))

        blocks = _held_if_small(build, padded[0] * len(self.shares) * self.source.components)
        return pool(blocks, self.shares, 1, draws.stop - draws.start)


def visit(function: Callable[[Block], Result], blocks: Iterator[Block]) -> list[Result]:
    """The results of `function` on each block, in order. Each core works on a block at a time."""
    workers, results = int(np.clip(total_memory() / _THREAD_BYTES, 1, cores())), []
    with ThreadPoolExecutor(workers, "drbart-predict") as threads:
        running: deque[Future[Result]] = deque()
        try:
            for block in blocks:
                running.append(threads.submit(with_our_settings(function), block))
                if len(running) == 2 * workers:
                    results.append(running.popleft().result())
            return results + [future.result() for future in running]
        finally:
            threads.shutdown(cancel_futures=True)


def _held_if_small(
    build: Callable[[], Iterator[_Grid]], components: int
) -> Callable[[], Iterator[_Grid]]:
    """`Pooled.blocks`: built once and kept if they fit in memory, or else built for each pass."""
    return list(build()).__iter__ if components <= _HELD_COMPONENTS else build


def _row_size(source: Conditionals, rows: int, held_draws: int) -> int:
    """The padded number of rows in a block.

    It is the largest that is not mostly padding, and at which `held_draws` draws fit in memory.
    """
    for size in _ROW_SIZES:
        if size < 4 * rows and held_draws * size * source.components <= _HELD_COMPONENTS:
            return size
    return _ROW_SIZES[-1]


def _blocks(source: Conditionals, draws: int, rows: slice, size: int) -> Iterator[Block]:
    """The blocks of all the draws at some rows, which are padded to `size`."""
    padded = min(max(_BLOCK_COMPONENTS // (size * source.components), 1), _MAX_BLOCK_DRAWS)
    for run in runs(draws, padded):
        yield Block(run, rows, partial(source.block, run, rows, (padded, size)))


def runs(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size`, which together cover `count` entries."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
