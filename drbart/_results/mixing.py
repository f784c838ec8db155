"""The quantities on which chains are judged, and whether they pass."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from drbart._data.training import Training
from drbart._results.arviz import rhat_and_ess
from drbart._results.posterior import Posterior
from drbart._results.prediction import Prediction
from drbart._results.query import Query

MAX_RHAT = 1.01
MIN_ESS = 400
_FEWEST_DRAWS = 8
MONITORED_LEVELS = (0.05, 0.5, 0.95)


def monitored_quantiles(posterior: Posterior, training: Training) -> xr.DataArray:
    """Identified quantities on which to judge convergence: (chain, draw, point, level)."""
    rows = training.representative_rows
    quantiles = Prediction(Query.at(posterior, training, rows)).quantile(MONITORED_LEVELS)
    coords = {"point": range(len(rows)), "level": list(MONITORED_LEVELS)}
    return quantiles.drop_vars("label").rename(row="point").assign_coords(coords)


def unconverged(rhat: xr.DataArray, ess: xr.DataArray) -> xr.DataArray:
    return ~((rhat <= MAX_RHAT) & (ess >= MIN_ESS))


class Mixing(NamedTuple):
    """The worst values among the monitored quantiles."""

    rhat: float
    ess: float
    converged: bool


def mixing(posterior: Posterior, training: Training) -> Mixing | None:
    """None if the chains are too short to judge."""
    if posterior.shape[1] < _FEWEST_DRAWS:
        return None
    rhat, ess = rhat_and_ess(monitored_quantiles(posterior, training))
    worst = float(rhat.fillna(np.inf).max()), float(ess.fillna(0).min())
    return Mixing(*worst, converged=not unconverged(rhat, ess).any())
