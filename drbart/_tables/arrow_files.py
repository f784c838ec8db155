"""Parquet and Feather files, which pyarrow reads."""

import io

from drbart._files import PathLike
from drbart._tables.column import Source
from drbart._tables.frames import from_arrow_table
from drbart._tables.libraries import optional, reading_as

ARROW_STREAM = b"\xff\xff\xff\xff"
"""The first bytes of Arrow's streaming format, which is Feather without its header and index."""


def read_parquet(content: bytes, path: PathLike) -> Source:
    parquet = optional("pyarrow.parquet", "Parquet")
    with reading_as(path, "Parquet"):
        table = parquet.ParquetFile(io.BytesIO(content)).read()
        table.validate(full=True)
        return from_arrow_table(table)


def read_feather(content: bytes, path: PathLike) -> Source:
    ipc = optional("pyarrow.ipc", "Feather")
    with reading_as(path, "Feather"):
        reader = ipc.open_stream if content.startswith(ARROW_STREAM) else ipc.open_file
        table = reader(content).read_all()
        table.validate(full=True)
        return from_arrow_table(table)
