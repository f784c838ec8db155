"""Where a chain starts. Any allowed state would be valid, but these shorten the warm-up.

On a large table, the chains first settle on a few of its rows, and then on more. Trees that are
grown from nothing under a sharp likelihood keep their early mistakes, and each of their sweeps
costs a pass over every row.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Int, UInt

from drbart._data.bins import LEVEL_BINS, ORDERINGS
from drbart._data.linear import LeastSquares, level_codes, level_effects
from drbart._drbart.draws import Draw
from drbart._drbart.hurdles import parts_of
from drbart._drbart.likelihoods.normal import NormalLikelihood
from drbart._drbart.problem import Problem
from drbart._drbart.state import Categories, Context, Data, RowState, State, known_key
from drbart._drbart.steps.latent import Refresh, UpdateLatent
from drbart._drbart.steps.tilt import rate_of
from drbart._drbart.terms.ensemble import BoundForest
from drbart._drbart.terms.noise import BASE_VARIANCE
from drbart._jit import fused_jit
from drbart._run.chains import chain_keys
from drbart._run.compiled import Runner
from drbart._run.progress import Progress
from drbart._run.sampler import Schedule
from drbart._shards import Shards, map_rows
from drbart._trees.forest import Ensemble, Fitted
from drbart._trees.heap import LATENT, ROOT
from drbart._types import Key
from drbart._xla import constant

_BLUR = 0.3
"""The noise that is added to the residuals before they are ranked, as a share of their spread."""

_JITTER = 0.05
"""The standard deviation of the noise that `with_jittered_latent` adds to u."""

_OUTLYING = 3
"""A standardised response beyond this is an outlier."""

_SIZES = 2**12, 2**15, 2**18
"""The sizes of the subsamples. They are few and fixed, since one may be a compilation."""

_LEAST_ROWS = 30_000
_FEWEST_SWEEPS, _MOST_SWEEPS = 50, 2000
_WORK_SHARE = 0.25
"""The work that is spent on each subsample, as a share of that of the warm-up."""


def start_state(problem: Problem, rng: np.random.Generator) -> State:
    """Each term at its own start, and u in rough order of the least-squares residuals."""
    layout, data, latent_bins = problem.layout, problem.data, problem.layout.latent_bins
    terms = {term.slot.name: term.start(layout) for term in problem.sampled}
    base_variance, linear = terms[BASE_VARIANCE], _linear_fit(problem)
    response = problem.schema.standardise(problem.remainder.modelled)
    response = np.asarray(layout.padded(response, problem.padded_rows))
    bins, residual = problem.training_bins.copy(), response.copy()
    precision = np.full_like(response, 1 / base_variance)
    scale = next(iter(problem.forests("scale")), None)

    # Outliers begin in the top bins of u, under one wide leaf. Among the other rows they would
    # drag every location tree after them, and the chain would not find its way back.
    outlying = np.abs(response) > _OUTLYING
    top = latent_bins - _fewest_bins(problem, scale) * bool(outlying.any())
    blurred = linear.residuals + _BLUR * linear.spread * rng.standard_normal(len(linear.residuals))
    bins[LATENT, np.argsort(blurred)] = np.arange(len(blurred)) * top // len(blurred)
    if scale is not None and top < latent_bins:
        variance = np.max(response**2)
        bins[LATENT, outlying], precision[outlying] = latent_bins - 1, 1 / variance
        _split(terms[scale.slot.name], top - 1, math.log(variance / base_variance))
    precision *= np.exp(
        -np.asarray(data.by_row.designs.get(known_key("scale"), 0), precision.dtype)
    )

    fitted = Fitted(layout.as_real(residual), layout.as_real(precision))
    state = State(
        terms=terms,
        log_widths=layout.as_real(np.full(latent_bins, -math.log(latent_bins))),
        places=None,
        by_row=RowState(constant(bins, bins.dtype), layout.as_real(response), fitted),
    )
    if problem.has_atoms:
        part = parts_of(problem.whole.response)[problem.order]
        state = state.with_rows(part=constant(np.pad(part, (0, len(response) - len(part))), "i4"))
    if data.categories is None:
        return state
    return with_places(state, _order_levels(problem, data.categories, rng), data)


@jax.jit
def with_jittered_latent(key: Key, start: State) -> State:
    """A start that differs from key to key. Its fit stays true, since outliers keep their u."""
    bins, ordinary = start.by_row.bins, jnp.abs(start.by_row.response) <= _OUTLYING
    top = jnp.max(jnp.where(ordinary, bins[LATENT], 0))
    moved = jnp.round(bins[LATENT] + _JITTER * top * random.normal(key, ordinary.shape))
    latent = jnp.where(ordinary, moved.clip(0, top).astype(bins.dtype), bins[LATENT])
    return start.with_rows(bins=bins.at[LATENT].set(latent))


def with_places(state: State, places: UInt[np.ndarray, "ordering level"], data: Data) -> State:
    """The state with its categories' levels in these bins. The fit of its rows is not changed."""
    assert data.categories is not None
    bins = np.array(state.by_row.bins)
    bins[data.categories.columns] = places[:, data.by_row.levels].swapaxes(0, 1)
    return state._replace(places=constant(places, bins.dtype)).with_rows(bins=bins)


def _linear_fit(problem: Problem) -> LeastSquares:
    return problem.remainder.linear_fit(problem.structure.trimmed)


def _order_levels(
    problem: Problem, categories: Categories, rng: np.random.Generator
) -> UInt[np.ndarray, "ordering level"]:
    """Levels in the order of a rough posterior draw of their locations, and of their spreads.

    Ordering by the levels' means would start the chain overfitted where levels have few rows.
    """
    binning, fit = problem.schema.binning, _linear_fit(problem)
    places = np.zeros((ORDERINGS, len(categories.owner)), problem.layout.bin_type)
    for category, j in enumerate(binning.categories):
        count = binning.level_counts[category]
        codes = level_codes(binning.codebook[j], problem.training.covariates[:, j])
        both = fit.effects[j], level_effects(codes, count, np.abs(fit.residuals))
        for ordering, effects in enumerate(both):
            rank = np.argsort(np.argsort(rng.normal(*effects)))
            spaced = (rank + rng.random(count)) * LEVEL_BINS // count
            places[ordering, categories.owner == category] = spaced
    return places


def _fewest_bins(problem: Problem, forest: BoundForest | None) -> int:
    """The fewest bins of u that a tree of this forest may split off, or 0 if it may not."""
    if forest is None or not (prior := forest.kernel(problem.layout).prior).usable[LATENT]:
        return 0
    bins = problem.layout.latent_bins
    needed = max(math.ceil(bins * prior.min_leaf_rows / problem.data.grid.size), 1)
    return needed if 2 * needed <= bins else 0


def _split(forest: Ensemble, cut: int, above: float) -> None:
    """Split the first tree, which has one leaf, on u. This changes the forest in place."""
    feature, cuts, value, splits = map(np.asarray, (*forest.heaps, forest.splits))
    feature[0, ROOT], cuts[0, ROOT], value[0, 2 * ROOT + 1] = LATENT, cut, above
    splits[LATENT] += 1


def warm_states(
    problem: Problem,
    context: Context,
    runner_for: Callable[[Context, int], Runner[State, Draw]],
    seed: int,
    cold: list[State],
    warmup: int,
    progress: Progress,
) -> list[State]:
    """States that have settled on subsamples. For a small table or a short warm-up, `cold`."""
    settled: list[State] | None = None
    chains = len(cold)

    def begin(states: list[State], context: Context, stream: int) -> list[State]:
        if settled is None:
            return states
        each = zip(chain_keys(seed, chains, stream), settled, states, strict=True)
        return [_carried_over(*own, context) for own in each]

    for rung, (chosen, sweeps) in enumerate(_subsamples(problem, warmup, seed)):
        data, states = map_rows(partial(np.take, indices=chosen, axis=-1), (context.data, cold))
        # The priors, the bins and the scale are still those of the whole table.
        grid = data.grid._replace(size=problem.layout.as_real(np.sum(data.by_row.live)))
        part = context._replace(data=data._replace(grid=grid))
        progress.remark(f"starting on {len(chosen):,} rows")
        progress.expect(chains * sweeps)
        states, keys = begin(states, part, 10 + rung), chain_keys(seed, chains, 20 + rung)
        for made in runner_for(part, chains).rounds(keys, states, Schedule(0, sweeps, 0, 1)):
            progress.report(chains * made.sweeps)
        assert made.states is not None
        settled = made.states()
        progress.remark("")
    return begin(cold, context, 9)


def _subsamples(
    problem: Problem, warmup: int, seed: int
) -> Iterator[tuple[Int[np.ndarray, "row"], int]]:
    """The rows of each subsample, which lie within the next one's, and its number of sweeps."""
    count = len(problem.whole)
    if count < _LEAST_ROWS:
        return
    order = np.random.default_rng([seed, 3]).permutation(count)
    # Outliers come first, or the trees would settle with no component for them.
    values, (low, high) = problem.remainder.modelled, problem.remainder.typical_range
    wild = (
        (np.abs(problem.schema.standardise(values)) > _OUTLYING) | (values < low) | (values > high)
    )
    wild = np.pad(wild, (0, count - len(wild)))[order]
    order = order[np.argsort(~(wild & (wild.cumsum() <= _SIZES[0] // 100)), kind="stable")]
    for size in _SIZES:
        sweeps = min(int(_WORK_SHARE * warmup * count / size), _MOST_SWEEPS)
        if 3 * size <= count and sweeps >= _FEWEST_SWEEPS:
            yield order[: size - size % (64 * problem.shards)], sweeps


def _carried_over(key: Key, settled: State, cold: State, context: Context) -> State:
    """The parameters that settled on some rows, with the rows of `cold` and a new u for each."""
    state = settled._replace(by_row=cold.by_row)
    if settled.places is not None:
        state = with_places(state, np.asarray(settled.places), context.data)
    # On one device, and given the modelled responses as they stand.
    likelihood = NormalLikelihood(context.likelihood.floor_variance, augments=False)
    context = Context(context.terms, likelihood, (), context.data._replace(shards=Shards()))
    bins, fitted = jax.device_get(_redraw_latent(key, state, context))
    return state.with_rows(bins=bins, fitted=fitted)


@fused_jit
def _redraw_latent(
    key: Key, state: State, context: Context
) -> tuple[UInt[Array, "column row"], Fitted]:
    """Two updates of u, since one caps the odds against a very poor value."""
    step = UpdateLatent("gibbs") if len(state.log_widths) > 1 else Refresh()
    state = state.with_rows(rate=rate_of(state, context))

    def redraw(turn: Array, by_row: tuple[Array, Fitted]) -> tuple[Array, Fitted]:
        now = state.with_rows(bins=by_row[0], fitted=by_row[1])
        new, _ = step(random.fold_in(key, turn), now, context)
        return new.by_row.bins, new.by_row.fitted

    return lax.fori_loop(np.int32(0), np.int32(2), redraw, (state.by_row.bins, state.by_row.fitted))
