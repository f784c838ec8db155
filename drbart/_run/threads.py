"""Iterators that advance on threads, and are read in step."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from drbart._machine import cores, release_memory
from drbart._xla import with_our_settings

Item = TypeVar("Item")


def in_step(
    walks: Sequence[Iterator[Item]], prepare: Callable[[], object] = lambda: None, ahead: int = 1
) -> Iterator[list[Item]]:
    """`zip(*walks)`, worked out after `prepare` and up to `ahead` items early, so no core idles.

    The caller's thread only waits, so it hears an interrupt at once, even during a compilation.
    Items that are then under way are finished in the background, and dropped.
    """

    @with_our_settings
    def following(walk: Iterator[Item], previous: Future[Any]) -> Item | None:
        previous.result()
        return next(walk, None)

    @with_our_settings
    def begin() -> None:
        prepare()
        release_memory()

    pool = ThreadPoolExecutor(min(len(walks), cores()), "drbart-chain")
    try:
        last: list[Future[Any]] = [pool.submit(begin)] * len(walks)
        rounds: deque[list[Future[Any]]] = deque()
        while True:
            while len(rounds) <= ahead:
                last = [pool.submit(following, *pair) for pair in zip(walks, last, strict=True)]
                rounds.append(last)
            items = [future.result() for future in rounds.popleft()]
            if items[0] is None:
                return
            yield items
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
