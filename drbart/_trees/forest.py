"""A forest as a sampler holds it: its prior, its state, and the rows that it is fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, UInt

from drbart._shards import Shards
from drbart._tiles import Tile, Tiles, Totals
from drbart._trees.heap import Heaps, stumps
from drbart._trees.soft import Gates
from drbart._types import Scalar
from drbart._xla import constant, sums


class ForestPrior(NamedTuple):
    split_probability: Float[Array, "depth"]
    """The probability that a node splits. It is zero at the greatest depth."""
    usable: Bool[Array, "column"]
    """Which columns of the bins the forest may split on."""
    min_leaf_rows: Scalar
    leaf_precision: Scalar
    """The precision of a normal leaf, or the shape and rate of a variance leaf. Where that is
    learned, this is the median of its prior."""
    softness: Scalar | None = None
    """The prior mean of a soft tree's bandwidths."""
    min_concentration: Scalar | None = None
    """Where the prior on `Ensemble.concentration` is cut off from below."""


class Ensemble(NamedTuple):
    """A forest and its hyperparameters. SBART-DS saves these fields by name."""

    heaps: Heaps
    leaf_precision: Scalar
    feature_probability: Float[Array, "column"]
    """The prior probability that a split uses each column."""
    concentration: Scalar
    """The concentration of the Dirichlet prior on `feature_probability`, where that is learned."""
    splits: Int[Array, "column"]
    """How many splits use each column."""
    gates: Gates | None = None
    """None unless the trees are soft."""
    constant: Scalar | None = None
    """For a forest that multiplies a column, the constant that is added to its trees."""

    @property
    def leaves(self) -> Scalar:
        """How many leaves its trees have in all, as a real number."""
        return (self.heaps.trees + self.splits.sum()).astype(self.leaf_precision.dtype)


class Fitted(NamedTuple):
    """How the model as a whole fits each row. Every update keeps these running values true."""

    residual: Float[Array, "row"]
    precision: Float[Array, "row"]
    """One over the variance of the residual."""


class Grid(NamedTuple):
    """How the training rows fill the bins, which tells a proposal how large a leaf would be."""

    size: Scalar
    """The number of rows."""
    below: Float[Array, "column bin+1"]
    """The share of the rows that lie in lower bins. A column that is learned, such as u, counts
    as uniform over its bins."""
    last_bin: Int[Array, "column"]


class Rows(NamedTuple):
    """The training rows as an update sees them."""

    bins: UInt[Array, "column row"]
    live: Bool[Array, "row"]
    """False for the rows that only pad the table to a compiled size."""
    grid: Grid
    shards: Shards = Shards()
    tiles: Tiles = Tiles()

    def total(self, sums_of: Callable[[Tile], Totals], zeros: Totals) -> Totals:
        """Sums over all the rows on all devices, from a function that gives those over a tile."""
        _, found = self.tiles.walk(
            lambda tile, _: (None, sums_of(tile)), None, zeros, rows=len(self.live)
        )
        return self.shards.total(found)

    def evidence(self, column: Float[Array, "row"], fitted: Fitted) -> list[Scalar]:
        """The information and the score for adding a multiple of a column to the location."""

        def visit(tile: Tile) -> list[Scalar]:
            (residual, precision), own, live = tile.of((fitted, column, self.live))
            weighted = jnp.where(live, precision * own, 0)
            return sums(weighted * own, weighted * residual)

        return self.total(visit, [jnp.zeros((), column.dtype)] * 2)


def split_probabilities(root: float, penalty: float, max_depth: int) -> Float[np.ndarray, "depth"]:
    """Chipman, George and McCulloch's (1998) prior that a node splits, at each depth."""
    depth = np.arange(max_depth + 1)
    return root / (1 + depth) ** penalty * (depth < max_depth)


def shares_below(
    bins: UInt[np.ndarray, "column row"], width: int, uniform: dict[int, int]
) -> Float[np.ndarray, "column bin+1"]:
    """`Grid.below` for `width` bins. `uniform` has the number of bins of each learned column."""
    shares = np.stack([np.bincount(column, minlength=width) / len(column) for column in bins])
    for column, count in uniform.items():
        shares[column] = (np.arange(width) < count) / count
    return np.pad(shares.cumsum(1), ((0, 0), (1, 0)))


def flat_forest(
    trees: int, prior: ForestPrior, bin_type: DTypeLike, gates: Gates | None = None
) -> Ensemble:
    """Trees of one leaf at zero, with every usable column as likely as another, in NumPy."""
    usable, real = np.asarray(prior.usable), prior.leaf_precision.dtype
    columns = max(int(usable.sum()), 1)
    return Ensemble(
        heaps=stumps(trees, len(prior.split_probability) - 1, bin_type, real),
        leaf_precision=prior.leaf_precision,
        feature_probability=constant(usable / columns, real),
        concentration=constant(columns, real),
        splits=constant(np.zeros(len(usable)), np.int32),
        gates=gates,
    )
