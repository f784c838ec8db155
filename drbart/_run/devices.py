"""Where chains run: on threads, or on a mesh of devices that may belong to several processes."""

import hashlib
import json
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax, random
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int32, Key, PyTree

from drbart._clients import cpu_devices
from drbart._errors import InputError, counted
from drbart._jit import options
from drbart._machine import cores, release_memory
from drbart._run.chains import Tree, named_arrays
from drbart._shards import map_rows
from drbart._xla import with_our_settings

CHAIN, ROW = AXES = "chain", "row"

_LEAST_SHARE, _MOST_SHARES = 100_000, 8
"""The fewest rows for a core that shares a chain, and the most such cores. They must meet after
every move of a tree."""

Item = TypeVar("Item")

Span = Int32[Array, "3"]
"""The first sweep of a call, the number of sweeps in each of its strides, and how many strides."""

Call = Callable[[Key[Array, "..."], PyTree, PyTree, Span], tuple[PyTree, PyTree]]
"""From (key, state, shared, span) to the new state, and what is kept of each stride."""


def in_step(
    walks: Sequence[Iterator[Item]], prepare: Callable[[], object] = lambda: None, ahead: int = 1
) -> Iterator[list[Item]]:
    """`zip(*walks)`, with each iterator advanced on a thread.

    `prepare` is called first, so that only one thread compiles. Threads work up to `ahead` items
    early, so that no core idles. The caller's thread only waits, so it hears Ctrl-C at once, even
    during a compilation. Items that are then under way are finished in the background, and dropped.
    """

    @with_our_settings
    def following(walk: Iterator[Item], previous: Future[Any]) -> Item | None:
        previous.result()
        return next(walk, None)

    @with_our_settings
    def begin() -> None:
        prepare()
        release_memory()

    pool = ThreadPoolExecutor(min(len(walks), cores()), "drbart-chain")
    try:
        last: list[Future[Any]] = [pool.submit(begin)] * len(walks)
        rounds: deque[list[Future[Any]]] = deque()
        while True:
            while len(rounds) <= ahead:
                last = [pool.submit(following, *pair) for pair in zip(walks, last, strict=True)]
                rounds.append(last)
            items = [future.result() for future in rounds.popleft()]
            if items[0] is None:
                return
            yield items
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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


def spare_cores(chains: int, rows: int) -> Mesh | None:
    """A mesh that shares each chain's rows among cores, if some are spare and it would pay."""
    shares = min(cores() // chains, rows // _LEAST_SHARE, _MOST_SHARES)
    devices = cpu_devices(chains * shares) if shares > 1 else None
    return None if devices is None else Mesh(np.reshape(devices, (chains, shares)), AXES)


def for_a_mesh(key: Key[Array, ""]) -> Key[Array, ""]:
    """JAX 0.10, which Python 3.11 gets, cannot compile Philox for a mesh, so it takes Threefry."""
    if jax.__version_info__ >= (0, 12):
        return key
    return random.wrap_key_data(random.key_data(key), impl="threefry2x32")


def spread(call: Call, mesh: Mesh) -> Call:
    """One chain's call, compiled for a batch of chains on a mesh.

    The states stay shared among the devices, and every device gets all that is kept.
    """

    def on_device(
        keys: Key[Array, "chain"], states: PyTree, shared: PyTree, span: Span
    ) -> tuple[PyTree, PyTree]:
        if len(keys) > 1:
            states, kept = jax.vmap(call, (0, 0, None, None))(keys, states, shared, span)
        else:  # Batching turns slices into gathers, which cost more.
            key, state = jax.tree.map(lambda a: a[0], (keys, states))
            states, kept = jax.tree.map(lambda a: a[None], call(key, state, shared, span))
        return states, lax.all_gather(kept, CHAIN, tiled=True)

    def everywhere(
        keys: Key[Array, "chain"], states: PyTree, shared: PyTree, span: Span
    ) -> tuple[PyTree, PyTree]:
        batch, whole = _specs(states, CHAIN), PartitionSpec()
        given = PartitionSpec(CHAIN), batch, _specs(shared), whole
        mapped = jax.shard_map(
            on_device, mesh=mesh, in_specs=given, out_specs=(batch, whole), check_vma=False
        )
        return mapped(keys, states, shared, span)

    return jax.jit(everywhere, compiler_options=options())


def scatter(mesh: Mesh, tree: Tree, *first: str) -> Tree:
    """A tree on the mesh, with its rows shared out, and its first axes along those named.

    Every process has all of `tree`, and hands its own devices their parts.
    """

    def place(array: Array, spec: PartitionSpec) -> Array:
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    placed: Tree = jax.tree.map(place, tree, _specs(tree, *first))
    return placed


def gather(tree: Tree) -> Tree:
    """A tree in NumPy. If it lies on several processes, all of them must ask for it."""
    fetch = partial(multihost_utils.process_allgather, tiled=True)
    whole: Tree = jax.tree.map(
        lambda a: np.asarray(a if a.is_fully_addressable else fetch(a)), tree
    )
    return whole


def _specs(tree: PyTree, *first: str) -> PyTree:
    """For each array of a tree, how it is divided over the mesh."""

    def by_row(array: Array) -> PartitionSpec:
        return PartitionSpec(*first, *[None] * (array.ndim - len(first) - 1), ROW)

    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, PartitionSpec) else PartitionSpec(*first),
        map_rows(by_row, tree),
    )


def first_process_says(decision: Sequence[int]) -> list[int]:
    """The first process's decision. All must follow it, or some would wait for ever."""
    return [int(own) for own in multihost_utils.broadcast_one_to_all(np.array(decision, np.int32))]


def check_agreement(what: str, value: object) -> None:
    """Refuse processes that differ in a value, since they would hang or mix up two runs."""
    digest = np.frombuffer(hashlib.sha256(json.dumps(value).encode()).digest(), np.uint8)
    if (multihost_utils.process_allgather(digest) != digest).any():
        raise InputError(f"The processes do not all have the same {what}.")


def check_same_states(states: Sequence[object]) -> None:
    """Processes that share a chain's rows each hold a copy of its parameters, which must agree."""
    digest = hashlib.sha256()
    for array in named_arrays(list(states)).values():
        digest.update(array.tobytes())
    what = "draws, as they round differently. Use machines of one kind"
    check_agreement(what, digest.hexdigest())
