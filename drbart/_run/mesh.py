"""A batch of chains on a mesh of devices, which may belong to several processes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from drbart._errors import InputError, counted
from drbart._run.program import Program
from drbart._xla import tuned

CHAIN, ROW = AXES = "chain", "row"


def checked_mesh(mesh: object, chains: int) -> Mesh:
    """A user's mesh, with both of our axes in our order."""
    if not isinstance(mesh, Mesh) or not mesh.axis_names or set(mesh.axis_names) - set(AXES):
        raise InputError(
            "mesh should be a JAX mesh whose axes are named 'chain', 'row' or both, such as "
            "jax.make_mesh((2, 4), ('chain', 'row'))."
        )
    shape = [mesh.shape.get(axis, 1) for axis in AXES]
    if chains % shape[0]:
        raise InputError(
            f"{counted(chains, 'chain')} cannot be shared evenly among the {shape[0]} devices "
            f"along the mesh's axis 'chain'. Make num_chains a multiple of {shape[0]}."
        )
    if 1 < len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
        raise InputError("The mesh leaves out some processes. Give it devices from every one.")
    order = [mesh.axis_names.index(axis) for axis in AXES if axis in mesh.axis_names]
    return Mesh(mesh.devices.transpose(order).reshape(shape), AXES)


def spread(program: Program, slots: int, mesh: Mesh) -> Callable[..., Any]:
    """`program.runs` for a batch of chains. Every device ends with all the views and counts."""
    run = program.runs(slots)

    def on_device(keys: Array, states: Any, shared: Any, span: Array) -> tuple[Any, Any]:
        if len(keys) > 1:
            states, kept = jax.vmap(run, (0, 0, None, None))(keys, states, shared, span)
        else:  # Batching turns slices into gathers, which cost more.
            lone = run(*jax.tree.map(lambda a: a[0], (keys, states)), shared, span)
            states, kept = jax.tree.map(lambda a: a[None], lone)
        return states, lax.all_gather(kept, CHAIN, tiled=True)

    def everywhere(keys: Array, states: Any, shared: Any, span: Array) -> tuple[Any, Any]:
        batch, whole = _specs(program, states, CHAIN), PartitionSpec()
        given = PartitionSpec(CHAIN), batch, _specs(program, shared), whole
        mapped = jax.shard_map(
            on_device, mesh=mesh, in_specs=given, out_specs=(batch, whole), check_vma=False
        )
        return mapped(keys, states, shared, span)

    return tuned(everywhere)


def scatter(program: Program, mesh: Mesh, tree: Any, *first: str) -> Any:
    """Every process has all of `tree`, and hands its own devices their parts."""

    def place(array: Any, spec: PartitionSpec) -> Array:
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree, _specs(program, tree, *first))


def gather(tree: Any) -> Any:
    """In NumPy. If it lies on several processes, all of them must ask."""
    fetch = partial(process_allgather, tiled=True)
    return jax.tree.map(lambda a: np.asarray(a if a.is_fully_addressable else fetch(a)), tree)


def _specs(program: Program, tree: Any, *first: str) -> Any:
    def by_row(array: Any) -> PartitionSpec:
        return PartitionSpec(*first, *[None] * (array.ndim - len(first) - 1), ROW)

    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, PartitionSpec) else PartitionSpec(*first),
        program.map_rows(by_row, tree),
    )
