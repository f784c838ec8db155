"""`jax.jit`, with each program kept on disk so that a later process neither traces nor compiles it.

JAX's own cache finds a program by its traced form, and tracing a sweep takes seconds. Here it is
found by the function's name, the types of its arguments and the values of the static ones.
"""

import dataclasses
import gc
import inspect
import pickle
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from types import FunctionType
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from pydantic import BaseModel

from drbart import _cache
from drbart._clients import one_core_compiler
from drbart._xla import current_device, on_cpu

_KNOWN_PACKAGES = "builtins", "drbart", "jax", "numpyro"
"""Those whose code the name of an entry accounts for."""

_IDLE_SETTINGS = "cache", "log", "num_cpu_devices", "default_device", "platform"
"""JAX's settings with these in their names do not change a program."""


class Stored:
    """A function, compiled once for each type of arguments. Any thread may call it."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: Sequence[str] = (),
        options: Callable[[], Mapping[str, Any]] = dict,
        for_one_core: bool = False,
    ) -> None:
        """`options` gives XLA's. `for_one_core` is for what runs on a CPU with no thread pool."""
        self._function, self._static, self._options = function, tuple(static), options
        self._for_one_core, self._signature = for_one_core, inspect.signature(function)
        self._programs: dict[Hashable, Compiled] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        static, leaves, structure = self._split(args, kwargs)
        if jax.config.jax_disable_jit or any(isinstance(own, jax.core.Tracer) for own in leaves):
            return self._function(*args, **kwargs)
        types = tuple(map(_type_of, leaves))
        key = static, structure, types, current_device(), on_cpu(), jax.config.jax_enable_x64
        if key not in self._programs:
            with self._lock:
                if key not in self._programs:
                    self._programs[key] = self._program(static, leaves, structure, types)
        return self._programs[key](*leaves)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        """As `jax.jit(...).trace`."""
        static, leaves, structure = self._split(args, kwargs)
        return self._flat(static, structure).trace(*leaves)

    def _split(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], list[Any], PyTreeDef]:
        """The static arguments, and the others as a flattened tree."""
        given = self._signature.bind(*args, **kwargs).arguments
        parameters = self._signature.parameters
        static = tuple(given.pop(name, parameters[name].default) for name in self._static)
        return static, *jax.tree.flatten(dict(given))

    def _flat(self, static: tuple[Any, ...], structure: PyTreeDef, suffix: str = "") -> Any:
        fixed = dict(zip(self._static, static, strict=True))

        def flat(*leaves: Any) -> Any:
            given = jax.tree.unflatten(structure, leaves) | fixed
            bound = inspect.BoundArguments(self._signature, given)
            return self._function(*bound.args, **bound.kwargs)

        flat.__name__ = getattr(self._function, "__name__", "flat") + suffix
        return jax.jit(flat, compiler_options=dict(self._options()))

    def _program(
        self, static: tuple[Any, ...], leaves: list[Any], structure: PyTreeDef, types: object
    ) -> Compiled:
        description = self._description(static, structure, types)
        if description and (content := _cache.read(description)):
            # Whatever makes a whole entry fail to load, compiling it again is the remedy.
            with suppress(Exception):
                return _loaded(content)
        compiler = one_core_compiler() if self._for_one_core else None
        if compiler is not None:
            leaves = [_placeholder(own, compiler) for own in leaves]
        elif description is None:
            program: Compiled = self._flat(static, structure).lower(*leaves).compile()
            return program
        with _past_the_cache_of_jax() as suffix:
            with _without_collecting():
                lowered = self._flat(static, structure, suffix).lower(*leaves)
            program = lowered.compile()
        try:
            content = pickle.dumps(serialize(program))
        except Exception:  # Not every backend can write its programs out.
            if compiler is not None:
                raise
            return program
        if description:
            _cache.write(description, content)
        return program if compiler is None else _loaded(content)

    def _description(self, static: object, structure: PyTreeDef, types: object) -> str | None:
        """All that the program depends on, or None if that includes code which is not known."""
        device = current_device()
        where = device.id, device.device_kind, device.client.platform_version, on_cpu()
        settings = [
            (name, str(value))
            for name, value in sorted(jax.config.values.items())
            if not any(word in name for word in _IDLE_SETTINGS)
        ]
        call = self._function, self._for_one_core, self._options(), static, structure
        try:
            return repr((_spelled(call), str(types), where, settings))
        except _UnknownCode:
            return None


def _loaded(content: bytes) -> Compiled:
    (code, inputs, outputs), device = pickle.loads(content), current_device()
    return deserialize_and_load(code, inputs, outputs, device.client, [device])


def _placeholder(leaf: Any, device: Any) -> jax.ShapeDtypeStruct:
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    own, place = jax.typeof(leaf), (make or jax.sharding.SingleDeviceSharding)(device)
    return jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=place, weak_type=own.weak_type)


def _type_of(leaf: Any) -> Hashable:
    """What JAX compiles an argument as."""
    if isinstance(leaf, bool | int | float) and not hasattr(leaf, "dtype"):
        return type(leaf).__name__
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


class _UnknownCode(Exception):
    """A program depends on something that could change without its description changing."""


def _spelled(value: Any) -> object:
    """A value as nested lists and plain numbers, which print alike in every process."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, type | FunctionType):
        if value.__module__.partition(".")[0] not in _KNOWN_PACKAGES or "<" in value.__qualname__:
            raise _UnknownCode
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, PyTreeDef):
        return [_spelled(value.node_data()), *map(_spelled, value.children())]
    if isinstance(value, Mapping):
        parts: Any = value.items()
    elif isinstance(value, tuple | list | BaseModel):
        parts = value
    elif dataclasses.is_dataclass(value):
        parts = (getattr(value, field.name) for field in dataclasses.fields(value))
    else:
        raise _UnknownCode
    return [_spelled(type(value)), *map(_spelled, parts)]


@contextmanager
def _past_the_cache_of_jax() -> Iterator[str]:
    """A suffix for a function's name with which JAX's own cache, if it is on, will not have it.

    A program that comes from there is written out without its machine code, and fails when it runs.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        yield ""
        return
    with ExitStack() as stack:
        with suppress(AttributeError, TypeError):  # This only spares that cache a useless entry.
            settings = import_module("jax._src.config")
            stack.enter_context(settings.persistent_cache_min_compile_time_secs(1e9))
        yield f"_{secrets.token_hex(8)}"


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of objects and little garbage, and looking for it takes a fifth."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
