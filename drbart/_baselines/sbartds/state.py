"""What a chain of SBART-DS is given and what it holds, all on the standardised response."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt8

from drbart._trees.forest import Ensemble, ForestPrior


class Table(NamedTuple):
    """The training rows."""

    y: Float[Array, "row"]
    regressors: Float[Array, "regressor row"]
    """Of the linear base model: a constant, and the whitened covariates."""
    bins: UInt8[Array, "column row"]
    """The covariates as the trees see them."""
    last_bin: Int[Array, "column"]


class Prior(NamedTuple):
    """The numbers in the priors."""

    forest: ForestPrior
    offset: Float[Array, "2"]
    """The mean and the precision of the offset's normal prior."""
    length_rate: Float[Array, ""]
    """The rate of the exponential prior on the squared length scale."""
    coefficient_precision: Float[Array, ""]
    variance: Float[Array, ""]
    """The guess at the base model's variance, in its inverse gamma prior."""
    variance_df: Float[Array, ""]


class State(NamedTuple):
    """The unknowns. Saved fits name them by these fields, so do not rename one."""

    forest: Ensemble
    waves: Float[Array, "tree 2"]
    """The frequency and the phase of each tree's wave in y."""
    length_scale: Float[Array, ""]
    offset: Float[Array, ""]
    coefficients: Float[Array, "regressor"]
    """Those of the base model, whose variance comes next."""
    variance: Float[Array, ""]


def wave(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√2·cos, by a series that a CPU vectorises."""
    turns = angle * (1 / (2 * math.pi))
    x = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.floor(turns + 0.5)))
    total, square = jnp.zeros_like(x), x**2
    for k in range(5, -1, -1):
        total = total * square + math.sqrt(2) * (-1) ** k / math.factorial(2 * k + 1)
    return x * total
