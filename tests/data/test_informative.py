"""The warning of a covariate that gives away the outcome, and its silence on honest designs."""

import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart._data.training import read_training

pytestmark = pytest.mark.filterwarnings("error:.*away.*:drbart.DataWarning")
RNG = np.random.default_rng(0)
ROWS = 300
TIME, END = RNG.exponential(500, ROWS), RNG.uniform(0, 1500, ROWS)
DIED, RECORDED = TIME <= END, np.minimum(TIME, END)
DATES = pd.Series(pd.Timestamp("2000-01-01") + pd.to_timedelta(RECORDED.round(), "D"))


def read(columns, recorded=RECORDED, seen=DIED, side="lower", **settings):
    table = pd.DataFrame({**columns, "y": recorded, "limit": np.where(seen, np.nan, recorded)})
    censoring = db.Censoring(**{side: "limit"})
    return read_training(table, db.DRBART(response="y", censoring=censoring, **settings))


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize(
    "column",
    [
        pytest.param(1 * DIED, id="an indicator"),
        pytest.param(np.where(DIED, 2, RNG.choice([1, 3], ROWS)), id="three codes"),
        pytest.param(DIED ^ (np.arange(ROWS) == 7), id="an indicator with a slip"),
        pytest.param(np.where(DIED, RNG.choice(list("abcde"), ROWS), "alive"), id="text"),
        pytest.param(np.where(DIED, RNG.random(ROWS), np.nan), id="missing if censored"),
        pytest.param(DATES.where(DIED), id="a date of death"),
        pytest.param(DATES.where(DIED, pd.Timestamp("2099-12-31")), id="a placeholder date"),
        pytest.param(np.where(DIED, np.nan, RECORDED), id="a copy of the bound"),
        pytest.param(np.where(DIED, 0, RECORDED), id="the bound or zero"),
    ],
)
def test_a_column_that_determines_who_is_censored_is_named(column, side):
    covariates = {"age": RNG.random(ROWS), "leak": column}
    message = r"^Column 'leak' gives away which rows of 'y' are censored\. .*Censoring\(event="
    with pytest.warns(db.DataWarning, match=message):
        read(covariates, side=side)
    read(covariates, side=side, covariates=["age"])


def test_one_warning_names_every_such_column_and_a_copy_of_the_times():
    message = "Columns 'a', 'b' give away which.* Column 'c' gives away the recorded value or bound"
    with pytest.warns(db.DataWarning, match=message) as caught:
        read({"a": DIED, "c": RECORDED, "b": ~DIED})
    assert len(caught) == 1


def test_the_planned_end_of_follow_up_is_an_honest_covariate():
    read({"end": END})


@pytest.mark.parametrize("step", [1, 30, 365])
@pytest.mark.parametrize("spread", [0.01, 0.5])
def test_so_is_the_date_of_entry_under_administrative_censoring(step, spread):
    rng = np.random.default_rng(1)
    entry, time = rng.uniform(0, 3650, 5000), 1460 * rng.lognormal(0, spread, 5000)
    read({"entry": entry // step}, np.minimum(time, 3650 - entry), time <= 3650 - entry)


@pytest.mark.parametrize("noise", [1e-6, 0.3])
def test_so_is_a_strong_predictor_of_a_top_coded_response(noise):
    x, error = np.random.default_rng(2).standard_normal((2, 2000))
    y = x + noise * error
    read({"x": x, "rounded": x.round(1), "high": x > 0.8}, np.minimum(y, 1), y < 1)


@pytest.mark.filterwarnings("ignore:.*identifiers")
@pytest.mark.parametrize(("rows", "censored"), [(10, 5), (12, 2), (20, 3), (40, 1), (400, 2)])
def test_chance_raises_no_alarm_in_a_small_table_with_many_columns(rows, censored):
    rng, seen = np.random.default_rng(rows), np.arange(rows) >= censored
    columns = {f"b{j}": rng.permutation(seen) for j in range(150)}
    columns["by chance"], columns["number"] = seen, rng.random(rows)
    read(columns, rng.random(rows), seen)


def test_a_category_with_a_level_for_nearly_every_row_raises_no_alarm():
    # Each household has one member, but for a few whose members all died.
    household = np.where(DIED & (np.arange(ROWS) < 80), np.arange(ROWS) // 8 - 99, np.arange(ROWS))
    training = read({"household": household}, categorical=["household"])
    assert training.codebook[0].kind == "category"


def test_a_wave_of_a_survey_may_give_brackets_where_another_gives_values():
    low = np.where(DIED, np.nan, TIME // 100 * 100)
    table = {"wave": 1 * DIED, "y": TIME, "low": low, "high": low + 100}
    read_training(table, db.DRBART(response="y", censoring=db.Censoring(lower="low", upper="high")))


def test_a_large_table_is_judged_on_all_its_rows():
    rows = np.arange(200_000)
    seen, y = rows >= 20, np.random.default_rng(3).random(len(rows))
    with pytest.warns(db.DataWarning, match="^Column 'exact' gives"):
        read({"exact": seen, "wider": rows >= 60}, y, seen)
