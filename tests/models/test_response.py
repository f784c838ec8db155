"""Rounding, masses, censoring, transforms and weights recover a known truth."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import drbart as db
from tests.conftest import SHORT

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
ROWS, AT, LEVELS = 1000, np.array([0.25, 0.75]), [0.1, 0.5, 0.9]
X, NORMAL, UNIFORM = (
    getattr(np.random.default_rng(k), name)(ROWS)
    for k, name in enumerate(["random", "standard_normal", "random"])
)
STEP = (X > 0.5) * 1.0
TRUE_QUANTILES = stats.norm((AT > 0.5)[:, None]).ppf(LEVELS)


def fitted(columns, **settings):
    table = pd.DataFrame({"x": X, **columns})
    run = {**SHORT, "num_warmup": 2000, "num_samples": 1000}
    return db.DRBART(response="y", **settings).fit(table, **run), table


def pooled(fit):
    return fit.predict({"x": AT}).pooled()


def survives_saving(fit, table, folder):
    fit.save(folder / "fit.nc")
    loaded = db.load(folder / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.score(table[:20]), fit.score(table[:20]))
    before, after = (own.extend(20, progress=False)._groups for own in (fit, loaded))
    return all(before[name].equals(after[name]) for name in before)


def in_sample(fit):
    """The log of each training row's likelihood, averaged over the draws."""
    values = fit.idata.log_likelihood["y"].values
    return special.logsumexp(values, (0, 1), 1 / np.prod(values.shape[:2]))


@pytest.mark.slow
def test_rounded_values_are_fitted_and_scored_as_intervals(tmp_path):
    fit, table = fitted({"y": 2.5 * np.round(2.5 * (STEP + NORMAL) / 2.5)})
    assert fit.model.resolution == 2.5
    np.testing.assert_allclose(pooled(fit).quantile(LEVELS), 2.5 * TRUE_QUANTILES, atol=0.6)
    assert pooled(fit).pdf(np.linspace(-5, 5, 101)).max() < 1.4 * stats.norm.pdf(0, scale=2.5)

    scores = fit.score(table)
    ends = xr.DataArray(table.y.values[:, None] + [-1.25, 1.25], dims=("row", "end"))
    lower, upper = fit.predict(table).pooled().cdf(ends).values.T
    np.testing.assert_allclose(np.exp(scores.log_density), (upper - lower) / 2.5, rtol=1e-4)
    np.testing.assert_allclose(in_sample(fit), scores.log_density, atol=1e-4)
    assert ((lower - 1e-6 <= scores.pit) & (scores.pit <= upper + 1e-6)).all()
    assert stats.kstest(scores.pit, "uniform").pvalue > 1e-3
    assert not fit.score(table[:9], seed=1).pit.equals(fit.score(table[:9]).pit)
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.release
def test_a_mass_on_a_coarse_grid_draws_a_warning_and_gets_its_share_as_an_atom():
    y = np.where(UNIFORM < 0.8 - 0.5 * STEP, 0, np.exp(3 + NORMAL / 2)).round()
    with pytest.warns(db.DataWarning, match=r"add atoms=\[0\]"):
        fit, _ = fitted({"y": y}, resolution=1)
    assert fit.predict({"x": AT}).pdf(0).max() < 4
    fit, _ = fitted({"y": y}, resolution=1, atoms=[0])
    # Three standard errors, if the nearest 200 rows count.
    np.testing.assert_allclose(pooled(fit).pmf(0), [0.8, 0.3], atol=0.1)


@pytest.mark.parametrize(
    "side",
    [
        pytest.param("right", marks=pytest.mark.slow),
        *(pytest.param(side, marks=pytest.mark.release) for side in ("left", "interval")),
    ],
)
def test_quantiles_are_recovered_under_censoring(side, tmp_path):
    y, limit = STEP + NORMAL, np.random.default_rng(3).normal(0.5, 1.5, ROWS)
    lower, upper = np.full((2, ROWS), np.nan)
    if side == "right":
        lower = np.where(y > limit + 0.45, limit + 0.45, lower)
    elif side == "left":
        upper = np.where(y < limit - 0.45, limit - 0.45, upper)
    else:
        lower = np.where(UNIFORM < 0.4, limit + 2 * np.floor((y - limit) / 2), lower)
        upper = lower + 2
    censored = ~np.isnan(lower) | ~np.isnan(upper)
    assert censored.mean() == pytest.approx(0.4, abs=0.03)
    columns = {"y": np.where(censored, np.nan, y), "least": lower, "most": upper}
    fit, table = fitted(columns, censoring=db.Censoring(lower="least", upper="most"))
    np.testing.assert_allclose(pooled(fit).quantile(LEVELS), TRUE_QUANTILES, atol=0.25)

    scores, ends = (
        fit.score(table),
        table[["least", "most"]].fillna({"least": -np.inf}).fillna(np.inf),
    )
    cdf = fit.predict(table).pooled().cdf(xr.DataArray(ends.values, dims=("row", "end"))).values
    probability = np.exp(scores.log_density[censored])
    np.testing.assert_allclose(probability, np.diff(cdf)[censored, 0], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(in_sample(fit), scores.log_density, atol=1e-4)
    assert np.isfinite(scores).all(axis=None)
    assert stats.kstest(scores.pit, "uniform").pvalue > 1e-3
    with pytest.warns(db.DataWarning, match="every row is scored as observed"):
        observed = fit.score(table.loc[~censored, ["x", "y"]][:9])
    np.testing.assert_allclose(observed.pit, scores.pit[~censored][:9], rtol=1e-5)
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "inverse", "forward"),
    [
        ({"transform": "log"}, np.exp, np.log),
        ({"transform": "asinh"}, np.sinh, np.arcsinh),
        (
            {"transform": "logit", "bounds": (10, 30)},
            lambda z: 10 + 20 * special.expit(z),
            lambda y: special.logit((y - 10) / 20),
        ),
    ],
)
def test_a_transform_leaves_results_on_the_responses_scale(settings, inverse, forward, tmp_path):
    fit, table = fitted({"y": inverse(STEP + NORMAL)}, **settings)
    np.testing.assert_allclose(forward(pooled(fit).quantile(LEVELS)), TRUE_QUANTILES, atol=0.2)
    means = [stats.norm(m).expect(inverse, lb=-9, ub=9) for m in (0, 1)]
    np.testing.assert_allclose(pooled(fit).mean(), means, rtol=0.15, atol=0.2)
    slope = (inverse(STEP + NORMAL + 1e-6) - table.y) / 1e-6
    truth = np.mean(stats.norm.logpdf(NORMAL) - np.log(slope))
    assert in_sample(fit).mean() == pytest.approx(truth, abs=0.03)
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.release
def test_loo_compares_transforms():
    columns = {"y": np.exp(STEP + NORMAL)}
    fits = {str(name): fitted(columns, transform=name)[0].idata for name in (None, "log")}
    ranking = az.compare(fits)
    assert ranking.index[0] == "log"
    # Without the slope of the transform, the two would be 500 apart.
    assert abs(ranking.elpd_diff.iloc[1]) < 100


@pytest.mark.slow
def test_under_a_transform_one_wild_outlier_does_not_ruin_the_rest():
    y = np.exp((STEP + NORMAL) / 4)
    fit, table = fitted({"y": [1e9, *y[1:]]}, transform="log")
    np.testing.assert_allclose(4 * np.log(pooled(fit).quantile(LEVELS)), TRUE_QUANTILES, atol=0.2)
    scores = fit.score(table[1:200])
    truth = stats.lognorm(0.25, scale=np.exp(STEP / 4)).logpdf(y)[1:200]
    assert scores.log_density.mean() > truth.mean() - 0.03


@pytest.mark.release
def test_two_modes_weighted_four_to_one_come_out_so(tmp_path):
    high = np.arange(ROWS) % 2 == 1
    fit, table = fitted({"y": NORMAL + 8 * high, "w": np.where(high, 25, 100)}, weights="w")
    assert fit.model.covariates == ("x",)
    np.testing.assert_allclose(pooled(fit).cdf(4), 0.8, atol=0.03)
    np.testing.assert_allclose(in_sample(fit), fit.score(table[["x", "y"]]).log_density, atol=1e-4)
    assert survives_saving(fit, table, tmp_path)


def test_equal_weights_change_nothing(fit, data):
    weighted = db.DRBART(response="y", weights="w").fit(data.assign(w=0.3), **SHORT)
    assert weighted.predict(data[:3]).mean().equals(fit.predict(data[:3]).mean())
