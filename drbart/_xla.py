"""The tricks that are there for XLA's sake, each with what it buys."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, reduce, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

# Of "fast math" only reordering is left on, which lets LLVM vectorise a sum: ten times faster.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library that cannot be called in a `fused_jit`
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # nor can a thread pool
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
}

_FUSING = jax.make_user_context(default_value=False)
"""Whether a `fused_jit` is being traced. JAX keeps such traces apart from others."""


def on_cpu() -> bool:
    """Whether new arrays go to a CPU."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return bool(getattr(device, "platform", device) == "cpu")


def fused_jit(function: Callable[..., Any], static: Sequence[str] = ()) -> Callable[..., Any]:
    """`jax.jit`; on a CPU the whole function becomes one piece of machine code.

    XLA otherwise dispatches each operation of a loop on its own, which costs more than a tree's
    work. The function runs on one core, and must not scatter, sort or multiply matrices.
    Nor may it return an argument unchanged without JAX seeing so: that aborts JAX 0.10.
    This leans on XLA's internals, so a JAX that refuses it gets plain `jax.jit`.
    """
    portable = jax.jit(function, static_argnames=static)

    @wraps(function)
    def reading_all(*args: Any, **kwargs: Any) -> Any:
        with _FUSING(True):
            return function(*args, **kwargs), _read_each((args, kwargs))

    inner = jax.jit(reading_all, static_argnames=static)

    @wraps(function)
    def whole(*args: Any, **kwargs: Any) -> Any:
        result = inner(*args, **kwargs)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    for_cpu = jax.jit(whole, static_argnames=static, compiler_options=_CPU_OPTIONS)
    refused = False

    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal refused
        if on_cpu() and not refused:
            try:
                return for_cpu(*args, **kwargs)[0]
            except jax.errors.JaxRuntimeError as error:
                if not str(error).startswith(("INVALID_ARGUMENT", "UNIMPLEMENTED", "INTERNAL")):
                    raise
                refused = True
                warnings.warn(
                    f"JAX {jax.__version__} cannot compile drbart's fast path for CPUs, so this "
                    "will be several times slower. Upgrade drbart, or install an earlier JAX.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return portable(*args, **kwargs)

    return call


def nested_jit(function: Function) -> Function:
    """`jax.jit` for a function that users call within their own `jit` and `vmap`.

    Only the outermost `jit` may have compiler options, and without them fusing gains nothing. On a
    CPU a batch is run as a loop, since `vmap` would make every update in place a scatter.
    """
    batched = jax.jit(function)
    looped = jax.jit(sequential_vmap(batched))

    @wraps(function)
    def call(*args: Any) -> Any:
        return (looped if on_cpu() else batched)(*args)

    return cast(Function, call)


def _read_each(arguments: object) -> Array | None:
    """A number that depends on every array among the arguments, on a JAX that needs one.

    JAX 0.10 aborts Python if a fused function has an argument that only dead code in a loop reads.
    """
    if jax.__version_info__ >= (0, 12):
        return None
    arrays = (own for own in jax.tree.leaves(arguments) if isinstance(own, Array) and own.size)
    firsts = [own[(0,) * own.ndim].astype(np.float32) for own in arrays if not is_key(own)]
    return reduce(jnp.add, firsts) if firsts else None


@cache
def tuned(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` for what cannot be a `fused_jit`: with the same options, if this JAX takes them."""
    portable = jax.jit(function, static_argnames=static)
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return portable
    for_cpu = jax.jit(function, static_argnames=static, compiler_options=_CPU_OPTIONS)
    return lambda *args: (for_cpu if on_cpu() else portable)(*args)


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


def apart(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, which within a `fused_jit` is compiled as a function of its own.

    LLVM makes faster code of a sweep in pieces than of one long function. Before JAX 0.12 the
    reverse holds.
    """
    if not _FUSING.value or jax.__version_info__ < (0, 12):
        return function(*args)
    result: Result = jax.jit(function)(*args)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def sums(*terms: Array) -> list[Array]:
    """Sum each term along its last axis, all in one pass and without storing the terms."""
    # XLA cuts the sum of a lone array into windows, which it does not vectorise.
    operands = list(terms) * 2 if len(terms) == 1 else list(terms)
    totals = lax.reduce(
        operands,
        [jnp.zeros((), term.dtype) for term in operands],
        lambda left, right: [a + b for a, b in zip(left, right, strict=True)],
        [terms[0].ndim - 1],
    )
    return list(totals[: len(terms)])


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
    """`totals.at[index].add(values)`, which on a CPU is a loop and not a scatter."""
    if not on_cpu():
        return totals.at[index].add(values)

    def add(totals: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        return put(totals, line[0], take(totals, line[0]) + line[1]), None

    return lax.scan(add, totals, (index, values))[0]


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
