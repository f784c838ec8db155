"""A `Fit` whose distributions are given by a formula, so that answers have exact values."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import drbart as db
from drbart._data.training import read_training
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.protocol import Hurdle

CHAINS, DRAWS = 2, 32


def known_fit(table, formula, shape=(CHAINS, DRAWS), *, shares=None, **settings):
    """A fit whose two components have the weight, mean and scale `formula(draw, *covariates)`.

    Those are on the modelled scale, which is logarithmic for counts, and tapered near an atom at
    an end of the data. `shares(draw, *covariates)` lists the probability of each atom. Without
    it, each atom has its share of the table's rows.
    """
    model = db.DRBART(**{"response": "y", **settings})
    training = read_training(table, model)
    if training.response.atoms and shares is None:
        observed = training.response.allowed_atoms[~training.response.censored].mean(0)
        shares = lambda *_: observed  # noqa: E731
    posterior = Known(formula, shape, shares if training.response.atoms else None)
    return db.Fit(training.complete(model)._resolved(), training, posterior)


def normal(mean, scale):
    return [(0.5, mean, scale)] * 2


@dataclass
class Known:
    formula: Any
    shape: tuple
    shares: Any = None
    covariates: Any = None
    draws: Any = None
    components = 2
    tails_are_limited = may_pool = False
    device = None

    def at(self, covariates, draws):
        return replace(self, covariates=covariates, draws=draws)

    def coarsened(self, covariates):
        return covariates

    def monitored(self):
        return xr.Dataset()

    def faults(self):
        return []

    def priors(self):
        return {}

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
        components = Components(*map(jnp.asarray, (weight, mean, 1 / scale)))
        mixtures = NormalMixtures(components, shape, 0, 1)
        if self.shares is None:
            return mixtures
        each = self.shares(self.draws[draws, None], *columns)
        shares = np.dstack([np.broadcast_to(share, shape) for share in each])
        with np.errstate(divide="ignore"):
            return Hurdle(np.log(np.dstack([shares, 1 - shares.sum(-1)])), mixtures)
