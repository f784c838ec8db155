"""SBART-DS's chains: their prior and start, and the room for rejected draws, which grows."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Bool, Float, Int, Key

from drbart._baselines.design import Data
from drbart._baselines.sbartds import gibbs
from drbart._baselines.sbartds.attempts import CHUNK, TILE
from drbart._baselines.sbartds.inputs import bins_of, regressors_of
from drbart._baselines.sbartds.state import Prior, State, Table
from drbart._errors import InputError
from drbart._jit import fused_jit
from drbart._machine import check_memory
from drbart._run.stepwise import Record
from drbart._trees.forest import ForestPrior, flat_forest, split_probabilities
from drbart._trees.heap import NO_SPLIT
from drbart._trees.soft import Gates
from drbart._xla import constant

if TYPE_CHECKING:
    from drbart._baselines.sbartds import SBARTDS

_FIRST_ROOM, _MOST_ROOM = 3, 500
"""The first and the greatest number of tiles of attempts that there is space for, for each row."""


class Shared(NamedTuple):
    """All that the chains read and do not change."""

    prior: Prior
    table: Table
    ordered: Int[Array, "column 2"]
    """As in `Gates`."""
    sparse: bool
    """Whether there is any covariate to split on."""


class Chain(NamedTuple):
    state: State
    room: Int[np.ndarray, ""]
    """How many tiles of attempts a sweep has space for."""


class RejectionSampler(NamedTuple):
    """SBART-DS's `Stepper`."""

    settings: SBARTDS
    shared: Shared
    block: int = 5
    foreign: bool = False

    @classmethod
    def bind(cls, settings: SBARTDS, data: Data) -> Self:
        x, y, fixed = jax.device_put(data)
        last_bin = np.isfinite(data.fixed["cuts"]).sum(1, dtype=np.int32)
        table = Table(y, regressors_of(x, fixed), bins_of(x, fixed), jax.device_put(last_bin))
        prior = _prior(settings, last_bin > 0, data.fixed["guess"])
        shared = Shared(jax.device_put(prior), table, fixed["ordered"], bool(last_bin.any()))
        return cls(settings, shared)

    def start(self, key: Key[Array, ""]) -> Chain:
        """A chain at the least-squares fit, with flat trees, and waves from their prior."""
        settings, shared = self.settings, self.shared
        rng = np.random.default_rng(np.asarray(random.key_data(key)))
        (prior, table), trees = jax.device_get(shared[:2]), settings.trees
        gates = Gates(_real(np.full((trees, 2), settings.softness)), shared.ordered)
        forest = flat_forest(trees, prior.forest, np.uint8, gates)
        waves = rng.normal(0, 1 / settings.length_scale, trees), rng.uniform(0, 2 * math.pi, trees)
        line = np.mean(table.regressors * table.y, 1)
        rest = np.transpose(waves), settings.length_scale, prior.offset[0], line, prior.variance
        room = max(1 << (_FIRST_ROOM * len(table.y) - 1).bit_length(), CHUNK)
        return Chain(State(forest, *map(_real, rest)), np.asarray(room))

    def advance(
        self, key: Key[Array, ""], chain: Chain, start: int, stop: int, /
    ) -> tuple[Chain, Record]:
        """A sweep that runs out of room is made again with more, from the same random numbers."""
        shared, state, room, step = self.shared, chain.state, int(chain.room), start
        while step < stop:
            new, attempts, complete = _sweep(key, step, state, *shared[:2], shared.sparse, room)
            if complete:
                state, step = new, step + 1
            else:
                room = _more_room(room, self.settings, shared.table)
        state = jax.device_get(state)
        stats = {
            "attempts_per_row": np.asarray(attempts) / len(shared.table.y),
            "leaves": 1 + np.mean(np.sum(state.forest.heaps.feature != NO_SPLIT, 1)),
        }
        return Chain(state, np.asarray(room)), Record(_draw(state), stats)


@partial(fused_jit, static=["sparse", "room"])
def _sweep(
    key: Key[Array, ""],
    step: Int[Array, ""],
    state: State,
    prior: Prior,
    table: Table,
    sparse: bool,
    room: int,
) -> tuple[State, Float[Array, ""], Bool[Array, ""]]:
    return gibbs.sweep(random.fold_in(key, step), state, prior, table, sparse, room)


def _more_room(room: int, settings: SBARTDS, table: Table) -> int:
    if room >= _MOST_ROOM * len(table.y):
        raise InputError(
            f"SBARTDS now rejects over {_MOST_ROOM * TILE:,} draws for each row: its normal "
            "linear base model is too far from the data. Transform the response, or use DRBART."
        )
    each = len(table.bins) + table.y.dtype.itemsize * (2**settings.max_depth + 8 * TILE)
    check_memory(2 * room * each, "The rejected draws", "Use fewer rows, or DRBART.")
    return 2 * room


def _prior(settings: SBARTDS, usable: Bool[np.ndarray, "column"], guess: Float[Array, ""]) -> Prior:
    forest = ForestPrior(
        split_probability=_real(split_probabilities(0.95, 2, settings.max_depth)),
        usable=jnp.asarray(usable),
        min_leaf_rows=_real(0),
        leaf_precision=_real(settings.trees / settings.amplitude**2),
        softness=_real(settings.softness),
    )
    return Prior(
        forest,
        offset=_real([1, 1]),
        length_rate=_real(settings.length_scale**-2),
        coefficient_precision=_real(1 / 4),
        variance=_real(guess**2),
        variance_df=_real(3),
    )


def _draw(state: State) -> dict[str, Any]:
    forest, others = state.forest, state._asdict()
    assert forest.gates is not None
    del others["forest"]
    scales = {"softness": forest.gates.softness, "leaf_scale": forest.leaf_precision**-0.5}
    return forest.heaps._asdict() | scales | others


def _real(value: Any) -> Float[Array, "..."]:
    """In JAX's present precision, though still in NumPy."""
    return constant(value, jax.dtypes.canonicalize_dtype(float))
