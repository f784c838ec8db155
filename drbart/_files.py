"""Opening users' files with clear errors, and writing so that a failure loses nothing."""

import os
import secrets
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from platformdirs import user_cache_path

from drbart._errors import InputError

PathLike = str | os.PathLike[str]
Result = TypeVar("Result")

_PAUSES = (0.01, 0.05, 0.15, 0.3, 0.5)
"""The seconds to wait between attempts on a file that another program has locked."""


def cache_folder() -> Path:
    """The user's cache folder for drbart, which may not exist yet."""
    return user_cache_path("drbart", appauthor=False)


def existing_file(path: PathLike, what: str) -> Path:
    """The path with ~ expanded, if a file is there. `what` names the kind of file in errors."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a {what}, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if os.path.isdir(file):
        raise InputError(f"'{path}' is a folder. Give the path of a {what}.")
    if not os.path.exists(file):
        raise InputError(f"The {what} '{path}' does not exist. Check the path.")
    return file


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file to read. The stream keeps the old content if a save then replaces the file."""
    try:
        with _patiently(lambda: Path(path).expanduser().open("rb")) as stream:
            yield stream
    except OSError as error:
        raise InputError(
            f"Cannot read '{path}': {error.strerror or error}. "
            "Check that you may read it, and that no other program has locked it."
        ) from error


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths name the same file, which need not exist yet."""
    one, other = (Path(path).expanduser().resolve() for path in (first, second))
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def check_writable(path: PathLike) -> None:
    """Fail now, and not after the work, if `replacing(path)` could not write."""
    with _reported(path):
        if scratch := _scratch_beside(path):
            _patiently(scratch.unlink)


def check_output(output: PathLike | None, inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would overwrite an input."""
    if output is None:
        return
    check_writable(output)
    if any(file is not None and same_file(output, file) for file in inputs):
        raise InputError(
            f"'{output}' is one of the inputs, and would be lost. Choose another name."
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is whole and on the disk."""
    with _reported(path):
        scratch = _scratch_beside(path)
        if scratch is None:
            yield Path(path).expanduser()
            return
        try:
            yield scratch
            # Network drives and quotas may report a lack of room only when the file is synced.
            with _patiently(lambda: scratch.open("rb+")) as written:
                os.fsync(written.fileno())
            _patiently(lambda: scratch.replace(Path(path).expanduser().resolve()))
        finally:
            with suppress(OSError):
                _patiently(scratch.unlink)


def _patiently(action: Callable[[], Result]) -> Result:
    """Try `action` for a second, since on Windows a virus scanner or a reader locks a file."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _scratch_beside(path: PathLike) -> Path | None:
    """A new empty file in the folder of `path`.

    It is None if `path` is a device or a pipe, which must be written to and not replaced.
    """
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"Cannot write '{path}': it is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        return None
    scratch = target.resolve().with_name(f".{secrets.token_hex(6)}.tmp")
    # The new file takes the old one's permissions, so that a private file stays private.
    scratch.touch(stat.S_IMODE(target.stat().st_mode) | 0o600 if target.exists() else 0o666, False)
    return scratch


@contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    """Turn a failure to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write '{path}': {error.strerror or error}. "
            "Choose a folder that exists, has room and may be written to, and close any program "
            "that has the file open."
        ) from error
