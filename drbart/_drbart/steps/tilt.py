"""The prior of u: the widths of its bins, and the tilt that makes their probabilities follow x.

The tilt is a forest t(x), under which P(u > s | x) = (1 - s)^rate with rate = exp(-t). So
-log(1 - u) is an exponential waiting time, and each bin of u is a stretch of that time. To update
the tilt, each row's time is drawn within its bin. Given the times, t is the log scale of an
exponential, which has the likelihood of a variance forest. The times are then forgotten.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.nn import log_softmax
from jaxtyping import Float, Int, UInt

from drbart._drbart.state import Context, Counts, State, Step, Where
from drbart._drbart.sums import TermValues
from drbart._math import open_uniform
from drbart._tiles import Tile
from drbart._trees.forest import Fitted, Rows
from drbart._trees.heap import LATENT
from drbart._trees.hyper import GammaConditional, update_leaf_shape
from drbart._types import Key
from drbart._xla import look_up, once, sums

_FOREVER = 1e20


class HazardBins(NamedTuple):
    """Bins of u on the scale of the waiting time: where each starts, and how long it lasts."""

    start: Float[Array, "*bin"]
    length: Float[Array, "*bin"]

    @classmethod
    def of_widths(cls, log_widths: Float[Array, "bin"]) -> "HazardBins":
        def back(log_rest: Array, log_width: Array) -> tuple[Array, Array]:
            return jnp.logaddexp(log_rest, log_width), jnp.logaddexp(0, log_width - log_rest)

        return cls.of_lengths(lax.scan(back, log_widths[-1], log_widths[:-1], reverse=True)[1])

    @classmethod
    def of_lengths(cls, lengths: Float[Array, "bin-1"]) -> "HazardBins":
        """The bins with these lengths, and a last one that never ends."""
        start = jnp.pad(jnp.cumsum(lengths), (1, 0))
        return cls(start, jnp.pad(lengths, (0, 1), constant_values=_FOREVER))

    def at(self, bins: UInt[Array, "*candidate row"]) -> "HazardBins":
        return HazardBins(*(look_up(array, bins) for array in self))

    def log_probability(self, rate: Array | float) -> Array:
        return jnp.log(-jnp.expm1(-rate * self.length)) - rate * self.start

    def probability(self, rate: Array) -> Array:
        return -jnp.expm1(-rate * self.length) * jnp.exp(-rate * self.start)

    def wait(self, uniform: Float[Array, "row"], rate: Float[Array, "row"]) -> Float[Array, "row"]:
        """A draw of how far into its bin each row's waiting time goes."""
        return -jnp.log1p(uniform * jnp.expm1(-rate * self.length)) / rate


def rate_of(state: State, context: Context) -> Float[Array, "row"] | None:
    """Each row's rate, or None if the model has no tilt."""
    bins = state.by_row.bins
    where = Where(bins, LATENT, 1, jnp.zeros_like(bins[:1]))
    tilt = TermValues(context.terms, state.terms, context.data.by_row.designs).varying(
        "tilt", where
    )
    return None if tilt is None else jnp.exp(-tilt[0])


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateTilt(Step):
    """One move of each tree of the tilt. It leaves each row's rate in the state."""

    name: str
    stream = 5

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        time_key, tree_key = random.split(key)
        bins, own_key = HazardBins.of_widths(state.log_widths), context.data.shards.own(time_key)

        def times(tile: Tile) -> Fitted:
            rate = rate_of(*context.within(tile, state))
            assert rate is not None
            own = bins.at(tile.line(state.by_row.bins, jnp.int32(LATENT)))
            uniform = open_uniform(tile.own(own_key), rate.shape, rate.dtype)
            return Fitted(own.start + once(HazardBins.wait, own, uniform, rate), rate)

        fitted = context.data.tiles.fill(times, jax.tree.map(jnp.ones_like, state.by_row.fitted))
        forest, (_, rate), counts = context.term(self.name).update(
            tree_key, state.terms[self.name], fitted, None, context.rows(state)
        )
        return state.with_term(self.name, forest).with_rows(rate=rate), {self.name: counts}

    def no_counts(self, context: Context) -> Counts:
        return {self.name: context.term(self.name).no_counts()}


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateTiltScale(Step):
    """A step of the scale of the tilt's leaves."""

    name: str
    stream = 6

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        forest = update_leaf_shape(key, state.terms[self.name], context.term(self.name).prior)
        return state.with_term(self.name, forest), {}


@dataclass(frozen=True)
class Widths:
    """The widths of the bins of u, which are Dirichlet(1, ..., 1) since the cuts are uniform."""

    stream = 2

    def __call__(self, key: Key, state: State, context: Context) -> list[GammaConditional[State]]:
        if state.by_row.rate is None:
            return [_untilted_widths(state, context.rows(state))]
        return [_tilted_widths(key, state, state.by_row.rate, context.rows(state))]


def _untilted_widths(state: State, rows: Rows) -> GammaConditional[State]:
    each = np.arange(len(state.log_widths), dtype=rows.bins.dtype)[:, None]

    def count(tile: Tile) -> Int[Array, "bin"]:
        latent, live = tile.line(rows.bins, jnp.int32(LATENT)), tile.of(rows.live)
        return sums((live & (latent == each)).astype(jnp.int32))[0]

    counts = rows.total(count, jnp.zeros(len(each), jnp.int32))

    def apply(state: State, log_variates: Float[Array, "bin"]) -> State:
        return state._replace(log_widths=log_softmax(log_variates))

    return GammaConditional(1 + counts.astype(state.log_widths.dtype), apply)


def _tilted_widths(
    key: Key, state: State, rate: Float[Array, "row"], rows: Rows
) -> GammaConditional[State]:
    """Under the same prior, a bin's length is exponential, at a rate of the number of bins above.

    Given the share of its own bin that each row waits through, every length is then a gamma.
    """
    bins, real, key = HazardBins.of_widths(state.log_widths), rate.dtype, rows.shards.own(key)
    each = np.arange(len(state.log_widths) - 1, dtype=rows.bins.dtype)[:, None]

    def evidence(tile: Tile) -> list[Float[Array, "bin-1"]]:
        latent = tile.line(rows.bins, jnp.int32(LATENT))
        live, own_rate = tile.of((rows.live, rate))
        own, uniform = bins.at(latent), open_uniform(tile.own(key), latent.shape, real)
        share = once(lambda u: own.wait(u, own_rate) / own.length, uniform)
        within, beyond = live & (latent == each), live & (latent > each)
        waited = jnp.where(within, own_rate * share, jnp.where(beyond, own_rate, 0))
        return sums(within.astype(real), waited)

    counts, exposure = rows.total(evidence, [jnp.zeros(len(each), real)] * 2)

    def apply(state: State, log_variates: Float[Array, "bin-1"]) -> State:
        lengths = jnp.exp(log_variates) / (exposure + np.arange(len(each), 0, -1, dtype=real))
        return state._replace(log_widths=HazardBins.of_lengths(lengths).log_probability(1.0))

    return GammaConditional(1 + counts, apply)
