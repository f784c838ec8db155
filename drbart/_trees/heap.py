"""How a forest is laid out: as heaps of fixed depth while it is sampled, and packed as a draw.

Covariates are binned to small unsigned integers, in a matrix (column, row). Column 0 is the latent
u.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, UInt

from drbart._xla import pick, running_totals, set_at

LATENT = 0
"""The column of u among the bins."""

NO_SPLIT = -1
"""The feature of a leaf, and of a node that does not exist."""

ROOT = 1


class Heaps(NamedTuple):
    """A forest's trees. The root is node 1, and the children of node k are 2k and 2k + 1.

    A row goes right where `bins[feature] > cut`. `value` is zero except at leaves.
    """

    feature: Int[Array, "tree node"]
    cut: UInt[Array, "tree node"]
    value: Float[Array, "tree node"]

    @property
    def trees(self) -> int:
        return self.feature.shape[-2]

    @property
    def max_depth(self) -> int:
        return self.feature.shape[-1].bit_length() - 2


class Box(NamedTuple):
    """A region: `low <= bins[feature] <= high` for each condition along the first axis.

    A node with fewer ancestors than there are conditions is padded with ones that always hold.
    """

    feature: Int[Array, "condition *node"]
    low: UInt[Array, "condition *node"]
    high: UInt[Array, "condition *node"]


def stumps(trees: int, max_depth: int, bin_type: DTypeLike, value_type: DTypeLike) -> Heaps:
    """Trees of one leaf, which is zero, in NumPy."""
    shape = (trees, 2 ** (max_depth + 1))
    arrays: tuple[Any, ...] = (
        np.full(shape, NO_SPLIT, np.int16),
        np.zeros(shape, bin_type),
        np.zeros(shape, value_type),
    )
    return Heaps(*arrays)


def is_split(heaps: Heaps, tree: Array, node: Array) -> Array:
    return pick(heaps.feature, tree, node) != NO_SPLIT


def is_leaf(heaps: Heaps) -> Bool[Array, "tree node"]:
    """Which nodes exist and are not split."""
    nodes = heaps.feature.shape[1]
    exists = jnp.repeat(heaps.feature[:, : nodes // 2] != NO_SPLIT, 2, 1)
    return (exists | (np.arange(nodes) == ROOT)) & (heaps.feature == NO_SPLIT)


def box_of(heaps: Heaps, tree: Array, node: Array) -> Box:
    """The region of each node."""
    child = node >> np.arange(heaps.max_depth, dtype=np.int32)[:, None]
    parent = child >> 1
    cut = pick(heaps.cut, tree, parent)
    real, right = parent >= ROOT, (child & 1) == 1
    return Box(
        feature=jnp.where(real, pick(heaps.feature, tree, parent), LATENT),
        low=jnp.where(real & right, cut + 1, 0),
        high=jnp.where(real & ~right, cut, np.iinfo(cut.dtype).max),
    )


def extent(box: Box, feature: Array) -> tuple[Array, Array]:
    """The first and last bin of one feature that the box holds."""
    top = np.iinfo(box.high.dtype).max
    # Folded by hand: XLA vectorises this, but not a reduction over the first axis.
    lows = (jnp.where(own == feature, low, 0) for own, low, _ in zip(*box, strict=True))
    highs = (jnp.where(own == feature, high, top) for own, _, high in zip(*box, strict=True))
    return reduce(jnp.maximum, lows), reduce(jnp.minimum, highs)


def between(bins: Array, low: Array, high: Array) -> Array:
    """`low <= bins <= high` in one comparison: below `low`, the unsigned difference wraps."""
    return bins - low <= high - low


class Nodes(NamedTuple):
    """A packed forest: the list of the nodes that exist, which is how draws are held and saved.

    They are in order of tree, and then of position in the heap, so each tree begins at its root.
    """

    position: UInt[np.ndarray, "*forest node"]
    feature: Int[np.ndarray, "*forest node"]
    cut: UInt[np.ndarray, "*forest node"]
    value: Float[np.ndarray, "*forest node"]


def pack(heaps: Heaps) -> Nodes:
    feature, cut, value = (np.asarray(array).ravel() for array in heaps)
    width = heaps.feature.shape[1]
    splits = np.flatnonzero(feature != NO_SPLIT)
    left = splits + splits % width
    at = np.sort(np.concatenate([np.arange(ROOT, len(feature), width), left, left + 1]))
    return Nodes((at % width).astype(np.uint16), feature[at], cut[at], value[at])


def restore(nodes: Nodes, trees: int, max_depth: int) -> Heaps:
    """Undo `pack`, in NumPy."""
    heaps = stumps(trees, max_depth, nodes.cut.dtype, nodes.value.dtype)
    tree = np.cumsum(nodes.position == ROOT) - 1
    for table, values in zip(heaps, nodes[1:], strict=True):
        np.asarray(table)[tree, nodes.position] = values
    return heaps


def join(forests: Sequence[Nodes]) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*forests, strict=True)))


def split(nodes: Nodes, trees: int) -> list[Nodes]:
    """Undo `join`, for forests of this many trees."""
    starts = np.flatnonzero(nodes.position == ROOT)[trees::trees]
    return [Nodes(*parts) for parts in zip(*(np.split(a, starts) for a in nodes), strict=True)]


def stack(forests: Sequence[Nodes], trees: int) -> Nodes:
    """The forests along a first axis, padded to one of a few lengths. `unpack` ignores padding."""
    longest = max(8 * trees, *(len(nodes.position) for nodes in forests))
    shape = len(forests), 1 << (longest - 1).bit_length()
    stacked = Nodes(*(np.zeros(shape, array.dtype) for array in forests[0]))
    stacked.feature[:] = NO_SPLIT
    for index, nodes in enumerate(forests):
        for table, array in zip(stacked, nodes, strict=True):
            table[index, : len(array)] = array
    return stacked


def unpack(nodes: Nodes, trees: int, max_depth: int) -> Heaps:
    """Undo `pack`, inside a compiled function. Padding goes to a heap's unused slot 0."""
    tree = running_totals((nodes.position == ROOT).astype(np.int32)) - 1
    shape = trees, 2 ** (max_depth + 1)
    absent = zip((NO_SPLIT, 0, 0), nodes[1:], strict=True)
    empty = Heaps(*(jnp.full(shape, fill, array.dtype) for fill, array in absent))
    return set_at(empty, tree, jnp.int32(nodes.position), Heaps(*map(jnp.asarray, nodes[1:])))
