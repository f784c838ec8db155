"""What censored rows show without any model: their survival curve, and where they end."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from drbart._data.response import Response
from drbart._data.transform import Transform

_MOST_ITERATIONS, _TOLERANCE = 20_000, 1e-6
"""Turnbull's estimate is final once a step multiplies no probability by more than 1 + this."""

_LAST_DROP, _LAST_DROP_ROWS = 0.05, 3
"""A tail is hidden if the Kaplan-Meier curve ends with a drop of more than this probability, in
which each row stands for more than this many."""


class KaplanMeier(NamedTuple):
    """The Kaplan-Meier estimate of P(Y > t), at each distinct time t of an event or a censoring."""

    times: Float[np.ndarray, "time"]
    survival: Float[np.ndarray, "time"]
    log_error: Float[np.ndarray, "time"]
    """The standard error of the log of `survival`."""

    def band(self, prob: float) -> Float[np.ndarray, "2 time"]:
        """Pointwise confidence limits, on the log-log scale. NaN where the estimate is 0 or 1."""
        inside = np.where((self.survival > 0) & (self.survival < 1), self.survival, np.nan)
        reach = ndtri((1 + prob) / 2) * self.log_error / -np.log(inside)
        return inside ** np.exp([reach, -reach])


def with_strict_lower_bounds(response: Response) -> Response:
    """The rows with lower bounds that they lie above. A count may equal the one that it has."""
    return replace(response, lower=response.lower - (response.counts & response.censored))


def kaplan_meier(
    times: Float[np.ndarray, "row"],
    seen: Bool[np.ndarray, "row"],
    weights: Float[np.ndarray, "row"],
) -> KaplanMeier:
    """The estimate from rows whose event was either `seen` at their time, or came later.

    SciPy's `ecdf` takes no weights. The variance here sums the squared influence of each row, which
    suits survey weights, and is Greenwood's if the weights are equal.
    """
    times, which = np.unique(times, return_inverse=True)
    events, censored = (np.bincount(which, weights * own) for own in (seen, ~seen))
    event_squares, censored_squares = (np.bincount(which, weights**2 * s) for s in (seen, ~seen))
    survivors = _sum_after(events + censored) + censored
    hazard = events / (survivors + events)
    per_survivor = 1 / np.where(survivors > 0, survivors, np.inf)
    # The influence on the log survival of a row that has lasted until each time.
    lasted = np.cumsum(hazard * per_survivor)
    ended = np.cumsum(event_squares * (lasted - per_survivor) ** 2 + censored_squares * lasted**2)
    variance = ended + lasted**2 * _sum_after(event_squares + censored_squares)
    return KaplanMeier(times, np.cumprod(1 - hazard), np.sqrt(variance))


def turnbull(
    response: Response, weights: Float[np.ndarray, "row"]
) -> tuple[Float[np.ndarray, "corner"], Float[np.ndarray, "corner"]]:
    """Turnbull's estimate of P(Y > t), which extends Kaplan and Meier's to any kind of censoring.

    A censored row lies above its lower bound, and at or below its upper bound. The estimate
    puts all the probability in a few intervals, and does not say where within them.
    The result is the ends of those intervals, which may be infinite, and the survival at each end.
    """
    opens = np.where(response.censored, np.nextafter(response.lower, np.inf), response.lower)
    opens = np.where(np.isinf(response.lower), -np.inf, opens)
    rows, which = np.unique(np.stack([opens, response.upper], 1), axis=0, return_inverse=True)
    (opens, closes), shares = rows.T, np.bincount(which.ravel(), weights) / weights.sum()
    # Each interval runs from a lower bound to an upper bound, with no other bound between them.
    ends = np.concatenate([opens, closes])
    order = np.argsort(ends, kind="stable")
    turns = np.flatnonzero((order[:-1] < len(rows)) & (order[1:] >= len(rows)))
    starts, stops = ends[order[turns]], ends[order[turns + 1]]
    first, after = np.searchsorted(starts, opens), np.searchsorted(stops, closes, "right")

    mass, size = np.full(len(starts), 1 / len(starts)), len(starts) + 1
    for _ in range(_MOST_ITERATIONS):  # of the EM algorithm
        below = np.append(0, mass.cumsum())
        pull = shares / (below[after] - below[first])
        factor = np.cumsum(np.bincount(first, pull, size) - np.bincount(after, pull, size))[:-1]
        mass *= factor
        if factor.max() < 1 + _TOLERANCE:
            break
    above = _sum_after(mass)
    return np.stack([starts, stops], 1).ravel(), np.stack([above + mass, above], 1).ravel()


def visible_range(response: Response, transform: Transform) -> tuple[float, float]:
    """The values beyond which censoring hides the distribution, or infinity where it hides none.

    The upper one is the last follow-up time, and the lower one is the lowest detection limit.
    """
    if not response.censored.any():
        return -np.inf, np.inf
    bounds = np.stack(response.telling_bounds(transform))
    open_below, open_above = np.isinf(bounds) & response.censored
    lowest, highest = response.upper.min(), with_strict_lower_bounds(response).lower.max()
    return (
        float(lowest) if _is_hidden(-response.upper, open_below) else -np.inf,
        float(highest) if _is_hidden(response.lower, open_above) else np.inf,
    )


def _is_hidden(reached: Float[np.ndarray, "row"], still_open: Bool[np.ndarray, "row"]) -> bool:
    """Whether censoring hides the tail beyond the greatest value that any row has reached.

    It does if that row is censored. It also does if that row ends in an event, but so many were
    censored before it that it stands alone for much of the distribution.
    """
    last = reached == reached.max()
    if still_open[last].any() or not still_open.any():
        return bool(still_open.any())
    survival = kaplan_meier(reached, ~still_open, np.ones(len(reached))).survival
    return bool(survival[-2] > max(_LAST_DROP, _LAST_DROP_ROWS * last.mean()))


def _sum_after(values: Float[np.ndarray, "time"]) -> Float[np.ndarray, "time"]:
    """The sum of all the later entries, for each entry."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0)
