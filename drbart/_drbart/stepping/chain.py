"""A chain whose offset changes between sweeps: its state, and the pure functions that move it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float, Int

from drbart._drbart.state import Context, Counts, State
from drbart._drbart.sweep import run_sweeps
from drbart._jit import nested_jit
from drbart._run.chains import GENERATOR
from drbart._types import Key, Scalar


class StepState(NamedTuple):
    """One chain, as a tree of arrays. Only `offset` and `sweeps` are for users to read."""

    offset: Float[Array, "row"]
    """The present offset, in the response's units."""
    sweeps: Int[Array, ""]
    """How many sweeps the chain has made."""
    inner: State
    """The state that a sweep works on, whose responses have had the offset taken from them."""
    counts: Counts
    """What the last sweep counted, such as the moves that it accepted."""


class Target(NamedTuple):
    """Everything that a step is given and does not change."""

    context: Context
    """Its bounds on the responses are those under the rough offset."""
    rough: Float[Array, "row"]
    spread: Scalar
    """What 1 on the standardised response is in the response's units."""

    def standardised(self, change: Float[Array, "row"]) -> Float[Array, "padded_row"]:
        """A change in the offset, as a sweep's arrays have it."""
        padding = len(self.context.data.by_row.live) - len(change)
        return jnp.pad(change / self.spread, (0, padding))

    def under(self, offset: Float[Array, "row"]) -> Context:
        """The context in which each response's bounds have had this offset taken from them."""
        data, shift = self.context.data, _finite(self.standardised(offset - self.rough))
        rows = data.by_row._replace(
            lower=data.by_row.lower - shift, upper=data.by_row.upper - shift
        )
        return self.context._replace(data=data._replace(by_row=rows))


def with_offset(state: StepState, offset: Float[Array, "row"], target: Target) -> StepState:
    """The same terms and the same true responses, under another offset.

    Compiled code cannot raise an error. So after an offset that is not finite, the state's offset
    is NaN for ever, and so is every residual. The sweep itself still sees only finite numbers.
    """
    change, rows = target.standardised(offset - state.offset), state.inner.by_row
    offset = jnp.where(jnp.isfinite(change).all(), offset, jnp.nan)
    response = rows.response - _finite(change)
    if not target.context.likelihood.augments:
        # No sweep redraws such a response, so its rounding errors would otherwise add up.
        response = target.under(offset).data.by_row.lower
    fitted = rows.fitted._replace(residual=rows.fitted.residual + (response - rows.response))
    inner = state.inner.with_rows(response=response, fitted=fitted)
    return state._replace(offset=offset, inner=inner)


@nested_jit
def step(key: Key, state: StepState, offset: Float[Array, "row"], target: Target) -> StepState:
    """One sweep under this offset. The key may be of any kind."""
    own = random.wrap_key_data(random.bits(key, (2,), np.uint32), impl=GENERATOR)
    state, done = with_offset(state, offset, target), state.sweeps + 1
    inner, counts = run_sweeps(own, state.inner, target.under(state.offset), state.sweeps, done)
    return StepState(state.offset, done, inner, counts)


def _finite(values: Float[Array, "row"]) -> Float[Array, "row"]:
    return jnp.where(jnp.isfinite(values), values, 0)
