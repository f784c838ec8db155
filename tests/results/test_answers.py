"""Expectations, tail means, Gini coefficients, hazards and z-scores of known distributions."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, special, stats

import drbart as db
from drbart._distributions.counts import THRESHOLD_CHANCES, THRESHOLDS
from drbart._results.fit import FitInternals
from tests.conftest import ROOT
from tests.known import known_fit, normal

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.uniform(-3, 9, 400), "y": RNG.uniform(0.01, 0.99, 400)})
WIDE = TABLE.assign(y=np.geomspace(1e-3, 1e7, 400))
"""A response of so wide a range that no tail runs away beyond it."""
ROWS = pd.DataFrame({"a": [0.5, 2.0]})
SHAPE = (2, 3)
SHIFT = np.arange(6).reshape(*SHAPE, 1) / 10
CENTRE = ROWS.a.values + SHIFT


def lognormal(**settings):
    return known_fit(WIDE, lambda k, a: normal(a + k / 10, 0.8), SHAPE, transform="log", **settings)


NORMAL = known_fit(TABLE, lambda k, a: normal(a + k / 10, 0.8), SHAPE).predict(ROWS)
LOGNORMAL = lognormal().predict(ROWS)


def test_a_normal():
    truth, z = stats.norm(CENTRE, 0.8), special.ndtri(0.95)
    np.testing.assert_allclose(NORMAL.tail_mean(0.95), CENTRE + 16 * stats.norm.pdf(z), rtol=1e-6)
    lowest = CENTRE - 0.8e6 * stats.norm.pdf(special.ndtri(1e-6))
    np.testing.assert_allclose(NORMAL.tail_mean(1e-6, lower=True), lowest, rtol=1e-5)
    np.testing.assert_allclose(NORMAL.gini(), 0.8 / math.sqrt(math.pi) / CENTRE, rtol=1e-6)
    below = (1 - CENTRE) * truth.cdf(1) + 0.64 * truth.pdf(1)
    np.testing.assert_allclose(NORMAL.restricted_mean(1), 1 - below, rtol=1e-6)
    np.testing.assert_allclose(NORMAL.restricted_mean(1e15), CENTRE, rtol=1e-6)
    for y in 1, 6, 40:
        expected = np.exp(truth.logpdf(y) - truth.logsf(y))
        np.testing.assert_allclose(NORMAL.hazard(y), expected, rtol=5e-4)


def test_a_lognormal():
    truth, mean = stats.lognorm(0.8, scale=np.exp(CENTRE)), np.exp(CENTRE + 0.32)
    shortfall = mean * special.ndtr(0.8 - special.ndtri(0.99)) / 0.01
    np.testing.assert_allclose(LOGNORMAL.tail_mean(0.99), shortfall, rtol=1e-6)
    np.testing.assert_allclose(LOGNORMAL.gini(), special.erf(0.4), rtol=1e-4)
    below = mean * special.ndtr((np.log(4) - CENTRE) / 0.8 - 0.8)
    np.testing.assert_allclose(LOGNORMAL.restricted_mean(4), below + 4 * truth.sf(4), rtol=1e-6)
    np.testing.assert_allclose(LOGNORMAL.restricted_mean(-2), -2)
    np.testing.assert_allclose(LOGNORMAL.hazard(4), truth.pdf(4) / truth.sf(4), rtol=1e-5)
    assert (LOGNORMAL.hazard([-1, 0]) == 0).all()


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (np.log, CENTRE),
        (lambda y: y**3, np.exp(3 * CENTRE + 4.5 * 0.64)),
        (lambda y: y > 3.3, special.ndtr((CENTRE - np.log(3.3)) / 0.8)),
        (lambda y: y > 500, special.ndtr((CENTRE - np.log(500)) / 0.8)),
        (lambda y: np.cos(3 * np.log(y)), np.cos(3 * CENTRE) * np.exp(-4.5 * 0.64)),
        (lambda y: 0 * y + 7, 7),
    ],
)
def test_expectations_of_smooth_functions_and_of_steps(g, truth):
    np.testing.assert_allclose(LOGNORMAL.expect(g), truth, rtol=2e-4)


def test_an_expectation_finds_a_narrow_peak_far_from_zero():
    fit = known_fit(TABLE, lambda *_: [(0.9, 1000, 1), (0.1, 1003.21, 1e-3)], (1, 1))
    found = fit.predict(ROWS).expect(lambda y: np.maximum(y - 1003, 0))
    expected = 0.9 * (stats.norm.pdf(3) - 3 * stats.norm.sf(3)) + 0.1 * 0.21
    np.testing.assert_allclose(found, expected, rtol=5e-4)


def test_a_function_may_be_infinite_at_one_point():
    prediction = known_fit(TABLE, lambda *_: normal(0, 1), (1, 1)).predict(ROWS)
    expected = -(np.euler_gamma + np.log(2)) / 2
    np.testing.assert_allclose(prediction.expect(lambda y: np.log(abs(y))), expected, rtol=2e-4)


class Listed:
    """A distribution on a few values, or on a fine grid that stands for a density."""

    def __init__(self, values, chances):
        order = np.argsort(values)
        self.values, self.chances = values[order], chances[order] / chances.sum()
        self.cdf = self.chances.cumsum()

    def expect(self, g):
        return g(self.values) @ self.chances

    def tail_mean(self, level):
        return np.clip(self.cdf - level, 0, self.chances) @ self.values / (1 - level)

    def gini(self):
        return (self.cdf * (1 - self.cdf))[:-1] @ np.diff(self.values) / self.expect(lambda y: y)


def check_against(prediction, truth, limit, rtol):
    for level in 0.05, 0.6, 0.99:
        np.testing.assert_allclose(prediction.tail_mean(level), truth.tail_mean(level), rtol=rtol)
        lowest = np.clip(level - truth.cdf + truth.chances, 0, truth.chances) @ truth.values / level
        np.testing.assert_allclose(prediction.tail_mean(level, lower=True), lowest, rtol, rtol)
    np.testing.assert_allclose(prediction.gini(), truth.gini(), rtol=rtol)
    restricted = truth.expect(lambda y: np.minimum(y, limit))
    np.testing.assert_allclose(prediction.restricted_mean(limit), restricted, rtol=rtol)
    for g in np.arcsinh, np.square, lambda y: np.maximum(y - limit, 0):
        np.testing.assert_allclose(prediction.expect(g), truth.expect(g), rtol=rtol)


def on_a_grid(parts, inverse):
    z = np.linspace(-12, 12, 200_001)
    return inverse(z), sum(share * stats.norm.pdf(z, *own) for share, *own in parts) * 24 / 200_000


TWO = [(0.7, -0.2, 0.9), (0.3, 1.5, 0.2)]


@pytest.mark.parametrize(
    ("table", "settings", "inverse"),
    [
        (TABLE, {}, lambda z: z),
        (WIDE.assign(y=WIDE.y * np.resize([1, -1], 400)), {"transform": "asinh"}, np.sinh),
        (TABLE, {"transform": "logit", "bounds": (0, 2)}, lambda z: 2 * special.expit(z)),
    ],
)
@pytest.mark.parametrize("pooled", [False, True])
def test_a_mixture_under_each_transform(table, settings, inverse, pooled):
    prediction = known_fit(table, lambda *_: TWO, SHAPE, **settings).predict(ROWS)
    prediction = prediction.pooled() if pooled else prediction
    check_against(prediction, Listed(*on_a_grid(TWO, inverse)), 1.2, 3e-4)


def test_atoms_at_the_end_and_in_the_middle():
    table = WIDE.assign(y=np.where(np.arange(400) % 4 > 1, WIDE.y, np.arange(400) % 2 * 2))
    settings = {"atoms": [0, 2], "transform": "log", "shares": lambda *_: [0.3, 0.15]}
    prediction = known_fit(table, lambda *_: TWO, SHAPE, **settings).predict(ROWS)
    values, chances = on_a_grid(TWO, np.exp)
    truth = Listed(np.append(values, [0, 2]), np.append(0.55 * chances, [0.3, 0.15]))
    check_against(prediction, truth, 2, 3e-4)
    check_against(prediction.average().pooled(), truth, 1.2, 3e-4)
    np.testing.assert_allclose(prediction.hazard(0), 0.3)
    np.testing.assert_allclose(prediction.hazard(2), 0.15 / truth.expect(lambda y: y >= 2), 1e-4)
    np.testing.assert_allclose(prediction.hazard(3), prediction.pdf(3) / prediction.sf(3), 1e-6)
    with pytest.raises(db.InputError, match=r"NaN or infinite .* probability of up to 0\.3,"):
        prediction.expect(np.log)


def counts_of(mean, scale):
    table = WIDE.assign(y=WIDE.y.round())
    fit = known_fit(table, lambda *_: normal(mean, scale), SHAPE, support="counts")
    unrounded, counts = stats.lognorm(scale, scale=np.exp(mean)), np.arange(400_000.0)
    above = unrounded.sf(counts + 0.5)
    above[0] = unrounded.sf(THRESHOLDS) @ THRESHOLD_CHANCES
    return fit, Listed(counts, -np.diff(above, prepend=1))


@pytest.mark.parametrize(("mean", "scale"), [(-1.5, 1), (1, 0.7), (4, 0.05), (8, 0.5)])
def test_counts(mean, scale):
    fit, truth = counts_of(mean, scale)
    prediction, middle = fit.predict(ROWS), round(np.exp(mean))
    check_against(prediction, truth, middle + 0.5, 1e-3)
    check_against(prediction.pooled(), truth, middle + 1, 1e-3)
    expected = truth.chances[middle] / truth.chances[middle:].sum()
    np.testing.assert_allclose(prediction.hazard(middle), expected, rtol=2e-3)
    assert (prediction.hazard(middle + 0.5) == 0).all()
    if mean < 8:
        for g in lambda y: y == middle + 2, lambda y: y % 2:
            np.testing.assert_allclose(prediction.expect(g), truth.expect(g), rtol=1e-3)


def test_a_function_of_counts_is_given_only_counts():
    def g(y):
        assert (y % 1 == 0).all()
        return y

    fit, truth = counts_of(6, 1)
    np.testing.assert_allclose(fit.predict(ROWS).expect(g), truth.expect(g), rtol=2e-4)


def test_pooling_mixes_the_draws_before_a_tail_or_a_gini_is_taken():
    parts = [(1 / 6, 0.5 + k / 10, 0.8) for k in range(6)]
    pooled = lognormal().predict(ROWS[:1]).pooled()
    check_against(pooled, Listed(*on_a_grid(parts, np.exp)), 3, 3e-4)


SAVED = sorted((ROOT / "tests/saved").glob("format-*/*.nc"))


@pytest.mark.release
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_answers_of_every_family_agree_with_its_quantiles(path):
    """These fits have weights, warps, tapers and limits on the tails."""
    warnings.simplefilter("ignore", db.DataWarning)
    internals = FitInternals(db.load(path))
    row = db.Prediction(internals.query(internals.training.covariates[:1], 1))
    z = np.linspace(-5.5, 5.5, 8001)
    levels = xr.DataArray(special.ndtr(z), dims="z")
    values = row.pooled().quantile(levels).values[0]
    truth, spread = Listed(values, stats.norm.pdf(z)), np.ptp(values[[3000, 5000]]) + 0.1
    limit, pooled = values[4500], row.pooled()
    found = [pooled.tail_mean(0.7), pooled.restricted_mean(limit)]
    found += [pooled.expect(lambda y: np.minimum(y, limit))]
    restricted = truth.expect(lambda y: np.minimum(y, limit))
    expected = [truth.tail_mean(0.7), restricted, restricted]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=3e-3, atol=3e-3 * spread)
    if pooled.mean() > 0.1 * spread:
        np.testing.assert_allclose(pooled.gini(), truth.gini(), rtol=1e-2)


def test_points_label_their_dimension_and_broadcast_by_row():
    assert LOGNORMAL.tail_mean([0.5, 0.9]).dims == ("chain", "draw", "row", "level")
    each = LOGNORMAL.restricted_mean(xr.DataArray([1, 2], dims="row"))
    crossed = LOGNORMAL.restricted_mean([1, 2])
    np.testing.assert_allclose(each.isel(row=1), crossed.sel(limit=2).isel(row=1))
    assert LOGNORMAL.gini().dims == LOGNORMAL.expect(np.log).dims == ("chain", "draw", "row")
    empty = lognormal().predict(ROWS[:0])
    for answer in empty.gini(), empty.expect(np.log), empty.tail_mean(0.5), empty.hazard(1):
        assert answer.shape == (*SHAPE, 0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: NORMAL.expect(np.log), "NaN or infinite at values of 'y'"),
        (lambda: NORMAL.expect(math.exp), "np.vectorize"),
        (lambda: NORMAL.expect(lambda y: max(y, 0)), "np.vectorize"),
        (lambda: NORMAL.expect(np.mean), r"returned float64 values of shape \(\)"),
        (lambda: NORMAL.expect("log"), "takes a function"),
        (lambda: NORMAL.tail_mean(95), "strictly between 0 and 1"),
        (lambda: NORMAL.restricted_mean(np.inf), r"use mean\(\)"),
        (lambda: NORMAL.hazard([1, 20_000, np.inf]), "left at 'y' = 20,000"),
        (lambda: known_fit(TABLE, lambda *_: normal(-1, 1)).predict(ROWS).gini(), "above zero"),
        (lambda: db.DRBART(response=["a", "b"]), "a model has one response.*chain two fits"),
        (lambda: db.DPMM(response=("a", "b")), "a model has one response"),
    ],
)
def test_mistakes(ask, message):
    with pytest.raises(db.InputError, match=message):
        ask()


@pytest.mark.parametrize("g", [lambda y: np.exp(25 * y), lambda y: np.floor(1e3 * y) % 2])
def test_an_expectation_that_quadrature_cannot_reach_warns(g):
    with pytest.warns(RuntimeWarning, match="may be inaccurate"):
        NORMAL.expect(g)


def censored_at(end):
    table = TABLE.assign(y=np.minimum(np.linspace(0.1, 2 * end, 400), end))
    table["seen"] = table.y < end
    settings = {"censoring": db.Censoring(event="seen"), "transform": "log", "atoms": None}
    return known_fit(table, lambda *_: normal(0, 1), SHAPE, **settings).predict(ROWS)


@pytest.mark.parametrize(
    "ask",
    [
        lambda own: own.tail_mean(0.5),
        lambda own: own.tail_mean(0.99),
        lambda own: own.gini(),
        lambda own: own.hazard(4),
        lambda own: own.restricted_mean(4),
        lambda own: own.expect(np.square),
        lambda own: own.expect(lambda y: y > 5),
    ],
)
def test_an_answer_that_rests_on_a_hidden_tail_warns_once(ask):
    with pytest.warns(db.DataWarning, match="beyond the last follow-up, 3") as found:
        ask(censored_at(3))
    assert len(found) == 1
    ask(censored_at(3000))


def test_answers_within_follow_up_do_not_warn():
    prediction = censored_at(3)
    area = integrate.quad(stats.lognorm(1).sf, 0, 3)[0]
    np.testing.assert_allclose(prediction.restricted_mean(3), area, rtol=1e-6)
    np.testing.assert_allclose(prediction.expect(lambda y: np.minimum(y, 3)), area, rtol=1e-4)
    np.testing.assert_allclose(prediction.expect(lambda y: y > 3), prediction.sf(3), rtol=1e-4)


@pytest.mark.parametrize(
    "ask", [lambda own: own.tail_mean(0.5), lambda own: own.gini(), lambda own: own.expect(abs)]
)
def test_an_answer_that_a_runaway_tail_swamps_warns(ask):
    fit = known_fit(TABLE, lambda *_: [(0.99, -1, 0.3), (0.01, -1, 4)], SHAPE, transform="log")
    with pytest.warns(db.DataWarning, match="beyond the most extreme response"):
        ask(fit.predict(ROWS))


def test_z_scores_keep_their_digits_far_into_both_tails():
    z = np.array([-40, -9, -1.5, 0, 2, 5.5, 9, 40])
    fit = known_fit(WIDE, lambda *_: normal(3, 0.1), SHAPE, transform="log")
    scores = fit.score({"a": 0, "y": np.exp(3 + z / 10)})
    np.testing.assert_allclose(scores["z_score"], z, rtol=1e-5, atol=1e-5)


def test_the_z_score_of_a_count_or_an_atom_lies_within_its_jump():
    fit, _ = counts_of(3, 0.1)
    counts = np.array([4, 18, 20, 90])
    z = fit.score({"a": 0, "y": counts})["z_score"]
    assert (np.abs(np.exp(3 + z / 10) - counts) < 0.5).all()

    table = WIDE.assign(y=WIDE.y.where(np.arange(400) % 2 > 0, 0))
    settings = {"atoms": [0], "transform": "log", "shares": lambda *_: [1e-12]}
    scores = known_fit(table, lambda *_: normal(0, 1), SHAPE, **settings).score(table[:8:2])
    assert special.ndtri(1e-15) < scores["z_score"].min() < scores["z_score"].max() < -7.03
    np.testing.assert_allclose(special.ndtr(scores["z_score"]), scores["pit"], rtol=1e-6)


def test_a_prediction_can_still_be_pickled():
    fit = db.load(ROOT / "tests/saved/format-1/paper.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prediction = fit.predict(dict.fromkeys(fit.model.covariates, 0.5), draws=2)
        again = pickle.loads(pickle.dumps(prediction))
        xr.testing.assert_equal(again.cdf(0), prediction.cdf(0))
    with pytest.raises(db.InputError, match="no longer has its table"):
        again.average(by="x")


def test_a_lower_tail_mean_warns_only_of_its_own_tail():
    censored_at(3).tail_mean(0.5, lower=True)
    table = WIDE.assign(limit=np.where(WIDE.y < 0.5, 0.5, np.nan))
    settings = {"censoring": db.Censoring(upper="limit"), "transform": "log"}
    prediction = known_fit(table, lambda *_: normal(0, 1), SHAPE, **settings).predict(ROWS)
    with pytest.warns(db.DataWarning, match="tail mean.*below the lowest detection limit, 0.5"):
        prediction.tail_mean(0.4, lower=True)
    prediction.tail_mean(0.4)


def test_a_negative_quantile_of_a_positive_response_warns():
    NORMAL.interval(0.5)
    for ask in NORMAL.interval, NORMAL.pooled().interval, lambda own: NORMAL.quantile(1 - own):
        with pytest.warns(db.DataWarning, match='negative.*transform="log"'):
            ask(0.95)
    signed = known_fit(TABLE.assign(y=TABLE.y - 0.5), lambda *_: normal(0, 1), SHAPE)
    assert signed.predict(ROWS).quantile(0.05).max() < 0
