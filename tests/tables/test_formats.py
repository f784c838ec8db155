"""The files of statistical programs, Feather, JSON and Arrow streams."""

import datetime as dt
import gzip
import pickle
import sqlite3
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import drbart as db
from drbart._data.training import read_training
from drbart._tables import readstat
from drbart._tables.sheet import open_table

pytestmark = pytest.mark.filterwarnings("error")

NAN, SAMPLES = np.nan, Path(__file__).with_name("samples")
DAYS = [1_706_659_200, NAN, -315_619_200]
FRAME = pd.DataFrame({"wage": [1.5, None, 3], "town": ["Oslo", None, "Zürich"]})


def check(sheet, name, kind, expected):
    """`expected` are the column's numbers, or for a category, each row's level."""
    column = sheet.read(name)
    assert column.kind == kind
    if column.levels:
        assert [None if np.isnan(v) else column.levels[int(v)] for v in column.values] == expected
    else:
        assert_array_equal(column.values, expected)
    return column


def check_frame(sheet):
    check(sheet, "wage", "number", [1.5, NAN, 3])
    check(sheet, "town", "category", ["Oslo", None, "Zürich"])


@pytest.mark.parametrize("file", ["table.rds", "table.rda"])
def test_r(file):
    sheet = open_table(SAMPLES / file)
    assert sheet.index.tolist() == ["a", "b", "c"]
    check(sheet, "wage", "number", [1.5, NAN, 3])
    check(sheet, "staff", "number", [1, NAN, 3])
    check(sheet, "open", "number", [1, NAN, 0])
    check(sheet, "country", "category", ["Côte d'Ivoire", None, "NA"])
    assert check(sheet, "size", "ordered", ["small", "large", None]).levels == ("small", "large")
    check(sheet, "day", "date", DAYS)
    check(sheet, "at", "date", [DAYS[0] + 9 * 3600, NAN, 1_717_192_800])
    check(sheet, "wait", "duration", [3600, NAN, 9000])
    check(sheet, "sorted", "number", [1, 2, 3])
    check(sheet, "code", "category", ["2", None, "1"])
    check(sheet, "sex", "category", ["male", "female", "male"])
    check(sheet, "age", "number", [30, NAN, NAN])
    check(sheet, "scaled", "number", [-1, 0, 1])
    for name, what in ("pairs", "matrix"), ("lists", "list"):
        with pytest.raises(db.InputError, match=f"'{name}' is an R {what}"):
            sheet.read(name)


def test_an_r_workspace_of_several_tables_is_refused():
    with pytest.raises(db.InputError, match=r"data frames 'table', 'other'.*saveRDS"):
        open_table(SAMPLES / "two.rda")


def test_spss(tmp_path):
    columns = {
        "y": np.arange(12.0) ** 0.5,
        "sex": [1, 2, 9] * 4,
        "health": [3, 1, 2] * 4,
        "age": [30, 99, -2] * 4,
        "trust": [1, 3, 5] * 4,
        "state": ["NY", "XX", "CA"] * 4,
        "died": [0, 1, 1] * 4,
        "day": [dt.date(2024, 1, 31), None, dt.date(1960, 1, 1)] * 4,
    }
    labels = {
        "sex": {1: "male", 2: "female", 9: "refused"},
        "health": {1: "poor", 2: "fair", 3: "good"},
        "age": {99: "refused"},
        "trust": {1: "none", 5: "full"},
        "state": {"NY": "New York"},
        "died": {0: "alive", 1: "dead"},
    }
    missing = {"sex": [9], "age": [99, {"lo": -9, "hi": -1}], "state": ["XX"]}
    pyreadstat.write_sav(
        pd.DataFrame(columns),
        tmp_path / "survey",
        compress=True,
        variable_value_labels=labels,
        missing_ranges=missing,
        variable_measure={"health": "ordinal"},
    )
    sheet = open_table(tmp_path / "survey")
    check(sheet, "sex", "category", ["male", "female", None] * 4)
    health = check(sheet, "health", "ordered", ["good", "poor", "fair"] * 4)
    assert health.levels == ("poor", "fair", "good")
    check(sheet, "age", "number", [30, NAN, NAN] * 4)
    check(sheet, "state", "category", ["New York", None, "CA"] * 4)
    check(sheet, "day", "date", DAYS * 4)
    with pytest.warns(db.DataWarning, match=r"some have labels \(1 is 'none'\)"):
        check(sheet, "trust", "number", [1, 3, 5] * 4)
    model = db.DRBART(response="y", covariates=[], censoring=db.Censoring(event="died"))
    assert read_training(sheet, model).response.censored.tolist() == [True, False, False] * 4


def test_an_ordered_event_column_is_read_by_its_levels_and_not_by_their_order():
    died = pd.Categorical([1, 1, 0] * 4, [1, 0], ordered=True)
    model = db.DRBART(response="y", censoring=db.Censoring(event="died"))
    response = read_training({"y": np.arange(12) ** 0.5, "died": died}, model).response
    assert response.censored.tolist() == [False, False, True] * 4


def test_a_sas_data_set():
    sheet = open_table(SAMPLES / "table.sas7bdat.gz")
    check(sheet, "wage", "number", [1.5, NAN, 3])
    check(sheet, "country", "category", ["Côte d'Ivoire", None, "NA"])
    check(sheet, "day", "date", DAYS)


@pytest.fixture
def transport(tmp_path):
    formats = {"wage": "DOLLAR8.2", "sex": "SEXF."}
    frame = FRAME.assign(sex=[1.0, 2, 1])
    pyreadstat.write_xport(frame, tmp_path / "t.xpt", variable_format=formats)
    return tmp_path / "t.xpt"


def test_sas_codes_warn_unless_a_catalogue_labels_them(transport, monkeypatch):
    sheet = open_table(transport)
    check_frame(sheet)
    with pytest.warns(db.DataWarning, match=r"format SEXF.*formats\.sas7bcat"):
        check(sheet, "sex", "number", [1, 2, 1])

    # Only SAS writes a catalogue, so this stands in for what pyreadstat finds in one.
    about = SimpleNamespace(value_labels={"SEXF": {1.0: "male", 2.0: "female", "A": "refused"}})
    real, catalogue = readstat.read, readstat.Found(None, about, False)
    monkeypatch.setattr(readstat, "read", lambda *own: catalogue if "cat" in own[0] else real(*own))
    transport.with_name("formats.sas7bcat").touch()
    check(open_table(transport), "sex", "category", ["male", "female", "male"])


def test_a_transport_file_is_never_read_in_part(transport):
    whole = transport.read_bytes()
    for content, message in (whole[:-30], "cut short"), (whole + whole[240:], "holds 2 SAS tables"):
        transport.write_bytes(content)
        with pytest.raises(db.InputError, match=message):
            open_table(transport)


def test_a_transport_file_in_a_windows_code_page(transport):
    transport.write_bytes(transport.read_bytes().replace("Zürich".encode(), b"Z\xfcrich "))
    with pytest.warns(db.DataWarning, match="Windows-1252"):
        check_frame(open_table(transport))


def test_a_reader_that_crashes_leaves_python_running(transport, monkeypatch):
    monkeypatch.setattr(readstat, "_SCRIPT", "import os; os._exit(139)")
    with pytest.raises(db.InputError, match="as SAS: its reader crashed"):
        open_table(transport)


def write_stream(path):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table)


def json_lines(encoding):
    text = FRAME.to_json(orient="records", lines=True, force_ascii=False).replace("\n", "\r\n\r\n")
    return lambda path: path.write_bytes(text.encode(encoding))


@pytest.mark.parametrize(
    "write",
    [
        FRAME.to_feather,
        pl.from_pandas(FRAME).write_ipc,
        write_stream,
        json_lines("utf-8-sig"),
        json_lines("utf-16"),
        lambda path: FRAME.to_json(path, orient="records", lines=True, compression="gzip"),
        lambda path: FRAME.to_json(path, orient="records", indent=2),
        FRAME.to_json,
        lambda path: path.write_text(
            '{"wage": 1.5, "town": "Oslo"}\n{}\n{"town": "Z\\u00fcrich", "wage": 3, "more": [1]}'
        ),
    ],
)
def test_feather_and_json(tmp_path, write):
    write(tmp_path / "table")
    check_frame(open_table(tmp_path / "table"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"x": 1}\n{"x": 2}\n{"x": ', "Line 3 .* not valid JSON"),
        (b'{"x": 1}\n{"x": 2, "x": 3}\n', "Line 2 .* the key 'x' twice"),
        (b'{"x": 1}\n[2]\n', "Row 1 .* not a JSON object"),
        (b'{"x": 1}\n{"x": {"y": 2}}\n', "not a single value"),
        (b'{"x": 1}\n{"x": ' + b"[" * 100_000, "Line 2 .* not valid JSON"),
        (b'{"x": "\xe9"}', "not in UTF-8"),
        (b"ARROW1\0\0 cut short", "as Feather"),
        (b"$FL2@(#) cut short", "as SPSS"),
        (gzip.decompress((SAMPLES / "table.rds").read_bytes())[:200], "as an R file"),
        (pickle.dumps(FRAME), "a Python pickle"),
        (b"<!DOCTYPE html><table>", "a web page"),
        (b"\x28\xb5\x2f\xfd\0\0", "Zstandard"),
        (bytes(range(0, 256, 2)) + b"\0\xd8" * 50, "is not text, Excel, .* SAS or R data"),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(db.InputError, match=message):
        open_table(tmp_path / "table").read("x")


def test_formats_that_are_not_read_are_named(tmp_path):
    savemat(tmp_path / "a.mat", {"x": [1.0]})
    np.savez(tmp_path / "a.npz", x=[1.0])
    database = sqlite3.connect(tmp_path / "a.db")
    database.execute("create table t (x)")
    database.close()
    with zipfile.ZipFile(tmp_path / "a.docx", "w") as document:
        document.writestr("word/document.xml", "")
    (tmp_path / "a.jmp").write_bytes(b"\xff\xff\0\0\3\0\0\0")
    saved = SAMPLES.parents[1] / "saved/format-1/paper.nc"
    names = {"a.mat": "MATLAB", "a.npz": "NumPy", "a.db": "SQLite", "a.docx": "Word"}
    for file, name in (names | {"a.jmp": "JMP", saved: "netCDF"}).items():
        with pytest.raises(db.InputError, match=name):
            open_table(tmp_path / file)


@pytest.mark.parametrize("name", ["X", "A", "RDX3", "ORC", "CDF", "{x}", "[id]", "HEADER"])
def test_a_text_file_that_starts_as_another_format_does_is_still_text(tmp_path, name):
    (tmp_path / "table").write_text(f"{name}\n2\n3\n")
    check(open_table(tmp_path / "table"), name, "number", [2, 3])


@pytest.mark.parametrize(
    ("module", "start", "form"),
    [("pyreadstat", b"$FL2@", "SPSS"), ("pyarrow.ipc", b"ARROW1\0", "Feather")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, start, form):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "table").write_bytes(start)
    with pytest.raises(db.InputError, match=f"{form} files needs py.*extra 'files'"):
        open_table(tmp_path / "table")


class Stream:
    """A table of some library that drbart has never heard of."""

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.Table.from_pandas(FRAME).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "table",
    [
        Stream,
        lambda: pa.Table.from_pandas(FRAME).to_reader(max_chunksize=1),
        lambda: narwhals.from_native(FRAME),
        lambda: narwhals.from_native(pl.from_pandas(FRAME).lazy()),
    ],
)
def test_any_arrow_stream(table):
    check_frame(open_table(table()))


@pytest.mark.parametrize("column", [FRAME.wage, pl.Series([1]), pa.chunked_array([[1]])])
def test_a_stream_of_one_column_is_not_a_table(column):
    with pytest.raises(db.InputError, match="should be a data frame"):
        open_table(column)
