"""What a family of models must offer for everything else to be computed from it."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.normals import Normals
from drbart._types import Floats


class Tails(NamedTuple):
    """The probability on each side of a point, each accurate when small, and the density there."""

    below: Floats
    above: Floats
    density: Floats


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
