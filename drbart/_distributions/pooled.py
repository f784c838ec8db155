"""Mixtures of a grid of distributions along one of its axes: over the draws, or over the rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.protocol import Distributions, Normals, Tails
from drbart._types import Floats


@dataclass(frozen=True)
class Pooled:
    """`blocks` gives the grid in order along `axis`, as often as it is asked."""

    blocks: Callable[[], Iterable[Distributions]]
    shares: Floats
    """Of each draw or row: above zero, with a sum of one."""
    axis: Literal[0, 1]
    across: int
    """The grid's size on its other axis."""

    @property
    def shape(self) -> tuple[int, int]:
        return (self.across, 1) if self.axis else (1, self.across)

    def logpdf(self, points: Floats) -> Floats:
        return self._log_mean(lambda block: block.logpdf(points))

    def log_mass(self, lower: Floats, upper: Floats) -> Floats:
        return self._log_mean(lambda block: block.log_mass(lower, upper))

    def tails(self, points: Floats) -> Tails:
        total = np.zeros((3, *self.shape, points.shape[-1]))
        for block, shares in self._weighted():
            total += np.sum(shares * block.tails(points), axis=self.axis + 1, keepdims=True)
        return Tails(*total / (total[0] + total[1]))

    def resolution(self, points: Floats) -> Floats:
        """The finest resolution of any part. The parts differ only if their centres do."""
        each = (block.resolution(points) for block in self.blocks())
        first = next(each)
        if first.shape[self.axis] == 1:
            return first
        return reduce(
            np.minimum, (own.min(self.axis, keepdims=True) for own in chain([first], each))
        )

    def moments(self, transform: Transform = IDENTITY) -> tuple[Floats, Floats]:
        return self._combined([block.moments(transform) for block in self.blocks()])

    def whereabouts(self) -> tuple[Floats, Floats]:
        return self._combined([block.whereabouts() for block in self.blocks()])

    def _combined(self, each: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the whole, from those of each block."""
        means, spreads = np.concatenate(each, self.axis + 1)
        mean = np.average(means, self.axis, self.shares, keepdims=True)
        squares = (means - mean) ** 2 + spreads**2
        return mean, np.sqrt(np.average(squares, self.axis, self.shares, keepdims=True))

    def normals(self) -> Normals:
        def side_by_side(block: Distributions, shares: Floats) -> Floats:
            weight, *others = block.normals()
            arrays = np.moveaxis(np.stack([shares * weight, *others]), self.axis + 1, 2)
            return arrays.reshape(len(arrays), *self.shape, -1)

        return Normals(*np.concatenate([side_by_side(*pair) for pair in self._weighted()], -1))

    def sample(
        self, rng: np.random.Generator, draw: NDArray[np.intp], row: NDArray[np.intp]
    ) -> Floats:
        source, values = rng.choice(len(self.shares), len(row), p=self.shares), np.empty(len(row))
        for block in self.blocks():
            here = (source >= 0) & (source < block.shape[self.axis])
            at = (draw[here], source[here]) if self.axis else (source[here], row[here])
            values[here] = block.sample(rng, *at)
            source -= block.shape[self.axis]
        return values

    def _weighted(self) -> Iterator[tuple[Distributions, Floats]]:
        """Each block, with its shares shaped to broadcast against (draw, row, point)."""
        shares = np.expand_dims(self.shares, (1 - self.axis, 2))
        for block in self.blocks():
            own, shares = np.split(shares, [block.shape[self.axis]], self.axis)
            yield block, own

    def _log_mean(self, logs: Callable[[Distributions], Floats]) -> Floats:
        parts = (logs(block) + np.log(shares) for block, shares in self._weighted())
        return reduce(np.logaddexp, (logsumexp(part, self.axis, keepdims=True) for part in parts))
