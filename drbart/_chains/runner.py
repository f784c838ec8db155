"""Advance several chains at once, and keep a draw of each every so many steps."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from drbart._xla import kernel, with_our_settings

ChainMethod = Literal["parallel", "vectorized"]
State = TypeVar("State")
Draw = TypeVar("Draw")

_MAX_THREADS = 64


class Schedule(NamedTuple):
    """From step `start`: `skip` steps, then `draws` draws that are `thinning` steps apart."""

    start: int
    skip: int
    draws: int
    thinning: int

    @property
    def steps(self) -> int:
        return self.skip + self.draws * self.thinning


@dataclass(frozen=True)
class Runner(Generic[State, Draw]):
    """How to advance a chain, and what to keep of it.

    `step(key, state, shared, start, stop, plan)` makes a run of steps and returns the new state
    and a tree of counts. `keep(state, counts)` gets both in NumPy, the counts summed since the
    last draw. `plan` is static. No call makes more than `block` steps, so that progress shows and
    an interrupt is heard.
    """

    step: Callable[..., tuple[State, Any]]
    shared: Any
    plan: Any
    keep: Callable[[State, Any], Draw]
    block: int
    method: ChainMethod

    def run(
        self,
        keys: Sequence[Array],
        states: Sequence[State],
        schedule: Schedule,
        report: Callable[[int], None],
    ) -> tuple[list[State], list[list[Draw]]]:
        """Each chain's last state and its draws."""
        run = self._on_threads if self.method == "parallel" else self._as_batch
        return run(keys, states, schedule, report)

    def _on_threads(
        self,
        keys: Sequence[Array],
        states: Sequence[State],
        schedule: Schedule,
        report: Callable[[int], None],
    ) -> tuple[list[State], list[list[Draw]]]:
        step, stop = _for_one(self.step), threading.Event()
        states = jax.device_put(list(states))
        step(keys[0], states[0], self.shared, np.int32(0), np.int32(0), plan=self.plan)

        @with_our_settings
        def chain(key: Array, state: State) -> tuple[State, list[Draw]]:
            draws, blocks = [], self._walk(step, key, state, schedule)
            for state, steps, counts in blocks:
                if stop.is_set():
                    break
                if counts is not None:
                    draws.append(self.keep(_to_numpy(state), counts))
                report(steps)
            return _to_numpy(state), draws

        with ThreadPoolExecutor(min(len(states), _MAX_THREADS), "drbart-chain") as pool:
            try:
                futures = [pool.submit(chain, *pair) for pair in zip(keys, states, strict=True)]
                wait(futures, return_when=FIRST_EXCEPTION)
            finally:
                stop.set()
        results = [future.result() for future in futures]
        return [state for state, _ in results], [draws for _, draws in results]

    def _as_batch(
        self,
        keys: Sequence[Array],
        states: Sequence[State],
        schedule: Schedule,
        report: Callable[[int], None],
    ) -> tuple[list[State], list[list[Draw]]]:
        def unstack(batch: Any) -> list[Any]:
            batch = _to_numpy(batch)
            return [jax.tree.map(itemgetter(chain), batch) for chain in range(len(keys))]

        batch = jax.tree.map(lambda *parts: np.stack(parts), *states)
        blocks = self._walk(_for_batch(self.step), jax.numpy.stack(keys), batch, schedule)
        draws: list[list[Draw]] = [[] for _ in keys]
        for batch, steps, counts in blocks:
            if counts is not None:
                for kept, state, own in zip(draws, unstack(batch), unstack(counts), strict=True):
                    kept.append(self.keep(state, own))
            report(steps * len(keys))
        return unstack(batch), draws

    def _walk(
        self, step: Callable[..., Any], key: Array, state: Any, schedule: Schedule
    ) -> Iterator[tuple[Any, int, Any]]:
        """After each block: the state, the steps made, and the counts if a draw is due."""
        position = schedule.start
        for stretch in range(-1, schedule.draws):
            end, total = position + (schedule.skip if stretch < 0 else schedule.thinning), None
            while position < end:
                start, position = position, min(position + self.block, end)
                bounds = np.int32(start), np.int32(position)
                state, counts = step(key, state, self.shared, *bounds, plan=self.plan)
                counts = _to_numpy(counts)
                total = counts if total is None else jax.tree.map(np.add, total, counts)
                yield state, position - start, total if stretch >= 0 and position == end else None


def _to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


@cache
def _for_one(step: Callable[..., Any]) -> Callable[..., Any]:
    return kernel(step, static=["plan"])


@cache
def _for_batch(step: Callable[..., Any]) -> Callable[..., Any]:
    def batched(keys: Array, states: Any, *shared: Any, plan: Any) -> Any:
        return jax.vmap(lambda key, state: step(key, state, *shared, plan=plan))(keys, states)

    return jax.jit(batched, static_argnames="plan")
