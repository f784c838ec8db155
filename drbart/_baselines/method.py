"""What a baseline consists of, and the arrays that it works on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from drbart._baselines.mixture import Mixture
from drbart._data.ties import tie_floor
from drbart._types import Floats
from drbart._xla import HostOrDevice

Arrays = dict[str, HostOrDevice]
Record = tuple[Arrays, Arrays]
"""A draw, and its statistics."""

_LEAST_FLOOR = 1e-3
_MOST_STEPS = 20
"""In one call."""


class Design(NamedTuple):
    """Standardised numbers (row, number), and for each category its indicators (row, level)."""

    numbers: HostOrDevice
    levels: tuple[HostOrDevice, ...] = ()

    @property
    def columns(self) -> HostOrDevice:
        stack = np.hstack if isinstance(self.numbers, np.ndarray) else jnp.hstack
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
    x: Design
    y: HostOrDevice
    fixed: Arrays


class Plan(NamedTuple):
    """What is compiled."""

    settings: Any
    warmup: int
    thinning: int

    @property
    def stride(self) -> int:
        """The steps in one call, which divide both the warm-up and the thinning."""
        return math.gcd(self.warmup, self.thinning, _MOST_STEPS)


class Sampler(Protocol):
    def prepare(self, plan: Plan, data: Data, /) -> Any:
        """What all chains share."""

    def start(self, plan: Plan, key: Array, shared: Any, /) -> Any:
        """A chain's first state, as a tree of arrays."""

    def advance(
        self, plan: Plan, key: Array, step: int, state: Any, shared: Any, /
    ) -> tuple[Any, Record]:
        """The `plan.stride` steps from `step` of the chain with this key."""


class Lengths(NamedTuple):
    """Of each chain in a default fit."""

    warmup: int
    draws: int
    thinning: int


class Method(NamedTuple):
    """In each function, `settings` is the model's spec and `draw` has a value for each site."""

    fix: Callable[..., Arrays]
    """(x, y, settings) to `fixed`, the constants that the prior takes from the data. In NumPy."""
    sampler: Sampler
    mixture: Callable[..., Mixture]
    """(draw, x, fixed, settings) to the distribution of y given x."""
    summaries: Callable[[Arrays, float], Arrays]
    """(draws, the response's spread) to hyperparameters that no relabelling changes. Each is
    (chain, draw) or (chain, draw, covariate)."""
    components: Callable[..., int]
    """(settings) to the size of that mixture."""
    size: Callable[..., int]
    """(x, settings) to roughly how many numbers a draw holds."""
    lengths: Lengths
    model: Callable[..., Arrays] | None = None
    """The NumPyro model if there is one, of (x, y, fixed, settings). It observes y unless that is
    None, and returns its `draw`."""
    complaint: Callable[..., str | None] = lambda draws, settings: None
    """What the draws show to be wrong with the settings, if anything."""


def floor_of(values: Floats) -> float:
    """A standard deviation whose square joins every variance, so that none can collapse."""
    return max(tie_floor(values), _LEAST_FLOOR)


def residual_spread(x: Design, y: Floats) -> Any:
    """The standard deviation about a least-squares fit, or the floor if that is more."""
    design = np.column_stack([np.ones(len(y)), x.columns])
    coefficients, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-10)
    if rank >= len(y):
        return y.std()
    return max(np.sqrt(np.sum((y - design @ coefficients) ** 2) / (len(y) - rank)), floor_of(y))
