"""Each baseline finds a truth from its own family, beside a covariate that does not matter."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import drbart as db

pytestmark = pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")

ROWS, Z_LIMIT = 500, 4.5
AT = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "other": 0.0})
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
NUTS = {"num_warmup": 200, "num_samples": 200, "num_chains": 2, "progress": False}
GIBBS = NUTS | {"num_warmup": 500, "num_samples": 2000, "thinning": 10}


def simulate(respond, x):
    rng = np.random.default_rng(1)
    return pd.DataFrame({"x": x, "other": rng.normal(size=ROWS), "y": respond(x, rng)})


def check(fit, respond):
    """At the true quantiles, the posterior of the distribution function holds their levels.

    It must also be sharper than a count of a tenth of the rows would be.
    """
    rng = np.random.default_rng(2)
    for row, x in enumerate(AT.x):
        quantiles = np.quantile(respond(np.full(10**6, x), rng), LEVELS)
        draws = fit.predict(AT).cdf(quantiles).isel(row=row).values.reshape(-1, len(LEVELS))
        assert np.abs((draws.mean(0) - LEVELS) / draws.std(0)).max() < Z_LIMIT
        assert np.all(draws.std(0) < np.sqrt(LEVELS * (1 - LEVELS) / (ROWS / 10)))


def relevance_ratio(fit, name):
    typical = fit.idata["posterior"][name].median(("chain", "draw"))
    return float(typical.sel(covariate="other") / typical.sel(covariate="x"))


@pytest.mark.release
def test_drgp_recovers_a_curve_whose_skew_changes_side():
    def respond(x, rng):
        z, noise = rng.normal(size=(2, len(x)))
        return np.sin(2 * x) + 0.6 * z + 0.2 * np.tanh(x) * z**2 + 0.15 * noise

    data = simulate(respond, np.random.default_rng(0).uniform(-1.7, 1.7, ROWS))
    fit = db.DRGP(response="y").fit(data, **NUTS)
    check(fit, respond)
    assert relevance_ratio(fit, "relevance") < 0.25


@pytest.mark.release
def test_psbpm_recovers_two_lines_whose_weights_change():
    def respond(x, rng):
        first = rng.random(len(x)) < special.ndtr(1 - np.abs(x + 1))
        return rng.normal(np.where(first, 2 + x, -1 - 0.5 * x), np.where(first, 0.3, 0.5))

    data = simulate(respond, np.random.default_rng(0).uniform(-1.7, 1.7, ROWS))
    fit = db.PSBPM(response="y").fit(data, **GIBBS)
    check(fit, respond)
    assert relevance_ratio(fit, "slope_relevance") < 0.25
    assert relevance_ratio(fit, "weight_relevance") < 0.5


@pytest.mark.slow
def test_dpmm_recovers_the_conditional_of_two_joint_normals():
    def respond(x, rng):
        # The odds of Normal(0.5, 1) against Normal(-0.5, 1) are exp(x).
        first = rng.random(len(x)) < special.expit(x)
        return rng.normal(np.where(first, 2 + x, -2 - 0.5 * x), np.where(first, 0.3, 0.5))

    rng = np.random.default_rng(0)
    data = simulate(respond, rng.normal(rng.choice([-0.5, 0.5], ROWS)))
    check(db.DPMM(response="y").fit(data, **GIBBS), respond)


@pytest.mark.slow
def test_dpmm_gives_the_exact_conditional_of_a_bivariate_normal():
    x, y = stats.multivariate_normal([1, 50], [[4, 16], [16, 100]]).rvs(ROWS, 0).T
    at = np.array([-1.0, 1.0, 3.0])
    pooled = db.DPMM(response="y").fit({"x": x, "y": y}, **GIBBS).predict({"x": at}).pooled()
    scores = stats.norm.ppf(LEVELS)
    exact = 50 + 4 * (at[:, None] - 1) + 6 * scores
    # The standard error of each quantile by least squares, which knows that the truth is normal.
    error = 6 * np.sqrt((1 + (at[:, None] - 1) ** 2 / 4 + scores**2 / 2) / ROWS)
    assert np.abs((pooled.quantile(LEVELS) - exact) / error).max() < Z_LIMIT


@pytest.mark.release
@pytest.mark.parametrize("family", [db.DRGP, db.DPMM, db.PSBPM])
def test_with_no_usable_covariate_a_fit_is_a_density_estimate(family, tmp_path):
    rng = np.random.default_rng(0)
    data = {"same": np.ones(200), "y": rng.normal(rng.choice([-2, 2], 200, p=[0.3, 0.7]), 0.7)}
    family(response="y").fit(data, **NUTS | {"num_chains": 1}).save(tmp_path / "fit.nc")
    points = np.array([-2.0, 0.0, 2.0])
    found = db.load(tmp_path / "fit.nc").predict({"same": [1]}).pooled().cdf(points)
    exact = special.ndtr((points[:, None] - [-2, 2]) / 0.7) @ [0.3, 0.7]
    assert np.abs((found - exact) / np.sqrt(exact * (1 - exact) / 200)).max() < Z_LIMIT
