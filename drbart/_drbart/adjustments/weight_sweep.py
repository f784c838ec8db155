"""One sweep of the model of the survey weights: a gamma regression on a sum of forests.

Each weight is gamma with a known shape, and the log of its mean is the sum of the forests. The
leaves and their learned scale have the priors of the tilt, whose waiting times are the case of
shape one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, random
from jaxtyping import Float

from drbart._trees.backfit import backfit
from drbart._trees.evaluate import at_latent
from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import LATENT, Heaps
from drbart._trees.hyper import update_leaf_shape
from drbart._trees.leaves import GammaLeaves
from drbart._types import Key, Scalar
from drbart._xla import sums


class WeightData(NamedTuple):
    """Everything that a sweep of the weights' model is given and does not change."""

    weights: Float[Array, "row"]
    rows: Rows
    priors: ForestPrior
    """The priors of all the forests, stacked along a first axis of each array."""
    shape: Scalar
    """The shape of the gamma distribution: one over the squared coefficient of variation."""


def sweep_weights(key: Key, forests: Ensemble, data: WeightData) -> tuple[Ensemble, Scalar]:
    """The forests after a move of each tree, and the mean square of the relative residuals.

    Each array of `forests` has one more axis in front, so that one compiled loop serves them all.
    """

    def update(
        rate: Float[Array, "row"], own: tuple[Key, Ensemble, ForestPrior]
    ) -> tuple[Float[Array, "row"], Ensemble]:
        """Update one forest. `rate` is one over each row's mean weight."""
        key, forest, prior = own
        tree_key, scale_key = random.split(key)
        leaves, fitted = GammaLeaves(forest.leaf_precision, data.shape), Fitted(data.weights, rate)
        forest, fitted, _ = backfit(tree_key, forest, fitted, leaves, prior, data.rows)
        return fitted.precision, update_leaf_shape(scale_key, forest, prior)

    every_tree = Heaps(*(array.reshape(-1, array.shape[-1]) for array in forests.heaps))
    log_mean = at_latent(every_tree, data.rows.bins, data.rows.bins[LATENT, None])[0]
    keys = random.split(key, len(forests.leaf_precision))
    rate, forests = lax.scan(update, jnp.exp(-log_mean), (keys, forests, data.priors))
    (squares,) = sums(jnp.where(data.rows.live, (data.weights * rate - 1) ** 2, 0))
    return forests, squares / data.rows.grid.size


def run_weight_sweeps(
    key: Key, forests: Ensemble, data: WeightData, start: Scalar, stop: Scalar
) -> tuple[Ensemble, Scalar]:
    """Sweeps `start` to `stop` of the chain with this key, and the sum of their mean squares."""

    def step(index: Scalar, carry: tuple[Ensemble, Scalar]) -> tuple[Ensemble, Scalar]:
        forests, squares = sweep_weights(random.fold_in(key, index), carry[0], data)
        return forests, carry[1] + squares

    return lax.fori_loop(start, stop, step, (forests, jnp.zeros_like(data.shape)))
