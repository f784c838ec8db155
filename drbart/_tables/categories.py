"""Categories: naming their levels, matching those to a fit's, and refusing what is no category.

A level is named by text, so that it is the same whether it comes from a data frame or from a file.
Measurements such as '12.5 kg' or 'USD 10' are text too, but must not silently become levels.
"""

import datetime as dt
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from jaxtyping import Int

from drbart._tables.column import MISSING, Column, Flags, Kind, Source, raise_if
from drbart._tables.numbers import CURRENCY, TRUTH, is_number

_WHOLE = re.compile(r"(0|-?[1-9]\d*)[.,]00?")
_NUMERAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)


def assign_levels(
    distinct: Sequence[Any], occurs: Flags, kind: Kind, known: Sequence[str], source: Source
) -> Column:
    """A column with the position of each distinct value among the levels.

    The levels are the `known` ones and then the new ones, sorted. A value that never `occurs` is
    left out, except that a new ordered category keeps all its levels in their declared order.
    """
    in_order = kind == "ordered" and not known
    texts = [_text(v) if in_order or o else "" for v, o in zip(distinct, occurs, strict=True)]
    # Text such as "NA" is missing in a file, which has no other way to say so, and in new rows if
    # the fit has no such level. In a data frame of training rows it is a level like any other.
    names = _names(set(texts), known, spelled_missing=bool(known) or source.lines is not None)
    found = [names.get(text) for text in texts]
    new = dict.fromkeys(name for name in found if name is not None)
    levels = tuple(new if in_order else dict.fromkeys([*known, *sorted(new)]))
    positions = {level: i for i, level in enumerate(levels)}
    values = np.array([np.nan if name is None else positions[name] for name in found], dtype=float)
    return Column(kind, values, levels)


def _names(texts: set[str], known: Sequence[str], spelled_missing: bool) -> dict[str, str]:
    """The level of each text that is not missing."""
    exact = {normalize("NFC", level.strip()): level for level in known}
    exact |= {level: level for level in known}
    tidy = {text: _tidy(text) for text in texts}
    # A number matches a known level of equal value, as 1.50 does 1.5, but only if neither the known
    # levels nor these texts spell that value in two ways.
    rivals = Counter(map(_value, known))
    by_value = {v: level for level in known if (v := _value(level)) is not None and rivals[v] == 1}
    spellings = Counter(map(_value, set(tidy.values()) if by_value else ()))
    names = {}
    for text, name in tidy.items():
        if text in exact or name in exact:
            names[text] = exact[text if text in exact else name]
        elif by_value and (value := _value(name)) in by_value and spellings[value] == 1:
            names[text] = by_value[value]
        elif text and not (spelled_missing and _stands_for_missing(text, texts, exact)):
            names[text] = name
    return names


def _stands_for_missing(text: str, texts: set[str], known: dict[str, str]) -> bool:
    """Whether the text spells a missing value. A dash does not if '+' is among the levels."""
    is_sign = text in ("-", "--") and ("+" in texts or "+" in known)
    return text in MISSING and not is_sign


def _text(value: Any) -> str:
    """A value as text, in one form for each date, duration and whole number."""
    if isinstance(value, str):
        return normalize("NFC", value)
    if isinstance(value, dt.date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, dt.timedelta | np.timedelta64):
        with suppress(ValueError):
            return str(pd.Timedelta(value)).removesuffix(" 00:00:00")
    if isinstance(value, Real) and not isinstance(value, Integral) and float(value).is_integer():
        return str(int(float(value)))
    return str(value)


def _tidy(text: str) -> str:
    """The text with a program's spelling undone: 3.0 becomes 3, and TRUE becomes True."""
    if text.lower() in TRUTH:
        return text.capitalize()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def _value(text: str) -> Decimal | None:
    """The number that the text spells, if it spells one without ambiguity."""
    if text.lower() in TRUTH:
        return Decimal(TRUTH[text.lower()])
    if not re.search(r",\d{3}$", text):
        text = text.replace(",", ".")
    return Decimal(text) if _NUMERAL.fullmatch(text) else None


def lookalikes(levels: Sequence[str]) -> list[str]:
    """The first group of levels that differ only in case, spacing or a final full stop, if any."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        folded = " ".join(normalize("NFKC", level).casefold().rstrip(".").split())
        if len(folded) > 2:  # Short codes, such as genotypes, may well differ in case alone.
            groups.setdefault(folded, []).append(level)
    return next((group for group in groups.values() if len(group) > 1), [])


_MONEY = re.compile(
    rf"{CURRENCY}|\b(?:USD|EUR|GBP|JPY|CNY|RMB|CHF|AUD|NZD|CAD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|INR|IDR"
    r"|KRW|HKD|SGD|BRL|MXN|ZAR|NGN|KES|AED|Rs|Rp|kr|zł|Kč)\b"
)
_AMOUNT = re.compile(rf"%|(?:[A-Z]{{1,2}}|k )?(?:{_MONEY.pattern})\.? ?(?:[kKmMB]|bn)?")
"""With such a unit, as in $10k or 5%, even a few values are not categories."""

_WITH_UNIT = re.compile(
    rf"(?P<before>[-+−]?(?:[^\W\d_]{{1,3}}\.? ?|[A-Z]{{0,2}}{CURRENCY} ?)?)"
    r"(?P<number>[-+−]?\.?\d(?:[.,]?\d|[\s']\d{3})*+)\s?"
    rf"(?P<after>(?:[^\W\d_]|[°%‰'\"′/±(×]|{CURRENCY})(?:\D{{0,19}}|[^-–A-Z]{{0,19}})|)"
)
"""A number with a unit before it or after it."""

_ORDINALS = {"st", "nd", "rd", "th"}
_FEW = 20
"""The most distinct measurements that may be the levels of a category, such as doses."""


def check_units(
    distinct: Sequence[Any], counts: Int[np.ndarray, "cell"], numeric: Flags, otherwise: str
) -> str:
    """Refuse a column of measurements with units, or give the `Column.warning` that it calls for.

    A few values that repeat may be doses, so they stay levels, with a warning.

    Args:
        distinct: The column's distinct values.
        counts: How many rows have each, with zero for a missing value.
        numeric: Which of them are plain numbers.
        otherwise: A last sentence for the message.
    """
    parts = [
        _number_and_unit(v) if count else None for v, count in zip(distinct, counts, strict=True)
    ]
    found = np.array([part is not None for part in parts], dtype=bool)
    if 2 * np.count_nonzero(found | numeric) <= np.count_nonzero(counts) or not found.any():
        return ""
    numbers, units = zip(*filter(None, parts), strict=True)
    remedy = f"Write the numbers alone. {otherwise}"
    raise_if(found & any(map(_AMOUNT.fullmatch, set(units))), "written with a unit", remedy)
    # Codes, such as the postcode 1234 AB or the seat 12C, have many endings and no decimals.
    decimals = 2 * sum(not number.isdigit() for number in numbers) > len(numbers)
    coded = any(unit.isupper() and unit not in ("K", "M") for unit in units)
    if len(set(units)) > (3 if coded else 6) and not decimals:
        return ""
    many = len(units) > _FEW or (len(units) > 2 and 2 * len(units) > counts.sum() and not coded)
    # A number with a slash may be an identifier, such as 123/45, which does no harm.
    raise_if(found & (many and "/#" not in units), "written with a unit", remedy)
    if len(set(numbers)) < 3 or (coded and len(set(numbers)) < len(numbers)):
        return ""
    return (
        f"has values such as {distinct[int(np.argmax(found))]!r}, which are taken as categories in "
        f"no order. To keep their order, write the numbers alone. {otherwise}"
    )


def _number_and_unit(value: Any) -> tuple[str, str] | None:
    """The number and its unit, with # for any digits in the unit, as in '5 ft 11'."""
    match = _WITH_UNIT.fullmatch(value) if isinstance(value, str) else None
    if not match or not is_number(number := match["number"]):
        return None
    before, after = match["before"].lstrip("-+−"), match["after"]
    # Letters come first in codes such as A1, E11.9 or lot 12, but also in XAF 10.5.
    is_code = before and not _MONEY.search(before) and (number.isdigit() or before[-1] != " ")
    if is_code or not before + after or after in _ORDINALS:
        return None
    return number, f"{before}{re.sub(r'[0-9][0-9.,]*', '#', after)}"
