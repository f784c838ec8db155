"""Known truths under the kernel, through the public interface."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC
from scipy import stats

import drbart as db
from drbart._results.arviz import rhat_and_ess
from drbart.numpyro import DRBARTGibbs

pytestmark = pytest.mark.release

SMALL = {"location": db.Forest(trees=20, covariates=[]), "scale": db.Forest(trees=10)}
ERROR = stats.gamma(2, loc=-1, scale=0.5)


def decay(x):
    height = numpyro.sample("height", dist.Normal(0, 20))
    rate = numpyro.sample("rate", dist.LogNormal(0, 1))
    return height * jnp.exp(-rate * x)


def sampled(model, data, **settings):
    kernel = DRBARTGibbs(decay, model.sampler(data), dense_mass=True)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=5000, thinning=10, num_chains=2, **settings)
    mcmc.run(jax.random.PRNGKey(0), data["x"])
    return kernel, mcmc, kernel.to_fit(mcmc)


def assert_recovered(fit, **truths):
    for name, truth in truths.items():
        draws = fit.idata.posterior[name]
        rhat, ess = rhat_and_ess(draws)
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.4 * truth
        assert rhat < 1.05
        assert ess > 100


def test_a_nonlinear_mean_and_a_skewed_error_are_recovered():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(0, 5, 500), rng.uniform(0, 5, 1000)
    y, errors = 10 * np.exp(-0.8 * x) + ERROR.rvs(500, rng), ERROR.rvs(1000, rng)
    model = db.DRBART(response="y", **SMALL)
    kernel, mcmc, fit = sampled(model, {"x": x, "y": y}, chain_method="sequential")
    assert_recovered(fit, height=10, rate=0.8)

    rows = {"x": new, "y": 10 * np.exp(-0.8 * new) + errors, "offset": kernel.offset(mcmc, new)}
    scores = fit.score(rows)
    # The nearest normal error has a divergence of 0.19.
    assert np.mean(ERROR.logpdf(errors) - scores["log_density"]) < 0.06
    assert np.mean(np.abs(scores["pit"] - 0.5) < 0.45) == pytest.approx(0.9, abs=0.04)
    assert db.compare({"decay": fit})["elpd"].item() / 500 == pytest.approx(-ERROR.entropy(), 0.15)


@pytest.mark.filterwarnings("ignore:Before version 1.0")
def test_the_offset_of_counts_is_on_the_log_scale_beside_a_tilt_and_a_category():
    rng = np.random.default_rng(1)
    x, ward = rng.uniform(0, 5, 500), rng.choice(list("abc"), 500)
    mean = np.exp(1 + 2 * np.exp(-0.8 * x) + 0.5 * (ward == "b"))
    data = {"x": x, "ward": ward, "y": rng.poisson(mean * rng.gamma(10, 0.1, 500))}
    location = db.Forest(trees=20, covariates=["ward"])
    model = db.DRBART(response="y", support="counts", **SMALL | {"location": location})
    kernel, mcmc, fit = sampled(model, data, chain_method="vectorized", progress_bar=False)
    assert_recovered(fit, height=2)

    predicted = fit.predict({**data, "offset": kernel.offset(mcmc, x)})
    assert np.abs(np.log(predicted.pooled().mean() / mean)).mean() < 0.1
    # The limits on the tails are the same at a training row as at a new row just like it.
    own = np.log(predicted.pmf(xr.DataArray(data["y"], dims="row")))
    np.testing.assert_allclose(fit.idata.log_likelihood["y"], own, atol=1e-3)
