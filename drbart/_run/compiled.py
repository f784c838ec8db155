"""Rounds for a sampler whose sweep is one pure JAX function, on threads, as a batch or on a mesh.

A call into compiled code costs about as much as a sweep, so each call makes several strides. A
stride is a run of sweeps, which usually ends in a draw.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Int32, Key, PyTree

from drbart._jit import fused_jit, tuned
from drbart._run.chains import Draw, State, stack, unstack
from drbart._run.devices import (
    CHAIN,
    Call,
    Span,
    for_a_mesh,
    gather,
    in_step,
    scatter,
    spread,
)
from drbart._run.sampler import Round, Schedule
from drbart._shards import by_row, map_rows, with_length
from drbart._xla import on_cpu, put

ChainMethod = Literal["parallel", "vectorized"]

_MOST_SLOTS, _SLOT_BYTES = 16, 2**22
"""Limits on the number of draws that one call returns, and on their size together."""

_SMALL_BYTES = 2**17
"""The largest array by row that counts as small for `fused_jit`."""


Sweeps = Callable[[Key[Array, ""], Any, Any, Array, Array], tuple[PyTree, PyTree]]
"""From (key, state, shared, start, stop) to the state after those sweeps, and a tree of counts that
add up over sweeps. The static parts of `shared` decide what is compiled."""


@cache
def compiled(sweeps: Sweeps, slots: int, method: ChainMethod | Mesh) -> Call:
    """The call for one chain if the method is "parallel", and otherwise for a batch of them."""
    if isinstance(method, Mesh):
        return spread(partial(_strides, sweeps, slots), method)
    if method == "vectorized":
        return partial(BATCH, sweeps, slots)

    def one_chain(key: Key[Array, ""], state: PyTree, shared: PyTree, span: Span) -> Any:
        sizes = [array.nbytes for array in by_row(state)]
        small = sizes and max(sizes) <= _SMALL_BYTES
        return (SMALL_CHAIN if small else LARGE_CHAIN)(sweeps, slots, key, state, shared, span)

    return one_chain


def _strides(
    sweeps: Sweeps, slots: int, key: Key[Array, ""], state: PyTree, shared: PyTree, span: Span
) -> tuple[PyTree, PyTree]:
    """One chain's call, which keeps the view and the counts of each stride."""
    # Inlined, so that JAX sees which parts of the state never change: see `fused_jit`.
    step, (start, stride, strides) = jax.jit(sweeps, inline=True), span

    def one(slot: Int32[Array, ""], carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        first = start + slot * stride
        state, counts = step(key, carry[0], shared, first, first + stride)
        kept = _view(state), counts
        return state, jax.tree.map(lambda old, new: put(old, slot, new), carry[1], kept)

    shapes = _view(state), step.eval_shape(key, state, shared, start, start)[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
    done: tuple[PyTree, PyTree] = lax.fori_loop(np.int32(0), strides, one, (state, empty))
    return done


def _batched_strides(
    sweeps: Sweeps,
    slots: int,
    keys: Key[Array, "chain"],
    states: PyTree,
    shared: PyTree,
    span: Span,
) -> tuple[PyTree, PyTree]:
    return jax.vmap(partial(_strides, sweeps, slots), (0, 0, None, None))(
        keys, states, shared, span
    )


SMALL_CHAIN = fused_jit(_strides, ("sweeps", "slots"), small=True)
LARGE_CHAIN = fused_jit(_strides, ("sweeps", "slots"))
BATCH = tuned(_batched_strides, ("sweeps", "slots"))


def _view(state: PyTree) -> PyTree:
    """The part of a state that draws are made from: all but its arrays by row."""
    return map_rows(lambda _: None, state)


def _slots(state: PyTree) -> int:
    """How many strides one call may make."""
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(_view(state)))
    return min(max(_SLOT_BYTES // size, 1), _MOST_SLOTS)


@dataclass(frozen=True)
class Runner(Generic[State, Draw]):
    """A chain's sweeps, their data, and a place to run them."""

    sweeps: Sweeps
    shared: PyTree
    """The arrays that all chains read, such as the rows and the priors' numbers."""
    keep: Callable[[State, Any], Draw]
    """Makes a draw from a state's view and the counts since the last draw, both in NumPy."""
    block: int
    """The most sweeps in one call, so that progress shows and Ctrl-C loses little."""
    place: ChainMethod | Mesh | None = None
    """Where the chains run. None for what suits the device."""
    room: int | None = None
    """The length that arrays by row have while the chains run, if it is not their own."""

    @property
    def method(self) -> ChainMethod | Mesh:
        return self.place or ("parallel" if on_cpu() else "vectorized")

    def rounds(
        self, keys: Sequence[Key[Array, ""]], states: Sequence[State], schedule: Schedule
    ) -> Iterator[Round[State, Draw]]:
        """As `Sampler.rounds`. A round is one call for each chain."""
        if not schedule.sweeps:
            return iter(())
        how = self._on_threads if self.method == "parallel" else self._as_batch
        if self.room is None:
            return how(keys, states, self.shared, schedule)
        own, shared = with_length((list(states), self.shared), self.room)
        rows = by_row(states[0])[0].shape[-1]
        return (_cut_back(made, rows) for made in how(keys, own, shared, schedule))

    def _on_threads(
        self,
        keys: Sequence[Key[Array, ""]],
        states: Sequence[State],
        shared: PyTree,
        schedule: Schedule,
    ) -> Iterator[Round[State, Draw]]:
        call = compiled(self.sweeps, slots := _slots(states[0]), self.method)
        shared, states = jax.device_put((shared, list(states)))
        walks = [
            _walk(call, key, state, shared, schedule, self.block, slots)
            for key, state in zip(keys, states, strict=True)
        ]
        no_sweeps = partial(call, keys[0], states[0], shared, _span(0, 0, 0))
        for blocks in in_step(walks, prepare=no_sweeps):
            draws = [[self.keep(*own) for own in block.kept] for block in blocks]
            latest = partial(gather, [block.state for block in blocks])
            yield Round(blocks[0].sweeps, draws, latest if blocks[0].resumable else None)

    def _as_batch(
        self,
        keys: Sequence[Key[Array, ""]],
        states: Sequence[State],
        shared: PyTree,
        schedule: Schedule,
    ) -> Iterator[Round[State, Draw]]:
        slots = _slots(states[0])
        call, count = compiled(self.sweeps, slots, self.method), len(keys)

        def fetch(batch: PyTree) -> list[State]:
            return unstack(gather(batch), count)

        def slots_first(*arguments: PyTree) -> tuple[PyTree, PyTree]:
            batch, kept = call(*arguments)
            return batch, jax.tree.map(lambda a: np.asarray(a).swapaxes(0, 1), kept)

        if isinstance(self.method, Mesh):
            keys = [for_a_mesh(key) for key in keys]
            batch = scatter(self.method, stack(states), CHAIN)
            shared = scatter(self.method, shared)
        else:
            batch, shared = jax.device_put((stack(states), shared))
        walk = _walk(slots_first, jnp.stack(keys), batch, shared, schedule, self.block, slots)
        # The thread does not work ahead here. Processes must exchange data in the same order, and
        # the caller may fetch the states between two calls, which is such an exchange.
        for (block,) in in_step([walk], ahead=0):
            kept = [unstack(own, count) for own in block.kept]
            draws = [[self.keep(*own[chain]) for own in kept] for chain in range(count)]
            yield Round(
                block.sweeps, draws, partial(fetch, block.state) if block.resumable else None
            )


def _cut_back(made: Round[State, Draw], rows: int) -> Round[State, Draw]:
    """The round, with states whose arrays by row have this length again."""
    if (fetch := made.states) is None:
        return made
    return made._replace(states=lambda: with_length(fetch(), rows))


class _Block(NamedTuple):
    """The result of one call."""

    state: PyTree
    sweeps: int
    kept: list[tuple[PyTree, PyTree]]
    """The view and the counts of each draw that fell due."""
    resumable: bool
    """False if the call ended part of the way from one draw to the next."""


def _walk(
    call: Call,
    key: Key[Array, "..."],
    state: PyTree,
    shared: PyTree,
    schedule: Schedule,
    block: int,
    slots: int,
) -> Iterator[_Block]:
    """Carry out a schedule in calls of at most `block` sweeps and `slots` strides."""
    position, warm, thinning = schedule.start, schedule.start + schedule.skip, schedule.thinning
    carried = None
    while remaining := schedule.start + schedule.sweeps - position:
        due = warm - position if position < warm else thinning - (position - warm) % thinning
        stride, strides = min(due, block), 1
        if position >= warm and stride == thinning:
            strides = min(slots, block // thinning, remaining // thinning)
        state, stacked = call(key, state, shared, _span(position, stride, strides))
        kept = unstack(stacked, strides)
        if carried is not None:
            kept[0] = kept[0][0], jax.tree.map(np.add, carried, kept[0][1])
        # A draw that lies more than a block away gathers its counts over several calls.
        carried = kept[0][1] if position >= warm and stride < due else None
        drawn = kept if position >= warm and stride == due else []
        yield _Block(state, stride * strides, drawn, resumable=carried is None)
        position += stride * strides


def _span(start: int, stride: int, strides: int) -> Span:
    return np.array([start, stride, strides], np.int32)  # type: ignore[return-value]
