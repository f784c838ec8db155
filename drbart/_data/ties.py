"""What tied responses say: the step that they are rounded to, and how sharp a density may be."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from drbart._types import Floats

TRIMMED_SHARE = 0.01
_SAME, _FINEST = 1e-10, 1e-6
"""Of the range: a difference that is only arithmetic, and a step too fine to matter."""

_OFF_GRID = 0.02
"""Of a step: how far printing or float32 may have moved a value."""

_HEAP_SHARE, _HEAP_ROWS, _HEAP_RATIO = 0.01, 10, 5
_MASS_SHARE, _EDGE_MASS_SHARE = 0.25, 0.1
_HEAP_FLOOR, _MASS_FLOOR, _COARSE_STEP = 0.02, 0.005, 0.001
"""Of the interquartile range of the distinct values."""


def trimmed_range(response: Floats) -> tuple[float, float]:
    """The least and greatest distinct values, without the outer 1% (or one) at each end."""
    values = np.unique(response)
    trim = math.ceil(TRIMMED_SHARE * len(values)) if len(values) > 4 else 0
    return float(values[trim]), float(values[-1 - trim])


def find_resolution(response: Floats) -> float | None:
    """The coarsest step of a grid that holds every value. Without ties, rounding cannot matter."""
    values, counts = _distinct(response)
    if len(values) < 3 or counts.max() == 1:
        return None
    gaps, (low, high) = np.diff(values), trimmed_range(values)
    for parts in range(1, 11):
        # Errors in neighbouring values cancel over many short gaps.
        short = gaps[gaps < 10.5 * gaps.min()]
        step = short.sum() / np.round(short * parts / gaps.min()).sum()
        if step < _FINEST * (high - low):
            break
        steps = gaps / step
        if np.all(np.abs(steps - np.round(steps)) <= _OFF_GRID + 1e-4 * steps):
            return _shortest(step)
    return None


def tie_floor(response: Floats, step: float = 0.0) -> float:
    """The narrowest bandwidth that these values can support; zero if they are exact and distinct.

    Values that are fitted as intervals get a sixth of their `step`, at which a component can lie
    within one interval. Other ties get half their spacing, at which a mixture cannot resolve the
    grid. A heap among finer values is smoothed, but a mass, such as that at zero, is kept sharp.
    """
    if len(response) == 0:
        return 0.0
    values, counts = _distinct(response)
    if counts.max() == 1 or len(values) == 1:
        return step / 6
    floor = step / 6 or float(np.quantile(np.diff(values), 0.1, method="lower")) / 2
    spread = float(np.ptp(np.quantile(values, [0.25, 0.75], method="nearest")))
    if _masses(counts).any():
        return floor if step >= _COARSE_STEP * spread else max(floor, _MASS_FLOOR * spread)
    stands_out = counts >= _HEAP_RATIO * median_filter(counts, 7, mode="mirror")
    heaped = np.any(stands_out & (counts >= _HEAP_ROWS) & (counts / len(response) >= _HEAP_SHARE))
    return max(floor, _HEAP_FLOOR * spread) if heaped else floor


def sharp_mass(response: Floats) -> float | None:
    """The commonest value that is a mass and stands out from its neighbours, if any is."""
    values, counts = _distinct(response)
    if len(values) < 2:
        return None
    neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    sharp = _masses(counts) & (counts >= _HEAP_RATIO * neighbours)
    return float(values[np.argmax(counts * sharp)]) if sharp.any() else None


def _masses(counts: NDArray[np.intp]) -> NDArray[np.bool_]:
    least = np.full(len(counts), _MASS_SHARE)
    least[[0, -1]] = _EDGE_MASS_SHARE
    return (counts >= _HEAP_ROWS) & (counts / counts.sum() >= least)


def _distinct(response: Floats) -> tuple[Floats, NDArray[np.intp]]:
    if len(response) == 0:
        return response, np.zeros(0, np.intp)
    ordered, (low, high) = np.sort(response), trimmed_range(response)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _SAME * (high - low))
    return ordered[starts], np.diff(starts, append=len(ordered))


def _shortest(step: float) -> float:
    """The step with as few digits as its own error allows: 0.1, not 0.10000002."""
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 7))
    return next(short for short in rounded if abs(short - step) <= 1e-4 * step)
