"""A column once it has been read."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
