"""Distributions with atoms and of counts, against sums and integrals written out in full."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from drbart._data.response import Response
from drbart._data.taper import Tapered
from drbart._data.transform import IDENTITY, Asinh, Log
from drbart._data.wild import Warped
from drbart._distributions.atoms import WithAtoms
from drbart._distributions.counts import THRESHOLD_CHANCES, THRESHOLDS, Counts
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import pool
from drbart._distributions.protocol import Hurdle
from drbart._distributions.transformed import Transformed

WEIGHT = np.array([0.3, 0.7])
LEVELS = np.array([0.001, 0.05, 0.25, 0.4, 0.5, 0.62, 0.8, 0.999])


def mixtures(mean, scale):
    """A grid of mixtures, from the means and scales (draw, row, 2) of their components."""
    mean, scale = np.broadcast_arrays(np.array(mean, float, ndmin=3), np.array(scale, ndmin=3))
    arrays = np.broadcast_to(WEIGHT, mean.shape), mean, 1 / scale
    return NormalMixtures(Components(*map(jnp.asarray, arrays)), mean.shape[:2], 0, 1)


def at(*values):
    return np.array(values, float)[None, None]


def samples(distributions, count=100_000, draw=0, row=0):
    return distributions.sample(np.random.default_rng(0), np.full(count, draw), np.full(count, row))


def assert_is_drawn_from(values, distributions):
    points = np.unique(np.quantile(values, LEVELS, method="lower"))
    shares = np.mean(values[:, None] <= points, 0)
    np.testing.assert_allclose(shares, distributions.tails(at(*points)).below[0, 0], atol=0.006)


COUNTS = {
    "rare": ([-4, -2.5], [1.2, 0.6]),
    "small": ([-1, 0.7], [1, 0.4]),
    "excess zeros": ([-3, 4], [0.5, 0.5]),
    "nearly constant": ([np.log(100.2), np.log(99.9)], [0.002, 0.003]),
    "large": ([9, 9.5], [0.05, 0.3]),
    "long tail": ([2, 1], [1.5, 0.3]),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts(name):
    ours, every = Counts(mixtures(*COUNTS[name]), Log()), np.arange(1_000_000)
    above = stats.norm(*COUNTS[name]).sf(np.log(every + 0.5)[:, None]) @ WEIGHT
    above[0] = (
        THRESHOLD_CHANCES @ stats.norm(*COUNTS[name]).sf(np.log(THRESHOLDS)[:, None]) @ WEIGHT
    )
    pmf, cdf = -np.diff(above, prepend=1), 1 - above
    quantiles = np.searchsorted(cdf, LEVELS)
    np.testing.assert_array_equal(ours.quantile(LEVELS)[0, 0], quantiles)
    np.testing.assert_allclose(np.exp(ours.log_pmf(at(*quantiles)))[0, 0], pmf[quantiles], 2e-3)
    assert np.isneginf(ours.log_pmf(at(-1, 0.5, quantiles[3] + 0.1, np.inf))).all()
    np.testing.assert_allclose(ours.tails(at(*quantiles + 0.9)).below[0, 0], cdf[quantiles], 1e-3)
    assert ours.tails(at(-0.1)).below == 0

    mean = pmf @ every
    np.testing.assert_allclose(
        np.ravel(ours.moments()), [mean, np.sqrt(pmf @ (every - mean) ** 2)], 5e-4
    )
    for y in quantiles[[0, 4, -1]]:
        exact = np.sum((cdf - (every >= y)) ** 2)
        assert ours.crps(*np.full((2, 1, 1), float(y))).item() == pytest.approx(exact, rel=1e-3)
        response = Response(*np.full((2, 1), float(y)), resolution=1, counts=True)
        assert ours.log_score(response).item() == pytest.approx(np.log(pmf[y]), abs=2e-3)
        np.testing.assert_allclose(
            ours.pit_range(response)[0, 0], [cdf[y] - pmf[y], cdf[y]], atol=1e-4
        )

    inside = np.zeros(len(every), bool)
    for first, last in ours.highest_density(0.9)[0, 0].astype(int):
        inside[first : last + 1] = True
    assert pmf[inside].sum() > 0.899
    assert inside.sum() == pytest.approx(
        np.searchsorted(np.sort(pmf)[::-1].cumsum(), 0.9) + 1, rel=0.01
    )
    assert_is_drawn_from(samples(ours), ours)
    # The smooth quantile lies within the count's own cell.
    assert np.abs(ours.smooth_quantile(LEVELS) - quantiles).max() <= 0.5


def test_the_mean_of_a_rare_count_is_in_proportion_to_its_exposure():
    exposure = np.geomspace(1e-3, 0.1, 8)
    mean, _ = Counts(mixtures(np.log(exposure)[None, :, None] * [1, 1], 0.7), Log()).moments()
    np.testing.assert_allclose(mean / exposure, np.mean(mean / exposure), rtol=0.01)


def test_a_count_far_out_in_either_tail_keeps_its_log_probability():
    ours, normal = Counts(mixtures([6, 6], 0.2), Log()), stats.norm(6, 0.2)
    zero = special.logsumexp(normal.logcdf(np.log(THRESHOLDS)), b=THRESHOLD_CHANCES)
    expected = [zero, normal.logcdf(np.log(1.5)), normal.logpdf(np.log(1e5)) - np.log(1e5)]
    np.testing.assert_allclose(ours.log_pmf(at(0, 1, 1e5))[0, 0], expected, 1e-4)


TAPERS = {
    "below": Tapered.between(IDENTITY, (0, np.inf), (0.7, 0)),
    "above": Tapered.between(IDENTITY, (-np.inf, 2), (0, 0.5)),
    "both": Tapered.between(IDENTITY, (0, 2), (0.7, 0.5)),
    "asinh": Tapered.between(Asinh(), (0, np.inf), (0.7, 0)),
    "log": Tapered.between(Log(), (0, 2), (0, 0.5)),
}
TAPERS["warped"] = Warped.through(TAPERS["below"], np.array([0, 2.0, 9]), np.array([0, 2.0, 3]))


@pytest.mark.parametrize("name", TAPERS)
def test_a_taper_keeps_the_density_and_the_moments_true(name):
    transform, parts = TAPERS[name], ([-0.2, 1.2], [0.8, 0.5])
    ours, z = Transformed(mixtures(*parts), transform), np.linspace(-6, 7, 26_001)
    y, density = transform.inverse(z), stats.norm(*parts).pdf(z[:, None]) @ WEIGHT
    assert transform.low < y[0] < y[-1] < transform.high
    np.testing.assert_allclose(transform.forward(y), z, atol=1e-8)
    np.testing.assert_allclose(
        np.exp(transform.log_slope(y[7::100])), np.gradient(z, y)[7::100], 1e-3
    )
    mean = integrate.trapezoid(density * y, z)
    spread = np.sqrt(integrate.trapezoid(density * (y - mean) ** 2, z))
    np.testing.assert_allclose(np.ravel(ours.moments()), [mean, spread], 1e-3)
    np.testing.assert_array_equal(ours.tails(at(transform.low, transform.high)).below, at(0, 1))


SHARES = np.array([0.2, 0.15, 0.65])
ATOMS = {
    "inside": ((-0.5, 1.0), IDENTITY),
    "at the ends": ((0.0, 2.0), TAPERS["both"]),
    "outside a transform's domain": ((-3.0, 0.0), Log()),
}


@pytest.mark.parametrize("name", ATOMS)
def test_atoms(name):
    (atoms, transform), parts = ATOMS[name], ([-0.2, 1.2], [0.8, 0.5])
    ours = WithAtoms(mixtures(*parts), transform, atoms, np.log(SHARES)[None, None])

    def cdf(y):
        rest = stats.norm(*parts).cdf(transform.forward(y)[:, None]) @ WEIGHT
        return (y[:, None] >= atoms) @ SHARES[:2] + SHARES[2] * rest

    y = np.unique([*np.linspace(-8, 60, 68_001), *atoms, *np.nextafter(atoms, -9)])
    middles, below = y[1:] / 2 + y[:-1] / 2, cdf(y)
    np.testing.assert_allclose(ours.tails(at(*y[::997])).below[0, 0], below[::997], atol=1e-6)
    np.testing.assert_allclose(np.exp(ours.log_pmf(at(*atoms, 0.3))), at(*SHARES[:2], 0))
    assert np.exp(ours.logpdf(at(0.8))).ravel() == pytest.approx(
        np.diff(cdf(np.array([0.79, 0.81]))) / 0.02, 1e-3
    )
    quantiles, expected = ours.quantile(LEVELS)[0, 0], y[np.searchsorted(below, LEVELS)]
    np.testing.assert_allclose(quantiles, expected, atol=1.1e-3)
    np.testing.assert_array_equal(np.isin(quantiles, atoms), np.isin(expected, atoms))

    mean = np.diff(below) @ middles
    spread = np.sqrt(np.diff(below) @ (middles - mean) ** 2)
    np.testing.assert_allclose(np.ravel(ours.moments()), [mean, spread], 1e-3)
    for value in *atoms, 0.75, -5:
        exact = np.diff(y) @ (cdf(middles) - (middles >= value)) ** 2
        assert ours.crps(*np.full((2, 1, 1), float(value))).item() == pytest.approx(exact, rel=4e-3)

    pieces, values = ours.highest_density(0.8)[0, 0], samples(ours)
    inside = ((pieces[:, 0] <= values[:, None]) & (values[:, None] <= pieces[:, 1])).any(1)
    assert inside[np.isin(values, atoms)].all()
    assert inside.mean() == pytest.approx(0.8, abs=0.01)
    np.testing.assert_array_equal(ours.highest_density(0.1), [[[[atoms[0]] * 2]]])
    assert_is_drawn_from(values, ours)
    uniforms = np.random.default_rng(1).random((2, 1, 100_000, 1))
    many = WithAtoms(
        mixtures(np.tile(parts[0], (1, 100_000, 1)), parts[1]), transform, atoms, ours.log_shares
    )
    assert_is_drawn_from(many.simulate(*uniforms).ravel(), ours)


def test_a_row_scores_the_parts_that_it_could_be_in():
    normal = stats.norm(0.5, 1)
    ours = WithAtoms(
        mixtures([[[0.5] * 2] * 4], 1),
        IDENTITY,
        (0.0, 1.0),
        np.log(SHARES)[None, None].repeat(4, 1),
    )
    response = Response(np.array([0, 0.3, 0, -np.inf]), np.array([0, 0.3, 2, 1]), atoms=(0.0, 1.0))
    rest = 0.65 * normal.cdf([0, 0.3, 1, 2])
    chances = [0.2, 0.65 * normal.pdf(0.3), 0.15 + rest[3] - rest[0], 0.2 + rest[2]]
    np.testing.assert_allclose(np.exp(ours.log_score(response))[0], chances, 1e-5)
    ranges = [
        (rest[0], 0.2 + rest[0]),
        [0.2 + rest[1]] * 2,
        (0.2 + rest[0], 0.35 + rest[3]),
        (0, 0.2 + rest[2]),
    ]
    np.testing.assert_allclose(ours.pit_range(response)[0], ranges, 1e-5)


@pytest.mark.parametrize("axis", [0, 1])
def test_pooling_weights_each_continuous_part_by_its_probability(axis):
    rng = np.random.default_rng(0)
    means, zeros = rng.normal(0, 2, (4, 4, 2)), rng.uniform(0.02, 0.98, (4, 4, 1))
    log_shares, weights = np.log(np.dstack([zeros, 1 - zeros])), np.array([0.1, 0.2, 0.3, 0.4])
    halves = zip(np.split(log_shares, 2, axis), np.split(means, 2, axis), strict=True)
    pooled = pool(
        [Hurdle(own, mixtures(mean, 1)) for own, mean in halves].__iter__, weights, axis, 4
    )
    ours = WithAtoms(pooled.continuous, IDENTITY, (0.0,), pooled.log_shares)
    each, points = WithAtoms(mixtures(means, 1), IDENTITY, (0.0,), log_shares), at(-1, 0, 2)
    for quantity in (
        lambda own: own.tails(points).below,
        lambda own: np.exp(own.logpdf(points)),
        lambda own: own.moments()[0],
    ):
        expected = np.average(quantity(each), axis, weights, keepdims=True)
        np.testing.assert_allclose(quantity(ours), expected, 1e-4)
    where = (2, 0) if axis else (0, 2)
    drawn = samples(ours, 100_000, *where)
    np.testing.assert_allclose(
        np.mean(drawn[:, None] <= points[0], 0), ours.tails(points).below[where], atol=0.006
    )
