"""Parquet and Stata files, each by way of a library that knows the format."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import pandas as pd

from drbart._errors import DataWarning, InputError, warn
from drbart._files import PathLike
from drbart._tables.column import Kind
from drbart._tables.frames import from_arrow_table
from drbart._tables.source import Source


def read_parquet(content: bytes, path: PathLike) -> Source:
    parquet = optional("pyarrow.parquet", "Parquet")
    with reading(path, "Parquet"):
        table = parquet.ParquetFile(io.BytesIO(content)).read()
        table.validate(full=True)
        return from_arrow_table(table)


def read_stata(content: bytes, path: PathLike) -> Source:
    """A column is a category if all its values have labels, and numbers if only some do."""
    with reading(path, "Stata"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        tables = reader.value_labels()
        # pandas has no public way to tell which table of labels a column uses.
        labels = [tables.get(name, {}) for name in reader._lbllist]

    def cells(position: int, kind: Kind | None) -> pd.Series:
        codes, names = frame.iloc[:, position], labels[position]
        labelled = codes.dropna().isin(names)
        if kind in (None, "number") and labelled.any() and not labelled.all():
            code = codes.dropna()[labelled].iloc[0]
            warn(
                f"Column {codes.name!r} is read as numbers, though some have labels ({code:g} is "
                f"{names[code]!r}). If such a code means missing, recode it first.",
                DataWarning,
            )
        if not names or kind == "number" or (kind is None and not labelled.all()):
            return codes
        named = codes.map(lambda code: names.get(code, code), na_action="ignore")
        return named.astype("category")

    return Source([str(name) for name in frame.columns], frame.index, cells)


def optional(module: str, form: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"Reading {form} files needs {package}, which the extra 'files' brings. "
            f"Install it with `pip install {package}`, or save the table as CSV."
        ) from None


@contextmanager
def reading(path: PathLike, form: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged file can trip a reader anywhere.
        reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read '{path}' as {form}: {reason}. Save it again, or save it as CSV."
        ) from None
