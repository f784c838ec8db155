"""Formats that drbart does not read, recognised so that the error can name them."""

import re
from pathlib import Path

from drbart._errors import InputError
from drbart._files import PathLike

_EXPORT = "Export the table as CSV, or read it in Python and pass a data frame."
_UNPACK = "Unpack it first."
_PICKLE = (
    "Opening one can run any code. If you trust it, load it in Python and pass the data frame."
)

_SIGNATURES = [
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", _EXPORT),
    (rb"\x89HDF\r\n|CDF[\x01\x02\x05]", "an HDF5 or netCDF file, as a saved fit is", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb".{8}DUCK.\0", "a DuckDB database", _EXPORT),
    (rb"\0\x01\0\0Standard (Jet|ACE)", "an Access database", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"FEA1\0", "in the first version of Feather", "Save it again, with a current Arrow."),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80[\x02-\x05]", "a Python pickle", _PICKLE),
    (rb"\x0b\x0e\x0a[\x0c\xc1]", "a file of the R package qs", "Save it with saveRDS."),
    (rb"\x1c\0{7}ENCRYPTED", "an encrypted SPSS file", "Save it without a password."),
    (rb"\0{12}\xc2\xea\x81\x63", "a SAS catalogue of formats", "Give the .sas7bdat beside it."),
    (rb"\*\*COMPRESSED\*\* \*\*COMP", "a SAS CPORT file", "Restore it with PROC CIMPORT."),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "packed with Zstandard", _UNPACK),
    (rb"\x04\x22\x4d\x18", "packed with LZ4", _UNPACK),
    (rb"%PDF-\d", "a PDF document", "Give the table itself, as CSV."),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", "Give the table itself, as CSV."),
    (rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml |!doctype html|html[ >]))", "XML or a web page", _EXPORT),
]

_SUFFIXES = {
    ".dbf": "a dBase table",
    ".fst": "a file of the R package fst",
    ".jmp": "a JMP table",
    ".mtw": "a Minitab worksheet",
    ".orc": "an ORC file",
    ".wf1": "an EViews workfile",
}
"""Binary formats whose first bytes do not identify them."""


def refuse_unread(content: bytes, path: PathLike) -> None:
    """Raise an error that names the format, if it is one of those that are not read."""
    for signature, name, remedy in _SIGNATURES:
        if re.match(signature, content[:512], re.DOTALL):
            raise InputError(f"'{path}' is {name}, which drbart does not read as data. {remedy}")
    if b"\0" in content and (name := _SUFFIXES.get(Path(path).suffix.lower(), "")):
        raise InputError(f"'{path}' is {name}, which drbart does not read as data. {_EXPORT}")
