"""A forest's value on an accelerator: many leaves at a time, since each turn is a launch."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt

from drbart._trees.heap import ROOT, Heaps, between, box_of, extent
from drbart._trees.soft import Gates, gate

_MOST_LEAVES, _LEAVES_A_TREE = 64, 8
"""How many leaves are evaluated at once."""


def at_latent(
    heaps: Heaps,
    bins: UInt[Array, "column row"],
    latent: UInt[Array, "candidate #row"],
    column: Array | int,
    gates: Gates | None = None,
) -> Float[Array, "candidate row"]:
    """The whole forest, with each candidate in the place of one column of the bins."""
    values, width = heaps.value.ravel(), heaps.value.shape[1]
    size = min(_MOST_LEAVES, _LEAVES_A_TREE * heaps.trees)
    # Only leaves have values. The list is padded with a heap's unused slot 0, which has none.
    (leaves,) = jnp.nonzero(values, size=-(-len(values) // (2 * size)) * size)

    def add(turn: Array, total: Array) -> Array:
        some = lax.dynamic_slice_in_dim(leaves.astype(np.int32), turn * size, size)
        given = heaps, *jnp.divmod(some, width), bins, latent, column
        of_rows, of_latent = _hard(*given) if gates is None else _soft(*given, gates)
        return total + (values[some, None, None] * of_rows[:, None] * of_latent).sum(0)

    turns = (jnp.count_nonzero(values).astype(np.int32) + size - 1) // size
    empty = jnp.zeros((len(latent), bins.shape[1]), values.dtype)
    found: Array = lax.fori_loop(np.int32(0), turns, add, empty)
    return found


_Shares = tuple[Float[Array, "leaf row"], Float[Array, "leaf candidate #row"]]
"""A leaf's share of a row has two factors: from the splits on other columns, and on that one."""


def _hard(
    heaps: Heaps,
    tree: Int[Array, "leaf"],
    node: Int[Array, "leaf"],
    bins: UInt[Array, "column row"],
    latent: UInt[Array, "candidate #row"],
    column: Array | int,
) -> _Shares:
    box = box_of(heaps, tree, node)
    first, last = (end[:, None, None] for end in extent(box, jnp.asarray(column, np.int16)))
    holds = (
        (feature == column)[:, None] | between(bins[feature], low[:, None], high[:, None])
        for feature, low, high in zip(*box, strict=True)
    )
    inside, real = reduce(jnp.logical_and, holds), heaps.value.dtype
    return inside.astype(real), between(latent, first, last).astype(real)


def _soft(
    heaps: Heaps,
    tree: Int[Array, "leaf"],
    node: Int[Array, "leaf"],
    bins: UInt[Array, "column row"],
    latent: UInt[Array, "candidate #row"],
    column: Array | int,
    gates: Gates,
) -> _Shares:
    def of_leaf(tree: Array, node: Array) -> tuple[Array, Array]:
        of_rows, of_latent = (jnp.ones(own.shape, heaps.value.dtype) for own in (bins[0], latent))
        for child in (node >> level for level in range(heaps.max_depth)):
            feature, right = heaps.feature[tree, child >> 1], (child & 1) == 1
            split = feature, heaps.cut[tree, child >> 1], gates.softness[tree], gates.ordered
            on_latent, on_rows = (
                (child > ROOT) & own for own in (feature == column, feature != column)
            )
            of_rows *= jnp.where(on_rows, gate(*split, bins[feature], right), 1)
            of_latent *= jnp.where(on_latent, gate(*split, latent, right), 1)
        return of_rows, of_latent

    return jax.vmap(of_leaf)(tree, node)
