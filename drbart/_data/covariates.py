"""Covariates as a matrix of numbers, with NaN for a missing value.

A codebook records what each column was in the training rows. New rows are coded by the same
codebook, and a coded column can be turned back into categories, dates or durations.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from drbart._data.labels import number_of, uniform_from
from drbart._errors import DataWarning, InputError, counted, listing, readable, warn
from drbart._tables.column import Column, Kind
from drbart._tables.sheet import Sheet

MAX_COVARIATES = 30_000
MAX_LEVELS, MAX_GROUPS = 50_000, 1_000_000

NEW_GROUPS = "Each new group gets an effect of its own from the population of groups."

_LARGEST = 1e150
"""The largest size that a value may have. The squares of larger ones overflow."""

_IDENTIFIER_SHARE = 0.9
"""A column may hold identifiers if it has at least this many distinct values for each row."""

_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|index|rownames?|serial)$|^id[\W_]|^unnamed)|[a-z](Id|ID)$"
)

_GOLDEN = (5**0.5 - 1) / 2
"""The golden ratio. Modulo one, any run of its multiples is spread evenly from 0 to 1."""


class Covariate(NamedTuple):
    """One entry of a codebook: what a column is, and so what its numbers mean.

    A category is coded as its position in `levels`, and a date or a duration in seconds. A "group"
    is a category that a `Group` term has to itself, so that no tree splits on it. A new level has a
    code beyond those positions, which depends only on its label. An "unused" column is zero
    throughout.
    """

    name: str
    kind: Kind | Literal["group", "unused"]
    levels: tuple[str, ...] = ()
    gaps: bool = False
    """Whether it has missing values in the training rows."""


Codebook = tuple[Covariate, ...]


@dataclass(frozen=True)
class Covariates:
    """The coded covariates of the rows to predict at.

    A row may have a new level, or a missing value in a column that had none in fitting. Each draw
    then borrows that value from a different training row, so the draws together average over it.
    Each new level borrows independently of the others.
    """

    values: Float[np.ndarray, "row covariate"]
    unseen: Bool[np.ndarray, "row covariate"] | None = None
    """Which values must be borrowed, or None if none must."""
    donors: Float[np.ndarray, "donor covariate"] | None = None
    """The training rows that they are borrowed from."""
    varying: Mapping[int, Float[np.ndarray, "draw row"]] = field(default_factory=dict)
    """The covariates that differ from draw to draw, each under its position in the codebook."""

    def __getitem__(self, rows: Int[np.ndarray, "chosen"]) -> Self:
        unseen = None if self.unseen is None else self.unseen[rows]
        varying = {position: column[:, rows] for position, column in self.varying.items()}
        return type(self)(self.values[rows], unseen, self.donors, varying)

    def distinct(
        self, by: Float[np.ndarray, "row covariate"] | None = None
    ) -> tuple[Self, Int[np.ndarray, "row"]]:
        """The distinct rows, and the position of each original row among them.

        Rows are compared by their values, or else `by` these others.
        """
        if self.varying or not self.values.size:
            return self, np.arange(len(self.values))
        keys = np.nan_to_num(self.values if by is None else by, nan=np.inf, posinf=np.inf)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        return self[first], which

    def under(self, draws: slice, rows: slice) -> Float[np.ndarray, "#draw row covariate"]:
        """The values of these rows under these draws. If no value varies, one draw serves all."""
        values = self.values[None, rows]
        if self.unseen is not None and self.donors is not None and self.unseen[rows].any():
            row, column = np.nonzero(self.unseen[rows])
            own, draw = values[0, row, column], np.arange(draws.start, draws.stop)[:, None]
            by_label = uniform_from(np.nan_to_num(own), column, draw)
            chosen = np.where(np.isnan(own), draw * _GOLDEN % 1, by_label) * len(self.donors)
            values = values.repeat(len(draw), 0)
            values[:, row, column] = self.donors[chosen.astype(int), column]
        if self.varying:
            values = np.broadcast_to(values, (draws.stop - draws.start, *values.shape[1:])).copy()
            for position, column in self.varying.items():
                values[..., position] = column[draws, rows]
        return values


def learn_covariates(
    sheet: Sheet,
    names: Sequence[str],
    categorical: Collection[str],
    rows: Int[np.ndarray, "chosen"],
    groups: Collection[str] = (),
) -> tuple[Codebook, Float[np.ndarray, "chosen covariate"]]:
    """The codebook of the named columns in these training rows, and the rows' coded values."""
    if len(names) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(names):,} covariates, and the limit is {MAX_COVARIATES:,}. List fewer."
        )
    codebook, matrix, remarks = [], np.zeros((len(rows), len(names))), []
    for position, name in enumerate(names):
        column = sheet.read(name, "category" if name in categorical or name in groups else None)
        column = _within(column._replace(values=checked_numbers(sheet, name, column.values)), rows)
        if name in groups:
            codebook.append(_as_groups(sheet, name, column, rows))
            matrix[:, position] = column.values
            continue
        if reason := _why_unused(column):
            remarks.append(f"Column {name!r} {reason}, so it is not used.")
            codebook.append(Covariate(name, "unused"))
            continue
        if len(column.levels) > MAX_LEVELS:
            raise InputError(
                f"Column {name!r} has {len(column.levels):,} levels, and the limit is "
                f"{MAX_LEVELS:,}. Merge the rare ones, or leave it out by listing the covariates."
            )
        if _looks_like_row_numbers(name, column):
            remarks.append(f"Column {name!r} looks like identifiers, but is used as a number.")
        gaps = bool(np.isnan(column.values).any())
        codebook.append(Covariate(name, column.kind, column.levels, gaps))
        matrix[:, position] = column.values
    if remarks:
        warn(f"{first_remarks(remarks)} To leave a column out, list the covariates.", DataWarning)
    return tuple(codebook), matrix


def _as_groups(
    sheet: Sheet, name: str, column: Column, rows: Int[np.ndarray, "chosen"]
) -> Covariate:
    """The entry of a grouping column, in which every row must have a label."""
    missing = np.isin(np.arange(len(sheet)), rows[np.isnan(column.values)])
    sheet.refuse(name, missing, "missing", "Give every row a group, if need be one of its own.")
    if len(column.levels) > MAX_GROUPS:
        raise InputError(
            f"Column {name!r} has {len(column.levels):,} groups, and the limit is {MAX_GROUPS:,}. "
            "Fit a sample of them."
        )
    return Covariate(name, "group", column.levels)


def match_covariates(
    sheet: Sheet,
    codebook: Codebook,
    donors: Float[np.ndarray, "donor covariate"],
    rows: Int[np.ndarray, "chosen"] | slice = slice(None),
) -> Covariates:
    """These rows of a new table, coded as in fitting, with warnings of any unseen values."""
    matrix = np.zeros((len(sheet.index[rows]), len(codebook)))
    unseen = np.zeros(matrix.shape, bool)
    remarks: list[str] = []
    of_groups: list[str] = []
    for position, (name, kind, levels, gaps) in enumerate(codebook):
        if kind == "unused":
            continue
        column = sheet.read(name, "category" if kind == "group" else kind, levels)
        values = matrix[:, position] = checked_numbers(sheet, name, column.values)[rows]
        novel, missing = (values >= len(levels)) & bool(levels), np.isnan(values) & (not gaps)
        if novel.any():
            codes, which = np.unique(values[novel], return_inverse=True)
            labels = [column.levels[int(code)] for code in codes]
            matrix[novel, position] = len(levels) + np.array([*map(number_of, labels)])[which]
            found = f"Column {name!r} has new levels in {_rows(novel)} ({listing(labels, 5)})."
            (of_groups if kind == "group" else remarks).append(found)
        if kind == "group":
            # A table with no labels at all is the way to ask about any one group.
            matrix[missing, position] = len(levels) + 2**48
            if missing.any() and not missing.all():
                of_groups.append(
                    f"Column {name!r} is missing in {_rows(missing)}, taken as one group."
                )
            continue
        if missing.any():
            remarks.append(
                f"Column {name!r} is missing in {_rows(missing)}, and never was in fitting."
            )
        unseen[:, position] = novel | missing
    if of_groups:
        warn(f"{first_remarks(of_groups)} {NEW_GROUPS}", DataWarning)
    if not remarks:
        return Covariates(matrix)
    outcome = "Those predictions average over the values that the training rows had."
    warn(f"{first_remarks(remarks)} {outcome}", DataWarning)
    return Covariates(matrix, unseen, donors)


def decode_column(covariate: Covariate, values: Float[np.ndarray, "row"]) -> Any:
    """A coded column as an array of its own type. A new level comes back as a missing value."""
    if covariate.levels:
        codes = np.where(values < len(covariate.levels), values, -1).astype(int)
        return pd.Categorical.from_codes(codes, covariate.levels, covariate.kind == "ordered")
    if covariate.kind in ("date", "duration"):
        unit = "datetime64[us]" if covariate.kind == "date" else "timedelta64[us]"
        ticks = np.round(np.nan_to_num(values) * 1e6).astype(np.int64).view(unit)
        return np.where(np.isnan(values), np.array("NaT", unit), ticks)
    return values


def describe_value(covariate: Covariate, value: float) -> str:
    """A coded value of a covariate, as a user would write it."""
    (shown,) = pd.Series(decode_column(covariate, np.array([value])))
    if pd.isna(shown):
        new = "a new group" if covariate.kind == "group" else "new level"
        return "missing" if np.isnan(value) else new
    if covariate.kind == "number":
        return readable(value, 4)
    return str(shown.round("s") if not covariate.levels else shown).removesuffix(" 00:00:00")


def checked_numbers(
    sheet: Sheet, name: str, values: Float[np.ndarray, "row"]
) -> Float[np.ndarray, "row"]:
    """A column's values, after refusing any that are infinite or too large to square."""
    sheet.refuse(name, np.isinf(values), "infinite", "Correct them, or leave those cells empty.")
    sheet.refuse(name, np.abs(values) > _LARGEST, "beyond ±1e150", "Correct or rescale them.")
    return values


def _within(column: Column, rows: Int[np.ndarray, "chosen"]) -> Column:
    """These rows of a column. A category keeps only the levels that occur in them."""
    values = column.values[rows]
    if column.kind != "category":
        return column._replace(values=values)
    present = ~np.isnan(values)
    codes, values[present] = np.unique(values[present], return_inverse=True)
    return Column("category", values, tuple(column.levels[int(code)] for code in codes))


def _why_unused(column: Column) -> str | None:
    """The reason to leave a column out of the model, or None if it can be used."""
    present = np.count_nonzero(~np.isnan(column.values))
    if not present:
        return "is empty"
    if column.kind == "category" and len(column.levels) >= max(_IDENTIFIER_SHARE * present, 10):
        return f"looks like identifiers ({len(column.levels):,} values in {present:,} rows)"
    return None


def _looks_like_row_numbers(name: str, column: Column) -> bool:
    """Whether a numeric column looks like identifiers, by both its values and its name.

    The values alone are not enough, since distinct whole numbers may be counts or years.
    """
    if column.kind != "number" or not _IDENTIFIER_NAME.search(name):
        return False
    values = column.values
    whole = bool(np.all(values % 1 == 0))
    return whole and len(np.unique(values)) >= _IDENTIFIER_SHARE * len(values)


def _rows(which: Bool[np.ndarray, "row"]) -> str:
    return counted(np.count_nonzero(which), "row")


def first_remarks(remarks: list[str], most: int = 6) -> str:
    """The first few sentences of a warning, followed by a count of the rest."""
    return " ".join(remarks[:most]) + f" And {len(remarks) - most:,} more." * (len(remarks) > most)
