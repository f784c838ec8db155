"""How stable the pool of several chains is, whether or not they have mixed.

Chains from different seeds are independent, so their disagreement measures the error of their pool.
It cannot show a bias that they all share, other than a drift that is still under way.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special, stats

FIRST_CHAINS = 4
"""How many chains a default fit starts with, and the fewest that can be called a stable pool."""

MAX_ERROR = 0.1
MAX_GAP = 0.1

_TYPICAL = 0.9
"""The share of a variable's elements that each figure holds for. Each element's figure is noisy, so
the largest would grow with their number."""


class Pool(NamedTuple):
    """Each figure is that of the monitored variable for which it is largest."""

    error: float
    """The Monte Carlo error of an estimate, as a share of its posterior standard deviation."""
    halves: float
    """How far the estimates of two halves of the chains differ, as a share of the 95% band."""
    drift: float
    """The same for the early and the late half of the draws."""

    @classmethod
    def of(cls, variables: Iterable[Float[np.ndarray, "chain draw element"]]) -> Self:
        each = [
            np.quantile(_figures(own), _TYPICAL, 1, method="closest_observation")
            for own in variables
        ]
        return cls(*np.max(each, 0).tolist())

    @property
    def gap(self) -> float:
        return max(self.halves, self.drift)

    @property
    def stable(self) -> bool:
        return self.gap <= MAX_GAP

    @property
    def drifts(self) -> bool:
        """Whether the draws change with time by more than the noise between chains explains."""
        return self.drift > max(MAX_GAP, self.halves)


def _figures(draws: Float[np.ndarray, "chain draw element"]) -> Float[np.ndarray, "3 element"]:
    """The fields of a `Pool` for each element. They are infinite for one that never moves."""
    chains, each, _ = draws.shape
    pooled = draws.reshape(chains * each, -1)
    # Normal scores, so that a heavy tail counts for no more than it does in a median.
    scores = special.ndtri((stats.rankdata(pooled, axis=0) - 0.5) / len(pooled))
    error = scores.reshape(draws.shape).mean(1).std(0, ddof=1) / math.sqrt(chains)
    width = np.diff(np.quantile(pooled, [0.025, 0.975], axis=0), axis=0)[0]

    def gap(axis: int) -> Float[np.ndarray, "element"]:
        first, second = (np.median(half, (0, 1)) for half in np.array_split(draws, 2, axis))
        return np.abs(first - second) / np.where(width > 0, width, 1)

    figures = np.array([error, gap(0), gap(1)])
    return np.where((width > 0) & np.isfinite(figures), figures, np.inf)
