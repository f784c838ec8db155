"""Covariates as a matrix of numbers: what each column is, and new rows matched to that."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from drbart._data.numbers import checked
from drbart._errors import DataWarning, InputError, counted, listing, warn
from drbart._tables.column import Column, Kind
from drbart._tables.sheet import Sheet
from drbart._types import Floats

MAX_COVARIATES = 30_000
MAX_LEVELS = 50_000

_IDENTIFIER_SHARE = 0.9
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|index|rownames?|serial)$|^id[\W_]|^unnamed)|[a-z](Id|ID)$"
)
_GOLDEN = (5**0.5 - 1) / 2


class Covariate(NamedTuple):
    """A category's value is its position in `levels`. An "unused" column is zero throughout."""

    name: str
    kind: Kind | Literal["unused"]
    levels: tuple[str, ...] = ()
    gaps: bool = False
    """Whether any training row lacks it."""


Codebook = tuple[Covariate, ...]


@dataclass(frozen=True)
class Covariates:
    """Rows to predict at.

    Where a row has a level or a gap that the fit never saw, each draw borrows the value of another
    training row. The draws together then average over that covariate.
    """

    values: Floats
    """(row, covariate), with NaN for a gap."""
    unseen: NDArray[np.bool_] | None = None
    donors: Floats | None = None
    varying: Mapping[int, Floats] = field(default_factory=dict)
    """(draw, row), for the position of each covariate that differs from draw to draw."""

    def __getitem__(self, rows: NDArray[np.intp]) -> Self:
        unseen = None if self.unseen is None else self.unseen[rows]
        varying = {position: column[:, rows] for position, column in self.varying.items()}
        return type(self)(self.values[rows], unseen, self.donors, varying)

    def distinct(self) -> tuple[Self, NDArray[np.intp]]:
        """Without repeated rows, and where each row went."""
        if self.varying or not self.values.size:
            return self, np.arange(len(self.values))
        keys = np.nan_to_num(self.values, nan=np.inf, posinf=np.inf)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        return self[first], which

    def under(self, draws: slice, rows: slice) -> Floats:
        """(draw, row, covariate), with a single draw if all have the same."""
        values = self.values[None, rows]
        if self.unseen is not None and self.donors is not None and self.unseen[rows].any():
            spread = np.arange(draws.start, draws.stop) * _GOLDEN % 1
            borrowed = self.donors[(spread * len(self.donors)).astype(int)]
            values = np.where(self.unseen[rows], borrowed[:, None], values)
        if self.varying:
            values = np.broadcast_to(values, (draws.stop - draws.start, *values.shape[1:])).copy()
            for position, column in self.varying.items():
                values[..., position] = column[draws, rows]
        return values


def learn_covariates(
    sheet: Sheet, names: Sequence[str], categorical: Collection[str], rows: NDArray[np.intp]
) -> tuple[Codebook, Floats]:
    """What each column is in these training rows, and their values (row, covariate)."""
    if len(names) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(names):,} covariates, and the limit is {MAX_COVARIATES:,}. List fewer."
        )
    codebook, matrix, remarks = [], np.zeros((len(rows), len(names))), []
    for position, name in enumerate(names):
        column = sheet.read(name, "category" if name in categorical else None)
        column = _within(column._replace(values=checked(sheet, name, column.values)), rows)
        if reason := _why_unused(column):
            remarks.append(f"Column {name!r} {reason}, so it is not used.")
            codebook.append(Covariate(name, "unused"))
            continue
        if len(column.levels) > MAX_LEVELS:
            raise InputError(
                f"Column {name!r} has {len(column.levels):,} levels, and the limit is "
                f"{MAX_LEVELS:,}. Merge the rare ones, or leave it out by listing the covariates."
            )
        if _numbers_its_rows(name, column):
            remarks.append(f"Column {name!r} looks like identifiers, but is used as a number.")
        gaps = bool(np.isnan(column.values).any())
        codebook.append(Covariate(name, column.kind, column.levels, gaps))
        matrix[:, position] = column.values
    if remarks:
        warn(f"{first_remarks(remarks)} To leave a column out, list the covariates.", DataWarning)
    return tuple(codebook), matrix


def match_covariates(
    sheet: Sheet, codebook: Codebook, donors: Floats, rows: NDArray[np.intp] | slice = slice(None)
) -> Covariates:
    """These rows of a new table in a fit's terms, with one warning for all that it never saw."""
    matrix = np.zeros((len(sheet.index[rows]), len(codebook)))
    unseen, remarks = np.zeros(matrix.shape, bool), []
    for position, (name, kind, levels, gaps) in enumerate(codebook):
        if kind == "unused":
            continue
        column = sheet.read(name, kind, levels)
        values = matrix[:, position] = checked(sheet, name, column.values)[rows]
        novel, gap = (values >= len(levels)) & bool(levels), np.isnan(values) & (not gaps)
        if novel.any():
            found = listing((column.levels[int(code)] for code in np.unique(values[novel])), 5)
            remarks.append(f"Column {name!r} has new levels in {_rows(novel)} ({found}).")
        if gap.any():
            remarks.append(f"Column {name!r} is missing in {_rows(gap)}, and never was in fitting.")
        unseen[:, position] = novel | gap
    if not remarks:
        return Covariates(matrix)
    outcome = "Those predictions average over the values that the training rows had."
    warn(f"{first_remarks(remarks)} {outcome}", DataWarning)
    return Covariates(matrix, unseen, donors)


def _within(column: Column, rows: NDArray[np.intp]) -> Column:
    """These rows of a column. A category keeps only the levels that occur in them."""
    values = column.values[rows]
    if column.kind != "category":
        return column._replace(values=values)
    present = ~np.isnan(values)
    codes, values[present] = np.unique(values[present], return_inverse=True)
    return Column("category", values, tuple(column.levels[int(code)] for code in codes))


def _why_unused(column: Column) -> str | None:
    present = np.count_nonzero(~np.isnan(column.values))
    if not present:
        return "is empty"
    if column.kind == "category" and len(column.levels) >= max(_IDENTIFIER_SHARE * present, 10):
        return f"looks like identifiers ({len(column.levels):,} values in {present:,} rows)"
    return None


def _numbers_its_rows(name: str, column: Column) -> bool:
    """Distinct whole numbers may well be a count or a year, so the name has to agree."""
    if column.kind != "number" or not _IDENTIFIER_NAME.search(name):
        return False
    values = column.values
    return bool(np.all(values % 1 == 0)) and len(np.unique(values)) >= _IDENTIFIER_SHARE * len(
        values
    )


def _rows(which: NDArray[np.bool_]) -> str:
    return counted(np.count_nonzero(which), "row")


def first_remarks(remarks: list[str], most: int = 6) -> str:
    return " ".join(remarks[:most]) + f" And {len(remarks) - most:,} more." * (len(remarks) > most)
