"""Atoms and counts recover a known truth, judged on the whole distribution at fresh rows."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from drbart._results.data_checks import check_shares
from tests.conftest import SHORT, before_a_release, in_ci
from tests.known import known_fit, normal
from tests.models.test_response import survives_saving

ROWS, FRESH = 1000, 2000
RUN = SHORT | {"num_warmup": 1000, "num_samples": 1000, "thinning": 20}
GRID = pd.DataFrame({"x": np.linspace(0.03, 0.97, 32), "z": np.resize([0.2, 0.8, 0.5], 32)})


class ZeroInflated:
    """At each row, zero with some probability, and otherwise one of SciPy's distributions."""

    def __init__(self, zero, rest):
        self.zero, self.rest = zero, rest

    def rvs(self, random_state):
        values = self.rest.rvs(random_state=random_state)
        return values * (random_state.random(len(values)) > self.zero)

    def logpmf(self, y):
        """For a continuous rest, this is the log density away from zero."""
        chance = self.rest.pmf(y) if hasattr(self.rest, "pmf") else self.rest.pdf(y) * (y != 0)
        return np.log((1 - self.zero) * chance + self.zero * (y == 0))

    def mean(self):
        return (1 - self.zero) * self.rest.mean()


def hurdle(rows):
    return ZeroInflated(0.1 + 0.8 * rows.x.values, stats.gamma(1.5, scale=1 + 2 * rows.z.values))


def poisson(rows):
    return stats.poisson(np.exp(rows.log_exposure + 1.5 * rows.x - 0.5).values)


def negative_binomial(rows):
    mean = np.exp(1 + 1.5 * rows.x.values)
    return ZeroInflated(0.1 + 0.5 * rows.z.values, stats.nbinom(3, 3 / (3 + mean)))


def binomial(rows):
    return stats.binom(6, 0.5 + 0.45 * rows.x.values)


def sample(truth, rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(rows), "z": rng.random(rows)})
    if truth is poisson:
        table["log_exposure"] = np.log(rng.uniform(0.1, 5, rows))
    return table.assign(y=truth(table).rvs(random_state=rng))


def by_row(values):
    return xr.DataArray(np.asarray(values), dims="row")


def covered(draws, truth):
    band = db.band(draws)
    return np.mean((band.lower <= truth) & (truth <= band.upper)).item()


def assert_recovers(fit, truth, grid=GRID, most=0.035):
    fresh = sample(truth, FRESH, seed=1)
    pooled, y = fit.predict(fresh).pooled(), by_row(fresh.y)
    chance = pooled.pmf(y)
    ours = np.log(chance if fit.model.support else chance + pooled.pdf(y) * (y != 0))
    assert np.mean(truth(fresh).logpmf(fresh.y.values) - ours) < most
    pit = pooled.cdf(y) - chance * np.random.default_rng(2).random(FRESH)
    assert stats.kstest(pit, "uniform").statistic < 0.05
    assert pooled.cdf(-1e-300).max() == 0
    means = fit.predict(grid).mean()
    assert means.mean().item() == pytest.approx(truth(grid).mean().mean(), rel=0.1)
    assert covered(means, truth(grid).mean()) > 0.8


@pytest.mark.parametrize("transform", [in_ci([None]), before_a_release(["log"])])
def test_a_hurdle_whose_zeros_run_from_a_tenth_to_nine_tenths(transform, tmp_path):
    fit = db.DRBART(response="y", transform=transform).fit(table := sample(hurdle), **RUN)
    assert fit.model.atoms == (0,)
    assert_recovers(fit, hurdle)
    zeros = fit.predict(GRID).pmf(0)
    assert np.abs(zeros.mean(("chain", "draw")) - hurdle(GRID).zero).mean() < 0.05
    assert covered(zeros, hurdle(GRID).zero) > 0.8
    assert fit.idata.posterior["atom_probability"].sizes["atom"] == 1
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.release
def test_poisson_counts_with_exposures(tmp_path):
    model = db.DRBART(
        response="y", support="counts", location=db.Forest() + db.Offset("log_exposure")
    )
    fit = model.fit(table := sample(poisson), **RUN)
    assert_recovers(fit, poisson, GRID.assign(log_exposure=0.5), most=0.05)
    for exposure in 0.2, 1, 4:
        rows = GRID.assign(log_exposure=np.log(exposure))
        mean = fit.predict(rows).average().pooled().mean().item()
        assert mean == pytest.approx(poisson(rows).mean().mean(), rel=0.25)
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.parametrize(
    "truth",
    [
        before_a_release([negative_binomial], "excess zeros"),
        before_a_release([binomial], "underdispersed"),
    ],
)
def test_other_counts(truth):
    assert_recovers(db.DRBART(response="y", support="counts").fit(sample(truth), **RUN), truth)


def test_a_fit_of_counts_that_misses_its_own_zeros_says_so():
    table = sample(negative_binomial)[["x", "y"]]
    fit = known_fit(table, lambda _, x: normal(1 + 1.5 * x, 0.7), support="counts")
    with pytest.warns(db.ConvergenceWarning, match="does not match its own rows.*longer warm-up"):
        check_shares(fit._posterior, fit._training)


@pytest.mark.release
@pytest.mark.filterwarnings("error::drbart.ConvergenceWarning")
def test_doctors_visits_have_their_mean_and_their_zeros(reference_data):
    table = pd.read_csv(reference_data / "classic/doctor_visits.csv.gz")
    fit = db.DRBART(response="visits", support="counts").fit(table, **RUN)
    everyone = fit.predict(table, draws=32).average().pooled()
    assert everyone.mean().item() == pytest.approx(table.visits.mean(), rel=0.05)
    assert everyone.pmf(0).item() == pytest.approx(np.mean(table.visits == 0), abs=0.01)


@pytest.mark.release
def test_an_atom_that_was_sampled_at_a_fifth_of_the_rate_gets_its_share(tmp_path):
    table = sample(hurdle, 1650).assign(w=lambda rows: np.where(rows.y == 0, 5, 1 + (rows.y < 1)))
    table = table[np.random.default_rng(3).random(len(table)) < 1.15 / table.w]
    table = table.assign(w=np.maximum(table.w, 1.15))
    fit = db.DRBART(response="y", weights="w").fit(table, **RUN)
    assert_recovers(fit, hurdle, most=0.05)
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.release
@pytest.mark.parametrize("settings", [{}, {"transform": "logit", "bounds": (0, 1)}])
def test_shares_with_exact_zeros_and_ones(settings):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(ROWS), "ward": rng.choice(list("abcdef"), ROWS)})
    ones = np.where(table.ward.isin(["b", "e"]), 0.4, 0.05)
    part = np.sum(rng.random(ROWS) > [0.4 * table.x, 0.4 * table.x + ones], 0)
    table["y"] = np.choose(part, [0, 1, rng.beta(2, 1.2, ROWS)])
    fit = db.DRBART(response="y", **settings).fit(table, **RUN)
    pooled = fit.predict(table).pooled()
    assert fit.model.atoms == (0, 1)
    assert np.abs(pooled.pmf([0, 1]).values.T - [0.4 * table.x, ones]).mean() < 0.04
    assert pooled.cdf(-1e-300).max() == pooled.sf(1).max() == 0
    expected = np.mean(part == 0) + np.mean(part == 2) * stats.beta(2, 1.2).cdf([0.2, 0.6, 0.95])
    np.testing.assert_allclose(pooled.average().cdf([0.2, 0.6, 0.95]), expected, atol=0.025)


@pytest.mark.release
def test_zeros_among_rows_that_are_censored_below_a_limit():
    table = sample(hurdle)
    hidden = (np.arange(ROWS) % 2 == 0) & (table.y < 1.5)
    table = table.assign(y=table.y.mask(hidden), most=np.where(hidden, 1.5, np.nan))
    with pytest.warns(db.DataWarning, match="allow the atom at 0"):
        fit = db.DRBART(response="y", censoring=db.Censoring(upper="most")).fit(table, **RUN)
    assert_recovers(fit, hurdle)


@pytest.mark.release
def test_a_coefficient_beside_an_atom_is_that_of_the_other_rows():
    table = sample(hurdle).assign(y=lambda rows: rows.y / (1 + 2 * rows.z) * np.exp(rows.z))
    model = db.DRBART(response="y", transform="log", location=db.Forest() + db.Linear("z"))
    slope = model.fit(table, **RUN).idata.posterior["coefficient"]
    assert abs(slope.mean() - 1) < 3 * slope.std() < 0.6


@pytest.mark.release
@pytest.mark.parametrize(("truth", "support"), [(hurdle, None), (negative_binomial, "counts")])
def test_a_large_table_starts_on_subsamples_and_shares_its_rows_among_devices(truth, support):
    mesh = jax.make_mesh((2,), ("row",), devices=jax.devices()[:2])
    run = RUN | {"num_warmup": 300, "num_samples": 128, "thinning": 4, "num_chains": 1}
    fit = db.DRBART(response="y", support=support).fit(sample(truth, 30_000), mesh=mesh, **run)
    fresh = sample(truth, FRESH, seed=1)
    assert np.mean(truth(fresh).logpmf(fresh.y.values) - fit.score(fresh).log_density) < 0.015
