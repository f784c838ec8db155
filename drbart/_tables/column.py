"""A column once it has been read."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from drbart._types import Floats

Flags = NDArray[np.bool_]

Kind = Literal["number", "date", "duration", "category", "ordered"]

Mark = Literal[".", ","]


class Notation(NamedTuple):
    """How a column was written. A fit keeps this, to read new rows in the same way."""

    mark: Mark | None = None
    """The decimal mark."""
    zoned: bool | None = None
    """Whether its dates and times have a time zone."""
    longest_short: float | None = None
    """The greatest first field among its durations of two fields, such as 58:30."""
    longest_full: float | None = None
    """The greatest of its other durations, in hours."""
    recorded: bool = True
    """False for the columns of a fit that was saved in format 1, which kept none of this."""


UNRECORDED = Notation(recorded=False)


class Column(NamedTuple):
    kind: Kind
    values: Floats
    """NaN where missing. Booleans are 0 and 1, dates are seconds since 1970 UTC, durations are
    seconds, and categories are positions in `levels`."""
    levels: tuple[str, ...] = ()
    notation: Notation = Notation()
    doubt: str = ""
    """If the reading may be wrong, the rest of a warning that begins with the column's name."""


class Source(NamedTuple):
    names: list[str]
    labels: pd.Index
    cells: Callable[[int, Kind | None], pd.Series]
    """The column at a position, in the form that best serves the kind that is wanted."""
    lines: NDArray[np.int64] | None = None
    """Where each row starts in a text file or a worksheet, counting from 1."""
    shown_marks: Callable[[], Mapping[str, Mark]] = dict
    """The decimal mark of each column that shows one in its first rows, by name."""
    separator: str | None = None
    """Of a text file."""
    code_page_guessed: bool = False


class Fault(Exception):
    """Cells that cannot be read. The sheet, which knows where they are, tells the user."""

    def __init__(self, faulty: Flags, fault: str, remedy: str) -> None:
        self.faulty, self.fault, self.remedy = faulty, fault, remedy


def raise_if(faulty: ArrayLike, fault: str, remedy: str) -> None:
    if np.any(faulty):
        raise Fault(np.asarray(faulty, dtype=bool), fault, remedy)


def from_frame(frame: pd.DataFrame) -> Source:
    return Source([str(name) for name in frame.columns], frame.index, lambda i, _: frame.iloc[:, i])


COMMON = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "na", "NaN", "nan", "NaT"}
    | {"NULL", "null", "#NULL!", "\\N", "None", ".", "..", "-", "--", "–", "—", "?"}
)
_AMONG_NUMBERS = frozenset(
    {spelling.lower() for spelling in COMMON}
    | {"-nan", "n.a", "nil", "missing", "(missing)", "(null)", "(blank)", "...", "…", "---"}
)


def is_missing(text: str) -> bool:
    """Among numbers, dates or durations."""
    return text.lower() in _AMONG_NUMBERS


def is_missing_level(text: str) -> bool:
    """Stricter, since 'none' may be a dose and 'Na' an element."""
    return text in COMMON
