"""Numbers as they are written: either decimal mark, grouped thousands, a currency sign.

Most columns show their decimal mark, as 1.5 and 1.234,56 do. One that holds only values such as
1.234 or 1,234 does not. Its mark is taken from the training rows, the table's other columns or the
file's separator, and if those do not settle it, the column is refused.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import permutations, zip_longest
from typing import Any

import numpy as np
from jaxtyping import Float

from drbart._tables.column import Column, Context, Mark, Notation, Source, is_missing, raise_if

TRUTH = {"true": 1, "false": 0}

CURRENCY = "[$¢£¥฿\u20a0-\u20c0]"
_SPACES = " \xa0\u202f\u2009'’"
_SIMPLE = re.compile(r"-?[0-9]+(?:([.,])[0-9]*)?(?:e[-+]?[0-9]+)?")
"""The commonest form of number, which is tried first because it is quick to read."""
_NEVER = re.compile(r"[:/]|\d-")
"""Signs of a date or a time, which rule out a number at once."""
_WITH_CURRENCY = re.compile(rf"([-+]?)(?:{CURRENCY}\s?)?([-+]?[0-9.,].*?)(?:\s?{CURRENCY})?")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """Numbers with the decimal `mark`, whose thousands may be set off by `other` or by spaces."""
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{other}{_SPACES}])\d{{3}}(?:(?P=by)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{digits}|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


_WRITTEN_WITH: dict[Mark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN_DIGITS = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def is_number(text: str) -> bool:
    if _SIMPLE.fullmatch(text):
        return True
    return not _NEVER.search(text) and any(parse(text, mark) is not None for mark in _WRITTEN_WITH)


def parse(text: str, mark: Mark) -> float | None:
    """The number, if `text` is one when `mark` is the decimal mark."""
    if (simple := _SIMPLE.fullmatch(text)) and simple[1] in (mark, None):
        return float(text.replace(",", "."))
    pattern = _WRITTEN_WITH[mark]
    if not pattern.fullmatch(text):
        if text.lower() in TRUTH:
            return TRUTH[text.lower()]
        text = _without_currency(text)
        if not pattern.fullmatch(text):
            return None
    return float(text.translate(_PLAIN_DIGITS[mark]))


def _without_currency(text: str) -> str:
    """The text without a currency sign, and with a hyphen for a Unicode minus or parentheses."""
    text = text.replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _WITH_CURRENCY.fullmatch(text)
    return match[1] + match[2] if match else text


def read_numbers(values: Sequence[Any], context: Context) -> Column:
    """A column of numbers, some of which may be text. One decimal mark holds for all of it."""
    texts = [value for value in values if isinstance(value, str)]
    signs = re.findall(CURRENCY, "".join(texts))
    if len(set(signs)) > 1:
        other = [bool(set(re.findall(CURRENCY, str(value))) - {signs[0]}) for value in values]
        raise_if(other, "in a second currency", "Convert them to one.")
    # If any value cannot be read with one of the two marks, the column has the other.
    for mark, rival in permutations(_WRITTEN_WITH):
        if any(parse(text, rival) is None for text in texts):
            numbers = with_mark(values, mark)
            if np.isnan(numbers).any():
                fewer = min(
                    np.isnan(numbers), np.isnan(with_mark(values, rival)), key=np.count_nonzero
                )
                raise_if(fewer, "written with another decimal mark than the rest", "Use only one.")
            return Column("number", numbers, notation=Notation(mark))
    point, comma = with_mark(values, "."), with_mark(values, ",")
    if np.array_equal(point, comma, equal_nan=True):
        return Column("number", point)
    chosen, doubtful = _choose_mark(texts, context)
    remedy = "Write them without thousands separators, or with other than three decimals."
    if chosen is None:
        fault = "ambiguous, as the mark may set off either decimals or thousands"
        raise_if(point != comma, fault, remedy)
    numbers, first = comma if chosen == "," else point, int(np.argmax(point != comma))
    warning = (
        f"has values such as {values[first]!r}, which is read as {numbers[first]:g}, though the "
        f"mark may set off either decimals or thousands. {remedy}"
    )
    return Column("number", numbers, notation=Notation(chosen), warning=warning * doubtful)


def with_mark(values: Sequence[Any], mark: Mark) -> Float[np.ndarray, "cell"]:
    """The values as floats, with NaN for text that is no number if `mark` is the decimal mark."""
    return np.array([parse(v, mark) if isinstance(v, str) else _float(v) for v in values], float)


def _float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_USUAL_WITH = {",": ".", ";": ","}
"""The decimal mark that usually goes with a separator."""


def sampled_rows(width: int) -> int:
    """How many rows of a file are searched for its decimal marks."""
    return min(2000, 20 + 200_000 // width)


def shown_marks(names: Sequence[str], rows: Iterable[Sequence[object]]) -> dict[str, Mark]:
    """The mark of each column whose values can be read with only one of the two."""
    shown = {}
    for name, cells in zip(names, zip_longest(*rows), strict=False):
        texts = {text for c in cells if isinstance(c, str) and not is_missing(text := c.strip())}
        possible = [m for m in _OTHER if all(parse(text, m) is not None for text in texts)]
        if len(possible) == 1:
            shown[name.strip()] = possible[0]
    return shown


def table_mark(source: Source) -> Mark | None:
    """The mark that the file's columns agree on. If none shows one, commas imply a point."""
    shown = set(source.shown_marks().values()) or ({"."} if source.separator == "," else set())
    return shown.pop() if len(shown) == 1 else None


def _choose_mark(texts: Sequence[str], context: Context) -> tuple[Mark | None, bool]:
    """The decimal mark of a column that could have either, and whether to warn of the choice.

    The mark is None if nothing settles it. A column keeps the mark that it had in fitting, unless
    other columns show that this file is written with the other one.
    """
    source, fitted, notation = context.source, context.all_fitted, context.fitted or Notation()
    shown = source.shown_marks()
    if (remembered := notation.mark) is None:
        mark = _customary(texts, source)
        # Warn if the other columns have the other mark, unless a single row is all the evidence:
        # there, a quoted "1,2" may be a list.
        contrary = table_mark(source) not in (mark, None) and len(source.labels) > 1
        return mark, contrary or (not notation.recorded and mark not in shown.values())
    # A column that had the other mark in fitting too is no sign that the file's mark has changed.
    changed = {mark for key, mark in shown.items() if fitted.get(key, Notation()).mark != mark}
    confirmed = remembered in shown.values()
    if _OTHER[remembered] in changed:
        return None if confirmed else _OTHER[remembered], False
    unusual = _USUAL_WITH.get(source.separator or "") == _OTHER[remembered]
    return remembered, unusual and not confirmed and len(source.names) > 1


def _customary(texts: Sequence[str], source: Source) -> Mark | None:
    """The decimal mark that the other columns and the separator suggest, if they suggest one."""
    # 1.200 beside 950 suggests thousands, since a program that pads decimals would write 950.000.
    padded = any(re.search(r"\.\d\d0", text) for text in texts)
    like_thousands = padded and not all("." in text for text in texts)
    unusual = like_thousands or any("," in text for text in texts)
    if source.separator == ",":
        return "," if unusual and table_mark(source) == "," else "."
    if source.separator == ";" or unusual:
        return table_mark(source)
    return None if "," in source.shown_marks().values() else "."
