"""Increasing maps from the response to the scale on which it is modelled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, roots_legendre

from drbart._spec.model import ModelSpec
from drbart._truncated import Truncated
from drbart._types import Floats

_NEGLIGIBLE = 9.0
"""The number of standard deviations beyond which a normal's probability is ignored."""


@dataclass(frozen=True)
class Transform:
    """The identity transform, which the others extend. Its maps act on arrays of any shape.

    A response lies strictly between `low` and `high`.
    """

    low: float = -math.inf
    high: float = math.inf
    reach: float = math.inf
    """The largest size of a modelled value whose response float64 can still work with."""

    @property
    def declared(self) -> "Transform":
        """The transform that the model names, without any warp."""
        return self

    @property
    def explodes(self) -> tuple[bool, bool]:
        """Whether the response grows exponentially in the lower tail, and in the upper."""
        return False, False

    def forward(self, response: Floats) -> Floats:
        """The modelled values of responses. They are infinite at and beyond `low` and `high`."""
        with np.errstate(divide="ignore"):
            return self._forward(np.clip(response, self.low, self.high))

    def log_slope(self, response: Floats) -> Floats:
        """The log derivative of `forward`; minus infinity outside the range."""
        inside = (response > self.low) & (response < self.high)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(inside, self._log_slope(response), -np.inf)

    def inverse(self, modelled: Floats) -> Floats:
        """The responses that have these modelled values."""
        return modelled

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        """The mean and variance of the response, if what is modelled has these distributions."""
        return modelled.moments()

    def _forward(self, response: Floats) -> Floats:
        return response

    def _log_slope(self, response: Floats) -> Floats:
        return np.zeros_like(response)


IDENTITY = Transform()


@dataclass(frozen=True)
class Log(Transform):
    """The logarithm, for a positive response."""

    low: float = 0.0
    reach: float = 350.0

    @property
    def explodes(self) -> tuple[bool, bool]:
        return False, True

    def inverse(self, modelled: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(modelled)

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        return modelled.exponential_moments(1)

    def _forward(self, response: Floats) -> Floats:
        return np.log(response)

    def _log_slope(self, response: Floats) -> Floats:
        return -np.log(response)


@dataclass(frozen=True)
class Asinh(Transform):
    """The inverse hyperbolic sine, which is linear near zero and logarithmic in both tails."""

    reach: float = 350.0

    @property
    def explodes(self) -> tuple[bool, bool]:
        return True, True

    def inverse(self, modelled: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.sinh(modelled)

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        (rising, of_rising), (falling, of_falling) = map(modelled.exponential_moments, (1, -1))
        # The product of exp(z) and exp(-z) is one, which gives their covariance.
        covariance = np.minimum(1 - rising * falling, 0)
        return (rising - falling) / 2, (of_rising + of_falling - 2 * covariance) / 4

    def _forward(self, response: Floats) -> Floats:
        return np.arcsinh(response)

    def _log_slope(self, response: Floats) -> Floats:
        return -np.log(np.hypot(1, response))


@dataclass(frozen=True)
class Logit(Transform):
    """The logit of the response's position between `low` and `high`."""

    reach: float = 30.0

    def inverse(self, modelled: Floats) -> Floats:
        return np.minimum(self.low + (self.high - self.low) * expit(modelled), self.high)

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        """The moments by Gauss-Legendre quadrature, with more nodes for a wider normal."""
        start, end = (np.clip(score, -6.5, 6.5) for score in modelled.scores)
        count = int(np.clip(16 * modelled.scale.max(initial=0), 24, 900))
        centre = self.inverse(np.clip(modelled.mean, modelled.lower, modelled.upper))
        total, first, second = np.zeros((3, *centre.shape))
        for node, weight in zip(*roots_legendre(count), strict=True):
            score = start + (end - start) * (node + 1) / 2
            point = np.clip(modelled.mean + modelled.scale * score, modelled.lower, modelled.upper)
            height, shift = weight * np.exp(-(score**2) / 2), self.inverse(point) - centre
            total += height
            first += height * shift
            second += height * shift**2
        return centre + first / total, second / total - (first / total) ** 2

    def _forward(self, response: Floats) -> Floats:
        return np.log(response - self.low) - np.log(self.high - response)

    def _log_slope(self, response: Floats) -> Floats:
        span = math.log(self.high - self.low)
        return span - np.log(response - self.low) - np.log(self.high - response)


def piecewise_moments(
    transform: Transform,
    modelled: Truncated,
    knots: Sequence[float],
    of_piece: Callable[[int, Truncated], tuple[Floats, Floats]],
) -> tuple[Floats, Floats]:
    """`Transform.moments`, for a transform that has another formula between each two knots.

    `of_piece` is given the number of a piece and the normals truncated to it, and gives their
    responses' means and variances.
    """
    ends = [-np.inf, *knots, np.inf]
    centre = np.clip(modelled.mean, modelled.lower, modelled.upper)
    near, reference = _NEGLIGIBLE * modelled.scale, transform.inverse(centre)
    total, first, second = np.zeros((3, *centre.shape))
    for piece in range(len(knots) + 1):
        part = modelled.within(ends[piece], ends[piece + 1])
        start, end = part.lower, part.upper
        used = (start < end) & (start < centre + near) & (end > centre - near)
        share = modelled.share(part, used)[used]
        mean, variance = of_piece(piece, part[used])
        shift = np.where(share > 0, mean - reference[used], 0)
        total[used] += share
        first[used] += share * shift
        second[used] += share * (np.where(share > 0, variance, 0) + shift**2)
    return reference + first / total, np.maximum(second / total - (first / total) ** 2, 0)


def transform_of(model: ModelSpec) -> Transform:
    if model.support == "counts":
        return Log()
    if model.bounds is not None:
        return Logit(*model.bounds)
    return {None: IDENTITY, "log": Log(), "asinh": Asinh()}[model.transform]
