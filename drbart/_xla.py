"""The tricks that are there for XLA's sake, each with what it buys."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

Result = TypeVar("Result")

_BLOCK, _LONGEST_SUM = 2**9, 2**13
"""A float32 sum of many like terms is biased, since each is rounded the same way. So on a CPU, a
sum of more terms than the second of these is made in blocks of the first. A GPU sums in a tree."""

_MOST_MASKS = 128
"""Up to this many bins, a GPU sums by bin with a mask for each. Beyond it, sorting is less work."""

FUSING = jax.make_user_context(default_value=False)
"""Whether a `fused_jit` is being traced. JAX keeps such traces apart from others."""


def on_cpu() -> bool:
    """Whether new arrays go to a CPU."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return bool(getattr(device, "platform", device) == "cpu")


def current_device() -> Any:
    """The device that new arrays go to."""
    device = jax.config.values["jax_default_device"]
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def with_our_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` for another thread, under this thread's choice of precision and device."""
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def call(*args: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return call


def constant(value: ArrayLike, dtype: DTypeLike) -> Array:
    """A NumPy array that will be an argument of compiled code, with the type that it has there."""
    return cast(Array, np.asarray(value, dtype))


def is_key(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


def once(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, computed once and stored.

    XLA would rather compute it again inside each of its uses. That is slow, and
    the copies can round differently. So every decision that rests on a
    comparison of floats must go through here, or its uses may disagree about it.
    """
    result: Result = jax.jit(function)(*args)
    if not on_cpu():
        return lax.optimization_barrier(result)
    # A CPU's compiler drops a barrier before it fuses, but it does not look into a call.
    return set_xla_metadata(result, inlineable="false")


def stored(function: Callable[[], Result]) -> Result:
    """`once` on a CPU. It is for what compares no floats, which a GPU may fuse with its uses."""
    return once(function) if on_cpu() else function()


def each_in_turn(step: Callable[[Any, Array], tuple[Any, Any]], start: Any, turns: int) -> Any:
    """`lax.scan` over 0 to `turns`. A GPU unrolls it a little, which saves launches."""
    return lax.scan(step, start, jnp.arange(turns, dtype=np.uint32), unroll=1 if on_cpu() else 8)


def apart(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, which within a `fused_jit` is compiled as a function of its own.

    LLVM makes faster code of a sweep in pieces than of one long function. Before JAX 0.12 the
    reverse holds.
    """
    if not FUSING.value or jax.__version_info__ < (0, 12):
        return function(*args)
    result: Result = jax.jit(function)(*args)
    return as_one_piece(result)


def as_one_piece(result: Result) -> Result:
    """The result of a `jax.jit`, which XLA is to compile for a CPU as one piece of machine code."""
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def sums(*terms: Array) -> list[Array]:
    """Sum each term along its last axis, all in one pass and without storing the terms."""
    if on_cpu() and terms[0].shape[-1] > _LONGEST_SUM:
        return once(sums, *sums(*(_in_blocks(term, _BLOCK, -1) for term in terms)))
    # XLA cuts the sum of a lone array into windows, which it does not vectorise.
    operands = list(terms) * 2 if len(terms) == 1 else list(terms)
    totals = lax.reduce(
        operands,
        [jnp.zeros((), term.dtype) for term in operands],
        lambda left, right: [a + b for a, b in zip(left, right, strict=True)],
        [terms[0].ndim - 1],
    )
    return list(totals[: len(terms)])


def _in_blocks(array: Array, size: int, axis: int) -> Array:
    """The array with one axis made into two, of which the second has this size. Zeros fill it."""
    axis, widths = axis % array.ndim, [(0, 0)] * array.ndim
    widths[axis] = 0, -array.shape[axis] % size
    return jnp.pad(array, widths).reshape(*array.shape[:axis], -1, size, *array.shape[axis + 1 :])


def either(condition: Array, chosen: Result, otherwise: Result) -> Result:
    """`jnp.where` for trees of arrays."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def when(condition: Array, change: Callable[[Result, Array], Result], value: Result) -> Result:
    """`change(value, 0)` if the condition holds, and otherwise `value`.

    This is a loop of one turn or none, which unlike `lax.cond` leaves `value` where it is. XLA
    would move any work that does not depend on the turn out of the loop, and so always do it. So
    `change` should work its second argument, which is zero, into whatever is costly.
    """
    turns = condition.astype(jnp.int32)
    result: Result = lax.fori_loop(np.int32(0), turns, lambda turn, own: change(own, turn), value)
    return result


def take(array: Array, index: Array) -> Array:
    """`array[index]` for one index that is not negative, as a slice and not a gather."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` as an update in place and not a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def look_up(table: Array, index: Array) -> Array:
    """`table[index]` for indices known to be in range."""
    at = table.at[index.astype(np.int32)]
    return at.get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(table: Array, row: Array, column: Array) -> Array:
    """`table[row, column]` for indices known to be in range."""
    return table.at[row, column].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(totals: Array, index: Array, values: Array) -> Array:
    """`totals.at[index].add(values)`, in an order that is the same in every run.

    On a CPU it is a loop, which sums in blocks. A GPU's scatter adds in any order, which is
    harmless only for whole numbers.
    """
    if not on_cpu():
        exact = jnp.issubdtype(values.dtype, jnp.integer)
        return (
            totals.at[index].add(values) if exact else totals + _binned(index, values, len(totals))
        )

    def add(totals: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        return put(totals, line[0], take(totals, line[0]) + line[1]), None

    def add_block(totals: Array, block: list[Array]) -> tuple[Array, None]:
        return totals + lax.scan(add, jnp.zeros_like(totals), (block[0], block[1]))[0], None

    if len(index) <= (size := max(_LONGEST_SUM, len(totals))):
        return lax.scan(add, totals, (index, values))[0]
    return lax.scan(add_block, totals, [_in_blocks(own, size, 0) for own in (index, values)])[0]


def _binned(index: Array, values: Array, bins: int) -> Array:
    """The sum of the values in each bin: by masks if the bins are few, and else by sorting."""
    each, trailing = jnp.arange(bins, dtype=index.dtype), (1,) * (values.ndim - 1)
    if bins <= _MOST_MASKS:
        return jnp.where((each[:, None] == index).reshape(bins, -1, *trailing), values, 0).sum(1)

    def join(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return right[0], right[1] + jnp.where(left[0] == right[0], left[1], 0)

    order = jnp.argsort(index, stable=True)
    index = index[order]
    _, running = lax.associative_scan(join, (index.reshape(-1, *trailing), values[order]))
    last = jnp.searchsorted(index, each, "right", method="scan_unrolled") - 1
    return jnp.where((index[last] == each).reshape(-1, *trailing), running[last], 0)


def set_at(tables: Result, row: Array, column: Array, values: Result) -> Result:
    """`table.at[row, column].set(values)` for each table, on a CPU by a loop too."""
    if not on_cpu():
        return jax.tree.map(lambda table, own: table.at[row, column].set(own), tables, values)

    def assign(tables: Result, line: tuple[Array, Array, Result]) -> tuple[Result, None]:
        def one(table: Array, value: Array) -> Array:
            entry = lax.reshape(value, (1, 1))
            return lax.dynamic_update_slice(table, entry, line[:2], allow_negative_indices=False)

        return jax.tree.map(one, tables, line[2]), None

    return lax.scan(assign, tables, (row, column, values))[0]


def running_totals(values: Array) -> Array:
    """`jnp.cumsum` along the first axis, which XLA makes sixteen times the work on a CPU."""
    if not on_cpu():
        return jnp.cumsum(values, 0)

    def climb(at: Array, table: Array) -> Array:
        return put(table, at, take(table, at - 1) + take(table, at))

    return lax.fori_loop(np.int32(1), np.int32(len(values)), climb, values)
