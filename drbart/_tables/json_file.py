"""JSON Lines, with an object for each row; and JSON that holds a list of rows or of columns."""

import json
import re
from collections import Counter
from typing import Any

import pandas as pd

from drbart._errors import InputError
from drbart._files import PathLike
from drbart._tables.column import Source
from drbart._tables.frames import from_memory

_START = re.compile(r'\s*(?:\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:')
_SPACE = re.compile(r"\s*")


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def read_json(text: str, path: PathLike) -> Source:
    """The cells of the rows. A key that a row lacks is a missing value."""
    rows = _values(text, path)
    if len(rows) == 1 and isinstance(rows[0], list):
        rows = rows[0]
    elif len(rows) == 1 and all(isinstance(own, list | dict) for own in rows[0].values()):
        return from_memory(rows[0])
    for number, row in enumerate(rows):
        if not isinstance(row, dict):
            raise InputError(
                f"Row {number} of '{path}', counting from 0, is not a JSON object. Write each row "
                'as {"name": value, ...}.'
            )
    names = list(dict.fromkeys(name for row in rows for name in row))
    return Source(
        names,
        pd.RangeIndex(len(rows)),
        lambda i, _: pd.Series([row.get(names[i]) for row in rows], dtype=object),
    )


def _values(text: str, path: PathLike) -> list[Any]:
    """The JSON values in the text, one after another."""
    decoder, values, position = json.JSONDecoder(object_pairs_hook=_without_repeats), [], 0
    while (space := _SPACE.match(text, position)) and (position := space.end()) < len(text):
        try:
            value, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            line = getattr(error, "lineno", text.count("\n", 0, position) + 1)
            reason = getattr(error, "msg", str(error).partition("\n")[0])
            raise InputError(
                f"Line {line} of '{path}' is not valid JSON: {reason}. Correct it, or check that "
                "the file is whole."
            ) from None
        values.append(value)
    return values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(row := dict(pairs)) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"it has the key {name!r} twice")
    return row
