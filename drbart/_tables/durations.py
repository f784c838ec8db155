"""Durations, and times of day, as seconds."""

import datetime as dt
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from drbart._tables.column import Column, Notation
from drbart._tables.dates import seconds
from drbart._tables.source import raise_if

_CLOCK = r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
_FORMS = [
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
    return any(form.fullmatch(text) for form in _FORMS)


def read_durations(values: Sequence[Any], fitted: Notation | None) -> Column:
    """A value such as 58:30 is hours and minutes, unless the column's other values say otherwise.

    `fitted` is how the column was written in fitting, if these are new rows.
    """
    times = np.array([_seconds(value) for value in values], dtype=float)
    forms = [_TWO_FIELDS.fullmatch(v) if isinstance(v, str) else None for v in values]
    short = np.array([bool(form and not form[1]) for form in forms], dtype=bool)
    # A fraction, as in 9:58.5, shows that the first field is minutes, as a field of 24 would.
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
            # The fit took its minutes for hours, so the other values move to that scale.
            if np.any(times[~short] % 60):
                return Column("duration", np.where(short, times, 60 * times))
            unit = None
    doubt = (
        "has durations of two fields, such as 58:30, here or in fitting, and others in full. Two "
        f"fields are taken as hours and minutes. If they are not: {_WRITE_IN_FULL} Then fit again."
    )
    times = np.where(short & (unit == "minutes"), times / 60, times)
    return Column("duration", times, notation=own, doubt=doubt * (unit is None))


def _first_field(*notations: Notation) -> str | None:
    """What the first of two fields counts, in these columns together; None if it is unclear."""
    short = _greatest(*(notation.longest_short for notation in notations))
    full = _greatest(*(notation.longest_full for notation in notations))
    if short is None or full is None or (short < 24 and full >= 12):
        return "hours"
    return "minutes" if short >= 24 and full < 12 else None


def _greatest(*values: float | None) -> float | None:
    return max((float(value) for value in values if value is not None), default=None)


def _seconds(value: Any) -> float:
    if isinstance(value, dt.time):
        value = value.replace(tzinfo=None).isoformat()
    if isinstance(value, pd.Timedelta | np.timedelta64):
        return float(seconds(np.asarray(pd.Timedelta(value).to_timedelta64())))
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    part = next(filter(None, (form.fullmatch(value) for form in _FORMS))).groupdict()
    total = Decimal()
    for unit, size in _SECONDS_IN.items():
        total += Decimal((part.get(unit) or "0").replace(",", ".")) * size
    if "half" in part:
        total = total % 43200 + 43200 * (part["half"].lower() == "pm")
    return float(-total if part.get("sign") else total)
