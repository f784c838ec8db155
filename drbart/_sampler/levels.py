"""Learn orderings of a category's levels, so that a cut in one is a split on a set of levels.

Each level has a latent bin in each ordering, uniform a priori. It is to the level's rows what u
is to one row. Given the forests the levels of a category are independent, since they share no row.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from drbart._hazards import Stretches
from drbart._math import open_uniform
from drbart._sampler.options import Options, in_parts, select, settle
from drbart._sampler.state import Categories, Rows, State
from drbart._trees.evaluate import at_every_latent, at_latent
from drbart._trees.heap import LATENT
from drbart._xla import add_at, look_up, once, put, take


def update_levels(
    key: Array, state: State, categories: Categories, rows: Rows, level_bins: int
) -> State:
    """Redraw one ordering of the category of a random level, or nothing if that is padding.

    So the cost does not grow with the number of categories, and goes where the levels are.
    """
    choice_key, key = random.split(key)
    for_level, for_ordering = open_uniform(choice_key, (2,), state.base_variance.dtype)
    category = take(categories.owner, (for_level * len(categories.owner)).astype(jnp.int32))
    ordering = (for_ordering * categories.columns.shape[1]).astype(jnp.int32)

    def redraw() -> State:
        column, level = (
            take(take(categories.columns, category), ordering),
            take(categories.level, category),
        )
        shape = len(categories.owner), level_bins
        evidence = rows.shards.total(_evidence(state, column, level, rows.live, shape))
        gumbel = -jnp.log(-jnp.log(open_uniform(key, evidence.shape, evidence.dtype)))
        drawn = once(lambda score: lax.argmax(score, 1, np.int32), evidence + gumbel)
        old = take(state.places, ordering)
        new = jnp.where(categories.owner == category, drawn.astype(old.dtype), old)
        moved = _move(state, column, look_up(new, level), level_bins)
        return moved._replace(places=put(state.places, ordering, new))

    changed = lax.cond(category >= 0, lambda: _by_row(redraw()), lambda: _by_row(state))
    return state._replace(**changed)


def _by_row(state: State) -> dict[str, Any]:
    return {"bins": state.bins, "fitted": state.fitted, "places": state.places}


def _evidence(
    state: State, column: Array, level: Array, live: Array, shape: tuple[int, int]
) -> Array:
    """(level, bin): the log probability of a level's responses and u in each bin, against now."""

    def add(totals: Array, start: Array) -> tuple[Array, None]:
        bins, fitted, response, levels, alive = part(start)
        current = take(bins, column).astype(jnp.int32)
        options = Options.of(
            lambda own: at_every_latent(own.heaps, bins, shape[1], False, column, own.gates),
            current,
            state._replace(fitted=fitted, response=response),
            fresh=False,
        )
        present = once(lambda: options.at(current).log_likelihood())
        gain = once(lambda: jnp.where(alive, options.at(None).log_likelihood() - present, 0))
        if state.tilt is not None:
            tilt = at_every_latent(state.tilt.heaps, bins, shape[1], True, column)
            own = Stretches.of_widths(state.log_widths).at(bins[LATENT])
            chance = once(lambda: own.log_probability(jnp.exp(-tilt)))
            gain += jnp.where(alive, chance - select(chance, current), 0)
        return add_at(totals, levels, gain.T), None

    part, starts = in_parts((state.bins, state.fitted, state.response, level, live))
    return lax.scan(add, jnp.zeros(shape, state.base_variance.dtype), starts)[0]


def _move(state: State, column: Array, bins: Array, count: int) -> State:
    both = jnp.stack([take(state.bins, column), bins])
    options = Options.of(
        lambda own: at_latent(own.heaps, state.bins, both, False, column, own.gates, count),
        jnp.int32(0),
        state,
        False,
    )
    return settle(state, column, bins, options.at(jnp.int32(1)))
