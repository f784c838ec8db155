"""How well distributions foresee responses, which may be rounded or censored."""

import hashlib

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drbart._data.response import Response
from drbart._distributions.functionals import crps
from drbart._distributions.transformed import Transformed
from drbart._errors import DataWarning, warn
from drbart._results.prediction import Prediction
from drbart._results.runaway import capped_at_the_data, warn_of_runaway_tail
from drbart._types import Floats

COLUMNS = ("log_density", "crps", "pit")
CENSORED = "censored"
"""A further column, which only a table with censored rows has."""

WEIGHT = "weight"
"""Another, which holds the rows' survey weights if the model and the table have them."""

_SIGNATURE = "drbart_responses"
_PIT_STREAM = 0x504954


def log_densities(prediction: Prediction, response: Response) -> Floats:
    """(chain, draw, row), per unit of the response; for a censored row, its log probability."""
    values = prediction._by_block(1, lambda block, _, rows: _log_density(block, response[rows]))
    return values.reshape(*prediction._sizes.values())


def pits(prediction: Prediction, response: Response, seed: int) -> Floats:
    """(draw, row): the distribution function at each response."""
    uniform = _places(response, seed)

    def pit(block: Transformed, _: slice, rows: slice) -> Floats:
        return _pit(block, response[rows], uniform[rows])[..., None]

    return prediction._by_block(1, pit)[..., 0]


def scores(
    prediction: Prediction, response: Response, seed: int, weights: Floats | None = None
) -> pd.DataFrame:
    """The table of `Fit.score`, for the pooled predictive."""
    target = prediction._target
    if response.censored.any():
        warn(
            "The CRPS of a censored row is only a lower bound. The mean CRPS, with or without "
            "those rows, can favour a wrong model, so db.compare leaves it out. Compare models by "
            "log_density.",
            DataWarning,
        )
    uniform = _places(response, seed)

    def score(pooled: Transformed, _: slice, rows: slice) -> Floats:
        own = response[rows]
        pit = _pit(pooled, own, uniform[rows])
        ranked = crps(pooled, own.lower[None], own.upper[None])
        return np.dstack([_log_density(pooled, own), ranked, pit])

    values = prediction.pooled()._by_block(len(COLUMNS), score)
    table, training = pd.DataFrame(values[0], prediction._index, list(COLUMNS)), target.training
    if capped_at_the_data(target.posterior, training) is not None:
        # No distribution that stays within the values that we have seen could score worse.
        seen = [response.lower, response.upper, training.response.lower, training.response.upper]
        values = np.concatenate(seen)
        if (table["crps"] > np.ptp(values[np.isfinite(values)])).any():
            warn_of_runaway_tail("CRPS", training)
    if weights is not None:
        table[WEIGHT] = weights
    return signed(table, response)


def signed(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """Mark the censored rows, and add a hash of the responses, which an index does not identify."""
    if response.censored.any():
        table[CENSORED] = response.censored
    table.attrs[_SIGNATURE] = [_hash(table["log_density"]), _hash([response.lower, response.upper])]
    return table


def signature(table: pd.DataFrame) -> str | None:
    """That hash; None if it has been lost, or if the rows have been changed or moved since."""
    when_signed, responses = table.attrs.get(_SIGNATURE, (None, None))
    return responses if when_signed == _hash(table["log_density"]) else None


def _hash(values: ArrayLike) -> str:
    # Adding zero turns -0.0 into 0.0.
    return hashlib.sha256((np.asarray(values, float) + 0.0).tobytes()).hexdigest()


def _places(response: Response, seed: int) -> Floats:
    """Where each PIT lies within its row's interval."""
    # A stream of our own: simulated covariates may well be `default_rng(seed).random(rows)`.
    return np.random.default_rng([seed, _PIT_STREAM]).random(len(response.lower))


def _pit(distributions: Transformed, response: Response, places: Floats) -> Floats:
    ends = distributions.tails(np.stack(response.interval(), axis=-1)[None]).below
    return ends[..., 0] + places * (ends[..., 1] - ends[..., 0])


def _log_density(distributions: Transformed, response: Response) -> Floats:
    lower, upper = response.interval()
    width = np.where(response.censored, 1, upper - lower)
    return distributions.log_likelihood(*(array[None, :, None] for array in (lower, upper, width)))
