"""One sweep of SBART-DS. Given every attempt and its probit latent, r is a normal regression."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Float, Int, Key

from drbart._baselines.sbartds.attempts import (
    Attempts,
    base_mean,
    by_tile,
    draw_attempts,
    tile_sums,
)
from drbart._baselines.sbartds.offers import Offers
from drbart._baselines.sbartds.regression import Regression, Solution, Vector, make_room
from drbart._baselines.sbartds.state import Prior, State, Table, wave
from drbart._math import log_gamma, normal_from, open_uniform
from drbart._trees.forest import Ensemble, ForestPrior, Grid
from drbart._trees.hyper import draw_together, leaf_scale, sparsity
from drbart._xla import either, once, sums, take

_LEAST_STEP = 0.02
"""A wave's random walk has steps from this share of its prior's scale to all of it."""


def sweep(
    key: Key[Array, ""], state: State, prior: Prior, table: Table, sparse: bool, room: int
) -> tuple[State, Float[Array, ""], Bool[Array, ""]]:
    """The next state, the count of attempts, and whether `room` tiles held them.

    `sparse` is false if there is no covariate to split on.
    """
    keys = random.split(key, 4)
    attempts = draw_attempts(keys[0], state, table, room)
    (count,) = sums(attempts.live.ravel())
    # No leaf has a least size, so the rows' shares play no part.
    no_shares = jnp.zeros((len(table.bins), np.iinfo(table.bins.dtype).max + 2), count.dtype)
    grid = Grid(count, no_shares, table.last_bin)
    state, noise = _backfit(keys[1], state, prior, grid, table, attempts)
    forest = _update_hyperparameters(keys[2], state.forest, prior.forest, sparse)
    state, attempts = state._replace(forest=forest), attempts._replace(noise=noise)
    return _update_rest(keys[3], state, prior, table, attempts, count), count, attempts.complete


def _update_hyperparameters(
    key: Key[Array, ""], forest: Ensemble, prior: ForestPrior, sparse: bool
) -> Ensemble:
    """The leaves' scale and the split probabilities, as in DR-BART's location."""
    walk_key, gamma_key = random.split(key)
    conditionals = [leaf_scale(forest, prior)]
    if sparse:
        of_a_list = sparsity(walk_key, [forest], [prior])
        conditionals.append(of_a_list.within(lambda own: [own], lambda _, new: new[0]))
    return draw_together(gamma_key, conditionals, forest)


def _backfit(
    key: Key[Array, ""], state: State, prior: Prior, grid: Grid, table: Table, attempts: Attempts
) -> tuple[State, Float[Array, "attempt tile"]]:
    """Update each tree as any soft tree, and then its wave, with its leaves integrated out."""
    tree_key, wave_key = random.split(key)
    forest, bins = state.forest, once(by_tile, table.bins, attempts.row)
    offers = Offers.make(tree_key, forest, prior.forest, grid)
    proposed, hurdles = once(_propose_waves, wave_key, state)

    def heights(
        waves: Float[Array, "tree 2"], index: Int[Array, ""]
    ) -> Float[Array, "attempt tile"]:
        frequency, phase = take(waves, index)
        return once(lambda: attempts.live * wave(frequency * attempts.y + phase))

    def by_tiles(
        height: Float[Array, "attempt tile"], residual: Float[Array, "attempt tile"]
    ) -> tuple[Regression, Float[Array, "tile"]]:
        """To a tree, a tile is one row: the least-squares fit of the wave to its attempts."""
        weight = once(lambda: tile_sums(height**2))
        slope = once(lambda: tile_sums(height * residual) / jnp.maximum(weight, 1e-20))
        return Regression(bins, offers.gates.ordered, weight, forest.leaf_precision), slope

    def update(carry: tuple[Array, Vector], index: Array) -> tuple[tuple[Array, Vector], Any]:
        (noise, room), old, new = carry, heights(state.waves, index), heights(proposed, index)
        before, slope = by_tiles(old, noise)
        made, kept, room = offers.decide(index, before, slope, room)
        value = once(jnp.subtract, kept.target, slope)
        after, slope = by_tiles(new, noise + old * value)
        moved, room = after.solve(
            offers.tree(index, made), slope, take(offers.normals, index), room
        )
        gain = _log_evidence_ratio((after, moved), (before, kept))
        accepted = once(jnp.greater, gain, take(hurdles, index))
        found = either(accepted, moved, kept)
        drawn = once(jnp.subtract, found.target, found.drawn.rows)
        noise += old * value - jnp.where(accepted, new, old) * drawn
        return (noise, room), (made, found.values, accepted)

    start = attempts.noise, make_room(forest.heaps, len(attempts.row))
    each = jnp.arange(forest.heaps.trees, dtype=np.int32)
    (noise, _), (made, values, accepted) = lax.scan(update, start, each)
    waves = either(accepted[:, None], proposed, state.waves)
    return state._replace(forest=offers.outcome(made, values), waves=waves), noise


def _propose_waves(
    key: Key[Array, ""], state: State
) -> tuple[Float[Array, "tree 2"], Float[Array, "tree"]]:
    """A random walk, and the log evidence ratio that each step must exceed."""
    uniform = open_uniform(key, (4, len(state.waves)), state.waves.dtype)
    steps = _LEAST_STEP ** uniform[2] * normal_from(uniform[:2])
    frequency, phase = state.waves.T
    moved = frequency + steps[0] / state.length_scale, (phase + math.pi * steps[1]) % (2 * math.pi)
    log_ratio = (frequency**2 - moved[0] ** 2) * state.length_scale**2 / 2
    return jnp.stack(moved, 1), jnp.log(uniform[3]) - log_ratio


def _log_evidence_ratio(
    new: tuple[Regression, Solution], old: tuple[Regression, Solution]
) -> Array:
    """Waves weight the tiles differently, so they are compared by the squares that they explain."""

    def explained(regression: Regression, own: Solution) -> Vector:
        rows, nodes = own.misfit
        of_rows = regression.weight * (own.target - rows) * (own.target + rows)
        return Vector(of_rows, -regression.precision * nodes**2)

    of_rows, of_nodes = (sums(part)[0] for part in explained(*new).plus(-1, explained(*old)))
    return (of_rows + of_nodes + old[1].log_volume - new[1].log_volume) / 2


def _update_rest(
    key: Key[Array, ""],
    state: State,
    prior: Prior,
    table: Table,
    attempts: Attempts,
    count: Float[Array, ""],
) -> State:
    """The offset, the length scale and h, whose whitened coefficients are drawn one at a time."""
    normal_key, gamma_key = random.split(key)
    normals = normal_from(open_uniform(normal_key, (len(state.coefficients) + 1,), count.dtype))
    shapes = jnp.stack([1 + len(state.waves) / 2, (prior.variance_df + count) / 2])
    for_length, for_variance = jnp.exp(log_gamma(gamma_key, shapes))

    (total,), (frequencies,) = sums(attempts.noise.ravel()), sums(state.waves[:, 0] ** 2)
    centre, weight = prior.offset
    offset = (weight * centre + count * state.offset + total) / (weight + count)

    sizes, totals = once(lambda: (tile_sums(attempts.live), tile_sums(attempts.live * attempts.y)))

    def redraw(mean: Array, line: tuple[Array, ...]) -> tuple[Array, Array]:
        regressor, old, normal = once(by_tile, line[0], attempts.row), *line[1:]
        square, pull = sums(sizes * regressor**2, regressor * (totals - sizes * mean))
        precision = square / state.variance + prior.coefficient_precision
        new = (pull + square * old) / state.variance / precision + normal * lax.rsqrt(precision)
        return mean + (new - old) * regressor, new

    lines = table.regressors, state.coefficients, normals[1:]
    mean, coefficients = lax.scan(redraw, by_tile(base_mean(state, table), attempts.row), lines)
    (squares,) = sums(sums(attempts.live * (attempts.y - mean) ** 2)[0])
    return state._replace(
        offset=offset + normals[0] * lax.rsqrt(weight + count),
        length_scale=jnp.sqrt(for_length / (prior.length_rate + frequencies / 2)),
        coefficients=coefficients,
        variance=(prior.variance_df * prior.variance + squares) / 2 / for_variance,
    )
