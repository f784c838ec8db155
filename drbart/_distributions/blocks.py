"""Working through (draw, row) in blocks, so that memory does not grow with either."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from drbart._distributions.pooled import Pooled
from drbart._distributions.protocol import Conditionals, Distributions
from drbart._xla import with_our_settings

_BLOCK_COMPONENTS = 2**19
_HELD_COMPONENTS = 2**25
"""The most that pooling keeps between passes: 270 MB in float32."""

_ROW_SIZES = (512, 64, 8)
_MAX_BLOCK_DRAWS = 64
_MAX_THREADS = 4

Block = tuple[slice, slice, Distributions]


def each_draw(source: Conditionals, draws: int, rows: int) -> Iterator[Block]:
    size = _row_size(source, rows, 1)
    for row_run in _runs(rows, size):
        yield from _blocks(source, draws, row_run, size)


def pooled(source: Conditionals, draws: int, rows: int) -> Iterator[Block]:
    size = _row_size(source, rows, draws)
    for row_run in _runs(rows, size):
        build = partial(_distributions, source, draws, row_run, size)
        fits = draws * size * source.components <= _HELD_COMPONENTS
        blocks = partial(iter, list(build())) if fits else build
        yield slice(0, 1), row_run, Pooled(blocks, draws, row_run.stop - row_run.start)


def visit(function: Callable[[Block], None], blocks: Iterator[Block]) -> None:
    """Call `function` on each block, a few at a time."""
    workers = min(os.cpu_count() or 1, _MAX_THREADS)
    with ThreadPoolExecutor(workers, "drbart-predict") as pool:
        running: deque[Future[None]] = deque()
        for block in blocks:
            running.append(pool.submit(with_our_settings(function), block))
            if len(running) == workers:
                running.popleft().result()
        for future in running:
            future.result()


def _row_size(source: Conditionals, rows: int, held_draws: int) -> int:
    """The largest size that is not mostly padding, and whose draws can all be held."""
    for size in _ROW_SIZES:
        if size < 4 * rows and held_draws * size * source.components <= _HELD_COMPONENTS:
            return size
    return _ROW_SIZES[-1]


def _blocks(source: Conditionals, draws: int, rows: slice, size: int) -> Iterator[Block]:
    padded = min(max(_BLOCK_COMPONENTS // (size * source.components), 1), _MAX_BLOCK_DRAWS)
    for run in _runs(draws, padded):
        yield run, rows, source.block(run, rows, (padded, size))


def _distributions(
    source: Conditionals, draws: int, rows: slice, size: int
) -> Iterator[Distributions]:
    return (block for *_, block in _blocks(source, draws, rows, size))


def _runs(count: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
