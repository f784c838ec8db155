import numpy as np
import pytest
from scipy import stats

import drbart as db


@pytest.mark.release
def test_the_prior_predictive_has_the_scales_that_the_model_states(data):
    scale = db.Constant(bandwidth=2, bandwidth_df=5)
    model = db.DRBART(response="y", location=db.Forest(latent=False), scale=scale)
    table = data.assign(ward=np.resize(list("abc"), len(data)))
    prior = model.prior_predictive(table, {"x": [0.5], "ward": "a"}, draws=500)
    # One value of the trimmed range is left out for every hundred.
    low, high = np.sort(data.y)[[2, -3]]
    standard = (prior.mean().values.ravel() - (low + high) / 2) / ((high - low) / 4)
    rng = np.random.default_rng(0)
    # The hard and the soft trees each have a scale of their own.
    reference = (rng.standard_cauchy((2, 100_000)) * rng.standard_normal((2, 100_000))).sum(0)
    assert stats.ks_2samp(standard, reference).pvalue > 1e-4
    variance = prior.std().values.ravel() ** 2
    assert stats.kstest(variance, stats.invgamma(5 / 2, scale=5 * 4 / 2).cdf).pvalue > 1e-4


@pytest.mark.release
def test_the_default_prior_has_not_seen_how_y_depends_on_x(data):
    model = db.DRBART(response="y")
    medians = model.prior_predictive(data, draws=64).quantile(0.5)
    assert medians.sizes == {"chain": 1, "draw": 64, "row": len(data)}
    rises = medians.isel(row=data.x.argmax()) > medians.isel(row=data.x.argmin())
    falls = medians.isel(row=data.x.argmax()) < medians.isel(row=data.x.argmin())
    assert stats.binomtest(int(rises.sum()), int((rises | falls).sum())).pvalue > 1e-4
