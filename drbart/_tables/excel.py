"""Workbooks: Excel's, old and new, and OpenDocument."""

import io
import re
import zipfile
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from drbart._errors import DataWarning, InputError, listing, warn
from drbart._files import PathLike
from drbart._tables.binary import optional, reading
from drbart._tables.layout import TOP, find_header
from drbart._tables.margins import trimmed
from drbart._tables.marks import sampled_rows, shown_marks
from drbart._tables.source import Source

MOST_CELLS = 10**8
"""From the first cell to the last one in use. The reader fills in all that lie between."""

_NO_VALUE = re.compile(
    rb'<c r="(\w+)"(?:[^>]* t="e"[^>]*>(?!(?:<f[^<]*(?:</f>)?)?<v>#N/A<)'
    rb'|(?![^>]* t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)'
)
"""A cell with an error other than #N/A, or with a formula that was never worked out."""


def read_excel(content: bytes, path: PathLike) -> Source:
    calamine = optional("python_calamine", "Excel")
    with reading(path, "Excel"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = calamine.SheetVisibleEnum.Visible
        sheets = [
            book.get_sheet_by_name(s.name) for s in book.sheets_metadata if s.visible == shown
        ]
        sheets = [sheet for sheet in sheets if sheet.height]
        # A sheet of notes has one column.
        sheet = max(sheets, key=lambda sheet: sheet.width > 1, default=None)
        grid = [] if sheet is None else _grid(sheet)
        valueless = _first_without_value(content)
    top = find_header([[_text(cell) for cell in row] for row in grid[:TOP]])
    if sheet is None or top is None:
        raise InputError(f"'{path}' is empty. It needs a row of names and rows of data.")
    if len(sheets) > 1:
        warn(
            f"'{path}' has the sheets {listing(each.name for each in sheets)}, and only "
            f"{sheet.name!r} is read. To read another, move it to the front.",
            DataWarning,
        )
    if valueless:
        warn(
            f"'{path}' has cells with an error, or a formula without a result (first at "
            f"{valueless}), which count as missing. Correct them in Excel and save the file again.",
            DataWarning,
        )
    rows = grid[top + 1 :]
    for (first, left), (last, right) in sheet.merged_cell_ranges or ():
        if top < first < len(grid) and left == right < len(grid[first]):
            for row in grid[first : last + 1]:
                row[left] = grid[first][left]
    names = [_text(cell) for cell in grid[top]]
    source = Source(
        names=names,
        labels=pd.RangeIndex(len(rows)),
        cells=lambda i, _: pd.Series([row[i] for row in rows], dtype=object),
        lines=np.arange(len(rows), dtype=np.int64) + top + 2,
        shown_marks=cache(lambda: shown_marks(names, rows[: sampled_rows(len(names))])),
    )
    return trimmed(source, np.zeros(len(rows), bool), path)


def _grid(sheet: Any) -> list[list[Any]]:
    if (sheet.end[0] + 1) * (sheet.end[1] + 1) > MOST_CELLS:
        raise ValueError(f"sheet {sheet.name!r} spans more than {MOST_CELLS:,} cells")
    return sheet.to_python(skip_empty_area=False)


def _first_without_value(content: bytes) -> str | None:
    """The reader gives these cells as empty ones."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/sheet"))
    suspect = (part for part in parts if b't="e"' in part or b"<f" in part)
    return next((match[1].decode() for match in map(_NO_VALUE.search, suspect) if match), None)


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
