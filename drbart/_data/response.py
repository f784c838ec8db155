"""What is known of each row's response: its value, perhaps rounded, or bounds on it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from drbart._data.covariates import checked_numbers
from drbart._data.transform import Transform, transform_of
from drbart._data.wild import typical_range
from drbart._errors import DataWarning, InputError, counted, listing, readable, warn
from drbart._spec.model import Censoring, ModelSpec
from drbart._tables.sheet import Sheet
from drbart._tables.times import is_date

_LIMIT = re.compile(
    r"(?:[<>≤≥]|(?:less|more|greater) than|below|above|under|over).*"
    r"|[\d.,]+ ?(?:\+|(?:[-–]|to) ?[\d.,]+)"
    r"|n\.?d\.?|bdl|bl[oq]q?|[lu]?lo[dq]|not detected|trace",
    re.IGNORECASE,
)
"""How people write a value that is known only by its bounds: <0.006, 100+, 10-20 or ND."""

_EVENT_CODES = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}
_UNBOUNDED = {"lower": -np.inf, "upper": np.inf}

_LEAST_BOUNDED = 0.8
"""The least share of the rows that have a bound, in a table of lower and upper bounds alone."""

_OPEN_ENDED = 2
"""A censoring interval counts as open-ended if a bound lies beyond the typical responses by this
many times their range."""

_ZERO_FACTOR = 0.25
"""A count of zero stands for this multiple of the share of ones among the counts up to one."""


@dataclass(frozen=True)
class Response:
    """The response of each row, in the user's units.

    `lower` and `upper` are both the recorded value, or a censored row's bounds, which may be
    infinite.
    """

    lower: Float[np.ndarray, "row"]
    upper: Float[np.ndarray, "row"]
    resolution: float | None = None
    """The step that the recorded values are rounded to, or None if they are exact."""
    counts: bool = False
    """Whether the response is a count, which is a positive number rounded to a step of one."""
    atoms: tuple[float, ...] = ()
    """The values that have a probability of their own, in increasing order."""

    def __getitem__(
        self, rows: Int[np.ndarray, "chosen"] | Bool[np.ndarray, "row"] | slice
    ) -> Self:
        return replace(self, lower=self.lower[rows], upper=self.upper[rows])

    @property
    def censored(self) -> Bool[np.ndarray, "row"]:
        return self.lower < self.upper

    @property
    def known(self) -> Bool[np.ndarray, "row"]:
        """Which rows have a value or a bound."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def observed(self) -> Float[np.ndarray, "observed"]:
        """The values of the rows that are not censored."""
        return self.lower[~self.censored]

    @property
    def at_atom(self) -> Bool[np.ndarray, "row"]:
        """Which rows were observed at an atom."""
        return ~self.censored & np.isin(self.lower, self.atoms)

    @property
    def allowed_atoms(self) -> Bool[np.ndarray, "row atom"]:
        """The atoms that each row may be at: its own value, or any strictly between its bounds."""
        lower, upper, atoms = self.lower[:, None], self.upper[:, None], np.array(self.atoms)
        return np.where(lower < upper, (lower < atoms) & (atoms < upper), lower == atoms)

    def with_atoms(self, atoms: tuple[float, ...]) -> Self:
        """The response with these atoms. A value that float32 moved off an atom is put back."""
        lower, upper = self.lower, self.upper
        for atom in (atom for atom in atoms if abs(atom) < 1e38):
            moved = ~self.censored & (self.lower == float(np.float32(atom)))
            lower, upper = np.where(moved, atom, lower), np.where(moved, atom, upper)
        return replace(self, lower=lower, upper=upper, atoms=atoms)

    def interval(self) -> tuple[Float[np.ndarray, "row"], Float[np.ndarray, "row"]]:
        """The ends of the interval that holds each true response, after rounding or censoring."""
        rounded = self.counts | ~(self.censored | self.at_atom)
        half = np.where(rounded, (self.resolution or 0) / 2, 0)
        return self.lower - half, self.upper + half

    def telling_bounds(
        self, transform: Transform
    ) -> tuple[Float[np.ndarray, "row"], Float[np.ndarray, "row"]]:
        """The bounds on the modelled scale, with any that is only a placeholder made infinite.

        A placeholder, such as 999999 at the top of the highest income bracket, lies far beyond the
        responses. Taken at its word, it would inflate their range. A count of zero is anything up
        to a half.
        """
        upper = np.maximum(self.upper, 0.5) if self.counts else self.upper
        lower, upper = transform.forward(self.lower), transform.forward(upper)
        closed = self.censored & np.isfinite(lower) & np.isfinite(upper)
        if not closed.any():
            return lower, upper
        bounds = np.concatenate([lower, upper])
        middle = np.median(np.unique(bounds[np.isfinite(bounds)]))
        low, high = typical_range(nearest := np.clip(middle, lower, upper))
        if low == high:
            return lower, upper
        reach, closed = _OPEN_ENDED * (high - low), closed & (low <= nearest) & (nearest <= high)
        return (
            np.where(closed & (lower < low - reach), -np.inf, lower),
            np.where(closed & (upper > high + reach), np.inf, upper),
        )

    def stand_in(self, transform: Transform) -> Float[np.ndarray, "row"]:
        """One value for each row on the modelled scale, for rough summaries.

        A censored row gets the middle of its interval, or its bound if it has only one. A count of
        zero gets a value that would seldom be rounded up, given how few ones there are. Chains that
        started with the zeros near a half would stay there, and predict too many ones.
        """
        lower, upper = self.telling_bounds(transform)
        if self.counts:
            zeros, ones = (np.count_nonzero(self.upper == count) for count in (0, 1))
            typical = _ZERO_FACTOR * (ones + 0.5) / (zeros + ones + 1)
            upper = np.where(self.upper == 0, transform.forward(np.array(typical)), upper)
        lower = np.where(np.isfinite(lower), lower, upper)
        middle = lower / 2 + np.where(np.isfinite(upper), upper, lower) / 2
        finite = np.isfinite(middle)
        return middle if finite.all() else np.where(finite, middle, np.median(middle[finite]))


def read_response(sheet: Sheet, model: ModelSpec, censoring: Censoring | None) -> Response:
    """The response of every row of a table. A row with no value and no bound is unbounded."""
    response = _read_values_and_bounds(sheet, model, censoring)
    if model.support == "counts":
        response = _as_counts(sheet, response, model.response, censoring)
    response = response.with_atoms(model._listed_atoms)
    if censoring is None or censoring.event is None:
        return response
    # The event came after the end of follow-up, which for a count is at least one step after.
    later = response.known & ~_events(sheet, censoring.event, response.known)
    lower, upper = response.lower + response.counts * later, np.where(later, np.inf, response.upper)
    return replace(response, lower=lower, upper=upper)


def _read_values_and_bounds(
    sheet: Sheet, model: ModelSpec, censoring: Censoring | None
) -> Response:
    names = (censoring.lower, censoring.upper) if censoring else (None, None)
    lower, upper = (_bound(sheet, *pair) for pair in zip(names, _UNBOUNDED.values(), strict=True))
    if names[0] is not None and names[1] is not None:
        fault = f"above the upper bound in {names[1]!r}"
        sheet.refuse(names[0], lower > upper, fault, "Correct them, or swap the two columns.")
    bounded = np.isfinite(lower) | np.isfinite(upper)
    if model.response not in sheet.names and _bounds_suffice(bounded, names):
        return Response(lower, upper)
    value = _values(sheet, model.response, bounded)
    observed = ~bounded & ~np.isnan(value)
    return Response(np.where(observed, value, lower), np.where(observed, value, upper))


def _bounds_suffice(bounded: Bool[np.ndarray, "row"], names: Sequence[str | None]) -> bool:
    """Whether a table with no column for the response is one of bounds alone, and not misspelt.

    A few rows with neither bound are missing responses. If many have none, they were observed.
    """
    return bool(bounded.any() and bounded.mean() >= (1 if None in names else _LEAST_BOUNDED))


def _as_counts(
    sheet: Sheet, response: Response, name: str, censoring: Censoring | None
) -> Response:
    """The response as counts, after refusing any value or bound that is not one."""
    columns = [(name, response.lower, ~response.censored)] * (name in sheet.names)
    for side, column in censoring or ():
        if column is not None and side != "event":
            columns.insert(0, (column, _bound(sheet, column, _UNBOUNDED[side]), response.known))
    for column, values, used in columns:
        faulty = used & np.isfinite(values) & ((values < 0) | (values != np.round(values)))
        remedy = (
            "So support='counts' cannot apply. Correct them, or leave a cell empty if its count "
            "is not known. For a rate, model the count with the log exposure as an Offset."
        )
        sheet.refuse(column, faulty, "negative or not a whole number", remedy)
    lower = np.where(response.upper == 0, 0, response.lower)
    return Response(lower, response.upper, resolution=1.0, counts=True)


def _events(sheet: Sheet, name: str, needed: Bool[np.ndarray, "row"]) -> Bool[np.ndarray, "row"]:
    """Whether each row's event was seen. Only the `needed` rows must say."""
    column = sheet.read(name)
    values = column.values
    if column.levels:
        codes = [_EVENT_CODES.get(level.strip().lower(), -1) for level in column.levels]
        values = np.array([*codes, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
    if column.levels and (values == -1).any():
        with suppress(InputError):  # Stata and SPSS keep the codes behind labels such as "dead".
            values = sheet.read(name, "number").values
    remedy = "Write 1 or true where the event was seen, and 0 or false where the row is censored."
    if set(values[needed & ~np.isnan(values)]) == {1, 2}:
        remedy += " If 2 means the event, as it can in R, subtract 1 from the column."
    other = needed & ~np.isin(values, (0, 1)) & ~np.isnan(values)
    sheet.refuse(name, other, "not true, false, 0 or 1", remedy)
    sheet.refuse(name, needed & np.isnan(values), "missing", remedy)
    return values == 1


def known_rows(
    response: Response, model: ModelSpec, absent: Bool[np.ndarray, "row"] | np.bool_ = np.False_
) -> Int[np.ndarray, "known"]:
    """The positions of the rows that have a value or a bound.

    A warning counts the other rows, except those that are `absent` because their weight is zero.
    """
    unknown = np.flatnonzero(~response.known & ~absent)
    has_bounds = model.censoring is not None and model.censoring.event is None
    what = f"no value of {model.response!r}" + " and no bound" * has_bounds
    if len(unknown) and not response.known.any():
        raise InputError(f"Every row has {what}. Check that it is the right column.")
    if len(unknown):
        warn(
            f"Left out {counted(len(unknown), 'row')} of {len(response.lower):,} with {what} "
            f"(first at row {unknown[0]}, counting from 0).",
            DataWarning,
        )
    return np.flatnonzero(response.known)


def check_range(sheet: Sheet, response: Response, model: ModelSpec) -> None:
    """Refuse a row whose response must lie outside the domain of the transform, and at no atom."""
    if response.counts:
        return
    transform = transform_of(model)
    low, high = response.upper <= transform.low, response.lower >= transform.high
    outside = (low | high) & ~response.at_atom
    observed = outside & ~response.censored
    fault, remedy = "zero or negative", 'Remove those rows, or use transform="asinh".'
    if model.bounds is not None:
        fault = f"not strictly between {readable(transform.low)} and {readable(transform.high)}"
        remedy = "Widen the bounds, or remove those rows."
    if observed.any() and np.isin(response.lower[observed], (transform.low, transform.high)).all():
        atoms = ", ".join(
            f"{atom:.15g}" for atom in sorted({*response.lower[observed], *response.atoms})
        )
        fault = "zero" if model.bounds is None else fault
        remedy = f"Add atoms=[{atoms}] to give them a probability of their own."
    remedy = f'So transform="{model.transform}" cannot apply. {remedy}'
    if model.response in sheet.names:
        sheet.refuse(model.response, observed, fault, remedy)
    for side, name in model.censoring or ():
        if name is not None:
            faulty = outside & {"lower": high, "upper": low, "event": True}[side]
            sheet.refuse(model.response if side == "event" else name, faulty, fault, remedy)


def check_variety(response: Response, transform: Transform, name: str) -> None:
    """Refuse a response that is constant, binary, or censored on one side in every row."""
    lower, upper = transform.forward(response.lower), transform.forward(response.upper)
    if response.censored.any() and (np.isinf(lower).all() or np.isinf(upper).all()):
        raise InputError(
            f"Every row of {name!r} is censored on the same side, so nothing says where it lies. "
            "Leave the bound empty, or the event true, in the rows where the response was observed."
        )
    values = np.unique(response.stand_in(transform))
    if np.ptp(values) <= 4 * np.spacing(np.abs(values).max()):
        value = response.observed[0] if len(response.observed) else transform.inverse(values)[0]
        raise InputError(
            f"The response {name!r} is constant ({value:g} in every row), "
            "so it has no density. Check that it is the right column."
        )
    if len(values) == 2 and not response.censored.any() and not response.counts:
        raise _not_a_classifier(name, [f"{value:g}" for value in np.unique(response.lower)])
    if np.ptp(values) < 1e-150:
        raise InputError(f"The response {name!r} varies by less than 1e-150. Rescale it.")


def _values(sheet: Sheet, name: str, bounded: Bool[np.ndarray, "row"]) -> Float[np.ndarray, "row"]:
    """The response column as numbers. A row with a bound may hold text there, such as <0.006."""
    with suppress(InputError):
        return checked_numbers(sheet, name, sheet.read(name, "number").values)
    try:
        return checked_numbers(sheet, name, sheet.read(name, "number", skip=bounded).values)
    except InputError:
        if name in sheet.names and len(levels := sheet.read(name, "category").levels) == 2:
            raise _not_a_classifier(name, levels) from None
        remedy = (
            "These rows are censored, and leaving them out would bias the fit. Put their limits "
            "in columns of their own, and name those in censoring=Censoring(upper=...) for a value "
            "below a limit, or lower=... for one above (--upper or --lower on the command line)."
        )
        _refuse_limits(sheet, name, remedy, bounded)
        raise


def _refuse_limits(
    sheet: Sheet, name: str, remedy: str, skip: Bool[np.ndarray, "row"] | None = None
) -> None:
    """Refuse the cells of a column that are written as a limit, if there are any."""
    texts = sheet.read(name, "category", skip=skip)
    limits = [
        i for i, level in enumerate(texts.levels) if _LIMIT.fullmatch(level) and not is_date(level)
    ]
    sheet.refuse(name, np.isin(texts.values, limits), "a limit and not a number", remedy)


def _bound(sheet: Sheet, name: str | None, none: float) -> Float[np.ndarray, "row"]:
    """A column of bounds, with the infinite value `none` in the rows that have no bound."""
    if name is None:
        return np.full(len(sheet), none)
    try:
        values = sheet.read(name, "number").values
    except InputError:
        _refuse_limits(sheet, name, "Write the number alone in a column of bounds.")
        raise
    values = checked_numbers(sheet, name, np.where(values == none, np.nan, values))
    return np.where(np.isnan(values), none, values)


def _not_a_classifier(name: str, values: Sequence[str]) -> InputError:
    return InputError(
        f"The response {name!r} has only two values ({listing(values)}). drbart estimates the "
        "density of a number, and is not a classifier. Use one for this, such as probit BART."
    )
