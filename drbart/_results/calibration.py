"""Where responses fall in distributions that did not see them: evenly, if those are right."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

from drbart._data.weights import effective_rows, rows_by_weight
from drbart._errors import InputError
from drbart._results.arviz import FEWEST_LOO_DRAWS, leave_out_weights
from drbart._results.fit import Fit
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._results.scores import WEIGHT, log_densities, pits
from drbart._tables.sheet import Table
from drbart._types import Floats

_MOST_ROWS = 4000


class Calibration(NamedTuple):
    pit: Floats
    """With survey weights, each row's is repeated in proportion to its weight."""
    rows: int
    """How many independent rows those are worth."""
    held_out: bool
    unreliable: float = 0.0
    """The share of rows that importance sampling could not leave out."""

    @property
    def distance(self) -> float:
        """The largest gap between a stated probability and its observed frequency."""
        return float(stats.ks_1samp(self.pit, stats.uniform.cdf).statistic)

    @property
    def p_value(self) -> float:
        return float(stats.kstwo.sf(self.distance, self.rows))

    def coverage(self, prob: float) -> float:
        return float(np.mean(np.abs(self.pit - 0.5) <= prob / 2))


def calibration(fit: Fit, data: Table | None) -> Calibration:
    """On held-out rows, or else by leaving out each of some training rows in turn."""
    if data is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The CRPS")
            table = fit.score(data)
        weights = np.asarray(table.get(WEIGHT, np.ones(len(table))))
        if not weights.any():
            raise InputError("The held-out table has no rows. Give some, or leave it out.")
        return Calibration(*_by_weight(table["pit"].to_numpy(), weights), held_out=True)
    if np.prod(fit._shape) < FEWEST_LOO_DRAWS:
        raise InputError(
            f"Leave-one-out needs at least {FEWEST_LOO_DRAWS} draws. Run longer, or give "
            "held-out rows."
        )
    training = fit._training
    copies = np.ones(len(training), np.intp) if training.copies is None else training.copies
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(copies))[:_MOST_ROWS]
    response, copies = training.response[chosen], copies[chosen]
    prediction = Prediction(Query.at(fit._posterior, training, training.covariates[chosen]))
    # A weighted fit in format 1 has copies of its rows, and a row is left out with all of them.
    log_likelihood = copies * log_densities(prediction, response).reshape(-1, len(chosen))
    of_draws, unreliable = leave_out_weights(log_likelihood)
    pit = np.sum(of_draws * pits(prediction, response, seed=0), axis=0).clip(0, 1)
    weights = copies.astype(float)
    if training.weights is not None and training.copies is None:
        weights = training.weights[chosen]
    return Calibration(*_by_weight(pit, weights), False, float(unreliable.mean()))


def _by_weight(pit: Floats, weights: Floats) -> tuple[Floats, int]:
    """The values repeated in proportion to their weights, and how many rows they are worth."""
    order = np.argsort(pit) if np.ptp(weights) else np.arange(len(pit))
    return pit[order][rows_by_weight(weights[order])], round(effective_rows(weights))
