"""How far each row's distribution may reach, where undoing the transform magnifies a tail.

A wide normal component that holds a few small values reaches just as far to the right. That costs
next to nothing in likelihood, but after exp it can multiply the mean by any amount. So the density
is damped beyond a limit that lies above every training response, and under asinh also beyond one
that lies below them all.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._data.transform import Transform
from drbart._data.wild import Warped
from drbart._distributions.damped import Damped
from drbart._distributions.functionals import quantile
from drbart._distributions.mixture import NormalMixtures
from drbart._drbart.adjustments.pilot import Pilot
from drbart._types import Floats

_RATE = 3.0
"""Beyond a limit the response's density gains a factor |y|^-3, which keeps its variance in hand."""

_SHOULDER = 0.85
"""The level of the quantile that stands for a row's upper tail: about one standard deviation up."""

_SPARED = 0.99
"""Within the range of the data, no limit lies below this quantile of a row. A new row can have a
small second mode that is further above its shoulder than that of any training row."""

_TOP_ROWS = 10
_OPEN_SCORE = 4.0
"""The least reach, in shoulders above the median, where censoring hides the top of the data."""


class Reach(NamedTuple):
    """How far the training responses go on one side, by three yardsticks, each with a margin.

    The lower side is measured as the upper side of the negated response.
    """

    score: float
    """Above a row's median, in multiples of its shoulder's height above the median."""
    excess: float
    """Above a row's shoulder."""
    level: float
    """In all, whatever the row."""
    highest_shoulder: float

    @classmethod
    def of(cls, values: Floats, open_ended: NDArray[np.bool_], landmarks: Floats) -> Self:
        """`landmarks` (row, 3) are from `_landmarks`. An open-ended value is only a bound."""
        median, shoulder, _ = landmarks.T
        scores = (values - median) / _height(median, shoulder)
        top = np.argsort(scores)[-_TOP_ROWS:]
        if open_ended[top].any():
            return cls(max(_beyond(scores), _OPEN_SCORE), np.inf, np.inf, np.inf)
        return cls(_beyond(scores), _beyond(values - shoulder), _beyond(values), shoulder.max())

    def limit(self, landmarks: Floats) -> Floats:
        """The nearest of the three limits, none of which any training row exceeds."""
        median, shoulder, spared = np.moveaxis(landmarks, -1, 0)
        by_score = median + self.score * _height(median, shoulder)
        by_level = self.level + np.maximum(shoulder - self.highest_shoulder, 0)
        own = np.maximum(np.minimum(by_score, shoulder + self.excess), spared)
        return np.maximum(np.minimum(own, by_level), shoulder)


@dataclass(frozen=True)
class TailLimits:
    pilot: Pilot
    reaches: dict[int, Reach]
    """For the lower tail under the key -1, and for the upper under 1."""

    @classmethod
    def learn(cls, pilot: Pilot) -> Self:
        training, reaches = pilot.problem.training, {}
        lower, upper = training.response.telling_bounds(training.transform)
        for side in _sides(training.transform):
            near, far = (lower, upper) if side > 0 else (-upper, -lower)
            values = np.where(np.isfinite(far), far, near)
            # A row with no finite bound on the modelled scale says nothing of where a tail ends.
            known = np.isfinite(values)
            landmarks = _landmarks(pilot, training.covariates[known], side)
            reaches[side] = Reach.of(values[known], np.isinf(far[known]), landmarks)
        return cls(pilot, reaches)

    @property
    def closed(self) -> bool:
        """Whether observed responses, and not censored ones, set the limits."""
        return all(np.isfinite(reach.level) for reach in self.reaches.values())

    def at(self, covariates: Floats) -> Floats:
        """(row, side): the limits on the modelled response, in the order of `reaches`."""
        each = partial(_landmarks, self.pilot, covariates)
        return np.stack([side * own.limit(each(side)) for side, own in self.reaches.items()], -1)

    def damp(self, mixtures: NormalMixtures, limits: Floats) -> Damped:
        """`limits` are (draw, row, side), with one draw if all have the same."""
        by_side = dict(zip(self.reaches, np.split(limits, len(self.reaches), -1), strict=True))
        transform, stretch = self.pilot.problem.training.transform, 1.0
        if isinstance(transform, Warped):
            stretch = max(transform.stretch[-1 if side > 0 else 0] for side in self.reaches)
        return Damped(mixtures, by_side, _RATE * stretch)

    def to_dataset(self) -> xr.Dataset:
        columns = zip(Reach._fields, np.transpose(list(self.reaches.values())), strict=True)
        return xr.Dataset({name: ("side", own) for name, own in columns}, {"side": [*self.reaches]})

    @classmethod
    def from_dataset(cls, pilot: Pilot, saved: xr.Dataset) -> Self:
        reaches = {
            int(side): Reach(*(float(saved[name].sel(side=side)) for name in Reach._fields))
            for side in saved["side"].values
        }
        return cls(pilot, reaches)


def _sides(transform: Transform) -> list[int]:
    return [side for side, explodes in zip((-1, 1), transform.explodes, strict=True) if explodes]


def _landmarks(pilot: Pilot, covariates: Floats, side: int) -> Floats:
    """(row, 3): the median, the shoulder and the spared quantile, negated for the lower side."""
    levels = 0.5 + side * (np.array([0.5, _SHOULDER, _SPARED]) - 0.5)
    return side * pilot.describe(covariates, lambda pooled, _: quantile(pooled, levels))


def _height(median: Floats, shoulder: Floats) -> Floats:
    return np.maximum(shoulder - median, 1e-12)


def _beyond(values: Floats) -> float:
    """The greatest value plus the mean excess of the greatest few.

    If their tail is exponential, that is about the greatest value of a sample three times as large.
    """
    threshold, *top = np.sort(values)[-1 - min(_TOP_ROWS, len(values) // 2) :]
    return float(top[-1] + np.mean(top) - threshold)
