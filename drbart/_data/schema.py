"""How a fit encodes a table: covariates as bins between cuts, the response centred and scaled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from drbart._data.columns import Floats
from drbart._data.response import tie_floor, trimmed_range
from drbart._data.training import Training


@dataclass(frozen=True)
class Schema:
    cuts: tuple[Floats, ...]
    """For each covariate, in increasing order. A value equal to a cut falls below it."""
    centre: float
    spread: float
    floor: float
    """The least standard deviation, in the response's units."""

    @classmethod
    def learn(cls, training: Training, max_cuts: int, trimmed: bool, floor: float | str) -> Self:
        """The response's range, or its trimmed range, is mapped onto [-0.5, 0.5]."""
        y = training.response
        low, high = trimmed_range(y) if trimmed else (float(y.min()), float(y.max()))
        cuts = tuple(choose_cuts(column, max_cuts) for column in training.covariates.T)
        return cls(
            cuts, (low + high) / 2, high - low, tie_floor(y) if floor == "auto" else float(floor)
        )

    def bin(self, covariates: Floats, dtype: DTypeLike) -> NDArray[Any]:
        """(covariate, row)"""
        bins = np.empty(covariates.shape[::-1], dtype)
        for column, cuts in enumerate(self.cuts):
            bins[column] = np.searchsorted(cuts, covariates[:, column])
        return bins

    def standardise(self, response: Floats) -> Floats:
        return (response - self.centre) / self.spread

    def to_variables(self) -> dict[str, Any]:
        """As the variables of an xarray Dataset."""
        return {
            "cuts": ("cut", np.concatenate([[], *self.cuts])),
            "cut_counts": ("covariate", np.array([len(cuts) for cuts in self.cuts], int)),
            "centre": self.centre,
            "spread": self.spread,
            "floor": self.floor,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        cuts = np.split(arrays["cuts"], np.cumsum(arrays["cut_counts"]))[:-1]
        return cls(tuple(cuts), *(float(arrays[name]) for name in ("centre", "spread", "floor")))


def choose_cuts(column: Floats, most: int) -> Floats:
    """Midway between neighbouring values: all of them, or `most` with about equal rows between."""
    values, counts = np.unique(column, return_counts=True)
    middles = values[:-1] / 2 + values[1:] / 2
    # Between adjacent floats the midpoint can round up, which would separate nothing.
    middles = np.where(middles < values[1:], middles, values[:-1])
    if len(middles) <= most:
        return middles
    # A heap of ties fills one bin and no more, which leaves the other cuts for the other values.
    mass = counts.astype(float)
    while mass.max() > 1.001 * mass.sum() / (most + 1):
        mass = np.minimum(mass, mass.sum() / (most + 1))
    targets = np.arange(1, most + 1) * mass.sum() / (most + 1)
    nearest = np.interp(targets, np.cumsum(mass)[:-1], np.arange(len(middles)))
    return middles[np.unique(np.floor(nearest + 0.5).astype(int))]
