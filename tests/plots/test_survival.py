"""The survival plot, read back from the axes, and the estimates that it draws beside the model."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import drbart as db
from drbart._data.response import Response
from drbart._data.survival import kaplan_meier, turnbull
from drbart._distributions.counts import THRESHOLD_CHANCES, THRESHOLDS
from tests.known import known_fit, normal
from tests.plots.test_plots import texts

pytestmark = pytest.mark.filterwarnings(
    "error::drbart.DataWarning", "ignore:The confidence interval is undefined"
)
RNG, ARM = np.random.default_rng(0), r"$\bad{ arm$"
TREATED = np.arange(200) % 4 == 0
TIME = np.ceil(np.exp(4 + TREATED + RNG.standard_normal(200)))
END = RNG.integers(20, np.where(TREATED, 400, 200))
TABLE = pd.DataFrame({ARM: np.where(TREATED, "b", "a"), "y": np.minimum(TIME, END)})
TABLE["died"] = TIME <= END
SETTINGS = {"censoring": db.Censoring(event="died"), "transform": "log"}


def formula(draw, arm):
    return normal(4 + arm + (draw % 2 - 0.5) / 100, 1)


FIT = known_fit(TABLE, formula, **SETTINGS)


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, gid):
    return [line.get_xydata().T for line in ax.lines if line.get_gid() == gid]


def truth(times, treated):
    """The survival of a population in which this share is treated."""
    return np.dot([1 - treated, treated], stats.lognorm(1, scale=np.exp([[4], [5]])).sf(times))


def scipys(table):
    return stats.ecdf(stats.CensoredData.right_censored(table.y, ~table.died)).sf


def test_the_average_curve_and_kaplan_meier_up_to_the_last_follow_up(ax):
    assert db.plots.survival(FIT, prob=0.9, ax=ax) is ax
    ((times, curve),), ((steps, estimate),) = drawn(ax, "curve"), drawn(ax, "estimate")
    assert (times[0], times[-1], steps[-1]) == (0, TABLE.y.max(), TABLE.y.max())
    np.testing.assert_allclose(curve, truth(times, 0.25), atol=1e-3)
    assert len(ax.collections) == 1
    np.testing.assert_allclose(estimate, [1, *scipys(TABLE).probabilities])
    band = scipys(TABLE).confidence_interval(0.9, method="log-log")
    for (_, limit), expected in zip(drawn(ax, "limit"), [band.low, band.high], strict=True):
        np.testing.assert_allclose(limit, expected.probabilities)


@pytest.mark.parametrize("data", [None, TABLE[::-1]])
def test_a_pair_of_curves_for_each_group(data, ax):
    db.plots.survival(FIT, data, by=ARM, ax=ax)
    pairs = zip(drawn(ax, "curve"), drawn(ax, "estimate"), strict=True)
    for treated, ((times, curve), (_, estimate)) in enumerate(pairs):
        own = TABLE[treated == TREATED]
        assert times[-1] == own.y.max()
        np.testing.assert_allclose(curve, truth(times, treated), atol=1e-3)
        np.testing.assert_allclose(estimate[1:], scipys(own).probabilities)
    assert {f"{ARM} = a", f"{ARM} = b"} <= set(texts(ax))


def test_any_column_of_a_table_may_group_it_and_missing_values_are_a_group(ax):
    db.plots.survival(FIT, TABLE.assign(site=np.tile([7, np.nan], 100)), by="site", ax=ax)
    assert {"site = 7", "site = missing"} <= set(texts(ax))
    for (times, curve), treated in zip(drawn(ax, "curve"), [0.5, 0], strict=True):
        np.testing.assert_allclose(curve, truth(times, treated), atol=1e-3)


def test_a_table_of_covariates_alone_gets_only_the_models_curve(ax):
    db.plots.survival(FIT, {ARM: ["b"]}, ax=ax)
    ((times, curve),) = drawn(ax, "curve")
    np.testing.assert_allclose(curve, truth(times, 1), atol=1e-3)
    assert (times[-1], drawn(ax, "estimate")) == (TABLE.y.max(), [])


@pytest.mark.parametrize("given", [False, True])
def test_both_curves_follow_the_survey_weights(given, ax):
    table = TABLE.assign(w=np.where(TREATED, 3, 1))
    table.loc[:3, "w"] = 0
    fit = known_fit(table, formula, weights="w", **SETTINGS)
    db.plots.survival(fit, table if given else None, ax=ax)
    ((times, curve),), ((_, estimate),) = drawn(ax, "curve"), drawn(ax, "estimate")
    np.testing.assert_allclose(curve, truth(times, 0.5), atol=1e-3)
    np.testing.assert_allclose(
        estimate[1:], scipys(table.loc[table.index.repeat(table.w)]).probabilities
    )


def test_the_weighted_error_is_that_of_repeated_samples():
    rng, logs, errors = np.random.default_rng(1), [], []
    for _ in range(600):
        time, end = rng.exponential([[1], [2]], (2, 300))
        found = kaplan_meier(np.minimum(time, end), time <= end, rng.choice([1.0, 9.0], 300))
        at = np.searchsorted(found.times, 1) - 1
        logs.append(np.log(found.survival[at]))
        errors.append(found.log_error[at])
    assert np.mean(errors) == pytest.approx(np.std(logs), rel=0.1)


def test_points_beyond_the_last_follow_up_warn_once(ax):
    with pytest.warns(db.DataWarning, match="beyond the last follow-up") as caught:
        db.plots.survival(FIT, by=ARM, y=[900, 10], ax=ax)
    assert (len(caught), drawn(ax, "curve")[1][0].tolist()) == (1, [10, 900])


def test_rows_seen_at_one_visit_get_turnbulls_estimate(ax):
    visit = RNG.uniform(10, 300, 200)
    dead = visit >= TIME
    table = TABLE[[ARM]].assign(
        low=np.where(dead, np.nan, visit), high=np.where(dead, visit, np.nan)
    )
    censoring = db.Censoring(lower="low", upper="high")
    db.plots.survival(known_fit(table, formula, censoring=censoring, transform="log"), ax=ax)
    assert "Turnbull's estimate" in ax.get_legend_handles_labels()[1]
    assert not drawn(ax, "limit")
    # For such rows, it is the isotonic regression of being dead on the time of the visit.
    order = np.argsort(visit)
    expected = 1 - optimize.isotonic_regression(dead[order]).x
    found = np.interp(visit[order] + 1e-9, *drawn(ax, "estimate")[0])
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_turnbulls_estimate_is_kaplan_meiers_where_both_apply():
    response = Response(TABLE.y.to_numpy(), np.where(TABLE.died, TABLE.y, np.inf))
    weights = RNG.uniform(1, 5, 200)
    corners, heights = turnbull(response, weights)
    expected = kaplan_meier(response.lower, ~response.censored, weights)
    at = np.searchsorted(expected.times, corners[1:-2:2])
    np.testing.assert_allclose(heights[1:-2:2], expected.survival[at], atol=1e-4)


def test_counts_fall_in_steps_and_a_censored_one_is_at_risk_on_its_last_day(ax):
    table = TABLE.assign(y=TABLE.y // 40)
    settings = {"support": "counts", "censoring": db.Censoring(event="died")}
    db.plots.survival(known_fit(table, lambda *_: normal(0, 1), **settings), ax=ax)
    ((times, curve),), ((steps, estimate),) = drawn(ax, "curve"), drawn(ax, "estimate")
    at = np.arange(0.25, table.y.max(), 0.5)
    above = stats.lognorm(1).sf
    expected = np.where(at < 1, above(THRESHOLDS) @ THRESHOLD_CHANCES, above(np.floor(at) + 0.5))
    np.testing.assert_allclose(np.interp(at, times, curve), expected, atol=1e-4)
    np.testing.assert_allclose(estimate[1:], scipys(table).evaluate(steps[1:]))
    assert times[-1] == table.y.max()


def test_the_curve_drops_straight_down_at_an_atom(ax):
    table = TABLE.assign(y=TABLE.y.mask(TABLE.died & (TABLE.index % 2 == 0), 77.5))
    fit = known_fit(table, formula, shares=lambda *_: [0.3], atoms=[77.5], **SETTINGS)
    db.plots.survival(fit, ax=ax)
    before, after = np.interp([77.499, 77.5], *drawn(ax, "curve")[0])
    assert before - after == pytest.approx(0.3, abs=1e-3)


def test_a_large_group_is_thinned_and_the_caption_says_so(ax):
    table = pd.concat([TABLE] * 12).assign(y=lambda own: own.y + RNG.random(len(own)))
    db.plots.survival(FIT, table, ax=ax)
    assert len(drawn(ax, "estimate")[0][0]) == 1 + 2000
    assert "a random 2,000 rows" in ax.get_title("right")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fit": TABLE}, "takes a fit"),
        ({"by": "site"}, "no covariate 'site'.*data="),
        ({"by": [ARM]}, "one column"),
        ({"data": TABLE, "by": "site"}, "no column 'site'"),
        ({"data": TABLE.assign(age=range(200)), "by": "age"}, "200 values.*pd.cut"),
        ({"data": TABLE[:0]}, "no rows"),
        ({"prob": 95}, "between 0 and 1"),
        ({"y": []}, "no values"),
    ],
)
def test_mistakes(arguments, message, ax):
    with pytest.raises(db.InputError, match=message):
        db.plots.survival(**{"fit": FIT, "ax": ax} | arguments)
