"""Chains' states, which are trees of arrays, as one batch or as named arrays."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from drbart._xla import HostOrDevice, is_key


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    return [
        jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)
    ]


def named_arrays(state: Any) -> dict[str, NDArray[Any]]:
    """By their paths. Keys are left out: each call makes its own from the seed and the step."""
    leaves = jax.tree.leaves_with_path(state)
    return {_name(path): np.asarray(leaf) for path, leaf in leaves if not is_key(leaf)}


def refilled(fresh: Any, saved: Mapping[str, NDArray[Any]], chain: int) -> Any:
    """A state like `fresh`, from `named_arrays` that have a first axis of chains."""

    def refill(path: Any, leaf: HostOrDevice) -> HostOrDevice:
        return saved[_name(path)][chain].astype(leaf.dtype) if _name(path) in saved else leaf

    return jax.tree.map_with_path(refill, fresh)


def _name(path: Any) -> str:
    return "_".join(re.findall(r"[^\W_]+", jax.tree_util.keystr(path)))
