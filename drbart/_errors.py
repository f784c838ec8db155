"""Our error and warnings, the wording of messages, and the checks of simple arguments."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import SupportsInt


class InputError(ValueError):
    """A mistake in the data, the model or an argument. The message gives cause and remedy."""

    __module__ = "drbart"


class ConvergenceWarning(UserWarning):
    """A fit's chains cannot be trusted yet. The message says why, and what to do."""

    __module__ = "drbart"


class DataWarning(UserWarning):
    """Some of a table could not be used as it stands. The message says what was done instead."""

    __module__ = "drbart"


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's own line, however deep in drbart it arises."""
    package, level, frame = Path(__file__).parent, 1, inspect.currentframe()
    while frame is not None and (
        Path(frame.f_code.co_filename).is_relative_to(package)
        or frame.f_globals.get("__name__") == "functools"  # a cached property
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def counted(count: SupportsInt, noun: str) -> str:
    """The count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def readable(number: float, digits: int = 6) -> str:
    """A number as people write it, with about this many digits: 0.25, 2024 or 14,410."""
    size = abs(float(number))
    if not 1 <= size < 1e15:
        return f"{number:.{digits}g}"
    decimals = max(digits - len(str(int(size))), 0)
    text = f"{number:{',' * (size >= 9999.5)}.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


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


def probability(name: str, value: object) -> float:
    """`value`, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, options: Iterable[str]) -> None:
    """Refuse `value` unless it is among the options."""
    options = list(options)
    if value not in options:
        raise InputError(f"{name} must be one of {listing(options)}, not {value!r}.")


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, 2**64 - 1)


partial_fits = ContextVar("partial_fits", default=True)
"""Whether Ctrl-C during a fit returns the draws so far, and does not raise KeyboardInterrupt."""


@contextmanager
def whole_fits_only() -> Iterator[None]:
    """Make Ctrl-C raise, for callers that would save or score a partial fit as a whole one."""
    token = partial_fits.set(False)
    try:
        yield
    finally:
        partial_fits.reset(token)
