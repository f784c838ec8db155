"""Calibration, judged by the probability integral transform (PIT) of rows that a fit did not see.

The PIT is the predictive distribution function at the response. It is uniform if the fit is right.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from drbart._data.weights import effective_rows, rows_by_weight
from drbart._errors import InputError
from drbart._results.arviz import FEWEST_LOO_DRAWS, leave_out_weights
from drbart._results.fit import Fit, FitInternals
from drbart._results.scores import WEIGHT, log_densities, pits
from drbart._tables.sheet import Table

_MOST_ROWS = 4000


class Calibration(NamedTuple):
    """The PIT values of some rows, and tests of their uniformity."""

    pit: Float[np.ndarray, "value"]
    """With survey weights, each row's value is repeated in proportion to its weight."""
    rows: int
    """The effective sample size of those values."""
    held_out: bool
    """Whether the rows are new ones, and not training rows that were each left out in turn."""
    unreliable: float = 0.0
    """The share of rows whose leave-one-out importance weights cannot be trusted."""

    @property
    def distance(self) -> float:
        """The Kolmogorov-Smirnov distance: the largest gap between a level and its frequency."""
        return float(stats.ks_1samp(self.pit, stats.uniform.cdf).statistic)

    @property
    def p_value(self) -> float:
        return float(stats.kstwo.sf(self.distance, self.rows))

    def coverage(self, prob: float) -> float:
        """The share of responses inside their central intervals of probability `prob`."""
        return float(np.mean(np.abs(self.pit - 0.5) <= prob / 2))


def calibration(fit: Fit, data: Table | None) -> Calibration:
    """The calibration on held-out rows, or without any, by leave-one-out on training rows."""
    if data is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The CRPS")
            table = fit.score(data)
        weights = np.asarray(table.get(WEIGHT, np.ones(len(table))))
        if not weights.any():
            raise InputError("The held-out table has no rows. Give some, or leave it out.")
        return Calibration(*_by_weight(table["pit"].to_numpy(), weights), held_out=True)
    internals = FitInternals(fit)
    if internals.draws < FEWEST_LOO_DRAWS:
        raise InputError(
            f"Leave-one-out needs at least {FEWEST_LOO_DRAWS} draws. Run longer, or give "
            "held-out rows."
        )
    training = internals.training
    copies = np.ones(len(training), np.intp) if training.copies is None else training.copies
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(copies))[:_MOST_ROWS]
    response, copies = training.response[chosen], copies[chosen]
    query = internals.query(training.covariates[chosen])
    # A weighted fit of the first release has copies of rows, which are left out together.
    log_likelihood = copies * log_densities(query, response)
    draw_weights, unreliable = leave_out_weights(log_likelihood)
    pit = np.sum(draw_weights * pits(query, response, seed=0), axis=0).clip(0, 1)
    weights = copies.astype(float)
    if training.weights is not None and training.copies is None:
        weights = training.weights[chosen]
    return Calibration(*_by_weight(pit, weights), False, float(unreliable.mean()))


def _by_weight(
    pit: Float[np.ndarray, "row"], weights: Float[np.ndarray, "row"]
) -> tuple[Float[np.ndarray, "value"], int]:
    """The values repeated in proportion to their weights, and their effective sample size."""
    order = np.argsort(pit) if np.ptp(weights) else np.arange(len(pit))
    return pit[order][rows_by_weight(weights[order])], round(effective_rows(weights))
