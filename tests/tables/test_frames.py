import datetime as dt
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from drbart._errors import InputError
from drbart._tables.sheet import open_table

NAN = np.nan
DAY = 86400
PLAIN = {
    "count": [3, None, 1],
    "wage": [0.1, 2.5, None],
    "member": [True, None, False],
    "city": ["Oslo", None, " Bern "],
    "born": [dt.date(1970, 1, 3), None, dt.date(1969, 12, 31)],
    "seen": [dt.datetime(1970, 1, 1, 0, 0, 1, 250000), dt.datetime(2001, 9, 9, 1, 46, 40), None],
    "wait": [dt.timedelta(minutes=2), None, dt.timedelta(days=-1)],
    "opens": [dt.time(9, 30), None, dt.time(0, 0, 1)],
    "price": [Decimal("1.10"), None, Decimal("2.25")],
    "nothing": [None, None, None],
}
EXPECTED = {
    "count": ("number", [3, NAN, 1], ()),
    "wage": ("number", [0.1, 2.5, NAN], ()),
    "member": ("number", [1, NAN, 0], ()),
    "city": ("category", [1, NAN, 0], ("Bern", "Oslo")),
    "born": ("date", [2 * DAY, NAN, -DAY], ()),
    "seen": ("date", [1.25, 1e9, NAN], ()),
    "wait": ("duration", [120, NAN, -DAY], ()),
    "opens": ("duration", [34200, NAN, 1], ()),
    "price": ("number", [1.1, NAN, 2.25], ()),
    "nothing": ("number", [NAN] * 3, ()),
}
CONTAINERS = {
    "lists": lambda: PLAIN,
    "pandas": lambda: pd.DataFrame(PLAIN),
    "objects": lambda: pd.DataFrame(PLAIN, dtype=object),
    "nullable": lambda: pd.DataFrame(PLAIN).convert_dtypes(),
    "arrow-backed": lambda: pa.table(PLAIN).to_pandas(types_mapper=pd.ArrowDtype),
    "series": lambda: dict(pd.DataFrame(PLAIN)),
    "dicts": lambda: pd.DataFrame(PLAIN).to_dict(),
    "polars": lambda: pl.DataFrame(PLAIN),
    "lazy": lambda: pl.LazyFrame(PLAIN),
    "polars series": lambda: pl.DataFrame(PLAIN).to_dict(),
    "arrow": lambda: pa.table(PLAIN),
    "batch": lambda: pa.record_batch(PLAIN),
    "arrow arrays": lambda: {name: pa.array(values) for name, values in PLAIN.items()},
}


def check(column, kind, values, levels=()):
    assert (column.kind, column.levels, column.values.dtype) == (kind, levels, np.float64)
    assert_array_equal(column.values, values)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_columns(container):
    sheet = open_table(CONTAINERS[container]())
    assert (sheet.names, len(sheet), list(sheet.index)) == (list(PLAIN), 3, [0, 1, 2])
    for name, expected in EXPECTED.items():
        check(sheet.read(name), *expected)
    check(sheet.read("count", "category"), "category", [1, NAN, 0], ("1", "3"))
    check(sheet.read("member", "category"), "category", [1, NAN, 0], ("False", "True"))
    for kind in "number", "date", "duration", "category", "ordered":
        check(sheet.read("nothing", kind), kind, [NAN] * 3)


@pytest.mark.parametrize(
    "suffix", ["csv", "tsv.gz", "csv.bz2", "csv.xz", "zip", "tar.gz", "parquet"]
)
def test_a_saved_frame_gives_the_same_columns_and_index(tmp_path, suffix):
    frame, path = pd.DataFrame(PLAIN, index=[7, 9, 8]), tmp_path / f"table.{suffix}"
    if suffix == "parquet":
        frame.to_parquet(path)
    else:
        frame.to_csv(path, sep="\t" if "tsv" in suffix else ",")
    sheet = open_table(path)
    assert (sheet.names, list(sheet.index)) == (list(PLAIN), [7, 9, 8])
    for name, expected in EXPECTED.items():
        check(sheet.read(name), *expected)


ORDER = ["low", "mid", "high"]
GRADES = ["high", None, "low"]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"x": pd.Categorical(GRADES, ORDER, ordered=True)}),
        {"x": pd.Categorical(GRADES, ORDER, ordered=True)},
        pl.DataFrame({"x": pl.Series(GRADES, dtype=pl.Enum(ORDER))}),
        pa.table({"x": pa.DictionaryArray.from_arrays([2, None, 0], ORDER, ordered=True)}),
    ],
)
def test_an_ordered_categorical_keeps_every_level_in_order(table):
    check(open_table(table).read("x"), "ordered", [2, NAN, 0], tuple(ORDER))
    check(open_table(table).read("x", "category"), "category", [0, NAN, 1], ("high", "low"))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Categorical([10, 9], [9, 10, 11]), ("category", [0, 1], ("10", "9"))),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ("category", [1, 0], ("a", "b"))),
        (pd.period_range("1970-01", periods=2, freq="M"), ("date", [0, 31 * DAY])),
        (pd.DatetimeIndex(["1970-01-01 01:00"], tz="Europe/Oslo"), ("date", [0])),
        (
            pl.Series([dt.datetime(1970, 1, 1, 1)]).dt.replace_time_zone("Europe/Oslo"),
            ("date", [0]),
        ),
        (np.array([2, "NaT"], "datetime64[D]"), ("date", [2 * DAY, NAN])),
        (np.array([1_500_000_000], "timedelta64[ns]"), ("duration", [1.5])),
        ([np.timedelta64(2, "m"), pd.Timedelta(1, "s"), pd.NaT], ("duration", [120, 1, NAN])),
        ([dt.date(9999, 12, 31), np.datetime64("1970-01-02")], ("date", [253402214400, DAY])),
        (np.ma.masked_less([0, 1, 2], 1), ("number", [NAN, 1, 2])),
        (pd.arrays.SparseArray([0, 0, 4]), ("number", [0, 0, 4])),
        (np.array([b"a", b"b"]), ("category", [0, 1], ("a", "b"))),
        ([np.inf, -(10**400), pd.NA, Decimal("NaN")], ("number", [np.inf, -np.inf, NAN, NAN])),
        (["a", NAN, "b", 1], ("category", [1, NAN, 2, 0], ("1", "a", "b"))),
        (np.array([1.5, 2], ">f8"), ("number", [1.5, 2])),
        (range(2), ("number", [0, 1])),
        ([], ("number", [])),
    ],
)
def test_less_common_types(values, expected):
    check(open_table({"x": values}).read("x"), *expected)


def test_a_scalar_fills_its_column():
    sheet = open_table({"x": [1, 2], "city": "Oslo", "day": np.datetime64("1970-01-02"), "z": None})
    check(sheet.read("city"), "category", [0, 0], ("Oslo",))
    check(sheet.read("day"), "date", [DAY, DAY])
    check(sheet.read("z"), "number", [NAN, NAN])
    assert len(open_table({"x": np.array(1.5)})) == 1


def test_the_callers_frame_is_left_alone():
    frame = pd.DataFrame({0: [1.0, 2.0]}, index=["a", "b"])
    sheet = open_table(frame)
    sheet.read("0").values[:] = 0
    assert (list(sheet.index), frame[0].tolist()) == (["a", "b"], [1, 2])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"Wages": [1]}, "no column 'wage'. Did you mean 'Wages'"),
        (pd.DataFrame([[1, 2]], columns=["wage", "wage"]), "2 columns named 'wage'"),
        ({"wage": range(3), "age": range(2)}, "'wage' has 3 values but 'age' has 2"),
        ({"wage": np.zeros((3, 2)), "age": range(3)}, "'wage' is not a flat list"),
        ({"wage": {1, 2}}, "'wage' is not a flat list"),
        (pl.DataFrame({"wage": [[1], [2, 3]]}), "2 values that are not a single value"),
        ({"wage": pd.Series([1, 2]), "age": pd.Series([1, 2])[::-1]}, "different indexes"),
        ({"wage": np.array([1, 2j])}, "complex"),
        (np.zeros((3, 2)), "not a ndarray"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        open_table(table).read("wage")


def test_a_bad_column_does_no_harm_unless_it_is_read():
    table = {"x": [1, 2, 3], "stray": [1, 2, "a"], "grid": np.zeros((3, 2)), "z": [1j, [], {}]}
    check(open_table(table).read("x"), "number", [1, 2, 3])


def test_a_name_is_found_despite_spaces_but_one_column_never_serves_as_two():
    sheet = open_table({" wage ": [1]})
    check(sheet.read("wage"), "number", [1])
    with pytest.raises(InputError, match="are the same column"):
        sheet.read(" wage ")


def test_refuse_names_the_first_faulty_row():
    sheet = open_table(pd.DataFrame({"x": [1, -2, -3]}, index=[5, 6, 7]))
    sheet.refuse("x", np.zeros(3, bool), "negative", "Fix them.")
    with pytest.raises(InputError) as error:
        sheet.refuse("x", sheet.read("x").values < 0, "negative", "Fix them.")
    assert str(error.value) == (
        "Column 'x' has 2 values that are negative (first at row 1, counting from 0: '-2'). "
        "Fix them."
    )


def test_polars_needs_no_pyarrow_and_nothing_needs_jax():
    script = """
import datetime, sys
sys.modules["pyarrow"] = None
import polars as pl
from drbart._tables.sheet import open_table
grade = pl.Series(["b"], dtype=pl.Enum(["b", "a"]))
day = datetime.date(1970, 1, 2)
sheet = open_table(pl.DataFrame({"g": grade, "t": ["x"], "d": [day], "n": [1]}))
print(*(sheet.read(name).kind for name in sheet.names), "jax" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed == "ordered category date number False\n"
