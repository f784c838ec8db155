"""Text files of separated values: decoding their bytes, and parsing their columns."""

import codecs
import io
import re
from collections.abc import Collection
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from drbart._errors import DataWarning, InputError, counted, warn
from drbart._files import PathLike
from drbart._tables.column import MISSING, Kind, Mark, Source
from drbart._tables.layout import extent, trimmed
from drbart._tables.numbers import sampled_rows, shown_marks
from drbart._tables.records import Records, sample, split

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
# Before 3.1, pandas by default gets the last digit of some floats wrong.
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_delimited(text: str, guessed: bool, path: PathLike, known: Collection[str]) -> Source:
    """The cells of a text file, from what `decode` gave. It should have the `known` columns."""
    file = _File(split(text, path, known), path)
    lines = file.records.lines[file.rows]
    labels = pd.RangeIndex(len(lines))
    marks, separator = cache(file.shown_marks), file.records.separator
    source = Source(file.records.header, labels, file.cells, lines, marks, separator, guessed)
    fields = file.records.fields[file.rows]
    source = trimmed(source, fields == 1, path)
    short = np.flatnonzero(fields[: len(source.labels)] < extent(file.records.header))
    if len(short) and file.records.spaced:
        raise InputError(
            f"Line {lines[short[0]]} of '{path}' has fewer fields than its header, and spaces do "
            "not show which is missing. Write NA in its place, or save the table as CSV."
        )
    if len(short) and len(file.records.header) > 1:
        warn(
            f"'{path}' has {counted(len(short), 'line')} with fewer fields than its header (first "
            f"line {lines[short[0]]}), whose last columns count as missing. Check for a lost "
            "separator.",
            DataWarning,
        )
    return source


class _File:
    """A text file's columns. pandas parses those that are plainly numbers; the rest stay text."""

    def __init__(self, records: Records, path: PathLike) -> None:
        self.records, self.path = records, path
        self.rows = np.flatnonzero(records.fields)
        if len(records.header) == 1 and len(self.rows):
            # With one column, a blank line among the rows is a missing value.
            self.rows = np.arange(self.rows[0], self.rows[-1] + 1)

    def cells(self, position: int, kind: Kind | None) -> pd.Series:
        if position not in self._numbers:
            return self._texts[position]
        if kind in (None, "number"):
            return self._numbers[position]
        return self._parse([position], dtype=object, na_filter=False)[position]

    def shown_marks(self) -> dict[str, Mark]:
        separator, header, body, *_ = self.records
        return shown_marks(header, sample(body, separator, sampled_rows(len(header))))

    @cached_property
    def _numbers(self) -> dict[int, pd.Series]:
        columns = self._parse(
            list(range(len(self.records.header))),
            na_values=MISSING,
            keep_default_na=False,
            **_EXACT_FLOATS,
        )
        return {i: column for i, column in columns.items() if self._is_plain(column)}

    @cached_property
    def _texts(self) -> dict[int, pd.Series]:
        rest = [i for i in range(len(self.records.header)) if i not in self._numbers]
        return self._parse(rest, dtype=object, na_filter=False)

    def _is_plain(self, column: pd.Series) -> bool:
        """Whether pandas has read the column as numbers, and they can mean nothing else."""
        if column.dtype.kind != "f":
            return column.dtype.kind in "iu"
        values = np.abs(column[np.isfinite(column)].to_numpy())
        fractions = values % 1
        if np.all((values < 13) & (np.abs(fractions - 0.2) < 0.011)):
            return False  # These may be months, such as 01.2024.
        # In 1.234 the point may set off thousands.
        could_be_thousands = (values >= 1) & (values == (values % 1000).round(3))
        return self.records.separator == "," or bool(np.any((fractions > 0) & ~could_be_thousands))

    def _parse(self, positions: list[int], **options: Any) -> dict[int, pd.Series]:
        """The columns at these positions, from `pd.read_csv` under a header of numbers."""
        separator, fields = self.records.separator, self.records.fields
        width = max(len(self.records.header), int(fields.max(initial=0)))
        frame = pd.read_csv(
            io.BytesIO(f"{separator.join(map(str, range(width)))}\n{self.records.body}".encode()),
            sep=separator,
            usecols=positions,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )
        if len(frame) != len(fields):
            raise InputError(f"Cannot tell where the rows of '{self.path}' end. Check its quotes.")
        frame = frame.iloc[self.rows].reset_index(drop=True)
        return {i: frame[str(i)] for i in positions}


_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it begins with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
"""The Windows-1252 character for each byte that Python has escaped as invalid UTF-8."""


def decode(content: bytes, path: PathLike) -> tuple[str, bool]:
    """The text with plain line ends, and whether a code page had to be assumed."""
    encoding, guessed = _wide_encoding(content) or "utf-8", False
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Byte by byte, since lines from several programs may have been pasted together.
        text, guessed = content.decode("utf-8", "surrogateescape").translate(_WINDOWS), True
    wide, marked = encoding != "utf-8", content.startswith(tuple(_BYTE_ORDER_MARKS))
    # Any binary file has enough zero bytes to pass for UTF-16, but then has control characters.
    if "\0" in text or (wide and (guessed or (not marked and re.search("[\1-\10]", text)))):
        if wide and marked:
            fault = f"it holds broken {encoding.upper()}, so it is damaged"
        else:
            fault = (
                "it holds a zero byte (NUL), so it is damaged, or is not text, Excel, Parquet, "
                "Feather, Stata, SPSS, SAS or R data"
            )
        raise InputError(f"Cannot read '{path}': {fault}. Save the table as CSV in UTF-8.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _wide_encoding(content: bytes) -> str | None:
    """The encoding, if it is UTF-16 or UTF-32."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 shows in the zero byte beside every digit and separator.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
