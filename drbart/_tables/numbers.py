"""Numbers as they are written: either decimal mark, grouped thousands, a currency sign."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import permutations, zip_longest
from typing import Any

import numpy as np

from drbart._tables.column import Column, Mark, Notation, Source, is_missing, raise_if
from drbart._types import Floats

MarkChooser = Callable[[Sequence[str]], tuple[Mark | None, bool]]
"""For texts that read either way: their decimal mark, or None, and whether it is in doubt."""

TRUTH = {"true": 1, "false": 0}

CURRENCY = "[$¢£¥฿\u20a0-\u20c0]"
_SPACES = " \xa0\u202f\u2009'’"
_SIMPLE = re.compile(r"-?[0-9]+(?:([.,])[0-9]*)?(?:e[-+]?[0-9]+)?")
_NEVER = re.compile(r"[:/]|\d-")
_DRESSED = re.compile(rf"([-+]?)(?:{CURRENCY}\s?)?([-+]?[0-9.,].*?)(?:\s?{CURRENCY})?")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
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
        text = _undressed(text)
        if not pattern.fullmatch(text):
            return None
    return float(text.translate(_PLAIN_DIGITS[mark]))


def _undressed(text: str) -> str:
    """Without a currency sign, and with a plain minus for a printer's or an accountant's."""
    text = text.replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _DRESSED.fullmatch(text)
    return match[1] + match[2] if match else text


def read_numbers(values: Sequence[Any], choose_mark: MarkChooser) -> Column:
    """One decimal mark holds for the whole column."""
    texts = [value for value in values if isinstance(value, str)]
    signs = re.findall(CURRENCY, "".join(texts))
    if len(set(signs)) > 1:
        other = [bool(set(re.findall(CURRENCY, str(value))) - {signs[0]}) for value in values]
        raise_if(other, "in a second currency", "Convert them to one.")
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
    chosen, doubtful = choose_mark(texts)
    remedy = "Write them without thousands separators, or with other than three decimals."
    if chosen is None:
        fault = "ambiguous, as the mark may set off either decimals or thousands"
        raise_if(point != comma, fault, remedy)
    numbers, first = comma if chosen == "," else point, int(np.argmax(point != comma))
    doubt = (
        f"has values such as {values[first]!r}, which is read as {numbers[first]:g}, though the "
        f"mark may set off either decimals or thousands. {remedy}"
    )
    return Column("number", numbers, notation=Notation(chosen), doubt=doubt * doubtful)


def with_mark(values: Sequence[Any], mark: Mark) -> Floats:
    """NaN for text that is not a number when `mark` is the decimal mark."""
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


def choose_mark(
    texts: Sequence[str], source: Source, own: Notation | None, fitted: Mapping[str, Notation]
) -> tuple[Mark | None, bool]:
    """The mark of a column that reads either way, or None; and whether the choice is in doubt.

    For new rows, `own` is how this column was written in fitting, and `fitted` how all were.
    """
    shown, notation = source.shown_marks(), own or Notation()
    if (remembered := notation.mark) is None:
        mark = _customary(texts, source)
        # Between commas, "1,2" may be a list; in a single row it is no sign of a decimal comma.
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
    """By the other columns and the separator alone."""
    # Decimals that are padded with zeros, as in 1.200, would be padded in 950 too.
    padded = any(re.search(r"\.\d\d0", text) for text in texts)
    like_thousands = padded and not all("." in text for text in texts)
    unusual = like_thousands or any("," in text for text in texts)
    if source.separator == ",":
        return "," if unusual and table_mark(source) == "," else "."
    if source.separator == ";" or unusual:
        return table_mark(source)
    return None if "," in source.shown_marks().values() else "."
