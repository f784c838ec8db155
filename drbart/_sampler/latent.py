"""Redraw every row's u at once; given the forests they are independent.

Each update also recomputes the running residuals and weights at the new u. When asked to be
`fresh` it starts from the response, which clears their rounding error; otherwise it only visits
the parts of the forests that depend on u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from drbart._hazards import Stretches
from drbart._math import open_uniform
from drbart._sampler.options import Interval, Options, RowFit, in_parts, select, settle
from drbart._sampler.state import Plan, Rows, State
from drbart._trees.evaluate import at_every_latent, at_latent
from drbart._trees.heap import LATENT
from drbart._xla import look_up, on_cpu, once, running_totals

_CANDIDATES = 4
"""The current u included."""

_LOG_ODDS_CAP = 60.0
"""Odds against the current u are capped at e to this power, so that their sum stays finite."""


class _BinPrior(NamedTuple):
    log_widths: Array
    stretches: Stretches | None
    rate: Array | None

    def log_probability(self, bins: Array) -> Array:
        """Of some bins (..., row)."""
        if self.stretches is None or self.rate is None:
            return look_up(self.log_widths, bins)
        return self.stretches.at(bins).log_probability(self.rate)

    def of_every_bin(self) -> Array:
        """(bin, row), with one row if all are alike."""
        if self.stretches is None or self.rate is None:
            return self.log_widths[:, None]
        return Stretches(*(array[:, None] for array in self.stretches)).log_probability(self.rate)


def update_latent(
    key: Array,
    state: State,
    rows: Rows,
    interval: Interval | None,
    rate: Array | None,
    plan: Plan,
    fresh: Array,
) -> State:
    """One update of u by the planned method; without a latent, only the refreshing.

    Given an `interval`, the likelihood is its probability. A row can then cross between modes
    that both lie within it. `rate` is each row's, if u is tilted.
    """
    if plan.latent_update is None:
        return lax.cond(fresh, lambda: refresh(state), lambda: state)
    update = {"candidates": _by_candidates, "gibbs": _by_gibbs, "slice": _by_slice}
    stretches = None if rate is None else Stretches.of_widths(state.log_widths)
    prior = _BinPrior(state.log_widths, stretches, rate)
    drawn = update[plan.latent_update](key, state, rows, interval, prior, fresh)
    return settle(state, jnp.int32(LATENT), *drawn)


def refresh(state: State) -> State:
    """The state with its residuals and weights computed from nothing."""
    current = state.bins[LATENT]
    options = _at_candidates(state, current[None], jnp.bool_(True))
    return settle(state, jnp.int32(LATENT), current, options.at(jnp.int32(0)))


def _by_candidates(
    key: Array, state: State, rows: Rows, interval: Interval | None, prior: _BinPrior, fresh: Array
) -> tuple[Array, RowFit]:
    """Keep u or take one of a few uniform bins, in proportion to their posterior."""
    current, widths = state.bins[LATENT], state.log_widths
    uniform = open_uniform(key, (_CANDIDATES, len(current)), widths.dtype)
    latent = jnp.vstack([current, (uniform[1:] * len(widths)).astype(current.dtype)])
    options = _at_candidates(state, latent, fresh)
    log_prior = prior.log_probability(latent)
    choice = _draw(options, interval, log_prior, jnp.int32(0), uniform[0])
    return select(latent, choice), options.at(choice)


def _by_gibbs(
    key: Array, state: State, rows: Rows, interval: Interval | None, prior: _BinPrior, fresh: Array
) -> tuple[Array, RowFit]:
    """Draw from the full conditional over every bin of u."""
    widths = state.log_widths

    def draw(start: Array) -> tuple[Array, RowFit]:
        bins, fitted, response, interval, rate, uniform = part(start)
        current = bins[LATENT].astype(jnp.int32)
        options = Options.of(
            lambda own: at_every_latent(own.heaps, bins, len(widths), fresh, gates=own.gates),
            current,
            state._replace(fitted=fitted, response=response),
            fresh,
        )
        log_prior = prior._replace(rate=rate).of_every_bin()
        choice = _draw(options, interval, log_prior, current, uniform)
        return choice.astype(bins.dtype), options.at(choice)

    uniform = open_uniform(key, rows.live.shape, widths.dtype)
    by_row = state.bins, state.fitted, state.response, interval, prior.rate, uniform
    part, starts = in_parts(by_row)
    drawn: tuple[Array, RowFit] = jax.tree.map(jnp.ravel, lax.map(draw, starts))
    return drawn


class _Slice(NamedTuple):
    """Each row's interval of bins, which is a single bin once the row is done."""

    attempt: Array
    low: Array
    high: Array
    fit: RowFit


def _by_slice(
    key: Array, state: State, rows: Rows, interval: Interval | None, prior: _BinPrior, fresh: Array
) -> tuple[Array, RowFit]:
    """Neal's (2003) slice sampler, shrinking from all of u until every row is done."""
    current, widths = state.bins[LATENT], state.log_widths
    level_key, key = random.split(key)
    drop = jnp.log(open_uniform(level_key, current.shape, widths.dtype))

    def shrink(carry: _Slice) -> _Slice:
        attempt, low, high, _ = carry
        uniform = open_uniform(random.fold_in(key, attempt), current.shape, widths.dtype)
        point = low + (uniform * (high - low + 1).astype(widths.dtype)).astype(jnp.int32)
        latent = jnp.stack([current, point.astype(current.dtype)])
        options = _at_candidates(state, latent, fresh)
        before, after = (
            options.at(jnp.int32(k)).log_likelihood(interval) + prior.log_probability(latent[k])
            for k in (0, 1)
        )
        done = once(jnp.greater, after, before + drop) | (point == current) | (low == high)
        low = jnp.where(done, point, jnp.where(point < current, point + 1, low))
        high = jnp.where(done, point, jnp.where(point > current, point - 1, high))
        # A row that is not done has either more to try, or nothing left but its current u.
        return _Slice(attempt + 1, low, high, options.at(done.astype(jnp.int32)))

    low = jnp.zeros(current.shape, jnp.int32)
    high = jnp.where(rows.live, len(widths) - 1, low)
    start = _Slice(jnp.int32(0), low, high, RowFit(*state.fitted))
    end = lax.while_loop(lambda carry: jnp.any(carry.low < carry.high), shrink, start)
    return end.low.astype(current.dtype), end.fit


def _at_candidates(state: State, latent: Array, fresh: Array) -> Options:
    """The options `latent` (option, row), of which the first is the current u."""
    count = len(state.log_widths)
    return Options.of(
        lambda own: at_latent(own.heaps, state.bins, latent, fresh, LATENT, own.gates, count),
        jnp.int32(0),
        state,
        fresh,
    )


def _draw(
    options: Options,
    interval: Interval | None,
    log_prior: Array,
    current: Array,
    uniform: Array,
) -> Array:
    """An option for each row, in proportion to prior times likelihood."""
    log_prior = jnp.broadcast_to(once(lambda: log_prior), options.forests[0].shape)
    own = select(log_prior, current)
    reference = once(lambda: options.at(current).log_likelihood(interval) + own)

    def odds() -> Array:
        log_odds = options.at(None).log_likelihood(interval) + log_prior - reference
        return jnp.exp(jnp.minimum(log_odds, _LOG_ODDS_CAP))

    cumulative = running_totals(once(odds))
    target, start = uniform * cumulative[-1], jnp.zeros(uniform.shape, jnp.int32)
    if not on_cpu():
        return jnp.sum(cumulative < target, 0, dtype=jnp.int32)
    # XLA does not vectorise a sum down the first axis.
    return lax.scan(lambda count, line: (count + (line < target), None), start, cumulative)[0]
