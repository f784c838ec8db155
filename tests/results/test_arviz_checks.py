"""ArviZ's predictive checks of censored rows, counts and atoms, under a model that is the truth."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import drbart as db
from drbart._distributions.counts import THRESHOLD_CHANCES, THRESHOLDS
from drbart._results import idata as idata_module
from tests.known import known_fit, normal
from tests.test_docs import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Estimated shape")
IS_OLD = az.__version__ < "1"
new_arviz = pytest.mark.skipif(IS_OLD, reason="ArviZ has this plot since version 1.0")
RNG, ROWS = np.random.default_rng(0), 400
X, NOISE, END = RNG.random(ROWS), RNG.standard_normal(ROWS), RNG.uniform(5, 60, ROWS)
DAYS = np.exp(3 + X + NOISE)
SHAPE = 2, 100


def formula(draw, x):
    return normal(3 + x + np.sin(draw) / 50, 1)


def survival_fit(days=DAYS, end=END, formula=formula):
    table = {"x": X, "days": np.minimum(days, end), "died": days <= end}
    settings = {"response": "days", "transform": "log", "censoring": db.Censoring(event="died")}
    return known_fit(table, formula, SHAPE, **settings)


FIT = survival_fit()


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def loo_pit(idata, name):
    return np.asarray(az.loo_pit(idata, y=name) if IS_OLD else az.loo_pit(idata)[name])


def is_uniform(pit):
    return stats.kstest(pit, "uniform").pvalue > 0.01


def test_a_censored_row_has_a_randomised_pit():
    pit, censored = loo_pit(FIT.idata, "days"), DAYS > END
    assert 0.4 < censored.mean() < 0.6
    assert is_uniform(pit)
    at_bound = stats.norm.cdf(np.log(END) - 3 - X)
    assert is_uniform(((pit - at_bound) / (1 - at_bound))[censored])
    wrong = survival_fit(formula=lambda draw, x: formula(draw, x + 0.5))
    assert not is_uniform(loo_pit(wrong.idata, "days"))


def test_so_has_a_row_that_is_censored_on_the_left_or_to_an_interval():
    edges = np.array([-np.inf, 20, 50, np.inf])
    low, high = (edges[np.searchsorted(edges, DAYS) + k] for k in (-1, 0))
    settings = {"transform": "log", "censoring": db.Censoring(lower="low", upper="high")}
    with pytest.warns(UserWarning, match=r"observed_data\['y'\] = idata.constant_data"):
        idata = known_fit({"x": X, "low": low, "high": high}, formula, SHAPE, **settings).idata
    assert idata.observed_data["y"].isnull().all()
    completed = idata.observed_data["y"] = idata.constant_data["completed"]
    assert ((low < completed) & (completed < high)).all()
    assert is_uniform(loo_pit(idata, "y"))


def test_the_recorded_rows_stay_in_view_and_a_file_holds_nothing_else(tmp_path):
    seen, bounds = DAYS <= END, FIT.idata.constant_data
    np.testing.assert_array_equal(FIT.idata.observed_data["days"][seen], DAYS[seen])
    np.testing.assert_array_equal(bounds["lower"], np.minimum(DAYS, END))
    np.testing.assert_array_equal(bounds["lower"] == bounds["upper"], seen)
    FIT.save(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc").observed_data["days"]
    np.testing.assert_array_equal(np.isnan(saved), ~seen)


def test_a_large_fit_completes_only_the_rows_that_are_read(monkeypatch):
    expected, asked = FIT.idata.observed_data["days"].values, []

    def noting(draw, x):
        asked.append(x.size)
        return formula(draw, x)

    monkeypatch.setattr(idata_module, "_MOST_VALUES", 10_000)
    completed = survival_fit(formula=noting).idata.observed_data["days"]
    np.testing.assert_allclose(completed[[9, 2, 5, 7]], expected[[9, 2, 5, 7]], rtol=1e-5)
    assert max(asked) < 10
    np.testing.assert_allclose(completed, expected, rtol=1e-5)


def heights_at(time):
    """Of the predictive curves on the current axes, on average, and of the observed one."""
    *predicted, observed = (
        heights[times <= time][-1]
        for times, heights in (line.get_data() for line in plt.gca().lines)
    )
    return np.mean(predicted), observed


@new_arviz
def test_the_plain_survival_check_does_not_fall_to_zero():
    with pytest.warns(UserWarning, match="No status variable"):
        az.plot_ppc_censored(FIT.idata, num_samples=10)
    truth = stats.norm.sf(np.log(50) - 3 - X).mean()
    np.testing.assert_allclose(heights_at(50), truth, atol=0.04)


@new_arviz
@pytest.mark.filterwarnings("ignore:.*looks like counts")
def test_the_manuals_survival_check_has_kaplan_meier_even_with_ties():
    days, end = np.round(DAYS).clip(1), np.round(END)
    fit = survival_fit(days, end)
    (example,) = (own for own in EXAMPLES["how-to/survival.md"] if "plot_ppc_censored" in own)
    exec(example, {"fit": fit})
    predicted, observed = heights_at(40.25)
    times = stats.CensoredData.right_censored(np.minimum(days, end), days > end)
    assert observed == pytest.approx(stats.ecdf(times).sf.evaluate(40))
    assert predicted == pytest.approx(stats.norm.sf(np.log(40.5) - 3 - X).mean(), abs=0.01)
    assert "days" not in fit.idata.constant_data


def counts_fit(limit=np.inf):
    unrounded = np.exp(X + NOISE - 1)
    threshold = np.random.default_rng(1).choice(THRESHOLDS, ROWS, p=THRESHOLD_CHANCES)
    counts = np.round(unrounded).clip(1) * (unrounded > threshold)
    table = {"x": X, "y": np.minimum(counts, limit - 1), "exact": counts < limit}
    settings = {"support": "counts", "censoring": db.Censoring(event="exact")}
    return known_fit(table, lambda draw, x: formula(draw, x - 4), SHAPE, **settings)


def atoms_fit():
    table = {"x": X, "y": np.where(END < 30, 0, DAYS)}
    settings = {"atoms": [0], "transform": "log"}
    return known_fit(
        table, formula, SHAPE, shares=lambda draw, _: [0.45 + np.sin(draw) / 50], **settings
    )


@pytest.mark.parametrize("make", [counts_fit, lambda: counts_fit(2), atoms_fit])
def test_counts_and_atoms_have_a_randomised_pit_or_a_warning(make):
    if not IS_OLD:
        assert is_uniform(loo_pit(make().idata, "y"))
        return
    with pytest.warns(UserWarning, match="loo_pit.* wrong for counts and atoms.*plots.pit"):
        idata = make().idata
    # That ArviZ passes a spline through the counts of unrelated rows, which hides its error.
    assert make is not atoms_fit or not is_uniform(loo_pit(idata, "y"))
    # Noise breaks the ties. Its seed must not be that of the covariate.
    rng, simulated = np.random.default_rng(2), idata.posterior_predictive["y"]
    both = idata.observed_data["y"], simulated.stack(sample=("chain", "draw"))
    y, y_hat = (own.values + rng.uniform(0, 1e-6, own.shape) for own in both)
    assert is_uniform(az.loo_pit(idata, y=y, y_hat=y_hat))


@new_arviz
@pytest.mark.parametrize("limit", [np.inf, 2])
def test_counts_have_a_rootogram(limit):
    az.plot_ppc_rootogram(counts_fit(limit).idata)
    predicted, *_, observed = (own.get_offsets()[:3] for own in plt.gca().collections)
    below = stats.norm.cdf(np.log([*THRESHOLDS, 1.5, 2.5])[:, None] - X + 1).sum(1)
    expected = np.diff([0, below[:-2] @ THRESHOLD_CHANCES, *below[-2:]])
    np.testing.assert_allclose(predicted, np.stack([[0, 1, 2], expected], 1), atol=3)
    np.testing.assert_allclose(observed[:, 1], expected, atol=20)
