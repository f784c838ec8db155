import arviz as az
import matplotlib
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from tests.conftest import SHORT
from tests.known import known_fit, normal

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def test_the_posterior_holds_quantiles_at_representative_rows(fit, data):
    posterior, rows = fit.idata.posterior, fit.idata.constant_data["monitored_covariates"].values
    assert (len(rows), rows.min(), rows.max()) == (7, data.x.min(), data.x.max())
    expected = fit.predict({"x": rows[:, 0]}).quantile([0.05, 0.5, 0.95])
    np.testing.assert_array_equal(posterior["conditional_quantile"], expected)
    assert {"bandwidth", "leaf_scale", "location_concentration"} < set(posterior.data_vars)


def test_the_log_likelihood_has_u_integrated_out(fit, data):
    expected = fit.predict(data).logpdf(xr.DataArray(data.y.values, dims="row"))
    np.testing.assert_allclose(fit.idata.log_likelihood["y"], expected, rtol=1e-6)
    np.testing.assert_array_equal(fit.idata.observed_data["y"], data.y)
    np.testing.assert_array_equal(fit.idata.constant_data["covariates"].sel(covariate="x"), data.x)


def test_the_posterior_predictive_is_drawn_from_each_draws_distributions(fit, data):
    simulated = fit.idata.posterior_predictive["y"]
    assert stats.kstest(fit.predict(data).cdf(simulated).values.ravel(), "uniform").pvalue > 1e-4
    assert (getattr(az, "plot_ppc_dist", None) or az.plot_ppc)(fit.idata) is not None


def test_the_posterior_predictive_is_rounded_as_the_response_is():
    table = {"y": np.arange(40) % 7 / 2 + 0.1}
    simulated = known_fit(table, lambda _: normal(0, 1)).idata.posterior_predictive["y"]
    np.testing.assert_allclose((simulated + 0.15) % 0.5, 0.25)


def test_sample_stats(fit):
    group = fit.idata.sample_stats
    hard, soft = (
        group[f"{name}_acceptance_rate"].mean(("chain", "draw"))
        for name in ("location", "location_soft")
    )
    assert hard.move.values.tolist() == ["grow", "prune", "change", "nudge"]
    assert 0.02 < soft.min() < soft.max() < 0.9
    # This truth is smooth, so the hard trees carry little of it and the data seldom hold them back.
    assert (soft < hard).all()
    assert hard.max() < 1
    assert 1.5 < group["scale_leaves"].mean() < 4
    assert 0.3 < group["latent_moved"].mean() < 1


def test_arviz_works_on_it_directly(fit, data):
    assert len(az.summary(fit.idata)) == 21 + 8
    assert float(az.rhat(fit.idata)["conditional_quantile"].min()) < 1.1
    assert float(az.ess(fit.idata)["conditional_quantile"].max()) > 20
    loo = az.loo(fit.idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert 0 < fit.score(data).log_density.sum() - elpd < 80
    shuffled = data.assign(x=np.random.default_rng(0).permutation(data.x))
    blind = db.DRBART(response="y").fit(shuffled, **SHORT)
    assert az.compare({"blind": blind.idata, "with x": fit.idata}).index[0] == "with x"
    assert az.plot_trace(fit.idata) is not None
