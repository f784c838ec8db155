"""Working through draws, rows and points in blocks, so that only the result grows with them."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from drbart._distributions.pooled import Pooled
from drbart._distributions.protocol import Conditionals, Distributions
from drbart._machine import cores
from drbart._types import Floats
from drbart._xla import with_our_settings

_BLOCK_COMPONENTS = 2**19
_HELD_COMPONENTS = 2**25
"""The most that pooling keeps between passes: 270 MB in float32."""

_ROW_SIZES = (512, 64, 8)
_MAX_BLOCK_DRAWS = 64
_MAX_THREADS = 4

POINTS = 128
"""How many values of y, or levels, a block is evaluated at in one go."""

SAMPLES = 2**19
"""How many random values are drawn from a block in one go."""

Block = tuple[slice, slice, Distributions]
Result = TypeVar("Result")


def each_draw(source: Conditionals, draws: int, rows: int) -> Iterator[Block]:
    size = _row_size(source, rows, 1)
    for row_run in runs(rows, size):
        yield from _blocks(source, draws, row_run, size)


def pooled(source: Conditionals, draws: int, rows: int) -> Iterator[Block]:
    size, shares = _row_size(source, rows, draws), np.full(draws, 1 / draws)
    for row_run in runs(rows, size):
        build = partial(_distributions, source, draws, row_run, size)
        fits = draws * size * source.components <= _HELD_COMPONENTS
        blocks = partial(iter, list(build())) if fits else build
        yield slice(0, 1), row_run, Pooled(blocks, shares, 0, row_run.stop - row_run.start)


@dataclass(frozen=True)
class Averaged:
    """Conditionals of one row, which is a mixture of the source's rows."""

    source: Conditionals
    shares: Floats

    @property
    def components(self) -> int:
        """Our one row is padded to the least size, but nothing is computed for its padding."""
        return self.source.components * max(self._size, len(self.shares)) // _ROW_SIZES[-1] + 1

    @property
    def _size(self) -> int:
        return _row_size(self.source, len(self.shares), 1)

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Pooled:
        def build() -> Iterator[Distributions]:
            for run in runs(len(self.shares), self._size):
                yield self.source.block(draws, run, (padded[0], self._size))

        fits = padded[0] * len(self.shares) * self.source.components <= _HELD_COMPONENTS
        blocks = partial(iter, list(build())) if fits else build
        return Pooled(blocks, self.shares, 1, draws.stop - draws.start)


def visit(function: Callable[[Block], Result], blocks: Iterator[Block]) -> list[Result]:
    """Call `function` on each block, a few at a time."""
    workers, results = min(cores(), _MAX_THREADS), []
    with ThreadPoolExecutor(workers, "drbart-predict") as pool:
        running: deque[Future[Result]] = deque()
        for block in blocks:
            running.append(pool.submit(with_our_settings(function), block))
            if len(running) == workers:
                results.append(running.popleft().result())
        return results + [future.result() for future in running]


def _row_size(source: Conditionals, rows: int, held_draws: int) -> int:
    """The largest size that is not mostly padding, and whose draws can all be held."""
    for size in _ROW_SIZES:
        if size < 4 * rows and held_draws * size * source.components <= _HELD_COMPONENTS:
            return size
    return _ROW_SIZES[-1]


def _blocks(source: Conditionals, draws: int, rows: slice, size: int) -> Iterator[Block]:
    padded = min(max(_BLOCK_COMPONENTS // (size * source.components), 1), _MAX_BLOCK_DRAWS)
    for run in runs(draws, padded):
        yield run, rows, source.block(run, rows, (padded, size))


def _distributions(
    source: Conditionals, draws: int, rows: slice, size: int
) -> Iterator[Distributions]:
    return (block for *_, block in _blocks(source, draws, rows, size))


def runs(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size`, which together cover `count` entries."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
