"""A function of a few short vectors, rewritten as one of scalars so that a GPU launches it once.

XLA starts a new kernel wherever the result of a division or a logarithm is sliced or joined. The
decision on one move of a tree then takes up to eight launches. If every value is a scalar, there is
nothing to slice or join, and it takes one.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from drbart._xla import on_cpu, once

Result = TypeVar("Result")

_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "stack"}
_REARRANGING |= {"tile", "unstack"}
"""The operations that only move entries about. Any other must work entry by entry."""


def decided(function: Callable[..., Result], *args: Any) -> Result:
    """`once(function, *args)`, for a function whose arrays are all short."""
    if on_cpu():
        return once(function, *args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _evaluate(traced, [_entries(leaf) for leaf in jax.tree.leaves(args)])
    scalars = lax.optimization_barrier([list(own.flat) for own in results])
    arrays = [
        jnp.stack(own).reshape(like.shape) for own, like in zip(scalars, results, strict=True)
    ]
    result: Result = jax.tree.unflatten(jax.tree.structure(shapes), arrays)
    return result


def _entries(array: Any) -> np.ndarray:
    """An array of the same shape that holds each entry as an object."""
    entries = np.empty(np.shape(array), object)
    for index in np.ndindex(entries.shape):
        entries[index] = array[index] if index else array
    return entries


def _evaluate(traced: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of a traced function, with each of its operations applied entry by entry."""
    program = traced.jaxpr
    given = [*map(_entries, traced.consts), *inputs]
    known = dict(zip([*program.constvars, *program.invars], given, strict=True))

    def read(name: Any) -> np.ndarray:
        return _entries(name.val) if isinstance(name, Literal) else known[name]

    for step in program.eqns:
        operands, operation = [read(name) for name in step.invars], step.primitive
        if "jaxpr" in step.params or "call_jaxpr" in step.params:
            found = _evaluate(step.params.get("jaxpr") or step.params["call_jaxpr"], operands)
        elif operation.name == "optimization_barrier":
            found = operands
        elif operation.name in _REARRANGING:
            found = _rearranged(step, operands)
        else:
            operands = list(np.broadcast_arrays(*operands))
            found = [np.empty(operands[0].shape, object)]
            assert found[0].shape == step.outvars[0].aval.shape, f"{operation} is not entrywise"
            for index in np.ndindex(found[0].shape):
                found[0][index] = operation.bind(*(own[index] for own in operands), **step.params)
        known.update(zip(step.outvars, found, strict=True))
    return [read(name) for name in program.outvars]


def _rearranged(step: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    """The operation is applied to the entries' numbers, which shows where each entry goes."""
    entries = np.concatenate([own.ravel() for own in operands])
    numbers = np.split(
        np.arange(len(entries)), np.cumsum([own.size for own in operands[:-1]], dtype=int)
    )
    with jax.ensure_compile_time_eval():
        shaped = (own.reshape(like.shape) for own, like in zip(numbers, operands, strict=True))
        moved = step.primitive.bind(*map(jnp.asarray, shaped), **step.params)
    return [entries[np.ravel(own)].reshape(own.shape) for own in jax.tree.leaves(moved)]
