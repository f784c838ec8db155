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
) -> Float[Array, "*row"]:
    """The share that goes right at a split, for these bins of its own column."""
    first, last = take(ordered, feature).astype(softness.dtype)
    edge, place = cut.astype(softness.dtype) + 0.5, bins.astype(softness.dtype)
    width = (last - first + 1) * take(softness, (feature != LATENT).astype(jnp.int32))
    slope = jnp.where((first < edge) & (edge < last), 0.5 / width, _HARD)
    slope = jnp.where((first <= place) & (place <= last), slope, _HARD)
    return 0.5 + 0.5 * jnp.tanh((place - edge) * slope)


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


class _Factors(NamedTuple):
    """A share as the product of a part from the rows' covariates and a part from u."""

    of_rows: Float[Array, "row"]
    of_latent: Float[Array, "candidate #row"]
    uses: Bool[Array, "2"]
    """Whether any split above is on the covariates, and whether any is on u."""


def at_latent(
    heaps: Heaps,
    gates: Gates,
    bins: UInt[Array, "column row"],
    latent: UInt[Array, "candidate #row"],
    whole: Array | bool = True,
    column: Array | int = LATENT,
) -> Float[Array, "candidate row"]:
    """`evaluate.at_latent` for soft trees."""
    real = heaps.value.dtype
    root = _Factors(jnp.ones(bins.shape[1], real), jnp.ones(latent.shape, real), jnp.zeros(2, bool))

    def add_tree(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        tree = Tree.of(heaps, gates, index)

        def divide(node: Array, share: _Factors) -> tuple[_Factors, _Factors]:
            feature = take(tree.feature, node)
            splits = jnp.stack([feature != column, feature == column])
            sides = []
            for part, at, own in zip(share, (take(bins, feature), latent), splits, strict=False):
                right = part * tree.gate(node, gates.ordered, at)
                sides.append((jnp.where(own, part - right, part), jnp.where(own, right, part)))
            (rows, latents), uses = sides, share.uses | splits
            return _Factors(rows[0], latents[0], uses), _Factors(rows[1], latents[1], uses)

        def add(node: Array, share: _Factors, totals: tuple[Array, ...]) -> tuple[Array, ...]:
            """Only a leaf under both kinds of split costs a whole table."""
            value, (on_rows, on_latent) = take(tree.value, node), share.uses
            return (
                totals[0] + jnp.where(on_latent, 0, value) * share.of_rows,
                totals[1] + jnp.where(on_latent & ~on_rows, value, 0) * share.of_latent,
                _when(
                    on_rows & on_latent,
                    lambda table: table + value * share.of_latent * share.of_rows,
                    totals[2],
                ),
            )

        needed = whole | jnp.any(tree.feature == column)
        return _when(needed, lambda totals: _walk(tree.feature, divide, root, add, totals), totals)

    shapes = bins.shape[1:], latent.shape, (len(latent), bins.shape[1])
    empty = tuple(jnp.zeros(shape, real) for shape in shapes)
    of_rows, of_latent, of_both = lax.fori_loop(np.int32(0), np.int32(heaps.trees), add_tree, empty)
    return of_rows + of_latent + of_both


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


def _when(condition: Array, change: Callable[[Carry], Carry], value: Carry) -> Carry:
    """A loop of one turn or none, which unlike `lax.cond` leaves `value` where it is."""
    return lax.fori_loop(np.int32(0), condition.astype(jnp.int32), lambda _, v: change(v), value)
