"""The normal on an interval, in float32, against SciPy in float64."""

import itertools

import jax
import numpy as np
from scipy import integrate, special, stats

from drbart._drbart.likelihoods.interval import OpenEnds
from drbart._drbart.state import RowFit
from drbart._math import log_normal_cdf, mills_ratio, normal_log_mass, truncated_normal

STARTS = [-300, -40, -12.5, -11.5, -6, -1, -0.01, 0, 0.3, 4, 9, 12, 13, 40, 300]
PAIRS = [(a, a + w) for a, w in itertools.product(STARTS, [1e-6, 1e-3, 0.05, 0.2, 1, 30, np.inf])]
LOWER, UPPER = np.array([*PAIRS, *((-np.inf, a) for a in STARTS), (-np.inf, np.inf)]).T
ARGUMENTS = [array.astype("float32") for array in (LOWER, UPPER, UPPER - LOWER)]


def test_the_log_mass_of_any_interval():
    def by_quadrature(lower, upper):
        mode = np.clip(0, lower, upper)
        ends = np.clip([lower - mode, upper - mode], *np.array([-40, 40]) / max(abs(mode), 4))
        area = integrate.quad(lambda t: np.exp(-t * (mode + t / 2)), *ends)[0]
        return np.log(area) + stats.norm.logpdf(mode)

    expected = [by_quadrature(*ends) for ends in zip(LOWER, UPPER, strict=True)]
    np.testing.assert_allclose(jax.jit(normal_log_mass)(*ARGUMENTS), expected, 1e-5, 1e-5)


def test_truncated_draws_are_the_quantiles_of_their_uniforms():
    uniform = np.array([1e-4, 0.1, 0.5, 0.8, 0.999], "float32")[:, None]
    level = np.where(LOWER > -UPPER, 1 - uniform.astype(float), uniform)
    found = jax.jit(truncated_normal)(uniform, *ARGUMENTS)
    np.testing.assert_allclose(found, stats.truncnorm.ppf(level, LOWER, UPPER), 2e-5, 2e-5)


def test_the_quick_log_of_the_distribution_function():
    z = np.array(
        [-np.inf, *-np.geomspace(1e6, 1e-3, 400), *np.geomspace(1e-3, 1e6, 99), np.inf], "f4"
    )
    expected = special.log_ndtr(z.clip(-1e15).astype(float))
    np.testing.assert_allclose(jax.jit(log_normal_cdf)(z), expected, 1e-6, 3e-7)


def test_a_row_with_an_open_end_has_the_probability_beyond_its_bound():
    mean, variance = np.array([[0.3], [-2.0]], "f4"), np.array([[0.5], [3.0]], "f4")
    ends = OpenEnds(*np.array([[1, -1, 0], [0.7, 0.7, 0], [0.4] * 3], "f4"))
    found = ends.log_likelihood(RowFit(-mean, -np.log(variance)))
    true, modelled = (stats.norm(mean, np.sqrt(variance + floor)) for floor in (0.4, 0))
    expected = [true.logcdf(0.7), true.logsf(0.7), modelled.logpdf(0) + np.log(2 * np.pi) / 2]
    np.testing.assert_allclose(found, np.hstack(expected), rtol=1e-5)


def test_the_mills_ratio_keeps_its_digits():
    z = np.append(np.linspace(0, 40, 4001), [1e3, 1e15]).astype(np.float32)
    expected = np.sqrt(np.pi / 2) * special.erfcx(z.astype(float) / np.sqrt(2))
    np.testing.assert_allclose(mills_ratio(jax.numpy.asarray(z)), expected, rtol=1e-6)
