"""Rows that are shared among devices. Each device holds every parameter, and some of the rows.

An array has an entry for each row, along its last axis, if and only if it lies within a field named
`by_row`. That position alone decides what is shared among devices or subsampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax, random

from drbart._types import Key

Tree = TypeVar("Tree")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shards:
    axis: str | None = None
    """The axis of the mesh along which rows are shared, or None if one device has every row."""

    def total(self, sums: Tree) -> Tree:
        """Sums over all rows, from sums over this device's. Nothing else is exchanged."""
        return sums if self.axis is None else lax.psum(sums, self.axis)

    def own(self, key: Key) -> Key:
        """A key for this device's rows, so that rows on other devices get other random numbers."""
        return key if self.axis is None else random.fold_in(key, lax.axis_index(self.axis))


def map_rows(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """The tree with a function applied to each of its arrays that has an entry for each row."""

    def apply(path: tuple[Any, ...], leaf: Any) -> Any:
        by_row = any(getattr(step, "name", None) == "by_row" for step in path)
        return function(leaf) if by_row else leaf

    mapped: Tree = jax.tree.map_with_path(apply, tree)
    return mapped


def by_row(tree: object) -> list[Any]:
    """Those of a tree's arrays that have an entry for each row."""
    found: list[Any] = []
    map_rows(found.append, tree)
    return found


def with_length(tree: Tree, rows: int) -> Tree:
    """The tree with its NumPy arrays by row cut or padded to this length.

    New rows repeat the last one, so that their numbers are harmless, but are false in every mask.
    """

    def resize(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, max(rows - array.shape[-1], 0))]
        return np.pad(array[..., :rows], widths, "constant" if array.dtype == bool else "edge")

    return map_rows(resize, tree)
