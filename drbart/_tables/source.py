"""What a reader hands over: cells that are not yet interpreted, and what is known of them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from drbart._tables.column import Flags, Kind, Mark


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
