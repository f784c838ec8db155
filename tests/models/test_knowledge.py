"""Groups, treatments, monotone forests and priors against known truths, and on real tables."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import drbart as db
from tests.conftest import BRIEF, SHORT
from tests.models.test_response import survives_saving

pytestmark = pytest.mark.filterwarnings("ignore:.*Each new group")
ROWS, RUN = 1000, SHORT | {"num_warmup": 1000, "num_samples": 1000, "thinning": 20}
LONG = RUN | {"num_samples": 4000}
GROWTH = db.Forest() + db.Linear("age") + db.Group("child", slopes="age")
LEVELS = [0.03, 0.5, 0.97]


def within(draws, truth):
    """Whether the posterior mean lies within three and a half of its standard deviations."""
    dims = "chain", "draw"
    return bool((abs(draws.mean(dims) - truth) < 3.5 * draws.std(dims)).all())


def ess(draws):
    return az.ess(draws.to_dataset(name="it"))["it"].values.min()


@pytest.mark.release
def test_children_who_differ_far_more_than_their_visits_do(tmp_path):
    rng, child = np.random.default_rng(0), np.arange(ROWS) // 10
    own = rng.multivariate_normal([0, 0], [[25, 3], [3, 1]], 100)
    table = pd.DataFrame({"child": child, "age": rng.uniform(-2, 2, ROWS), "boy": child % 2})
    mean = 150 + 8 * table.boy + own[child, 0] + (6 + own[child, 1]) * table.age
    table["y"] = mean + rng.gamma(4, 0.25, ROWS) - 1
    fit = db.DRBART(response="y", location=GROWTH).fit(table, **RUN)
    posterior = fit.idata.posterior
    assert within(posterior["child_spread"], [5, 1])
    assert within(posterior["child_correlation"], 0.6)
    assert within(posterior["coefficient"], 6 + own[:, 1].mean())
    assert min(ess(posterior[name]) for name in ("child_spread", "coefficient")) > 40
    effects = posterior["child_effect"].mean(("chain", "draw"))
    assert effects.child_level.values.tolist() == [*range(100)]
    assert np.corrcoef(effects.values.ravel(), own.ravel())[0, 1] > 0.97
    assert np.std(fit.predict(table).pooled().mean().values - mean) < 0.3

    boys, girls = (fit.predict({"child": range(100, 300), "age": 0, "boy": k}) for k in (1, 0))
    assert within(boys.average().mean() - girls.average().mean(), 8)
    assert within(girls.average().quantile(LEVELS), stats.norm(150, 5).ppf(LEVELS))
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.release
def test_nested_and_crossed_groups_and_groups_in_the_log_variance():
    rng, room = np.random.default_rng(0), np.arange(ROWS) // 10
    table = pd.DataFrame(
        {"school": room // 4, "room": room % 4, "rater": rng.integers(20, size=ROWS)}
    )
    spreads = np.exp(rng.normal(0, 1, 20) / 2)[table.rater]
    table["y"] = rng.normal(0, 6, 25)[table.school] + rng.normal(0, 3, 100)[room]
    table["y"] += rng.normal(0, 1, 20)[table.rater] + rng.normal(0, spreads)
    location = db.Group("school") + db.Group(["school", "room"]) + db.Group("rater")
    fit = db.DRBART(response="y", location=location, scale=db.Group("rater")).fit(table, **LONG)
    truths = {"school": 6, "school_room": 3, "rater": 1, "scale_rater": 1}
    for name, truth in truths.items():
        assert within(fit.idata.posterior[f"{name}_spread"], truth), name
        assert ess(fit.idata.posterior[f"{name}_spread"]) > 100, name


@pytest.mark.release
def test_the_limits_on_the_tails_move_with_a_new_groups_effect():
    rng, group = np.random.default_rng(0), np.arange(ROWS) // 10
    table = pd.DataFrame({"g": group, "x": rng.random(ROWS)})
    table["y"] = rng.lognormal(rng.normal(0, 1, 100)[group], 0.5)
    model = db.DRBART(response="y", transform="log", location=db.Forest() + db.Group("g"))
    fit = model.fit(table, **RUN)
    cohort = fit.predict({"g": range(100, 500), "x": 0.5}).average().pooled()
    spread = np.hypot(fit.idata.posterior["g_spread"].mean().item(), 0.5)
    found = np.log(cohort.quantile(0.99) / cohort.quantile(0.5)).item()
    assert found == pytest.approx(spread * stats.norm.ppf(0.99), abs=0.1)


@pytest.mark.release
def test_the_chance_of_an_atom_follows_a_group_and_a_treatment():
    rng, clinic = np.random.default_rng(0), np.arange(ROWS) // 50
    table = pd.DataFrame(
        {"clinic": clinic, "treated": rng.integers(2, size=ROWS), "x": rng.random(ROWS)}
    )
    zero = special.ndtr(rng.normal(0, 0.8, 20)[clinic] - 0.5 * table.treated)
    table["y"] = rng.gamma(2, 1, ROWS) * (rng.random(ROWS) > zero)
    location = db.Forest() + db.Forest(by="treated") + db.Group("clinic")
    fit = db.DRBART(response="y", location=location).fit(table, **RUN)
    assert np.abs(fit.predict(table).pooled().pmf(0).values - zero).mean() < 0.06
    assert within(fit.idata.posterior["atom_clinic_spread"], 0.8)


@pytest.mark.release
def test_a_treatment_that_shifts_and_widens_the_response(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((ROWS, 3)), columns=["x", "z", "other"])
    table["treated"] = rng.binomial(1, 0.2 + 0.6 * table.x)
    noise = 2**table.treated * rng.standard_normal(ROWS)
    table["y"] = 3 * table.x + table.treated * (1 + 2 * (table.z > 0.5)) + noise
    fit = db.DRBART(response="y", location=db.Forest() + db.Forest(by="treated")).fit(table, **RUN)
    rows = pd.DataFrame({"x": 0.5, "z": [0.25, 0.75], "other": 0.5})
    after, before = (fit.predict(rows.assign(treated=k)) for k in (1, 0))
    effects = after.quantile_effect(before, [0.1, 0.5, 0.9])
    assert within(effects, stats.norm([[1], [3]]).ppf([0.1, 0.5, 0.9]))
    assert effects.std(("chain", "draw")).max() < 0.5
    assert (effects != 0).all()
    parts = fit.decompose(rows.assign(treated=1))
    assert np.isfinite(parts.to_dataarray()).all()
    assert survives_saving(fit, table, tmp_path)


def heights(rows, seed):
    """The mean rises and then stops, and the spread grows with it."""
    rng = np.random.default_rng(seed)
    child = np.arange(rows) // 10
    table = pd.DataFrame({"age": rng.uniform(8, 18, rows), "boy": child % 2, "child": child})
    grown = np.minimum(table.age, 14 + 2 * table.boy) - 8
    truth = stats.norm(50 + 2.5 * grown + np.sin(child), 1.5 + 0.3 * grown)
    return table.assign(y=truth.rvs(random_state=rng)), truth


@pytest.mark.release
@pytest.mark.parametrize("soft", [False, True])
def test_every_quantile_rises_in_every_draw_and_the_spread_still_grows(soft, tmp_path):
    location = db.Forest(monotone={"age": "increasing"}, soft=soft) + db.Group("child")
    model = db.DRBART(response="y", location=location)
    fit, (fresh, truth) = model.fit(table := heights(ROWS, 0)[0], **RUN), heights(ROWS, 1)
    assert np.mean(truth.logpdf(fresh.y) - fit.score(fresh).log_density) < 0.08
    pred = fit.predict({"age": np.linspace(8, 18, 200), "boy": 0, "child": 0})
    assert pred.quantile(LEVELS).diff("row").min() > -1e-3
    spreads = pred.std().mean(("chain", "draw"))
    assert spreads[-20] > 1.3 * spreads[20]
    assert survives_saving(fit, table, tmp_path)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*trust")
def test_a_forest_that_the_rows_contradict_stays_flat_with_atoms_gaps_and_a_transform():
    table = heights(ROWS, 0)[0].assign(
        y=lambda own: own.y.mask(own.age - 8 > 10 * (own.index % 7) / 5, 0)
    )
    table = table.drop(columns="child")
    table.loc[::10, "age"] = np.nan
    model = db.DRBART(
        response="y", transform="log", location=db.Forest(monotone={"age": "decreasing"})
    )
    ages = {"age": np.linspace(8, 18, 50), "boy": 0}
    pred = model.fit(table, **RUN).predict(ages)
    assert pred.quantile(LEVELS).diff("row").max() < 1e-3
    assert np.ptp(pred.pooled().pmf(0).values) > 0.4
    prior = model.prior_predictive(table, pd.DataFrame(ages), draws=20)
    assert prior.cdf(60).diff("row").min() > -1e-5


@pytest.mark.release
def test_tight_priors_on_scales_hold_and_arviz_can_check_them(data):
    location = db.Forest(leaf_scale=dist.LogNormal(-2, 0.01))
    scale = db.Forest(bandwidth=dist.Normal(0.3, 0.003), leaf_scale=dist.Gamma(1e4, 1e5))
    model = db.DRBART(response="y", location=location, scale=scale)
    idata = model.fit(data, **SHORT).idata
    for name, centre in {
        "leaf_scale": np.exp(-2),
        "bandwidth": 0.3,
        "scale_leaf_scale": 0.1,
    }.items():
        for group in idata.posterior, idata.prior:
            assert group[name].mean() == pytest.approx(centre, rel=0.02)
            assert group[name].std() == pytest.approx(0.01 * centre, rel=0.4)
    assert np.isfinite(model.prior_predictive(data, data[:2], draws=10).mean()).all()


def test_arviz_compares_priors_with_posteriors_and_checks_their_power(fit):
    idata = fit.idata
    scales = {"bandwidth", "leaf_scale", "location_soft_leaf_scale", "tilt_scale"}
    assert set(idata.prior) == set(idata.log_prior) == scales
    problem = fit._posterior.sampler.problem
    variance = stats.invgamma(1.5, scale=1.5 * (0.5 * problem.schema.residual_spread) ** 2)
    bandwidth = idata.posterior["bandwidth"]
    expected = variance.logpdf(bandwidth**2) + np.log(2 * bandwidth)
    np.testing.assert_allclose(idata.log_prior["bandwidth"], expected, rtol=1e-4, atol=1e-4)
    assert stats.kstest(idata.prior["bandwidth"].values.ravel() ** 2, variance.cdf).pvalue > 1e-3
    leaf_scale = stats.halfcauchy(scale=problem.schema.spread / (4 * 60**0.5))
    expected = leaf_scale.logpdf(idata.posterior["leaf_scale"])
    np.testing.assert_allclose(idata.log_prior["leaf_scale"], expected, rtol=1e-6)
    plt.switch_backend("Agg")
    if az.__version__ < "1":
        az.plot_dist_comparison(idata, var_names="bandwidth")
    else:
        az.plot_prior_posterior(idata, var_names="bandwidth")
        assert az.psense_summary(idata, var_names="bandwidth").prior.item() > 0
    plt.close("all")


@pytest.mark.release
def test_leaving_out_whole_groups_is_harder_than_leaving_out_rows(reference_data, tmp_path):
    table = pd.read_csv(reference_data / "classic/oxboys.csv").drop(columns="Occasion")
    model = db.DRBART.from_formula("height ~ age + (1 + age | Subject)")
    folds = table.index % 3, table.Subject % 3
    by_rows, by_boys = (db.cross_validate(model, table, own, **SHORT) for own in folds)
    assert by_rows.crps.mean() < 0.6
    assert 4 < by_boys.crps.mean() < 6
    db.report(model.fit(table, **BRIEF), tmp_path / "report.html")
    assert "Subject" in (tmp_path / "report.html").read_text("utf-8")
