"""Rounds for a sampler that is called from Python, a few sweeps at a time, on a thread a chain.

This serves sweeps that `compiled.Runner` cannot: NUTS multiplies matrices, which `fused_jit` does
not allow, and SBART-DS enlarges its arrays between two calls.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import jax
from jax import Array
from jaxtyping import Key

from drbart._run.chains import State, named_arrays, refilled
from drbart._run.devices import in_step
from drbart._run.sampler import Round, Schedule
from drbart._types import NamedArrays


class Record(NamedTuple):
    """One draw of one chain."""

    values: NamedArrays
    stats: NamedArrays
    """For `sample_stats`. A flag, such as NUTS's `diverging`, says whether that happened in any
    sweep since the draw before."""


class Stepper(Protocol[State]):
    """The sweeps of one chain, bound to their data."""

    @property
    def block(self) -> int:
        """The most sweeps in one call, so that progress shows and Ctrl-C loses little."""

    @property
    def foreign(self) -> bool:
        """Whether NumPyro decides the fields of the state: see `refilled`."""

    def start(self, key: Key[Array, ""]) -> State:
        """The first state of the chain with this key."""

    def advance(
        self, key: Key[Array, ""], state: State, start: int, stop: int, /
    ) -> tuple[State, Record]:
        """The state and the draw after sweeps `start` to `stop` of the chain with this key."""


def rounds(
    stepper: Stepper[State],
    keys: Sequence[Key[Array, ""]],
    saved: Sequence[NamedArrays],
    schedule: Schedule,
) -> Iterator[Round[NamedArrays, Record]]:
    """As `Sampler.rounds`. Chains at sweep 0 are started here, and their `saved` is not read.

    Between runs a state is held as its named arrays, so that loading a fit compiles nothing.
    """
    if not schedule.sweeps:
        return
    warm = schedule.start + schedule.skip

    def begin(chain: int) -> State:
        fresh = stepper.start(keys[chain])
        return refilled(fresh, saved[chain], stepper.foreign) if schedule.start else fresh

    def walk(chain: int) -> Iterator[tuple[State, Record]]:
        state, undrawn = begin(chain), None
        for start, stop in _calls(schedule, stepper.block):
            state, record = stepper.advance(keys[chain], state, start, stop)
            record = jax.device_get(record)
            if undrawn is not None:
                record = _with_flags_of(undrawn, record)
            undrawn = record if stop > warm and (stop - warm) % schedule.thinning else None
            yield state, record

    def compile_once() -> None:
        stepper.advance(keys[0], begin(0), schedule.start, schedule.start + 1)

    made = in_step([walk(chain) for chain in range(len(keys))], prepare=compile_once)
    for (start, stop), results in zip(_calls(schedule, stepper.block), made, strict=True):
        due = stop > warm and not (stop - warm) % schedule.thinning
        fetch = partial(_named, [state for state, _ in results]) if due or stop <= warm else None
        yield Round(stop - start, [[record] if due else [] for _, record in results], fetch)


def _calls(schedule: Schedule, block: int) -> Iterator[tuple[int, int]]:
    """The first sweep of each call and the one after its last. No call runs past a draw."""
    position, warm = schedule.start, schedule.start + schedule.skip
    for goal in range(warm, schedule.start + schedule.sweeps + 1, schedule.thinning):
        for start in range(position, goal, block):
            yield start, min(start + block, goal)
        position = goal


def _with_flags_of(earlier: Record, record: Record) -> Record:
    flags = {name: own for name, own in earlier.stats.items() if own.dtype == bool}
    either = {name: own | record.stats[name] for name, own in flags.items()}
    return record._replace(stats=record.stats | either)


def _named(states: Sequence[object]) -> list[NamedArrays]:
    return [named_arrays(state) for state in states]
