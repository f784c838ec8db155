"""The hyperparameters, which are independent of each other given the trees and u.

Every conditional here is a function of gamma variates. They are drawn in one call, which
compiles much faster than one call each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.flatten_util import ravel_pytree
from jax.nn import log_softmax, softmax

from drbart._hazards import Stretches
from drbart._math import log_gamma, log_gamma_function, normal_from, open_uniform
from drbart._sampler.state import Fitted, Plan, Prior, Rows, State
from drbart._trees.heap import LATENT
from drbart._xla import once, sums

MAX_CONCENTRATION = 100
"""For each usable column. Beyond it the split probabilities are as good as uniform."""


class _Conditional(NamedTuple):
    shapes: Array
    apply: Callable[[State, Array], State]
    """Takes the logs of gamma variates with those shapes."""


def update_hyperparameters(
    key: Array, state: State, prior: Prior, rows: Rows, rate: Array | None, plan: Plan
) -> State:
    """`rate` is each row's, if u is tilted."""
    walk_key, gamma_key, time_key = random.split(key, 3)
    conditionals = []
    if plan.learn_base_variance:
        conditionals.append(_base_variance(state, prior, rows))
    if plan.learn_leaf_scale:
        conditionals.append(_leaf_scale(state, prior))
    if plan.sparse:
        conditionals.append(_sparsity(walk_key, state, prior, plan.sparse))
    if plan.learn_widths:
        widths = _widths(state, rows) if rate is None else _lengths(time_key, state, rows, rate)
        conditionals.append(widths)
    if conditionals:
        shapes, unravel = ravel_pytree([conditional.shapes for conditional in conditionals])
        variates = unravel(log_gamma(gamma_key, shapes))
        for conditional, own in zip(conditionals, variates, strict=True):
            state = conditional.apply(state, own)
    return state


def _base_variance(state: State, prior: Prior, rows: Rows) -> _Conditional:
    """The conjugate inverse gamma."""
    residual, weight = state.fitted
    (squares,) = rows.shards.total(sums(jnp.where(rows.live, weight * residual**2, 0)))
    rate = (prior.base_variance_df * prior.base_variance + state.base_variance * squares) / 2

    def apply(state: State, log_variate: Array) -> State:
        variance = rate * jnp.exp(-log_variate)
        fitted = Fitted(residual, weight * (state.base_variance / variance))
        return state._replace(base_variance=variance, fitted=fitted)

    return _Conditional((prior.base_variance_df + rows.size) / 2, apply)


def _leaf_scale(state: State, prior: Prior) -> _Conditional:
    """A half-Cauchy scale is a precision of Gamma(1/2, rate), with rate of Gamma(1/2, median)."""
    forest = state.location
    (squares,) = sums(forest.heaps.value.ravel() ** 2)
    leaves = (forest.heaps.trees + forest.splits.sum()).astype(forest.leaf_precision.dtype)

    def apply(state: State, log_variates: Array) -> State:
        for_rate, for_precision = jnp.exp(log_variates)
        rate = for_rate / (forest.leaf_precision + prior.location.leaf_precision)
        precision = for_precision / (rate + squares / 2)
        return state._replace(location=state.location._replace(leaf_precision=precision))

    return _Conditional(jnp.stack([1, (leaves + 1) / 2]), apply)


def _sparsity(key: Array, state: State, prior: Prior, roles: tuple[str, ...]) -> _Conditional:
    """Linero's (2018) Dirichlet on the split probabilities, after a step of its concentration."""
    forests = [getattr(state, role) for role in roles]
    before = jnp.stack([forest.concentration for forest in forests])
    splits = jnp.stack([forest.splits for forest in forests]).astype(before.dtype)
    usable = jnp.stack([getattr(prior, role).usable for role in roles])
    columns = usable.sum(1, dtype=before.dtype)
    uniform = open_uniform(key, (len(roles), 2), before.dtype)
    after = jax.vmap(_step_concentration)(uniform, before, splits, columns)

    def apply(state: State, log_variates: Array) -> State:
        probability = softmax(jnp.where(usable, log_variates, -jnp.inf))
        for k, role in enumerate(roles):
            learned = {"concentration": after[k], "feature_probability": probability[k]}
            state = state._replace(**{role: getattr(state, role)._replace(**learned)})
        return state

    return _Conditional((after / columns)[:, None] + splits, apply)


def _step_concentration(uniform: Array, current: Array, splits: Array, columns: Array) -> Array:
    """A random walk on its log, with the split probabilities integrated out."""
    both = current * jnp.exp(jnp.stack([0, 2 * normal_from(uniform[0])]))
    # The Dirichlet-multinomial is a product of rising factorials, over that of the totals.
    each, total = both / columns, splits.sum()
    (ends,) = sums(jnp.where(splits > 0, log_gamma_function(each[:, None] + splits), 0))
    start, *whole = log_gamma_function(jnp.stack([each, both, both + total]))
    evidence = ends - jnp.sum(splits > 0, dtype=start.dtype) * start + whole[0] - whole[1]
    # concentration / (concentration + columns) is Beta(1/2, 1).
    old, new = evidence + jnp.log(both) / 2 - 3 / 2 * jnp.log(both + columns)
    accepted = (jnp.log(uniform[1]) < new - old) & (both[1] < MAX_CONCENTRATION * columns)
    return jnp.where(accepted, both[1], current)


def _widths(state: State, rows: Rows) -> _Conditional:
    """The bins of u lie between uniform points, so their widths are Dirichlet(1, ..., 1)."""
    each = np.arange(len(state.log_widths), dtype=state.bins.dtype)[:, None]
    within = rows.live & (state.bins[LATENT] == each)
    (counts,) = rows.shards.total(sums(within.astype(jnp.int32)))

    def apply(state: State, log_variates: Array) -> State:
        return state._replace(log_widths=log_softmax(log_variates))

    return _Conditional(1 + counts.astype(state.log_widths.dtype), apply)


def _lengths(key: Array, state: State, rows: Rows, rate: Array) -> _Conditional:
    """The same prior under a tilt: a bin's length is exponential, at the count of bins above it.

    Given the share of its own bin that each row waits through, every length is a gamma.
    """
    latent, real = state.bins[LATENT], state.log_widths.dtype
    own = Stretches.of_widths(state.log_widths).at(latent)
    uniform = open_uniform(rows.shards.own(key), rate.shape, real)
    share = once(lambda u: own.wait(u, rate) / own.length, uniform)
    each = np.arange(len(state.log_widths) - 1, dtype=latent.dtype)[:, None]
    within, beyond = rows.live & (latent == each), rows.live & (latent > each)
    waited = jnp.where(within, rate * share, jnp.where(beyond, rate, 0))
    counts, exposure = rows.shards.total(sums(within.astype(real), waited))

    def apply(state: State, log_variates: Array) -> State:
        lengths = jnp.exp(log_variates) / (exposure + np.arange(len(each), 0, -1, dtype=real))
        return state._replace(log_widths=Stretches.of_lengths(lengths).log_probability(1.0))

    return _Conditional(1 + counts, apply)
