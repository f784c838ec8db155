"""Deciding what kind of column some cells are, and reading them as that kind."""

import datetime as dt
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.api import types

from drbart._tables import numbers, times
from drbart._tables.categories import assign_levels, check_units
from drbart._tables.column import (
    Column,
    Context,
    Fault,
    Kind,
    Notation,
    is_missing,
    raise_if,
)

_MEASURED: tuple[Kind, ...] = ("number", "date", "duration")
_TYPES: dict[Kind, tuple[type, ...]] = {
    "duration": (dt.timedelta, dt.time, np.timedelta64),  # First: NumPy's is also an integer.
    "number": (float, int, Real, Decimal, np.bool_),
    "date": (dt.date, np.datetime64, pd.Period),
}
_SURELY_A_WORD = re.compile(
    r"(?!jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|inf|true|false"
    r"|p\d+dt|pt\d|q[1-4])[a-z]",
    re.IGNORECASE,
)
"""Text that starts with a letter, and not as a date, number or duration can. It saves trying every
form of those on a column of a million names."""

_OR_DECLARE = "If the column holds categories, list it in the model's categorical=[...]."


def interpret(
    cells: pd.Series, kind: Kind | None, levels: Sequence[str], context: Context
) -> Column:
    """The cells as a column of this kind, or with None, of the kind that most of them are.

    Each distinct value is read once. A `Fault` marks any rows that cannot be read.
    """
    cells = _plain(cells)
    typed = _typed(cells)
    if typed is not None and kind in (None, typed.kind):
        return typed if kind or not np.isnan(typed.values).all() else typed._replace(kind="number")
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        cells = cells.dt.tz_convert(None)  # Levels are named by their time in UTC.
    codes, distinct = _distinct(cells)
    declared = isinstance(cells.dtype, pd.CategoricalDtype)
    ordered = declared and cells.dtype.ordered
    if kind is None and declared and (codes >= 0).any():
        kind = "ordered" if ordered else "category"
    counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
    try:
        if kind in ("category", "ordered"):
            if kind == "ordered" and not (ordered or levels):
                raise_if(counts > 0, "in no stated order", "Make it an ordered categorical.")
            column = assign_levels(distinct, counts > 0, kind, levels, context.source)
        else:
            column = _read_distinct(distinct, counts, kind, context)
    except Fault as error:
        raise Fault(np.append(error.faulty, False)[codes], error.fault, error.remedy) from None
    return column._replace(values=np.append(column.values, np.nan)[codes])


def _plain(cells: pd.Series) -> pd.Series:
    """The same values, with Arrow, sparse, period and byte-swapped dtypes made ordinary."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        return cells.array.__arrow_array__().to_pandas(integer_object_nulls=True)
    if isinstance(cells.dtype, pd.SparseDtype):
        return cells.sparse.to_dense()
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.start_time
    if isinstance(cells.dtype, np.dtype) and not cells.dtype.isnative:
        return pd.Series(cells.to_numpy().astype(cells.dtype.newbyteorder("=")))
    return cells


def _typed(cells: pd.Series) -> Column | None:
    """The column, if its dtype is one of numbers, dates or durations; otherwise None."""
    if cells.dtype.kind == "m":
        lengths = times.seconds(cells.to_numpy())
        # Kept so that new rows written as 58:30 can be told to be minutes or hours.
        longest = float(np.nanmax(np.abs(lengths))) / 3600 if cells.count() else None
        return Column("duration", lengths, notation=Notation(longest_full=longest))
    if cells.dtype.kind == "M":
        zoned = isinstance(cells.dtype, pd.DatetimeTZDtype)
        instants = times.seconds((cells.dt.tz_convert(None) if zoned else cells).to_numpy())
        return Column("date", instants, notation=Notation(zoned=zoned if cells.count() else None))
    if cells.dtype.kind in "biuf":
        return Column("number", cells.to_numpy(dtype=float, na_value=np.nan, copy=True))
    if cells.dtype == object and types.infer_dtype(cells, skipna=False) == "floating":
        return Column("number", np.array(cells, dtype=float))
    return None


def _distinct(cells: pd.Series) -> tuple[Int[np.ndarray, "row"], list[Any]]:
    """Each row's position among the distinct values, or -1 if it is missing; and those values."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes, values = cells.cat.codes.to_numpy(dtype=np.intp), cells.cat.categories
    else:
        try:
            codes, values = pd.factorize(cells)
        except TypeError:
            nested = ~cells.map(types.is_hashable).to_numpy(dtype=bool)
            raise Fault(nested, "not a single value", "Give one value a row.") from None
    # Widened to a Python float, a float32 would be named 0.10000000149.
    distinct = list(values.to_numpy()) if values.dtype.kind == "f" else values.tolist()
    return codes, [_trimmed(value) for value in distinct]


def _trimmed(value: Any) -> Any:
    """The value, with bytes decoded, text stripped, and years or months as a number of seconds."""
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in "YM":
        return value.astype("timedelta64[s]")  # By the mean length of a year.
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return value.strip() if isinstance(value, str) else value


def _read_distinct(
    distinct: list[Any], counts: Int[np.ndarray, "distinct"], kind: Kind | None, context: Context
) -> Column:
    """The distinct values as numbers, dates or durations. `counts` are the rows that have each.

    If no kind is given, the commonest of the three is taken, provided that it covers half of the
    rows or most of the distinct values. Otherwise the values are the levels of a category.
    """
    shown = np.array([_kind_of(value) for value in distinct], dtype=object)
    present, source = (shown != "missing") & (counts > 0), context.source
    chosen, remedy = list(compress(distinct, present)), "Correct them, or leave the cells empty."
    if kind != "number" and all(map(times.is_dotted_month, chosen)):
        shown[present] = "date"
    if kind is None:
        raise_if(present & (shown == "complex"), "complex", "Take the real part or the modulus.")
        if not chosen or all(map(times.is_season, chosen)):
            words = assign_levels(distinct, counts > 0, "category", (), source)
            return words if words.levels else words._replace(kind="number")
        kind = max(_MEASURED, key=lambda option: counts[shown == option].sum())
        matching = shown == kind
        most_rows = 2 * counts[matching].sum() >= counts[present].sum()
        if not most_rows and 2 * matching.sum() <= present.sum():
            warning = check_units(distinct, counts * present, shown == "number", _OR_DECLARE)
            words = assign_levels(distinct, counts > 0, "category", (), source)
            return words._replace(warning=warning)
        remedy = f"{remedy} {_OR_DECLARE}"
    raise_if(present & (shown != kind), f"not a {kind}", remedy)
    values = np.full(len(distinct), np.nan)
    try:
        if kind == "number":
            column = numbers.read_numbers(chosen, context)
        elif kind == "date":
            column = times.read_dates(chosen)
        else:
            column = times.read_durations(chosen, context.fitted)
    except Fault as error:
        faulty = present.copy()
        faulty[present] = error.faulty
        raise Fault(faulty, error.fault, f"{error.remedy} {_OR_DECLARE}") from None
    values[present] = column.values
    return column._replace(values=values)


def _kind_of(value: Any) -> str:
    """What one value appears to be: a number, date or duration, or missing, complex or text."""
    if isinstance(value, str):
        if is_missing(value):
            return "missing"
        if _SURELY_A_WORD.match(value):
            return "text"
        if numbers.is_number(value):
            return "number"
        return (
            "date" if times.is_date(value) else "duration" if times.is_duration(value) else "text"
        )
    for kind, classes in _TYPES.items():
        if isinstance(value, classes):
            return kind
    return "complex" if isinstance(value, complex | np.complexfloating) else "text"
