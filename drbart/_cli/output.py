"""Writing a command's results as CSV, in which no text can become a spreadsheet formula."""

import csv
import io
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import typer

from drbart._errors import DataWarning, InputError, counted, readable, warn
from drbart._files import replacing
from drbart._results.compare import compare
from drbart._results.scores import WEIGHT
from drbart._tables.numbers import is_number
from drbart._tables.sheet import Sheet

_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@－＝＋＠])|^(?=[\t\r])")
"""Where a spreadsheet would take what follows for a formula. Some split a line at semicolons."""

Columns = dict[str, Sequence[object] | np.ndarray]


def kept_columns(sheet: Sheet, names: Sequence[str] | None) -> Columns:
    """Columns to copy from the user's table. Numbers get our decimal mark, and keep their zeros."""
    columns: Columns = {}
    for name in names or ():
        cells = columns[name] = sheet.as_written(name).to_numpy(object, copy=True)
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            if (column := sheet.read(name)).kind == "number":
                respelt = list(map(_is_spelt_otherwise, cells, column.values))
                cells[respelt] = column.values[respelt]
    return columns


def _is_spelt_otherwise(cell: object, value: float) -> bool:
    """Whether a cell is text, such as 1.234,5 or NA, that other programs would misread."""
    if not isinstance(cell, str) or cell.lower() in ("true", "false"):
        return False
    try:
        return float(cell) != value
    except ValueError:
        return True


def write_csv(kept: Columns, results: Columns, output: Path | None) -> None:
    """Write the copied columns and then the results, to a file or else to standard output."""
    for name in kept.keys() & results.keys():
        raise InputError(f"The results have a column {name!r} too. Rename the table's to keep it.")
    columns = [[name, *map(_spelt, own)] for name, own in (kept | results).items()]
    risky = 0
    # Results are numbers, so only the copied columns need a look.
    for column in columns[: len(kept)]:
        for position, cell in enumerate(column):
            if _FORMULA.search(cell) and not is_number(cell):
                column[position], risky = _FORMULA.sub(r"\1'", cell), risky + 1
    if risky:
        warn(
            f"An apostrophe was put into {counted(risky, 'cell')} of text that a spreadsheet would "
            "have taken for a formula.",
            DataWarning,
        )
    text = "".join(map(_line, zip(*columns, strict=True)))
    if output is None:
        show(text)
    else:
        with replacing(output) as scratch:
            scratch.write_bytes(text.encode(errors="replace"))


def _spelt(cell: object) -> str:
    """A cell as text. A whole number has no decimals, and a missing value is empty."""
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, pd.Timestamp) else str(cell)


def _line(cells: Iterable[str]) -> str:
    # The writer quotes only those line breaks that are in its own line ending.
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def write_scores(scores: pd.DataFrame, rows: int, kept: Columns, output: Path | None) -> None:
    """Write a line for each of a table's rows, and their means on standard error.

    The scores' index holds positions. A row that has no response has no scores.
    """
    lines = scores.reindex(range(rows))
    labels = {"fold": lines.pop("fold").to_numpy()} if "fold" in lines else {}
    write_csv(kept | labels, {name: own.to_numpy() for name, own in lines.items()}, output)
    with suppress(InputError):  # There may be one row, or a score of minus infinity.
        summary = compare({"scores": scores}).iloc[0]
        names = {"log_density": "log density", "crps": "CRPS", "coverage": "90% intervals cover"}
        means = (
            f"{words} {readable(summary[name], 4)} (s.e. {readable(summary[f'{name}_se'], 2)})"
            for name, words in names.items()
            if name in summary
        )
        kind = "Weighted means" if WEIGHT in scores else "Means"
        typer.echo(f"{kind} over {counted(len(scores), 'row')}: {', '.join(means)}", err=True)


def write_ranking(table: pd.DataFrame, output: Path | None) -> None:
    """Write the table of `compare`: lined up for a person at a terminal, and otherwise as CSV."""
    if output is None and sys.stdout.isatty():
        show(table.to_string(float_format=lambda value: readable(value, 4), na_rep="") + "\n")
    else:
        results = {name: own.to_numpy() for name, own in table.items()}
        write_csv({"model": table.index.tolist()}, results, output)


def show(text: str) -> None:
    """Write UTF-8 to standard output, which may be a file on a disk that is full."""
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="replace")
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # The reader, such as `head`, has seen enough, and Typer ends quietly.
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # Otherwise Python tries the write again as it exits.
        raise InputError(
            f"Cannot write to standard output: {error.strerror or error}. What was written is "
            "incomplete. Send it to a folder that has room."
        ) from error
