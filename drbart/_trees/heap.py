"""A forest as fixed-depth heaps, and the region of covariate space that a node covers.

Covariates are binned to small unsigned integers. Column 0 is the latent u.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from drbart._xla import pick, take

LATENT = 0
"""The column of u among the bins."""

NO_SPLIT = -1
"""The feature of a leaf, and of a node that does not exist."""

ROOT = 1


class Heaps(NamedTuple):
    """Arrays of shape (tree, node). The root is node 1; the children of k are 2k and 2k + 1.

    A row goes right where `bins[feature] > cut`. `value` is zero except at leaves.
    """

    feature: Array
    cut: Array
    value: Array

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

    feature: Array
    low: Array
    high: Array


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


def contains(box: Box, bins: Array) -> Array:
    """Which rows of `bins` (column, row) lie in one box."""
    holds = (
        between(take(bins, box.feature[i]), box.low[i], box.high[i]) for i in range(len(box.low))
    )
    return reduce(jnp.logical_and, holds)


def between(bins: Array, low: Array, high: Array) -> Array:
    """`low <= bins <= high` in one comparison: below `low`, the unsigned difference wraps."""
    return bins - low <= high - low
