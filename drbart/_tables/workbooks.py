"""Excel and OpenDocument workbooks, which calamine reads."""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from drbart._errors import DataWarning, InputError, listing, warn
from drbart._files import PathLike
from drbart._tables.column import Source
from drbart._tables.layout import TOP, find_header, trimmed
from drbart._tables.libraries import optional, reading_as
from drbart._tables.numbers import sampled_rows, shown_marks

_MOST_CELLS = 10**8
"""The most cells from a sheet's first to its last one in use. The reader builds all of them."""

_NO_VALUE = re.compile(
    rb'<c r="(\w+)"(?:[^>]* t="e"[^>]*>(?!(?:<f[^<]*(?:</f>)?)?<v>#N/A<)'
    rb'|(?![^>]* t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)'
)
"""A cell with an error other than #N/A, or with a formula that was never worked out."""

_MERGED_DOWN = re.compile(rb':number-rows-spanned="(?!1")')
"""A cell of an OpenDocument sheet that covers several rows."""


def read_excel(content: bytes, path: PathLike) -> Source:
    """The cells of the first visible sheet with a table, in an Excel or OpenDocument workbook."""
    calamine = optional("python_calamine", "Excel")
    with reading_as(path, "Excel"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = calamine.SheetVisibleEnum.Visible
        open_document = next(_parts(content, "content.xml"), b"")
        # From version 0.12 the reader must be asked for merged cells, which it finds only in Excel.
        must_ask = hasattr(calamine, "MergedCellsNotSupported")
        options = {"load_merged_cells": not open_document} if must_ask else {}
        visible = (s.name for s in book.sheets_metadata if s.visible == shown)
        sheets = [book.get_sheet_by_name(name, **options) for name in visible]
        sheets = [sheet for sheet in sheets if sheet.height]
        # Prefer a sheet of several columns, since one of a single column is likely to be notes.
        sheet = max(sheets, key=lambda sheet: sheet.width > 1, default=None)
        grid = [] if sheet is None else _grid(sheet)
        merged = () if sheet is None or open_document else sheet.merged_cell_ranges or ()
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
    if _MERGED_DOWN.search(open_document):
        warn(
            f"'{path}' has cells that are merged down a column, and all but the top one count as "
            "missing. For each row to take the value, save the file as .xlsx.",
            DataWarning,
        )
    rows = grid[top + 1 :]
    # Cells that are merged down a column all take the value of the top one.
    for (first, left), (last, right) in merged:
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
    if (sheet.end[0] + 1) * (sheet.end[1] + 1) > _MOST_CELLS:
        raise ValueError(f"sheet {sheet.name!r} spans more than {_MOST_CELLS:,} cells")
    return sheet.to_python(skip_empty_area=False)


def _parts(content: bytes, prefix: str) -> Iterator[bytes]:
    """The files in a zipped workbook whose names start with `prefix`. An .xls file has none."""
    if zipfile.is_zipfile(io.BytesIO(content)):
        archive = zipfile.ZipFile(io.BytesIO(content))
        yield from (archive.read(name) for name in archive.namelist() if name.startswith(prefix))


def _first_without_value(content: bytes) -> str | None:
    """The address of the first cell that matches `_NO_VALUE`. The reader gives those as empty."""
    parts = _parts(content, "xl/worksheets/sheet")
    suspect = (part for part in parts if b't="e"' in part or b"<f" in part)
    return next((match[1].decode() for match in map(_NO_VALUE.search, suspect) if match), None)


def _text(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
