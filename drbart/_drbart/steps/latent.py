"""The step that redraws every row's u. Given the terms, the rows are independent.

It also brings the running fit up to date at the new u. In a sweep that is `fresh` it starts from
the response, which clears the rounding error. In any other, it only visits the parts of the forests
that depend on u.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import Float, Int, UInt

from drbart._drbart.state import Context, Counts, Evidence, RowFit, State, Step, Where
from drbart._drbart.steps.tilt import HazardBins
from drbart._drbart.sums import Candidates, TermValues, select, with_new_bins
from drbart._math import open_uniform
from drbart._tiles import Tile, Work
from drbart._trees.heap import LATENT
from drbart._types import Key
from drbart._xla import look_up, on_cpu, once, running_totals

LatentUpdate = Literal["candidates", "gibbs", "slice"]
_Drawn = tuple[UInt[Array, "row"], RowFit]
"""Each row's new bin of u, and its fit there."""

_CANDIDATES = 4
"""How many values of u the update "candidates" chooses among, the current one included."""

_LOG_ODDS_CAP = 60.0
"""Odds against the current u are capped at e to this power, so that their sum stays finite."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateLatent(Step):
    method: LatentUpdate
    marginal: bool = False
    """Whether the likelihood's evidence has the modelled response integrated out."""
    stream = 1

    @property
    def integrates_out(self) -> frozenset[str]:
        return frozenset({"response"} if self.marginal else ())

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        data, key = context.data, context.data.shards.own(key)
        hazards = None if state.by_row.rate is None else HazardBins.of_widths(state.log_widths)
        update = {"candidates": _by_candidates, "gibbs": _by_gibbs, "slice": _by_slice}[self.method]

        def draw(tile: Tile, state: State, context: Context) -> _Drawn:
            evidence = context.likelihood.evidence(state.by_row, context.data.by_row)
            prior = _BinPrior(state.log_widths, hazards, state.by_row.rate)
            return update(tile.own(key), state, context, evidence, prior)

        work: Work = "table" if self.method == "gibbs" else "forests"
        new, moved = with_new_bins(state, context, jnp.int32(LATENT), draw, work)
        return new, {"latent_moved": moved.astype(data.grid.size.dtype) / data.grid.size}

    def no_counts(self, context: Context) -> Counts:
        return {"latent_moved": jnp.zeros_like(context.data.grid.size)}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Refresh(Step):
    """What is left of `UpdateLatent` in a model that has no u: clearing the rounding error."""

    stream = 1

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        by_row = lax.cond(
            context.is_fresh, lambda: refreshed(state, context).by_row, lambda: state.by_row
        )
        return state._replace(by_row=by_row), {}


def refreshed(state: State, context: Context) -> State:
    """The state with the fit of its rows computed anew from the terms."""

    def anew(_: Tile, state: State, context: Context) -> _Drawn:
        current = state.by_row.bins[LATENT]
        candidates = _at_candidates(state, context._replace(fresh=None), current[None])
        return current, candidates.at(jnp.int32(0))

    return with_new_bins(state, context, jnp.int32(LATENT), anew)[0]


class _BinPrior(NamedTuple):
    """The prior of each row's bin of u. The last two fields are None unless u is tilted."""

    log_widths: Float[Array, "bin"]
    hazards: HazardBins | None
    rate: Float[Array, "row"] | None

    def log_probability(
        self, bins: UInt[Array, "*candidate row"]
    ) -> Float[Array, "*candidate row"]:
        if self.hazards is None or self.rate is None:
            return look_up(self.log_widths, bins)
        return self.hazards.at(bins).log_probability(self.rate)

    def of_every_bin(self) -> Float[Array, "bin #row"]:
        if self.hazards is None or self.rate is None:
            return self.log_widths[:, None]
        return HazardBins(*(array[:, None] for array in self.hazards)).log_probability(self.rate)


def _by_candidates(
    key: Key, state: State, context: Context, evidence: Evidence, prior: _BinPrior
) -> _Drawn:
    """Keep u or take one of a few uniform bins, in proportion to their posterior."""
    current, widths = state.by_row.bins[LATENT], state.log_widths
    uniform = open_uniform(key, (_CANDIDATES, len(current)), widths.dtype)
    latent = jnp.vstack([current, (uniform[1:] * len(widths)).astype(current.dtype)])
    candidates = _at_candidates(state, context, latent)
    choice = _draw(candidates, evidence, prior.log_probability(latent), jnp.int32(0), uniform[0])
    return select(latent, choice), candidates.at(choice)


def _by_gibbs(
    key: Key, state: State, context: Context, evidence: Evidence, prior: _BinPrior
) -> _Drawn:
    """Draw from the full conditional over every bin of u."""
    (bins, response, fitted, *_), widths = state.by_row, state.log_widths
    current = bins[LATENT].astype(jnp.int32)
    where = Where(bins, LATENT, len(widths), whole=context.is_fresh)
    terms = TermValues(context.terms, state.terms, context.data.by_row.designs)
    candidates = Candidates.of(terms, where, current, response, fitted)
    uniform = open_uniform(key, current.shape, widths.dtype)
    choice = _draw(candidates, evidence, prior.of_every_bin(), current, uniform)
    return choice.astype(bins.dtype), candidates.at(choice)


class _Slice(NamedTuple):
    """Each row's interval of bins, which is a single bin once the row is done."""

    attempt: Int[Array, ""]
    low: Int[Array, "row"]
    high: Int[Array, "row"]
    fit: RowFit


def _by_slice(
    key: Key, state: State, context: Context, evidence: Evidence, prior: _BinPrior
) -> _Drawn:
    """Neal's (2003) slice sampler, shrinking from all of u until every row is done."""
    current, widths = state.by_row.bins[LATENT], state.log_widths
    level_key, key = random.split(key)
    drop = jnp.log(open_uniform(level_key, current.shape, widths.dtype))

    def shrink(carry: _Slice) -> _Slice:
        attempt, low, high, _ = carry
        uniform = open_uniform(random.fold_in(key, attempt), current.shape, widths.dtype)
        point = low + (uniform * (high - low + 1).astype(widths.dtype)).astype(jnp.int32)
        latent = jnp.stack([current, point.astype(current.dtype)])
        candidates = _at_candidates(state, context, latent)
        before, after = (
            evidence.log_likelihood(candidates.at(jnp.int32(k))) + prior.log_probability(latent[k])
            for k in (0, 1)
        )
        done = once(jnp.greater, after, before + drop) | (point == current) | (low == high)
        low = jnp.where(done, point, jnp.where(point < current, point + 1, low))
        high = jnp.where(done, point, jnp.where(point > current, point - 1, high))
        # A row that is not done has either more to try, or nothing left but its current u.
        return _Slice(attempt + 1, low, high, candidates.at(done.astype(jnp.int32)))

    low = jnp.zeros(current.shape, jnp.int32)
    high = jnp.where(context.data.by_row.live, len(widths) - 1, low)
    # The first attempt overwrites this fit, so only its shapes matter.
    start = _Slice(jnp.int32(0), low, high, RowFit(*state.by_row.fitted))
    end = lax.while_loop(
        lambda carry: (carry.attempt == 0) | jnp.any(carry.low < carry.high), shrink, start
    )
    return end.low.astype(current.dtype), end.fit


def _at_candidates(
    state: State, context: Context, latent: UInt[Array, "candidate row"]
) -> Candidates:
    """The terms at some values of u for each row, of which the first is the current one."""
    bins, response, fitted, *_ = state.by_row
    where = Where(bins, LATENT, len(state.log_widths), latent, context.is_fresh)
    terms = TermValues(context.terms, state.terms, context.data.by_row.designs)
    return Candidates.of(terms, where, jnp.int32(0), response, fitted)


def _draw(
    candidates: Candidates,
    evidence: Evidence,
    log_prior: Float[Array, "candidate #row"],
    current: Int[Array, "#row"],
    uniform: Float[Array, "row"],
) -> Int[Array, "row"]:
    """A candidate for each row, in proportion to prior times likelihood."""
    log_prior = jnp.broadcast_to(once(lambda: log_prior), candidates.location.shape)
    own = select(log_prior, current)
    reference = once(lambda: evidence.log_likelihood(candidates.at(current)) + own)

    def odds() -> Float[Array, "candidate row"]:
        log_odds = evidence.log_likelihood(candidates.at(None)) + log_prior - reference
        return jnp.exp(jnp.minimum(log_odds, _LOG_ODDS_CAP))

    cumulative = running_totals(once(odds))
    target, start = uniform * cumulative[-1], jnp.zeros(uniform.shape, jnp.int32)
    if not on_cpu():
        return jnp.sum(cumulative < target, 0, dtype=jnp.int32)
    # XLA does not vectorise a sum down the first axis.
    return lax.scan(lambda count, line: (count + (line < target), None), start, cumulative)[0]
