"""Soft trees (Linero and Yang 2018): a split shares each row between its sides by a logistic gate.

A leaf's share of a row is the product of the gates above it. Distance from a cut is measured in
bins, as a fraction of the column's bins, so a gate does not depend on a covariate's units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt

from drbart._trees.heap import LATENT, NO_SPLIT, ROOT, Heaps
from drbart._xla import put, take

Share = TypeVar("Share")
Carry = TypeVar("Carry")

_HARD = 100.0
"""A slope at which half a bin saturates a gate."""


class Gates(NamedTuple):
    """What a soft forest has beside its heaps."""

    softness: Float[Array, "tree 2"]
    """Each tree's bandwidth on u, and on the covariates."""
    ordered: Int[Array, "column 2"]
    """The first and last of the bins that lie on a scale. The others, such as a bin of missing
    values, split hard."""


def describe_gates(softness: float) -> str:
    """The printed form of the gates and their prior."""
    return (
        "    share that goes right = logistic((rank - cut)/b),"
        f"  b ~ Exponential(mean {softness:g}) in each tree"
    )


def gate(
    feature: Int[Array, ""],
    cut: UInt[Array, ""],
    softness: Float[Array, "2"],
    ordered: Int[Array, "column 2"],
    bins: UInt[Array, "*row"],
    right: Bool[Array, ""] | bool = True,
) -> Float[Array, "*row"]:
    """The share that goes to one side of a split, for these bins of its own column."""
    first, last = take(ordered, feature).astype(softness.dtype)
    edge, place = cut.astype(softness.dtype) + 0.5, bins.astype(softness.dtype)
    width = (last - first + 1) * take(softness, (feature != LATENT).astype(jnp.int32))
    slope = jnp.where((first < edge) & (edge < last), 0.5 / width, _HARD)
    slope = jnp.where((first <= place) & (place <= last), slope, _HARD)
    return 0.5 + jnp.where(right, 0.5, -0.5).astype(place.dtype) * jnp.tanh((place - edge) * slope)


class Tree(NamedTuple):
    """One of a forest's heaps, with its softness."""

    feature: Int[Array, "node"]
    cut: UInt[Array, "node"]
    value: Float[Array, "node"]
    softness: Float[Array, "2"]

    @classmethod
    def of(cls, heaps: Heaps, gates: Gates, index: Array) -> "Tree":
        return cls(*(take(array, index) for array in (*heaps, gates.softness)))

    def gate(
        self, node: Int[Array, ""], ordered: Int[Array, "column 2"], bins: UInt[Array, "*row"]
    ) -> Float[Array, "*row"]:
        """The share that goes right, at these bins of the node's own column."""
        return gate(take(self.feature, node), take(self.cut, node), self.softness, ordered, bins)

    def fold(
        self,
        visit: Callable[[Array, Array, Carry], Carry],
        carry: Carry,
        ordered: Int[Array, "column 2"],
        bins: UInt[Array, "column row"],
    ) -> Carry:
        """The carry after `visit(node, each row's share of it, carry)` is called at every leaf."""

        def divide(node: Array, share: Array) -> tuple[Array, Array]:
            right = share * self.gate(node, ordered, take(bins, take(self.feature, node)))
            return share - right, right

        return _walk(self.feature, divide, jnp.ones(bins.shape[1], self.value.dtype), visit, carry)

    def at(
        self, ordered: Int[Array, "column 2"], bins: UInt[Array, "column row"]
    ) -> Float[Array, "row"]:
        """Its value at each row."""

        def add(node: Array, share: Array, total: Array) -> Array:
            return total + take(self.value, node) * share

        return self.fold(add, jnp.zeros(bins.shape[1], self.value.dtype), ordered, bins)


def each_tree(
    heaps: Heaps, gates: Gates, bins: UInt[Array, "column row"]
) -> Float[Array, "tree row"]:
    """Every tree's value at each row."""
    each = jnp.arange(heaps.trees, dtype=np.int32)
    return lax.map(lambda index: Tree.of(heaps, gates, index).at(gates.ordered, bins), each)


def _walk(
    feature: Array,
    divide: Callable[[Array, Share], tuple[Share, Share]],
    root: Share,
    visit: Callable[[Array, Share, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Visit a tree's leaves depth first. The share of each right child waits in a stack."""

    def descend(way: tuple[Any, ...]) -> tuple[Any, ...]:
        node, share, stack = way
        left, right = divide(node, share)
        depth = 31 - lax.clz(node)
        return 2 * node, left, jax.tree.map(lambda a, b: put(a, depth, b), stack, right)

    def to_next_leaf(way: tuple[Any, ...]) -> tuple[Any, ...]:
        node, share, stack, carry = way
        node, share, stack = lax.while_loop(
            lambda way: take(feature, way[0]) != NO_SPLIT, descend, (node, share, stack)
        )
        left = node >> lax.population_count(node & ~(node + 1))  # up past every right child
        waiting = jax.tree.map(lambda a: take(a, jnp.maximum(30 - lax.clz(left), 0)), stack)
        return jnp.where(left > 0, left + 1, 0), waiting, stack, visit(node, share, carry)

    max_depth = len(feature).bit_length() - 2
    stack = jax.tree.map(lambda a: jnp.zeros((max_depth, *a.shape), a.dtype), root)
    start: tuple[Any, ...] = (jnp.int32(ROOT), root, stack, carry)
    return lax.while_loop(lambda way: way[0] > 0, to_next_leaf, start)[-1]
