"""The step that learns orderings of a category's levels, so that a cut splits off a set of levels.

Each level has a latent bin in each ordering, which is uniform a priori. That bin is to the level's
rows what u is to one row. Given the terms, the levels of a category are independent, since they
share no row.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float, Int, UInt

from drbart._drbart.likelihoods.atoms import log_chance_of_parts
from drbart._drbart.likelihoods.normal import ModelledResponse
from drbart._drbart.state import Context, Counts, RowFit, State, Step, Where
from drbart._drbart.steps.tilt import HazardBins
from drbart._drbart.sums import Candidates, TermValues, select, with_new_bins
from drbart._math import open_uniform
from drbart._tiles import Tile
from drbart._trees.forest import Fitted
from drbart._trees.heap import LATENT
from drbart._types import Key
from drbart._xla import add_at, look_up, once, put, take

_Changed = tuple[UInt[Array, "column row"], Fitted, UInt[Array, "ordering level"]]
"""The parts of a state that this step changes: the bins, the fit and the places."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateLevels(Step):
    """Redraw one ordering of the category of a random level, or nothing if that level is padding.

    So the cost does not grow with the number of categories, and goes where the levels are.
    """

    bins: int
    """The number of bins in an ordering."""
    stream = 4

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        categories, levels, places = (
            context.data.categories,
            context.data.by_row.levels,
            state.places,
        )
        assert categories is not None
        assert levels is not None
        assert places is not None
        choice_key, key = random.split(key)
        for_level, for_ordering = open_uniform(choice_key, (2,), state.log_widths.dtype)
        category = take(categories.owner, (for_level * len(categories.owner)).astype(jnp.int32))
        ordering = (for_ordering * categories.columns.shape[1]).astype(jnp.int32)

        def redraw() -> _Changed:
            column = take(take(categories.columns, category), ordering)
            level, shape = take(levels, category), (len(categories.owner), self.bins)
            evidence = context.data.shards.total(_evidence(state, context, column, level, shape))
            gumbel = -jnp.log(-jnp.log(open_uniform(key, evidence.shape, evidence.dtype)))
            drawn = once(lambda score: lax.argmax(score, 1, np.int32), evidence + gumbel)
            old = take(places, ordering)
            new = jnp.where(categories.owner == category, drawn.astype(old.dtype), old)
            moved = _move(state, context, column, level, new, self.bins).by_row
            return moved.bins, moved.fitted, put(places, ordering, new)

        unchanged = state.by_row.bins, state.by_row.fitted, places
        bins, fitted, new_places = lax.cond(category >= 0, redraw, lambda: unchanged)
        return state._replace(places=new_places).with_rows(bins=bins, fitted=fitted), {}


def _evidence(
    state: State,
    context: Context,
    column: Int[Array, ""],
    level: Int[Array, "row"],
    shape: tuple[int, int],
) -> Float[Array, "level bin"]:
    """The log probability of a level's responses and u in each bin, less that in its own."""
    log_likelihood, data = ModelledResponse().log_likelihood, context.data.by_row

    def visit(tile: Tile, _: None) -> tuple[None, Float[Array, "level bin"]]:
        (bins, response, fitted, _rate, parts), recorded = tile.of((state.by_row, data))
        designs, live, atoms = recorded.designs, recorded.live, recorded.atoms
        current = take(bins, column).astype(jnp.int32)
        terms, where = (
            TermValues(context.terms, state.terms, designs),
            Where(bins, column, shape[1]),
        )
        candidates = Candidates.of(terms, where._replace(whole=False), current, response, fitted)
        present = once(lambda: log_likelihood(candidates.at(current)))
        gain = once(lambda: jnp.where(live, log_likelihood(candidates.at(None)) - present, 0))
        if (tilt := terms.varying("tilt", where)) is not None:
            own = HazardBins.of_widths(state.log_widths).at(bins[LATENT])
            chance = once(lambda: own.log_probability(jnp.exp(-tilt)))
            gain += jnp.where(live, chance - select(chance, current), 0)
        if atoms is not None and parts is not None:
            chance = log_chance_of_parts(terms, where, parts)
            gain += jnp.where(atoms.live, chance - select(chance, current), 0)
        return None, add_at(zeros, tile.of(level), gain.T)

    zeros = jnp.zeros(shape, state.log_widths.dtype)
    return context.data.tiles.walk(visit, None, zeros, rows=len(level), work="table")[1]


def _move(
    state: State,
    context: Context,
    column: Int[Array, ""],
    level: Int[Array, "row"],
    places: UInt[Array, "level"],
    count: int,
) -> State:
    """The state with each row in the new place of its level, in this column of `count` bins."""

    def moved(tile: Tile, state: State, context: Context) -> tuple[Array, RowFit]:
        (bins, response, fitted, *_), new = state.by_row, look_up(places, tile.of(level))
        where = Where(bins, column, count, jnp.stack([take(bins, column), new]), whole=False)
        terms = TermValues(context.terms, state.terms, context.data.by_row.designs)
        candidates = Candidates.of(terms, where, jnp.int32(0), response, fitted)
        return new, candidates.at(jnp.int32(1))

    return with_new_bins(state, context, column, moved)[0]
