"""A warm start for a large table: chains first settle on a few of its rows, then on more.

Trees that are grown from nothing under a sharp likelihood keep their early mistakes, and each of
their sweeps costs a pass over every row. This only chooses where the chains begin.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpy.typing import NDArray

from drbart._drbart.draws import Draw
from drbart._drbart.problem import Problem
from drbart._drbart.start import WILD
from drbart._run.chains import chain_keys
from drbart._run.compiled import Runner
from drbart._run.progress import Progress
from drbart._run.sampler import Schedule
from drbart._sampler.latent import update_latent
from drbart._sampler.shards import map_rows
from drbart._sampler.state import LatentUpdate, Plan, Rows, State
from drbart._sampler.tilt import rate_of
from drbart._xla import fused_jit

_SIZES = 2**12, 2**15, 2**18
"""Few and fixed, since each is a compilation."""

_LEAST_ROWS = 30_000
_FEWEST_SWEEPS, _MOST_SWEEPS = 50, 2000
_WORK_SHARE = 0.25
"""Each subsample's, of the work of the warm-up that follows."""


@dataclass(frozen=True)
class _Subsample(Problem):
    """The priors, the bins and the scale are still those of the whole table."""

    taken: Rows | None = None

    @cached_property
    def rows(self) -> Rows:
        assert self.taken is not None
        return self.taken._replace(size=self.as_real(len(self.taken.live)))


def warm_states(
    problem: Problem,
    latent_update: LatentUpdate,
    runner_for: Callable[[Problem], Runner[State, Draw]],
    seed: int,
    cold: list[State],
    warmup: int,
    progress: Progress,
) -> list[State]:
    """`cold` itself, for a small table or a short warm-up."""
    settled: list[State] | None = None
    plan, chains = problem.plan(latent_update), len(cold)

    def begin(states: list[State], rows: Rows, stream: int) -> list[State]:
        if settled is None:
            return states
        each = zip(chain_keys(seed, chains, stream), settled, states, strict=True)
        return [_carried_over(*own, rows, plan) for own in each]

    for rung, (chosen, sweeps) in enumerate(_subsamples(problem, warmup, seed)):
        rows, states = map_rows(partial(np.take, indices=chosen, axis=-1), (problem.rows, cold))
        part = _Subsample(problem.model, problem.training, problem.schema, problem.shards, rows)
        progress.remark(f"starting on {len(chosen):,} rows")
        progress.expect(chains * sweeps)
        states, keys = begin(states, rows, 10 + rung), chain_keys(seed, chains, 20 + rung)
        for made in runner_for(part).rounds(keys, states, Schedule(0, sweeps, 0, 1)):
            progress.report(chains * made.sweeps)
        assert made.states is not None
        settled = made.states()
        progress.remark("")
    return begin(cold, problem.rows, 9)


def _subsamples(problem: Problem, warmup: int, seed: int) -> Iterator[tuple[NDArray[Any], int]]:
    """The rows of each, which are within the next one's, and its number of sweeps."""
    count = len(problem.training)
    if count < _LEAST_ROWS:
        return
    order = np.random.default_rng([seed, 3]).permutation(count)
    # Outliers come first, or the trees would settle with no component for them.
    values, (low, high) = problem.training.modelled[order], problem.training.typical_range
    wild = (np.abs(problem.schema.standardise(values)) > WILD) | (values < low) | (values > high)
    order = order[np.argsort(~(wild & (wild.cumsum() <= _SIZES[0] // 100)), kind="stable")]
    for size in _SIZES:
        sweeps = min(int(_WORK_SHARE * warmup * count / size), _MOST_SWEEPS)
        if 3 * size <= count and sweeps >= _FEWEST_SWEEPS:
            yield order[: size - size % (64 * problem.shards)], sweeps


def _carried_over(key: Array, settled: State, fresh: State, rows: Rows, plan: Plan) -> State:
    """The forests and parameters that settled on some rows, with the rows of `fresh`."""
    bins = np.array(fresh.bins)
    if (categories := rows.categories) is not None:
        bins[categories.columns] = settled.places[:, categories.level].swapaxes(0, 1)
    state = settled._replace(bins=bins, response=fresh.response, fitted=fresh.fitted)
    plan = Plan(plan.latent_update and "gibbs")
    return jax.device_get(_with_latent(key, state, rows, plan=plan))


@partial(fused_jit, static=["plan"])
def _with_latent(key: Array, state: State, rows: Rows, *, plan: Plan) -> State:
    """Twice, since the odds against a very poor u are capped."""
    rate = None if state.tilt is None else rate_of(state.tilt, state.bins)

    fresh = jnp.array(True)

    def redraw(turn: Array, by_row: tuple[Any, Any]) -> tuple[Any, Any]:
        now = state._replace(bins=by_row[0], fitted=by_row[1])
        new = update_latent(random.fold_in(key, turn), now, rows, None, rate, plan, fresh)
        return new.bins, new.fitted

    bins, fitted = lax.fori_loop(np.int32(0), np.int32(2), redraw, (state.bins, state.fitted))
    return state._replace(bins=bins, fitted=fitted)
