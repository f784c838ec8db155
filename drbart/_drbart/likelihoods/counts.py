"""The likelihood of a count: a positive number, modelled on the log scale and then rounded.

That is the likelihood of an interval, except that the threshold between 0 and 1 is random, as
`_distributions/counts.py` explains. So a row's threshold is drawn first, with its true response
integrated out, and then that response is drawn within its interval. The threshold is then
forgotten.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, random
from jaxtyping import Float

from drbart._drbart.likelihoods.interval import IntervalLikelihood, Intervals
from drbart._drbart.likelihoods.normal import ModelledResponse
from drbart._drbart.state import Evidence, RowData, RowFit, RowState
from drbart._math import open_uniform
from drbart._types import Key, Scalar
from drbart._xla import once

THRESHOLD_SIDE = "threshold_side"
"""The key in `RowData.designs` of which end of each row's interval is the threshold: -1 for the
lower, 1 for the upper, and 0 for neither. The interval is given with the threshold at a half."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountLikelihood:
    floor_variance: Scalar
    shifts: Float[Array, "threshold"]
    """How far each value of the threshold lies from a half, on the standardised response."""
    log_chances: Float[Array, "threshold"]

    @property
    def augments(self) -> bool:
        return True

    @property
    def integrates_response(self) -> bool:
        return False

    def evidence(self, state: RowState, data: RowData) -> Evidence:
        return ModelledResponse()

    def augment(self, key: Key, state: RowState, data: RowData) -> RowState:
        threshold_key, key = random.split(key)
        side, (residual, precision) = data.designs[THRESHOLD_SIDE], state.fitted

        def bounds(shift: Array) -> tuple[Array, Array]:
            return data.lower + (side < 0) * shift, data.upper + (side > 0) * shift

        def scores(uniform: Float[Array, "threshold row"]) -> Float[Array, "threshold row"]:
            """The log posterior of each threshold, plus Gumbel noise."""
            lower, upper = bounds(self.shifts[:, None])
            ends = lower - state.response, upper - state.response
            fit = RowFit(residual, jnp.log(precision))
            chance = Intervals(*ends, upper - lower, self.floor_variance).log_likelihood(fit)
            return chance + self.log_chances[:, None] - jnp.log(-jnp.log(uniform))

        def best(scores: Float[Array, "threshold row"]) -> Float[Array, "row"]:
            shift, highest = jnp.zeros_like(side), jnp.full_like(side, -jnp.inf)
            for own, score in zip(self.shifts, scores, strict=True):
                shift, highest = jnp.where(score > highest, own, shift), jnp.maximum(score, highest)
            return shift

        uniform = open_uniform(threshold_key, (len(self.shifts), len(side)), side.dtype)
        lower, upper = bounds(once(best, once(scores, uniform)))
        interval = IntervalLikelihood(self.floor_variance, integrates_response=False)
        return interval.augment(key, state, data._replace(lower=lower, upper=upper))
