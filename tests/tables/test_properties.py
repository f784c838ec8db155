"""A table reads back as it was written or is refused, and no file raises another error."""

import contextlib
import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from drbart._errors import DataWarning, InputError
from drbart._tables.sheet import open_table

pytestmark = pytest.mark.filterwarnings("ignore::drbart.DataWarning")

WORDS = ["Oslo", "New York", "Zürich", "a, b", "c;d", 'say "so"', "x|y", "A1", "two\nlines"]
VALUES = {
    "count": st.integers(-(10**7), 10**7) | st.integers(0, 2000),
    "wage": st.integers(-(10**8), 10**8).map(lambda cents: cents / 100),
    "share": st.floats(-1e9, 1e9),
    "town": st.sampled_from(WORDS),
    "day": st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2050").date()),
    "wait": st.integers(0, 3 * 3600),
}
WAYS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t| "),
        "marks": st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")]),
        "date": st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]),
        "gap": st.sampled_from(["NA", ""]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "labels": st.sampled_from([None, "pandas", "R"]),
        "line_end": st.sampled_from(["\n", "\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    }
)


@st.composite
def tables(draw):
    """A table with no missing value in its first row, which shows each kind, or in its last."""
    names = draw(st.lists(st.sampled_from(list(VALUES)), min_size=2, max_size=4, unique=True))
    whole = st.fixed_dictionaries({name: VALUES[name] for name in names})
    gappy = st.fixed_dictionaries({name: st.none() | VALUES[name] for name in names})
    return [draw(whole), *draw(st.lists(gappy, max_size=5)), draw(whole)]


def spelled(name, value, way):
    mark, thousands = way["marks"]
    if value is None:
        return way["gap"]
    if name == "day":
        return value.strftime(way["date"])
    if name == "wait":
        return f"{value // 3600}:{value // 60 % 60:02}:{value % 60:02}"
    if name == "town":
        return value
    text = {
        "count": f"{value:,}",
        "wage": f"{value:,.2f}",
    }.get(name, repr(value))
    return text.translate({ord("."): mark, ord(","): thousands})


def written(rows, way):
    lines = [list(rows[0]), *([spelled(k, row[k], way) for k in rows[0]] for row in rows)]
    if way["labels"]:
        lines = [[str(i or ""), *line] for i, line in enumerate(lines)]
        lines[0] = lines[0][way["labels"] == "R" :]
    text = io.StringIO()
    options = {"quoting": way["quoting"], "lineterminator": way["line_end"]}
    csv.writer(text, delimiter=way["separator"], **options).writerows(lines)
    return text.getvalue().encode(way["encoding"])


def opened(folder, content):
    (folder / "table").write_bytes(content)
    return open_table(folder / "table")


def assert_read_back(sheet, rows, name):
    found, meant = sheet.read(name), open_table(pd.DataFrame(rows)).read(name)
    assert found.levels == meant.levels
    assert_array_equal(found.values, meant.values)


@settings(max_examples=120)
@given(tables(), WAYS)
def test_a_table_reads_back_as_it_was_or_is_refused(tmp_path_factory, rows, way):
    # Whole numbers such as 1.234 cannot be told from decimals, unless a column shows the mark.
    rows = [row | {"half": 0.5} if way["marks"] == (",", ".") else row for row in rows]
    with contextlib.suppress(InputError):
        sheet = opened(tmp_path_factory.getbasetemp(), written(rows, way))
        for name in rows[0]:
            with contextlib.suppress(InputError, DataWarning), warnings.catch_warnings():
                warnings.filterwarnings("error", ".*either decimals or thousands")
                assert_read_back(sheet, rows, name)


@given(tables(), st.sampled_from(",;\t "), st.booleans())
def test_what_pandas_writes_is_not_refused(tmp_path_factory, rows, separator, index):
    rows = [{"n": -1, "half": 0.5} | row for row in rows]
    text = pd.DataFrame(rows).to_csv(sep=separator, index=index)
    try:
        sheet = opened(tmp_path_factory.getbasetemp(), text.encode())
    except InputError as error:
        if "totals" not in str(error):
            raise
    else:
        for name in rows[0]:
            assert_read_back(sheet, rows, name)


PIECES = [
    *'\n\n\n,,;;\t|  "" .-:/#$%0119\r\0\x1a\ufeff\xa0\u2028é٣²',
    *("x", "NA", "1.234", "1,5", "1e999", "9" * 400, "inf", "58:30", "1:02:03", "10 m2", "Total"),
    *("2024-01-31", "01/2024", "2024-W60", "T10:00+99", "0000-01-01", "sep=", "true", "PT1M"),
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map(lambda parts: "".join(parts).encode())
STARTS = st.sampled_from([b"", b"x\n", b"x,y\n", b"x;y\n1;2\n3;4\n", b"x y\n", b'"x" "y"\n'])


def binary_files():
    frame = pd.DataFrame({"x": [1.5, 2], "town": ["a", "b"]})
    stata, excel = io.BytesIO(), io.BytesIO()
    frame.to_stata(stata, time_stamp=pd.Timestamp("2024"))
    frame.to_excel(excel)
    packed = gzip.compress(frame.to_csv().encode(), mtime=0)
    return [stata.getvalue(), excel.getvalue(), frame.to_parquet(), packed]


@st.composite
def damaged(draw, files=binary_files()):  # noqa: B008
    content = files[draw(st.integers(0, len(files) - 1))]
    at, patch = draw(st.integers(0, 5000)) % len(content), draw(st.binary(max_size=4))
    return content[:at] + patch + content[at + len(patch) :] * draw(st.booleans())


@settings(max_examples=200)
@given(st.binary() | st.builds(bytes.__add__, STARTS, TEXTS) | damaged())
def test_any_bytes_give_columns_or_an_input_error(tmp_path_factory, content):
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        sheet = opened(tmp_path_factory.getbasetemp(), content)
        for name in sheet.names:
            for kind in None, "number", "date", "duration", "category":
                with contextlib.suppress(InputError):
                    values = sheet.read(name, kind).values
                    assert (values.shape, values.dtype) == ((len(sheet),), np.float64)
        sheet.notations()
