"""Telling the decimal mark of a column such as 1.234 or 1,234, which does not show it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

from drbart._tables.column import Mark, Notation
from drbart._tables.missing import is_missing
from drbart._tables.numbers import parse
from drbart._tables.source import Source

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
