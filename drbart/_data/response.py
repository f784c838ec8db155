"""Summaries of a response that one wild value or a mass of ties cannot ruin."""

import math

import numpy as np

from drbart._data.columns import Floats

_TRIMMED_SHARE = 0.01
_SAME = 1e-10
_HEAP_SHARE, _HEAP_ROWS = 0.01, 10
_HEAP_FLOOR = 0.02
"""Of the interquartile range of the distinct values."""


def trimmed_range(response: Floats) -> tuple[float, float]:
    """The least and greatest distinct values, without the outer 1% (or one) at each end."""
    values = np.unique(response)
    trim = math.ceil(_TRIMMED_SHARE * len(values)) if len(values) > 4 else 0
    return float(values[trim]), float(values[-1 - trim])


def tie_floor(response: Floats) -> float:
    """The narrowest bandwidth that these values can support; zero if none is repeated.

    Rounded values get half their spacing, at which a mixture cannot resolve the grid. A heap
    among finer values gets a small share of the spread of the distinct values.
    """
    ordered, (low, high) = np.sort(response), trimmed_range(response)
    # Values that differ only by the rounding of some arithmetic are one value.
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _SAME * (high - low))
    values, counts = ordered[starts], np.diff(starts, append=len(ordered))
    if counts.max() == 1:
        return 0.0
    floor = np.quantile(np.diff(values), 0.1, method="lower") / 2
    if counts.max() >= max(_HEAP_ROWS, _HEAP_SHARE * len(response)):
        lower, upper = np.quantile(values, [0.25, 0.75], method="nearest")
        floor = max(floor, _HEAP_FLOOR * (upper - lower))
    return float(floor)
