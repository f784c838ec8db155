"""Truncated normal distributions, in NumPy's double precision.

Both the transforms of the response and the predictive distributions are computed from these.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, ndtri_exp

_Each = Float[np.ndarray, "*normal"]
"""One number for each distribution. The array may have any shape."""

_FAR = 1e150
"""Z-scores are capped here, so that their squares stay finite."""

_CERTAIN = 8.5
"""Beyond this z-score, a normal's tail probability is too small to change a sum of about one."""


def log_normal_mass(start: _Each, end: _Each) -> _Each:
    """log P(start < Z < end) for a standard normal Z, accurate far into either tail."""
    # Reflect the interval so that it lies mostly below zero, where log Φ is accurate.
    start, end = np.minimum(start, -end), np.minimum(end, -start)
    result = np.zeros(end.shape)
    short = end < _CERTAIN
    result[short] = log_ndtr(end[short])
    # The probability below the start is subtracted only where it is large enough to matter.
    if (bounded := start > np.minimum(end, 0) - _CERTAIN).any():
        drop = np.minimum(log_ndtr(start[bounded]) - result[bounded], 0)
        with np.errstate(divide="ignore"):
            result[bounded] += np.log(-np.expm1(drop))
    return result


@dataclass(frozen=True)
class Truncated:
    """An array of normal distributions, each truncated to the interval from `lower` to `upper`.

    `mean` and `scale` are each normal's mean and standard deviation before it is truncated.
    """

    mean: _Each
    scale: _Each
    lower: _Each
    upper: _Each

    @classmethod
    def of(
        cls,
        mean: _Each,
        scale: _Each,
        lower: _Each | float = -math.inf,
        upper: _Each | float = math.inf,
    ) -> Self:
        """The distributions with these parameters, which are broadcast against each other."""
        return cls(*np.broadcast_arrays(mean, scale, lower, upper))

    def __getitem__(self, where: Bool[np.ndarray, "*normal"]) -> Self:
        return type(self)(*(array[where] for array in self.arrays))

    @property
    def arrays(self) -> tuple[_Each, _Each, _Each, _Each]:
        return self.mean, self.scale, self.lower, self.upper

    @cached_property
    def unbounded(self) -> bool:
        """Whether these are all plain normals, which have simpler formulas."""
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @cached_property
    def scores(self) -> tuple[_Each, _Each]:
        """The ends of each interval, in standard deviations from the mean."""
        start, end = ((end - self.mean) / self.scale for end in (self.lower, self.upper))
        return start.clip(-_FAR, _FAR), end.clip(-_FAR, _FAR)

    @cached_property
    def log_mass(self) -> _Each:
        """The log probability that each normal gives to its interval."""
        return np.zeros(self.mean.shape) if self.unbounded else log_normal_mass(*self.scores)

    def within(self, lower: _Each | float, upper: _Each | float) -> Self:
        """The same normals, truncated further to the part of each interval between these ends."""
        ends = (np.clip(end, self.lower, self.upper) for end in (lower, upper))
        return self.of(self.mean, self.scale, *ends)

    def share(self, part: Self, where: Bool[np.ndarray, "*normal"] | bool = True) -> _Each:
        """The probability that each distribution gives to `part`, which is from `within`.

        It is computed only `where` it is asked for, and is zero elsewhere.
        """
        used, share = (part.lower < part.upper) & where, np.zeros(self.mean.shape)
        share[used] = np.exp(part[used].log_mass - self.log_mass[used])
        return share

    def moments(self) -> tuple[_Each, _Each]:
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

    def _cumulant(self, rate: float) -> _Each:
        """The cumulant generating function about `mean`: log E exp(rate * (z - mean))."""
        shift = rate * self.scale
        if self.unbounded:
            return shift**2 / 2
        start, end = self.scores
        return shift**2 / 2 + log_normal_mass(start - shift, end - shift) - self.log_mass

    def exponential_moments(self, rate: float) -> tuple[_Each, _Each]:
        """The mean and the variance of exp(rate * z)."""
        once, twice = self._cumulant(rate), self._cumulant(2 * rate)
        excess = np.maximum(twice - 2 * once, 0)
        second = np.exp(2 * rate * self.mean + twice)
        return np.exp(rate * self.mean + once), -second * np.expm1(-excess)

    def quantile(self, level: _Each) -> _Each:
        """Each distribution's quantile at its own level, which lies strictly between 0 and 1."""
        start, end = self.scores
        sign = np.where(start > -end, -1, 1)
        start, level = np.minimum(start, -end), np.where(sign > 0, level, 1 - level)
        score = ndtri_exp(np.logaddexp(log_ndtr(start), np.log(level) + self.log_mass))
        return np.clip(self.mean + self.scale * sign * score, self.lower, self.upper)
