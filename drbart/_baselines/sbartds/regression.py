"""The joint normal conditional of a soft tree's leaves, by Gram-Schmidt.

A leaf is a vector with an entry for each row, its share of that row, and one for each node, which
is 1 at its own. Under an inner product that weights rows by their precision and nodes by the
prior's, the posterior is plain least squares, and what is left of the target at the nodes is minus
the leaves' values. Orthogonalising the vectors keeps twice the digits that factorising their
products would, and soft leaves can be nearly collinear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt

from drbart._shards import Shards
from drbart._trees.heap import Heaps
from drbart._trees.soft import Tree
from drbart._types import Scalar
from drbart._xla import put, sums, take


class Vector(NamedTuple):
    rows: Float[Array, "*leaf row"]
    nodes: Float[Array, "*leaf node"]

    def plus(self, times: Array | float, other: "Vector") -> "Vector":
        return Vector(self.rows + times * other.rows, self.nodes + times * other.nodes)


class Solution(NamedTuple):
    misfit: Vector
    """What the posterior mean leaves of the target."""
    drawn: Vector
    """What a draw from the posterior leaves of it."""
    log_volume: Scalar
    """The log determinant of the posterior precision over the prior's."""
    target: Float[Array, "row"]
    """The residual that the other trees leave."""

    @property
    def values(self) -> Float[Array, "node"]:
        return -self.drawn.nodes


def make_room(heaps: Heaps, rows: int) -> Vector:
    """Space for the vectors of as many leaves as a heap can have. It is reused, never cleared."""
    nodes = heaps.value.shape[1]
    return Vector(*(jnp.zeros((nodes // 2, size), heaps.value.dtype) for size in (rows, nodes)))


class Regression(NamedTuple):
    """The regression of a residual on the leaves of any one soft tree."""

    bins: UInt[Array, "column row"]
    ordered: Int[Array, "column 2"]
    weight: Float[Array, "row"]
    """Each row's precision, and zero for padding."""
    precision: Scalar
    """The precision of a leaf's prior."""
    shards: Shards = Shards()

    def solve(
        self, tree: Tree, residual: Float[Array, "row"], normals: Float[Array, "node"], room: Vector
    ) -> tuple[Solution, Vector]:
        """Regress on the tree's leaves. `residual` is at the tree's own values."""

        def add_leaf(
            node: Array, share: Array, carry: tuple[Solution, Vector, Array]
        ) -> tuple[Solution, Vector, Array]:
            so_far, room, count = carry

            def deflate(earlier: Array, leaf: Vector) -> Vector:
                unit: Vector = jax.tree.map(lambda a: take(a, earlier), room)
                return leaf.plus(-self.products(unit, leaf)[0], unit)

            own = (np.arange(len(normals), dtype=np.int32) == node).astype(share.dtype)
            leaf = lax.fori_loop(np.int32(0), count, deflate, Vector(share, own))
            square, pull = self.products(leaf, leaf, so_far.misfit)
            mean, spread = pull / square, lax.rsqrt(square)
            solution = Solution(
                so_far.misfit.plus(-mean, leaf),
                so_far.drawn.plus(spread * take(normals, node) - mean, leaf),
                so_far.log_volume + jnp.log(square / self.precision),
                so_far.target + take(tree.value, node) * share,
            )
            room = jax.tree.map(lambda a, b: put(a, count, spread * b), room, leaf)
            return solution, room, count + 1

        left = Vector(residual, -tree.value)
        start = Solution(left, left, jnp.zeros_like(self.precision), residual), room, jnp.int32(0)
        return tree.fold(add_leaf, start, self.ordered, self.bins)[:2]

    def log_evidence_ratio(self, new: Solution, old: Solution) -> Scalar:
        """The log ratio of two trees' marginal likelihoods, with no large terms that cancel."""
        (more,) = self.products(new.misfit.plus(-1, old.misfit), new.misfit.plus(1, old.misfit))
        return (old.log_volume - new.log_volume - more) / 2

    def products(self, vector: Vector, *others: Vector) -> list[Scalar]:
        """The inner product of the vector with each of the others."""
        of_rows = sums(*(self.weight * vector.rows * other.rows for other in others))
        of_rows = self.shards.total(of_rows)
        of_nodes = sums(*(vector.nodes * other.nodes for other in others))
        return [a + self.precision * b for a, b in zip(of_rows, of_nodes, strict=True)]
