"""The trial that an untested JAX must pass, in a process of its own, to be given the fast path.

A small forest is backfitted and evaluated, with each of the tricks that a sweep relies on. Fused
code must make the same draws as plain code, and both must keep their running residuals true.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float

from drbart._jit import fused_jit
from drbart._tiles import Tiles
from drbart._trees.backfit import backfit
from drbart._trees.evaluate import at_every_latent
from drbart._trees.forest import (
    Ensemble,
    Fitted,
    ForestPrior,
    Grid,
    Rows,
    flat_forest,
    shares_below,
    split_probabilities,
)
from drbart._trees.heap import LATENT
from drbart._trees.leaves import LocationLeaves
from drbart._xla import apart, constant

_ROWS, _USED, _BINS, _TREES, _SWEEPS = 512, 300, 8, 4, 10


def _sweeps(
    forest: Ensemble, fitted: Fitted, prior: ForestPrior, rows: Rows
) -> tuple[Float[Array, "row"], Float[Array, "bin row"]]:
    """The residuals after some sweeps, and the forest at every bin of u."""

    def one(index: Array, carry: tuple[Ensemble, Fitted]) -> tuple[Ensemble, Fitted]:
        key = random.fold_in(random.key(0, impl="philox4x32"), index)
        return apart(backfit, key, *carry, LocationLeaves(prior.leaf_precision), prior, rows)[:2]

    forest, fitted = lax.fori_loop(0, _SWEEPS, one, (forest, fitted))
    return fitted.residual, at_every_latent(forest.heaps, rows.bins, _BINS)


def passes() -> bool:
    rng, real = np.random.default_rng(0), jnp.result_type(float)
    bins = rng.integers(_BINS, size=(3, _ROWS), dtype=np.uint8)
    response = np.sin(bins[0]) + (bins[1] > 3) + rng.normal(0, 0.3, _ROWS)
    below, last = constant(shares_below(bins, _BINS, {}), real), np.full(3, _BINS - 1)
    grid = Grid(constant(_USED, real), below, constant(last, np.int32))
    live, tiles = constant(np.arange(_ROWS) < _USED, bool), Tiles(constant(_USED, np.int32), 128)
    prior = ForestPrior(
        split_probability=constant(split_probabilities(0.95, 1, 3), real),
        usable=constant(np.ones(3), bool),
        min_leaf_rows=constant(5, real),
        leaf_precision=constant(4, real),
    )
    fitted = Fitted(constant(response, real), constant(np.full(_ROWS, 4), real))
    rows = Rows(constant(bins, np.uint8), live, grid, tiles=tiles)
    given, run = (flat_forest(_TREES, prior, np.uint8), fitted, prior, rows), fused_jit(_sweeps)
    (residual, table), plain = jax.device_get((run.fused(*given)[0], run.plain(*given)))
    left = response - table[bins[LATENT], np.arange(_ROWS)]
    pairs = (residual, plain[0]), (table, plain[1]), (residual, left)
    agree = all(np.allclose(a[..., :_USED], b[..., :_USED], atol=1e-3) for a, b in pairs)
    return bool(agree and residual[:_USED].std() < 0.8 * response.std())


if __name__ == "__main__":
    print("passed" if passes() else "failed")
