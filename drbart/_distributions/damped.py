"""Normal mixtures whose density is damped beyond a floor and a ceiling.

At a distance d beyond either limit, the density is multiplied by exp(-rate * d), and the whole is
scaled to integrate to one again. A normal density times an exponential is another normal density,
so each damped tail is a mixture of truncated normals, and nothing is approximated.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.mixture import NormalMixtures
from drbart._distributions.protocol import Normals, Tails
from drbart._truncated import Truncated
from drbart._types import Floats

_LEAST_LOG_TOTAL = -600.0
"""A mixture that keeps less of its probability than this has nothing left between its limits."""


@dataclass(frozen=True)
class _Tail:
    """One damped tail of each mixture. Arrays are (draw, row, component)."""

    log_factor: Floats
    """The density in the tail is the sum of exp(log_factor) times the densities of `normals`."""
    normals: Truncated

    @classmethod
    def beyond(cls, plain: Normals, limit: Floats, side: int, rate: float) -> "_Tail":
        """`side` is 1 for the tail above `limit`, and -1 for that below it."""
        shift = rate * plain.scale**2
        with np.errstate(divide="ignore"):
            log_factor = np.log(plain.weight) + rate * (shift / 2 - side * (plain.mean - limit))
        ends = (limit, math.inf) if side > 0 else (-math.inf, limit)
        return cls(log_factor, Truncated.of(plain.mean - side * shift, plain.scale, *ends))

    @cached_property
    def log_weight(self) -> Floats:
        return self.log_factor + self.normals.log_mass


@dataclass(frozen=True)
class Damped:
    plain: NormalMixtures
    floor: Floats | None
    ceiling: Floats | None
    """Each (draw, row, 1), with one draw if all have the same. None leaves that tail alone."""
    rate: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def logpdf(self, points: Floats) -> Floats:
        return self.plain.logpdf(points) + self._log_damping(points) - self._log_total

    def tails(self, points: Floats) -> Tails:
        (floor, ceiling), (below, above, density) = self._limits, self.plain.tails(points)
        (cut_below, cut_above), (kept_below, kept_above) = self._cut, self._kept
        scaling = np.exp(-np.maximum(self._log_total, _LEAST_LOG_TOTAL))
        below = kept_below + scaling * np.maximum(below - cut_below, 0)
        above = kept_above + scaling * np.maximum(above - cut_above, 0)
        for side, outside in (-1, points < floor), (1, points > ceiling):
            if not outside.any():
                continue
            outside = np.broadcast_to(outside, below.shape)
            point, far = np.where(outside, points, side * np.inf), np.array(side * np.inf)
            ends = (point, far) if side > 0 else (far, point)
            beyond = np.minimum(np.exp(self._log_in_tail(side, *ends) - self._log_total), 1)
            outer, inner = (above, below) if side > 0 else (below, above)
            outer[outside], inner[outside] = beyond[outside], 1 - beyond[outside]
        total = below + above
        return Tails(
            below / total, above / total, density * scaling * np.exp(self._log_damping(points))
        )

    def log_mass(self, lower: Floats, upper: Floats) -> Floats:
        start, end = (np.clip(end, *self._limits) for end in (lower, upper))
        log_mass = np.where(start < end, self.plain.log_mass(start, end), -np.inf)
        for side in self._sides:
            log_mass = np.logaddexp(log_mass, self._log_in_tail(side, lower, upper))
        return np.minimum(log_mass - self._log_total, 0)

    def resolution(self, points: Floats) -> Floats:
        return self.plain.resolution(points)

    def moments(self, transform: Transform = IDENTITY) -> tuple[Floats, Floats]:
        return self.normals().moments(transform)

    def whereabouts(self) -> tuple[Floats, Floats]:
        """The density is nowhere more than the plain one over the total that damping leaves."""
        if self._log_total.min() < -1:
            return self.moments()
        mean, spread = self.plain.moments()
        return mean, spread * np.exp(-self._log_total[..., 0] / 2)

    def normals(self) -> Normals:
        """Each component is cut at the limits, into two or three."""
        plain = self.plain.normals()
        inside = Truncated.of(plain.mean, plain.scale, *self._limits)
        tails = self._tails(plain).values()
        with np.errstate(divide="ignore"):
            logs = [np.log(plain.weight) + inside.log_mass, *(tail.log_weight for tail in tails)]
        weight = np.exp(np.concatenate(logs, -1) - self._log_total)
        arrays = zip(inside.arrays, *(tail.normals.arrays for tail in tails), strict=True)
        return Normals(
            weight / weight.sum(-1, keepdims=True), *(np.concatenate(own, -1) for own in arrays)
        )

    def sample(
        self, rng: np.random.Generator, draw: NDArray[np.intp], row: NDArray[np.intp]
    ) -> Floats:
        """A plain value is kept with the chance of its damping, or else drawn the slow way."""
        values = self.plain.sample(rng, draw, row)
        floor, ceiling = (np.broadcast_to(own, (*self.shape, 1)) for own in self._limits)
        distance = np.maximum(floor[draw, row, 0] - values, values - ceiling[draw, row, 0])
        again = self.rate * distance > rng.exponential(size=len(values))
        if again.any():
            mixtures = Normals(*(array[draw[again], row[again]] for array in self.normals()))
            values[again] = mixtures.draw(*rng.random((2, again.sum(), 1)))[:, 0]
        return values

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        return (
            np.array(-np.inf) if self.floor is None else self.floor,
            np.array(np.inf) if self.ceiling is None else self.ceiling,
        )

    @cached_property
    def _sides(self) -> dict[int, Floats]:
        """The limits that there are: the floor under the key -1, and the ceiling under 1."""
        limits = {-1: self.floor, 1: self.ceiling}
        return {side: limit for side, limit in limits.items() if limit is not None}

    def _tails(self, plain: Normals) -> dict[int, _Tail]:
        """They are not kept, since a pooled prediction holds many blocks at once."""
        sides = self._sides.items()
        return {side: _Tail.beyond(plain, limit, side, self.rate) for side, limit in sides}

    def _log_in_tail(self, side: int, lower: Floats, upper: Floats) -> Floats:
        """(draw, row, point): the log of what one tail holds of each interval, before scaling."""
        grid = np.zeros((*self.shape, 1))
        lower, upper, limit, _ = np.broadcast_arrays(lower, upper, self._sides[side], grid)
        result = np.full(lower.shape, -np.inf)
        at = np.nonzero((lower < upper) & (upper > limit if side > 0 else lower < limit))
        if len(at[0]):
            plain = self.plain.normals_at(at[:2])
            tail = _Tail.beyond(plain, limit[at][:, None], side, self.rate)
            part = tail.normals.within(lower[at][:, None], upper[at][:, None])
            result[at] = _log_sum(tail.log_factor + part.log_mass)[:, 0]
        return result

    @cached_property
    def _cut(self) -> tuple[Floats, Floats]:
        """(draw, row, 1): what the plain mixtures have below the floor, and above the ceiling."""
        floor, ceiling = self.floor, self.ceiling
        return (
            np.zeros(1) if floor is None else self.plain.tails(floor).below,
            np.zeros(1) if ceiling is None else self.plain.tails(ceiling).above,
        )

    @cached_property
    def _log_kept(self) -> dict[int, Floats]:
        """By side, (draw, row, 1): the log of what damping leaves of that."""
        tails = self._tails(self.plain.normals()).items()
        return {side: _log_sum(tail.log_weight) for side, tail in tails}

    @cached_property
    def _kept(self) -> tuple[Floats, Floats]:
        """The damped mixtures' probability below the floor, and above the ceiling."""
        below, above = (np.exp(self._log_kept.get(s, -np.inf) - self._log_total) for s in (-1, 1))
        return below, above

    @cached_property
    def _log_total(self) -> Floats:
        """(draw, row, 1): the log of the integral of the damped density, before it is scaled."""
        inside = 1 - np.add(*self._cut)
        if inside.min() > 0.1:
            log_inside = np.log(inside)
        else:  # The difference would have lost its digits.
            log_inside = self.plain.log_mass(*(np.zeros((1, 1, 1)) + own for own in self._limits))
        return np.logaddexp.reduce([log_inside, *self._log_kept.values()])

    def _log_damping(self, points: Floats) -> Floats:
        floor, ceiling = self._limits
        points = np.nan_to_num(points, posinf=1e300, neginf=-1e300)
        return -self.rate * np.abs(points - np.clip(points, floor, ceiling))


def _log_sum(logs: Floats) -> Floats:
    """Over the last axis, which is kept. SciPy's `logsumexp` takes several times as long."""
    peak = np.maximum(logs.max(-1, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return peak + np.log(np.exp(logs - peak).sum(-1, keepdims=True))
