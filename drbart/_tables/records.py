"""The structure of a text file: its separator, its header, and where each record starts.

A record is one row's fields. It is one line, unless a quoted value holds a line break.
"""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Int

from drbart._errors import DataWarning, InputError, warn
from drbart._files import PathLike
from drbart._tables.layout import TOP, extent, find_header, is_datum

_SEPARATORS = "\t;|,"
"""The separators to try. A comma is last, since it is the likeliest to be part of a value."""

_WRITTEN_BY_R = re.compile(r'\s*"[^"\n]*"(?: +"|\n"[^"\n]*" [^\s,;|])')
"""The start of a file from R's write.table: quoted names that are separated by spaces."""

_KEEPS_ITS_SPACES = re.compile(r'((?<!\S)"(?:[^"]++|"")*+"|^# .*)', re.MULTILINE)
"""A quoted value or a comment, whose spaces separate nothing."""


class Records(NamedTuple):
    """A text file whose structure has been found and checked."""

    separator: str
    header: list[str]
    body: str
    """The text below the header."""
    lines: Int[np.ndarray, "record"]
    """The line on which each record of the body starts."""
    fields: Int[np.ndarray, "record"]
    """The number of fields in each record, which is zero for a blank line."""
    spaced: bool = False
    """Whether the file is separated by spaces, for which `body` has tabs."""


def split(text: str, path: PathLike, known: Collection[str]) -> Records:
    """Find a file's separator, from Excel's `sep=` line or by trying each, and then its records.

    A header that is one of the `known` names of columns is not split at its spaces.
    """
    with _long_fields():
        if stated := re.match(r'"?sep=(.)"?\n', text):
            separator, text = stated[1], text[stated.end() - 1 :]
        else:
            separator = max(_SEPARATORS, key=lambda option: _regularity(text, option))
            if _is_spaced(text, separator, known):
                return _split(_with_tabs(text), "\t", path)._replace(spaced=True)
        if '" ' in text:
            text = _without_padding(text, separator)
        return _split(text, separator, path)


def sample(text: str, separator: str, count: int = TOP) -> list[list[str]]:
    """The first `count` records, without any complaint about their quotes."""
    with _long_fields():
        return list(islice(_reader(text, separator, strict=False), count))


def _reader(text: str, separator: str, strict: bool) -> Any:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


@contextmanager
def _long_fields() -> Iterator[None]:
    """Lift the `csv` module's limit on the length of a field, which is global, for a while."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _regularity(text: str, separator: str) -> tuple[bool, float]:
    """A score for a separator, of which the greatest wins.

    It is whether the separator splits the header, and then the share of the lines from the header
    down that it splits into as many fields.
    """
    records = sample(text, separator)
    top = find_header(records)
    labelled = top is not None and _row_names(text, records, top, separator)
    if top is None or (len(records[top]) == 1 and not labelled):
        # With one column, a semicolon leaves any decimal commas whole.
        return False, separator == ";"
    alike = [bool(labelled) or len(row) == len(records[top]) for row in records[top:] if row]
    # One more line is counted, or else a last line that happens to split would be a perfect table.
    return True, sum(alike) / (len(alike) + 1)


def _row_names(
    text: str, records: list[list[str]], top: int, separator: str
) -> Literal["sure", "likely"] | None:
    """How sure it is that each row begins with a label for which the header has no name.

    R's write.table writes such labels. But rows also have one more field than the header if it
    lacks a name, or if they hold an unquoted decimal comma, and those must not pass for labels.
    """
    rows, width = [record for record in records[top + 1 :] if extent(record)], len(records[top])
    labels = [row[0].strip() for row in rows]
    widths = {len(row) for row in rows} | {max(map(extent, rows), default=0)}
    if widths != {width + 1} or len(set(labels) - {""}) < len(rows):
        return None
    if all(line.startswith('"') for line in text.split("\n", TOP)[top:TOP] if line):
        return "sure"
    numbered = any(labels == [str(first + i) for i in range(len(rows))] for first in (0, 1))
    if width == 1 and not (numbered and separator == "\t"):
        return None
    if separator == ",":
        return "likely" if numbered and len(rows) > 2 else None
    return "sure" if numbered else "likely"


def _is_spaced(text: str, separator: str, known: Collection[str]) -> bool:
    """Whether spaces split the text into a table where `separator`, the best other, does not."""
    if _WRITTEN_BY_R.match(text):
        return True
    records = sample(text, separator)
    if (top := find_header(records)) is None:
        return False
    names = [name.strip() for name in records[top]]
    words = " ".join(names).split()
    if names[0] in known or (len(names) > 1 and not any(map(is_datum, words))):
        return False
    start = _with_tabs("\n".join(text.split("\n", TOP)[:TOP]))
    records = sample(start, "\t")
    if (own_top := find_header(records)) is None:
        return False
    header, *rows = filter(None, records[own_top:])
    if len(header) == 1 or re.search(f"[{_SEPARATORS}]", "".join(header)):
        return False
    # Below the header of a single column, a value of two words must not be taken for the names.
    if own_top != top and (
        any(map(is_datum, header)) or not rows or not any(map(is_datum, rows[0]))
    ):
        return False
    return _regularity(start, "\t") >= max(_regularity(text, separator), (True, 0.5))


def _with_tabs(text: str) -> str:
    """Space-separated text, with tabs in place of the spaces between its fields.

    Several spaces become one tab, unless a tab for each gives a regular table with empty fields.
    """
    parts = _KEEPS_ITS_SPACES.split(text)

    def rejoined(outside: str) -> str:
        parts[::2] = outside.split("\0")
        return "".join(parts)

    outside = "\0".join(parts[::2])
    exact = rejoined(outside.replace(" ", "\t"))
    records = [record for record in sample(exact, "\t") if record] or [[]]
    regular = len(set(map(len, records))) == 1 or _WRITTEN_BY_R.match(text)
    if regular and all(records[0][1:]):
        return exact
    return rejoined(re.sub(r"(?m)^\t|\t$", "", re.sub(r"[ \t]+", "\t", outside)))


def _without_padding(text: str, separator: str) -> str:
    """Drop the spaces between a closing quote and the end of its field."""
    end = re.escape(separator) + r"\n"
    return re.sub(rf'(?<![^{end}])( *"(?:[^"]++|"")*+") *', r"\1", text)


def _split(text: str, separator: str, path: PathLike) -> Records:
    """The records under this separator. Stray quotes and surplus fields are refused."""
    records = sample(text, separator)
    top = find_header(records)
    if top is None:
        raise InputError(f"'{path}' is empty. It needs a header line and rows.")
    header, above = records[top], _reader(text, separator, strict=False)
    if row_names := _row_names(text, records, top, separator):
        header = ["", *header]
    if row_names == "likely":
        warn(
            f"The lines of '{path}' have one more field than its header, so the first is taken as "
            "a row name, as R writes it. If it is not, name every column, and quote any value "
            "that holds the separator.",
            DataWarning,
        )
    for _ in range(top + 1):
        next(above)
    body = "".join(text.split("\n", above.line_num)[above.line_num :])
    reader, width = _reader(body, separator, strict=True), len(header)
    lines = [above.line_num + 1]
    fields: list[int] = []
    try:
        for record in reader:
            end = above.line_num + reader.line_num + 1
            if len(record) > width and extent(record) > width:
                raise _too_wide(lines[-1], extent(record), width, path)
            if end - lines[-1] > 1 and _swallows_rows(record, separator, width):
                raise csv.Error
            fields.append(len(record) if len(record) != 1 or record[0].strip() else 0)
            lines.append(end)
    except csv.Error:
        raise InputError(
            f"Line {lines[-1]} of '{path}' has a quotation mark that is not closed where its field "
            'ends. Remove it, or put the whole value in quotes and write the mark twice ("").'
        ) from None
    counts = np.array(fields, dtype=np.int64)
    # Empty fields past the header are harmless on every line, and mean shifted values on a few.
    if np.any(counts > width) and np.any(counts == width):
        row = np.argmax(counts > width)
        raise _too_wide(lines[row], fields[row], width, path)
    return Records(separator, header, body, np.array(lines[:-1], dtype=np.int64), counts)


def _too_wide(line: int, fields: int, width: int, path: PathLike) -> InputError:
    return InputError(
        f"Line {line} of '{path}' has more fields than its header ({fields}, not {width}). "
        "Name every column, and put quotes around any value that holds the separator."
    )


def _swallows_rows(record: list[str], separator: str, width: int) -> bool:
    """Whether a record of several lines is really whole rows, joined by two stray quotes."""
    lines = separator.join(record).split("\n")
    return width > 1 and all(line.count(separator) == width - 1 for line in lines)
