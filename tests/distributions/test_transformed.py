"""Transformed mixtures against SciPy's log-normal and Johnson's SU and SB."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from drbart._data.transform import IDENTITY, Asinh, Log, Logit
from drbart._distributions.functionals import crps
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import Pooled
from drbart._distributions.transformed import Transformed

WEIGHT, MEAN, SCALE = np.array([[0.25, 0.75], [-1, 1.5], [1.25, 0.25]])
CASES = {
    "identity": (IDENTITY, stats.norm(MEAN, SCALE)),
    "log": (Log(), stats.lognorm(SCALE, scale=np.exp(MEAN))),
    "asinh": (Asinh(), stats.johnsonsu(-MEAN / SCALE, 1 / SCALE)),
    "logit": (Logit(-2, 8), stats.johnsonsb(-MEAN / SCALE, 1 / SCALE, -2, 10)),
}


@pytest.fixture(params=[(name, pool) for name in CASES for pool in (False, True)], ids=str)
def case(request):
    transform, parts = CASES[request.param[0]]
    arrays = WEIGHT, (MEAN - 1) / 2, 2 / SCALE
    mixture = NormalMixtures(Components(*(jnp.asarray([[a]], "f4") for a in arrays)), (1, 1), 1, 2)
    pooled = Pooled(lambda: [mixture, mixture], np.full(2, 0.5), 0, 1)
    modelled = pooled if request.param[1] else mixture
    return Transformed(modelled, transform), parts


def test_densities_quantiles_moments_and_samples_are_on_the_responses_scale(case):
    ours, parts = case
    y = np.array([-3, -1.5, 0, 0.01, 1, 4.5, 7.9, 8, 50])
    with np.errstate(divide="ignore"):
        logpdf = special.logsumexp(parts.logpdf(y[:, None]), axis=1, b=WEIGHT)
    np.testing.assert_allclose(ours.logpdf(y[None, None])[0, 0], logpdf, 1e-5, 1e-5)
    expected = [f(y[:, None]) @ WEIGHT for f in (parts.cdf, parts.sf, parts.pdf)]
    np.testing.assert_allclose(np.array(ours.tails(y[None, None]))[:, 0, 0], expected, 1e-4, 1e-12)
    levels = np.array([[[1e-3, 0.2, 0.5, 0.99]]])
    np.testing.assert_allclose(parts.cdf(ours.quantile(levels)[..., None]) @ WEIGHT, levels, 1e-4)
    mean = parts.mean() @ WEIGHT
    spread = np.sqrt((parts.var() + (parts.mean() - mean) ** 2) @ WEIGHT)
    np.testing.assert_allclose(np.ravel(ours.moments()), [mean, spread], 1e-5)
    values = ours.sample(np.random.default_rng(0), *np.zeros((2, 3000), int))
    assert stats.kstest(parts.cdf(values[:, None]) @ WEIGHT, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    "ends", [(1, 1), (-5, -5), (20, 20), (1, 1 + 1e-9), (-1, 2), (3, np.inf), (-np.inf, 0.5)]
)
def test_the_likelihood_and_the_crps_of_points_and_intervals(case, ends):
    (ours, parts), (lower, upper) = case, np.reshape(ends, (2, 1, 1, 1)).astype(float)
    expected = parts.pdf(ends[0]) if ends[0] == ends[1] else parts.sf(ends[0]) - parts.sf(ends[1])
    found = ours.log_likelihood(lower, upper, np.ones((1, 1, 1)))
    np.testing.assert_allclose(np.exp(found), expected @ WEIGHT, 1e-4)

    grid = np.sinh(np.linspace(-12, 12, 200_001))
    cdf = parts.cdf(grid[:, None]) @ WEIGHT
    area = integrate.trapezoid(cdf**2 * (grid < ends[0]) + (1 - cdf) ** 2 * (grid > ends[1]), grid)
    np.testing.assert_allclose(crps(ours, lower[0], upper[0]), area, 5e-3, 1e-7)
