"""Covariates as the columns of small whole numbers that trees split on.

Column j is covariate j. Some covariates have a second column, after all the first ones:

- A numeric or ordered covariate with missing values. Those lie below every other value in the first
  column and above it in the second, so a split can send them either way, or set them apart.
- A category of three levels or more. Each column is an ordering of its levels, which is learned.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int, UInt
from numpy.typing import DTypeLike

from drbart._data.covariates import Codebook
from drbart._data.linear import has_effects, has_orderings, level_codes, level_count

ORDERINGS = 2
"""The number of orderings of a category's levels. With two, the levels can differ in two ways at
once, such as in location and in spread."""

LEVEL_BINS = 32
"""The number of bins among which an ordering places the levels."""


@dataclass(frozen=True)
class Binning:
    """The cut points of the covariates, and the columns of bins that they give."""

    codebook: Codebook
    cuts: tuple[Float[np.ndarray, "_cut"], ...]
    """Each covariate's cut points, in increasing order. A value equal to a cut falls below it."""

    @classmethod
    def learn(
        cls, codebook: Codebook, covariates: Float[np.ndarray, "row covariate"], max_cuts: int
    ) -> Self:
        """The binning of the training rows. A bin for missing values uses up one of the cuts."""
        cuts = tuple(
            np.empty(0)
            if has_effects(covariate)
            else choose_cuts(column[~np.isnan(column)], max(max_cuts - covariate.gaps, 1))
            for covariate, column in zip(codebook, covariates.T, strict=True)
        )
        return cls(codebook, cuts)

    @cached_property
    def categories(self) -> list[int]:
        """The positions of the covariates whose levels have learned orderings."""
        return [j for j, covariate in enumerate(self.codebook) if has_orderings(covariate)]

    @cached_property
    def owners(self) -> Int[np.ndarray, "column"]:
        """The covariate of each column."""
        twice = [j for j, own in enumerate(self.codebook) if own.gaps or has_orderings(own)]
        return np.array([*range(len(self.codebook)), *twice], np.intp)

    @cached_property
    def last_bins(self) -> Int[np.ndarray, "column"]:
        """The highest bin of each column."""
        last = [
            LEVEL_BINS - 1 if has_orderings(covariate) else len(cuts) + covariate.gaps
            for covariate, cuts in zip(self.codebook, self.cuts, strict=True)
        ]
        return np.array(last, np.intp)[self.owners]

    @cached_property
    def ordered(self) -> Int[np.ndarray, "column 2"]:
        """The first and the last of each column's bins whose values have a natural order.

        The bin of missing values is not one of them. Both ends are zero for an unordered category.
        """
        ends = np.zeros((len(self.owners), 2), np.intp)
        for column, j in enumerate(self.owners):
            if self.codebook[j].kind != "category":
                first = self.codebook[j].gaps and column == j
                ends[column] = first, first + len(self.cuts[j])
        return ends

    @cached_property
    def level_counts(self) -> list[int]:
        """The number of levels of each of the `categories`."""
        return [level_count(self.codebook[j]) for j in self.categories]

    @cached_property
    def ordering_columns(self) -> Int[np.ndarray, "category ordering"]:
        """The column that holds each ordering of each of the `categories`."""
        columns = [np.flatnonzero(self.owners == j) for j in self.categories]
        return np.array(columns, np.intp).reshape(-1, ORDERINGS)

    def levels(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> list[Int[np.ndarray, "*draw row"]]:
        """For each category, its rows' positions in one list of all the categories' levels."""
        starts = np.cumsum([0, *self.level_counts])
        return [
            start + level_codes(self.codebook[j], covariates[..., j])
            for j, start in zip(self.categories, starts, strict=False)
        ]

    def coarsened(
        self, covariates: Float[np.ndarray, "row covariate"]
    ) -> Float[np.ndarray, "row covariate"]:
        """The covariates, with each number replaced by how many cut points lie below it."""
        found = covariates.copy()
        for j, cuts in enumerate(self.cuts):
            if self.codebook[j].kind == "number":
                values = covariates[:, j]
                found[:, j] = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
        return found

    def bin(
        self,
        covariates: Float[np.ndarray, "#draw row covariate"],
        places: UInt[np.ndarray, "#draw ordering level"] | None,
        dtype: DTypeLike,
    ) -> UInt[np.ndarray, "draw column row"]:
        """The bin of every row in every column.

        `places` holds the bin of each level in each ordering. Without it, the columns of the
        orderings are left at zero.
        """
        draws = max(len(covariates), 1 if places is None else len(places))
        bins = np.zeros((draws, len(self.owners), covariates.shape[1]), dtype)
        for column, j in enumerate(self.owners):
            if not has_orderings(self.codebook[j]):
                values, cuts = covariates[..., j], self.cuts[j]
                below, missing = np.searchsorted(cuts, values), np.isnan(values)
                if self.codebook[j].gaps and column == j:
                    bins[:, column] = np.where(missing, 0, below + 1)
                else:
                    bins[:, column] = np.where(missing, len(cuts) + 1, below)
        if places is not None:
            for columns, level in zip(self.ordering_columns, self.levels(covariates), strict=True):
                bins[:, columns] = np.take_along_axis(places, level[:, None], axis=-1)
        return bins


def choose_cuts(column: Float[np.ndarray, "row"], most: int) -> Float[np.ndarray, "cut"]:
    """Cut points that lie midway between neighbouring distinct values.

    If there are more than `most`, those are kept that put about equally many rows in each bin.
    """
    values, counts = np.unique(column, return_counts=True)
    middles = values[:-1] / 2 + values[1:] / 2
    # Between adjacent floats the midpoint can round up, which would separate nothing.
    middles = np.where(middles < values[1:], middles, values[:-1])
    if len(middles) <= most:
        return middles
    # A common value counts for one bin's share at most, which leaves more cuts for other values.
    mass = counts.astype(float)
    while mass.max() > 1.001 * mass.sum() / (most + 1):
        mass = np.minimum(mass, mass.sum() / (most + 1))
    targets = np.arange(1, most + 1) * mass.sum() / (most + 1)
    nearest = np.interp(targets, np.cumsum(mass)[:-1], np.arange(len(middles)))
    return middles[np.unique(np.floor(nearest + 0.5).astype(int))]
