import numpy as np
import pytest
from scipy import integrate, stats

import drbart as db

SIMULATION = db.datasets.PaperSimulation()


@pytest.mark.parametrize("settings", [{}, {"gap": True}, {"curvature": 35}])
def test_samples_follow_the_true_distribution(settings):
    truth = db.datasets.PaperSimulation(**settings)
    data = truth.sample(20_000, seed=0)
    assert stats.kstest(truth.cdf(data.y, data.x), "uniform").pvalue > 1e-3


def test_the_gap_holds_a_twentieth_of_the_rows():
    x = db.datasets.PaperSimulation(gap=True).sample(20_000, seed=0).x
    expected = len(x) * np.array([0.2375, 0.2375, 0.05, 0.2375, 0.2375])
    assert stats.chisquare(np.histogram(x, 5, (0, 1))[0], expected).pvalue > 1e-3


@pytest.mark.parametrize(("curvature", "median"), [(0, 1), (15, 2.35)])
def test_a_parabola_takes_the_place_of_the_sigmoid(curvature, median):
    truth = db.datasets.PaperSimulation(curvature=curvature)
    assert truth.quantile(0.5, 0.8) == pytest.approx(median)


@pytest.mark.parametrize("settings", [{"gap": "no"}, {"curvature": np.nan}, {"curvature": "5"}])
def test_an_unusable_setting_is_refused(settings):
    with pytest.raises(db.InputError, match=next(iter(settings))):
        db.datasets.PaperSimulation(**settings)


def test_density_distribution_and_quantiles_agree():
    for x in 0.1, 0.5:
        low, high = SIMULATION.quantile([0.1, 0.8], x)
        assert abs(integrate.quad(SIMULATION.pdf, low, high, (x,))[0] - 0.7) < 1e-8


def test_at_x_of_08_the_noise_is_the_normal_that_the_paper_states():
    trend, y = 5 / (1 + np.exp(-4.5)) - 3.2, np.linspace(1, 4, 7)
    np.testing.assert_allclose(SIMULATION.pdf(y, 0.8), stats.norm.pdf(y, trend + 1, 0.3))


def test_irrelevant_covariates_are_correlated_uniforms_that_change_nothing_else():
    noisy = db.datasets.PaperSimulation(irrelevant=2).sample(20_000, seed=0)
    assert noisy[["x", "y"]].equals(SIMULATION.sample(20_000, seed=0))
    assert stats.kstest(noisy.z1, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(stats.norm.ppf([noisy.z1, noisy.z2]))[0, 1] - 0.3) < 0.03


def test_the_course_raises_wages_by_a_tenth_and_seems_to_do_more():
    table = db.datasets.workers(100_000)
    logs = np.log(table.wage)
    alike = logs.groupby([table.education, table.trained]).mean().unstack().loc[11:16]
    assert (alike[1] - alike[0]).mean() == pytest.approx(np.log(1.1), abs=0.01)
    assert logs.groupby(table.trained).mean().diff()[1] > 0.15
    assert logs.groupby(table.education).std().loc[10:17].is_monotonic_increasing
    assert db.datasets.workers(5).equals(db.datasets.workers(5))
