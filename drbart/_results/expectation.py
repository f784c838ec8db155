"""The expectation of a user's own function, with the checks of that function and of the answer."""

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from drbart._distributions.quadrature import NEGLIGIBLE, Function
from drbart._errors import InputError, warn
from drbart._results.query import Query
from drbart._results.unseen import check_unseen_part, seen_range

_MOST_ERROR = 1e-3
"""The error, as a share of the function's spread, beyond which there is a warning."""

_HOW = (
    "g should take a NumPy array and give a number for each entry, as np.log does. Wrap a "
    "function of one number in np.vectorize(g, otypes=[float])."
)


class Found(NamedTuple):
    """The fields of `quadrature.Expectation`, as labelled arrays."""

    mean: xr.DataArray
    spread: xr.DataArray
    error: xr.DataArray
    undefined: xr.DataArray


def vectorised(g: Callable[[np.ndarray], ArrayLike]) -> Function:
    """`g` for arrays of any shape. It is given flat copies of them, by one thread at a time."""
    lock = Lock()

    def function(values: np.ndarray) -> np.ndarray:
        try:
            with lock, np.errstate(all="ignore"):
                result = np.asarray(g(values.flatten()))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"g failed on an array of responses: {error}. {_HOW}") from error
        if result.shape != (values.size,) or result.dtype.kind not in "biuf":
            raise InputError(
                f"Given {values.size:,} responses, g returned {result.dtype} values of shape "
                f"{result.shape}. {_HOW}"
            )
        return result.astype(float).reshape(values.shape)

    if not callable(g):
        raise InputError(f"expect takes a function, not a {type(g).__name__}. {_HOW}")
    return function


def expectation(
    query: Query, function: Function, under: Callable[[Function], Found]
) -> xr.DataArray:
    """The mean of a function of the response. `under` gives that of any, for the query's rows."""
    found, name = under(function), query.training.response_name
    if (found.undefined > NEGLIGIBLE).any():
        raise InputError(
            f"g is NaN or infinite at values of {name!r} that have a probability of up to "
            f"{float(found.undefined.max()):.2g}, so it has no mean. Give it a value there, as "
            'with np.where, or keep the response from them, as transform="log" does below zero.'
        )
    if not (found.error <= _MOST_ERROR * found.spread).all():
        warn(
            "This expectation may be inaccurate: g has very many jumps, or its mean comes from "
            f"values of {name!r} that are all but impossible. Smooth g or bound it, or use cdf.",
            RuntimeWarning,
        )
    for side, end in enumerate(seen_range(query)):
        if np.isinf(end) or not found.mean.size:
            continue
        clipped = under(_clipped(function, side, end, query.training.response.counts))
        if check_unseen_part(query, "expectation", found.mean - clipped.mean, found.spread, side):
            break
    return found.mean


def _clipped(function: Function, side: int, end: float, counts: bool) -> Function:
    """The function of a response that is moved back to an end of the range that was seen."""
    # That a response lies beyond the end is known, so it is left just beyond.
    end = end if counts else np.nextafter(end, np.inf if side else -np.inf)
    return lambda values: function(np.minimum(values, end) if side else np.maximum(values, end))
