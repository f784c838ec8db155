"""A data frame in one of R's .rds or .rda files.

rdata parses the file, and runs nothing in it. Its own conversion would give dates as bare numbers,
ignore declared missing values, and fail on a whole file for one odd column. So each column is
converted here, when it is asked for.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drbart._errors import InputError, listing
from drbart._files import PathLike
from drbart._tables.column import Kind, Source
from drbart._tables.labelled import with_labels
from drbart._tables.libraries import reading_as

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_VECTORS = {"LGL", "INT", "REAL", "STR"}


def read_r(content: bytes, path: PathLike) -> Source:
    """The data frame in an .rds file, or the only one among the objects of an .rda file."""
    from rdata.parser import parse_data

    with reading_as(path, "an R file"), warnings.catch_warnings(action="ignore"):
        parsed = parse_data(content)
        whole = _Object(parsed.object, parsed.extra.encoding or "utf-8")
        objects = whole.entries() if content.startswith(b"RD") else {"its object": whole}
        frames = {name: own for name, own in objects.items() if "data.frame" in own.classes}
        if len(frames) != 1:
            held = f"the data frames {listing(frames)}" if frames else "no data frame"
            raise InputError(
                f"'{path}' holds {held}. In R, save the one table with "
                'saveRDS(as.data.frame(table), "table.rds").'
            )
        (frame,) = frames.values()
        names, columns = [str(name) for name in frame.attribute("names")], frame.items()
        labels = _row_labels(frame.attribute("row.names"))

    def cells(position: int, kind: Kind | None) -> pd.Series:
        name, column = names[position], columns[position]
        with reading_as(path, "an R file"), warnings.catch_warnings(action="ignore"):
            values, value_labels = _converted(column) if column.is_vector else (None, {})
        if values is None or len(values) != len(labels):
            what = next(iter(column.classes), "matrix" if column.is_vector else "list")
            raise InputError(
                f"Column {name!r} is an R {what}, and not one value a row. In R, convert it or "
                "split it into plain columns. Or leave it out by listing the covariates."
            )
        return with_labels(values.rename(name), value_labels, kind)

    return Source(names, labels, cells)


class _Object:
    """An R object as rdata has parsed it."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self._parsed, self._encoding = parsed.referenced_object or parsed, encoding

    @property
    def is_vector(self) -> bool:
        return self._parsed.info.type.name in _VECTORS

    @property
    def classes(self) -> list[str]:
        return list(self.attribute("class"))

    @property
    def attributes(self) -> dict[str, "_Object"]:
        found = self._parsed.attributes
        return {} if found is None else self._part(found).entries()

    def attribute(self, name: str) -> Any:
        """The values of an attribute, of which an absent one has none."""
        return self.attributes[name].values() if name in self.attributes else np.empty(0)

    def values(self) -> Any:
        """A vector as an array, or a name as text. NA is masked, NaN or None."""
        from rdata.conversion import convert

        info = replace(self._parsed.info, object=False, attributes=False)
        return convert(
            replace(self._parsed, info=info, attributes=None), default_encoding=self._encoding
        )

    def items(self) -> list["_Object"]:
        """The items of a list, such as the columns of a data frame."""
        return [self._part(item) for item in self._parsed.value]

    def entries(self) -> dict[str, "_Object"]:
        """The named items of a linked list, which is how R stores attributes and workspaces."""
        entries, link = {}, self._parsed
        while link.info.type.name == "LIST":
            entries[self._part(link.tag).values()] = self._part(link.value[0])
            link = link.value[1]
        return entries

    def _part(self, parsed: Any) -> "_Object":
        return _Object(parsed, self._encoding)


def _row_labels(names: Any) -> pd.Index:
    """The rows' names. R stores the usual 1, 2, 3, ... as NA and their number."""
    if len(names) == 2 and np.ma.getmaskarray(names)[0]:
        return pd.RangeIndex(abs(int(names[1])))
    return pd.Index(np.asarray(names).tolist())


def _converted(column: _Object) -> tuple[pd.Series, dict[Any, str]]:
    """A vector as the pandas type that means the same, and any labels that haven has given it."""
    raw, classes = column.values(), column.classes
    if "integer64" in classes:  # These are stored as the bits of doubles.
        whole = np.asarray(raw, float).view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min), {}
    if raw.dtype.kind in "OUS":
        values = pd.Series(raw.tolist(), dtype=object)
    else:
        values = pd.Series(np.ma.filled(raw.astype(float), np.nan))
    if "factor" in classes:
        levels = column.attribute("levels").tolist()
        known = pd.CategoricalDtype(
            [own for own in levels if own is not None], "ordered" in classes
        )
        return values.map(dict(enumerate(levels, 1))).astype(known), {}
    if "Date" in classes:
        return _microseconds(values * _SECONDS["days"], "datetime64[us]"), {}
    if "POSIXct" in classes:
        return _microseconds(values, "datetime64[us]").dt.tz_localize("UTC"), {}
    if "difftime" in classes:
        return _microseconds(values * _SECONDS[column.attribute("units")[0]], "timedelta64[us]"), {}
    declared_missing = values.isin(column.attribute("na_values").tolist())
    if len(ends := column.attribute("na_range")):
        declared_missing |= values.between(*ends)
    labels, named = {}, column.attributes.get("labels")
    if named is not None and named.is_vector:
        pairs = zip(named.values().tolist(), named.attribute("names").tolist(), strict=False)
        labels = {code: label for code, label in pairs if not pd.isna(code)}
    return values.mask(declared_missing), labels


def _microseconds(seconds: pd.Series, unit: str) -> pd.Series:
    """Seconds as times or durations. One that is missing or infinite is missing."""
    known = np.abs(seconds.to_numpy()) < 9e12
    ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
    return pd.Series(ticks.view(unit)).where(known)
