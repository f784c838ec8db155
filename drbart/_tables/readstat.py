"""Calling pyreadstat in a process of its own, since a damaged file can crash its C library.

A crash in the user's process would lose everything that their notebook holds.
"""

import os
import pickle
import subprocess
import sys
from typing import Any, NamedTuple

import pandas as pd

from drbart._files import PathLike
from drbart._tables.libraries import optional, reading_as

_SCRIPT = """
import io, pickle, sys
import pyreadstat

read, content = getattr(pyreadstat, sys.argv[1]), sys.stdin.buffer.read()
try:
    try:
        result = *read(io.BytesIO(content)), False
    except UnicodeDecodeError:
        result = *read(io.BytesIO(content), encoding="windows-1252"), True
except Exception as error:
    result = str(error)
pickle.dump(result, sys.stdout.buffer)
"""


class Found(NamedTuple):
    frame: pd.DataFrame
    about: Any
    """pyreadstat's metadata, with the labels and the formats."""
    code_page_guessed: bool


def read(function: str, content: bytes, path: PathLike, form: str) -> Found:
    """What one of pyreadstat's functions makes of a file. `form` names its format in errors."""
    optional("pyreadstat", form)
    with reading_as(path, form):
        done = subprocess.run(
            [sys.executable, "-P", "-c", _SCRIPT, function],
            input=content,
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        if done.returncode:
            raise ValueError("its reader crashed, so the file is likely to be damaged")
        result = pickle.loads(done.stdout)
        if isinstance(result, str):
            raise ValueError(result)
    return Found(*result)
