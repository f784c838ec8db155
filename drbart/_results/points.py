"""The values of y, or the levels, at which a prediction is evaluated.

They label a dimension of the result. That dimension gets an index of its own, which stops xarray
from silently pairing the wrong entries when two results are at different points.
"""

from collections.abc import Hashable
from typing import Self, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from xarray.indexes import PandasIndex

from drbart._errors import InputError, warn
from drbart._results.pool import FIRST_CHAINS

Points = ArrayLike | xr.DataArray
Answer = TypeVar("Answer", xr.DataArray, xr.Dataset)


class _SameKindAsPandasIndex(type):
    """xarray aligns two indexes only if their classes are equal, so this makes ours equal its own.

    Without it, an answer could not be reindexed, or combined with an array that a user labelled.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class PointIndex(PandasIndex, metaclass=_SameKindAsPandasIndex):
    """xarray's usual index, except that arithmetic between different points is an error.

    xarray pairs entries by label and drops the rest, so that `cdf(k + 0.5) - cdf(k - 0.5)` would
    subtract each value from itself.
    """

    __slots__ = ()

    def join(self, other: Self, how: str = "inner") -> Self:
        """xarray calls this only where the labels differ, and for arithmetic with how="inner"."""
        fewer, more = sorted((self.index, other.index), key=len)
        # If one side's points are a subset of the other's, pairing by label must be what is meant.
        is_selection = 1 < len(fewer) < len(more) and fewer.isin(more).all()
        if how != "inner" or is_selection:
            return super().join(other, how)
        first, second = (_shown(index) for index in (self, other))
        raise InputError(
            f"The two arrays are at different values of {self.dim!r}, {first} and {second}, and "
            "xarray would keep only the values that they share. To pair them in order, call "
            f".drop_vars({self.dim!r}) on one of them. To use one value against all, give it as a "
            "number and not as a list. To keep only the shared values, select them on both sides."
        )


class ChainIndex(PandasIndex, metaclass=_SameKindAsPandasIndex):
    """xarray's usual index, except that arithmetic warns if it drops some of a pool's chains."""

    __slots__ = ()

    def join(self, other: Self, how: str = "inner") -> Self:
        shared, most = super().join(other, how), max(len(self.index), len(other.index))
        if len(shared.index) < most > FIRST_CHAINS:
            warn(
                f"The two arrays have {len(self.index)} and {len(other.index)} chains, and xarray "
                f"keeps only the {len(shared.index)} that they share. To contrast two default "
                "fits with all their chains, predict from each with the same draws=, such as 1000.",
                UserWarning,
            )
        return shared


def with_chain_index(answer: Answer) -> Answer:
    """`answer`, with a `ChainIndex` if its chains are labelled."""
    if "chain" not in answer.xindexes:
        return answer
    return answer.drop_indexes(["chain"]).set_xindex(["chain"], ChainIndex)


def _shown(points: PandasIndex) -> str:
    values = points.index.to_numpy()
    return np.array2string(values, max_line_width=200, threshold=6, edgeitems=2, separator=", ")


def labelled(given: Points, dim: str) -> xr.DataArray:
    """A user's argument as a DataArray of floats. A plain list lies along the dimension `dim`."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{dim} should be a number, a list of numbers or a DataArray.") from None
    if np.isnan(values).any():
        raise InputError(f"{dim} has missing values (NaN). Remove them.")
    if isinstance(given, xr.DataArray):
        return given.copy(data=values)
    if values.ndim > 1:
        raise InputError(
            f"{dim} has {values.ndim} dimensions without names. Pass a flat list, or a DataArray."
        )
    return xr.DataArray(values, {dim: values}, [dim] * values.ndim)


def point_dims(points: xr.DataArray) -> list[Hashable]:
    """The dimensions that are labelled by values of y or by levels, whatever their names."""
    return [
        dim
        for dim in points.dims
        if dim in points.xindexes
        and (
            dim in ("y", "level")
            or isinstance(points.xindexes[dim], PointIndex)
            or np.array_equal(points[dim].values, points.values)
        )
    ]


def with_point_index(answer: Answer, *dims: Hashable) -> Answer:
    """`answer`, with a `PointIndex` on each of these labelled dimensions."""
    for dim in dims:
        answer = answer.drop_indexes([dim]).set_xindex([dim], PointIndex)
    return answer
