"""Distributions of a transformed response, seen in the response's own units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drbart._data.transform import Transform
from drbart._distributions.protocol import Distributions, Tails
from drbart._types import Floats


@dataclass(frozen=True)
class Transformed:
    """Outside the transform's range there is no probability."""

    modelled: Distributions
    transform: Transform

    def logpdf(self, points: Floats) -> Floats:
        transform = self.transform
        return self.modelled.logpdf(transform.forward(points)) + transform.log_slope(points)

    def tails(self, points: Floats) -> Tails:
        below, above, density = self.modelled.tails(self.transform.forward(points))
        return Tails(
            below, above, density * np.exp(np.minimum(self.transform.log_slope(points), 700))
        )

    def log_likelihood(self, lower: Floats, upper: Floats, width: Floats) -> Floats:
        """The log of each interval's probability over `width`; where it is a point, the density."""
        start, end = self.transform.forward(lower), self.transform.forward(upper)
        point = start == end
        if point.all():
            return self.logpdf(lower)
        mass = self.modelled.log_mass(start, end) - np.log(np.where(point, 1, width))
        return np.where(point, self.logpdf(lower), mass) if point.any() else mass

    def moments(self) -> tuple[Floats, Floats]:
        """Infinite where they overflow, as the exponential of a very wide component can."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean, spread = self.modelled.moments(self.transform)
        return np.where(np.isnan(mean), np.inf, mean), np.where(np.isnan(spread), np.inf, spread)

    def sample(
        self, rng: np.random.Generator, draw: NDArray[np.intp], row: NDArray[np.intp]
    ) -> Floats:
        return self.transform.inverse(self.modelled.sample(rng, draw, row))
