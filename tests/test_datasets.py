import numpy as np
from scipy import integrate, stats

import drbart as db

SIMULATION = db.datasets.PaperSimulation()


def test_samples_follow_the_true_distribution():
    data = SIMULATION.sample(20_000, seed=0)
    assert stats.kstest(SIMULATION.cdf(data.y, data.x), "uniform").pvalue > 1e-3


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
