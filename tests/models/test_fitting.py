import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from drbart._drbart.sampler import ForestSampler
from drbart._results.arviz import rhat_and_ess
from drbart._run.sampler import Lengths
from drbart._stored import Stored
from tests.conftest import SHORT

MODEL = db.DRBART(response="y")
PLAIN = db.Forest(latent=False)
FEW_TREES = {"location": db.Forest(trees=5), "scale": db.Constant(), "tilt": False}
AT = {"x": [0.1, 0.5, 0.8]}
LEVELS = [0.1, 0.5, 0.9]


def quantiles(fit):
    return fit.predict(AT).pooled().quantile(LEVELS).values


def test_it_finds_the_true_density(fit):
    truth = db.datasets.PaperSimulation()
    fresh = truth.sample(2000, seed=1)
    found = fit.predict(fresh).pooled().logpdf(xr.DataArray(fresh.y.values, dims="row"))
    # The best normal at each x, with its true mean and variance, is off by 0.2.
    assert np.mean(np.log(truth.pdf(fresh.y, fresh.x)) - found.values) < 0.17


def test_a_seed_gives_the_same_draws_whatever_the_thinning_or_the_other_chains(fit, data):
    means = fit.predict(AT).mean().values
    again = MODEL.fit(data, **{**SHORT, "thinning": 5, "num_chains": 1}).predict(AT).mean().values
    np.testing.assert_array_equal(again[0, 1::2], means[0])
    assert not np.isin(means[1], means[0]).any()
    assert not np.isin(MODEL.fit(data, **SHORT, seed=1).predict(AT).mean(), means).any()


def test_a_chain_keeps_num_samples_over_thinning_draws(data, capsys):
    fit = MODEL.fit(data, num_warmup=0, num_samples=23, thinning=5, num_chains=3, progress=False)
    assert fit.predict(AT).mean().shape == (3, 4, 3)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.few_sweeps
def test_vectorized_chains_make_the_same_sweeps_as_threads(data):
    data = data.assign(ward=np.resize(list("abc"), len(data)))
    # Rounding differs, and in time it would part the chains.
    few = {"num_warmup": 0, "num_samples": 3, "num_chains": 2, "progress": False}
    threads, batch = (
        MODEL.fit(data, **few, chain_method=method).predict(data[:3]).mean()
        for method in ("parallel", "vectorized")
    )
    np.testing.assert_allclose(batch, threads, atol=1e-3)


def test_a_second_fit_of_similar_size_and_another_length_compiles_nothing(fit, data, compilations):
    def use(fit):
        return fit.idata, fit.score(data[:9]), fit.predict(AT).pdf(np.arange(20))

    use(fit)
    compilations.clear()
    use(MODEL.fit(data[:170], num_warmup=7, num_samples=33, progress=False))
    assert compilations == []


@pytest.mark.parametrize("rows", [40, 800, 2900])
def test_one_program_samples_tables_of_very_different_lengths(fit, monkeypatch, rows):
    monkeypatch.setattr(Stored, "_program", None)
    data = db.datasets.PaperSimulation().sample(rows, seed=0)
    run = MODEL.fit(data, num_warmup=40, num_samples=1, progress=False)._posterior
    monkeypatch.undo()
    # Every row was visited, the last tile's too: each has been fitted, and may have a new u.
    state = run.chains.states[0].by_row
    assert (state.fitted.residual != state.response)[:rows].all()
    assert np.corrcoef(state.response[:rows], state.fitted.residual[:rows])[0, 1] < 0.9


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (0, 1e-6), (0, 1e6)])
def test_shifting_and_scaling_the_response_shifts_and_scales_the_answer(data, shift, factor):
    # Multiples of 2^-20 lose nothing to the shift, so the chains are the very same.
    exact = data.assign(y=np.round(data.y * 2**20) / 2**20)
    changed = exact.assign(y=exact.y * factor + shift)
    plain, moved = (MODEL.fit(table, **SHORT) for table in (exact, changed))
    np.testing.assert_allclose((quantiles(moved) - shift) / factor, quantiles(plain), atol=1e-4)
    before, after = plain.score(exact[:9]), moved.score(changed[:9])
    np.testing.assert_allclose(after.log_density + np.log(factor), before.log_density, atol=1e-4)
    np.testing.assert_allclose(after.crps / factor, before.crps, rtol=1e-3)


def test_more_covariates_than_rows_and_a_constant_one():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 14))).add_prefix("x")
    table = table.assign(constant=1.0, y=100 + table.x0)
    low, high = MODEL.fit(table, **SHORT).predict(table[:1]).pooled().quantile([0.05, 0.95])[0]
    assert 95 < low < table.y[0] < high < 105


@pytest.mark.slow
def test_plain_bart_recovers_a_normal_with_more_cuts_than_a_byte_holds():
    rng = np.random.default_rng(0)
    x = rng.random(250)
    model = db.DRBART(response="y", location=PLAIN, scale=db.Constant(), max_cuts=1000)
    fit = model.fit({"x": x, "y": 3 * x + rng.normal(0, 0.5, 250)}, **SHORT)
    expected = stats.norm(3 * np.array(AT["x"])[:, None], 0.5).ppf(LEVELS)
    np.testing.assert_allclose(quantiles(fit), expected, atol=0.3)
    assert float(fit.idata.posterior["bandwidth"].mean()) == pytest.approx(0.5, abs=0.08)


@pytest.mark.release
def test_it_is_right_in_float64(fit, data, tmp_path):
    with jax.enable_x64(True):
        double = MODEL.fit(data, **SHORT)
        double.save(tmp_path / "fit.nc")
        found, widened = quantiles(double), quantiles(fit)
    assert double._posterior.chains.states[0].by_row.fitted.residual.dtype == np.float64
    np.testing.assert_allclose(widened, quantiles(fit), atol=1e-4)
    np.testing.assert_allclose(quantiles(db.load(tmp_path / "fit.nc")), found, atol=1e-4)
    spread = fit.predict(AT).quantile(LEVELS).std(("chain", "draw")).values
    assert (np.abs(found - quantiles(fit)) < 2 * spread).all()


@pytest.mark.parametrize("outlier", [1e3, -1e9])
def test_one_wild_outlier_does_not_ruin_the_rest(fit, data, outlier):
    wild = MODEL.fit(data.assign(y=[outlier, *data.y[1:]]), **SHORT)
    fresh = db.datasets.PaperSimulation().sample(500, seed=2)
    assert wild.score(fresh).log_density.mean() > fit.score(fresh).log_density.mean() - 0.1


def test_extending_equals_one_longer_run_also_after_loading(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    expected = MODEL.fit(data, **{**SHORT, "num_samples": 600}).predict(AT).mean()
    for start in fit, db.load(tmp_path / "fit.nc"):
        assert start.extend(100, progress=False).predict(AT).mean().equals(expected)
        assert start.predict(AT).mean().sizes["draw"] == 50


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param({}, marks=pytest.mark.release, id="default"),
        pytest.param(FEW_TREES, marks=pytest.mark.slow, id="few trees"),
    ],
)
def test_a_fit_of_no_given_length_runs_until_its_quantiles_converge(parts):
    table = {"y": np.random.default_rng(0).normal(size=40), "unused": np.arange(40)}
    fit = db.DRBART(response="y", covariates=[], **parts).fit(table, progress=False)
    monitored = fit.idata.posterior["conditional_quantile"]
    rhat, ess = rhat_and_ess(monitored)
    assert rhat.max() <= 1.01
    assert ess.min() >= 400
    assert 1000 <= monitored.sizes["chain"] * monitored.sizes["draw"] <= 2000


def test_a_capped_fit_warns_and_can_go_on(data, monkeypatch):
    monkeypatch.setattr(ForestSampler, "lengths", Lengths(1000, first=4000, cap=400))
    with pytest.warns(db.ConvergenceWarning):
        capped = MODEL.fit(data, num_warmup=100, progress=False)
    with pytest.warns(db.ConvergenceWarning):
        longer = capped.extend(progress=False)
    assert (capped._posterior.chains.sweeps, longer._posterior.chains.sweeps) == (500, 900)
    assert 250 <= longer._posterior.shape[1] <= 500
