"""A sweep of DR-BART's sampler: which steps a model needs, and the loop over them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from drbart._drbart.likelihoods.atoms import UpdateAtoms, UpdateParts
from drbart._drbart.state import Context, Counts, Kernel, Likelihood, State, Step
from drbart._drbart.steps.groups import UpdateGroups
from drbart._drbart.steps.latent import LatentUpdate, Refresh, UpdateLatent
from drbart._drbart.steps.levels import UpdateLevels
from drbart._drbart.steps.parts import (
    Hyperparameter,
    OfTerm,
    Sparsity,
    UpdateHyperparameters,
    UpdateResponse,
    UpdateScales,
    UpdateTerms,
)
from drbart._drbart.steps.stretch import StretchForests
from drbart._drbart.steps.tilt import UpdateTilt, UpdateTiltScale, Widths
from drbart._drbart.terms.ensemble import ForestKernel
from drbart._drbart.terms.group import GroupKernel
from drbart._types import Key
from drbart._xla import apart

_BACKFITTED = "location", "scale"
"""The roles whose terms are fitted to the running residuals. The others have steps of their own."""

_FRESH_EVERY = 32
"""How many sweeps go by before the fit of the rows is computed anew."""


def build_steps(
    terms: Sequence[Kernel[Any]],
    likelihood: Likelihood,
    latent_update: LatentUpdate | None,
    *,
    passes: int = 1,
    learn_widths: bool = False,
    level_bins: int | None = None,
    unknown_parts: bool = False,
) -> tuple[Step, ...]:
    """The steps of a sweep: the terms, then all that is latent, then the hyperparameters.

    Args:
        latent_update: How u is redrawn, or None if no forest splits on it.
        passes: How many times each term is updated.
        level_bins: The number of bins in an ordering of levels, or None if there is no category.
        unknown_parts: Whether the bounds of any censored row hold an atom.
    """
    forests = [term for term in terms if isinstance(term, ForestKernel)]
    backfitted = [term for term in terms if term.role in _BACKFITTED]
    steps: list[Step] = []
    # Groups come first, so that at the start no tree tries to make up for their effects.
    if groups := tuple(term.name for term in backfitted if isinstance(term, GroupKernel)):
        steps.append(UpdateGroups(groups))
    if stretched := tuple(forest.name for forest in forests if forest.stretched):
        steps.append(StretchForests(stretched))
    steps.append(UpdateTerms(tuple(term.name for term in backfitted if term.has_update), passes))
    if level_bins is not None:
        steps.append(UpdateLevels(level_bins))
    for tilt in (forest for forest in forests if forest.role == "tilt"):
        steps.append(UpdateTilt(tilt.name))
        if tilt.leaf_prior.learned:
            steps.append(UpdateTiltScale(tilt.name))
    if latent_update is None:
        steps.append(Refresh())
    else:
        steps.append(UpdateLatent(latent_update, marginal=likelihood.integrates_response))
    if unknown_parts:
        steps.append(UpdateParts())
    if likelihood.augments:
        steps.append(UpdateResponse())
    if of_atoms := tuple(term.name for term in terms if term.role == "atom"):
        steps.append(UpdateAtoms(of_atoms))
    if scales := tuple(term.name for term in terms if term.has_scale_prior):
        steps.append(UpdateScales(scales))
    hyperparameters: list[Hyperparameter] = [OfTerm(term.name) for term in terms]
    if sparse := tuple(forest.name for forest in forests if forest.sparse):
        hyperparameters.append(Sparsity(sparse))
    if learn_widths:
        hyperparameters.append(Widths())
    return checked_order([*steps, UpdateHyperparameters(tuple(hyperparameters))])


def checked_order(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The steps, unless one would use an unknown that was integrated out and not yet redrawn."""
    stale: frozenset[str] = frozenset()
    for step in steps:
        if used := stale - step.redraws - step.integrates_out:
            raise ValueError(f"{step} would condition on a stale {min(used)}. Redraw that first.")
        stale = step.integrates_out
    if stale:
        raise ValueError(f"The sweep would end with a stale {min(stale)}. Redraw that last.")
    return tuple(steps)


def sweep(key: Key, state: State, context: Context) -> tuple[State, Counts]:
    """Each step once. They are unrolled while tracing, so the loop costs nothing."""
    keys = random.split(key, 1 + max(step.stream for step in context.steps))
    counts = {"sweeps": jnp.int32(1)}
    for step in context.steps:
        given = step, keys[step.stream], state, context
        # The terms are each compiled apart already.
        call = type(step).__call__
        state, own = call(*given) if isinstance(step, UpdateTerms) else apart(call, *given)
        counts |= own
    return state.with_rows(rate=None), counts


def run_sweeps(
    key: Key, state: State, context: Context, start: Array, stop: Array
) -> tuple[State, Counts]:
    """Sweeps `start` to `stop` of the chain with this key, however the chain is cut into calls."""

    def one(index: Array, carry: tuple[State, Counts]) -> tuple[State, Counts]:
        given = context._replace(fresh=index % _FRESH_EVERY == 0)
        state, counts = sweep(random.fold_in(key, index), carry[0], given)
        return state, jax.tree.map(jnp.add, carry[1], counts)

    return lax.fori_loop(start, stop, one, (state, no_counts(context)))


def no_counts(context: Context) -> Counts:
    """The counts of all the steps before any sweep."""
    nothing = {"sweeps": jnp.int32(0)}
    for step in context.steps:
        nothing |= step.no_counts(context)
    return nothing
