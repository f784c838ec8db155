"""Covariates as the columns of small whole numbers that trees split on.

Column j is covariate j. Some covariates have a second column, after all the first ones:

- A number with gaps. A gap lies below every value in the first column and above every value in
  the second, so a split can send the gaps either way, or set them apart.
- A category of three levels or more. Each column is an ordering of its levels, which is learned.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from drbart._data.covariates import Codebook
from drbart._data.linear import has_orderings, level_codes, level_count
from drbart._types import Floats

ORDERINGS = 2
"""So that levels can differ in two ways at once, such as in location and in spread."""

LEVEL_BINS = 32


@dataclass(frozen=True)
class Binning:
    codebook: Codebook
    cuts: tuple[Floats, ...]
    """For each covariate, in increasing order. A value equal to a cut falls below it."""

    @classmethod
    def learn(cls, codebook: Codebook, covariates: Floats, max_cuts: int) -> Self:
        cuts = tuple(
            np.empty(0)
            if has_orderings(covariate)
            else choose_cuts(column[~np.isnan(column)], max(max_cuts - covariate.gaps, 1))
            for covariate, column in zip(codebook, covariates.T, strict=True)
        )
        return cls(codebook, cuts)

    @cached_property
    def categories(self) -> list[int]:
        """The covariates that have orderings."""
        return [j for j, covariate in enumerate(self.codebook) if has_orderings(covariate)]

    @cached_property
    def owners(self) -> NDArray[np.intp]:
        """The covariate of each column."""
        twice = [j for j, own in enumerate(self.codebook) if own.gaps or has_orderings(own)]
        return np.array([*range(len(self.codebook)), *twice], np.intp)

    @cached_property
    def last_bins(self) -> NDArray[np.intp]:
        """The highest bin of each column."""
        last = [
            LEVEL_BINS - 1 if has_orderings(covariate) else len(cuts) + covariate.gaps
            for covariate, cuts in zip(self.codebook, self.cuts, strict=True)
        ]
        return np.array(last, np.intp)[self.owners]

    @cached_property
    def ordered(self) -> NDArray[np.intp]:
        """(column, 2): the first and last bin that hold values on a scale; none of a category."""
        ends = np.zeros((len(self.owners), 2), np.intp)
        for column, j in enumerate(self.owners):
            if self.codebook[j].kind != "category":
                first = self.codebook[j].gaps and column == j
                ends[column] = first, first + len(self.cuts[j])
        return ends

    @cached_property
    def level_counts(self) -> list[int]:
        return [level_count(self.codebook[j]) for j in self.categories]

    @cached_property
    def ordering_columns(self) -> NDArray[np.intp]:
        """(category, ordering)"""
        columns = [np.flatnonzero(self.owners == j) for j in self.categories]
        return np.array(columns, np.intp).reshape(-1, ORDERINGS)

    def levels(self, covariates: Floats) -> list[NDArray[np.intp]]:
        """For each category, its rows' positions in one list of all the categories' levels."""
        starts = np.cumsum([0, *self.level_counts])
        return [
            start + level_codes(self.codebook[j], covariates[..., j])
            for j, start in zip(self.categories, starts, strict=False)
        ]

    def bin(
        self, covariates: Floats, places: NDArray[Any] | None, dtype: DTypeLike
    ) -> NDArray[Any]:
        """(draw, column, row), from covariates (draw, row, covariate).

        `places` (draw, ordering, level) are the bins of the levels; without them those columns
        are zero. Either array may have one draw that stands for all.
        """
        draws = max(len(covariates), 1 if places is None else len(places))
        bins = np.zeros((draws, len(self.owners), covariates.shape[1]), dtype)
        for column, j in enumerate(self.owners):
            if not has_orderings(self.codebook[j]):
                values, cuts = covariates[..., j], self.cuts[j]
                below, gap = np.searchsorted(cuts, values), np.isnan(values)
                if self.codebook[j].gaps and column == j:
                    bins[:, column] = np.where(gap, 0, below + 1)
                else:
                    bins[:, column] = np.where(gap, len(cuts) + 1, below)
        if places is not None:
            for columns, level in zip(self.ordering_columns, self.levels(covariates), strict=True):
                bins[:, columns] = np.take_along_axis(places, level[:, None], axis=-1)
        return bins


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
