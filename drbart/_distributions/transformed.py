"""Distributions of a transformed response, seen in the response's own units."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from drbart._data.transform import Transform
from drbart._distributions.protocol import AtPoints, Distributions, PerDistribution, Picks, Tails

_MOST_LOG_SLOPE = 700
"""A cap that keeps the slope of a transform finite in float64."""


@dataclass(frozen=True)
class Transformed:
    """The distributions of y, where `transform.forward(y)` has the distributions `modelled`.

    They give no probability to values outside the transform's domain.
    """

    modelled: Distributions
    transform: Transform

    def logpdf(self, points: AtPoints) -> AtPoints:
        transform = self.transform
        return self.modelled.logpdf(transform.forward(points)) + transform.log_slope(points)

    def tails(self, points: AtPoints) -> Tails:
        below, above, density = self.modelled.tails(self.transform.forward(points))
        return Tails(below, above, density * self.slope(points))

    def slope(self, points: AtPoints) -> AtPoints:
        """The Jacobian, which turns a density on the modelled scale into that of the response."""
        return np.exp(np.minimum(self.transform.log_slope(points), _MOST_LOG_SLOPE))

    def log_likelihood(self, lower: AtPoints, upper: AtPoints, width: AtPoints) -> AtPoints:
        """The log of each interval's probability divided by `width`.

        An interval whose ends are equal gets the log density at that point.
        """
        start, end = self.transform.forward(lower), self.transform.forward(upper)
        point = start == end
        if point.all():
            return self.logpdf(lower)
        mass = self.modelled.log_mass(start, end) - np.log(np.where(point, 1, width))
        return np.where(point, self.logpdf(lower), mass) if point.any() else mass

    def moments(self) -> tuple[PerDistribution, PerDistribution]:
        """The mean and the standard deviation.

        They are infinite where they overflow, as the exponential of a very wide component can.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            mean, spread = self.modelled.moments(self.transform)
        return np.where(np.isnan(mean), np.inf, mean), np.where(np.isnan(spread), np.inf, spread)

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        return self.transform.inverse(self.modelled.sample(rng, draw, row))
