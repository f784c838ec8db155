"""A user's table, whose columns are read one at a time, by name. The rest of drbart starts here."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd

from drbart._errors import DataWarning, InputError, listing, suggest, warn
from drbart._files import PathLike
from drbart._tables.categories import lookalikes
from drbart._tables.column import UNRECORDED, Column, Context, Fault, Flags, Kind, Notation, Source
from drbart._tables.files import read_file
from drbart._tables.frames import from_memory
from drbart._tables.interpret import interpret
from drbart._tables.numbers import table_mark


class ArrowStream(Protocol):
    """The type of Polars frames, Arrow tables, DuckDB queries and the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


_SAVE_AS_UTF8 = "Save the file as UTF-8 ('CSV UTF-8' in Excel)."


class Sheet:
    """An open table. A column is interpreted only when it is read, so unused ones may be faulty.

    For new rows, `fitted` says how each column was written in the training rows.
    """

    def __init__(self, source: Source, fitted: Mapping[str, Notation] | None = None) -> None:
        self._source, self._fitted = source, fitted
        self._notations: dict[str, Notation] = {}
        self._asked_as: dict[int, str] = {}
        self.names: list[str] = source.names
        self.index: pd.Index = source.labels

    def __len__(self) -> int:
        return len(self.index)

    def read(
        self,
        name: str,
        kind: Kind | None = None,
        levels: Sequence[str] = (),
        skip: Flags | None = None,
    ) -> Column:
        """The column of this name, with any faults raised and any doubts warned of.

        Args:
            name: The column's name. Spaces around it and its form of Unicode need not match.
            kind: What to read it as, or None for what its cells appear to be.
            levels: The levels that a fit already knows, which keep their positions.
            skip: Rows that count as missing, whatever they hold.
        """
        if levels and kind is None:
            kind = "category"
        source = self._source
        fitted = None if self._fitted is None else self._fitted.get(name, UNRECORDED)
        form = "category" if self._needs_text(name, fitted) else kind
        cells = source.cells(self._position(name), form)
        if skip is not None:
            cells = cells.astype(object).mask(skip)
        try:
            column = interpret(cells, kind, levels, Context(source, fitted, self._fitted or {}))
        except Fault as error:
            raise self._error(name, error.faulty, error.fault, error.remedy) from None
        self._notations[name] = column.notation
        if warning := column.warning or _zone_warning(column.notation, fitted):
            warn(f"Column {name!r} {warning}", DataWarning)
        if source.code_page_guessed:
            self._check_code_page(name, column, known=len(levels))
        if not levels and column.kind == "category" and (alike := lookalikes(column.levels)):
            warn(
                f"Column {name!r} has the levels {listing(alike)}, which look alike and are kept "
                "apart. If they mean the same, spell them the same.",
                DataWarning,
            )
        return column

    def read_labels(self, name: str) -> Column:
        """A column whose values name groups. Text stays text, whatever it looks like."""
        cells = self._source.cells(self._position(name), None)
        texts = pd.api.types.infer_dtype(cells) in ("string", "mixed", "mixed-integer")
        return self.read(name, "category" if texts else None)

    def as_written(self, name: str) -> pd.Series:
        """A column's cells before they are interpreted. Those of a text file are text."""
        return self._source.cells(self._position(name), "category")

    def by_position(self) -> "Sheet":
        """The same table, with its rows labelled 0, 1, 2 and so on."""
        return Sheet(self._source._replace(labels=pd.RangeIndex(len(self))), self._fitted)

    def notations(self) -> dict[str, Notation]:
        """The notation of each column that has been read, and of any other with a decimal mark."""
        found = {name: Notation(mark) for name, mark in self._source.shown_marks().items()}
        common = table_mark(self._source)
        for name, notation in self._notations.items():
            mark = notation.mark or found.get(name, Notation()).mark or common
            found[name] = notation._replace(mark=mark)
        return found

    def refuse(self, name: str, faulty: Flags, fault: str, remedy: str) -> None:
        """Raise an error that points at the first faulty row, if there is one."""
        if np.any(faulty):
            raise self._error(name, faulty, fault, remedy) from None

    def _needs_text(self, name: str, fitted: Notation | None) -> bool:
        """Whether a column of a comma-separated file must be read from its text, and not by pandas.

        pandas reads 1.200 there as a decimal. It may be 1200 if the file's other columns have
        decimal commas, or if this one had or may have had them in fitting.
        """
        if self._source.separator != "," or self._source.shown_marks().get(name) == ".":
            return False
        doubted = fitted is not None and (fitted.mark == "," or not fitted.recorded)
        return doubted or table_mark(self._source) == ","

    def _error(self, name: str, faulty: Flags, fault: str, remedy: str) -> InputError:
        rows, lines = np.flatnonzero(faulty), self._source.lines
        count = "1 value that is" if len(rows) == 1 else f"{len(rows):,} values that are"
        line = "" if lines is None else f", line {lines[rows[0]]} of the file"
        first = self.as_written(name).iloc[rows[:1]]
        text = "" if first.isna().iloc[0] else str(first.iloc[0]).strip()
        shown = f": {text[:40]!r}" if text else ""
        return InputError(
            f"Column {name!r} has {count} {fault} "
            f"(first at row {rows[0]}, counting from 0{line}{shown}). {remedy}"
        )

    def _position(self, name: str) -> int:
        """The position of the one column with this name, or failing that, with nearly this name."""
        found = [i for i, given in enumerate(self.names) if given == name]
        if not found:
            plain = normalize("NFC", name.strip())
            found = [i for i, n in enumerate(self.names) if normalize("NFC", n.strip()) == plain]
        if not found:
            message = f"The data has no column {name!r}. {suggest(name, self.names, 'columns')}"
            if self._source.code_page_guessed and not name.isascii():
                message += f" The file does not state its encoding. {_SAVE_AS_UTF8}"
            raise InputError(message)
        if len(found) > 1:
            raise InputError(f"The data has {len(found)} columns named {name!r}. Rename one.")
        # A column may be read under only one spelling, or the response could be its own covariate.
        if (other := self._asked_as.setdefault(found[0], name)) != name:
            raise InputError(
                f"{other!a} and {name!a} are the same column. Name it {self.names[found[0]]!a}."
            )
        return found[0]

    def _check_code_page(self, name: str, column: Column, known: int) -> None:
        """Refuse or warn of levels, after the `known` first ones, that a wrong encoding garbles."""
        new = dict(enumerate(column.levels[known:], known))
        # Western words seldom have three accents in a row; other scripts, misread, nearly always.
        garbled = [i for i, level in new.items() if re.search(r"[^\x00-\x7f]{3}", level)]
        fault = "in neither UTF-8 nor a Western code page"
        self.refuse(name, np.isin(column.values, garbled), fault, _SAVE_AS_UTF8)
        if accented := [level for level in new.values() if not level.isascii()]:
            warn(
                f"The file is not UTF-8, so it was read as Windows-1252, in which column {name!r} "
                f"has the level {accented[0]!r}. Is that misspelt? {_SAVE_AS_UTF8}",
                DataWarning,
            )


def _zone_warning(notation: Notation, fitted: Notation | None) -> str:
    """A `Column.warning` if times have a zone here and had none in fitting, or the reverse."""
    if fitted is None or {notation.zoned, fitted.zoned} != {True, False}:
        return ""
    here, there = ("a", "none") if notation.zoned else ("no", "one")
    return (
        f"has {here} time zone here, and had {there} in fitting. Times without a zone are taken "
        "as UTC, which may put them hours off. Write these times as the training rows were."
    )


Table: TypeAlias = pd.DataFrame | ArrowStream | Mapping[str, Any] | PathLike | Sheet


def open_table(data: Table, fitted: Mapping[str, Notation] | None = None) -> Sheet:
    """A data frame, a dict or a file as a `Sheet`. `data` is not changed.

    For new rows, `fitted` says how each column was written in the training rows.
    """
    if isinstance(data, Sheet):
        return data if fitted is None else Sheet(data._source, fitted)
    if isinstance(data, str | os.PathLike):
        return Sheet(read_file(data, fitted or ()), fitted)
    return Sheet(from_memory(data), fitted)


def check_order(name: str, given: object, index: pd.Index) -> None:
    """Refuse an argument that is a Series of the table's rows in another order.

    We match such an argument to the rows by position, where pandas would match it by label.
    """
    if not isinstance(given, pd.Series) or len(given) != len(index) or given.index.equals(index):
        return
    if set(given.index) == set(index):
        raise InputError(
            f"{name} has the table's rows in another order. Take it from the same table, or pass "
            "its .to_numpy() to match it by position."
        )
