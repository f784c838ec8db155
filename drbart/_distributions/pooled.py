"""Mixtures of a grid of distributions along one of its axes: over the draws, or over the rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Literal, cast

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.damped import Damped
from drbart._distributions.mixture import NormalMixtures
from drbart._distributions.protocol import (
    AtPoints,
    Distributions,
    Hurdle,
    Normals,
    PerDistribution,
    Picks,
    Tails,
    choose,
)

_Shares = Float[np.ndarray, "#draw #row 1"]

_LEAST_LOG_SHARE = -600.0

_SKETCHED = 8
"""A sketch has one in this many blocks."""


@dataclass(frozen=True)
class Pooled:
    """`Distributions` that each mix a whole column, or a whole row, of a grid (draw, row).

    Mixing over the draws gives the posterior predictive. Mixing over the rows gives the
    distribution in a population. The mixed axis is kept, with a length of one.
    """

    blocks: Callable[[], Iterable[Distributions]]
    """A function that gives the grid in blocks, in order along `axis`. It is called for each pass,
    so that a large grid need not be held in memory."""
    shares: Float[np.ndarray, "mixed *across"]
    """The mixing weight of each draw or row. They are above zero, and sum to one. With a second
    axis, each of the mixtures has weights of its own."""
    axis: Literal[0, 1]
    """The axis that is mixed over: 0 for the draws, or 1 for the rows."""
    across: int
    """The grid's size on its other axis."""
    held: bool = False
    """Whether the blocks are in memory, each with one entry along the mixed axis."""

    @property
    def shape(self) -> tuple[int, int]:
        return (self.across, 1) if self.axis else (1, self.across)

    def sketch(self) -> "Pooled | None":
        """The mixture of a few of its blocks, from which to start a search, if it has many."""
        if self.axis or len(self.shares) < 2 * _SKETCHED or not self.held:
            return None
        blocks, shares = list(self.blocks())[::_SKETCHED], self.shares[::_SKETCHED]
        return Pooled(blocks.__iter__, shares / shares.sum(0), 0, self.across)

    def logpdf(self, points: AtPoints) -> AtPoints:
        return self._log_mean(lambda block: block.logpdf(points))

    def log_mass(self, lower: AtPoints, upper: AtPoints) -> AtPoints:
        return self._log_mean(lambda block: block.log_mass(lower, upper))

    def mean_of(self, quantity: Callable[[Distributions], AtPoints]) -> AtPoints:
        """The weighted mean of a quantity that each of the mixed distributions has."""
        parts = (shares * quantity(block) for block, shares in self._weighted())
        return reduce(np.add, (part.sum(self.axis, keepdims=True) for part in parts))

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
        return self.combined([block.moments(transform) for block in self.blocks()])

    def rough_moments(self) -> tuple[PerDistribution, PerDistribution]:
        return self.combined([block.rough_moments() for block in self.blocks()])

    def combined(
        self, each: list[tuple[PerDistribution, PerDistribution]]
    ) -> tuple[PerDistribution, PerDistribution]:
        """The mean and standard deviation of the whole, from those of each block."""
        means, spreads = np.concatenate(each, self.axis + 1)
        shares = _on_grid(self.shares, self.axis)[..., 0]
        mean = np.sum(shares * means, self.axis, keepdims=True)
        squares = (means - mean) ** 2 + spreads**2
        return mean, np.sqrt(np.sum(shares * squares, self.axis, keepdims=True))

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
        values = np.empty(len(row))
        if self.shares.ndim == 1:
            source = rng.choice(len(self.shares), len(row), p=self.shares)
        else:
            source = choose(rng, self.shares.T, draw if self.axis else row)
        for block in self.blocks():
            here = (source >= 0) & (source < block.shape[self.axis])
            at = (draw[here], source[here]) if self.axis else (source[here], row[here])
            values[here] = block.sample(rng, *at)
            source -= block.shape[self.axis]
        return values

    def _weighted(self) -> Iterator[tuple[Distributions, _Shares]]:
        """Each block, with its own part of the mixing weights."""
        shares = _on_grid(self.shares, self.axis)
        for block in self.blocks():
            own, shares = np.split(shares, [block.shape[self.axis]], self.axis)
            yield block, own

    def _log_mean(self, logs: Callable[[Distributions], AtPoints]) -> AtPoints:
        """The log of the weighted mean of a quantity, whose log `logs` gives for each block."""
        parts = (logs(block) + np.log(shares) for block, shares in self._weighted())
        return reduce(np.logaddexp, (logsumexp(part, self.axis, keepdims=True) for part in parts))


def pool(
    blocks: Callable[[], Iterable[Distributions | Hurdle]],
    shares: Float[np.ndarray, "mixed *across"],
    axis: Literal[0, 1],
    across: int,
    held: bool = False,
) -> Distributions | Hurdle:
    """As `Pooled`, for distributions that may have atoms.

    A distribution then counts in the continuous part by the probability that it gives to that part.
    """
    if not isinstance(next(iter(blocks())), Hurdle):
        return Pooled(
            cast(Callable[[], Iterable[Distributions]], blocks), shares, axis, across, held
        )
    hurdles = cast(Callable[[], Iterable[Hurdle]], blocks)
    each = np.concatenate([block.log_shares for block in hurdles()], axis)
    each += np.log(_on_grid(shares, axis))
    log_shares = logsumexp(each, axis, keepdims=True)
    within = np.exp(np.maximum((each - log_shares)[..., -1], _LEAST_LOG_SHARE))

    def continuous() -> Iterator[Distributions]:
        return (block.continuous for block in hurdles())

    return Hurdle(log_shares, Pooled(continuous, within.T if axis else within, axis, across, held))


def mixed(
    block: Distributions | Hurdle, shares: Float[np.ndarray, "draw *row"]
) -> Distributions | Hurdle:
    """Each row's mixture of a block's draws, as one long mixture of normals where it can be.

    That is evaluated in one pass of compiled code, with no result for each draw.
    """
    rows = (block.continuous if isinstance(block, Hurdle) else block).shape[1]
    pooled = pool(lambda: [block], shares / shares.sum(0), 0, rows)

    def joined(own: Distributions) -> Distributions:
        assert isinstance(own, Pooled)
        (part,), by_row = own.blocks(), own.shares.reshape(len(own.shares), -1)
        return (isinstance(part, NormalMixtures | Damped) and part.mixed(by_row)) or own

    if isinstance(pooled, Hurdle):
        return pooled._replace(continuous=joined(pooled.continuous))
    return joined(pooled)


def _on_grid(shares: Float[np.ndarray, "mixed *across"], axis: int) -> _Shares:
    """The mixing weights, shaped to broadcast against (draw, row, point)."""
    by_mixture = shares.reshape(len(shares), -1)
    return (by_mixture.T if axis else by_mixture)[..., None]
