"""Default fits whose chains do not mix, as a user meets them. Small budgets keep them short."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from drbart._data.training import read_training
from drbart._drbart import sampler
from drbart._report.verdicts import on_convergence
from drbart._run.sampler import Lengths

MODEL, LEVELS = db.DRBART(response="y"), [0.05, 0.5, 0.95]
NOISE = stats.gamma(2, -0.2, 0.1)


def quiet(rows, seed):
    """A table with four covariates and little noise, and the true quantiles at its rows."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((rows, 4)), columns=list("abcd"))
    mean = (4 * np.sin(3 * table.a * table.b) + 2 * (table.c > 0.5) + table.d).to_numpy()
    return table.assign(y=mean + NOISE.rvs(rows, rng)), mean[:, None] + NOISE.ppf(LEVELS)


TABLE, (NEW, TRUTH) = quiet(200, 0)[0], quiet(100, 1)


def short_fit(budget, seed=0, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampler, "_LENGTHS", Lengths(500, 500, 1000, budget))
        with pytest.warns(db.ConvergenceWarning) as caught:
            fit = MODEL.fit(TABLE, seed=seed, progress=False, **settings)
    return fit, str(caught[-1].message)


@pytest.fixture(scope="module")
def pooled():
    return short_fit(30_000)


@pytest.fixture(scope="module")
def fewer():
    return short_fit(6000, seed=1)[0]


def test_a_pool_is_called_a_pool_and_arviz_sees_its_real_chains(pooled):
    fit, warning = pooled
    assert fit.diagnose().status == "pooled"
    assert "not the exact posterior" in warning
    assert "converged" not in warning
    chains = fit.idata.posterior.sizes["chain"]
    rhat = float(az.rhat(fit.idata)["conditional_quantile"].max())
    assert chains > 8
    assert rhat > 1.05
    assert f"R-hat is up to {rhat:.3f}" in " ".join(str(fit.diagnose()).split())
    assert "their pool is stable" in on_convergence(fit).headline


def test_the_bands_of_a_pool_hold_the_truth(pooled):
    band = db.band(pooled[0].predict(NEW).quantile(LEVELS))
    assert np.mean((band.lower <= TRUTH) & (band.upper >= TRUTH)) > 0.9
    assert np.median(band.upper - band.lower) < TABLE.y.std() / 2


def test_fits_with_different_numbers_of_chains_are_contrasted_through_draws(pooled, fewer):
    fits = pooled[0], fewer
    first, second = (own.predict(NEW[:5], draws=400).mean() for own in fits)
    whole = [own.predict(NEW[:5]).mean() for own in fits]
    assert whole[0].sizes["chain"] > whole[1].sizes["chain"]
    assert (first - second).shape == (4, 100, 5)
    over = "chain", "draw"
    assert (abs(first.mean(over) - whole[0].mean(over)) < whole[0].std(over) / 5).all()
    with pytest.warns(UserWarning, match="same draws="):
        whole[0] - whole[1]


def test_a_pool_comes_again_from_its_seed_its_checkpoint_and_its_file(fewer, tmp_path):
    def means(fit):
        return fit.predict(NEW[:3], draws=200).mean()

    for _ in "fitted", "read":
        assert means(short_fit(6000, seed=1, checkpoint=tmp_path / "run")[0]).equals(means(fewer))
    fewer.save(tmp_path / "fit.nc")
    loaded = db.load(tmp_path / "fit.nc")
    assert repr(loaded.diagnose()) == repr(fewer.diagnose())
    assert means(loaded.extend(16, progress=False)).equals(means(fewer.extend(16, progress=False)))


def test_the_monitored_rows_reach_covariates_that_have_no_linear_effect():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(600), "site": rng.choice(list("abcdef"), 600)})
    table = table.assign(z=rng.random(600), y=table.x + rng.normal(0, 0.01, 600))
    rows = read_training(table, MODEL).representative_rows
    assert len(np.unique(rows[:, 1])) == 6
    assert set((3 * rows[:, 2]).astype(int)) == {0, 1, 2}
