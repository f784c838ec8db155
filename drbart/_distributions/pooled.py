"""Mixtures of a grid of distributions along one of its axes: over the draws, or over the rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.protocol import (
    AtPoints,
    Distributions,
    Normals,
    PerDistribution,
    Picks,
    Tails,
)

_Shares = Float[np.ndarray, "#draw #row 1"]


@dataclass(frozen=True)
class Pooled:
    """`Distributions` that each mix a whole column, or a whole row, of a grid (draw, row).

    Mixing over the draws gives the posterior predictive. Mixing over the rows gives the
    distribution in a population. The mixed axis is kept, with a length of one.
    """

    blocks: Callable[[], Iterable[Distributions]]
    """A function that gives the grid in blocks, in order along `axis`. It is called for each pass,
    so that a large grid need not be held in memory."""
    shares: Float[np.ndarray, "mixed"]
    """The mixing weight of each draw or row. They are above zero, and sum to one."""
    axis: Literal[0, 1]
    """The axis that is mixed over: 0 for the draws, or 1 for the rows."""
    across: int
    """The grid's size on its other axis."""

    @property
    def shape(self) -> tuple[int, int]:
        return (self.across, 1) if self.axis else (1, self.across)

    def logpdf(self, points: AtPoints) -> AtPoints:
        return self._log_mean(lambda block: block.logpdf(points))

    def log_mass(self, lower: AtPoints, upper: AtPoints) -> AtPoints:
        return self._log_mean(lambda block: block.log_mass(lower, upper))

    def tails(self, points: AtPoints) -> Tails:
        total = np.zeros((3, *self.shape, points.shape[-1]))
        for block, shares in self._weighted():
            total += np.sum(shares * block.tails(points), axis=self.axis + 1, keepdims=True)
        return Tails(*total / (total[0] + total[1]))

    def resolution(self, points: AtPoints) -> AtPoints:
        """The finest resolution among the mixed distributions.

        It differs among them only if they have different centres. Otherwise the first block serves
        for all, which saves building the others again.
        """
        each = (block.resolution(points) for block in self.blocks())
        first = next(each)
        if first.shape[self.axis] == 1:
            return first
        return reduce(
            np.minimum, (own.min(self.axis, keepdims=True) for own in chain([first], each))
        )

    def moments(self, transform: Transform = IDENTITY) -> tuple[PerDistribution, PerDistribution]:
        return self._combined([block.moments(transform) for block in self.blocks()])

    def rough_moments(self) -> tuple[PerDistribution, PerDistribution]:
        return self._combined([block.rough_moments() for block in self.blocks()])

    def _combined(
        self, each: list[tuple[PerDistribution, PerDistribution]]
    ) -> tuple[PerDistribution, PerDistribution]:
        """The mean and standard deviation of the whole, from those of each block."""
        means, spreads = np.concatenate(each, self.axis + 1)
        mean = np.average(means, self.axis, self.shares, keepdims=True)
        squares = (means - mean) ** 2 + spreads**2
        return mean, np.sqrt(np.average(squares, self.axis, self.shares, keepdims=True))

    def normals(self) -> Normals:
        def side_by_side(
            block: Distributions, shares: _Shares
        ) -> Float[np.ndarray, "field draw row component"]:
            """The fields of a block's `Normals`, with the mixed axis folded into the components."""
            weight, *others = block.normals()
            arrays = np.moveaxis(np.stack([shares * weight, *others]), self.axis + 1, 2)
            return arrays.reshape(len(arrays), *self.shape, -1)

        return Normals(*np.concatenate([side_by_side(*pair) for pair in self._weighted()], -1))

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        source, values = rng.choice(len(self.shares), len(row), p=self.shares), np.empty(len(row))
        for block in self.blocks():
            here = (source >= 0) & (source < block.shape[self.axis])
            at = (draw[here], source[here]) if self.axis else (source[here], row[here])
            values[here] = block.sample(rng, *at)
            source -= block.shape[self.axis]
        return values

    def _weighted(self) -> Iterator[tuple[Distributions, _Shares]]:
        """Each block, with its own part of the mixing weights."""
        shares = np.expand_dims(self.shares, (1 - self.axis, 2))
        for block in self.blocks():
            own, shares = np.split(shares, [block.shape[self.axis]], self.axis)
            yield block, own

    def _log_mean(self, logs: Callable[[Distributions], AtPoints]) -> AtPoints:
        """The log of the weighted mean of a quantity, whose log `logs` gives for each block."""
        parts = (logs(block) + np.log(shares) for block, shares in self._weighted())
        return reduce(np.logaddexp, (logsumexp(part, self.axis, keepdims=True) for part in parts))
