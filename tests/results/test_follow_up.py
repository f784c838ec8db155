"""Warnings of answers that lie where censoring hides the response."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import drbart as db
from tests.known import known_fit, normal

pytestmark = pytest.mark.filterwarnings("error::drbart.DataWarning")
X, NOISE = np.linspace(0, 1, 200), np.random.default_rng(0).standard_normal(200)
Y = 10 * X + NOISE


def censored_at(limit, formula=lambda _, x: normal(10 * x, 1), y=Y, side="lower", **settings):
    hidden = y > limit if side == "lower" else y < limit
    table = {"x": X, "y": y, "limit": np.where(hidden, limit, np.nan)}
    return known_fit(table, formula, censoring=db.Censoring(**{side: "limit"}), **settings)


FIT = censored_at(8)
EARLY, LATE = (FIT.predict({"x": [0.1, x]}) for x in (0.3, 0.9))


def warned(call, *arguments):
    """The message of the only warning that the call gives, which points at the caller's line."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    (warning,) = caught
    assert (warning.category, warning.filename) == (db.DataWarning, __file__)
    return str(warning.message)


@pytest.mark.parametrize("method", ["cdf", "sf", "pdf", "logpdf", "pmf"])
def test_a_point_beyond_the_last_follow_up(method):
    getattr(LATE, method)([-50, 8, np.inf])
    assert "'y' = 9.5: it lies beyond the last follow-up, 8." in warned(
        getattr(LATE, method), [1, 9, 9.5]
    )


@pytest.mark.parametrize(
    "ask",
    [
        lambda own: own.quantile([0.1, 0.5]),
        lambda own: own.interval(0.5),
        lambda own: own.hdr(0.5),
        lambda own: own.mean(),
        lambda own: own.std(),
        lambda own: own.quantile_effect(own, 0.5),
        lambda own: own.pooled().quantile(0.5),
        lambda own: own.average().quantile(0.9),
        lambda own: own.average().pooled().mean(),
    ],
)
def test_an_answer_that_lands_beyond_it_warns_once(ask):
    ask(EARLY)
    assert "beyond the last follow-up, 8. Censoring hides" in warned(ask, LATE)


def test_a_baseline_that_lands_beyond_it_warns_too():
    assert "follow-up" in warned(EARLY.quantile_effect, LATE, 0.5)


@pytest.mark.parametrize("ask", [lambda own: own.quantile(0.5), lambda own: own.mean()])
def test_a_few_stray_draws_do_not_count(ask):
    def with_strays(every):
        return censored_at(8, lambda k, x: normal(x + 9 * (k % every == 0), 1)).predict({"x": [0]})

    assert ask(with_strays(16)).max() > 8
    assert "follow-up" in warned(ask, with_strays(2))


def test_a_small_but_long_tail_counts_and_the_warning_of_a_runaway_tail_is_not_added():
    def formula(_, x):
        return [(0.98, 0 * x, 0.5), (0.02, 0 * x + 8, 1)]

    prediction = censored_at(8, formula, np.exp(Y / 4), transform="log").predict({"x": [0.5]})
    assert "mean of 'y': part of it comes from beyond" in warned(prediction.mean)


@pytest.mark.filterwarnings("ignore:invalid value")  # R-hat of draws that are all the same
def test_the_fits_own_work_is_silent():
    FIT.importance(rows=4, draws=2)
    assert FIT.idata.posterior["conditional_quantile"].max() > 10
    assert "Converged" in FIT._repr_html_()
    assert "CRPS" in warned(FIT.score, {"x": [0.9], "y": [np.nan], "limit": [9]})


def test_a_plot_stops_at_the_last_follow_up_or_warns_once():
    ax = db.plots.density(LATE, ax=Figure().subplots())
    assert ax.lines[0].get_xdata().max() == pytest.approx(8)
    beyond = np.linspace(0, 12, 20)
    assert "follow-up" in warned(lambda: db.plots.density(LATE, beyond, ax=Figure().subplots()))


def test_censoring_that_leaves_the_tail_in_view_is_silent():
    early = (Y < 5) & (np.arange(200) % 4 == 0)
    table = {"x": X, "y": Y, "limit": np.where(early, Y - 1, np.nan)}
    fit = known_fit(table, lambda _, x: normal(10 * x, 1), censoring=db.Censoring(lower="limit"))
    prediction = fit.predict({"x": [1]})
    assert prediction.quantile(0.9999).min() > Y.max()
    prediction.sf(100), prediction.mean()


def test_one_late_event_does_not_show_the_tail():
    table = {"x": X, "y": np.minimum(Y, 8), "limit": np.where((Y > 7) & (X < 1), 7, np.nan)}
    fit = known_fit(table, lambda _, x: normal(10 * x, 1), censoring=db.Censoring(lower="limit"))
    with pytest.warns(db.DataWarning, match="beyond the last follow-up, 8"):
        fit.predict({"x": [1]}).quantile(0.5)


def test_a_detection_limit_is_the_mirror_image():
    fit = censored_at(2, side="upper")
    low, high = fit.predict({"x": [0.1]}), fit.predict({"x": [0.9]})
    for ask in (lambda own: own.quantile(0.5)), (lambda own: own.mean()):
        ask(high)
        assert "below the lowest detection limit, 2." in warned(ask, low)
    high.cdf([2, 100])
    assert "'y' = 1: it lies below" in warned(high.cdf, [1, 100])


def test_a_positive_response_below_a_small_limit_has_a_known_mean():
    y = np.exp(X - 1 + NOISE)
    fit = censored_at(0.1, lambda _, x: normal(x - 1, 1), y, "upper", transform="log")
    prediction = fit.predict({"x": [0]})
    assert prediction.cdf([0, 0.1]).max() > 0.09
    prediction.mean()


def test_counts_from_a_top_code_up_are_hidden():
    counts = np.round(np.exp(X + NOISE))
    counts[counts == 5] = 6  # so that every count of 5 or more is censored
    fit = censored_at(5, lambda _, x: normal(4 * x - 2, 1), counts, support="counts")
    low, high = fit.predict({"x": [0]}), fit.predict({"x": [1]})
    high.pmf(4), low.mean()
    for ask in (lambda: high.pmf(5)), high.mean:
        assert "beyond the last follow-up, 4." in warned(ask)
