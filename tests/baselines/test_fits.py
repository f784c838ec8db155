"""One short fit of each family, with a category and a transform, used as any other fit is.

All have the same shapes and lengths, so that each family is compiled once.
"""

import sys
import warnings
from dataclasses import replace

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax import random
from numpyro.infer import Predictive
from scipy import special, stats

import drbart as db
from drbart._cli import main

pytestmark = [pytest.mark.release, pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")]

ROWS, NOISE, Z_LIMIT = 150, 0.3, 4.5
SHIFTS = {"a": 0.0, "b": 1.5, "c": -1.0}
COLUMNS = {"response": "y", "transform": "log"}
MODELS = {
    "dpmm": db.DPMM(**COLUMNS, components=16),
    "drgp": db.DRGP(**COLUMNS, quadrature_nodes=16, inducing_points=12, latent_points=4),
    "psbpm": db.PSBPM(**COLUMNS, components=16),
}
SBARTDS = db.SBARTDS(**COLUMNS, trees=20)
RUN = {"num_warmup": 100, "num_samples": 64, "num_chains": 2, "progress": False}
NEW = pd.DataFrame({"group": ["c", "a", "b"], "x": [9.0, 10.0, 11.0]})


def centre(table):
    return (0.5 * table.x + table.group.map(SHIFTS)).to_numpy()


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"group": rng.choice(list(SHIFTS), ROWS), "x": rng.uniform(8, 12, ROWS)})
    return table.assign(y=rng.lognormal(centre(table), NOISE))


@pytest.fixture(scope="module")
def fits(table):
    with warnings.catch_warnings(action="ignore", category=db.ConvergenceWarning):
        return {family: model.fit(table, **RUN) for family, model in MODELS.items()}


@pytest.fixture(scope="module", params=[*MODELS, "sbartds"])
def fit(request, table):
    if request.param in MODELS:
        return request.getfixturevalue("fits")[request.param]
    with warnings.catch_warnings(action="ignore", category=db.ConvergenceWarning):
        return SBARTDS.fit(table, **RUN)


def test_quantiles_are_those_of_the_lognormal_that_made_the_data(fit):
    levels = np.array([0.1, 0.5, 0.9])
    found = np.log(fit.predict(NEW).pooled().quantile(levels))
    # The standard error of a sample quantile among one level's rows, which uses less than we do.
    scores = stats.norm.ppf(levels)
    error = NOISE * np.sqrt(levels * (1 - levels) / (ROWS / 3)) / stats.norm.pdf(scores)
    assert np.abs((found - centre(NEW)[:, None] - NOISE * scores) / error).max() < Z_LIMIT


def test_the_log_likelihood_is_of_y_given_x_in_its_own_units(fit, table):
    pointwise = fit.idata["log_likelihood"]["y"].values.reshape(-1, ROWS)
    pooled = special.logsumexp(pointwise, axis=0) - np.log(len(pointwise))
    np.testing.assert_allclose(fit.score(table).log_density, pooled, atol=1e-3)
    gain = pooled - stats.lognorm(NOISE, scale=np.exp(centre(table))).logpdf(table.y)
    assert abs(gain.mean()) < Z_LIMIT * gain.std() / np.sqrt(ROWS)


def test_arviz_compares_the_families(fits):
    with warnings.catch_warnings(action="ignore"):
        ranking = az.compare({family: fit.idata for family, fit in fits.items()})
    elpd = ranking.filter(regex="^elpd(_loo)?$").squeeze()
    assert set(elpd.index) == set(MODELS)
    # All three hold the truth, so they differ by about their effective numbers of parameters.
    assert np.ptp(elpd) < 15


def test_the_posterior_group_has_only_what_no_relabelling_changes(fits):
    names = {family: set(fit.idata["posterior"].data_vars) for family, fit in fits.items()}
    assert {family: own - {"conditional_quantile"} for family, own in names.items()} == {
        "dpmm": {"concentration"},
        "drgp": {"bandwidth", "amplitude", "relevance", "latent_relevance"},
        "psbpm": {"slope_relevance", "weight_relevance"},
    }
    # The models put numbers before categories, and the table has them the other way round.
    found, drawn = (fits["drgp"].idata[name]["relevance"] for name in ("posterior", "parameters"))
    assert list(found.covariate) == ["group", "x"]
    np.testing.assert_array_equal(found.sel(covariate="x"), drawn[..., 0])


def test_a_loaded_fit_goes_on_as_if_it_had_never_stopped(fit, table, tmp_path, compilations):
    fit.model.fit(table, **RUN | {"num_samples": 40}).save(tmp_path / "fit.nc")
    compilations.clear()
    longer = db.load(tmp_path / "fit.nc").extend(24, progress=False)
    assert compilations == []
    assert longer.model == fit.model
    xr.testing.assert_equal(longer.predict(NEW).cdf(150.0), fit.predict(NEW).cdf(150.0))


def test_chains_do_not_go_on_from_a_state_whose_fields_were_renamed(fits, monkeypatch):
    state = fits["drgp"]._posterior.chains.states[0]
    monkeypatch.setitem(state, "stride", state["adapt_state_step_size"])
    assert fits["drgp"].extend(1, progress=False).idata.posterior.sizes["draw"] == 65
    monkeypatch.delitem(state, "adapt_state_step_size")
    with pytest.raises(db.InputError, match=r"'stride'.*fit the model again"):
        fits["drgp"].extend(1, progress=False)


def test_nuts_adapts_during_the_warm_up_and_never_after(fits, table, tmp_path):
    def step_sizes(fit):
        return [float(state["adapt_state_step_size"]) for state in fit._posterior.chains.states]

    # With this thinning, two sweeps more than the warm-up are discarded.
    short = MODELS["drgp"].fit(table, **RUN | {"num_samples": 5}, thinning=3)
    assert step_sizes(short) == step_sizes(fits["drgp"])
    assert len({1.0, *step_sizes(short)}) == 3
    short.save(tmp_path / "fit.nc")
    run = db.load(tmp_path / "fit.nc")._posterior
    assert run.sampler.warmup < run.chains.sweeps == run.chains.states[0]["i"] == 105


def test_thinning_keeps_the_last_of_each_run_and_seeds_differ(fits, table):
    every = fits["dpmm"].predict(NEW).cdf(150.0).values
    thinned, other = (
        MODELS["dpmm"].fit(table, **RUN, **change).predict(NEW).cdf(150.0).values
        for change in ({"thinning": 3}, {"seed": 1})
    )
    # The runs are counted back from the last of the 64 sweeps.
    np.testing.assert_array_equal(thinned, every[:, 3::3])
    assert not np.allclose(other, every)
    assert not np.allclose(*every)


def test_each_draw_can_have_its_own_covariates(fit):
    # The terms of a Gaussian process nearly cancel, so float32 gives it only about four digits.
    with jax.enable_x64(isinstance(fit.model, db.DRGP)):
        at_each = fit.predict(NEW.assign(group="a")).cdf(150.0).values
        choice = np.random.default_rng(0).integers(3, size=(*at_each.shape[:2], 1))
        x = xr.DataArray(NEW.x.values[choice], dims=("chain", "draw", "row"))
        found = fit.predict({"group": ["a"], "x": x}).cdf(150.0)
    np.testing.assert_allclose(found, np.take_along_axis(at_each, choice, -1), atol=1e-5)


def test_a_new_level_is_one_of_the_known_ones_in_each_draw(fit):
    known = fit.predict(NEW.assign(x=10.0)).quantile(0.5).values
    with pytest.warns(db.DataWarning, match="new levels"):
        found = fit.predict({"group": ["d"], "x": [10.0]}).quantile(0.5).values
    matches = np.isclose(found, known, rtol=1e-4)
    assert matches.any(-1).all()
    assert matches.any((0, 1)).all()


@pytest.mark.parametrize("family", MODELS)
def test_the_numpyro_model_predicts_as_the_fit_does(fits, family, table):
    fit = fits[family]
    draws = {
        name: np.tile(array.values, (10, *[1] * (array.ndim - 1)))
        for name, array in fit.idata["parameters"].data_vars.items()
    }
    predictive = Predictive(fit.model.numpyro_model(table), draws, batch_ndims=2)
    drawn = np.exp(np.asarray(predictive(random.key(0), NEW)["prediction"]).reshape(-1, len(NEW)))
    levels = fit.predict(NEW).pooled().cdf(xr.DataArray(drawn, dims=("replicate", "row")))
    assert stats.kstest(levels.values.ravel(), "uniform").pvalue > 1e-5


def test_the_command_line_fits_a_model_file(fit, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)
    fit.model.to_yaml("model.yaml")
    line = "fit model.yaml data.csv -o fit.nc --num-warmup 100 --num-samples 8 --num-chains 1"
    monkeypatch.setattr(sys, "argv", ["drbart", *line.split()])
    with pytest.raises(SystemExit, match="0"):
        main()
    found, expected = (own.predict(NEW).cdf(150.0) for own in (db.load("fit.nc"), fit))
    np.testing.assert_allclose(found, expected[:1, :8], atol=1e-5)


def test_short_chains_warn(fits, table):
    with pytest.warns(db.ConvergenceWarning, match="R-hat is up to"):
        fits["dpmm"].extend(1, progress=False)
    with pytest.warns(db.ConvergenceWarning, match="too few draws"):
        MODELS["dpmm"].fit(table, **RUN | {"num_samples": 2})


def test_divergences_warn(fits):
    posterior = fits["drgp"]._posterior
    states = [own | {"adapt_state_step_size": np.array(50.0)} for own in posterior.chains.states]
    reckless = replace(posterior, chains=replace(posterior.chains, states=states))
    count = int(fits["drgp"].idata["sample_stats"]["diverging"].sum()) + 2 * 4
    with pytest.warns(db.ConvergenceWarning, match=f"diverged in {count} of the 136 draws"):
        reckless.extend(4, progress=False)


@pytest.mark.parametrize(("clusters", "binds"), [(3, False), (30, True)])
def test_dpmm_warns_only_when_its_truncation_binds(table, clusters, binds):
    rng = np.random.default_rng(1)
    places = rng.normal(size=(clusters, 2))[np.arange(ROWS) % clusters]
    x, y = (places + rng.normal(0, 0.02, places.shape)).T
    with pytest.warns(db.ConvergenceWarning) as caught:
        MODELS["dpmm"].fit(table.assign(x=x, y=np.exp(y)), **RUN | {"num_samples": 301}, thinning=7)
    assert any("components=32" in str(warning.message) for warning in caught) == binds


def test_a_wild_response_is_named_and_gives_finite_densities(fit, table):
    wild = table.assign(y=np.where(table.index == 0, 1e100, table.y))
    with pytest.warns(db.DataWarning, match="1 value more than 100 standard deviations"):
        found = fit.model.fit(wild, **RUN | {"num_samples": 2, "num_chains": 1})
    assert np.isfinite(found.predict(NEW.assign(x=[-1e30, 10, 1e30])).logpdf(150.0)).all()
