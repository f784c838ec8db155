"""Survey weights recover the population's distribution, and do no harm when they are only noise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from drbart._drbart.adjustments import adjusted
from drbart._results.calibration import calibration
from tests.conftest import BRIEF, SHORT, before_a_release

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(shape param|is unreliable)", "error::drbart.DataWarning"
)
ROWS, AT, LEVELS = 1000, np.linspace(0.1, 0.9, 7), [0.1, 0.25, 0.5, 0.75, 0.9]
RUN = SHORT | {"num_warmup": 1000, "num_samples": 1000}
MODEL = db.DRBART(response="y", weights="w")
CHANCES = {
    "the covariate": lambda x, y: np.exp(3 * x),
    "a smooth function of y": lambda x, y: np.exp(1.2 * y),
    "a threshold in y": lambda x, y: 1 + 5 * (y > 1.5),
    "both tails": lambda x, y: 1 + 8 * (y - 2 * x) ** 2,
    "opposite ways in two groups": lambda x, y: np.exp(1.5 * np.sign(x - 0.5) * (y - 2 * x)),
}


def population(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    return pd.DataFrame({"x": x, "y": rng.normal(2 * x, 0.5)})


def survey(chance):
    everyone = population(100_000, 0)
    table = everyone.assign(w=1 / chance(everyone.x, everyone.y))
    chosen = np.random.default_rng(1).choice(len(table), ROWS, p=1 / table.w / np.sum(1 / table.w))
    return table.iloc[np.unique(chosen)].reset_index(drop=True)


def log_density(fit, table):
    return fit.predict(table).pooled().logpdf(xr.DataArray(table.y, dims="row")).values


def excess_loss(fit):
    fresh = population(500, 2)
    return np.mean(stats.norm.logpdf(fresh.y, 2 * fresh.x, 0.5) - log_density(fit, fresh))


def coverage(fit, truth):
    band = db.band(fit.predict({"x": AT}).quantile(LEVELS), prob=0.95)
    return float(((band.lower <= truth) & (truth <= band.upper)).mean())


@pytest.fixture(scope="module")
def tilted():
    """The sample's conditional mean is 0.3 above the population's."""
    table = survey(CHANCES["a smooth function of y"])
    return MODEL.fit(table, **RUN), table


@pytest.mark.parametrize("name", [before_a_release([name]) for name in CHANCES])
def test_the_population_is_recovered_when_selection_depends_on(name):
    fit = MODEL.fit(survey(CHANCES[name]), **RUN)
    assert excess_loss(fit) < 0.05
    assert coverage(fit, stats.norm.ppf(LEVELS, 2 * AT[:, None], 0.5)) >= 0.85
    assert fit.predict({"x": AT}).pooled().std().mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("sigma", "most"), [before_a_release([0.5, 0.06]), before_a_release([1, 0.09])]
)
def test_weights_that_are_only_noise_do_no_harm(sigma, most):
    truth = db.datasets.PaperSimulation()
    table = truth.sample(800, seed=0).assign(w=np.random.default_rng(5).lognormal(0, sigma, 800))
    fit, fresh = MODEL.fit(table, **RUN), truth.sample(1000, seed=1)
    held_out = log_density(fit, fresh)
    assert np.mean(np.log(truth.pdf(fresh.y, fresh.x)) - held_out) < most
    assert coverage(fit, truth.quantile(LEVELS, AT[:, None])) >= 0.9
    # Each loss is measured from the truth's on the same rows, which removes most of the noise.
    left_out = db.compare({"fit": fit}).elpd.item() / len(table)
    own = np.average(np.log(truth.pdf(table.y, table.x)), weights=table.w)
    assert own - left_out == pytest.approx(
        np.mean(np.log(truth.pdf(fresh.y, fresh.x)) - held_out), abs=0.05
    )


@pytest.mark.release
def test_weights_by_bracket_are_honoured():
    table = survey(lambda x, y: 1 + 4 * (y > 1.5))
    low = np.floor(2 * table.y) / 2
    table = table.assign(y=np.nan, low=low.clip(upper=2), high=(low + 0.5).where(low < 2))
    model = MODEL.model_copy(update={"censoring": db.Censoring(lower="low", upper="high")})
    above = model.fit(table, **RUN).predict({"x": AT}).pooled().sf(1.5)
    assert np.abs(above - stats.norm.sf(1.5, 2 * AT, 0.5)).mean() < 0.05


@pytest.mark.release
def test_zeros_that_were_sampled_at_a_fifth_of_the_rate_get_their_share():
    rng = np.random.default_rng(0)
    x = rng.random(1200)
    table = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(0.8 * x))})
    table = table.assign(w=np.where(table.y == 0, 5, 1))
    table = table[rng.random(len(table)) < 1 / table.w]
    with pytest.warns(db.DataWarning, match="looks like counts"):
        fit = MODEL.fit(table, **RUN)
    pred = fit.predict(table[::10], draws=64).average(table.w[::10]).pooled()
    shares = [np.average(table.y <= count, weights=table.w) for count in (0, 1)]
    np.testing.assert_allclose(pred.cdf([0.5, 1.5]), shares, atol=0.025)


@pytest.mark.release
def test_weights_that_depend_on_being_censored_draw_a_warning():
    rng = np.random.default_rng(0)
    time, follow_up = rng.normal(3, 1, 5500), rng.uniform(-1, 2.5, 5500)
    table = pd.DataFrame({"x": rng.random(5500), "y": time, "w": np.where(time > follow_up, 10, 1)})
    table = table.assign(least=np.where(time > follow_up, follow_up, np.nan))
    table = table[rng.random(len(table)) < 1 / table.w]
    model = MODEL.model_copy(update={"censoring": db.Censoring(lower="least")})
    with pytest.warns(db.DataWarning, match="does not match its weighted rows.*case-cohort"):
        model.fit(table, **RUN)


@pytest.mark.release
def test_comparisons_and_calibration_are_for_the_population(tilted):
    fit, table = tilted
    assert excess_loss(fit) < 0.05
    fits = {"weighted": fit, "plain": db.DRBART(response="y").fit(table[["x", "y"]], **RUN)}
    for ranking in db.compare(fits), db.compare(fits, table[:300]):
        assert ranking.index[0] == "weighted"
    # Taken as they come, the sample's rows do favour the fit that ignores the weights.
    assert db.compare(fits, table.loc[:300, ["x", "y"]]).index[0] == "plain"
    assert min(calibration(fit, own).p_value for own in (None, table[:300])) > 0.01
    assert calibration(fit, table.loc[:300, ["x", "y"]]).p_value < 1e-4
    with pytest.warns(db.DataWarning, match="describe the sample"):
        fit.decompose(table[:1], draws=2)


@pytest.mark.release
def test_extending_keeps_the_old_draws_of_the_weights_model(tilted, tmp_path):
    fit, table = tilted
    fit.save(tmp_path / "fit.nc")
    longer = db.load(tmp_path / "fit.nc").extend(100, progress=False)
    before, after = (own.predict(table[:3]).mean().values for own in (fit, longer))
    np.testing.assert_allclose(after[:, :100], before, rtol=1e-6)
    assert np.mean(after[:, 100:]) == pytest.approx(np.mean(before), abs=0.1)


@pytest.mark.release
def test_a_new_level_and_a_covariate_that_varies_by_draw_are_weighted_too():
    table = survey(CHANCES["a smooth function of y"])
    fit = MODEL.fit(table.assign(ward=np.resize(list("abc"), len(table))), **RUN)
    with pytest.warns(db.DataWarning, match="new levels"):
        unseen = fit.predict({"x": AT, "ward": ["z"] * len(AT)}).mean()
    x = xr.DataArray(np.resize(AT, (2, 100)), dims=("chain", "draw"))
    varying = fit.predict({"x": x, "ward": ["a"]}).mean()
    assert float((unseen - 2 * AT).mean()) == pytest.approx(0, abs=0.1)
    assert float((varying - 2 * x).mean()) == pytest.approx(0, abs=0.1)


@pytest.mark.release
def test_an_interrupt_while_the_weights_are_fitted_loses_no_draws(tilted, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    table = tilted[1]
    with monkeypatch.context() as patched:
        patched.setattr(adjusted, "lengthened", interrupted)
        with pytest.warns(UserWarning, match="No draws were lost"):
            fit = MODEL.fit(table, **BRIEF)
    assert fit.predict(table[:3]).mean().equals(MODEL.fit(table, **BRIEF).predict(table[:3]).mean())
