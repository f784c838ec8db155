"""The folder in which compiled programs are kept, from one process to the next.

An entry's name is a hash of everything that its content depends on, so a stale one is never found.
Nothing here raises an error: an entry that cannot be read or written is simply made again.
"""

import hashlib
import os
import platform
import stat
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from drbart._errors import InputError
from drbart._files import cache_folder, replacing
from drbart._machine import processor

SETTING = "DRBART_CACHE"
"""The environment variable that names another folder for the entries, or says "off"."""

_OFF = "off", "0", "false", "no"
_MOST_BYTES = 2**28
_SUFFIX = ".drbart"
_DIGEST_BYTES = hashlib.sha256().digest_size
_LIBRARIES = "jax", "jaxlib", "numpy", "numpyro", "scipy"
_PACKAGE = Path(__file__).parent


def read(description: str) -> bytes | None:
    """What was written under this description, or None if that is absent or damaged."""
    with suppress(OSError, RuntimeError):
        if (entry := _entry(description)) and _is_private(entry):
            whole = entry.read_bytes()
            content = whole[_DIGEST_BYTES:]
            if whole[:_DIGEST_BYTES] == _checksum(entry, content):
                with suppress(OSError):
                    os.utime(entry)  # The entries that were used longest ago are the first to go.
                return content
    return None


def write(description: str, content: bytes) -> None:
    with suppress(OSError, RuntimeError, InputError):
        if entry := _entry(description):
            with replacing(entry) as scratch:
                scratch.chmod(0o600)
                scratch.write_bytes(_checksum(entry, content) + content)
            _prune(entry.parent)


def _entry(description: str) -> Path | None:
    """The file for a description, or None if there is no cache that can be trusted."""
    chosen = os.environ.get(SETTING, "")
    # If drbart was upgraded or edited while Python ran, its files no longer say what is running.
    if chosen.lower() in _OFF or None in (_SOURCE, *_INSTALLED) or _source() != _SOURCE:
        return None
    folder = (Path(os.path.expanduser(chosen)) if chosen else cache_folder()) / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder):
        return None
    surroundings = _SOURCE, _INSTALLED, _machine(), os.environ.get("XLA_FLAGS"), description
    return folder / (hashlib.sha256(repr(surroundings).encode()).hexdigest() + _SUFFIX)


def _is_private(path: Path) -> bool:
    """Whether only this user can write there. Loading an entry runs it, so nobody else may."""
    if not hasattr(os, "getuid"):  # Windows keeps each user's own folders private.
        return True
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _prune(folder: Path) -> None:
    """Delete the least recently used entries, until the rest are within the bound."""
    entries = [(entry.stat(), entry) for entry in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, entry in sorted(entries, key=lambda own: -own[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            entry.unlink(missing_ok=True)


def _source() -> str | None:
    """A hash of drbart's own code, or None if its files cannot be read, as in a frozen program."""
    digest, files = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(file.relative_to(_PACKAGE).as_posix().encode() + file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


def _version(library: str) -> str | None:
    with suppress(PackageNotFoundError):
        return version(library)
    return None


@cache
def _machine() -> tuple[str, ...]:
    return sys.version, platform.platform(), processor()


_SOURCE = _source()
_INSTALLED = tuple(map(_version, _LIBRARIES))
