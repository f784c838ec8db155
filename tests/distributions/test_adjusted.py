"""Damped, warped and reweighted mixtures, against sums over a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from drbart._data.transform import IDENTITY, Asinh, Log, Logit
from drbart._data.wild import Warped
from drbart._distributions.damped import Damped
from drbart._distributions.functionals import crps
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import Pooled
from drbart._distributions.protocol import Normals
from drbart._distributions.reweighted import Stepped, large_steps, reweighted
from drbart._distributions.transformed import Transformed
from drbart._results.data_checks import Capped
from drbart._results.numpyro import as_numpyro

WEIGHT, MEAN, SCALE = np.array([[0.1, 0.9], [-1, 1.5], [6, 0.5]])
PLAIN = NormalMixtures(
    Components(*(jnp.asarray([[a]], "f4") for a in (WEIGHT, (MEAN - 1) / 2, 2 / SCALE))),
    (1, 1),
    1,
    2,
)
EDGES = np.linspace(-60, 60, 480_001)
GRID = EDGES[1:] / 2 + EDGES[:-1] / 2
DENSITY = stats.norm(MEAN, SCALE).pdf(GRID[:, None]) @ WEIGHT
KNOTS = np.array([-9.0, -8, -2, 2, 4, 4.25]), np.array([-4.0, -3, -2, 2, 2.5, 3])
CASES = {
    "log": (Log(), None, 2.5),
    "asinh": (Asinh(), -2.0, 2.5),
    "warped log": (Warped.through(Log(), *KNOTS), None, 2.25),
    "warped": (Warped.through(IDENTITY, *KNOTS), None, None),
    "warped logit": (Warped.through(Logit(-2, 8), *KNOTS), None, None),
    "stepped": (IDENTITY, None, None),
    "stepped log": (Log(), None, 2.5),
    "nearly all beyond the ceiling": (Log(), None, -12.0),
}


@pytest.fixture(params=[(name, pool) for name in CASES for pool in (False, True)], ids=str)
def case(request):
    """Our distribution, and the probability of each cell of the grid on the modelled scale."""
    transform, floor, ceiling = CASES[request.param[0]]
    mixture, mass = PLAIN, DENSITY
    if ceiling is not None:
        sides = {-1: floor, 1: ceiling}
        limits = {side: np.full((1, 1, 1), own) for side, own in sides.items() if own is not None}
        mixture = Damped(PLAIN, limits, rate=3)
        mass = DENSITY * np.exp(-3 * np.abs(GRID - np.clip(GRID, floor, ceiling)))
    if "stepped" in request.param[0]:
        knots, jumps = np.array([[-4, 1, 3.5, np.inf], [3, -2, -5, 0]])
        mixture = Stepped(mixture, knots[None, None], jumps[None, None])
        mass = mass * np.exp((GRID[:, None] > knots) @ jumps)
    if request.param[1]:
        mixture = Pooled([mixture, mixture].__iter__, np.full(2, 0.5), 0, 1)
    return Transformed(mixture, transform), mass / mass.sum()


def test_densities_tails_and_intervals(case):
    ours, mass = case
    at = np.searchsorted(EDGES, [-15.1, -3.6, 0, 1.4, 2.4, 2.8, 9])
    y, below, above = ours.transform.inverse(EDGES[at]), mass.cumsum(), mass[::-1].cumsum()[::-1]
    width = ours.transform.inverse(EDGES[at + 1]) - ours.transform.inverse(EDGES[at - 1])
    density = (mass[at] + mass[at - 1]) / width
    np.testing.assert_allclose(np.exp(ours.logpdf(y[None, None]))[0, 0], density, 1e-3)
    found = np.array(ours.tails(y[None, None]))[:, 0, 0]
    np.testing.assert_allclose(found, [below[at - 1], above[at], density], 1e-3)
    ends = np.array([-np.inf, *y, np.inf])[None, None]
    found = ours.log_likelihood(ends[..., :-1], ends[..., 1:], np.ones(1))[0, 0]
    np.testing.assert_allclose(np.exp(found), np.add.reduceat(mass, [0, *at]), 1e-3)


def test_moments_quantiles_samples_and_the_crps(case):
    ours, mass = case
    y = ours.transform.inverse(GRID)
    mean = mass @ y
    np.testing.assert_allclose(
        np.ravel(ours.moments()), [mean, (mass @ (y - mean) ** 2) ** 0.5], 1e-3
    )

    def cdf(values):
        return np.interp(ours.transform.forward(values), EDGES[1:], mass.cumsum())

    levels = np.array([[[1e-3, 0.2, 0.5, 0.99, 0.99999]]])
    np.testing.assert_allclose(
        stats.norm.ppf(cdf(ours.quantile(levels))), stats.norm.ppf(levels), atol=2e-3
    )
    rng = np.random.default_rng(0)
    sampled = ours.sample(rng, *np.zeros((2, 5000), int))
    mixtures = Normals(*(np.repeat(array, 5000, 1) for array in ours.modelled.normals()))
    drawn = ours.transform.inverse(mixtures.draw(*rng.random((2, 1, 5000, 1))))
    for values in sampled, drawn.ravel():
        assert stats.kstest(cdf(values), "uniform").pvalue > 1e-4
    area = (
        np.diff(ours.transform.inverse(EDGES))
        @ np.where(y < 1, mass.cumsum(), mass[::-1].cumsum()[::-1]) ** 2
    )
    np.testing.assert_allclose(crps(ours, *np.ones((2, 1, 1))), area, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [("asinh", False), ("warped log", False), ("stepped log", False)],
    indirect=True,
    ids=str,
)
def test_numpyro_gets_the_same_distribution(case):
    ours, _ = case
    theirs = as_numpyro(Normals(*(a[0, 0] for a in ours.modelled.normals())), ours.transform)
    y = ours.transform.inverse(np.array([-6, -2.5, 0, 1.4, 2.4, 2.8, 5]))
    log_prob = jax.jit(lambda own: own.log_prob(y))(theirs)
    np.testing.assert_allclose(log_prob, ours.logpdf(y[None, None])[0, 0], atol=1e-3)
    np.testing.assert_allclose(theirs.cdf(y), ours.tails(y[None, None]).below[0, 0], atol=1e-4)
    values = np.asarray(theirs.sample(jax.random.key(0), (5000,)), float)
    assert stats.kstest(ours.tails(values[None, None]).below[0, 0], "uniform").pvalue > 1e-4


def test_numpyro_takes_a_component_whose_weight_is_zero():
    theirs = as_numpyro(Normals.unbounded(np.array([0.0, 1]), MEAN, SCALE), IDENTITY)
    assert theirs.log_prob(1.0) == pytest.approx(stats.norm.logpdf(1, 1.5, 0.5), abs=1e-5)


@pytest.mark.parametrize(("transform", "ends"), [(Log(), (-np.inf, 2.0)), (Asinh(), (-3.0, 2.0))])
def test_capped_moments_are_those_of_the_clipped_response(transform, ends):
    y, mass = transform.inverse(GRID.clip(*ends)), DENSITY / DENSITY.sum()
    expected = mass @ y, (mass @ (y - mass @ y) ** 2) ** 0.5
    found = PLAIN.moments(Capped(inner=transform, ends=ends))
    np.testing.assert_allclose(np.ravel(found), expected, 1e-4)


def test_each_reweighted_component_keeps_the_mass_mean_and_variance_of_its_product():
    edges, heights = np.array([-4, 0.5, 1.5, 1.5, 3]), np.array([1e-4, 0.3, 0.01, 7, 1, 0.2])
    product = WEIGHT * stats.norm(MEAN, SCALE).pdf(GRID[:, None])
    product *= heights[np.searchsorted(edges, GRID), None]
    mass = product.sum(0)
    mean = GRID @ product / mass
    scale = np.sqrt(GRID**2 @ product / mass - mean**2)
    mixture = Components(*(jnp.asarray([a], "f4") for a in (WEIGHT, MEAN, 1 / SCALE)))
    found = jax.jit(reweighted)(mixture, *(jnp.asarray(a[:, None], "f4") for a in (edges, heights)))
    np.testing.assert_allclose(np.array(found)[:, 0], [mass / mass.sum(), mean, 1 / scale], 1e-4)


def test_large_steps_are_taken_out_and_small_ones_are_left():
    log_heights = jnp.cumsum(jnp.array([0, 0.2, -3, 0.1, 1, -0.3]))[:, None]
    rest, knots, jumps = jax.jit(large_steps)(jnp.arange(5.0)[:, None], log_heights)
    np.testing.assert_allclose(np.diff(rest[:, 0]), [0.2, 0, 0.1, 0, -0.3], atol=1e-6)
    np.testing.assert_allclose(jumps[:, 0], [-3, 1, 0, 0], atol=1e-6)
    np.testing.assert_array_equal(knots[:2, 0], [1, 3])
