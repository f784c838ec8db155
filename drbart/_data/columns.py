"""Named columns as finite numbers, or an error that says which value is not one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from drbart._errors import InputError, suggest

Floats = NDArray[np.float64]

_LARGEST = 1e150
"""Squares of larger values overflow."""


def matrix(frame: pd.DataFrame, names: Sequence[str]) -> Floats:
    """The columns side by side, as (row, column)."""
    columns = [numbers(frame, name) for name in names]
    return np.column_stack(columns) if columns else np.empty((len(frame), 0))


def numbers(frame: pd.DataFrame, name: str) -> Floats:
    column = _find(frame, name)
    plain = types.is_numeric_dtype(column) and not types.is_complex_dtype(column)
    if not (plain or types.is_object_dtype(column) or types.is_string_dtype(column.dtype)):
        raise InputError(
            f"Column {name!r} holds {column.dtype} values, and numbers are needed. "
            "Convert it to numbers, or leave it out of the model."
        )
    _refuse(column, column.isna(), "missing", "Fill them in, or remove those rows.")
    if not plain:
        values = np.array([_to_number(value) for value in column], dtype=float)
        remedy = "Correct them, or leave the column out by listing the covariates."
        _refuse(column, np.isnan(values), "not a number", remedy)
    else:
        values = column.to_numpy(dtype=float, copy=True)
    _refuse(column, np.isnan(values), "missing", "Fill them in, or remove those rows.")
    _refuse(column, np.isinf(values), "infinite", "Correct them, or remove those rows.")
    _refuse(column, np.abs(values) > _LARGEST, "beyond ±1e150", "Correct or rescale them.")
    return values


def _find(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise InputError(f"The data has no column {name!r}. {suggest(name, frame, 'columns')}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The data has {column.shape[1]} columns named {name!r}. Rename one.")
    return column


def _to_number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _refuse(
    column: pd.Series, faulty: pd.Series | NDArray[np.bool_], fault: str, remedy: str
) -> None:
    rows = np.flatnonzero(faulty)
    if len(rows):
        count = "1 value that is" if len(rows) == 1 else f"{len(rows):,} values that are"
        shown = "" if fault == "missing" else f": {str(column.iloc[rows[0]])[:40]!r}"
        raise InputError(
            f"Column {column.name!r} has {count} {fault} "
            f"(first at row {rows[0]}, counting from 0{shown}). {remedy}"
        )
