"""Dates and durations, however they are stored or written, as seconds.

Dates are counted from 1970 UTC. A time of day without a date is the duration since midnight.
"""

import datetime as dt
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from drbart._tables.column import Column, Notation, raise_if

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
_DATE_FORMS = [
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
"""Further forms of date. Most cannot be read, but they must be refused and not taken as levels."""

_ZONE = re.compile(r"(?:Z|UTC|GMT|(?:\dT\d|:|-\d\d-\d\d \d).*[-+][\d:]+)$", re.IGNORECASE)


def seconds(times: Shaped[np.ndarray, "*cell"]) -> Float[np.ndarray, "*cell"]:
    """NumPy dates or durations in seconds. An instant gives the same float whatever its unit."""
    unit, _ = np.datetime_data(times.dtype)
    counts = times.astype(np.int64)
    if unit == "ns":
        values = counts // 1000 / 1e6 + counts % 1000 / 1e9
    else:
        values = counts / {"s": 1, "ms": 1e3, "us": 1e6}[unit]
    return np.where(np.isnat(times), np.nan, values)


def is_date(text: str) -> bool:
    """Whether the text has the form of a date. It may still be impossible to read."""
    return bool(_DATE_LIKE.fullmatch(text) or _match(text))


def is_season(value: Any) -> bool:
    """Whether the value is a school year or a season, such as 2011/12, which looks like a month."""
    match = re.fullmatch(r"(\d{4})/(\d\d)", value) if isinstance(value, str) else None
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def is_dotted_month(value: Any) -> bool:
    """Whether the value is like 01.2024. It could be a number, but a column of these is months."""
    return isinstance(value, str) and bool(re.fullmatch(r"(0[1-9]|1[0-2])\.(19|20)\d\d", value))


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in _DATE_FORMS)), None)


def read_dates(values: Sequence[Any]) -> Column:
    """A column of dates, as objects or text. One order of day and month holds for all of it."""
    times = np.array([_iso_seconds(value) for value in values], dtype=float)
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
    warning = (
        "has times both with and without a time zone. Those without are taken as UTC. "
        "Give each its zone."
    )
    notation = Notation(zoned=any(zones) if zones else None)
    return Column("date", best, notation=notation, warning=warning * (len(zones) > 1))


def _has_zone(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_ZONE.search(value))
    return getattr(value, "tzinfo", None) is not None


def _iso_seconds(value: Any) -> float:
    """The seconds since 1970 of a date object or of ISO 8601 text; NaN for any other text."""
    if isinstance(value, str):
        if value[4] != "-":
            return np.nan
        try:
            time = dt.datetime.fromisoformat(value)
        except ValueError:
            return np.nan
        return (time.replace(tzinfo=time.tzinfo or dt.UTC) - _EPOCH).total_seconds()
    stamp = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
    return float(seconds(np.asarray(stamp.to_datetime64())))


def _from_parts(part: dict[str, Any], day: str | None, month: str | None) -> float:
    """The seconds since 1970 of a matched date; NaN if it is not in the calendar.

    `day` and `month` are given only for a form such as 01/02/2024, whose order is not known.
    """
    month = month or part.get("month") or str(3 * int(part["quarter"]) - 2)
    hour = int(part["hour"] or 0)
    if part["half"] and hour <= 12:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    text = (
        f"{part['year']}-{_MONTHS.get(month.lower(), month):0>2}-{day or part.get('day', 1):0>2}"
        f"T{hour:02}:{part['minute'] or '00'}:{part['second'] or '00'}{part['offset'] or ''}"
    )
    return _iso_seconds(text)


_CLOCK = r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
_DURATION_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        rf"(?P<sign>-?){_CLOCK}",
        r"(?P<sign>-?)(?P<minutes>\d+):(?P<seconds>[0-5]\d[.,]\d+)",
        rf"(?=(?:0?[1-9]|1[0-2]):){_CLOCK}\s?(?P<half>[ap]m)",
        # As pandas and Python write them: in "-1 days +23:00:00" only the days are negative.
        rf"(?P<days>-?\d+(?:\.\d+)?) days?(?:,? \+?{_CLOCK})?",
        r"(?P<sign>-?)P(?=.*T\d)(?:(?P<days>\d+)D)?"
        r"T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>\d+(?:\.\d+)?)S)?",
    )
]
_SECONDS_IN = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_TWO_FIELDS = re.compile(r"-?\d+:\d\d([.,]\d+)?")
_WRITE_IN_FULL = "Write every duration with hours, minutes and seconds, such as 0:58:30."


def is_duration(text: str) -> bool:
    return any(form.fullmatch(text) for form in _DURATION_FORMS)


def read_durations(values: Sequence[Any], fitted: Notation | None) -> Column:
    """A column of durations, as objects or text.

    A "short" value has two fields, such as 58:30. It is hours and minutes, unless the column's
    other values show that it is minutes and seconds. `fitted` is how the column was written in
    fitting, if these are new rows.
    """
    times = np.array([_duration_seconds(value) for value in values], dtype=float)
    forms = [_TWO_FIELDS.fullmatch(v) if isinstance(v, str) else None for v in values]
    short = np.array([bool(form and not form[1]) for form in forms], dtype=bool)
    # A fraction, as in 9:58.5, shows that the first field is minutes. So it is recorded as a first
    # field of 24, which `_first_field` takes for the same evidence.
    fractions = [24.0 for form in forms if form and form[1]]
    own = Notation(
        longest_short=_greatest(*(np.abs(times[short]) // 3600), *fractions),
        longest_full=_greatest(*(np.abs(times[~short]) / 3600)),
    )
    if fitted is None:
        unit = _first_field(own)
        fault = "ambiguous, as two fields may be hours and minutes, or minutes and seconds"
        raise_if(short & (unit is None), fault, _WRITE_IN_FULL)
    elif not fitted.recorded:
        unit = "hours" if _first_field(own) == "hours" else None
    elif fitted.longest_short is not None and fitted.longest_full is not None:
        unit = _first_field(fitted)
    else:
        unit = _first_field(own, fitted)
        if unit == "minutes" and fitted.longest_short is not None:
            # The fit saw only short values, and took its minutes for hours. So values that are
            # written in full are multiplied by 60, to be on the scale that it learned.
            if np.any(times[~short] % 60):
                return Column("duration", np.where(short, times, 60 * times))
            unit = None
    warning = (
        "has durations of two fields, such as 58:30, here or in fitting, and others in full. Two "
        f"fields are taken as hours and minutes. If they are not: {_WRITE_IN_FULL} Then fit again."
    )
    times = np.where(short & (unit == "minutes"), times / 60, times)
    return Column("duration", times, notation=own, warning=warning * (unit is None))


def _first_field(*notations: Notation) -> Literal["hours", "minutes"] | None:
    """What the first of two fields counts, in these columns together; None if it is unclear.

    Race times switch from 58:30 to 1:02:10, so they have large first fields and short full values.
    Times of day have first fields below 24, and full values that reach past noon.
    """
    short = _greatest(*(notation.longest_short for notation in notations))
    full = _greatest(*(notation.longest_full for notation in notations))
    if short is None or full is None or (short < 24 and full >= 12):
        return "hours"
    return "minutes" if short >= 24 and full < 12 else None


def _greatest(*values: float | None) -> float | None:
    return max((float(value) for value in values if value is not None), default=None)


def _duration_seconds(value: Any) -> float:
    if isinstance(value, dt.time):
        value = value.replace(tzinfo=None).isoformat()
    if isinstance(value, pd.Timedelta | np.timedelta64):
        return float(seconds(np.asarray(pd.Timedelta(value).to_timedelta64())))
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    part = next(filter(None, (form.fullmatch(value) for form in _DURATION_FORMS))).groupdict()
    total = Decimal()
    for unit, size in _SECONDS_IN.items():
        total += Decimal((part.get(unit) or "0").replace(",", ".")) * size
    if "half" in part:
        total = total % 43200 + 43200 * (part["half"].lower() == "pm")
    return float(-total if part.get("sign") else total)
