"""Mixtures of every shape against float64 formulas from SciPy."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from drbart._data.transform import IDENTITY
from drbart._distributions.functionals import crps, quantile
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import Pooled, mixed
from drbart._distributions.transformed import Transformed

DRAWS, ROWS, PARTS = 3, 4, 5
seeds, wildness = st.integers(0, 10**6), st.sampled_from([0.3, 1, 2])


def random_mixtures(seed, wild):
    """Mixtures on a padded grid, and their weights, means and scales as (draw, row, 1, part)."""
    rng, padded = np.random.default_rng(seed), (DRAWS + 1, ROWS + 2, PARTS)
    weight = rng.dirichlet(np.full(PARTS, 0.5), padded[:2])
    arrays = weight, rng.normal(0, wild**4, padded), np.exp(rng.normal(0, wild, padded))
    components = Components(*(jnp.asarray(array, "float32") for array in arrays))
    weight, mean, inverse = (np.asarray(a, float)[:DRAWS, :ROWS, None] for a in components)
    mixtures = NormalMixtures(components, (DRAWS, ROWS), centre=1e3, spread=2)
    return mixtures, (weight / weight.sum(-1, keepdims=True), 1e3 + 2 * mean, 2 / inverse)


def both_views(seed, wild):
    """The mixtures draw by draw, pooled, and joined into one, each with its parts."""
    mixtures, parts = random_mixtures(seed, wild)
    weight, mean, scale = (np.moveaxis(a, 0, -1).reshape(1, ROWS, 1, -1) for a in parts)
    pooled = Pooled(lambda: [mixtures, mixtures], np.full(2 * DRAWS, 0.5 / DRAWS), 0, ROWS)
    joined, every = mixed(mixtures, np.ones(DRAWS)), (weight / DRAWS, mean, scale)
    return (mixtures, parts), (pooled, every), (joined, every)


@given(seeds, wildness)
def test_densities_tails_and_moments(seed, wild):
    for distributions, (weight, mean, scale) in both_views(seed, wild):
        y = 1e3 + np.broadcast_to([-4096, -8, -0.5, 0, 0.25, 3, 64], (*distributions.shape, 7))
        normal = stats.norm(mean, scale)
        logpdf = special.logsumexp(normal.logpdf(y[..., None]), axis=-1, b=weight)
        np.testing.assert_allclose(distributions.logpdf(y), logpdf, rtol=1e-5, atol=1e-5)
        expected = [(f(y[..., None]) * weight).sum(-1) for f in (normal.cdf, normal.sf, normal.pdf)]
        np.testing.assert_allclose(distributions.tails(y), expected, rtol=1e-4, atol=1e-30)
        centre = (weight * mean).sum(-1)
        spread = np.sqrt((weight * ((mean - centre[..., None]) ** 2 + scale**2)).sum(-1))
        np.testing.assert_allclose(
            distributions.moments(), np.stack([centre, spread])[..., 0], 1e-5
        )


def test_infinite_and_huge_points_give_limits_and_never_nan():
    for distributions, _ in both_views(0, 1):
        y = np.broadcast_to([-np.inf, -1e308, 1e308, np.inf], (*distributions.shape, 4))
        assert (distributions.logpdf(y) < -1e20).all()
        assert (distributions.tails(y).below == [0, 0, 1, 1]).all()


@given(seeds, wildness)
def test_quantiles_invert_the_distribution_function_far_into_the_tails(seed, wild):
    levels = np.array([1e-12, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-4, 1 - 1e-12])
    for distributions, (weight, mean, scale) in both_views(seed, wild):
        found = quantile(distributions, np.broadcast_to(levels, (*distributions.shape, 7)))
        # Either the level is right, or the point is as near as float32 can put it.
        slack = 1e-6 * (np.abs(found - 1e3) + distributions.moments()[1][..., None])
        low, high = (stats.norm(mean, scale).cdf((found + s)[..., None]) for s in (-slack, slack))
        tolerance = 1e-4 * np.minimum(levels, 1 - levels) + 1e-15
        assert ((weight * low).sum(-1) <= levels + tolerance).all()
        assert ((weight * high).sum(-1) >= levels - tolerance).all()


@given(seeds, wildness, st.sampled_from([0, 0.7, -5, 300]))
def test_crps_is_within_half_a_percent_of_its_closed_form(seed, wild, offset):
    def mean_distance(mean, scale):
        return stats.foldnorm.mean(np.minimum(np.abs(mean) / scale, 1e6), scale=scale)

    for distributions, parts in both_views(seed, wild):
        w, m, s = (part[:, :, 0] for part in parts)
        y = m[..., 0] + offset
        pairs = mean_distance(
            m[..., None] - m[..., None, :], np.hypot(s[..., None], s[..., None, :])
        )
        exact = (w * mean_distance(y[..., None] - m, s)).sum(-1)
        exact -= np.einsum("...i,...ij,...j", w, pairs, w) / 2
        np.testing.assert_allclose(
            crps(Transformed(distributions, IDENTITY), y, y), exact, rtol=5e-3
        )


def test_samples_follow_each_distribution():
    for distributions, (weight, mean, scale) in both_views(3, 1):
        draw, row, _ = np.indices((*distributions.shape, 3000))
        values = distributions.sample(np.random.default_rng(0), draw.ravel(), row.ravel())
        pit = (weight * stats.norm(mean, scale).cdf(values.reshape(*draw.shape, 1))).sum(-1)
        assert stats.kstest(pit, "uniform", axis=-1).pvalue.min() > 1e-5


def test_one_vast_component_does_not_blur_the_quantiles_or_the_score():
    weight, mean, scale = np.array([[0.4995, 0.4995, 0.001], [0, 2, 0], [0.3, 0.5, 1e9]])
    components = Components(*(jnp.asarray([[a]], "float32") for a in (weight, mean, 1 / scale)))
    mixtures, levels = NormalMixtures(components, (1, 1), 0, 1), np.array([0.1, 0.25, 0.75, 0.9])
    found = quantile(mixtures, levels[None, None])[0, 0]
    np.testing.assert_allclose(stats.norm.cdf(found[:, None], mean, scale) @ weight, levels, 1e-5)
    # The vast normal's CRPS at its centre, times its weight squared. The others add less than 1.
    vast = 0.001**2 * 1e9 * (np.sqrt(2) - 1) / np.sqrt(np.pi)
    np.testing.assert_allclose(
        crps(Transformed(mixtures, IDENTITY), *np.ones((2, 1, 1))), vast, rtol=5e-3
    )
