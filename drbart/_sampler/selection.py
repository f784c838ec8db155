"""One sweep of the model of the survey weights: a gamma regression on a sum of forests.

Each weight is gamma with a known shape, and the log of its mean is the sum of the forests. The
leaves and their learned scale have the priors of the tilt, whose waiting times are the case of
shape one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random

from drbart._sampler.backfit import backfit
from drbart._sampler.leaves import GammaLeaves
from drbart._sampler.state import Ensemble, Fitted, ForestPrior, Rows
from drbart._sampler.tilt import update_tilt_scale
from drbart._trees.evaluate import at_latent
from drbart._trees.heap import LATENT, Heaps
from drbart._xla import HostOrDevice, sums


class WeightData(NamedTuple):
    weights: Array
    """(row,)"""
    bins: Array
    """(column, row)"""
    rows: Rows
    priors: ForestPrior
    """Each array has one more axis in front, for the forests."""
    shape: HostOrDevice
    """Of the gamma distribution: one over the squared coefficient of variation."""


def sweep_weights(key: Array, forests: Ensemble, data: WeightData) -> tuple[Ensemble, Array]:
    """The forests after a move of each tree, and the mean square of the relative residuals.

    Each array of `forests` has one more axis in front, so that one compiled loop serves them all.
    """

    def update(rate: Array, own: tuple[Array, Ensemble, ForestPrior]) -> tuple[Array, Ensemble]:
        key, forest, prior = own
        tree_key, scale_key = random.split(key)
        leaves, fitted = GammaLeaves(forest.leaf_precision, data.shape), Fitted(data.weights, rate)
        forest, fitted, _ = backfit(tree_key, forest, fitted, data.bins, leaves, prior, data.rows)
        return fitted.weight, update_tilt_scale(scale_key, forest, prior)

    every_tree = Heaps(*(array.reshape(-1, array.shape[-1]) for array in forests.heaps))
    log_mean = at_latent(every_tree, data.bins, data.bins[LATENT, None])[0]
    keys = random.split(key, len(forests.leaf_precision))
    rate, forests = lax.scan(update, jnp.exp(-log_mean), (keys, forests, data.priors))
    (squares,) = sums(jnp.where(data.rows.live, (data.weights * rate - 1) ** 2, 0))
    return forests, squares / data.rows.size


def run_weight_sweeps(
    key: Array, forests: Ensemble, data: WeightData, start: Array, stop: Array, *, plan: None
) -> tuple[Ensemble, Array]:
    """Sweeps `start` to `stop` of the chain with this key, and the sum of their mean squares."""

    def step(index: Array, carry: tuple[Ensemble, Array]) -> tuple[Ensemble, Array]:
        forests, squares = sweep_weights(random.fold_in(key, index), carry[0], data)
        return forests, carry[1] + squares

    return lax.fori_loop(start, stop, step, (forests, jnp.zeros_like(data.shape)))
