"""Where responses fall in distributions that did not see them: evenly, if those are right."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

from drbart._errors import InputError
from drbart._fit.arviz import FEWEST_LOO_DRAWS, leave_out_weights
from drbart._fit.fit import Fit
from drbart._fit.prediction import Prediction
from drbart._fit.scores import log_densities, pits
from drbart._fit.target import Target
from drbart._floats import Floats
from drbart._tables.sheet import Table

_MOST_ROWS = 4000


class Calibration(NamedTuple):
    pit: Floats
    """A weighted row's is repeated."""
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
            pit = fit.score(data)["pit"].to_numpy()
        if not len(pit):
            raise InputError("The held-out table has no rows. Give some, or leave it out.")
        return Calibration(pit, len(pit), held_out=True)
    if np.prod(fit._shape) < FEWEST_LOO_DRAWS:
        raise InputError(
            f"Leave-one-out needs at least {FEWEST_LOO_DRAWS} draws. Run longer, or give "
            "held-out rows."
        )
    training = fit._training
    copies = np.ones(len(training), np.intp) if training.copies is None else training.copies
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(copies))[:_MOST_ROWS]
    response, copies = training.response[chosen], copies[chosen]
    prediction = Prediction(Target.at(fit._posterior, training, training.covariates[chosen]))
    # A row is left out with all its copies.
    log_likelihood = copies * log_densities(prediction, response).reshape(-1, len(chosen))
    weights, unreliable = leave_out_weights(log_likelihood)
    pit = np.sum(weights * pits(prediction, response, seed=0), axis=0).clip(0, 1)
    rows = round(copies.sum() ** 2 / np.sum(copies**2))
    return Calibration(np.repeat(pit, copies), rows, False, float(unreliable.mean()))
