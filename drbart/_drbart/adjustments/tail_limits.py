"""How far each row's distribution may reach, where undoing the transform magnifies a tail.

A wide normal component that holds a few small values reaches just as far to the right. That costs
next to nothing in likelihood, but after exp it can multiply the mean by any amount. So the density
is damped beyond a limit that lies above every training response, and under asinh also beyond one
that lies below them all.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from drbart._data.transform import Transform
from drbart._data.wild import Warped
from drbart._distributions.damped import Damped
from drbart._distributions.functionals import quantile
from drbart._distributions.mixture import NormalMixtures
from drbart._distributions.pooled import Pooled
from drbart._drbart.adjustments.pilot import Pilot

_RATE = 3.0
"""Beyond a limit the response's density gains a factor |y|^-3, which keeps its variance small."""

_SHOULDER = 0.85
"""The level of a row's "shoulder", a quantile about one standard deviation above its median."""

_SPARED = 0.99
"""Within the range of the data, no limit lies below this quantile of a row. A new row can have a
small second mode that is further above its shoulder than that of any training row."""

_TOP_ROWS = 10
"""How many of the greatest values are used to judge the length of a tail."""

_OPEN_SCORE = 4.0
"""The least `Reach.score`, where censoring hides the top of the data."""


class Reach(NamedTuple):
    """How far the training responses go on one side, by three measures, each with a margin.

    The lower side is measured as the upper side of the negated response.
    """

    score: float
    """The distance above a row's median, in multiples of that from its median to its shoulder."""
    excess: float
    """The distance above a row's shoulder."""
    level: float
    """The modelled response itself, whatever the row."""
    highest_shoulder: float
    """The highest shoulder of a training row. `level` rises with a new row's excess over it."""
    widest: float = np.inf
    """The greatest distance from a training row's median to its shoulder, if the model has terms
    that can make a new row wider. Such a row's limit is then stretched in proportion."""

    @classmethod
    def of(
        cls,
        values: Float[np.ndarray, "row"],
        open_ended: Bool[np.ndarray, "row"],
        landmarks: Float[np.ndarray, "row 3"],
        extrapolates: bool = False,
    ) -> Self:
        """The reach of these responses. One that is `open_ended` is only a lower bound."""
        median, shoulder, _ = landmarks.T
        scores = (values - median) / _height(median, shoulder)
        top = np.argsort(scores)[-_TOP_ROWS:]
        if open_ended[top].any():
            return cls(max(_beyond(scores), _OPEN_SCORE), np.inf, np.inf, np.inf)
        widest = _height(median, shoulder).max() if extrapolates else np.inf
        margins = _beyond(scores), _beyond(values - shoulder), _beyond(values)
        return cls(*margins, shoulder.max(), widest)

    def limit(self, landmarks: Float[np.ndarray, "*row 3"]) -> Float[np.ndarray, "*row"]:
        """The nearest of the three limits, none of which any training row exceeds."""
        median, shoulder, spared = np.moveaxis(landmarks, -1, 0)
        by_score = median + self.score * _height(median, shoulder)
        by_level = self.level + np.maximum(shoulder - self.highest_shoulder, 0)
        own = np.maximum(np.minimum(by_score, shoulder + self.excess), spared)
        limit = np.maximum(np.minimum(own, by_level), shoulder)
        # A row that is wider than any in training keeps as much of its tail as the widest would.
        reach = min(self.score, 1 + self.excess / self.widest)
        stretched = median + reach * _height(median, shoulder)
        return np.where(shoulder - median > self.widest, np.maximum(limit, stretched), limit)


@dataclass(frozen=True)
class TailLimits:
    """The limits on each tail that the transform magnifies, as a function of the covariates."""

    pilot: Pilot
    reaches: dict[int, Reach]
    """The reach of the lower tail under the key -1, and that of the upper under 1."""

    @classmethod
    def learn(cls, pilot: Pilot) -> Self:
        """The limits that the training responses set."""
        training, reaches = pilot.problem.training, {}
        lower, upper = training.response.telling_bounds(training.transform)
        # A row with no finite bound on the modelled scale says nothing of where a tail ends.
        known = np.isfinite(lower) | np.isfinite(upper)
        lower, upper = lower[known], upper[known]
        landmarks = _landmarks(pilot, training.covariates[known], _sides(training.transform))
        for side, own in landmarks.items():
            near, far = (lower, upper) if side > 0 else (-upper, -lower)
            values = np.where(np.isfinite(far), far, near)
            reaches[side] = Reach.of(values, np.isinf(far), own, pilot.problem.has_known_parts)
        return cls(pilot, reaches)

    @property
    def closed(self) -> bool:
        """Whether observed responses, and not censored ones, set the limits."""
        return all(np.isfinite(reach.level) for reach in self.reaches.values())

    def at(self, covariates: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "row side"]:
        """The limits on the modelled response at each row, in the order of `reaches`."""
        landmarks = _landmarks(self.pilot, covariates, list(self.reaches))
        limits = [side * own.limit(landmarks[side]) for side, own in self.reaches.items()]
        return np.stack(limits, -1)

    def damp(self, mixtures: NormalMixtures, limits: Float[np.ndarray, "#draw row side"]) -> Damped:
        """The mixtures, with their densities damped beyond the `limits` that `at` gave."""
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
        names = [name for name in Reach._fields if name in saved]
        reaches = {
            int(side): Reach(**{name: float(saved[name].sel(side=side)) for name in names})
            for side in saved["side"].values
        }
        return cls(pilot, reaches)


def _sides(transform: Transform) -> list[int]:
    """The tails that need a limit: -1 for the lower, and 1 for the upper."""
    return [side for side, explodes in zip((-1, 1), transform.explodes, strict=True) if explodes]


def _landmarks(
    pilot: Pilot, covariates: Float[np.ndarray, "row covariate"], sides: list[int]
) -> dict[int, Float[np.ndarray, "row 3"]]:
    """For each side, the pilot's median, shoulder and `_SPARED` quantile at each row.

    Those of the lower side are the quantiles of the negated response.
    """
    levels = [0.5 + side * (np.array([0.5, _SHOULDER, _SPARED]) - 0.5) for side in sides]

    def quantiles(pooled: Pooled, _: slice) -> Float[np.ndarray, "1 row value"]:
        return np.concatenate([quantile(pooled, own) for own in levels], -1)

    found = np.split(pilot.describe(covariates, quantiles), len(sides), -1)
    return {side: side * own for side, own in zip(sides, found, strict=True)}


def _height(
    median: Float[np.ndarray, "*row"], shoulder: Float[np.ndarray, "*row"]
) -> Float[np.ndarray, "*row"]:
    return np.maximum(shoulder - median, 1e-12)


def _beyond(values: Float[np.ndarray, "row"]) -> float:
    """The greatest value plus the mean excess of the greatest few.

    If their tail is exponential, that is about the greatest value of a sample three times as large.
    """
    threshold, *top = np.sort(values)[-1 - min(_TOP_ROWS, len(values) // 2) :]
    return float(top[-1] + np.mean(top) - threshold)
