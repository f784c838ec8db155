"""Opening a data file as what its first bytes say it is, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Collection
from typing import IO, Any

from drbart._errors import InputError, listing
from drbart._files import PathLike, existing_file
from drbart._tables.arrow_files import ARROW_STREAM, read_feather, read_parquet
from drbart._tables.column import Source
from drbart._tables.json_file import is_json, read_json
from drbart._tables.labelled import read_sas, read_spss, read_stata
from drbart._tables.r_files import read_r
from drbart._tables.text_file import decode, read_delimited
from drbart._tables.unread import refuse_unread
from drbart._tables.workbooks import read_excel

MOST_BYTES = 2**32
"""The greatest size of a file, once it is unpacked."""

_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_OTHER_ZIPS = {
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}

_READERS: dict[bytes, Callable[[bytes, PathLike], Source]] = {
    _ZIP + rb"|\xd0\xcf\x11\xe0": read_excel,
    rb"PAR1.*\0": read_parquet,
    rb"ARROW1\0|" + ARROW_STREAM: read_feather,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": read_stata,
    rb"\$FL[23]@|.{40}ASCII SPSS PORT FILE": read_spss,
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": read_sas,
    rb"RD[AX][23]\r?\n[AX]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\s+\d{6}\s+(131840|197888)": read_r,
}
"""The reader of each format but plain text, under a pattern for its first bytes."""


def read_file(path: PathLike, known: Collection[str]) -> Source:
    """The cells of a file. `known` are the names of any columns that it is expected to have."""
    file = existing_file(path, "data file")
    try:
        _check_size(file.stat().st_size, path)
        with file.open("rb") as stream:
            content = _unpacked(_read(stream, path), path)
    except InputError:
        raise
    except (
        *(OSError, EOFError, RuntimeError, ValueError),
        *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error),
    ) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read '{path}': {reason}. Check that the file is whole and may be read."
        ) from None
    for start, read in _READERS.items():
        if re.match(start, content, re.DOTALL):
            return read(content, path)
    refuse_unread(content, path)
    text, guessed = decode(content, path)
    if is_json(text) and guessed:
        raise InputError(f"'{path}' is JSON, but is not in UTF-8 as JSON must be. Save it as that.")
    return read_json(text, path) if is_json(text) else read_delimited(text, guessed, path, known)


def _unpacked(content: bytes, path: PathLike) -> bytes:
    """The content, decompressed and taken out of any archive. A workbook is a zip, but is kept."""
    for start, unpack in _PACKED.items():
        if content.startswith(start):
            content = _read(unpack(io.BytesIO(content)), path)
            break
    if content.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(sum(member.file_size for member in archive.infolist()), path)
        for part in _OTHER_ZIPS.keys() & archive.namelist():
            raise InputError(f"'{path}' is {_OTHER_ZIPS[part]}. Export the table as CSV or Excel.")
        if not _WORKBOOK_PARTS & set(archive.namelist()):
            files = [member.filename for member in archive.infolist() if not member.is_dir()]
            return archive.read(_only(files, path))
    elif content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]:
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            member = tar.extractfile(_only([m.name for m in tar if m.isfile()], path))
            assert member is not None
            return _read(member, path)
    return content


def _only(names: list[str], path: PathLike) -> str:
    """The name of an archive's one file, ignoring the hidden ones that macOS adds."""
    names = [name for name in names if not name.rpartition("/")[2].startswith(".")]
    if len(names) != 1:
        raise InputError(f"'{path}' should hold one file, and holds {listing(names)}. Unpack it.")
    return names[0]


def _read(stream: IO[bytes], path: PathLike) -> bytes:
    """The whole stream, read in blocks so that an oversized one is refused before memory fills."""
    content = io.BytesIO()
    while block := stream.read(2**24):
        content.write(block)
        _check_size(content.tell(), path)
    return content.getvalue()


def _check_size(size: int, path: PathLike) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"'{path}' holds more than {MOST_BYTES:,} bytes, the limit for a data file. "
            "Keep only the columns and rows that are needed, or pass a data frame."
        )
