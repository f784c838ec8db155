"""Advance several chains at once, and keep a draw of each every so many steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from drbart._run.keys import for_a_mesh
from drbart._run.mesh import CHAIN, gather, scatter, spread
from drbart._run.program import Program
from drbart._run.states import stack, unstack
from drbart._run.threads import in_step
from drbart._xla import fused_jit

ChainMethod = Literal["parallel", "vectorized"]
State = TypeVar("State")
Draw = TypeVar("Draw")


class Schedule(NamedTuple):
    """From step `start`: `skip` steps, then `draws` draws that are `thinning` steps apart."""

    start: int
    skip: int
    draws: int
    thinning: int

    @property
    def steps(self) -> int:
        return self.skip + self.draws * self.thinning


class Round(NamedTuple, Generic[State, Draw]):
    """What every chain did in one call."""

    steps: int
    draws: list[list[Draw]]
    states: Callable[[], list[State]] | None
    """Fetches them. None between two draws, from where a run could not go on."""


@dataclass(frozen=True)
class Runner(Generic[State, Draw]):
    """`keep(view, counts)` gets both in NumPy, the counts summed since the last draw.

    No call makes more than `block` steps, so that progress shows and an interrupt loses little.
    """

    program: Program
    shared: Any
    keep: Callable[[Any, Any], Draw]
    block: int
    method: ChainMethod | Mesh

    def rounds(
        self, keys: Sequence[Array], states: Sequence[State], schedule: Schedule
    ) -> Iterator[Round[State, Draw]]:
        if not schedule.steps:
            return iter(())
        slots = self.program.slots(states[0])
        call = compiled(self.program, slots, self.method)
        how = self._on_threads if self.method == "parallel" else self._as_batch
        return how(call, partial(_walk, schedule, self.block, slots), keys, states)

    def _on_threads(
        self,
        call: Callable[..., Any],
        walk: Callable[..., Iterator["_Block"]],
        keys: Sequence[Array],
        states: Sequence[State],
    ) -> Iterator[Round[State, Draw]]:
        shared, states = jax.device_put((self.shared, list(states)))
        walks = [
            walk(partial(call, key), state, shared) for key, state in zip(keys, states, strict=True)
        ]
        warm = partial(call, keys[0], states[0], shared, np.zeros(3, np.int32))
        for blocks in in_step(walks, prepare=warm):
            draws = [[self.keep(*snapshot) for snapshot in block.snapshots] for block in blocks]
            fetch = partial(gather, [block.state for block in blocks])
            yield Round(blocks[0].steps, draws, fetch if blocks[0].settled else None)

    def _as_batch(
        self,
        call: Callable[..., Any],
        walk: Callable[..., Iterator["_Block"]],
        keys: Sequence[Array],
        states: Sequence[State],
    ) -> Iterator[Round[State, Draw]]:
        def fetch(batch: Any) -> list[State]:
            return unstack(gather(batch), len(keys))

        def by_slot(*arguments: Any) -> tuple[Any, Any]:
            batch, kept = call(jnp.stack(keys), *arguments)
            return batch, jax.tree.map(lambda a: np.asarray(a).swapaxes(0, 1), kept)

        if isinstance(self.method, Mesh):
            keys = [for_a_mesh(key) for key in keys]
            place = partial(scatter, self.program, self.method)
            batch, shared = place(stack(states), CHAIN), place(self.shared)
        else:
            batch, shared = jax.device_put((stack(states), self.shared))
        # Never ahead: processes must all exchange data in one order, fetching included.
        for (block,) in in_step([walk(by_slot, batch, shared)], ahead=0):
            snapshots = [unstack(snapshot, len(keys)) for snapshot in block.snapshots]
            draws = [[self.keep(*own[chain]) for own in snapshots] for chain in range(len(keys))]
            yield Round(block.steps, draws, partial(fetch, block.state) if block.settled else None)


@cache
def compiled(program: Program, slots: int, method: ChainMethod | Mesh) -> Callable[..., Any]:
    if isinstance(method, Mesh):
        return spread(program, slots, method)
    if method == "parallel":
        return fused_jit(program.runs(slots))
    return jax.jit(jax.vmap(program.runs(slots), (0, 0, None, None)))


class _Block(NamedTuple):
    state: Any
    steps: int
    snapshots: list[tuple[Any, Any]]
    """The view and the counts of each draw that fell due."""
    settled: bool


def _walk(
    schedule: Schedule, block: int, slots: int, call: Callable[..., Any], state: Any, shared: Any
) -> Iterator[_Block]:
    position, warm, thinning = schedule.start, schedule.start + schedule.skip, schedule.thinning
    carried = None
    while remaining := schedule.start + schedule.steps - position:
        due = warm - position if position < warm else thinning - (position - warm) % thinning
        stride, strides = min(due, block), 1
        if position >= warm and stride == thinning:
            strides = min(slots, block // thinning, remaining // thinning)
        state, stacked = call(state, shared, np.array([position, stride, strides], np.int32))
        snapshots = unstack(stacked, strides)
        if carried is not None:
            snapshots[0] = snapshots[0][0], jax.tree.map(np.add, carried, snapshots[0][1])
        # A draw that lies more than a block away gathers its counts over several calls.
        carried = snapshots[0][1] if position >= warm and stride < due else None
        drawn = snapshots if position >= warm and stride == due else []
        yield _Block(state, stride * strides, drawn, settled=carried is None)
        position += stride * strides
