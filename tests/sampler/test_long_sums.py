"""Sums over ten million rows in float32, on the fast path and on the plain one."""

import jax.numpy as jnp
import numpy as np
import pytest

from drbart._drbart.terms.noise import _squares
from drbart._jit import fused_jit
from drbart._tiles import Tiles
from drbart._trees.forest import Fitted, Rows
from drbart._xla import add_at, sums

ROWS = 10_240_000
TOLERANCE = 0.05 * np.sqrt(2 / ROWS)
"""A twentieth of the posterior standard deviation of a variance, relative to that variance."""


@fused_jit
def totals(fitted, rows):
    """The sums that the variance, a leaf and a group's effect are drawn from."""
    information, _ = rows.evidence(jnp.ones_like(fitted.residual), fitted)
    of_group = add_at(jnp.zeros(2, np.float32), rows.live.astype(np.int32), fitted.precision)[1]
    return _squares(fitted, rows), information, sums(fitted.precision[1:])[0], of_group


@pytest.mark.parametrize("path", ["fused", "plain"])
@pytest.mark.parametrize("used", [np.int32(ROWS), None], ids=["in tiles", "as on a mesh"])
def test_their_error_is_small_beside_the_posterior_uncertainty(path, used):
    residual = np.random.default_rng(0).standard_normal(ROWS, np.float32) / 6
    fitted = Fitted(residual, np.full(ROWS, 37.3, np.float32))
    found = getattr(totals, path)(fitted, Rows(None, np.ones(ROWS, bool), None, tiles=Tiles(used)))
    precision = float(fitted.precision[0])
    expected = precision * np.array([np.sum(residual.astype(float) ** 2), ROWS, ROWS - 1, ROWS])
    np.testing.assert_allclose(found[0] if path == "fused" else found, expected, rtol=TOLERANCE)
