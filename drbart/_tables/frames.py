"""Tables that are already in memory: pandas, Polars, any Arrow stream and dicts of columns."""

import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from drbart._errors import InputError
from drbart._tables.column import Source


def from_memory(data: Any) -> Source:
    """The cells of a data frame or a dict. A column is converted only when it is asked for."""
    if isinstance(data, pd.DataFrame):
        # A prediction may read a column later, by when the user may have sorted the frame in place.
        frame = data.copy(deep=False)
        names = [str(name) for name in frame.columns]
        return Source(names, frame.index, lambda i, _: frame.iloc[:, i])
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if _is_from("polars", data, "LazyFrame"):
        data = data.collect()
    if _is_from("polars", data, "DataFrame"):
        rows = pd.RangeIndex(len(data))
        return Source(data.columns, rows, lambda i, _: _from_polars(data.to_series(i)))
    if _is_from("pyarrow", data, "Table", "RecordBatch"):
        return from_arrow_table(data)
    return from_memory(_collected(data))


def _collected(data: Any) -> Any:
    """Another library's table, such as a DuckDB query, as one of Arrow, Polars or pandas."""
    import narwhals
    from narwhals.dependencies import is_into_series

    name, frame = type(data).__name__, narwhals.from_native(data, pass_through=True)
    is_stream = hasattr(data, "__arrow_c_stream__") and not is_into_series(data)
    if not is_stream and not isinstance(frame, narwhals.LazyFrame | narwhals.DataFrame):
        raise InputError(
            "The data should be a data frame (pandas, Polars or any Arrow stream), a dict of "
            f"columns or the path of a file, not a {name}. Columns are found by name."
        )
    backend: Any = "polars" if find_spec("polars") and not find_spec("pyarrow") else "pyarrow"
    if not find_spec(backend):
        raise InputError(f"Reading a {name} needs pyarrow. Install it with `pip install pyarrow`.")
    try:
        if is_stream:
            return narwhals.from_arrow(data, backend=backend).to_native()
        return frame.lazy().collect(backend).to_native()
    except Exception as error:  # Another library runs its query only now, and may fail in any way.
        raise InputError(f"Cannot read the {name} as a table: {error}") from error


def frame_columns(data: Any) -> list[Any] | None:
    """The columns of a data frame, in a form that a dict may hold; None for anything else."""
    if isinstance(data, pd.DataFrame):
        return [column for _, column in data.items()]
    if _is_from("polars", data, "DataFrame"):
        return data.get_columns()
    return data.columns if _is_from("pyarrow", data, "Table", "RecordBatch") else None


def from_arrow_table(table: Any) -> Source:
    """The cells of an Arrow table. One that came from pandas gets its index back."""
    names, labels = table.column_names, pd.RangeIndex(len(table))
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    if index and all(name in names for name in index):
        labels = table.select(index).to_pandas().index
    elif len(index) == 1 and isinstance(index[0], dict):
        stored = pd.RangeIndex(*(index[0][key] for key in ("start", "stop", "step")))
        labels = stored if len(stored) == len(table) else labels
    kept = [i for i, name in enumerate(names) if name not in index]
    return Source([names[i] for i in kept], labels, lambda i, _: _from_arrow(table.column(kept[i])))


def _from_arrow(column: Any) -> pd.Series:
    # Integers with missing values become objects, since as floats long ones would lose digits.
    return column.to_pandas(integer_object_nulls=True)


def _is_from(library: str, value: object, *classes: str) -> bool:
    """`isinstance` without an import: a library that is not loaded cannot have made the value."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def _from_polars(column: Any) -> pd.Series:
    """A Polars column in pandas, by way of NumPy or a list. Polars' own way needs pyarrow."""
    polars, dtype = sys.modules["polars"], column.dtype
    if dtype == polars.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype == polars.Categorical:
        return pd.Series(pd.Categorical(column.to_list()))
    if dtype == polars.Datetime and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC")
    exact = dtype in (polars.Int32, polars.Int64) and not column.null_count()
    if exact or dtype.is_float() or dtype in (polars.Datetime, polars.Date, polars.Duration):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def _from_mapping(given: Mapping[Any, Any]) -> Source:
    """The cells of a dict. Rows are matched by position, and a scalar is repeated for each row."""
    given = {k: pd.Series(v) if isinstance(v, Mapping) else v for k, v in given.items()}
    columns = {name: _as_series(name, values) for name, values in given.items()}
    lengths = {name: len(v) for name, v in columns.items() if isinstance(v, pd.Series)}
    if len(set(lengths.values())) > 1:
        shortest, longest = (pick(lengths, key=lengths.__getitem__) for pick in (min, max))
        raise InputError(
            f"Column {longest!r} has {lengths[longest]} values but {shortest!r} has "
            f"{lengths[shortest]}. Give every column the same length."
        )
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in the dict have different indexes. Pass one DataFrame.")
    rows = max(lengths.values(), default=1)
    in_order = list(columns.values())

    def cells(position: int, _: object) -> pd.Series:
        column = in_order[position]
        if isinstance(column, InputError):
            raise column
        return column if isinstance(column, pd.Series) else pd.Series([column] * rows)

    if not lengths:  # No entry is a column, so report a malformed one now, and do not assume a row.
        for position in range(len(in_order)):
            cells(position, None)
    labels = indexes[0] if indexes else pd.RangeIndex(rows)
    return Source([str(name) for name in columns], labels, cells)


def _as_series(name: object, values: Any) -> Any:
    """A dict's entry as a Series, or as a scalar if it is one.

    Anything else gives an `InputError`, which is returned, to be raised only if the entry is read.
    """
    if pd.api.types.is_scalar(values):
        return values
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if _is_from("polars", values, "Series"):
        return _from_polars(values)
    if _is_from("pyarrow", values, "Array", "ChunkedArray"):
        return _from_arrow(values)
    try:
        # Left to itself, NumPy turns [1, "a", nan] into text.
        array = np.asanyarray(values, dtype=object if isinstance(values, Sequence) else None)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim == 0 and pd.api.types.is_scalar(array[()]):
        return array[()]
    if array.ndim != 1 or array.dtype.names:
        return InputError(f"Column {name!r} is not a flat list of values. Give one value a row.")
    if np.ma.isMaskedArray(array):
        return pd.Series(np.ma.getdata(array)).mask(np.ma.getmaskarray(array))
    return pd.Series(array, dtype=object if array.dtype.kind in "OS" else None)
