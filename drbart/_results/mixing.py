"""The quantities on which chains are judged, and whether they have converged."""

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


class Mixing(NamedTuple):
    """How well the chains agree on the monitored quantities."""

    rhat: float
    """The largest R-hat."""
    ess: float
    """The smallest bulk effective sample size."""
    worst: str
    """The quantity that has the largest R-hat, in words."""
    failing: int
    total: int
    noun: str
    """What to call them: "quantiles", unless the sampler monitors other quantities too."""

    @property
    def converged(self) -> bool:
        return not self.failing


def monitored_quantiles(posterior: Posterior, training: Training) -> xr.DataArray:
    """Conditional quantiles (chain, draw, point, level), which every family identifies."""
    rows = training.representative_rows
    quantiles = Prediction(Query.at(posterior, training, rows)).quantile(MONITORED_LEVELS)
    coords = {"point": range(len(rows)), "level": list(MONITORED_LEVELS)}
    return quantiles.drop_vars("label").rename(row="point").assign_coords(coords)


def mixing(posterior: Posterior, training: Training) -> Mixing | None:
    """As `judge`, or None if the chains are too short to be judged."""
    return None if posterior.shape[1] < _FEWEST_DRAWS else judge(posterior, training)


def judge(posterior: Posterior, training: Training) -> Mixing:
    """R-hat and bulk ESS of the monitored quantiles, and of whatever else the sampler monitors."""
    quantiles = monitored_quantiles(posterior, training)
    numbering = {dim: quantiles[dim] for dim in ("chain", "draw")}
    others = [own.assign_coords(numbering) for own in posterior.monitored().values() if own.size]
    rhats, sizes, names = [], [], []
    for draws in quantiles, *others:
        rhat, ess = rhat_and_ess(draws.transpose("chain", "draw", ...))
        # A quantity that never moves has neither, and counts as not converged.
        rhats.append(rhat.fillna(np.inf).values.ravel())
        sizes.append(ess.fillna(0).values.ravel())
        place = dict(zip(rhat.dims, np.unravel_index(rhats[-1].argmax(), rhat.shape), strict=True))
        at = {str(dim): draws[dim].values[index] for dim, index in place.items()}
        if draws is quantiles:
            names.append(f"the {at['level']:.0%} quantile at point {at['point']}")
        else:
            names.append(f"{draws.name}[{', '.join(map(str, at.values()))}]".removesuffix("[]"))
    every_rhat, every_size = np.concatenate(rhats), np.concatenate(sizes)
    return Mixing(
        rhat=float(every_rhat.max()),
        ess=float(every_size.min()),
        worst=names[np.argmax([own.max() for own in rhats])],
        failing=int(np.sum((every_rhat > MAX_RHAT) | (every_size < MIN_ESS))),
        total=len(every_rhat),
        noun="quantities" if others else "quantiles",
    )
