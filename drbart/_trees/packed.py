"""A forest as the list of the nodes that exist, which is how draws are held and saved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from drbart._trees.heap import NO_SPLIT, ROOT, Heaps


class Nodes(NamedTuple):
    """In order of tree, then of place in the heap, so that each tree begins at its root."""

    position: NDArray[np.uint16]
    feature: NDArray[np.int16]
    cut: NDArray[Any]
    value: NDArray[Any]


def pack(heaps: Heaps) -> Nodes:
    feature, cut, value = (np.asarray(array).ravel() for array in heaps)
    width = heaps.feature.shape[1]
    splits = np.flatnonzero(feature != NO_SPLIT)
    left = splits + splits % width
    at = np.sort(np.concatenate([np.arange(ROOT, len(feature), width), left, left + 1]))
    return Nodes((at % width).astype(np.uint16), feature[at], cut[at], value[at])


def join(forests: Sequence[Nodes]) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*forests, strict=True)))


def split(nodes: Nodes, trees: int) -> list[Nodes]:
    """Undo `join`, for forests of this many trees."""
    starts = np.flatnonzero(nodes.position == ROOT)[trees::trees]
    return [Nodes(*parts) for parts in zip(*(np.split(a, starts) for a in nodes), strict=True)]


def unpack(forests: Sequence[Nodes], padded: int, max_depth: int) -> Heaps:
    """NumPy heaps (forest, tree, node), followed by forests of stumps up to `padded`."""
    nodes = join(forests)
    tree = np.cumsum(nodes.position == ROOT) - 1
    shape = (padded, (tree[-1] + 1) // len(forests), 2 ** (max_depth + 1))
    at = tree * shape[-1] + nodes.position

    def spread(values: NDArray[Any], absent: int) -> Any:
        heap = np.full(shape, absent, values.dtype)
        heap.ravel()[at] = values
        return heap

    return Heaps(spread(nodes.feature, NO_SPLIT), spread(nodes.cut, 0), spread(nodes.value, 0))
