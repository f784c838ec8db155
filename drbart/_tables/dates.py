"""Dates, however they are stored or written, as seconds since 1970 UTC."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from drbart._tables.column import Column, Notation
from drbart._tables.source import raise_if
from drbart._types import Floats

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_USE_ISO = "Write dates as year-month-day, such as 2024-02-01 or 2024-02-01T09:30+01:00."

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_NAMES.split(), 1)
    for length in (3, len(name))
} | {"sept": 9}

_NAME = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?:(?:T|,? +|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?(?P<offset>[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(_WEEKDAY + form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<by>[-/.])(?P<month>\d\d?)(?P=by)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<by>[-/])(?P<next>\d\d?)(?P=by)" + _YEAR,
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<year>[12]\d{3})-(?P<month>0[1-9]|1[0-2])",
        r"(?P<year>(?:19|20)\d\d)[/M](?P<month>0?[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])[-/.](?P<year>(?:19|20)\d\d)",
        r"(?P<year>[12]\d{3})[-/ ]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[-/ ](?P<year>[12]\d{3})",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}",
        rf"{_NAME},?[-/ ]?(?P<year>\d{{4}})",
    )
]
_DATE_LIKE = re.compile(
    r"(?:\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})[T ,]+\d.*"  # With a named time zone, say.
    r"|\d\d?[-. ]+[^\W\d]{3,9}\.?[- ]\d{4}"  # With the month in another language.
    rf"|{_NAME}[-/]\d\d|[12]\d{{3}}-?W\d\d?",  # 2024-W05 is read, by Python.
    re.IGNORECASE,
)
"""These cannot be read, and must not pass for categories."""
_ZONE = re.compile(r"(?:Z|UTC|GMT|(?:\dT\d|:|-\d\d-\d\d \d).*[-+][\d:]+)$", re.IGNORECASE)


def seconds(times: NDArray[Any]) -> Floats:
    """Of NumPy dates or durations. An instant gives the same float in every unit."""
    unit, _ = np.datetime_data(times.dtype)
    counts = times.astype(np.int64)
    if unit == "ns":
        values = counts // 1000 / 1e6 + counts % 1000 / 1e9
    else:
        values = counts / {"s": 1, "ms": 1e3, "us": 1e6}[unit]
    return np.where(np.isnat(times), np.nan, values)


def is_date(text: str) -> bool:
    """Whether it has the form of one. It may still be impossible to read."""
    return bool(_DATE_LIKE.fullmatch(text) or _match(text))


def is_season(value: Any) -> bool:
    """A school year such as 2011/12 is no month."""
    match = re.fullmatch(r"(\d{4})/(\d\d)", value) if isinstance(value, str) else None
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def is_dotted_month(value: Any) -> bool:
    """A whole column of values such as 01.2024 holds months, though each could be a number."""
    return isinstance(value, str) and bool(re.fullmatch(r"(0[1-9]|1[0-2])\.(19|20)\d\d", value))


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def read_dates(values: Sequence[Any]) -> Column:
    """One order of day and month holds for the whole column."""
    times = np.array([_unmistakable(value) for value in values], dtype=float)
    written = np.flatnonzero(np.isnan(times)).tolist()
    parts = {i: match.groupdict() for i in written if (match := _match(values[i]))}
    unread = [i for i in written if i not in parts]
    raise_if(np.isin(np.arange(len(times)), unread), "in an unknown form of date", _USE_ISO)
    short = [i for i, part in parts.items() if len(part["year"]) == 2]
    raise_if(np.isin(np.arange(len(times)), short), "without a century", _USE_ISO)
    day_first, month_first = times.copy(), times.copy()
    for i, part in parts.items():
        day_first[i] = month_first[i] = _from_parts(part, part.get("first"), part.get("next"))
        if "first" in part:
            month_first[i] = _from_parts(part, part["next"], part["first"])
    best, other = sorted((day_first, month_first), key=lambda times: np.isnan(times).sum())
    raise_if(np.isnan(best) & np.isnan(other), "not in the calendar", "Correct them.")
    raise_if(np.isnan(best), "in another order of day and month than the rest", _USE_ISO)
    if not np.isnan(other).any():
        raise_if(best != other, "ambiguous, as either the day or the month may be first", _USE_ISO)
    zones = {_has_zone(value) for value in values}
    doubt = "has times both with and without a time zone. Those without are taken as UTC. "
    doubt = f"{doubt}Give each its zone." * (len(zones) > 1)
    return Column("date", best, notation=Notation(zoned=any(zones) if zones else None), doubt=doubt)


def _has_zone(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_ZONE.search(value))
    return getattr(value, "tzinfo", None) is not None


def _unmistakable(value: Any) -> float:
    """Of a date object or ISO 8601 text; NaN for other text."""
    if isinstance(value, str):
        try:
            return _since_epoch(dt.datetime.fromisoformat(value)) if value[4] == "-" else np.nan
        except ValueError:
            return np.nan
    stamp = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
    return float(seconds(np.asarray(stamp.to_datetime64())))


def _since_epoch(time: dt.datetime) -> float:
    return ((time if time.tzinfo else time.replace(tzinfo=dt.UTC)) - _EPOCH).total_seconds()


def _from_parts(part: dict[str, Any], day: str | None, month: str | None) -> float:
    month = month or part.get("month") or str(3 * int(part["quarter"]) - 2)
    hour = int(part["hour"] or 0)
    if part["half"] and hour <= 12:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    text = (
        f"{part['year']}-{_MONTHS.get(month.lower(), month):0>2}-{day or part.get('day', 1):0>2}"
        f"T{hour:02}:{part['minute'] or '00'}:{part['second'] or '00'}{part['offset'] or ''}"
    )
    return _unmistakable(text)
