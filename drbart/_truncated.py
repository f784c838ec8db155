"""Normal distributions that are restricted to intervals, in NumPy's double precision."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from drbart._types import Floats

_FAR = 1e150
"""Standard scores are capped here, so that their squares stay finite."""

_CERTAIN = 8.5
"""A normal has less than the rounding error of one beyond this many standard deviations."""


def log_normal_mass(start: Floats, end: Floats) -> Floats:
    """log P(start < Z < end) for a standard normal Z, accurate far into either tail."""
    # Reflected, the interval lies mostly below zero, where log Φ is accurate.
    start, end = np.minimum(start, -end), np.minimum(end, -start)
    result = np.zeros(end.shape)
    short = end < _CERTAIN
    result[short] = log_ndtr(end[short])
    # Elsewhere, what lies below the start is lost to rounding.
    if (bounded := start > np.minimum(end, 0) - _CERTAIN).any():
        drop = np.minimum(log_ndtr(start[bounded]) - result[bounded], 0)
        with np.errstate(divide="ignore"):
            result[bounded] += np.log(-np.expm1(drop))
    return result


@dataclass(frozen=True)
class Truncated:
    """Arrays of one shape. `mean` and `scale` are those of each normal before it is restricted."""

    mean: Floats
    scale: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, mean: Floats, scale: Floats, lower: Any = -math.inf, upper: Any = math.inf) -> Self:
        """From arguments that broadcast against each other."""
        return cls(*np.broadcast_arrays(mean, scale, lower, upper))

    def __getitem__(self, where: Any) -> Self:
        return type(self)(*(array[where] for array in self.arrays))

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.mean, self.scale, self.lower, self.upper

    @cached_property
    def unbounded(self) -> bool:
        """Whether these are all plain normals, which have simpler formulas."""
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @cached_property
    def scores(self) -> tuple[Floats, Floats]:
        """The ends of each interval, in standard deviations from the mean."""
        start, end = ((end - self.mean) / self.scale for end in (self.lower, self.upper))
        return start.clip(-_FAR, _FAR), end.clip(-_FAR, _FAR)

    @cached_property
    def log_mass(self) -> Floats:
        """The log probability that each normal gives to its interval."""
        return np.zeros(self.mean.shape) if self.unbounded else log_normal_mass(*self.scores)

    def within(self, lower: Any, upper: Any) -> Self:
        """The same normals, on the part of each interval that lies between these ends."""
        ends = (np.clip(end, self.lower, self.upper) for end in (lower, upper))
        return self.of(self.mean, self.scale, *ends)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        if self.unbounded:
            return self.mean, self.scale**2
        start, end = self.scores
        log_height = -math.log(2 * math.pi) / 2 - self.log_mass
        at_start, at_end = (np.exp(log_height - score**2 / 2) for score in (start, end))
        shift = at_start - at_end
        # Far into a tail, rounding can take either moment outside what is possible.
        variance = np.clip(1 + start * at_start - end * at_end - shift**2, 0, 1) * self.scale**2
        mean = np.clip(self.mean + self.scale * shift, self.lower, self.upper)
        return mean, np.minimum(variance, (self.upper - self.lower) ** 2)

    def log_gain(self, rate: float) -> Floats:
        """log E exp(rate * (z - mean))."""
        shift = rate * self.scale
        if self.unbounded:
            return shift**2 / 2
        start, end = self.scores
        return shift**2 / 2 + log_normal_mass(start - shift, end - shift) - self.log_mass

    def exponential_moments(self, rate: float) -> tuple[Floats, Floats]:
        """The mean and the variance of exp(rate * z)."""
        once, twice = self.log_gain(rate), self.log_gain(2 * rate)
        excess = np.maximum(twice - 2 * once, 0)
        second = np.exp(2 * rate * self.mean + twice)
        return np.exp(rate * self.mean + once), -second * np.expm1(-excess)

    def quantile(self, level: Floats) -> Floats:
        """For levels strictly between 0 and 1, one for each distribution."""
        start, end = self.scores
        sign = np.where(start > -end, -1, 1)
        start, level = np.minimum(start, -end), np.where(sign > 0, level, 1 - level)
        score = ndtri_exp(np.logaddexp(log_ndtr(start), np.log(level) + self.log_mass))
        return np.clip(self.mean + self.scale * sign * score, self.lower, self.upper)
