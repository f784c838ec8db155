"""Redraw every row's u at once; given the forests they are independent.

Each update also recomputes the running residuals and weights at the new u. When asked to be
`fresh` it starts from the response, which clears their rounding error; otherwise it only visits
the parts of the forests that depend on u.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from drbart._sampler.state import Fitted, Plan, Rows, State
from drbart._sampler.variates import open_uniform
from drbart._trees.evaluate import at_every_latent, at_latent
from drbart._trees.heap import LATENT, Heaps
from drbart._xla import once, pick, put, take

_CANDIDATES = 4
"""The current u included."""

_GIBBS_ROWS = 1024
"""Rows whose table over u is held at once."""

_LOG_ODDS_CAP = 60.0
"""Odds against the current u are capped at e to this power, so that their sum stays finite."""


class _Fit(NamedTuple):
    residual: Array
    log_weight: Array

    def log_likelihood(self) -> Array:
        return (self.log_weight - jnp.exp(self.log_weight) * self.residual**2) / 2


class _Options(NamedTuple):
    """Both forests at several values of u (option, row), and the fit to subtract them from."""

    forests: tuple[Array, Array]
    origin: _Fit

    def at(self, option: Array) -> _Fit:
        """The fit under one option for all rows, or under one for each row."""
        values = (_select(forest, option) for forest in self.forests)
        return _Fit(*(origin - value for origin, value in zip(self.origin, values, strict=True)))


def update_latent(key: Array, state: State, rows: Rows, plan: Plan, fresh: Array) -> State:
    """One update of u by the planned method; without a latent, only the refreshing."""
    if plan.latent_update is None:
        return lax.cond(fresh, lambda: refresh(state), lambda: state)
    update = {"candidates": _by_candidates, "gibbs": _by_gibbs, "slice": _by_slice}
    return _settle(state, *update[plan.latent_update](key, state, rows, fresh))


def refresh(state: State) -> State:
    """The state with its residuals and weights computed from nothing."""
    current = state.bins[LATENT]
    options = _at_candidates(state, current[None], jnp.bool_(True))
    return _settle(state, current, options.at(jnp.int32(0)))


def _by_candidates(key: Array, state: State, rows: Rows, fresh: Array) -> tuple[Array, _Fit]:
    """Keep u or take one of a few uniform bins, in proportion to their posterior."""
    current, widths = state.bins[LATENT], state.log_widths
    uniform = open_uniform(key, (_CANDIDATES, len(current)), widths.dtype)
    latent = jnp.vstack([current, (uniform[1:] * len(widths)).astype(current.dtype)])
    options = _at_candidates(state, latent, fresh)
    choice = _draw(options, widths[latent], jnp.int32(0), uniform[0])
    return _select(latent, choice), options.at(choice)


def _by_gibbs(key: Array, state: State, rows: Rows, fresh: Array) -> tuple[Array, _Fit]:
    """Draw from the full conditional over every bin of u."""
    widths, padded = state.log_widths, len(rows.live)

    def draw(part: tuple[Array, Fitted, Array, Array]) -> tuple[Array, _Fit]:
        bins, fitted, response, uniform = part
        current = bins[LATENT].astype(jnp.int32)
        options = _options(
            lambda heaps: at_every_latent(heaps, bins, len(widths), fresh),
            current,
            state._replace(fitted=fitted, response=response),
            fresh,
        )
        choice = _draw(options, widths, current, uniform)
        return choice.astype(bins.dtype), options.at(choice)

    whole = state.bins, state.fitted, state.response, open_uniform(key, (padded,), widths.dtype)
    size = max(size for size in range(1, _GIBBS_ROWS + 1) if padded % size == 0)
    parts = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, size), -2, 0), whole)
    drawn: tuple[Array, _Fit] = jax.tree.map(jnp.ravel, lax.map(draw, parts))
    return drawn


class _Slice(NamedTuple):
    """Each row's interval of bins, which is a single bin once the row is done."""

    attempt: Array
    low: Array
    high: Array
    fit: _Fit


def _by_slice(key: Array, state: State, rows: Rows, fresh: Array) -> tuple[Array, _Fit]:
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
            options.at(jnp.int32(k)).log_likelihood() + widths[latent[k]] for k in (0, 1)
        )
        done = once(jnp.greater, after, before + drop) | (point == current) | (low == high)
        low = jnp.where(done, point, jnp.where(point < current, point + 1, low))
        high = jnp.where(done, point, jnp.where(point > current, point - 1, high))
        # A row that is not done has either more to try, or nothing left but its current u.
        return _Slice(attempt + 1, low, high, options.at(done.astype(jnp.int32)))

    low = jnp.zeros(current.shape, jnp.int32)
    high = jnp.where(rows.live, len(widths) - 1, low)
    start = _Slice(jnp.int32(0), low, high, _Fit(*state.fitted))
    end = lax.while_loop(lambda carry: jnp.any(carry.low < carry.high), shrink, start)
    return end.low.astype(current.dtype), end.fit


def _at_candidates(state: State, latent: Array, fresh: Array) -> _Options:
    """The options `latent` (option, row), of which the first is the current u."""
    return _options(
        lambda heaps: at_latent(heaps, state.bins, latent, fresh),
        jnp.int32(0),
        state,
        fresh,
    )


def _options(
    evaluate: Callable[[Heaps], Array], current: Array, state: State, fresh: Array
) -> _Options:
    location = evaluate(state.location.heaps)
    scale = jnp.zeros_like(location) if state.scale is None else evaluate(state.scale.heaps)
    residual = state.fitted.residual + _select(location, current)
    log_weight = jnp.log(state.fitted.weight) + _select(scale, current)
    origin = _Fit(
        jnp.where(fresh, state.response, residual),
        jnp.where(fresh, -jnp.log(state.base_variance), log_weight),
    )
    return _Options((location, scale), origin)


def _draw(options: _Options, log_prior: Array, current: Array, uniform: Array) -> Array:
    """An option for each row, in proportion to prior times likelihood."""
    reference = options.at(current).log_likelihood() + log_prior[current]

    def add(total: Array, option: Array) -> tuple[Array, Array]:
        log_odds = options.at(option).log_likelihood() + take(log_prior, option) - reference
        total += jnp.exp(jnp.minimum(log_odds, _LOG_ODDS_CAP))
        return total, total

    each = jnp.arange(len(log_prior), dtype=np.int32)
    total, cumulative = lax.scan(add, jnp.zeros_like(uniform), each)
    target, start = uniform * total, jnp.zeros(uniform.shape, jnp.int32)
    return lax.scan(lambda count, line: (count + (line < target), None), start, cumulative)[0]


def _select(table: Array, option: Array) -> Array:
    if option.ndim == 0:
        return take(table, option)
    return pick(table, option, jnp.arange(len(option), dtype=np.int32))


def _settle(state: State, latent: Array, fit: _Fit) -> State:
    fitted = Fitted(fit.residual, jnp.exp(fit.log_weight))
    return state._replace(bins=put(state.bins, jnp.int32(LATENT), latent), fitted=fitted)
