"""Calling the libraries that read other programs' files, so that a failure says what to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from drbart._errors import InputError
from drbart._files import PathLike


def optional(module: str, form: str) -> Any:
    """Import a module from the extra 'files', or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"Reading {form} files needs {package}, which the extra 'files' brings. "
            f"Install it with `pip install {package}`, or save the table as CSV."
        ) from None


@contextmanager
def reading_as(path: PathLike, form: str) -> Iterator[None]:
    """Turn any error of another library's reader into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # A damaged file can trip a reader anywhere.
        reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read '{path}' as {form}: {reason}. Save it again, or save it as CSV."
        ) from None
