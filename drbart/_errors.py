"""Our error and our warning, and the wording that their messages share."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral


class InputError(ValueError):
    """A mistake in the data, the model or an argument. The message gives cause and remedy."""

    __module__ = "drbart"


class ConvergenceWarning(UserWarning):
    """A fit reached its cap on sweeps before its chains agreed."""

    __module__ = "drbart"


def listing(names: Iterable[object], most: int = 12) -> str:
    """The names, quoted, and cut short if there are many."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest or "none"


def suggest(name: object, known: Iterable[str], what: str) -> str:
    """A sentence that offers the nearest known name, or failing that lists them."""
    known = list(known)
    by_lower_case = {option.lower(): option for option in known}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"The {what} are {listing(known, 20)}."


def whole_number(name: str, value: object, least: int, most: int = 2**30) -> int:
    """`value`, if it is a whole number in range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, options: Iterable[str]) -> None:
    options = list(options)
    if value not in options:
        raise InputError(f"{name} must be one of {listing(options)}, not {value!r}.")
