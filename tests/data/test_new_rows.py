"""New rows are read as the training rows were, and those far from them draw a warning."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import drbart as db
from drbart._data.covariates import match_covariates
from drbart._data.new_rows import open_new_table, warn_of_extrapolation
from drbart._data.response import read_response
from drbart._data.training import decode_covariates, read_training
from drbart._tables.sheet import open_table
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("error::drbart.DataWarning")

MODEL = db.DRBART(response="y", covariates=["x"])
GERMAN = "y;x;note\n" + "".join(f"{k},5;{900 + k};a\n" for k in range(12)) + "1.100,5;12.000;b\n"
ENGLISH = GERMAN.translate(str.maketrans(".,;", ",.\t"))


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return file


def trained_on(x):
    x = x if len(x) >= 10 else list(x) * 10
    return read_training({"y": np.arange(len(x)), "x": x}, MODEL)


def new_values(training, data):
    sheet = open_new_table(data, training)
    values = match_covariates(sheet, training.codebook, training.covariates).values
    warn_of_extrapolation(values, training)
    return values[:, 0].tolist()


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        *((GERMAN, f"a{separator}x\nb{separator}1.200", 1200) for separator in ";\t| "),
        (GERMAN, "x\n1.200", 1200),
        (GERMAN, "x\n1,200", 1.2),
        (GERMAN.replace("12.000", "12"), "a\tx\nb\t1.200", 1200),
        (GERMAN, "x\n1.2", 1.2),
        (GERMAN, "a,x\n0.5,1.200", 1.2),
        (GERMAN, "a\tx\n0.5\t1,200", 1200),
        (ENGLISH, "x\n1,200", 1200),
        (ENGLISH, "x\n1.200", 1.2),
        (ENGLISH, "a;x\n0,5;1.200", 1200),
        (GERMAN.replace(";a", ";1.1").replace("0;b", "0,5;1.2"), "x;note\n1.200;1.1", 1200),
    ],
    ids=lambda value: str(value)[-14:],
)
def test_the_decimal_mark_is_the_fits_unless_the_new_file_shows_another(file, old, new, value):
    assert new_values(read_training(file(old), MODEL), file(new)) == [value]


@pytest.mark.parametrize(("old", "new"), [(GERMAN, "a,x\nb,1.200"), (ENGLISH, "a;x\nb;1,200")])
def test_a_separator_that_suggests_the_other_mark_draws_a_warning(file, old, new):
    training = read_training(file(old), MODEL)
    with pytest.warns(db.DataWarning, match="'x' has values such as .* read as 1200"):
        assert new_values(training, file(new)) == [1200]


def test_a_new_file_with_both_marks_is_refused(file):
    with pytest.raises(db.InputError, match="ambiguous"):
        new_values(read_training(file(GERMAN), MODEL), file("a;b;x\n0,5;0.5;1.200"))


def test_responses_bounds_and_weights_keep_their_mark(file):
    model = db.DRBART(response="y", censoring=db.Censoring(lower="low"), weights="w")
    text = "y;low;w\n" + "".join(f"{k},5;;1\n" for k in range(12))
    training = read_training(file(text), model)
    sheet = open_new_table(file("y\tlow\tw\n1.200\t\t2.000\n\t3.400\t1"), training)
    assert read_response(sheet, model, model.censoring).lower.tolist() == [1200, 3400]
    assert sheet.read("w").values.tolist() == [2000, 1]


def test_notations_are_saved_with_a_fit(file, tmp_path):
    fit = db.load(ROOT / "tests/saved/format-1/paper.nc")
    notations = read_training(file(GERMAN), MODEL).notations
    fit._training = replace(fit._training, notations=notations)
    fit.save(tmp_path / "fit.nc")
    assert db.load(tmp_path / "fit.nc")._training.notations == notations != {}


def test_a_fit_that_kept_no_notation_reads_as_it_did_and_says_what_is_in_doubt(file):
    numbers, times = (replace(trained_on(x), notations={}) for x in ([0, 2], ["58:30", "0:30"]))
    assert new_values(numbers, file("a,x\n0.5,1.200")) == [1.2]
    for text in "a,x\nb,1.200", "a\tx\nb\t1.200":
        with pytest.warns(db.DataWarning, match="read as 1.2"):
            assert new_values(numbers, file(text)) == [1.2]
    assert new_values(times, {"x": ["58:30"]}) == [210600]
    with pytest.warns(db.DataWarning, match="two fields"):
        assert new_values(times, {"x": ["58:30", "1:02:03"]}) == [210600, 3723]


def test_a_known_name_with_a_space_is_one_column(file):
    table = {"y": np.arange(12), "net pay": np.arange(12) * 500}
    assert new_values(read_training(table, db.DRBART(response="y")), file("net pay\n1 200")) == [
        1200
    ]


@pytest.mark.parametrize(
    ("old", "new", "seconds"),
    [
        (["8:30", "59:59", "1:02:03"], ["9:30"], [570]),
        (["8:30", "59:59", "1:02:03"], ["1:01:00"], [3660]),
        (["0:50:00", "1:02:03"], ["58:30"], [3510]),
        (["08:00:00", "17:30:10"], ["9:30"], [34200]),
        (pd.to_timedelta(["0:50:00", "1:02:03"] * 6), ["58:30"], [3510]),
        (pd.to_timedelta(["08:00:00", "17:30:10"] * 6), ["9:30"], [34200]),
        # These were fitted as 40 and 59 hours, so 62 minutes must come after them.
        (["40:00", "59:59"], ["1:02:03", "58:30"], [60 * 3723, 60 * 3510]),
    ],
)
def test_new_durations_fall_in_order_among_the_fits(old, new, seconds):
    assert new_values(trained_on(old), {"x": new}) == seconds


def test_durations_that_could_be_either_draw_a_warning():
    with pytest.warns(db.DataWarning, match="'x' has durations of two fields"):
        assert new_values(trained_on(["0:01:00", "2:00:00"]), {"x": ["1:30"]}) == [5400]


NOON = pd.date_range("2024-01-31 12:00", periods=12)
NAIVE = [NOON, NOON.astype(str), list(NOON.date), pl.Series(NOON), NOON.strftime("%d %b %Y %H:%M")]
ZONED = [
    NOON.tz_localize("Europe/Oslo"),
    pa.array(NOON.tz_localize("Europe/Oslo")),
    pl.Series(NOON).dt.replace_time_zone("Asia/Tokyo"),
    [time.replace(tzinfo=dt.UTC) for time in NOON.to_pydatetime()],
    *(NOON.strftime(f"%Y-%m-%d{time}") for time in ("T12:00Z", " 12:00 -0500", "T12+01")),
]


def test_a_time_zone_on_one_side_only_draws_a_warning():
    for same, other, words in (NAIVE, ZONED, "a time zone here"), (ZONED, NAIVE, "no time zone"):
        training = trained_on(same[0])
        new_values(training, decode_covariates(training, training.covariates))
        for times in same:
            new_values(training, {"x": times})
        for times in other:
            with pytest.warns(db.DataWarning, match=f"'x' has {words}"):
                new_values(training, {"x": times})


@pytest.mark.parametrize(
    ("old", "near", "far", "message"),
    [
        (
            np.linspace(0, 1, 200),
            [-0.3, 1.3],
            [0.5, 3, -2],
            r"0 to 1, in 2 rows \(the first has 3\)",
        ),
        (np.linspace(0, 1, 10), [2], [25], "0 to 1"),
        ([np.nan, *range(18, 65)], [np.nan, 80], [999], "18 to 64"),
        ([0] * 20, [1], [5000], "0 to 0"),
        (NOON.normalize(), ["2024-02-14"], ["2025-01-01"], "2024-01-31 to 2024-02-11"),
    ],
)
def test_a_row_far_outside_the_training_range_draws_a_warning(old, near, far, message):
    new_values(trained_on(old), {"x": near})
    with pytest.warns(db.DataWarning, match=f"'x' is far outside the training range, {message}"):
        new_values(trained_on(old), {"x": far})


@pytest.mark.parametrize("rows", [12, 400])
def test_ordinary_rows_of_skewed_covariates_draw_none(rows):
    rng = np.random.default_rng(0)
    for _ in range(10):
        size = rows + rows // 4
        rare = rng.poisson(0.3, size) * (np.arange(size) != 0) + (np.arange(size) == 0)
        for x in rng.lognormal(0, 1.5, size), rng.standard_t(3, size), rare:
            new_values(trained_on(x[:rows]), {"x": x[rows:]})


@pytest.mark.parametrize("name", ["default", "dpmm"])
def test_fits_of_format_1_warn_of_a_far_row(name):
    fit = db.load(ROOT / f"tests/saved/format-1/{name}.nc")
    rows = pd.read_csv(ROOT / "tests/saved/format-1/rows.csv")
    fit.predict(rows)
    with pytest.warns(db.DataWarning, match="'x' is far outside"):
        fit.predict(rows.assign(x=25.0))


def test_cross_validation_does_not_warn_of_a_tables_own_extremes(monkeypatch):
    class Scorer:
        def __init__(self, model, table, **_):
            self.training = read_training(table, model)

        def score(self, table, seed):
            return pd.DataFrame({"log_density": new_values(self.training, table)})

    monkeypatch.setattr(db.DRBART, "fit", lambda *given, **_: Scorer(*given))
    scores = db.cross_validate(MODEL, {"y": np.arange(30), "x": [*range(29), 1e6]})
    assert scores.log_density.max() == 1e6


@pytest.mark.parametrize("limit", ["<0.006", "> 100", "≤5", "100+", "<LOD", "ND", "10-20"])
def test_a_limit_in_a_response_points_to_censoring(limit):
    table = {"y": [1.5, 2.5, 3.5, limit], "high": [None, None, None, 0.006]}
    with pytest.raises(db.InputError, match=r"a limit.*row 3.*Censoring\(upper=") as error:
        read_response(open_table(table), MODEL, None)
    assert "empty" not in str(error.value)
    assert error.value.__suppress_context__
    response = read_response(open_table(table), MODEL, db.Censoring(upper="high"))
    assert_array_equal(response.upper, [1.5, 2.5, 3.5, 0.006])
    with pytest.raises(db.InputError, match="Write the number alone in a column of bounds"):
        read_response(open_table(table), db.DRBART(response="high"), db.Censoring(upper="y"))
