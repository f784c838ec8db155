"""Distributions of a transformed response, seen in the response's own units.

`Transformed` answers all that a prediction or a score asks. It is for a continuous response, and
`atoms.py` and `counts.py` extend it to the other supports.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from drbart._data.response import Response
from drbart._data.transform import IDENTITY, Transform
from drbart._distributions import functionals, partial_means, quadrature
from drbart._distributions.mixture import NormalMixtures
from drbart._distributions.protocol import AtPoints, Distributions, PerDistribution, Picks, Tails
from drbart._truncated import Truncated

_MOST_LOG_SLOPE = 700
"""A cap that keeps the slope of a transform finite in float64."""

_LEAST_TAIL = 1e-25
"""A smaller probability is near underflow in float32, and is computed again on the log scale."""

_LEAST_LOG_TAIL = -1e4
"""Below this, a float32 log probability has too few digits left to give a hazard."""

_GINI_TOLERANCE = 1e-3
"""The relative error allowed in the CRPS from which a mean difference is computed."""


@dataclass(frozen=True)
class Capped(Transform):
    """A transform for `Distributions.moments`, which gives those of the clipped response."""

    inner: Transform = IDENTITY
    ends: tuple[float, float] = (-np.inf, np.inf)
    """The values at which the response is clipped, on the modelled scale."""

    def moments(
        self, modelled: Truncated
    ) -> tuple[Float[np.ndarray, "*normal"], Float[np.ndarray, "*normal"]]:
        """The mean and variance of a mixture: the part between the ends, and an atom at each."""
        start, end = self.ends
        inside = modelled.within(start, end)
        used = inside.lower < inside.upper
        shares, means, variances = np.zeros((3, 3, *used.shape))
        shares[0] = modelled.share(inside)
        means[0, used], variances[0, used] = self.inner.moments(inside[used])
        for k, (cap, beyond) in enumerate([(start, (-np.inf, start)), (end, (end, np.inf))], 1):
            if np.isfinite(cap):
                shares[k] = modelled.share(modelled.within(*beyond))
                means[k] = self.inner.inverse(np.array(cap))
        mean = np.sum(shares * means, 0)
        return mean, np.sum(shares * (variances + (means - mean) ** 2), 0)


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

    def log_pmf(self, points: AtPoints) -> AtPoints:
        """The log probability of exactly each point."""
        return np.full((*self.modelled.shape, points.shape[-1]), -np.inf)

    def tails(self, points: AtPoints) -> Tails:
        below, above, density = self.modelled.tails(self.transform.forward(points))
        return Tails(below, above, density * self.slope(points))

    def slope(self, points: AtPoints) -> AtPoints:
        """The Jacobian, which turns a density on the modelled scale into that of the response."""
        return np.exp(np.minimum(self.transform.log_slope(points), _MOST_LOG_SLOPE))

    def quantile(self, levels: AtPoints) -> AtPoints:
        """The least response with at least this probability at or below it."""
        return self.transform.inverse(functionals.quantile(self.modelled, levels))

    def smooth_quantile(self, levels: AtPoints) -> AtPoints:
        """Quantiles that vary smoothly from draw to draw, so that chains can be judged by them."""
        return Transformed.quantile(self, levels)

    def highest_density(self, prob: float) -> Float[np.ndarray, "draw row piece 2"]:
        return functionals.highest_density(self, prob)

    def crps(
        self,
        lower: PerDistribution,
        upper: PerDistribution,
        tolerance: float = functionals.CRPS_TOLERANCE,
    ) -> PerDistribution:
        return functionals.crps(self, lower, upper, (), tolerance)

    def log_beyond(self, points: AtPoints, side: int) -> AtPoints:
        """log P(Y > point) if `side` is 1, or log P(Y < point) if it is -1, however small."""
        modelled = self.transform.forward(points)
        nothing = modelled == side * np.inf
        modelled, far = np.where(nothing, 0, modelled), np.full_like(modelled, side * np.inf)
        logs = self.modelled.log_mass(*((modelled, far) if side > 0 else (far, modelled)))
        return np.where(nothing, -np.inf, logs)

    def hazard(self, points: AtPoints) -> AtPoints:
        """The density at each point, or its probability if it has one, over P(Y ≥ point).

        It is NaN where next to no probability is left.
        """
        above, log_pmf = self.tails(points).above, self.log_pmf(points)
        log_above = np.log(above) if above.min() > _LEAST_TAIL else self.log_beyond(points, 1)
        at_risk = np.logaddexp(log_above, log_pmf)
        at_risk[at_risk < _LEAST_LOG_TAIL] = np.nan
        return np.exp(np.where(log_pmf > -np.inf, log_pmf, self.log_density(points)) - at_risk)

    def log_density(self, points: AtPoints) -> AtPoints:
        """As `logpdf`, except that counts have a density of zero, and do not refuse."""
        return self.logpdf(points)

    def expect(self, function: quadrature.Function) -> quadrature.Expectation:
        return quadrature.of_continuous(function, self.modelled, self.transform)

    def excess(self, points: AtPoints) -> AtPoints:
        """E max(Y - point, 0)."""
        return partial_means.excess(self.modelled, self.transform, points)

    def shortfall(self, points: AtPoints) -> AtPoints:
        """E max(point - Y, 0)."""
        return partial_means.shortfall(self.modelled, self.transform, points)

    def restricted_mean(self, limits: AtPoints) -> AtPoints:
        """E min(Y, limit)."""
        return partial_means.restricted_mean(self.modelled, self.transform, limits)

    def tail_mean(self, levels: AtPoints, lower: bool = False) -> AtPoints:
        """The mean of the quantiles above or below each level (Rockafellar and Uryasev 2002)."""
        quantiles = self.quantile(levels)
        if lower:
            return quantiles - self.shortfall(quantiles) / levels
        return quantiles + self.excess(quantiles) / (1 - levels)

    def mean_difference(self, mean: PerDistribution) -> PerDistribution:
        """E|Y - Y'| for two independent responses, given their mean.

        Where that has no closed form, it follows from the CRPS at any point m, which is
        E|Y - m| - E|Y - Y'| / 2. The tails, which quadrature finds hardest, are then in E|Y - m|.
        """
        if type(self) is Transformed and self.transform == IDENTITY:
            plain = self.modelled
            if isinstance(plain, NormalMixtures):
                return partial_means.mean_difference(plain.normals())
        median = self.quantile(np.full((1, 1, 1), 0.5))
        distance = (2 * self.excess(median) + median)[..., 0] - mean
        return 2 * (distance - self.crps(median[..., 0], median[..., 0], _GINI_TOLERANCE))

    def log_score(self, response: Response) -> PerDistribution:
        """The log density at each row's response, or a censored row's log probability."""
        lower, upper = response.interval()
        width = np.where(response.censored, 1, upper - lower)
        return self.log_likelihood(*(own[None, :, None] for own in (lower, upper, width)))[..., 0]

    def pit_range(self, response: Response) -> Float[np.ndarray, "draw row 2"]:
        """The least and the greatest level of a quantile that each row's response could be."""
        return self.tails(np.stack(response.interval(), axis=-1)[None]).below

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

    def capped_moments(self, capped: Capped) -> tuple[PerDistribution, PerDistribution]:
        """The mean and the standard deviation, if the response were clipped at these ends."""
        return self.modelled.moments(capped)

    def simulate(self, which: AtPoints, where: AtPoints) -> AtPoints:
        """One random value from each distribution, made from two uniform variates."""
        return self.transform.inverse(self.modelled.normals().draw(which, where))

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        return self.transform.inverse(self.modelled.sample(rng, draw, row))
