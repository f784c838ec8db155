"""Normal mixtures whose density is damped below a floor and above a ceiling.

At a distance d beyond either limit, the density is multiplied by exp(-rate * d), and the whole is
scaled to integrate to one again. A normal density times an exponential is another normal density,
so each damped tail is a mixture of truncated normals, and nothing is approximated.

Here "plain" means before damping, and a side is -1 for the lower tail or 1 for the upper.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.mixture import NormalMixtures, Selector
from drbart._distributions.protocol import AtPoints, Normals, PerDistribution, Picks, Tails
from drbart._truncated import Truncated

_LEAST_LOG_TOTAL = -600.0
"""A floor on the log normalising constant, which keeps its reciprocal finite."""


class _Tail(NamedTuple):
    """One damped tail of each mixture, before the whole is normalised.

    Its density is the sum over components of exp(log_factor) times the untruncated normal density.
    """

    log_factor: Float[np.ndarray, "*mixture component"]
    normals: Truncated

    @classmethod
    def beyond(
        cls, plain: Normals, limit: Float[np.ndarray, "*mixture 1"], side: int, rate: float
    ) -> Self:
        """The tail on one side of `limit`, found by completing the square in each component."""
        shift = rate * plain.scale**2
        with np.errstate(divide="ignore"):
            log_factor = np.log(plain.weight) + rate * (shift / 2 - side * (plain.mean - limit))
        ends = (limit, math.inf) if side > 0 else (-math.inf, limit)
        return cls(log_factor, Truncated.of(plain.mean - side * shift, plain.scale, *ends))

    @property
    def log_weight(self) -> Float[np.ndarray, "*mixture component"]:
        """The log of what each component contributes to the tail's integral."""
        return self.log_factor + self.normals.log_mass


@dataclass(frozen=True)
class Damped:
    """`Distributions` that are proportional to `plain` between their limits, and thinner beyond."""

    plain: NormalMixtures
    limits: Mapping[int, Float[np.ndarray, "#draw row 1"]]
    """The floor under the key -1, and then the ceiling under 1. A side that is absent is left
    undamped."""
    rate: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def mixed(self, shares: Float[np.ndarray, "draw #row"]) -> Self | None:
        """As `NormalMixtures.mixed`, if the draws have the same limits."""
        if any(len(limit) > 1 for limit in self.limits.values()) or not self._is_mild:
            return None
        shares = shares * np.exp(-self._log_total[..., 0])
        plain = self.plain.mixed(shares / shares.sum(0))
        return None if plain is None else replace(self, plain=plain)

    def logpdf(self, points: AtPoints) -> AtPoints:
        return self.plain.logpdf(points) + self._log_damping(points) - self._log_total

    def tails(self, points: AtPoints) -> Tails:
        below, above, density = self.plain.tails(points)
        scaling = np.exp(-np.maximum(self._log_total, _LEAST_LOG_TOTAL))
        # Between the limits, a tail is the plain one with its part beyond the limit replaced.
        below, above = (
            np.exp(self._log_damped_tail.get(side, -np.inf) - self._log_total)
            + scaling * np.maximum(plain - self._plain_tail.get(side, 0), 0)
            for side, plain in [(-1, below), (1, above)]
        )
        for side, limit in self.limits.items():
            outside = points > limit if side > 0 else points < limit
            if not outside.any():
                continue
            outside = np.broadcast_to(outside, below.shape)
            # The points beyond the limit are put first, so that few others are evaluated.
            first = np.argsort(~outside, -1, kind="stable")[..., : outside.sum(-1).max()]
            chosen = np.take_along_axis(np.broadcast_to(points, below.shape), first, -1)
            beyond, log_tail = np.zeros(below.shape), self._log_beyond(side, chosen)
            np.put_along_axis(beyond, first, np.exp(np.minimum(log_tail - self._log_total, 0)), -1)
            outer, inner = (above, below) if side > 0 else (below, above)
            outer[outside], inner[outside] = beyond[outside], 1 - beyond[outside]
        total = below + above
        return Tails(
            below / total, above / total, density * scaling * np.exp(self._log_damping(points))
        )

    def log_mass(self, lower: AtPoints, upper: AtPoints) -> AtPoints:
        start, end = self._clipped(lower), self._clipped(upper)
        log_mass = np.where(start < end, self.plain.log_mass(start, end), -np.inf)
        for side in self.limits:
            log_mass = np.logaddexp(log_mass, self._log_in_tail(side, lower, upper))
        return np.minimum(log_mass - self._log_total, 0)

    def resolution(self, points: AtPoints) -> AtPoints:
        return self.plain.resolution(points)

    def moments(self, transform: Transform = IDENTITY) -> tuple[PerDistribution, PerDistribution]:
        return self.normals().moments(transform)

    def rough_moments(self) -> tuple[PerDistribution, PerDistribution]:
        """The plain mean and a widened plain spread, unless damping removes most of a mixture.

        The density is at most the plain one over the normalising constant, which bounds the spread.
        """
        if self._log_total.min() < -1:
            return self.moments()
        mean, spread = self.plain.moments()
        return mean, spread * np.exp(-self._log_total[..., 0] / 2)

    def normals(self) -> Normals:
        return self.normals_at((slice(self.shape[0]), slice(self.shape[1])))

    def normals_at(self, where: Selector) -> Normals:
        """The mixtures that `where` picks, with each component cut in pieces at the limits."""
        plain = self.plain.normals_at(where)
        limits = {side: self._picked(limit, where) for side, limit in self.limits.items()}
        floor, ceiling = limits.get(-1, -np.inf), limits.get(1, np.inf)
        inside = Truncated.of(plain.mean, plain.scale, floor, ceiling)
        tails = [_Tail.beyond(plain, limit, side, self.rate) for side, limit in limits.items()]
        with np.errstate(divide="ignore"):
            logs = [np.log(plain.weight) + inside.log_mass, *(tail.log_weight for tail in tails)]
        weight = np.exp(np.concatenate(logs, -1) - self._picked(self._log_total, where))
        arrays = zip(inside.arrays, *(tail.normals.arrays for tail in tails), strict=True)
        return Normals(
            weight / weight.sum(-1, keepdims=True), *(np.concatenate(own, -1) for own in arrays)
        )

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        """Rejection sampling: a plain value is accepted with the probability of its damping.

        The few that are rejected are drawn by inversion, from only the mixtures that need it.
        """
        values = self.plain.sample(rng, draw, row)
        distance = np.zeros(len(values))
        for side, limit in self.limits.items():
            beyond = side * (values - self._picked(limit, (draw, row))[:, 0])
            distance = np.maximum(distance, beyond)
        rejected = self.rate * distance > rng.exponential(size=len(values))
        if rejected.any():
            flat = draw[rejected] * self.shape[1] + row[rejected]
            needed, which = np.unique(flat, return_inverse=True)
            distinct = self.normals_at(np.divmod(needed, self.shape[1]))
            mixtures = Normals(*(array[which] for array in distinct))
            values[rejected] = mixtures.draw(*rng.random((2, len(which), 1)))[:, 0]
        return values

    def _picked(
        self, values: Float[np.ndarray, "#draw #row 1"], where: Selector
    ) -> Float[np.ndarray, "*mixture 1"]:
        """The values that belong to the mixtures that `where` picks."""
        return np.broadcast_to(values, (*self.shape, 1))[where]

    def _clipped(self, points: AtPoints) -> AtPoints:
        """The points, moved to the nearest limit if they lie beyond it."""
        return np.clip(points, self.limits.get(-1, -np.inf), self.limits.get(1, np.inf))

    def _log_damping(self, points: AtPoints) -> AtPoints:
        points = np.nan_to_num(points, posinf=1e300, neginf=-1e300)
        return -self.rate * np.abs(points - self._clipped(points))

    def _log_beyond(self, side: int, points: AtPoints) -> AtPoints:
        """`_log_in_tail` from each point outwards. It means nothing at a point within the limit."""
        if not self._is_mild:
            far = np.array(side * np.inf)
            point = np.where(side * points >= side * self.limits[side], points, far)
            return self._log_in_tail(side, *((point, far) if side > 0 else (far, point)))
        with np.errstate(divide="ignore"):
            log_tail = np.log(self.plain.thinned_tail(points, side, self.rate))
        return log_tail + self._log_damping(points)

    def _log_in_tail(self, side: int, lower: AtPoints, upper: AtPoints) -> AtPoints:
        """The log integral of one damped tail over each interval, before it is normalised."""
        grid = np.zeros((*self.shape, 1))
        lower, upper, limit, _ = np.broadcast_arrays(lower, upper, self.limits[side], grid)
        result = np.full(lower.shape, -np.inf)
        at = np.nonzero((lower < upper) & (upper > limit if side > 0 else lower < limit))
        if len(at[0]):
            plain = self.plain.normals_at((at[0], at[1]))
            tail = _Tail.beyond(plain, limit[at][:, None], side, self.rate)
            part = tail.normals.within(lower[at][:, None], upper[at][:, None])
            result[at] = _log_sum(tail.log_factor + part.log_mass)[:, 0]
        return result

    @cached_property
    def _plain_tail(self) -> dict[int, Float[np.ndarray, "draw row 1"]]:
        """By side, the plain mixtures' probability beyond the limit."""
        tails = {side: self.plain.tails(limit) for side, limit in self.limits.items()}
        return {side: own.above if side > 0 else own.below for side, own in tails.items()}

    @cached_property
    def _log_damped_tail(self) -> dict[int, Float[np.ndarray, "draw row 1"]]:
        """By side, the log of what damping leaves of that probability."""
        return {side: self._log_beyond(side, limit) for side, limit in self.limits.items()}

    @property
    def _inside(self) -> Float[np.ndarray, "draw row 1"]:
        """The plain mixtures' probability between the limits."""
        return 1 - np.sum(list(self._plain_tail.values()), axis=0)

    @property
    def _is_mild(self) -> bool:
        """Whether every mixture keeps enough of its mass for compiled sums to be accurate."""
        return bool(self._inside.min() > 0.1)

    @cached_property
    def _log_total(self) -> Float[np.ndarray, "draw row 1"]:
        """The log normalising constant: the log integral of the plain density times the damping."""
        if self._is_mild:
            log_inside = np.log(self._inside)
        else:  # The subtraction has lost its digits, so integrate between the limits directly.
            ends = (self._clipped(np.full((1, 1, 1), end)) for end in (-np.inf, np.inf))
            log_inside = self.plain.log_mass(*ends)
        return np.logaddexp.reduce([log_inside, *self._log_damped_tail.values()])


def _log_sum(logs: Float[np.ndarray, "*mixture component"]) -> Float[np.ndarray, "*mixture 1"]:
    """The log of the sum of the exponentials. SciPy's `logsumexp` takes several times as long."""
    peak = np.maximum(logs.max(-1, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return peak + np.log(np.exp(logs - peak).sum(-1, keepdims=True))
