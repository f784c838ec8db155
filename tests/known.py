"""A `Fit` whose distributions are given by a formula, so that answers have exact values."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import drbart as db
from drbart._data.training import read_training
from drbart._distributions.mixture import Components, NormalMixtures

CHAINS, DRAWS = 2, 32


def known_fit(table, formula, shape=(CHAINS, DRAWS), **settings):
    """A fit whose two components have the weight, mean and scale `formula(draw, *covariates)`."""
    model = db.DRBART(**{"response": "y", **settings})
    training = read_training(table, model)
    return db.Fit(training.complete(model)._resolved(), training, Known(formula, shape))


def normal(mean, scale):
    return [(0.5, mean, scale)] * 2


@dataclass
class Known:
    formula: Any
    shape: tuple
    covariates: Any = None
    draws: Any = None
    components = 2
    tails_are_limited = False

    def at(self, covariates, draws):
        return Known(self.formula, self.shape, covariates, draws)

    def monitored(self):
        return xr.Dataset()

    def groups(self):
        return {"posterior": xr.Dataset(), "sample_stats": xr.Dataset()}

    def block(self, draws, rows, padded):
        shape = draws.stop - draws.start, rows.stop - rows.start
        columns = np.moveaxis(self.covariates.under(draws, rows), -1, 0)
        arrays = np.ones((3, *padded, 2))
        for k, triple in enumerate(self.formula(self.draws[draws, None], *columns)):
            for array, values in zip(arrays, triple, strict=True):
                array[: shape[0], : shape[1], k] = values
        weight, mean, scale = arrays
        return NormalMixtures(Components(*map(jnp.asarray, (weight, mean, 1 / scale))), shape, 0, 1)
