"""Each response as the first accepted draw of a rejection sampler from h, and the draws before it.

Attempts are held in tiles, each of which belongs to one row. So a tree is evaluated once for a
tile, and only its wave for every attempt. Arrays are (attempt, tile).
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Float, Int, Key, Shaped

from drbart._baselines.sbartds.state import State, Table, wave
from drbart._math import normal_from, open_uniform, truncated_normal
from drbart._trees.soft import each_tree
from drbart._xla import once, put, sums, take

TILE = 16
CHUNK = 16
"""Tiles whose random numbers come from one key, so that more room extends the same stream."""


class Attempts(NamedTuple):
    """Every draw from h that the rejection sampler made, accepted or not."""

    row: Int[Array, "tile"]
    """The row that each tile belongs to."""
    live: Float[Array, "attempt tile"]
    """1 for a row's rejected draws and then its response, and 0 for padding."""
    y: Float[Array, "attempt tile"]
    noise: Float[Array, "attempt tile"]
    """The probit latent less r; zero for padding."""
    complete: Bool[Array, ""]
    """Whether there was room for them all."""


def draw_attempts(key: Key[Array, ""], state: State, table: Table, room: int) -> Attempts:
    """Run the rejection sampler for one row after another, and swap in each row's response."""
    stream_key, latent_key = random.split(key)
    count, real, places = len(table.y), table.y.dtype, np.arange(TILE, dtype=np.int32)
    assert state.forest.gates is not None
    values = once(jnp.transpose, each_tree(state.forest.heaps, state.forest.gates, table.bins))
    mean, (frequency, phase) = base_mean(state, table), once(jnp.transpose, state.waves)

    def score(values: Float[Array, "*n tree"], y: Float[Array, "n"]) -> Float[Array, "n"]:
        return state.offset + sums(values * wave(frequency * y[:, None] + phase))[0]

    def chunk(index: Int[Array, ""]) -> Float[Array, "2 tile attempt"]:
        return normal_from(open_uniform(random.fold_in(stream_key, index), (2, CHUNK, TILE), real))

    chunks = lax.map(chunk, jnp.arange(room // CHUNK, dtype=np.int32))
    steps, noise = (chunks[:, k].reshape(room, TILE) for k in (0, 1))
    steps *= jnp.sqrt(state.variance)

    def fill(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tile, row, rows, ends = carry
        r = score(take(values, row), take(mean, row) + take(steps, tile))
        end = once(lambda: jnp.where(r + take(noise, tile) > 0, places, TILE).min())
        return tile + 1, row + (end < TILE), put(rows, tile, row), put(ends, tile, end)

    empty = jnp.zeros(room, jnp.int32)
    start: tuple[Array, ...] = (jnp.int32(0), jnp.int32(0), empty, empty - 1)
    _, done, row, ends = lax.while_loop(lambda c: (c[0] < room) & (c[1] < count), fill, start)

    uniform, endless = open_uniform(latent_key, (count,), real), jnp.full(count, jnp.inf, real)
    above = once(truncated_normal, uniform, -score(values, table.y), endless, endless)
    response, mean, above = once(by_tile, jnp.stack([table.y, mean, above]), row)
    live, accepted = (ends >= places[:, None]).astype(real), ends == places[:, None]
    y, noise = jnp.where(accepted, response, mean + steps.T), jnp.where(accepted, above, noise.T)
    return Attempts(row, live, y, live * noise, done == count)


def base_mean(state: State, table: Table) -> Float[Array, "row"]:
    """The mean of h at each row."""
    return sums(table.regressors.T * state.coefficients)[0]


def by_tile(
    by_row: Shaped[Array, "*lead row"], row: Int[Array, "tile"]
) -> Shaped[Array, "*lead tile"]:
    return by_row.at[..., row].get(mode="promise_in_bounds", wrap_negative_indices=False)


def tile_sums(terms: Float[Array, "attempt tile"]) -> Float[Array, "tile"]:
    """Sums within tiles, written out because XLA does not vectorise a sum over the first axis."""
    return reduce(jnp.add, list(terms))
