"""Measurements such as '12.5 kg' or 'USD 10', which must not pass for categories."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drbart._tables.numbers import CURRENCY, is_number
from drbart._tables.source import raise_if

_MONEY = re.compile(
    rf"{CURRENCY}|\b(?:USD|EUR|GBP|JPY|CNY|RMB|CHF|AUD|NZD|CAD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|INR|IDR"
    r"|KRW|HKD|SGD|BRL|MXN|ZAR|NGN|KES|AED|Rs|Rp|kr|zł|Kč)\b"
)
_AMOUNT = re.compile(rf"%|(?:[A-Z]{{1,2}}|k )?(?:{_MONEY.pattern})\.? ?(?:[kKmMB]|bn)?")
"""With such a unit, as in $10k or 5%, even a few values are not categories."""

_PARTS = re.compile(
    rf"(?P<before>[-+−]?(?:[^\W\d_]{{1,3}}\.? ?|[A-Z]{{0,2}}{CURRENCY} ?)?)"
    r"(?P<number>[-+−]?\.?\d(?:[.,]?\d|[\s']\d{3})*+)\s?"
    rf"(?P<after>(?:[^\W\d_]|[°%‰'\"′/±(×]|{CURRENCY})(?:\D{{0,19}}|[^-–A-Z]{{0,19}})|)"
)
_ORDINALS = {"st", "nd", "rd", "th"}
_FEW = 20


def check_units(
    distinct: Sequence[Any], counts: NDArray[np.intp], numeric: NDArray[np.bool_], otherwise: str
) -> str:
    """Refuse a column of measurements. A few values that repeat may be doses, and give a doubt.

    `counts` is zero for missing values, and `numeric` marks those that are plain numbers.
    """
    parts = [_parts(v) if count else None for v, count in zip(distinct, counts, strict=True)]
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


def _parts(value: Any) -> tuple[str, str] | None:
    """The number and its unit, with # for any digits in the unit, as in '5 ft 11'."""
    match = _PARTS.fullmatch(value) if isinstance(value, str) else None
    if not match or not is_number(number := match["number"]):
        return None
    before, after = match["before"].lstrip("-+−"), match["after"]
    # Letters come first in codes such as A1, E11.9 or lot 12, but also in XAF 10.5.
    is_code = before and not _MONEY.search(before) and (number.isdigit() or before[-1] != " ")
    if is_code or not before + after or after in _ORDINALS:
        return None
    return number, f"{before}{re.sub(r'[0-9][0-9.,]*', '#', after)}"
