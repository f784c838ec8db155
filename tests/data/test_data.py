import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drbart as db
from drbart import _machine
from drbart._data.bins import choose_cuts
from drbart._data.covariates import Covariate
from drbart._data.linear import least_squares
from drbart._data.training import read_training
from drbart._drbart.sampler import ForestSampler

GOOD = pd.DataFrame({"wage": np.arange(20.0) ** 2, "age": np.arange(20.0)})


def with_value(column, value):
    return GOOD.assign(**{column: [*GOOD[column][:3], value, *GOOD[column][4:]]})


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(ForestSampler, "rounds", lambda *_: pytest.fail("began to sample"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (GOOD.rename(columns={"wage": "Wages"}), "no column 'wage'. Did you mean 'Wages'"),
        ({"hours": range(20)}, "no column 'wage'. The columns are 'hours'"),
        (with_value("age", "forty"), "'age' has 1 value that is not a number.*row 3.*'forty'"),
        (with_value("wage", "lots"), "'wage' has 1 value that is not a number.*row 3"),
        (with_value("age", np.inf), "'age' has 1 value that is infinite.*row 3"),
        (GOOD.assign(wage=None), "Every row has no value of 'wage'"),
        (GOOD.assign(wage=GOOD.age % 2), "two values .'0', '1'.*not a classifier"),
        (GOOD.assign(wage=GOOD.age > 5), "not a classifier"),
        (GOOD.assign(wage=["low", "high"] * 10), "two values .'high', 'low'.*not a classifier"),
        (with_value("wage", -np.inf), "'wage' has 1 value that is infinite"),
        (with_value("wage", 1e200), "beyond"),
        (with_value("wage", 1e30), "row 3.*as far out"),
        (with_value("age", 2j), "complex"),
        (GOOD.assign(wage=pd.date_range("2020", periods=20)), "'wage'.*not a number"),
        (GOOD.assign(wage=7), "constant"),
        (GOOD[:3], "3 rows, too few"),
        (GOOD[:0], "0 rows, too few"),
        (GOOD[["wage", "age", "age"]], "2 columns named 'age'"),
        ({"wage": range(20), "age": range(19)}, "'wage' has 20 values but 'age' has 19"),
        ({"wage": range(20), "age": np.zeros((20, 2))}, "'age' is not a flat list"),
        ({"wage": GOOD.wage, "age": GOOD.age[::-1]}, "different indexes"),
        ({"wage": set(range(20))}, "'wage' is not a flat list"),
        (GOOD.to_numpy(), "not a ndarray"),
        ("nowhere.csv", "'nowhere.csv' does not exist"),
    ],
)
def test_bad_data_is_refused_before_sampling(no_sampling, table, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="wage").fit(table)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_samples": 0}, "num_samples must be a whole number"),
        ({"num_warmup": -1}, "num_warmup must be"),
        ({"num_chains": 1.5}, "num_chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"num_samples": 5, "thinning": 10}, "keeps no draw"),
        ({"latent_update": "hmc"}, "one of 'candidates', 'gibbs', 'slice'"),
        ({"chain_method": "forked"}, "one of 'parallel', 'vectorized'"),
    ],
)
def test_bad_settings_are_refused_before_sampling(no_sampling, settings, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="wage").fit(GOOD, **settings)


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"transform": "log"}, GOOD, r"1 value that is zero .*row 0.*Add atoms=\[0\]"),
        ({"transform": "log"}, GOOD.assign(wage=GOOD.wage - 1), "zero or negative.*row 0.*asinh"),
        ({"transform": "logit", "bounds": (-1, 300)}, GOOD, "2 values.*between -1 and 300"),
        ({"categorical": ["aeg"]}, GOOD, "declared categorical.*Did you mean 'age'"),
        ({"weights": "age"}, with_value("age", -1), "'age' has 1 value that is negative.*row 3"),
        ({"weights": "age"}, with_value("age", None), "'age' has 1 value that is missing"),
        ({"weights": "age"}, with_value("age", 1e9), "almost wholly on 1 row"),
        ({"weights": "age"}, GOOD.assign(age=0), "above zero in 0 of the rows"),
        ({"weights": "w"}, GOOD, "no column 'w'"),
        ({"censoring": {"lower": "age"}}, GOOD, "censored on the same side"),
        ({"censoring": {"lower": "age"}}, with_value("age", np.inf), "'age'.*infinite"),
        (
            {"censoring": {"lower": "age", "upper": "top"}},
            GOOD.assign(top=17),
            "'age' has 2 values that are above the upper bound in 'top'.*row 18",
        ),
        (
            {"censoring": {"upper": "top"}, "transform": "log"},
            GOOD.assign(top=[0, *[None] * 19]),
            "'top' has 1 value that is zero or negative",
        ),
    ],
)
def test_data_that_does_not_suit_the_model_is_refused(no_sampling, settings, table, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="wage", **settings).fit(table)


def test_a_run_too_large_for_memory_is_refused(no_sampling, monkeypatch):
    monkeypatch.setattr(_machine, "total_memory", lambda: 16e9)
    with pytest.raises(db.InputError, match=r"GB of memory.*4,000,000,000 draws.*thinning"):
        db.DRBART(response="wage").fit(GOOD, num_samples=10**9)
    vast = db.DRBART(response="wage", location=db.Forest(trees=10_000, max_depth=10))
    with pytest.raises(db.InputError, match=r"GB of memory.*fewer chains"):
        vast.fit(GOOD, num_chains=100)


def test_rows_without_a_response_or_a_bound_are_left_out_with_one_warning():
    table = GOOD.assign(floor=np.nan, top=np.nan, w=1).set_axis(list("abcdefghijklmnopqrst"))
    table.loc[["c", "d", "e"], "wage"] = np.nan
    table.loc[["e", "f"], "floor"], table.loc["c", "w"] = 7, np.nan
    bounds = db.Censoring(lower="floor", upper="top")
    with pytest.warns(db.DataWarning, match="Left out 2 rows of 20.*first at row 2") as caught:
        training = read_training(table, db.DRBART(response="wage", censoring=bounds, weights="w"))
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert (training.covariate_names, list(training.index[:4])) == (("age",), list("abef"))
    assert training.response.lower[:5].tolist() == [0, 1, 7, 7, 36]
    assert training.response.upper[:5].tolist() == [0, 1, np.inf, np.inf, 36]


@pytest.mark.parametrize("setting", ["bandwidth", "min_bandwidth"])
def test_an_absurd_bandwidth_is_refused_before_sampling(no_sampling, setting):
    with pytest.raises(db.InputError, match=f"A {setting} of 1e.200 is out of all proportion"):
        db.DRBART(response="wage", scale=db.Forest(**{setting: 1e200})).fit(GOOD)


@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=60), st.integers(1, 20))
def test_every_cut_separates_rows(values, most):
    cuts = choose_cuts(np.array(values), most)
    assert len(cuts) <= most
    assert set(np.searchsorted(cuts, values)) == set(range(len(cuts) + 1))
    if len(set(values)) <= most + 1:
        assert len(cuts) == len(set(values)) - 1


def test_a_heap_in_a_covariate_does_not_use_up_its_cuts():
    column = np.concatenate([np.zeros(9000), np.linspace(1, 2, 1000)])
    cuts = choose_cuts(column, 255)
    assert len(cuts) == 255
    assert cuts[0] == 0.5


def test_the_residual_spread_is_that_of_least_squares_or_else_of_the_response():
    residuals = GOOD.wage - np.polyval(np.polyfit(GOOD.age, GOOD.wage, 1), GOOD.age)
    for response, expected in (GOOD.wage, np.std(residuals, ddof=2)), (GOOD.age, GOOD.age.std()):
        fit = least_squares((Covariate("age", "number"),), GOOD[["age"]].values, response.values)
        assert fit.spread == pytest.approx(expected)
