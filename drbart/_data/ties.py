"""Tied responses: the step that they are rounded to, and how sharp they allow a density to be.

A heap is a value that is much commoner than its neighbours, as when people report round numbers.
A mass is a value that holds a large share of all the rows, as zero does in earnings.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import median_filter

TRIMMED_SHARE = 0.01
"""The share of the values that a trimmed range leaves out at each end."""

_SAME, _FINEST = 1e-10, 1e-6
"""As shares of the response's range: the difference below which two values count as tied, and the
finest rounding step that is looked for."""

_OFF_GRID = 0.02
"""How far printing or float32 may have moved a value off its grid, as a share of the step."""

_HEAP_SHARE, _HEAP_ROWS, _HEAP_RATIO = 0.01, 10, 5
"""A heap's least share of the rows, number of rows, and ratio to its neighbours' counts."""

_MASS_SHARE, _EDGE_MASS_SHARE = 0.25, 0.1
"""A mass's least share of the rows, and that share if it is the lowest or the highest value."""

_HEAP_FLOOR, _COARSE_STEP = 0.02, 0.01
"""As shares of the interquartile range of the distinct values: the least floor where there is a
heap, and the least step of a grid that counts as coarse."""


def trimmed_range(response: Float[np.ndarray, "row"]) -> tuple[float, float]:
    """The least and greatest distinct values, without the outer 1% (or one) at each end."""
    values = np.unique(response)
    trim = math.ceil(TRIMMED_SHARE * len(values)) if len(values) > 4 else 0
    return float(values[trim]), float(values[-1 - trim])


def find_resolution(response: Float[np.ndarray, "row"]) -> float | None:
    """The coarsest step of a grid that holds every value, or None if there is no such grid.

    It is also None if no values are tied, since their rounding is then too fine to matter.
    """
    values, counts = _distinct(response)
    if len(values) < 3 or counts.max() == 1:
        return None
    spacings, (low, high) = np.diff(values), trimmed_range(values)
    for parts in range(1, 11):
        # The step is averaged over many short spacings, in which the values' errors cancel.
        short = spacings[spacings < 10.5 * spacings.min()]
        step = short.sum() / np.round(short * parts / spacings.min()).sum()
        if step < _FINEST * (high - low):
            break
        steps = spacings / step
        if np.all(np.abs(steps - np.round(steps)) <= _OFF_GRID + 1e-4 * steps):
            return _shortest(step)
    return None


def tie_floor(response: Float[np.ndarray, "row"], step: float = 0.0) -> float:
    """The narrowest bandwidth that these values can support; zero if they are exact and distinct.

    For values that are rounded to `step` it is a sixth of that, so that a component can still lie
    within one rounding interval. For other tied values it is half their spacing, so that a mixture
    cannot put a spike on each. It is raised to smooth over a heap, except on a coarse grid that has
    a mass, whose rounding interval should keep its share.
    """
    if len(response) == 0:
        return 0.0
    values, counts = _distinct(response)
    if counts.max() == 1 or len(values) == 1:
        return step / 6
    floor = step / 6 or float(np.quantile(np.diff(values), 0.1, method="lower")) / 2
    if _masses(counts).any():
        return floor if is_coarse(step, values) else max(floor, _HEAP_FLOOR * _spread(values))
    stands_out = counts >= _HEAP_RATIO * median_filter(counts, 7, mode="mirror")
    heaped = np.any(stands_out & (counts >= _HEAP_ROWS) & (counts / len(response) >= _HEAP_SHARE))
    return max(floor, _HEAP_FLOOR * _spread(values)) if heaped else floor


def is_coarse(step: float | None, response: Float[np.ndarray, "row"]) -> bool:
    """Whether a grid of this step is one that the values crowd, as counts and ratings do."""
    return step is not None and step > 0 and step >= _COARSE_STEP * _spread(np.unique(response))


def sharp_masses(response: Float[np.ndarray, "row"], rows: int) -> tuple[float, ...]:
    """The masses that stand out from their neighbours, among these values of a table's `rows`.

    If there is one at one end, a heap at the other end counts too, as 1 does beside 0 in shares.
    """
    values, counts = np.unique(response, return_counts=True)
    if len(values) < 2:
        return ()
    neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    sharp, masses = counts >= _HEAP_RATIO * neighbours, _masses(counts, rows)
    if (sharp & masses)[[0, -1]].any():
        masses[[0, -1]] = counts[[0, -1]] >= max(_HEAP_ROWS, _HEAP_SHARE * rows)
    return tuple((values[sharp & masses] + 0.0).tolist())


def _spread(values: Float[np.ndarray, "value"]) -> float:
    return float(np.ptp(np.quantile(values, [0.25, 0.75], method="nearest")))


def _masses(counts: Int[np.ndarray, "value"], rows: int | None = None) -> Bool[np.ndarray, "value"]:
    """Which of the distinct values are masses, given their counts in order of value."""
    least = np.full(len(counts), _MASS_SHARE)
    least[[0, -1]] = _EDGE_MASS_SHARE
    return (counts >= _HEAP_ROWS) & (counts / (rows or counts.sum()) >= least)


def _distinct(
    response: Float[np.ndarray, "row"],
) -> tuple[Float[np.ndarray, "value"], Int[np.ndarray, "value"]]:
    """The distinct values in order, and their counts. Values that barely differ count as one."""
    if len(response) == 0:
        return response, np.zeros(0, np.intp)
    ordered, (low, high) = np.sort(response), trimmed_range(response)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _SAME * (high - low))
    return ordered[starts], np.diff(starts, append=len(ordered))


def _shortest(step: float) -> float:
    """The step with as few digits as its own error allows: 0.1, not 0.10000002."""
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 7))
    return next(short for short in rounded if abs(short - step) <= 1e-4 * step)
