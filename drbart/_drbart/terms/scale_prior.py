"""A user's prior on a standard deviation: a bandwidth, a leaf scale or the spread of groups.

A family that reaches below zero is restricted to lie above it. None is conjugate, so the log of the
standard deviation is slice sampled.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from drbart._drbart.layout import Layout
from drbart._drbart.state import STATIC
from drbart._errors import InputError
from drbart._math import slice_step
from drbart._spec.priors import Prior, Restricted, standard_log_ratio
from drbart._types import Key, Scalar

LIMITS = 1e-7, 1e4
"""The standard deviations that float32 can work with, where the response has a range of one."""

SLICE_WIDTH = 4.0
"""The width of a slice sampler's first interval, on the log of a standard deviation."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScalePrior:
    """The prior in the sampler's units."""

    family: str = field(metadata=STATIC)
    location: Scalar
    scale: Scalar
    shape: Scalar

    @classmethod
    def of(cls, prior: Prior, unit: float, layout: Layout) -> Self:
        """`unit` is what a standard deviation of 1 in the sampler is in the user's units."""
        location, scale, shape = prior.standard_form
        return cls(prior.family, *map(layout.as_real, (location / unit, scale / unit, shape)))

    def log_ratio(self, value: Scalar, step: Scalar) -> Scalar:
        """How much the log density of log(value) rises with a step."""
        variate, change = (value - self.location) / self.scale, value * jnp.expm1(step) / self.scale
        ratio = standard_log_ratio(self.family, variate, change, self.shape) + step
        moved = value * jnp.exp(step)
        return jnp.where((moved > LIMITS[0]) & (moved < LIMITS[1]), ratio, -jnp.inf)

    def step(self, key: Key, value: Scalar, log_likelihood: Callable[[Scalar], Scalar]) -> Scalar:
        """A step of log(value). `log_likelihood` gives how much that rises with a step."""
        width = jnp.full_like(value, SLICE_WIDTH)
        return slice_step(key, lambda own: log_likelihood(own) + self.log_ratio(value, own), width)


def of_normals(count: Scalar, squares: Scalar) -> Callable[[Scalar], Array]:
    """That log likelihood for normal variates, given the sum of their squared standard scores."""
    return lambda step: -count * step - squares * jnp.expm1(-2 * step) / 2


def standardised(name: str, value: float, unit: float, allow_zero: bool = False) -> float:
    """A standard deviation over its unit, if float32 can work with it."""
    least, most = 0 if allow_zero else LIMITS[0] * unit, LIMITS[1] * unit
    if not least <= value <= most:
        raise InputError(
            f"A {name} of {value:g} is out of all proportion to the response. "
            f"Give one from {least:.2g} to {most:.2g}, in the response's units."
        )
    return value / unit


def restricted(name: str, prior: Prior, unit: float, most: float = math.inf) -> Restricted:
    """The prior on the host, in the user's units, if the sampler can reach most of it."""
    whole = prior.distribution()
    found = Restricted(whole, 0, most)
    least, most = LIMITS[0] * unit, min(LIMITS[1] * unit, most)
    if found.mass < 1e-6 or Restricted(whole, least, most).mass < found.mass / 10:
        raise InputError(
            f"The prior {prior!r} is out of all proportion to a {name}, which must lie from "
            f"{least:.2g} to {most:.2g} here. Check its units, which are the response's in the "
            "location, or rescale any column that it is a slope of."
        )
    return found


def first_value(prior: Restricted, unit: float, guess: float) -> float:
    """Where a chain starts, in the sampler's units: the guess, unless the prior rules that out."""
    low, high = (min(max(prior.ppf(p) / unit, 2 * LIMITS[0]), LIMITS[1] / 2) for p in (0.1, 0.9))
    return float(min(max(guess, low), high))


def describe_prior(symbol: str, prior: Prior | float) -> str:
    if not isinstance(prior, Prior):
        return f"{symbol} = {prior:g}"
    return f"{symbol} ~ {prior!r}" + ", above zero" * (not prior.positive)
