"""The forest t(x) that moves probability between the bins of u, at the rate exp(-t).

Each row's waiting time is drawn within its bin. Given those, t is the log scale of an exponential,
which has the likelihood of a variance forest. The times are then forgotten.
"""

import jax.numpy as jnp
from jax import Array, random

from drbart._hazards import Stretches
from drbart._math import normal_from, open_uniform
from drbart._sampler.backfit import BackfitInfo, backfit
from drbart._sampler.leaves import TiltLeaves
from drbart._sampler.state import Ensemble, Fitted, ForestPrior, Rows, State
from drbart._trees.evaluate import at_latent
from drbart._trees.heap import LATENT
from drbart._xla import once, sums


def shape_limits(guess: Array) -> tuple[Array, Array]:
    """Of a learned leaf shape: scales from a hundredth of the guess to thrice it.

    Below a shape of 1, a leaf's tails are long enough to overflow a rate.
    """
    return jnp.clip(1, guess / 9, guess), 1e4 * guess


def rate_of(forest: Ensemble, bins: Array) -> Array:
    return jnp.exp(-at_latent(forest.heaps, bins, jnp.zeros_like(bins[:1]), latent_bins=1)[0])


def update_tilt(
    key: Array, forest: Ensemble, state: State, prior: ForestPrior, rows: Rows
) -> tuple[Ensemble, Array, BackfitInfo]:
    """The forest after a move of each tree, and each row's rate under it."""
    time_key, tree_key = random.split(key)
    latent = state.bins[LATENT]
    rate = rate_of(forest, state.bins)
    own = Stretches.of_widths(state.log_widths).at(latent)
    uniform = open_uniform(rows.shards.own(time_key), rate.shape, rate.dtype)
    time = own.start + once(Stretches.wait, own, uniform, rate)
    leaves = TiltLeaves(forest.leaf_precision)
    forest, fitted, info = backfit(
        tree_key, forest, Fitted(time, rate), state.bins, leaves, prior, rows
    )
    return forest, fitted.weight, info


def update_tilt_scale(key: Array, forest: Ensemble, prior: ForestPrior) -> Ensemble:
    """A random walk on the log of the leaves' shape a, where 1/√a is a truncated half-Cauchy."""
    current, guess = forest.leaf_precision, prior.leaf_precision
    leaves = (forest.heaps.trees + forest.splits.sum()).astype(current.dtype)
    uniform = open_uniform(key, (2,), current.dtype)
    proposed = once(lambda u: current * jnp.exp(3 * normal_from(u) / jnp.sqrt(leaves)), uniform[0])

    def log_ratio(value: Array) -> Array:
        return TiltLeaves(proposed).log_prior(value) - TiltLeaves(current).log_prior(value)

    def log_cauchy(shape: Array) -> Array:
        return jnp.log(shape) / 2 - jnp.log(shape + guess)

    # A node that is not a leaf holds zero.
    values, at_zero = forest.heaps.value.ravel(), log_ratio(jnp.zeros_like(current))
    (gain,) = sums(jnp.where(values == 0, 0, log_ratio(values) - at_zero))
    gain += leaves * at_zero + log_cauchy(proposed) - log_cauchy(current)
    least, most = shape_limits(guess)
    accepted = (jnp.log(uniform[1]) < gain) & (least <= proposed) & (proposed <= most)
    return forest._replace(leaf_precision=once(jnp.where, accepted, proposed, current))
