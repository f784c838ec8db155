"""One sweep of the sampler, and a run of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from drbart._sampler.backfit import BackfitInfo, backfit
from drbart._sampler.hyper import update_hyperparameters
from drbart._sampler.latent import update_latent
from drbart._sampler.leaves import LocationLeaves, ScaleLeaves
from drbart._sampler.response import update_response
from drbart._sampler.state import Plan, Prior, Rows, State
from drbart._trees.heap import LATENT
from drbart._xla import sums

_FRESH_EVERY = 32
"""Sweeps between recomputations of the running residuals."""


class SweepInfo(NamedTuple):
    """Counts, which add up over sweeps."""

    location: BackfitInfo
    scale: BackfitInfo
    latent_moved: Array
    """The share of rows whose u changed."""


def sweep(
    key: Array, state: State, prior: Prior, rows: Rows, plan: Plan, fresh: Array
) -> tuple[State, SweepInfo]:
    """Every location tree, every variance tree, every u, then the hyperparameters."""
    keys = random.split(key, 5)
    leaves = LocationLeaves(state.location.leaf_precision)
    forest, fitted, location_info = backfit(
        keys[0], state.location, state.fitted, state.bins, leaves, prior.location, rows
    )
    state, scale_info = state._replace(location=forest, fitted=fitted), BackfitInfo.none()
    if state.scale is not None and prior.scale is not None:
        variances = ScaleLeaves(state.scale.leaf_precision)
        forest, fitted, scale_info = backfit(
            keys[1], state.scale, state.fitted, state.bins, variances, prior.scale, rows
        )
        state = state._replace(scale=forest, fitted=fitted)

    before = state.bins[LATENT]
    state = update_latent(keys[2], state, rows, plan, fresh)
    (moved,) = sums((rows.live & (state.bins[LATENT] != before)).astype(jnp.int32))
    if plan.has_floor:
        state = update_response(keys[3], state, prior, rows)
    state = update_hyperparameters(keys[4], state, prior, rows, plan)
    return state, SweepInfo(location_info, scale_info, moved.astype(rows.size.dtype) / rows.size)


def run_sweeps(
    key: Array, state: State, prior: Prior, rows: Rows, start: Array, stop: Array, *, plan: Plan
) -> tuple[State, SweepInfo]:
    """Sweeps `start` to `stop` of the chain with this key, however the chain is cut into runs."""

    def step(index: Array, carry: tuple[State, SweepInfo]) -> tuple[State, SweepInfo]:
        fresh = index % _FRESH_EVERY == 0
        state, info = sweep(random.fold_in(key, index), carry[0], prior, rows, plan, fresh)
        return state, jax.tree.map(jnp.add, carry[1], info)

    nothing = SweepInfo(BackfitInfo.none(), BackfitInfo.none(), jnp.zeros_like(rows.size))
    return lax.fori_loop(start, stop, step, (state, nothing))
