"""Advance several chains at once, and keep a draw of each every so many steps."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from drbart._xla import kernel, put, with_our_settings

ChainMethod = Literal["parallel", "vectorized"]
State = TypeVar("State")
Draw = TypeVar("Draw")

_MAX_THREADS = 64
_MOST_SLOTS, _SLOT_BYTES = 16, 2**22


class Schedule(NamedTuple):
    """From step `start`: `skip` steps, then `draws` draws that are `thinning` steps apart."""

    start: int
    skip: int
    draws: int
    thinning: int

    @property
    def steps(self) -> int:
        return self.skip + self.draws * self.thinning


class Program(NamedTuple):
    """What is compiled.

    `step(key, state, shared, start, stop, plan=plan)` makes a run of steps, and returns the new
    state and a tree of counts. `view(state)` is the part of a state that draws are made from.
    """

    step: Callable[..., Any]
    view: Callable[[Any], Any]
    plan: Any


@dataclass(frozen=True)
class Runner(Generic[State, Draw]):
    """`keep(view, counts)` gets both in NumPy, the counts summed since the last draw.

    No call makes more than `block` steps, so that progress shows and an interrupt is heard.
    """

    program: Program
    shared: Any
    keep: Callable[[Any, Any], Draw]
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
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.program.view(states[0])))
        slots = min(max(_SLOT_BYTES // size, 1), _MOST_SLOTS)
        call = _compiled(self.program, slots, self.method)
        walk = partial(_walk, call, self.shared, schedule, self.block, slots)
        if self.method == "vectorized":
            return self._as_batch(walk, keys, states, report)
        states = jax.device_put(list(states))
        call(keys[0], states[0], self.shared, np.zeros(3, np.int32))  # compile before threading
        return self._on_threads(walk, keys, states, report)

    def _on_threads(
        self,
        walk: Callable[..., Iterator["_Block"]],
        keys: Sequence[Array],
        states: Sequence[State],
        report: Callable[[int], None],
    ) -> tuple[list[State], list[list[Draw]]]:
        stop = threading.Event()

        @with_our_settings
        def chain(key: Array, state: State) -> tuple[State, list[Draw]]:
            draws: list[Draw] = []
            for block in walk(key, state):
                if stop.is_set():
                    break
                state = block.state
                draws += [self.keep(*snapshot) for snapshot in block.snapshots]
                report(block.steps)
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
        walk: Callable[..., Iterator["_Block"]],
        keys: Sequence[Array],
        states: Sequence[State],
        report: Callable[[int], None],
    ) -> tuple[list[State], list[list[Draw]]]:
        batch = jax.tree.map(lambda *parts: np.stack(parts), *states)
        draws: list[list[Draw]] = [[] for _ in keys]
        for block in walk(jnp.stack(keys), batch):
            batch = block.state
            for snapshot in block.snapshots:
                for kept, own in zip(draws, _unstack(snapshot, len(keys)), strict=True):
                    kept.append(self.keep(*own))
            report(block.steps * len(keys))
        return _unstack(batch, len(keys)), draws


class _Block(NamedTuple):
    state: Any
    steps: int
    snapshots: list[tuple[Any, Any]]
    """The view and the counts of each draw that fell due."""


def _walk(
    call: Callable[..., Any],
    shared: Any,
    schedule: Schedule,
    block: int,
    slots: int,
    key: Array,
    state: Any,
) -> Iterator[_Block]:
    position, warm, thinning = schedule.start, schedule.start + schedule.skip, schedule.thinning
    carried = None
    while remaining := schedule.start + schedule.steps - position:
        due = warm - position if position < warm else thinning - (position - warm) % thinning
        stride, strides = min(due, block), 1
        if position >= warm and stride == thinning:
            strides = min(slots, block // thinning, remaining // thinning)
        state, stacked = call(key, state, shared, np.array([position, stride, strides], np.int32))
        snapshots = _unstack(stacked, strides)
        if carried is not None:
            snapshots[0] = snapshots[0][0], jax.tree.map(np.add, carried, snapshots[0][1])
        # A draw that lies more than a block away gathers its counts over several calls.
        carried = snapshots[0][1] if position >= warm and stride < due else None
        yield _Block(
            state, stride * strides, snapshots if position >= warm and stride == due else []
        )
        position += stride * strides


@cache
def _compiled(program: Program, slots: int, method: ChainMethod) -> Callable[..., Any]:
    """Up to `slots` equal runs of steps in one call, since a call costs as much as a sweep."""
    # Inlined, so that JAX sees which parts of the state never change: see `kernel`.
    step = jax.jit(partial(program.step, plan=program.plan), inline=True)

    def run(key: Array, state: Any, shared: Any, span: Array) -> tuple[Any, Any]:
        start, stride, strides = span

        def one(slot: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            first = start + slot * stride
            state, counts = step(key, carry[0], shared, first, first + stride)
            snapshot = program.view(state), counts
            return state, jax.tree.map(lambda old, new: put(old, slot, new), carry[1], snapshot)

        shapes = program.view(state), step.eval_shape(key, state, shared, start, start)[1]
        empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(np.int32(0), strides, one, (state, empty))

    if method == "parallel":
        return kernel(run)
    return jax.jit(jax.vmap(run, in_axes=(0, 0, None, None), out_axes=(0, 1)))


def _to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _unstack(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(_to_numpy(tree))
    return [
        jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)
    ]
