"""Stata, SPSS and SAS files, in which a column may hold codes that have labels."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from drbart._errors import DataWarning, InputError, readable, warn
from drbart._files import PathLike, reading
from drbart._tables import readstat
from drbart._tables.column import Kind, Source
from drbart._tables.libraries import reading_as

_NUMBER_FORMAT = re.compile(
    r"(BESTD?|BESTX|(COMMA|DOLLAR|EURO|NUM)X?|NL(NUM|MNY|PCT)\w*|PERCENTN?|NEGPAREN|PVALUE|[DEFZ]?)",
    re.IGNORECASE,
)
"""The formats that SAS itself has for plain numbers, without their widths."""

_RECORD_BYTES = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) ")
"""The start of each table in a SAS transport file."""


def with_labels(
    codes: pd.Series, labels: Mapping[Any, str], kind: Kind | None, ordered: bool = False
) -> pd.Series:
    """A column's cells. It is a category of its labels if all its values have one."""
    labelled = codes.dropna().isin(labels)
    numeric = codes.dtype.kind in "iuf"
    if numeric and kind in (None, "number") and labelled.any() and not labelled.all():
        code = codes.dropna()[labelled].iloc[0]
        warn(
            f"Column {codes.name!r} is read as numbers, though some have labels ({readable(code)} "
            f"is {labels[code]!r}). If such a code means missing, recode it first.",
            DataWarning,
        )
    if not labels or kind == "number" or (numeric and kind is None and not labelled.all()):
        return codes
    names = {code: labels.get(code, code) for code in sorted({*labels, *codes.dropna()})}
    levels = pd.Index(dict.fromkeys(names.values()).keys(), dtype=object)
    return codes.map(names).astype(pd.CategoricalDtype(levels, ordered))


def read_stata(content: bytes, path: PathLike) -> Source:
    with reading_as(path, "Stata"), pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        tables = reader.value_labels()
        # pandas has no public way to tell which table of labels a column uses.
        labels = [tables.get(name, {}) for name in reader._lbllist]
    names = [str(name) for name in frame.columns]
    return Source(
        names, frame.index, lambda i, kind: with_labels(frame.iloc[:, i], labels[i], kind)
    )


def read_spss(content: bytes, path: PathLike) -> Source:
    """Declared missing values are missing, and the labels of an ordinal variable are ordered."""
    function = "read_sav" if content.startswith(b"$FL") else "read_por"
    frame, about, guessed = readstat.read(function, content, path, "SPSS")
    names = list(frame.columns)

    def cells(position: int, kind: Kind | None) -> pd.Series:
        name = names[position]
        ordered = about.variable_measure.get(name) == "ordinal"
        return with_labels(frame[name], about.variable_value_labels.get(name, {}), kind, ordered)

    return Source(names, pd.RangeIndex(len(frame)), cells, code_page_guessed=guessed)


def read_sas(content: bytes, path: PathLike) -> Source:
    """A data set or a transport file. SAS keeps labels apart, in a catalogue of formats."""
    transport = content.startswith(b"HEADER")
    if transport and (tables := len(_MEMBER.findall(content))) > 1:
        raise InputError(f"'{path}' holds {tables} SAS tables. Export the one that you want alone.")
    # A transport file does not count its rows, so the reader takes part of one for the whole.
    if transport and len(content) % _RECORD_BYTES:
        raise InputError(f"The SAS file '{path}' is cut short. Download it or export it again.")
    function = "read_xport" if transport else "read_sas7bdat"
    frame, about, guessed = readstat.read(function, content, path, "SAS")
    names, formats = list(frame.columns), _catalogue(path)

    def cells(position: int, kind: Kind | None) -> pd.Series:
        codes = frame[names[position]]
        written = (about.original_variable_types.get(codes.name) or "").rstrip("0123456789.")
        labels = formats.get(written.upper(), {})
        unknown = not labels and not _NUMBER_FORMAT.fullmatch(written)
        if unknown and kind is None and codes.dtype.kind == "f":
            warn(
                f"Column {codes.name!r} has the SAS format {written}, which is not in the file, so "
                "it is read as numbers. If they are codes, put formats.sas7bcat in the same "
                "folder, or list the column in the model's categorical=[...].",
                DataWarning,
            )
        return with_labels(codes, labels, kind)

    return Source(names, pd.RangeIndex(len(frame)), cells, code_page_guessed=guessed)


def _catalogue(path: PathLike) -> dict[str, dict[Any, str]]:
    """The labels of each format, from a catalogue with the table's name or with SAS's usual one."""
    table = Path(path).expanduser()
    for file in table.with_suffix(".sas7bcat"), table.with_name("formats.sas7bcat"):
        if file.is_file():
            with reading(file) as stream:
                found = readstat.read(
                    "read_sas7bcat", stream.read(), file, "SAS"
                ).about.value_labels
            # A label of one of SAS's missing values has no number for its code.
            return {
                name.upper().rstrip("0123456789."): {
                    code: label
                    for code, label in labels.items()
                    if isinstance(code, str) == name.startswith("$") and not pd.isna(code)
                }
                for name, labels in found.items()
            }
    return {}
