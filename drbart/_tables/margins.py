"""What people put around a table in a file: row labels, empty cells and notes."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from drbart._errors import DataWarning, counted, warn
from drbart._files import PathLike
from drbart._tables.column import Flags
from drbart._tables.layout import is_datum
from drbart._tables.missing import is_missing
from drbart._tables.source import Source
from drbart._tables.totals import check_totals


def trimmed(source: Source, unseparated: Flags, path: PathLike) -> Source:
    """The table alone. `unseparated` marks the rows that were written as a single field."""
    assert source.lines is not None
    names = [name.strip() for name in source.names]
    end = _end_of_data(source, unseparated)
    if left_out := len(source.labels) - end:
        warn(
            f"'{path}' ends in {counted(left_out, 'row')} of empty cells or notes, from line "
            f"{source.lines[end]}, not taken as data. To keep a row, write NA in its cells.",
            DataWarning,
        )
    table = source._replace(cells=lambda i, kind: source.cells(i, kind)[:end])
    check_totals(table, end, path)
    kept = [i for i, name in enumerate(names) if name or _is_used(table.cells(i, None))]
    labels = source.labels[:end]
    # pandas and R both write a table's row labels as a first column without a name.
    if kept[0] == 0 and not names[0]:
        labels, kept = _as_labels(table.cells(0, None)), kept[1:]
    return source._replace(
        names=[names[i] or f"Unnamed: {i}" for i in kept],
        labels=labels,
        cells=lambda i, kind: table.cells(kept[i], kind),
        lines=source.lines[:end],
    )


def _end_of_data(source: Source, unseparated: Flags) -> int:
    """Below the data come empty rows, and notes: words in the first column that stand apart."""
    end, rows = 0, len(source.labels)
    for position in range(1, len(source.names)):
        if end < rows:
            texts = _texts(source, position)
            end = next((row + 1 for row in reversed(range(end, rows)) if texts(row)), end)
    if end < rows:
        texts, apart = _texts(source, 0), False
        for row in range(end, rows):
            text = texts(row)
            apart = apart or not text
            worded = len(source.names) > 1 and not (is_datum(text) or is_missing(text))
            if text and not (worded and (unseparated[row] or (apart and " " in text))):
                end = row + 1
    return end


def _texts(source: Source, position: int) -> Callable[[int], str]:
    cells = source.cells(position, None)
    if cells[-1:].isna().any():  # Then it matters whether the cell was empty or said "NA".
        cells = source.cells(position, "category")
    values = cells.to_numpy()
    return lambda row: str(values[row]).strip()


def _is_used(cells: pd.Series) -> bool:
    return any(str(cell).strip() for cell in cells.dropna())


def _as_labels(cells: pd.Series) -> pd.Index:
    labels = pd.Index(cells.infer_objects()).rename(None)
    whole = labels.dtype.kind == "f" and np.all(np.abs(labels) < 2**53) and not np.any(labels % 1)
    return labels.astype(np.int64) if whole else labels
