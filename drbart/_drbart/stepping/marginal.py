"""The conditional density of the offset, in a form under which it can move far in one step.

Plain Gibbs sampling holds the offset in place twice over. Given u, each row is in one narrow
component of its mixture. And given the forest's level, the offset's own level cannot change. So:

1. u is summed out, which leaves each row's whole mixture. It is drawn again after the move.
2. When the offset's weighted mean rises, the level of a forest of the location falls by as much,
   through an equal change in all of its leaves. That is a shear of the parameters, whose Jacobian
   is one, so it only adds the leaves' normal prior to the density.

The weights of that mean depend on nothing that the move changes, so the move is exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, nn, random
from jaxtyping import Float

from drbart._drbart.likelihoods.normal import ModelledResponse
from drbart._drbart.state import RowFit, Where
from drbart._drbart.stepping.chain import StepState, Target, with_offset
from drbart._drbart.steps.tilt import HazardBins, rate_of
from drbart._drbart.sums import Candidates, TermValues, select
from drbart._jit import nested_jit
from drbart._trees.forest import Fitted
from drbart._trees.heap import LATENT, is_leaf
from drbart._types import Key, Scalar
from drbart._xla import once, put

_LEVEL = "location"
"""The forest whose level moves: the first that multiplies no column, which every model has."""


class OffsetDensity(NamedTuple):
    """What one state says of the offset. All but the first two fields are standardised."""

    offset: Float[Array, "row"]
    """The state's own offset, from which changes are measured."""
    spread: Scalar
    fit: RowFit
    """The residual and the log precision of each row in each bin of u, as (bin, row)."""
    log_weight: Float[Array, "bin #row"]
    shares: Float[Array, "row"]
    """Each row's weight in the offset's mean, in proportion to the precision of its mixture."""
    level_information: Scalar
    level_score: Scalar
    """The curvature and the slope of the leaves' log prior, as the forest's level rises."""

    def log_density(self, offset: Float[Array, "row"]) -> Scalar:
        """The log likelihood of an offset, up to a constant, with the prior of its level."""
        rise, fit = self.moved(offset)
        rows = nn.logsumexp(self.log_joint(fit), axis=0)
        return rows.sum() + rise * (self.level_score - self.level_information * rise / 2)

    def moved(self, offset: Float[Array, "row"]) -> tuple[Scalar, RowFit]:
        """How far the forest's level rises under this offset, and the fit of the rows then."""
        change = (offset - self.offset) / self.spread
        rise = -jnp.sum(self.shares * change)
        return rise, self.fit._replace(residual=self.fit.residual - (change + rise))

    def log_joint(self, fit: RowFit) -> Float[Array, "bin row"]:
        return self.log_weight + ModelledResponse().log_likelihood(fit)


@nested_jit
def offset_density(state: StepState, target: Target) -> OffsetDensity:
    """The density of the offset, given the terms and the true responses of this state."""
    inner, context, rows = state.inner, target.context, len(state.offset)
    bins, response, fitted, *_ = inner.by_row
    terms = TermValues(context.terms, inner.terms, context.data.by_row.designs)
    where = Where(bins, LATENT, len(inner.log_widths))
    every = Candidates.of(terms, where, bins[LATENT].astype(np.int32), response, fitted).at(None)
    fit = RowFit(*(table[:, :rows] for table in every))
    log_weight = inner.log_widths[:, None]
    if (rate := rate_of(inner, context)) is not None:
        hazards = HazardBins(*(own[:, None] for own in HazardBins.of_widths(inner.log_widths)))
        log_weight = hazards.log_probability(rate[:rows])

    weight = jnp.exp(log_weight)
    centred = fit.residual - jnp.sum(weight * fit.residual, axis=0)
    precision = 1 / jnp.sum(weight * (centred**2 + jnp.exp(-fit.log_precision)), axis=0)
    forest = inner.terms[_LEVEL]
    prior, trees = forest.leaf_precision, forest.heaps.trees
    return OffsetDensity(
        state.offset,
        target.spread,
        fit,
        log_weight,
        precision / precision.sum(),
        level_information=prior * forest.leaves / trees**2,
        level_score=-prior * forest.heaps.value.sum() / trees,
    )


@jax.jit
def moved_to(
    key: Key, state: StepState, offset: Float[Array, "row"], density: OffsetDensity, target: Target
) -> StepState:
    """The state under a draw from `density`, with the level that goes with it and a new u."""
    rise, fit = density.moved(offset)
    state = with_offset(state, offset, target)
    forest, rows = state.inner.terms[_LEVEL], state.inner.by_row
    values = forest.heaps.value + is_leaf(forest.heaps) * (rise / forest.heaps.trees)
    inner = state.inner.with_term(
        _LEVEL, forest._replace(heaps=forest.heaps._replace(value=values))
    )

    def with_padding(new: Float[Array, "row"], old: Array) -> Array:
        return jnp.concatenate([new.astype(old.dtype), old[len(new) :]])

    choice = once(partial(random.categorical, axis=0), key, density.log_joint(fit))
    old = RowFit(rows.fitted.residual - rise, jnp.log(rows.fitted.precision))
    chosen = jax.tree.map(lambda table, own: with_padding(select(table, choice), own), fit, old)
    bins = put(rows.bins, jnp.int32(LATENT), with_padding(choice, rows.bins[LATENT]))
    fitted = Fitted(chosen.residual, jnp.exp(chosen.log_precision))
    return state._replace(inner=inner.with_rows(bins=bins, fitted=fitted))
