"""The weights and the groups by which a user asks for rows to be averaged."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from drbart._data.covariates import Covariate, decode_column
from drbart._data.weights import read_weights
from drbart._errors import InputError, counted
from drbart._tables.sheet import Sheet, check_order, open_table

MISSING = "(missing)"
"""The label of the rows that have no level of a category."""

_TAKEN = frozenset(
    {"chain", "draw", "sample", "row", "label", "y", "level", "limit", "bound", "piece"}
    | {"replicate", "statistic", "estimate", "lower", "upper", "effect", "interval", "hazard"}
)
"""Names that answers, bands or ArviZ already use for a dimension or a variable."""


class Groups(NamedTuple):
    """A division of a table's rows."""

    labels: pd.Index
    """The groups in order. Its name is that of their dimension in an answer."""
    which: Int[np.ndarray, "row"]
    """The position of each row's group among the labels."""

    @classmethod
    def read(cls, by: str | ArrayLike, table: Sheet | None, index: pd.Index) -> Self:
        """The groups of a column of `table`, or of a label for each of the rows in `index`."""
        if isinstance(by, str):
            name, sheet = by, _with_columns(table, "by")
        else:
            check_order("by", by, index)
            if np.shape(by) != (len(index),):
                raise InputError(
                    f"by should be the name of one column, or {counted(len(index), 'label')}, one "
                    "for each row. To group by several columns, first join them into one."
                )
            given = getattr(by, "name", None)
            name = given if given and isinstance(given, str) else "group"
            sheet = open_table({name: by})
        values, labels = _labelled(sheet, name)
        _, first, which = np.unique(values, return_index=True, return_inverse=True)
        return cls(labels[first].rename(f"{name}_group" if name in _TAKEN else name), which)


def _labelled(sheet: Sheet, name: str) -> tuple[Float[np.ndarray, "row"], pd.Index]:
    """A number for each row by which the groups are sorted, and each row's label."""
    column = sheet.read_labels(name)
    if column.levels and not all(_is_whole(level) for level in column.levels):
        codes = np.nan_to_num(column.values, nan=-1).astype(int)
        return column.values, pd.Index(np.array([*column.levels, MISSING], object)[codes])
    values = decode_column(Covariate(name, column.kind, column.levels), column.values)
    if column.levels:
        values = np.asarray(values, float)
    if values.dtype.kind == "f" and np.all((np.abs(values) < 2**53) & (values == values.round())):
        values = values.astype(np.int64)
    return values if column.kind == "category" else column.values, pd.Index(values)


def _is_whole(level: str) -> bool:
    """Whether a level spells a whole number in the usual way, and a float can hold it."""
    return level.removeprefix("-").isdecimal() and len(level) < 16 and str(int(level)) == level


def row_weights(
    weights: str | ArrayLike | None, table: Sheet | None, index: pd.Index
) -> Float[np.ndarray, "row"]:
    """A user's weights, checked and scaled so that the greatest is one."""
    if isinstance(weights, str):
        weights = read_weights(_with_columns(table, "weights"), weights, np.ones(len(index), bool))
    check_order("weights", weights, index)
    try:
        values = np.ones(len(index)) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(index),):
        raise InputError(f"weights should be {counted(len(index), 'number')}, one for each row.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise InputError("weights must be finite and not negative, and at least one above zero.")
    return values / values.max()


def _with_columns(table: Sheet | None, argument: str) -> Sheet:
    if table is None:
        raise InputError(
            f"This prediction no longer has its table, so {argument}= cannot name a column. "
            "Give the column's values, one for each row."
        )
    return table
