"""Updates of a forest's hyperparameters: the scale of its leaves, and its split probabilities."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.nn import softmax
from jaxtyping import Float

from drbart._math import log_gamma, log_gamma_function, normal_from, open_uniform
from drbart._trees.forest import Ensemble, ForestPrior
from drbart._trees.leaves import ScaleLeaves
from drbart._types import Key, Scalar
from drbart._xla import either, once, sums

Whole = TypeVar("Whole")
Part = TypeVar("Part")

MAX_CONCENTRATION = 100
"""The greatest concentration for each usable column. Beyond it, the split probabilities are as
good as uniform."""

MIN_MIXED_CONCENTRATION = 2
"""The least concentration where hard and soft trees share a signal. Below it, one kind can give all
its splits to one column and leave the rest to the other, and a chain keeps whichever it chose."""

SPARSITY = "    split variable ~ s,  s ~ Dirichlet(α/p, ..., α/p),  α/(α + p) ~ Beta(½, 1)"
"""The printed form of the prior that `sparsity` samples."""


class GammaConditional(NamedTuple, Generic[Part]):
    """A full conditional that is a function of gamma variates.

    Those that are independent of each other are drawn in one call, by `draw_together`, which
    compiles much faster than one call each.
    """

    shapes: Float[Array, "*variate"]
    apply: Callable[[Part, Float[Array, "*variate"]], Part]
    """Gives the new value, from the old one and the logs of gamma variates with those shapes."""

    def within(
        self, get: Callable[[Whole], Part], put: Callable[[Whole, Part], Whole]
    ) -> "GammaConditional[Whole]":
        """The same conditional, for a whole from which `get` takes its part."""

        def apply(whole: Whole, log_variates: Array) -> Whole:
            return put(whole, self.apply(get(whole), log_variates))

        return GammaConditional(self.shapes, apply)


def draw_together(key: Key, conditionals: Sequence[GammaConditional[Whole]], value: Whole) -> Whole:
    if not conditionals:
        return value
    shapes, unravel = ravel_pytree([conditional.shapes for conditional in conditionals])
    for conditional, own in zip(conditionals, unravel(log_gamma(key, shapes)), strict=True):
        value = conditional.apply(value, own)
    return value


def leaf_scale(forest: Ensemble, prior: ForestPrior) -> GammaConditional[Ensemble]:
    """The standard deviation of normal leaves, under a half-Cauchy prior.

    That prior makes their precision Gamma(1/2, rate), where the rate is Gamma(1/2, median).
    """
    (squares,) = sums(forest.heaps.value.ravel() ** 2)

    def apply(forest: Ensemble, log_variates: Float[Array, "2"]) -> Ensemble:
        for_rate, for_precision = jnp.exp(log_variates)
        rate = for_rate / (forest.leaf_precision + prior.leaf_precision)
        return forest._replace(leaf_precision=for_precision / (rate + squares / 2))

    return GammaConditional(jnp.stack([1, (forest.leaves + 1) / 2]), apply)


def shape_limits(median: Scalar | float) -> tuple[Scalar, Scalar]:
    """The limits of a learned leaf shape a, at which 1/√a is thrice and a hundredth of its median.

    The shape also stays above 1. Below that, a leaf's tails are long enough to overflow a rate.
    """
    return jnp.clip(1, median / 9, median), jnp.asarray(1e4 * median)


def log_shape_ratio(forest: Ensemble, shape: Scalar) -> Scalar:
    """The log density of a forest's variance leaves under this shape, less that under its own."""

    def log_ratio(value: Array) -> Array:
        own = ScaleLeaves(forest.leaf_precision)
        return ScaleLeaves(shape).log_prior(value) - own.log_prior(value)

    # A node that is not a leaf holds zero, so leaves are measured against a leaf of zero.
    values, at_zero = forest.heaps.value.ravel(), log_ratio(jnp.zeros_like(shape))
    (gain,) = sums(jnp.where(values == 0, 0, log_ratio(values) - at_zero))
    return gain + forest.leaves * at_zero


def update_leaf_shape(key: Key, forest: Ensemble, prior: ForestPrior) -> Ensemble:
    """A random walk on the log of variance leaves' shape a, where 1/√a is truncated half-Cauchy."""
    current, median, leaves = forest.leaf_precision, prior.leaf_precision, forest.leaves
    uniform = open_uniform(key, (2,), current.dtype)
    proposed = once(lambda u: current * jnp.exp(3 * normal_from(u) / jnp.sqrt(leaves)), uniform[0])

    def log_cauchy(shape: Scalar) -> Scalar:
        return jnp.log(shape) / 2 - jnp.log(shape + median)

    gain = log_shape_ratio(forest, proposed) + log_cauchy(proposed) - log_cauchy(current)
    least, most = shape_limits(median)
    accepted = (jnp.log(uniform[1]) < gain) & (least <= proposed) & (proposed <= most)
    return forest._replace(leaf_precision=once(either, accepted, proposed, current))


def sparsity(
    key: Key, forests: Sequence[Ensemble], priors: Sequence[ForestPrior]
) -> GammaConditional[list[Ensemble]]:
    """Each forest's split probabilities under Linero's (2018) Dirichlet prior.

    The Dirichlet's concentration first takes a step of its own. The forests are independent, and
    are taken together only so that the code is compiled once.
    """
    before = jnp.stack([forest.concentration for forest in forests])
    splits = jnp.stack([forest.splits for forest in forests]).astype(before.dtype)
    usable = jnp.stack([prior.usable for prior in priors])
    columns = usable.sum(1, dtype=before.dtype)
    uniform = open_uniform(key, (len(forests), 2), before.dtype)
    least = [0 if own.min_concentration is None else own.min_concentration for own in priors]
    after = jax.vmap(_step_concentration)(uniform, before, splits, columns, jnp.array(least))

    def apply(old: list[Ensemble], log_variates: Float[Array, "forest column"]) -> list[Ensemble]:
        probability = softmax(jnp.where(usable, log_variates, -jnp.inf))
        return [
            forest._replace(concentration=after[k], feature_probability=probability[k])
            for k, forest in enumerate(old)
        ]

    return GammaConditional((after / columns)[:, None] + splits, apply)


def _step_concentration(
    uniform: Float[Array, "2"],
    current: Scalar,
    splits: Float[Array, "column"],
    columns: Scalar,
    least: Scalar,
) -> Scalar:
    """A random walk on the concentration's log, with the split probabilities integrated out."""
    both = current * jnp.exp(jnp.stack([0, 2 * normal_from(uniform[0])]))
    # The Dirichlet-multinomial is a product of rising factorials, over that of the totals.
    each, total = both / columns, splits.sum()
    (ends,) = sums(jnp.where(splits > 0, log_gamma_function(each[:, None] + splits), 0))
    start, *whole = log_gamma_function(jnp.stack([each, both, both + total]))
    evidence = ends - jnp.sum(splits > 0, dtype=start.dtype) * start + whole[0] - whole[1]
    # A priori, concentration / (concentration + columns) is Beta(1/2, 1).
    old, new = evidence + jnp.log(both) / 2 - 3 / 2 * jnp.log(both + columns)
    allowed = (least <= both[1]) & (both[1] < MAX_CONCENTRATION * columns)
    accepted = (jnp.log(uniform[1]) < new - old) & allowed
    return jnp.where(accepted, both[1], current)
