"""Mixtures with a centre for each row are the unshifted mixtures, moved."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from drbart._data.transform import IDENTITY, Log
from drbart._distributions.damped import Damped
from drbart._distributions.functionals import crps, quantile
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import Pooled
from drbart._distributions.reweighted import Stepped
from drbart._distributions.transformed import Transformed

DRAWS, ROWS, PARTS = 3, 4, 5
BY_ROW = np.array([[0, -3.5, 1e4, 1e9]])
SHIFTS = {"by row": BY_ROW, "by draw and row": BY_ROW * np.array([[1], [-1], [0.25]])}
# Sums of these and the shifts are exact in float64.
POINTS = np.broadcast_to([-40, -8, -0.5, 0, 0.25, 3, 6.5], (DRAWS, ROWS, 7))
LEVELS = np.array([1e-6, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - 1e-6])


def mixtures(centre):
    rng, padded = np.random.default_rng(0), (DRAWS + 1, ROWS + 2, PARTS)
    weight = rng.dirichlet(np.ones(PARTS), padded[:2])
    arrays = weight, rng.normal(size=padded), np.exp(rng.normal(0, 0.5, padded))
    components = Components(*(jnp.asarray(array, "float32") for array in arrays))
    return NormalMixtures(components, (DRAWS, ROWS), centre, 2)


def built(kind, centre):
    """The mixtures, with limits and knots that move with the centre."""
    plain, origin = mixtures(centre), np.zeros((DRAWS, ROWS, 1)) + np.asarray(centre)[..., None]
    if kind == "plain":
        return plain
    if kind == "mostly damped":
        return Damped(plain, {1: origin - 8}, rate=3)
    damped = Damped(plain, {-1: origin - 2, 1: origin + 2.5}, rate=3)
    if kind == "damped":
        return damped
    return Stepped(damped, origin + np.array([-1, 1]), np.broadcast_to([1, -2], (DRAWS, ROWS, 2)))


KINDS = ["plain", "damped", "mostly damped", "stepped"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", SHIFTS.values(), ids=SHIFTS)
def test_every_method_moves_with_the_centre(kind, shift):
    still, moved, by = built(kind, 0.0), built(kind, shift), shift[..., None]

    def check(found, expected):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)

    check(moved.logpdf(POINTS + by), still.logpdf(POINTS))
    np.testing.assert_allclose(moved.tails(POINTS + by), still.tails(POINTS), rtol=1e-5)
    for width in 0.125, np.inf:
        found = moved.log_mass(POINTS + by, POINTS + by + width)
        check(found, still.log_mass(POINTS, POINTS + width))
    assert moved.resolution(POINTS + by).max() < 1e-5
    for method in "moments", "rough_moments":
        centre, spread = getattr(moved, method)()
        check([centre - shift, spread], getattr(still, method)())
    weight, mean, scale, lower, upper = moved.normals()
    check([weight, mean - by, scale, lower - by, upper - by], still.normals())
    draw, row, _ = np.indices((DRAWS, ROWS, 50)).reshape(3, -1)
    found, expected = (own.sample(np.random.default_rng(0), draw, row) for own in (moved, still))
    check(found.reshape(DRAWS, ROWS, -1) - by, expected.reshape(DRAWS, ROWS, -1))
    check(quantile(moved, LEVELS) - by, quantile(still, LEVELS))
    y = POINTS[..., 4]
    found = crps(Transformed(moved, IDENTITY), y + shift, y + shift)
    check(found, crps(Transformed(still, IDENTITY), y, y))


@pytest.mark.parametrize("kind", KINDS)
def test_a_shift_of_the_log_multiplies_the_moments(kind):
    shift = np.arange(DRAWS * ROWS).reshape(DRAWS, ROWS) - 5.0
    expected = np.exp(shift) * built(kind, 0.0).moments(Log())
    np.testing.assert_allclose(built(kind, shift).moments(Log()), expected, rtol=1e-5)


def test_quantiles_pooled_over_draws_move_with_the_centre():
    def pooled(centre):
        return Pooled([mixtures(centre)].__iter__, np.full(DRAWS, 1 / DRAWS), 0, ROWS)

    found = quantile(pooled(np.repeat(BY_ROW, DRAWS, 0)), LEVELS) - BY_ROW[..., None]
    np.testing.assert_allclose(found, quantile(pooled(0.0), LEVELS), atol=1e-5)


def test_quantiles_pooled_over_rows_are_sharp_far_from_the_first_block():
    near = mixtures(np.zeros((1, ROWS)))
    blocks = [near, replace(near, centre=near.centre + 1e9)]
    both = Pooled(blocks.__iter__, np.full(2 * ROWS, 0.5 / ROWS), 1, DRAWS)
    alone = Pooled([near].__iter__, np.full(ROWS, 1 / ROWS), 1, DRAWS)
    levels = LEVELS[1:-1]
    np.testing.assert_allclose(
        quantile(both, 0.5 + levels / 2) - 1e9, quantile(alone, levels), atol=1e-3
    )
