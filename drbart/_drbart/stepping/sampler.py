"""`StepSampler`: the sweep of one model on one table, for use inside a user's own JAX code."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from drbart._drbart.sampler import ForestSampler
from drbart._drbart.start import start_state, with_jittered_latent
from drbart._drbart.stepping import chain
from drbart._drbart.stepping.chain import StepState, Target
from drbart._drbart.stepping.fit import offset_fit
from drbart._drbart.stepping.posing import checked_offset
from drbart._drbart.sweep import no_counts
from drbart._errors import InputError
from drbart._results.fit import Fit
from drbart._tables.sheet import check_order
from drbart._types import Key
from drbart._xla import is_key


class StepSampler:
    """DR-BART as one step of a larger sampler, from `DRBART.sampler`.

    The model is the response = an offset + DR-BART's location + its error. `init`, `step`,
    `residual` and `precision` are pure, so `jit`, `vmap` and `scan` take them. Arrays have the
    table's rows in its order, and are in the response's units after any transform.
    """

    def __init__(self, sampler: ForestSampler) -> None:
        problem, context = sampler.problem, sampler.context
        rough = problem.layout.as_real(problem.whole.covariates[:, -1])
        inner = start_state(problem, np.random.default_rng(0))
        self._sampler = sampler
        self._target = Target(context, rough, problem.layout.as_real(problem.schema.spread))
        # A sampler that is made while JAX is tracing must not keep anything that was traced.
        with jax.ensure_compile_time_eval():
            start = StepState(rough, jnp.int32(0), inner, no_counts(context))
            self._start, self._target = jax.device_put((start, self._target))

    def __repr__(self) -> str:
        training = self._sampler.training
        return f"<drbart.StepSampler of {training.response_name!r} on {len(training):,} rows>"

    def init(self, key: Key) -> StepState:
        """The state at the start of a chain, whose offset is the rough one or else zero.

        A state is a tree of arrays. `state.offset` is its present offset, and `state.sweeps`
        counts its sweeps.
        """
        inner = with_jittered_latent(_checked_key(key), self._start.inner)
        return self._start._replace(inner=inner)

    def step(self, key: Key, state: StepState, offset: ArrayLike | None = None) -> StepState:
        """One sweep over all of DR-BART's unknowns, given the offset.

        Args:
            key: Any one of JAX's random keys.
            state: From `init` or `step`.
            offset: A number for each row, or one for all. None keeps the state's own.
        """
        self._check(state, batched=False)
        given = state.offset if offset is None else self._as_offset(offset)
        return chain.step(_checked_key(key), state, given, self._target)

    def residual(self, state: StepState) -> Float[Array, "*batch row"]:
        """The response less DR-BART's location. The offset is still in it.

        Given the state, it is Normal(offset, 1 / sqrt(precision)) in each row. A censored or
        rounded response or a count takes part through the state's draw of its true value.
        """
        self._check(state)
        residual = state.inner.by_row.fitted.residual[..., : self._rows]
        return state.offset + self._target.spread * residual

    def precision(self, state: StepState) -> Float[Array, "*batch row"]:
        """One over the variance of each row's residual, given the state."""
        self._check(state)
        return state.inner.by_row.fitted.precision[..., : self._rows] / self._target.spread**2

    def to_fit(self, states: StepState, parameters: Mapping[str, ArrayLike] | None = None) -> Fit:
        """The `Fit` whose draws are these states, each with its own offset.

        To predict or score, give it a dict with a column "offset", which is a `DataArray`
        (chain, draw, row) of the offset at those rows under each of its draws.

        Args:
            states: States from after the warm-up, stacked as (chain, draw), or as (draw) for one
                chain. `scan` inside `vmap` gives them so.
            parameters: Draws of your own, by name and stacked in the same way, for
                `idata.posterior`.
        """
        self._check(states)
        if states.sweeps.ndim not in (1, 2) or not states.sweeps.size:
            raise InputError(
                f"The states are stacked in the shape {states.sweeps.shape}. Stack one or more as "
                "(chain, draw), as scan inside vmap does."
            )
        if not isinstance(parameters, Mapping | None):
            raise InputError("parameters should be a dict of draws by name, such as {'a': draws}.")
        return offset_fit(self._sampler, states, parameters or {})

    @property
    def _rows(self) -> int:
        return len(self._target.rough)

    def _as_offset(self, offset: ArrayLike, finite: bool = True) -> Float[Array, "row"]:
        check_order("offset", offset, self._sampler.training.index)
        values = jnp.asarray(checked_offset(offset, self._rows, finite), self._target.rough.dtype)
        return jnp.broadcast_to(values, self._rows)

    def _check(self, state: Any, batched: bool = True) -> None:
        """Refuse what cannot be a state of this sampler, or a stack of them if `batched`."""
        if not isinstance(state, StepState):
            raise InputError(f"Expected a state from init or step, not a {type(state).__name__}.")
        if state.sweeps.ndim and not batched:
            raise InputError("step takes one chain's state. For several, use jax.vmap.")
        given, own = (
            jax.tree.map(lambda leaf, at=one.sweeps.ndim: leaf.shape[at:], one.inner.terms)
            for one in (state, self._start)
        )
        if given != own or state.offset.shape[-1:] != (self._rows,):
            raise InputError(
                "This state is of another model or table. Use the sampler that made it."
            )


def _checked_key(key: Any) -> Key:
    """The key, if it is a single one, from `jax.random.key` or `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if isinstance(key, jax.Array) and is_key(key) and not key.ndim:
            return key
    raise InputError(
        "key should be one random key, such as jax.random.key(0). For several, use jax.vmap."
    )
