"""The standardised arrays that the baselines work on, and how they are made from a table."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from drbart._data.linear import level_count
from drbart._data.ties import tie_floor, trimmed_range
from drbart._data.training import Training
from drbart._types import Floats

Arrays = dict[str, Any]
"""JAX or NumPy arrays by name, such as the sites of a NumPyro model. Each has its own shape."""

FARTHEST = 100.0
"""Standardised values are held within this, so that their squares can be summed in float32."""

_LEAST_FLOOR = 1e-3


class Design(NamedTuple):
    """The covariates: standardised numbers, and the indicators of each category's levels."""

    numbers: Float[Array | np.ndarray, "row number"]
    levels: tuple[Float[Array | np.ndarray, "row level"], ...] = ()

    @property
    def columns(self) -> Float[Array, "row column"]:
        """The numbers and the indicators side by side."""
        stack: Any = np.hstack if isinstance(self.numbers, np.ndarray) else jnp.hstack
        return stack([self.numbers, *self.levels])

    @property
    def covariates(self) -> int:
        return self.numbers.shape[1] + len(self.levels)

    @property
    def owners(self) -> NDArray[np.intp]:
        """The covariate that each of `columns` belongs to."""
        widths = [1] * self.numbers.shape[1] + [block.shape[1] for block in self.levels]
        return np.repeat(np.arange(len(widths)), widths)


class Data(NamedTuple):
    """All that a baseline's sweeps read."""

    x: Design
    y: Float[Array, "row"]
    """The standardised response."""
    fixed: Arrays
    """The numbers that the prior takes from the data."""


class Scaling(NamedTuple):
    """Which covariates are used, and how they and the response are standardised."""

    numbers: NDArray[np.intp]
    """The positions of the covariates that are numbers, and are not constant."""
    categories: NDArray[np.intp]
    levels: NDArray[np.intp]
    """How many levels each category has. Missing values are one more level, the last."""
    centre: Floats
    """The mean of each number, and then that of the modelled response."""
    spread: Floats

    @classmethod
    def learn(cls, training: Training) -> Self:
        values = training.covariates
        varies = np.any(values != values[0], axis=0)
        levels = np.array([level_count(c) * (c.kind == "category") for c in training.codebook], int)
        numbers, categories = np.flatnonzero(varies & (levels == 0)), np.flatnonzero(levels > 1)
        columns = *values.T[numbers], training.modelled
        centre, spread = np.transpose([_moments(column) for column in columns])
        return cls(numbers, categories, levels[categories], centre, spread)

    @property
    def used(self) -> NDArray[np.intp]:
        """The positions of the covariates that are used, in a `Design`'s order."""
        return np.append(self.numbers, self.categories)

    def design(self, covariates: Floats) -> Design:
        """The design of covariates (..., covariate), which give a level by its position."""
        codes = np.where(np.isnan(own := covariates[..., self.categories]), self.levels - 1, own)
        return Design(
            _standard(covariates[..., self.numbers], self.centre[:-1], self.spread[:-1]),
            tuple(1.0 * (codes[..., [j]] == np.arange(n)) for j, n in enumerate(self.levels)),
        )

    def response(self, values: Floats) -> Floats:
        return _standard(values, self.centre[-1], self.spread[-1])


def _moments(column: Floats) -> tuple[float, float]:
    """The mean and standard deviation, with the outermost values drawn in."""
    low, high = trimmed_range(column)
    unit = (np.clip(column, low, high) - low) / (high - low)
    return low + (high - low) * unit.mean(), (high - low) * unit.std()


def _standard(values: Floats, centre: Floats, spread: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip((values - centre) / spread, -FARTHEST, FARTHEST)


def floor_of(values: Floats) -> float:
    """A standard deviation whose square joins every variance, so that none can collapse."""
    return max(tie_floor(values), _LEAST_FLOOR)


def residual_spread(x: Design, y: Floats) -> float:
    """The standard deviation about a least-squares fit, or the floor if that is more."""
    design = np.column_stack([np.ones(len(y)), x.columns])
    coefficients, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-10)
    if rank >= len(y):
        return y.std()
    return max(np.sqrt(np.sum((y - design @ coefficients) ** 2) / (len(y) - rank)), floor_of(y))
