"""Two ways to sample a baseline: NumPyro's NUTS, and a Gibbs sweep that is written in JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Int, Key
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from drbart._baselines.design import Arrays, Data
from drbart._jit import tuned
from drbart._run.chains import State
from drbart._run.stepwise import Record
from drbart._spec.model import ModelSpec
from drbart._stored import Stored
from drbart._xla import is_key

_START = 2**32 - 1
"""Stands for the start of a chain, among the numbers of its sweeps."""


class Nuts(NamedTuple):
    """A `Stepper` whose sweep is one trajectory of NUTS.

    NumPyro's own `MCMC` would run chains in turn on a CPU, and could not be stopped part way.
    """

    kernel: Callable[[Any, Key[Array, ""], Data], NUTS]
    """From (settings, key, data) to a kernel that starts at a random point. Its model takes the
    fields of `Data`."""
    settings: ModelSpec
    warmup: int
    """NUTS counts its own sweeps, and adapts during this many."""
    data: Data
    block: int = 5
    foreign: bool = True

    def start(self, key: Key[Array, ""]) -> HMCState:
        return _start_nuts(self.kernel, self.settings, self.warmup, key, self.data)

    def advance(
        self, key: Key[Array, ""], state: HMCState, start: int, stop: int
    ) -> tuple[HMCState, Record]:
        how = self.kernel, self.settings, self.warmup
        return _advance_nuts(*how, key, state, self.data, start, stop)


@partial(Stored, static=("make_kernel", "settings", "warmup"))
def _start_nuts(
    make_kernel: Callable[[Any, Key[Array, ""], Data], NUTS],
    settings: ModelSpec,
    warmup: int,
    key: Key[Array, ""],
    data: Data,
) -> HMCState:
    start_key, key = random.split(random.fold_in(key, _START))
    with jax.default_matmul_precision("highest"):
        state = make_kernel(settings, start_key, data).init(key, warmup, None, tuple(data), {})
    return _firmly_typed(state)


@partial(tuned, static=("make_kernel", "settings", "warmup"))
def _advance_nuts(
    make_kernel: Callable[[Any, Key[Array, ""], Data], NUTS],
    settings: ModelSpec,
    warmup: int,
    key: Key[Array, ""],
    state: HMCState,
    data: Data,
    start: Int[Array, ""],
    stop: Int[Array, ""],
) -> tuple[HMCState, Record]:
    kernel, arguments = make_kernel(settings, key, data), tuple(data)

    def sweep(
        index: Int[Array, ""], carry: tuple[HMCState, Bool[Array, ""]]
    ) -> tuple[HMCState, Bool[Array, ""]]:
        state = kernel.sample(carry[0]._replace(rng_key=random.fold_in(key, index)), arguments, {})
        return state, carry[1] | state.diverging

    with jax.default_matmul_precision("highest"):
        # This only sets the kernel up. The state that it returns is not used, and not compiled.
        kernel.init(key, warmup, None, arguments, {})
        state, diverged = lax.fori_loop(start, stop, sweep, (state, jnp.array(False)))
        values = kernel.postprocess_fn(arguments, {})(state.z)
    stats = {name: getattr(state, name) for name in ("num_steps", "accept_prob", "energy")}
    return _firmly_typed(state), Record(values, {"diverging": diverged, **stats})


class GibbsState(NamedTuple):
    z: Arrays
    """A value for each site of the model, under the name that NumPyro's states have for those."""
    clusters: Int[Array | np.ndarray, ""]
    """How many components of the mixture held a row."""


class Gibbs(NamedTuple):
    """A `Stepper` for a mixture that has a Gibbs sampler of its own."""

    first: Callable[[Key[Array, ""], Data, Any], GibbsState]
    """From (key, data, settings) to a chain's first state."""
    sweep: Callable[[Key[Array, ""], Arrays, Data, Any], GibbsState]
    """From (key, the sites' values, data, settings) to the next state."""
    settings: ModelSpec
    data: Data
    block: int = 64
    foreign: bool = False

    def start(self, key: Key[Array, ""]) -> GibbsState:
        return _start_gibbs(self.first, self.settings, key, self.data)

    def advance(
        self, key: Key[Array, ""], state: GibbsState, start: int, stop: int
    ) -> tuple[GibbsState, Record]:
        state = _advance_gibbs(self.sweep, self.settings, key, state, self.data, start, stop)
        return state, Record(state.z, {"clusters": state.clusters})


@partial(Stored, static=("first", "settings"))
def _start_gibbs(
    first: Callable[[Key[Array, ""], Data, Any], GibbsState],
    settings: ModelSpec,
    key: Key[Array, ""],
    data: Data,
) -> GibbsState:
    with jax.default_matmul_precision("highest"):
        return _firmly_typed(first(random.fold_in(key, _START), data, settings))


@partial(tuned, static=("sweep", "settings"))
def _advance_gibbs(
    sweep: Callable[[Key[Array, ""], Arrays, Data, Any], GibbsState],
    settings: ModelSpec,
    key: Key[Array, ""],
    state: GibbsState,
    data: Data,
    start: Int[Array, ""],
    stop: Int[Array, ""],
) -> GibbsState:
    def one(index: Int[Array, ""], state: GibbsState) -> GibbsState:
        return sweep(random.fold_in(key, index), state.z, data, settings)

    with jax.default_matmul_precision("highest"):
        return _firmly_typed(lax.fori_loop(start, stop, one, state))


def _firmly_typed(state: State) -> State:
    """Without JAX's weak types, so that new, running and restored states share compiled code."""
    typed: State = jax.tree.map(lambda a: a if is_key(a) else jnp.array(a, a.dtype), state)
    return typed
