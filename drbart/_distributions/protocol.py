"""What a family of models must offer for everything else to be computed from it."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from drbart._data.transform import IDENTITY, Transform
from drbart._truncated import Truncated
from drbart._types import Floats


class Tails(NamedTuple):
    """The probability on each side of a point, each accurate when small, and the density there."""

    below: Floats
    above: Floats
    density: Floats


class Normals(NamedTuple):
    """Arrays (draw, row, component). A component is a normal, restricted to `lower, upper`."""

    weight: Floats
    mean: Floats
    scale: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def unbounded(cls, weight: Floats, mean: Floats, scale: Floats) -> Self:
        return cls(weight, *Truncated.of(mean, scale).arrays)

    def moments(self, transform: Transform) -> tuple[Floats, Floats]:
        """The mean and standard deviation once the transform is undone, each (draw, row)."""
        used, (means, variances) = self.weight > 0, np.zeros((2, *self.mean.shape))
        means[used], variances[used] = transform.moments(Truncated(*self[1:])[used])
        mean = np.sum(self.weight * means, -1)
        squares = variances + (means - mean[..., None]) ** 2
        return mean, np.sqrt(np.sum(self.weight * squares, -1))

    def draw(self, which: Floats, where: Floats) -> Floats:
        """A value from each mixture, given two uniform variates (draw, row, 1) for each."""
        component = np.sum(self.weight.cumsum(-1)[..., :-1] < which, -1, keepdims=True)
        chosen = (np.take_along_axis(array, component, -1) for array in self[1:])
        return Truncated(*chosen).quantile(where)


class Distributions(Protocol):
    """A grid of distributions (draw, row). Points and results are (draw, row, point)."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def logpdf(self, points: Floats) -> Floats: ...

    def tails(self, points: Floats) -> Tails: ...

    def log_mass(self, lower: Floats, upper: Floats) -> Floats:
        """The log probability of each interval, however narrow or far out. Ends may be infinite."""

    def resolution(self, points: Floats) -> Floats:
        """The least change in each point that `tails` can be relied on to notice."""

    def moments(self, transform: Transform = IDENTITY) -> tuple[Floats, Floats]:
        """The mean and standard deviation once the transform is undone, each (draw, row)."""

    def whereabouts(self) -> tuple[Floats, Floats]:
        """A cheap centre and spread, each (draw, row), from which to start a search.

        The root mean square distance from that centre is at most twice that spread.
        """

    def normals(self) -> Normals: ...

    def sample(
        self, rng: np.random.Generator, draw: NDArray[np.intp], row: NDArray[np.intp]
    ) -> Floats:
        """One value from the distribution at each pair of indices."""


class Conditionals(Protocol):
    """The posterior's distributions at some rows, built a block at a time."""

    @property
    def components(self) -> int:
        """The size of one distribution, in mixture components."""

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Distributions:
        """`padded` is the shape to compute at, so that few shapes are compiled."""
