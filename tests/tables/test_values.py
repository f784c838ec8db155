import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from drbart._errors import DataWarning, InputError
from drbart._tables.sheet import open_table

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")


def read(values, *how):
    return open_table({"x": values}).read("x", *how)


def names(column):
    return [None if np.isnan(value) else column.levels[int(value)] for value in column.values]


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        ([" 1.5", "-2e3", "+.5", "007", "-Inf"], [1.5, -2000, 0.5, 7, -np.inf]),
        (["1,5", "1.234,5", "1.234"], [1.5, 1234.5, 1234]),
        (["1,234", "1,234.5", "12,34,567"], [1234, 1234.5, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234", 2], [1.234, 2]),
        (["1 234,5", "1\u202f000", "2'000"], [1234.5, 1000, 2000]),
        (["$1,200.50", "-$3", "($4.00)", "−5"], [1200.5, -3, -4, -5]),
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["1", "NA", "n/a", ".", "-", "#N/A", "NULL", "", "nan", "?"], [1] + [NAN] * 9),
    ],
)
def test_numbers_as_they_are_written(texts, numbers):
    assert read(texts).kind == "number"
    assert_array_equal(read(texts).values, numbers)


@pytest.mark.parametrize(
    ("texts", "meant"),
    [
        (["2024-01-31", "2024/2/1", "2024.02.03"], ["2024-01-31", "2024-02-01", "2024-02-03"]),
        (["31/01/2024", "01/02/2024"], ["2024-01-31", "2024-02-01"]),
        (["1/31/2024", "1/2/2024"], ["2024-01-31", "2024-01-02"]),
        (["01.02.2024", "3/3/2024"], ["2024-02-01", "2024-03-03"]),
        (["1 Feb 2024", "01-FEB-2024", "01feb2024", "1st February, 2024"], ["2024-02-01"] * 4),
        (["Feb. 1, 2024", "Thursday, February 1, 2024", "2024年2月1日"], ["2024-02-01"] * 3),
        (["2024-04", "2024Q2", "April 2024"], ["2024-04-01"] * 3),
        (
            ["1/31/2024 12:05 AM", "1/31/2024 1:05:09 pm"],
            ["2024-01-31 00:05", "2024-01-31 13:05:09"],
        ),
        (["2024-01-31T10:00+01:00", "2024-01-31 09:00:00 UTC"], ["2024-01-31 09:00"] * 2),
        (["Wed, 31 Jan 2024 04:00:00 -0500", "2024-01-31T09:00:00Z"], ["2024-01-31 09:00"] * 2),
        (["04/2024", "4/2024", "04-2024", "2024/04", "2024M04", "Q2 2024"], ["2024-04-01"] * 6),
        (["01.2024", "12.2023"], ["2024-01-01", "2023-12-01"]),
        (["2024-W05", "2024 Apr", "Apr2024"], ["2024-01-29", "2024-04-01", "2024-04-01"]),
        (["1500-06-01 00:00:00.25", "NaT"], ["1500-06-01 00:00:00.25", "NaT"]),
    ],
)
def test_dates_as_they_are_written(texts, meant):
    seconds = (np.array(meant, "datetime64[ms]") - np.datetime64(0, "ms")) / np.timedelta64(1, "s")
    assert read(texts).kind == "date"
    assert_array_equal(read(texts).values, seconds)


def test_durations_as_they_are_written():
    seconds = {"1:30": 5400, "-0:00:01.5": -1.5, "100:00:00": 360000, "12:10 AM": 600}
    seconds |= {"2 days": 172800, "-1 days +23:00:00": -3600, "1 day, 0:00:05": 86405}
    seconds |= {"P1DT2H": 93600, "PT1M30S": 90, "1:00 pm": 46800}
    assert read(list(seconds)).kind == "duration"
    assert read(list(seconds)).values.tolist() == list(seconds.values())


@pytest.mark.parametrize(
    ("values", "kind", "message"),
    [
        ([1, 2, "forty"], None, r"1 value that is not a number.*row 2.*'forty'.*categorical=\["),
        ([1, "a", NAN], None, "not a number.*row 1"),
        (["1", "2", "3", *["<LOD"] * 9], None, "9 values that are not a number.*row 3"),
        (["1", "2", "1_000"], None, "not a number"),
        (["2024-01-31", "2024-02-01", "soon"], None, r"not a date.*'soon'.*categorical=\["),
        (["2024-01-31", "2024-02-30"], None, "not in the calendar.*row 1"),
        (["3/3/2024", "01/02/2024"], None, "1 value that is ambiguous.*row 1.*year-month-day"),
        (["31/01/2024", "30/01/2024", "01/31/2024"], None, "another order of day.*row 2"),
        (["31/01/55"], None, "without a century"),
        (["2024-01-31 10:00 EST"], None, "unknown form of date"),
        (["3. März 2024"], None, "unknown form of date"),
        (["950", "1,234"], None, "ambiguous.*thousands.*row 1"),
        (["1.5", "2.5", "3,5"], None, "another decimal mark.*row 2"),
        (["$1", "€1"], None, "second currency"),
        (["5%", "7.5 %"], None, "with a unit"),
        ([f"{i}.5 kg" for i in range(30)], None, "with a unit"),
        *(
            ([form.format(k) for k in (10, 12, 15)] * 9, None, "with a unit.*numbers alone")
            for form in ("USD {}.5", "R$ {}", "${}k", "{} EUR", "Rs. {}", "-US${}", "{} zł")
        ),
        *(
            ([form.format(k) for k in range(10, 10 + size)] * times, None, "with a unit")
            for form in ("{} m2", "{}m²", "{} kg/m2", "{}k", "{}h 30m", "5'{}\"", "XAF {}.5")
            for size, times in ((30, 5), (4, 1))
            if size > 4 or "XAF" not in form
        ),
        (["$950", "$10k", "$1.2M"], None, "with a unit"),
        (["9:30", "12:10", "1:02:03"], None, "2 values that are ambiguous.*0:58:30"),
        (["58:30", "40:00:00"], None, "ambiguous"),
        (["a", "b"], "number", "2 values that are not a number"),
        (pd.to_datetime(["2024-01-31"]), "number", "not a number"),
        ([45000], "date", "not a date"),
        ([1.5], "duration", "not a duration"),
        (["a"], "ordered", "in no stated order"),
    ],
)
def test_what_is_unclear_is_refused(values, kind, message):
    with pytest.raises(InputError, match=message):
        read(values, kind)


@pytest.mark.parametrize(
    ("texts", "seconds"),
    [
        (["58:30", "59:59", "1:02:03", "5:10"], [3510, 3599, 3723, 310]),
        (["9:58.5", "10:02", "0:09:00"], [598.5, 602, 540]),
        (["9:30", "17:45:10"], [34200, 63910]),
        (["58:30", "9:30"], [210600, 34200]),
    ],
)
def test_two_fields_are_read_by_the_durations_beside_them(texts, seconds):
    assert read(texts).values.tolist() == seconds


def test_times_with_and_without_a_zone_in_one_column_draw_a_warning():
    with pytest.warns(DataWarning, match="'x' has times both with and without a time zone"):
        read(["2024-01-31T10:00+01:00", "2024-01-31T10:00"])


@pytest.mark.parametrize(
    "texts",
    [
        *(["1st", "2nd", "3rd"], ["10 mg", "5 mg"], ["18-24", "25-34", "35-44"], ["1", "a", "b"]),
        *(["1% milk", "2% milk"], ["$5 voucher", "$10 voucher"]),
        *(["NA", "ZA"], ["Q1", "Q2", "Q3"], ["1A", "1B", "2A", "3B"], ["<$10k", "$10k-$20k"]),
        *(
            [form.format(k, chr(65 + k % 8)) for k in range(10, 40)]
            for form in (
                *("A{}", "group {}", "SKU {}", "E{}.9", "v1.{}", "id_{}", "D-101{}", "{}{}"),
                *("10{} A{}", "SW{} 1A{}", "{}-950", "{} High St {}", "19{1}{0}", "10{}-1"),
            )
        ),
        [f"{year}/{year - 1999:02}" for year in range(2005, 2015)],
    ],
    ids=lambda texts: texts[-1],
)
def test_words_with_digits_are_still_categories(texts):
    assert names(read(texts)) == texts


@pytest.mark.parametrize("texts", [["5 mg", "10 mg", "20 mg"], ["1/4", "1/2", "3/4", "5/8", "7/8"]])
def test_a_few_measurements_are_categories_with_a_warning(texts):
    with pytest.warns(DataWarning, match="'x' has values such as .* categories in no order"):
        assert names(read(texts * 5)) == texts * 5


@pytest.mark.parametrize(
    "texts", [["USD 10", "USD 20"], ["01/2024", "02/2024"], ["9:30", "1:02:03"]]
)
def test_any_text_may_be_declared_a_category(texts):
    assert names(read(texts, "category")) == names(read(pd.Categorical(texts))) == texts


@pytest.mark.parametrize(
    ("values", "known", "expected"),
    [
        ([3, 3.0, "3", "3.0", " 3"], (), ["3"] * 5),
        (["007", "7", "1.1", "1.10"], (), ["007", "7", "1.1", "1.10"]),
        (np.float32([0.1, 2]), (), ["0.1", "2"]),
        ([2**60 + 1, 2**60, None], (), [str(2**60 + 1), str(2**60), None]),
        (["e\u0301", "é"], (), ["é", "é"]),
        (["TRUE", True], (), ["True", "True"]),
        ([7.0, 8], ("007", "008"), ["007", "008"]),
        (["7", "007", "07"], ("007", "7"), ["7", "007", "07"]),
        (["1.1", "1.10"], ("1.10",), ["1.1", "1.10"]),
        (["1,5", "2.50"], ("1.5", "2.5"), ["1.5", "2.5"]),
        ([1, 0], ("False", "True"), ["True", "False"]),
        (["NA", "None", "n/a", ""], ("NA", "None"), ["NA", "None", None, None]),
        (pd.to_datetime(["2024-01-31"]), ("2024-01-31",), ["2024-01-31"]),
    ],
)
def test_levels_are_named_and_matched(values, known, expected):
    assert names(read(values, "category", known)) == expected


@pytest.mark.parametrize("kind", ["category", "ordered"])
def test_known_levels_come_first_and_unseen_ones_follow(kind):
    column = read(["z", "low", "a"], kind, ["mid", "low"])
    assert (column.kind, column.levels) == (kind, ("mid", "low", "a", "z"))
    assert column.values.tolist() == [3, 1, 2]


def test_levels_that_look_alike_draw_a_warning():
    with pytest.warns(DataWarning, match="'OSLO', 'Oslo', 'Oslo.', which look alike"):
        assert len(read(["Oslo", "OSLO", "Oslo.", "Bern"]).levels) == 4
    assert len(read(["AA", "Aa", "aa"]).levels) == 3


@given(st.lists(st.text("ab17.0 ", max_size=4), min_size=1))
def test_levels_do_not_depend_on_row_order_and_are_found_again(texts):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("drbart._tables.sheet.lookalikes", lambda _: [])
        column = read(texts, "category")
        assert read(texts[::-1], "category").levels == column.levels
    for text, name in zip(texts, names(column), strict=True):
        assert names(read([text], "category", column.levels)) == [name]
