"""Offsets, linear terms and sums of forests against known truths, through the public interface."""

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from drbart._run.sampler import Lengths
from tests.conftest import BRIEF, SHORT

pytestmark = pytest.mark.filterwarnings("error::drbart.DataWarning")

TREND = db.DRBART(response="y", location=db.Forest() + db.Linear("year"))
LONGER = SHORT | {"num_warmup": 1000, "num_samples": 5000, "thinning": 20}


def trend(rows, seed, years=(0, 10)):
    rng = np.random.default_rng(seed)
    year, x = rng.uniform(*years, rows), rng.random(rows)
    y = 2 * year + np.sin(6 * x) + rng.gamma(2, 1, rows)
    return pd.DataFrame({"year": 2000 + year, "x": x, "y": y})


def test_an_offset_moves_every_answer_however_large_it_is(data):
    """The scale and the tilt are kept from the offset, so the posterior is that without it."""
    run = SHORT | {"num_warmup": 1000, "num_chains": 8}  # The mean score then varies by about 0.01.
    fit = db.DRBART(response="y").fit(data, **run)
    own = db.Forest(covariates=["x"])
    model = db.DRBART(response="y", location=db.Forest() + db.Offset("base"), scale=own, tilt=own)
    base = 1e9 * np.random.default_rng(0).normal(size=len(data))
    moved = model.fit(data.assign(base=base, y=data.y + base), **run)
    rows = pd.DataFrame({"x": [0.1, 0.5, 0.8], "base": [0, -3e9, 1e11]})
    found = moved.predict(rows).pooled().quantile([0.1, 0.5, 0.9]) - rows.base.values[:, None]
    expected = fit.predict(rows).quantile([0.1, 0.5, 0.9])
    assert (
        abs(found - expected.mean(["chain", "draw"])) < 2 * expected.std(["chain", "draw"])
    ).all()
    scores = moved.score(data.assign(base=base + 5, y=data.y + base + 5)).log_density
    assert scores.mean() == pytest.approx(fit.score(data).log_density.mean(), abs=0.05)


@pytest.fixture(scope="module")
def trend_fit():
    return TREND.fit(trend(250, 0), **LONGER)


@pytest.mark.release
def test_a_linear_term_extrapolates_with_its_skewed_noise(trend_fit):
    """All the rows of one fit share its error in the slope, so one fit's coverage has a standard
    deviation of about 0.06."""
    covered = []
    for seed in range(1, 9):
        later = trend(256, 100 + seed, years=(15, 30))
        fit = TREND.fit(trend(250, seed), **SHORT | {"num_samples": 1000, "thinning": 20})
        low, middle, high = fit.predict(later).pooled().quantile([0.05, 0.5, 0.95]).values.T
        covered.append(np.mean((low < later.y) & (later.y < high)))
        assert np.median((high - middle) / (middle - low)) > 1.1
    assert np.mean(covered) == pytest.approx(0.9, abs=0.06)
    with pytest.warns(db.DataWarning, match="'x' is far outside"):
        trend_fit.predict({"year": [2005], "x": [50]})


@pytest.mark.release
def test_the_coefficient_is_in_the_users_units_and_mixes(trend_fit):
    slope = trend_fit.idata.posterior["coefficient"].sel(predictor="year")
    assert abs(slope.mean() - 2) < 3 * slope.std() < 0.12
    assert az.ess(slope.to_dataset())["coefficient"] > 100
    parts = trend_fit.decompose({"year": [2000, 2100], "x": 0.5}, [0.2, 0.8])
    np.testing.assert_allclose(parts["f_x"].diff("row").squeeze("row"), 100 * slope, rtol=1e-4)
    np.testing.assert_allclose(parts["f_xu"].diff("row"), 0, atol=1e-3)


@pytest.mark.release
def test_a_saved_fit_and_a_checkpoint_go_on_as_if_never_stopped(tmp_path):
    table = trend(200, 0)
    whole = TREND.fit(table, **BRIEF | {"num_samples": 80}, checkpoint=tmp_path / "run")
    again = TREND.fit(table, **BRIEF | {"num_samples": 80}, checkpoint=tmp_path / "run")
    TREND.fit(table, **BRIEF).save(tmp_path / "fit.nc")
    extended = db.load(tmp_path / "fit.nc").extend(30, progress=False)
    for own in again, extended:
        assert own.idata.posterior["coefficient"].equals(whole.idata.posterior["coefficient"])
        assert own.extend(1, progress=False).predict(trend(5, 1, (50, 60))).mean().min() > 90


@pytest.mark.release
def test_a_default_run_waits_for_the_coefficients(monkeypatch):
    def stuck(self, saved, layout):
        return (saved["chain"] + 0.0 * saved["draw"]).to_dataset(name="coefficient")

    monkeypatch.setattr("drbart._drbart.terms.linear.BoundLinear.report", stuck)
    monkeypatch.setattr("drbart._drbart.sampler._LENGTHS", Lengths(50, 250, 400))
    with pytest.warns(db.ConvergenceWarning, match="coefficient"):
        TREND.fit(trend(200, 0), progress=False)


@pytest.mark.release
def test_survey_weights_warn_that_coefficients_describe_the_sample():
    table = trend(200, 0).assign(w=np.linspace(1, 2, 200))
    with pytest.warns(db.DataWarning, match="describe the sample"):
        fit = TREND.model_copy(update={"weights": "w"}).fit(table, **BRIEF)
    assert fit.predict({"year": [2050], "x": 0.5}).pooled().mean().item() == pytest.approx(
        102, abs=5
    )


def everything(rows, seed):
    """A lognormal whose log has a linear part, an offset, a curve and a linear log variance."""
    rng = np.random.default_rng(seed)
    x, days, base, known = rng.random((4, rows))
    group = rng.choice(3, rows)
    mean = 0.002 * 500 * days + np.array([0, 0.5, -1])[group] + 3 * base + np.sin(6 * x)
    spread = np.exp((2 * x + 3 * known - 5) / 2)
    table = pd.DataFrame(
        {
            "x": x,
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(500 * days, "D"),
            "group": np.array(["a", "b", "c"])[group],
            "base": 3 * base,
            "known": 3 * known - 20,
            "y": np.exp(rng.normal(mean, spread)),
        }
    )
    return table, stats.lognorm(spread, scale=np.exp(mean))


EVERYTHING = db.DRBART(
    response="y",
    transform="log",
    censoring=db.Censoring(lower="limit"),
    location=db.Forest(covariates=["x"], trees=10, latent=False)
    + db.Linear("date", prior=dist.HalfNormal(0.01))
    + db.Offset("base")
    + db.Linear("group")
    + db.Forest(covariates=["x"], trees=10, latent=False, soft=True),
    scale=db.Linear("x", prior=dist.StudentT(4, 0, 3)) + db.Offset("known"),
)


def censored(table):
    return table.assign(limit=np.where(table.y > 30, 30, np.nan))


@pytest.mark.release
def test_every_term_at_once_recovers_a_censored_lognormal():
    table = censored(everything(1000, 0)[0])
    assert table.limit.notna().mean() > 0.1
    fit = EVERYTHING.fit(table, **LONGER | {"num_samples": 2000, "thinning": 8})
    posterior = fit.idata.posterior
    assert list(posterior["predictor"].values) == ["date", "group[b]", "group[c]"]
    truths = {"coefficient": [0.002, 0.5, -1], "scale_coefficient": [2]}
    # σ0 is the standard deviation where the offset is zero and x is at its mean.
    truths["bandwidth"] = np.exp((2 * table.x.mean() + 20 - 5) / 2)
    for name, truth in truths.items():
        mean, spread = (
            own(["chain", "draw"]) for own in (posterior[name].mean, posterior[name].std)
        )
        assert (abs(mean - truth) < 3.5 * spread).all(), name
        assert (spread < 0.12 * np.abs(truth)).all(), name
    assert {"leaf_scale", "location_2_leaf_scale"} <= set(posterior.data_vars)

    fresh, truth = everything(2000, 1)
    found = fit.score(fresh.assign(limit=np.nan)).log_density
    assert np.mean(truth.logpdf(fresh.y) - found) < 0.02
    with pytest.warns(db.DataWarning, match="beyond the last follow-up"):
        pooled = fit.predict(fresh[:200], draws=100).pooled().mean()
    np.testing.assert_allclose(np.median(pooled / truth.mean()[:200]), 1, atol=0.05)


@pytest.mark.slow
@pytest.mark.few_sweeps
def test_the_prior_predictive_has_the_coefficients_prior_and_the_offset():
    few = db.Forest(trees=2, max_depth=1, latent=False)
    model = db.DRBART(
        response="y",
        location=few + db.Linear("year", prior=dist.Gamma(3, 10)) + db.Offset("x"),
        scale=db.Linear("year", prior=dist.Normal(0.1, 0.05)),
    )
    rows = {"year": [2000, 2010, 2000], "x": [0, 0, 7]}
    prior = model.prior_predictive(trend(200, 0), rows, draws=200)
    mean, log_variance = prior.mean().values[0], 2 * np.log(prior.std().values[0])
    np.testing.assert_allclose(mean[:, 2] - mean[:, 0], 7, rtol=1e-6)
    slopes = (own[:, 1] / 10 - own[:, 0] / 10 for own in (mean, log_variance))
    for found, expected in zip(
        slopes, [stats.gamma(3, 0, 0.1), stats.norm(0.1, 0.05)], strict=True
    ):
        assert stats.kstest(found, expected.cdf).pvalue > 1e-4
