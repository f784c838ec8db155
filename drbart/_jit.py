"""The ways in which drbart compiles a function, and whether this JAX may take the fastest."""

import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cache, reduce, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from drbart import _cache
from drbart._stored import Stored
from drbart._xla import FUSING, as_one_piece, current_device, is_key, on_cpu

Function = TypeVar("Function", bound=Callable[..., Any])

# Of "fast math" only reordering is left on, which lets LLVM vectorise a sum: ten times faster.
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,  # as fast a sweep as the default's, and a fifth sooner
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library that cannot be called in a `fused_jit`
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # nor can a thread pool
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
}

GPU_OPTIONS = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUSTOM_CALL,CONDITIONAL,WHILE"}
"""What XLA may capture as a CUDA graph, which is launched once. By default that is no loop."""

_TESTED = "0.10.2", "0.12.1", "0.12.2"
"""The versions of JAX and jaxlib on which the exactness tests have passed."""

_TRIAL, _TRIAL_SECONDS = "drbart._trees.trial", 600
_PASSED = b"passed"
_TRIAL_LOCK = threading.Lock()


class fused_jit:
    """`jax.jit`; on a CPU the whole function becomes one piece of machine code.

    XLA otherwise dispatches each operation of a loop on its own, which costs more than a tree's
    work. The function runs on one core, and must not scatter, sort or multiply matrices.
    Nor may it return an argument unchanged without JAX seeing so: that aborts JAX 0.10.
    This leans on XLA's internals, so a JAX that refuses it or fails the trial gets plain `jax.jit`.
    """

    def __init__(
        self, function: Callable[..., Any], static: Sequence[str] = (), small: bool = False
    ) -> None:
        """With `small` arrays it needs no `one_core_compiler`, so every core can compile it."""

        @wraps(function)
        def reading_all(*args: Any, **kwargs: Any) -> Any:
            with FUSING(True):
                return function(*args, **kwargs), _read_each((args, kwargs))

        inner = jax.jit(reading_all, static_argnames=static)

        @wraps(function)
        def whole(*args: Any, **kwargs: Any) -> Any:
            return as_one_piece(inner(*args, **kwargs))

        self.plain = Stored(function, static)
        self.fused = Stored(whole, static, lambda: _CPU_OPTIONS, for_one_core=not small)
        self._refused = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if on_cpu() and not self._refused and _is_trusted():
            try:
                return self.fused(*args, **kwargs)[0]
            except jax.errors.JaxRuntimeError as error:
                if not str(error).startswith(("INVALID_ARGUMENT", "UNIMPLEMENTED", "INTERNAL")):
                    raise
                self._refused = True
                _warn_of_slowness("cannot compile")
        return self.plain(*args, **kwargs)


def _read_each(arguments: object) -> Array | None:
    """A number that depends on every array among the arguments, on a JAX that needs one.

    JAX 0.10 aborts Python if a fused function has an argument that only dead code in a loop reads.
    """
    if jax.__version_info__ >= (0, 12):
        return None
    arrays = (own for own in jax.tree.leaves(arguments) if isinstance(own, Array) and own.size)
    firsts = [own[(0,) * own.ndim].astype(np.float32) for own in arrays if not is_key(own)]
    return reduce(jnp.add, firsts) if firsts else None


def _is_trusted() -> bool:
    if jax.__version__ in _TESTED and jaxlib.version.__version__ in _TESTED:
        return True
    with _TRIAL_LOCK:
        return _passes_the_trial()


@cache
def _passes_the_trial() -> bool:
    """Whether fused code agrees with plain code, in a process of its own that XLA may abort.

    A pass is remembered. A failure is not, since a lack of memory or Ctrl-C may have caused it.
    """
    if _cache.read(_TRIAL) == _PASSED:
        return True
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    try:
        # In a frozen program, `sys.executable` would start that program again.
        command = [] if getattr(sys, "frozen", False) else [sys.executable, "-P", "-m", _TRIAL]
        passed = bool(command) and _PASSED in subprocess.check_output(
            command, env=os.environ | settings, stderr=subprocess.DEVNULL, timeout=_TRIAL_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        passed = False
    if passed:
        _cache.write(_TRIAL, _PASSED)
    else:
        _warn_of_slowness("did not pass the trial of")
    return passed


def _warn_of_slowness(failure: str) -> None:
    warnings.warn(
        f"JAX {jax.__version__} {failure} drbart's fast path for CPUs, so this will be several "
        f"times slower. Upgrade drbart, or install JAX {_TESTED[-1]} or {_TESTED[0]}.",
        RuntimeWarning,
        stacklevel=3,
    )


def options() -> dict[str, Any]:
    """XLA's options for what cannot be a `fused_jit`, on the present device, if it takes them."""
    if on_cpu():
        return _CPU_OPTIONS if _takes_options(current_device(), True) and _is_trusted() else {}
    return GPU_OPTIONS if _takes_options(current_device(), False) else {}


@cache
def _takes_options(device: object, cpu: bool) -> bool:
    """`device` is the present one, and only tells the answers apart."""
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS if cpu else GPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def tuned(function: Callable[..., Any], static: Sequence[str] = ()) -> Stored:
    """`jax.jit` with those options."""
    return Stored(function, static, options)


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
