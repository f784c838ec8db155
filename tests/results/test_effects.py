"""Averages by group, effects and tables, for known distributions."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import drbart as db
from tests.known import known_fit, normal

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "x": RNG.normal(size=300),
        "treated": RNG.integers(2, size=300),
        "y": RNG.normal(size=300),
        "w": RNG.gamma(9, size=300),
        "region": RNG.choice(["west", "east", "north"], 300, p=[0.9, 0.08, 0.02]),
    },
    index=RNG.permutation(300) + 1000,
)
SHAPE = (2, 4)
DRAW = np.arange(8).reshape(SHAPE)


def formula(draw, x, treated):
    return normal(x + treated * (1 + x / 2 + draw / 10), 1 + treated)


def fit_of(table=PEOPLE, **settings):
    return known_fit(table, formula, SHAPE, covariates=["x", "treated"], **settings)


FIT = fit_of()


def true_effect(rows, draw, weights=None):
    def statistics(treated):
        (_, mean, scale), _ = formula(draw, rows.x.values, treated)

        def gap(y, level):
            return np.average(stats.norm.cdf(y, mean, scale), weights=weights) - level

        quantiles = [optimize.brentq(gap, -30, 30, (level,)) for level in (0.1, 0.5, 0.9)]
        return np.array([np.average(mean, weights=weights), *quantiles])

    return statistics(1) - statistics(0)


@pytest.mark.parametrize("pooled", [False, True])
def test_each_group_is_the_average_of_its_own_rows(pooled):
    def predict(rows):
        return FIT.predict(rows).pooled() if pooled else FIT.predict(rows)

    grouped = predict(PEOPLE).average("w", by="region")
    assert grouped.mean().dims == (*("chain", "draw") * (not pooled), "region")
    assert grouped.mean().region.values.tolist() == ["east", "north", "west"]
    for ask in lambda own: own.quantile([0.2, 0.7]), lambda own: own.tail_mean(0.9):
        found = ask(grouped)
        for region, rows in PEOPLE.groupby("region"):
            alone = ask(predict(rows).average(rows.w))
            np.testing.assert_allclose(found.sel(region=region), alone, atol=1e-5)
    assert grouped.sample(3).dims[-2:] == ("region", "replicate")
    assert grouped.hdr().dims[-3:] == ("region", "piece", "bound")


DAYS = pd.to_datetime(["2024-02-01", "2023-01-01", "2024-02-01"])


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        ([10, 2, 10], [2, 10]),
        (["10", "2", "10"], [2, 10]),
        (["10", "02", "10"], ["02", "10"]),
        ([1.5, 0.5, 1.5], [0.5, 1.5]),
        ([True, False, True], [0, 1]),
        (["5 kg", "1 kg", "5 kg"], ["1 kg", "5 kg"]),
        ([None, "b", None], ["b", "(missing)"]),
        (pd.Categorical(["high", "low", "high"], ["low", "mid", "high"], True), ["low", "high"]),
        (DAYS, list(DAYS[[1, 0]])),
    ],
)
def test_groups_are_labelled_and_ordered_as_their_column_is(given, labels):
    prediction = FIT.predict({"x": [1, 5, 3], "treated": 0, "g": given})
    for by, dim in ("g", "g"), (given, "group"):
        means = prediction.pooled().average(by=by).mean()
        assert means.indexes[dim].tolist() == labels
        np.testing.assert_allclose(means, [5, 2], rtol=1e-6)


def test_a_column_named_like_another_dimension_gets_a_name_of_its_own():
    grouped = FIT.predict(PEOPLE.assign(level=PEOPLE.region)).average(by="level")
    assert grouped.quantile([0.5]).dims == ("chain", "draw", "level_group", "level")


def test_sorting_the_table_afterwards_does_not_move_rows_between_groups():
    rows = PEOPLE.copy()
    prediction = FIT.predict(rows)
    with warnings.catch_warnings(action="ignore"):
        rows.sort_values("x", inplace=True)
    expected = FIT.predict(PEOPLE).average(by="region").mean()
    xr.testing.assert_equal(prediction.average(by="region").mean(), expected)


def test_the_effect_in_the_training_rows():
    effect = FIT.effect("treated")
    assert effect.dims == ("chain", "draw", "statistic")
    assert effect.statistic.values.tolist() == ["mean", "q0.1", "q0.5", "q0.9"]
    np.testing.assert_allclose(effect[1, 2], true_effect(PEOPLE, 6), atol=2e-5)
    np.testing.assert_allclose(FIT.effect("treated", values=(True, False)), -effect, atol=1e-6)
    assert FIT.effect("treated", levels=[]).statistic.values.tolist() == ["mean"]
    assert FIT.effect("treated", levels=0.25).statistic.values.tolist() == ["mean", "q0.25"]


def test_the_effect_on_the_treated_three_ways():
    treated = PEOPLE[PEOPLE.treated == 1]
    for effect in (
        FIT.effect("treated", treated),
        FIT.effect("treated", treated[["x"]]),
        FIT.effect("treated", by="treated").sel(treated=1),
    ):
        np.testing.assert_allclose(effect[0, 0], true_effect(treated, 0), atol=2e-5)


def test_an_effect_follows_the_survey_weights_within_each_group():
    fit, west = fit_of(weights="w"), PEOPLE[PEOPLE.region == "west"]
    expected = true_effect(west, 0, west.w)
    for effect in (
        fit.effect("treated", PEOPLE, by="region"),
        fit.effect("treated", by=PEOPLE.region),
    ):
        assert effect.dims == ("chain", "draw", "region", "statistic")
        np.testing.assert_allclose(effect.sel(region="west")[0, 0], expected, atol=2e-5)
    with pytest.warns(db.DataWarning, match="no 'w', so its rows count equally"):
        fit.effect("treated", west[["x"]])


def test_a_lone_group_keeps_its_dimension():
    effect = FIT.effect("treated", PEOPLE[PEOPLE.region == "east"], by="region")
    assert effect.region.values.tolist() == ["east"]


def test_a_treatment_that_is_not_coded_0_and_1_needs_its_values():
    named = fit_of(PEOPLE.assign(treated=PEOPLE.treated.map({0: "control", 1: "drug"})))
    effect = named.effect("treated", values=("control", "drug"))
    np.testing.assert_allclose(effect, FIT.effect("treated"), atol=1e-6)
    for fit, seen in (
        (named, "'control', 'drug'"),
        (fit_of(PEOPLE.eval("treated=treated+1")), "'2'"),
    ):
        with pytest.raises(db.InputError, match=f"{seen}, so the fit cannot contrast"):
            fit.effect("treated")
    with pytest.warns(db.DataWarning, match="trees are flat beyond"):
        FIT.effect("x", values=(0, 4))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: FIT.effect("Treated"), "Did you mean 'treated'"),
        (lambda: FIT.effect(["treated"]), "name of one covariate"),
        (lambda: FIT.effect("treated", values=1), "two values"),
        (lambda: FIT.effect("treated", values=(1, 1)), "two different values"),
        (lambda: FIT.effect("treated", values=(None, 1)), "two different values"),
        (lambda: FIT.effect("treated", levels=[50]), "strictly between"),
        (lambda: FIT.effect("treated", by="region"), "give its table as data="),
        (lambda: FIT.effect("treated", by=PEOPLE.region.sort_index()), "another order"),
        (lambda: FIT.effect("treated", PEOPLE[:0]), "no rows"),
        (lambda: FIT.predict(PEOPLE).average(by="Region"), "Did you mean 'region'"),
        (lambda: FIT.predict(PEOPLE).average(by=["region", "treated"]), "join them into one"),
        (
            lambda: FIT.predict(PEOPLE).average(PEOPLE.region != "east", by="region"),
            "group 'east' has a weight of zero",
        ),
        (
            lambda: (
                FIT.predict(PEOPLE)
                .average(by="region")
                .quantile_effect(FIT.predict(PEOPLE[:3]), 0.5)
            ),
            "different groups",
        ),
        (lambda: db.table(FIT.predict(PEOPLE).pooled().mean()), "Leave out pooled"),
        (lambda: db.table(np.zeros((4, 100))), "flat list"),
        (lambda: db.table(FIT), "made from draws"),
    ],
)
def test_mistakes(ask, message):
    with pytest.raises(db.InputError, match=message):
        ask()


def test_a_table_has_a_line_for_each_row_and_level():
    rows = pd.DataFrame({"x": 0, "treated": [1, 0]}, index=["yes", "no"])
    table = db.table(FIT.predict(rows).quantile([0.5, 0.1]), prob=0.8)
    assert list(table) == ["estimate", "lower", "upper"]
    assert table.index.names == ["row", "level"]
    assert table.index.tolist() == [("yes", 0.5), ("yes", 0.1), ("no", 0.5), ("no", 0.1)]
    np.testing.assert_allclose(table.loc["yes", 0.5], [1.35, 1.07, 1.63], rtol=1e-5)


def test_a_table_of_one_number():
    draws = xr.DataArray(DRAW, dims=["chain", "draw"], name="gap")
    for given, name in (
        (draws, "gap"),
        (DRAW.ravel(), "value"),
        (draws.stack(sample=draws.dims), "gap"),
    ):
        table = db.table(given, 0.5)
        assert table.index.tolist() == [name]
        np.testing.assert_allclose(table, [[3.5, 1.75, 5.25]])
    assert db.table(draws > 5).estimate.item() == 0.25
    one = FIT.effect("treated").sel(statistic="mean")
    assert db.table(one).shape == (1, 3)


def test_a_table_of_several_arrays(fit):
    table = db.table({"effect": FIT.effect("treated", levels=0.5), "gap": DRAW.ravel()})
    assert table.index.tolist() == ["effect[mean]", "effect[q0.5]", "gap"]
    bandwidth = db.table(az.extract(fit.idata, var_names="bandwidth"))
    assert db.table(fit.idata.posterior).loc["bandwidth"].equals(bandwidth.loc["bandwidth"])
