"""A column before it is read, as a `Source`'s raw cells, and afterwards, as a `Column`."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

Flags = Bool[np.ndarray, "cell"]
"""A truth value for each row, or for each distinct value of a column."""

Kind = Literal["number", "date", "duration", "category", "ordered"]

Mark = Literal[".", ","]
"""A decimal mark."""


class Notation(NamedTuple):
    """How a column was written. A fit keeps this, to read new rows in the same way."""

    mark: Mark | None = None
    """The decimal mark."""
    zoned: bool | None = None
    """Whether its dates and times have a time zone."""
    longest_short: float | None = None
    """The greatest first field among its durations of two fields, such as the 58 in 58:30."""
    longest_full: float | None = None
    """The greatest of its other durations, in hours."""
    recorded: bool = True
    """False for the columns of a fit from the first release, which kept none of this."""


UNRECORDED = Notation(recorded=False)


class Column(NamedTuple):
    """A column that has been read, with its values as floats."""

    kind: Kind
    values: Float[np.ndarray, "cell"]
    """Missing values are NaN. Booleans are 0 and 1, dates are seconds since 1970 UTC, durations
    are seconds, and categories are positions in `levels`."""
    levels: tuple[str, ...] = ()
    notation: Notation = Notation()
    warning: str = ""
    """If the reading may be wrong, the words of a warning that follow the column's name."""


class Source(NamedTuple):
    """A table as a data frame or a file holds it, before any of its cells is interpreted."""

    names: list[str]
    labels: pd.Index
    cells: Callable[[int, Kind | None], pd.Series]
    """A function that gives the column at a position, in the form that suits the kind wanted. A
    text file gives 007 as a number by default, and as that text for a category."""
    lines: Int[np.ndarray, "row"] | None = None
    """The line of a text file or a worksheet on which each row starts, counting from 1."""
    shown_marks: Callable[[], Mapping[str, Mark]] = dict
    """A function that gives, by name, the decimal mark of each column whose first rows show one."""
    separator: str | None = None
    """The character between the fields of a text file."""
    code_page_guessed: bool = False
    """Whether a text file was not valid UTF-8, and so was read as Windows-1252."""


class Context(NamedTuple):
    """What settles how a column is read, where its own cells could be read in two ways."""

    source: Source
    fitted: Notation | None
    """How this column was written in fitting, if these are new rows."""
    all_fitted: Mapping[str, Notation]
    """How every column was written in fitting. It is empty unless these are new rows."""


class Fault(Exception):
    """An internal error for cells that cannot be read.

    `Sheet` knows their column and their lines, and turns it into an `InputError`.
    """

    def __init__(self, faulty: Flags, fault: str, remedy: str) -> None:
        self.faulty, self.fault, self.remedy = faulty, fault, remedy


def raise_if(faulty: ArrayLike, fault: str, remedy: str) -> None:
    """Raise a `Fault` if any cell is faulty. `fault` completes "... has 3 values that are"."""
    if np.any(faulty):
        raise Fault(np.asarray(faulty, dtype=bool), fault, remedy)


MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "na", "NaN", "nan", "NaT"}
    | {"NULL", "null", "#NULL!", "\\N", "None", ".", "..", "-", "--", "–", "—", "?"}
)
"""The spellings of a missing value in any column. Case matters, since among a category's levels
'none' may be a dose and 'Na' an element."""

_MISSING_AMONG_NUMBERS = frozenset(
    {spelling.lower() for spelling in MISSING}
    | {"-nan", "n.a", "nil", "missing", "(missing)", "(null)", "(blank)", "...", "…", "---"}
)


def is_missing(text: str) -> bool:
    """Whether text stands for a missing value in a column of numbers, dates or durations."""
    return text.lower() in _MISSING_AMONG_NUMBERS
