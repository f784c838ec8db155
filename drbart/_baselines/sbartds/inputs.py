"""The covariates as SBART-DS sees them: bins for its trees, and whitened for its linear model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt8

from drbart._baselines.design import Arrays, Design, residual_spread
from drbart._data.bins import choose_cuts
from drbart._types import Floats

MAX_CUTS = 255


def constants(x: Design, y: Floats) -> Arrays:
    """The trees' cuts, the whitening, and the prior's guess at the base model's spread.

    Trees keep their column 0 for DR-BART's u. It has no cuts here, so they never split on it.
    """
    columns = np.asarray(x.columns)
    cuts = np.full((1 + columns.shape[1], MAX_CUTS), np.inf)
    for own, column in zip(cuts[1:], columns.T, strict=True):
        found = choose_cuts(column, MAX_CUTS)
        own[: len(found)] = found
    ordered = np.zeros((len(cuts), 2), np.int32)
    numbers = slice(1, 1 + x.numbers.shape[1])
    ordered[numbers, 1] = np.isfinite(cuts[numbers]).sum(1)

    centre = columns.mean(0)
    _, lengths, axes = np.linalg.svd((columns - centre) / np.sqrt(len(y)), full_matrices=False)
    kept = lengths > 1e-4
    return {
        "cuts": cuts,
        "ordered": ordered,
        "centre": centre,
        "whitening": axes[kept].T / lengths[kept],
        "guess": np.asarray(residual_spread(x, y)),
    }


def bins_of(x: Design, fixed: Arrays) -> UInt8[Array, "column row"]:
    """The bin of each value among its column's cuts."""
    columns = jnp.pad(x.columns.T, ((1, 0), (0, 0)))
    return jax.vmap(jnp.searchsorted)(fixed["cuts"], columns).astype(jnp.uint8)


def regressors_of(x: Design, fixed: Arrays) -> Float[Array, "regressor row"]:
    """A constant and the whitened covariates, which are orthonormal over the training rows."""
    whitened = jnp.matmul(x.columns - fixed["centre"], fixed["whitening"], precision="highest")
    return jnp.pad(whitened.T, ((1, 0), (0, 0)), constant_values=1)
