"""What a chain of SBART-DS is given and what it holds, all on the standardised response."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from drbart._trees.forest import Ensemble, ForestPrior
from drbart._xla import HostOrDevice


class Table(NamedTuple):
    y: Array
    regressors: Array
    bins: Array
    last_bin: Array


class Prior(NamedTuple):
    forest: ForestPrior
    offset: HostOrDevice
    """Its mean and precision."""
    length_rate: HostOrDevice
    """Of the exponential prior on the squared length scale."""
    coefficient_precision: HostOrDevice
    variance: HostOrDevice
    """The guess in its inverse gamma prior."""
    variance_df: HostOrDevice


class State(NamedTuple):
    forest: Ensemble
    waves: HostOrDevice
    """(tree, 2): frequency and phase."""
    length_scale: HostOrDevice
    offset: HostOrDevice
    coefficients: HostOrDevice
    variance: HostOrDevice


def wave(angle: Array) -> Array:
    """√2·cos, by a series that a CPU vectorises."""
    turns = angle * (1 / (2 * math.pi))
    x = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.floor(turns + 0.5)))
    total, square = jnp.zeros_like(x), x**2
    for k in range(5, -1, -1):
        total = total * square + math.sqrt(2) * (-1) ** k / math.factorial(2 * k + 1)
    return x * total
