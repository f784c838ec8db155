"""Whatever a user passes as data, as a data frame."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from drbart._errors import InputError
from drbart._files import PathLike, existing_file

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | PathLike


def as_frame(data: Table) -> pd.DataFrame:
    """The table with its columns named by text. The caller's own frame is not changed."""
    if isinstance(data, str | os.PathLike):
        frame = _read_csv(data)
    elif isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    else:
        raise InputError(
            "The data should be a pandas DataFrame, a dict of columns or the path of a CSV file, "
            f"not a {type(data).__name__}. Columns are found by name."
        )
    return frame.set_axis([str(name) for name in frame.columns], axis="columns")


def _from_mapping(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Columns are matched by position, and a scalar is repeated down its column."""
    columns = {k: pd.Series(v) if isinstance(v, Mapping) else v for k, v in columns.items()}
    arrays = {name: _column(name, values) for name, values in columns.items()}
    lengths = {name: len(values) for name, values in arrays.items() if np.ndim(values)}
    if len(set(lengths.values())) > 1:
        shortest, longest = (pick(lengths, key=lengths.__getitem__) for pick in (min, max))
        raise InputError(
            f"Column {longest!r} has {lengths[longest]} values but {shortest!r} has "
            f"{lengths[shortest]}. Give every column the same length."
        )
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in the dict have different indexes. Pass one DataFrame.")
    rows = max(lengths.values(), default=1)
    return pd.DataFrame(arrays, index=indexes[0] if indexes else pd.RangeIndex(rows))


def _column(name: str, values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.array
    if np.ma.isMaskedArray(values):
        return pd.Series(values).array
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim > 1 or (array.ndim == 0 and not pd.api.types.is_scalar(array.item())):
        raise InputError(f"Column {name!r} is not a flat list of values. Give one value a row.")
    return array if array.ndim else array.item()


def _read_csv(path: PathLike) -> pd.DataFrame:
    file = existing_file(path, "data file")
    try:
        with warnings.catch_warnings():
            # pandas only warns when it drops the fields of a line that is longer than the header.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(file, index_col=False, low_memory=False)
        # The header is read again as it stands, since pandas renames a repeated name.
        header = pd.read_csv(file, header=None, nrows=1, dtype=str, keep_default_na=False).iloc[0]
        if len(header) == 1:
            # With one column, a blank line among the rows is a missing value and not a gap.
            lines = pd.read_csv(file, names=frame.columns, dtype=str, skip_blank_lines=False)
            written = np.flatnonzero(lines.notna())
            if len(written) and written[-1] - written[0] > len(frame):
                frame = lines[written[0] + 1 : written[-1] + 1].reset_index(drop=True)
    except pd.errors.EmptyDataError:
        raise InputError(f"'{path}' is empty. It needs a header line and rows.") from None
    except pd.errors.ParserWarning:
        raise InputError(
            f"'{path}' has lines with more fields than its header. Name every column."
        ) from None
    except (ValueError, OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read '{path}': {str(error).strip()}. "
            "It should be comma-separated text in UTF-8, with one header line."
        ) from None
    names = [given or made for given, made in zip(header, frame.columns, strict=True)]
    frame = frame.set_axis(names, axis="columns")
    # pandas and R both write a table's row labels as a first column without a name.
    return frame.set_index(names[0]) if not header.iloc[0] and len(names) > 1 else frame
