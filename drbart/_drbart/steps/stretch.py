"""The step that multiplies a forest's leaves and their scale by one factor.

Given the leaves, their scale is known to a few percent, and where the rows say little the leaves
follow the scale. So the two creep together. This step holds the leaves' ratios to the scale fixed,
which is the other half of interweaving (Yu and Meng 2011). It lets a hard forest fade out where
soft trees suffice, and come back where they do not.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import Float

from drbart._drbart.state import Context, Counts, State, Step, Where
from drbart._math import normal_from, open_uniform
from drbart._tiles import Tile
from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import LATENT
from drbart._types import Key, Scalar
from drbart._xla import once

_OFFERS = 6
"""How many Metropolis steps are made on the factor. They need no pass over the rows."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class StretchForests(Step):
    """For forests of the location whose leaves are normal, with a half-Cauchy scale."""

    names: tuple[str, ...]
    stream = 11

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        rows = context.rows(state)
        for name, own in zip(self.names, random.split(key, len(self.names)), strict=True):
            kernel, forest = context.term(name), state.terms[name]
            values = _at_own_bins(name, state, context)
            forest, fitted = stretch(own, forest, values, state.by_row.fitted, kernel.prior, rows)
            state = state.with_term(name, forest).with_rows(fitted=fitted)
        return state, {}


def _at_own_bins(name: str, state: State, context: Context) -> Float[Array, "row"]:
    def values(tile: Tile) -> Float[Array, "row"]:
        bins = tile.of(state.by_row.bins)
        where = Where(bins, LATENT, len(state.log_widths), bins[LATENT][None])
        found: Array = context.term(name).evaluate(state.terms[name], None, where)[0]
        return found

    return context.data.tiles.fill(values, jnp.zeros_like(state.by_row.response))


def stretch(
    key: Key,
    forest: Ensemble,
    values: Float[Array, "row"],
    fitted: Fitted,
    prior: ForestPrior,
    rows: Rows,
) -> tuple[Ensemble, Fitted]:
    """The forest, which has these `values`, after a random walk on the log of the factor."""
    information, score = rows.evidence(values, fitted)
    over_median = prior.leaf_precision / forest.leaf_precision

    def log_density(log_factor: Scalar) -> Scalar:
        rise = jnp.expm1(log_factor)
        of_scale = log_factor - jnp.log1p(over_median * jnp.exp(2 * log_factor))
        return rise * (score - information * rise / 2) + of_scale

    def offer(present: Scalar, uniform: Float[Array, "3"]) -> tuple[Scalar, None]:
        # The steps' sizes run from 0.02 to 1, since the rows may say much or nothing.
        new = once(lambda: present + normal_from(uniform[0]) * jnp.exp(-4 * uniform[1]))
        accepted = once(lambda: log_density(new) - log_density(present) > jnp.log(uniform[2]))
        return jnp.where(accepted, new, present), None

    uniforms = open_uniform(key, (_OFFERS, 3), values.dtype)
    factor = once(jnp.exp, lax.scan(offer, jnp.zeros_like(score), uniforms)[0])
    forest = forest._replace(
        heaps=forest.heaps._replace(value=factor * forest.heaps.value),
        leaf_precision=forest.leaf_precision / factor**2,
    )
    return forest, fitted._replace(residual=fitted.residual - (factor - 1) * values)
