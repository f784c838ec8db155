"""How much each covariate moves the distribution, and whether in location, spread or shape."""

import numpy as np
import xarray as xr

from drbart._data.training import Training
from drbart._fit.posterior import Posterior
from drbart._fit.prediction import Prediction
from drbart._fit.target import Target
from drbart._floats import Floats

ASPECTS = ("location", "spread", "shape")
_LEVELS = (np.arange(16) + 0.5) / 16


def importance(
    posterior: Posterior, training: Training, rows: int, draws: int | None, seed: int
) -> xr.DataArray:
    """(chain, draw, covariate, aspect). See `Fit.importance`."""
    rng, population = np.random.default_rng(seed), training.sampled.covariates
    own = population[np.resize(rng.permutation(len(population)), rows)]
    others = population[np.resize(rng.permutation(len(population)), rows)]
    target = Target.at(posterior, training, own, draws)
    before = Prediction(target).quantile(_LEVELS).values
    squares = np.zeros((*target.shape, len(training.codebook), len(ASPECTS)))
    for column in range(len(training.codebook)):
        swapped = own.copy()
        swapped[:, column] = others[:, column]
        after = Prediction(Target.at(posterior, training, swapped, draws)).quantile(_LEVELS).values
        squares[:, :, column] = split_distance(before, after).mean(2)
    labels = {"covariate": list(training.covariate_names), "aspect": list(ASPECTS)}
    attrs = {"response": training.response_name}
    dims = "chain", "draw", *labels
    values = xr.DataArray(np.sqrt(squares / 2), labels, dims, "importance", attrs)
    return values.assign_coords(target.coords)


def split_distance(first: Floats, second: Floats) -> Floats:
    """The squared Wasserstein distance between quantiles (last axis), as a sum of three aspects."""
    gap = second - first
    spread = (second.std(-1) - first.std(-1)) ** 2
    return np.stack([gap.mean(-1) ** 2, spread, np.maximum(gap.var(-1) - spread, 0)], axis=-1)
