"""From a table's values to the standardised arrays that the baselines work on."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from drbart._baselines.method import Design
from drbart._data.linear import level_count
from drbart._data.ties import trimmed_range
from drbart._data.training import Training
from drbart._types import Floats

FARTHEST = 100.0
"""Standardised values are held within this, so that their squares can be summed in float32."""


class Scaling(NamedTuple):
    numbers: NDArray[np.intp]
    """The positions of the covariates that are numbers, and are not constant."""
    categories: NDArray[np.intp]
    levels: NDArray[np.intp]
    """How many each category has. A gap is one more, the last."""
    centre: Floats
    """Of each number, and last of the modelled response."""
    spread: Floats

    @classmethod
    def learn(cls, training: Training) -> Self:
        values = training.covariates
        varies = np.any(values != values[0], axis=0)
        levels = np.array([level_count(c) * (c.kind == "category") for c in training.codebook], int)
        numbers, categories = np.flatnonzero(varies & (levels == 0)), np.flatnonzero(levels > 1)
        columns = *values.T[numbers], training.modelled
        centre, spread = np.transpose([_moments(column) for column in columns])
        return cls(numbers, categories, levels[categories], centre, spread)

    @property
    def used(self) -> NDArray[np.intp]:
        """The covariates as a `Design` counts them."""
        return np.append(self.numbers, self.categories)

    def design(self, covariates: Floats) -> Design:
        """Of (..., covariate), in which a category is the position of its level."""
        codes = np.where(np.isnan(own := covariates[..., self.categories]), self.levels - 1, own)
        return Design(
            _standard(covariates[..., self.numbers], self.centre[:-1], self.spread[:-1]),
            tuple(1.0 * (codes[..., [j]] == np.arange(n)) for j, n in enumerate(self.levels)),
        )

    def response(self, values: Floats) -> Floats:
        return _standard(values, self.centre[-1], self.spread[-1])


def _moments(column: Floats) -> tuple[float, float]:
    """The mean and standard deviation, with the outermost values drawn in."""
    low, high = trimmed_range(column)
    unit = (np.clip(column, low, high) - low) / (high - low)
    return low + (high - low) * unit.mean(), (high - low) * unit.std()


def _standard(values: Floats, centre: Floats, spread: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip((values - centre) / spread, -FARTHEST, FARTHEST)
