"""How each row would be fitted if one column of its bins held other values."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from drbart._math import normal_log_mass
from drbart._sampler.state import Ensemble, Fitted, Prior, Rows, State
from drbart._xla import on_cpu, pick, put, take

Tree = TypeVar("Tree")

_CPU_PART, _ACCELERATOR_PART = 2**10, 2**17
"""Rows whose table over all the bins of a column is held at once: few enough to stay in a CPU's
cache, or enough to keep launches few."""

_EXACT_WIDTH = 1e-12
"""An exact response is an interval so narrow that its probability is a multiple of the density."""


class Interval(NamedTuple):
    """Where each true response lies, measured from the response that the trees now model."""

    lower: Array
    upper: Array
    width: Array
    floor_variance: Array

    @classmethod
    def of(cls, state: State, prior: Prior, rows: Rows) -> "Interval":
        width = jnp.maximum(rows.upper - rows.lower, _EXACT_WIDTH)
        floor = jnp.broadcast_to(prior.floor_variance, width.shape)
        return cls(rows.lower - state.response, rows.upper - state.response, width, floor)


class RowFit(NamedTuple):
    residual: Array
    log_weight: Array

    def log_likelihood(self, interval: Interval | None = None) -> Array:
        """Of the modelled response, or with that integrated out, of the interval."""
        if interval is None:
            return (self.log_weight - jnp.exp(self.log_weight) * self.residual**2) / 2
        inverse_scale = lax.rsqrt(jnp.exp(-self.log_weight) + interval.floor_variance)
        lower, upper = ((end + self.residual) * inverse_scale for end in interval[:2])
        return normal_log_mass(lower, upper, interval.width * inverse_scale)


class Options(NamedTuple):
    """Both forests at several values (option, row), and the fit to subtract them from."""

    forests: tuple[Array, Array]
    origin: RowFit

    @classmethod
    def of(
        cls,
        evaluate: Callable[[Ensemble], Array],
        current: Array,
        state: State,
        fresh: Array | bool,
    ) -> "Options":
        """`current` is the option that the state holds. If `fresh`, `evaluate` must be whole."""
        location = evaluate(state.location)
        scale = jnp.zeros_like(location) if state.scale is None else evaluate(state.scale)
        residual = state.fitted.residual + select(location, current)
        log_weight = jnp.log(state.fitted.weight) + select(scale, current)
        origin = RowFit(
            jnp.where(fresh, state.response, residual),
            jnp.where(fresh, -jnp.log(state.base_variance), log_weight),
        )
        return cls((location, scale), origin)

    def at(self, option: Array | None) -> RowFit:
        """The fit under one option for all rows, under one for each row, or under every one."""
        values = (forest if option is None else select(forest, option) for forest in self.forests)
        return RowFit(*(origin - value for origin, value in zip(self.origin, values, strict=True)))


def select(table: Array, option: Array) -> Array:
    if option.ndim == 0:
        return take(table, option)
    return pick(table, option, jnp.arange(len(option), dtype=np.int32))


def in_parts(arrays: Tree) -> tuple[Callable[[Array], Tree], Array]:
    """For arrays whose last axis is the rows: what takes one part of them, and each one's start."""
    rows = jax.tree.leaves(arrays)[0].shape[-1]
    most = _CPU_PART if on_cpu() else _ACCELERATOR_PART
    size = max(size for size in range(1, most + 1) if rows % size == 0)

    def part(start: Array) -> Tree:
        taken: Tree = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, -1), arrays)
        return taken

    return part, jnp.arange(0, rows, size, dtype=np.uint32)


def settle(state: State, column: Array, bins: Array, fit: RowFit) -> State:
    """The state with new bins in one column, and the fit that goes with them."""
    fitted = Fitted(fit.residual, jnp.exp(fit.log_weight))
    return state._replace(bins=put(state.bins, column, bins), fitted=fitted)
