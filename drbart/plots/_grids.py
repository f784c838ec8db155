"""Choosing the responses to draw at: a grid for a density, the atoms, or groups of counts."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from drbart._distributions.transformed import Transformed
from drbart._errors import InputError, readable
from drbart._results.points import labelled
from drbart._results.prediction import Prediction, query_of

_ROUGH_DRAWS = 64
"""How many posterior draws suffice to choose a grid."""

_LEVELS = np.array([0.002, 0.05, 0.95, 0.998])

_FARTHEST_ATOM = 2
"""An atom is left out if it lies beyond the continuous part by this many times that part's range,
since showing it would squash the rest. A code such as 9999 can be that far."""

_FEWEST_COUNTS = 4


class Grid(NamedTuple):
    """Increasing values of a response that is not a count, and the atoms to show among them."""

    points: Float[np.ndarray, "point"]
    atoms: Float[np.ndarray, "atom"]
    note: str
    """A caption that names the atoms that are not shown, if there are any."""

    @classmethod
    def of(cls, prediction: Prediction, y: ArrayLike | None = None, size: int = 200) -> Self:
        """The user's values, or an even grid over nearly all the probability of every row."""
        training = query_of(prediction).training
        atoms = np.array(training.response.atoms)
        if y is None:
            low, high = _likely_range(prediction)
            reach = _FARTHEST_ATOM * (high - low)
            shown = (atoms >= low - reach) & (atoms <= high + reach)
            low, high = atoms[shown].min(initial=low), atoms[shown].max(initial=high)
            points = np.linspace(low, high, size)
            if len(atoms):
                # The density is zero at an end of the support, and may have a spike right by it.
                ends, half = (
                    (training.transform.low, training.transform.high),
                    (high - low) / size / 2,
                )
                points = np.linspace(max(low, ends[0] + half), min(high, ends[1] - half), size)
        else:
            points = _sorted(y)
            shown = (atoms >= points.min(initial=np.inf)) & (atoms <= points.max(initial=-np.inf))
        hidden = ", ".join(readable(atom) for atom in atoms[~shown])
        return cls(points, atoms[shown], hidden and f"not shown: point mass at {hidden}")

    @property
    def sides(self) -> Int[np.ndarray, "atom"]:
        """For each atom, -1 if it lies in the lower half of the grid, and otherwise 1."""
        return np.where(self.atoms < np.median(self.points), -1, 1)


class CountGroups(NamedTuple):
    """Consecutive counts, in groups of equal width. The width is one unless the counts are many."""

    first: Float[np.ndarray, "group"]
    """The least count of each group."""
    width: int

    @classmethod
    def of(cls, prediction: Prediction, y: ArrayLike | None, most: int) -> Self:
        """The counts within the range of `y`, or nearly all the probability of every row.

        There are at most `most` groups, or as many as there are values in `y` if that is more.
        """
        if y is None:
            low, high = map(round, _likely_range(prediction))
            low, high = low if low > high - low else 0, max(high, low + _FEWEST_COUNTS - 1)
        else:
            points = _sorted(y)
            points, most = points[np.isfinite(points)], max(most, len(points))
            low, high = (
                math.ceil(max(points.min(initial=1e300), 0)),
                math.floor(points.max(initial=-1)),
            )
            if low > high:
                raise InputError("No count lies in the range of y. Give y such as range(10).")
        width = math.ceil((high - low + 1) / most)
        return cls(np.arange(low, high + 1, width, dtype=float), width)

    @property
    def edges(self) -> Float[np.ndarray, "group+1"]:
        """The boundaries of the groups, which lie half way between two counts."""
        return np.append(self.first, self.first[-1] + self.width) - 0.5

    @property
    def note(self) -> str:
        return f"averaged over groups of {self.width:,} counts" * (self.width > 1)

    def probabilities(self, prediction: Prediction) -> xr.DataArray:
        """The mean probability of a count in each group, along `y`."""
        if self.width == 1:
            return prediction.pmf(self.first)
        return prediction.cdf(self.edges).drop_vars("y").diff("y").clip(0) / self.width


def _likely_range(prediction: Prediction) -> tuple[float, float]:
    """Where nearly all the probability of every row lies, short of very long or hidden tails.

    Atoms are left out of it and counts are not rounded, so it is never a single point.
    """
    query = query_of(prediction)
    if not query.covariates.varying:
        query = replace(query, shape=(1, min(_ROUGH_DRAWS, math.prod(query.shape))))

    def quantiles(block: Transformed, *_: slice) -> Float[np.ndarray, "1 row level"]:
        return Transformed.quantile(block, np.broadcast_to(_LEVELS, (*block.modelled.shape, 4)))

    levels = replace(query, pooled=True).evaluate(len(_LEVELS), quantiles)[0]
    (lowest, low), (high, highest) = levels.min(0)[:2], levels.max(0)[2:]
    reach = high - low
    likely = max(lowest, low - reach), min(highest, high + reach)
    first, last = np.clip(likely, *query.training.visible_range)
    return (first, last) if first < last else likely


def _sorted(y: ArrayLike) -> Float[np.ndarray, "point"]:
    return np.sort(labelled(y, "y").values.ravel())
