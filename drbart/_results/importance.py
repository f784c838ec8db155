"""How much each covariate moves the distribution, and whether in location, spread or shape."""

import math

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._data.training import Training
from drbart._results.posterior import Posterior
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._types import Floats

ASPECTS = ("location", "spread", "shape")
_LEVELS = (np.arange(16) + 0.5) / 16
_FEW_VALUES = 64

_RARE = 0.1
"""A stratum of values is rare if it has less than this share of the rows."""


def importance(
    posterior: Posterior, training: Training, rows: int, draws: int | None, seed: int
) -> xr.DataArray:
    """(chain, draw, covariate, aspect). See `Fit.importance`.

    The aim is a mean over all pairs of training rows. Random pairs would miss a rare value, so
    each covariate gets further pairs in which one row has such a value. Every pair is weighted by
    the inverse of its chance of being drawn, which keeps the mean unbiased.
    """
    rng, population = np.random.default_rng(seed), training.population
    own, others = (np.resize(rng.permutation(len(population)), rows) for _ in range(2))

    def quantiles(covariates: Floats) -> Floats:
        """(chain, draw, row, level)."""
        return Prediction(Query.at(posterior, training, covariates, draws)).quantile(_LEVELS).values

    target = Query.at(posterior, training, population[own], draws)
    usual = Prediction(target).quantile(_LEVELS).values
    squares = np.zeros((*target.shape, len(training.codebook), len(ASPECTS)))
    for column, covariate in enumerate(training.codebook):
        rare, expected = _rare_rows(population[:, column], bool(covariate.levels), rows, rng)
        # Each rare row gives its value to a random row, and takes the value of another.
        partners = rng.permutation(np.resize(np.arange(rows), max(rows, len(rare))))[: len(rare)]
        takers = np.concatenate([own, own[partners], rare])
        givers = np.concatenate([others, rare, others[partners]])
        swapped = population[takers]
        swapped[:, column] = population[givers, column]
        found = quantiles(np.concatenate([swapped, population[rare]]))
        after, rare_before = np.split(found, [len(swapped)], axis=2)
        before = np.concatenate([usual, usual[:, :, partners], rare_before], axis=2)
        weights = 1 / (rows + len(population) * (expected[takers] + expected[givers]))
        squares[:, :, column] = weights @ split_distance(before, after)
    labels = {"covariate": list(training.covariate_names), "aspect": list(ASPECTS)}
    attrs = {"response": training.response_name}
    dims = "chain", "draw", *labels
    values = xr.DataArray(np.sqrt(squares / 2), labels, dims, "importance", attrs)
    return values.assign_coords(target.coords)


def _rare_rows(
    values: Floats, has_levels: bool, pairs: int, rng: np.random.Generator
) -> tuple[NDArray[np.intp], Floats]:
    """A sample of the rows with rare values, and how often each row is expected to be in it.

    The rare strata share the sample equally. It has about a quarter as many rows as there are
    random `pairs`, or one for each stratum if that is more, up to twice `pairs`.
    """
    _, stratum, sizes = np.unique(
        _strata(values, has_levels), return_inverse=True, return_counts=True
    )
    is_rare = sizes < _RARE * len(values)
    if not (strata := int(is_rare.sum())):
        return np.empty(0, np.intp), np.zeros(len(values))
    count = min(strata * math.ceil(pairs / 4 / strata), 2 * pairs)
    expected = (is_rare * count / (strata * sizes))[stratum]
    # Evenly spaced picks from a random start spread over each stratum's values.
    order = np.lexsort([rng.random(len(values)), values, stratum])
    order = order[expected[order] > 0]
    picks = np.searchsorted(expected[order].cumsum()[:-1], rng.random() + np.arange(count), "right")
    return order[picks], expected


def _strata(values: Floats, has_levels: bool) -> NDArray[np.intp]:
    """A label for each row, which puts rare values apart from common ones.

    Missing values are one stratum, and so is each level, or each value if there are few. Otherwise
    each common value is one, and the rest are split by how near they are to an end of the column:
    among its lowest 3, its next 12, its next 48 and so on, and likewise from the top.
    """
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    if has_levels or len(distinct) <= _FEW_VALUES:
        return which
    common = (counts >= _RARE * len(values)) | np.isnan(distinct)
    stretch = 2 * common.cumsum() - common
    known = np.where(np.isnan(distinct), 0, counts)
    below, above = known.cumsum(), known[::-1].cumsum()[::-1]
    depth = np.log2(np.clip(np.minimum(below, above), 1, 2 * _RARE * len(values))) // 2
    keys = np.stack([stretch, below < above, depth], axis=1)
    return np.unique(keys, axis=0, return_inverse=True)[1][which]


def split_distance(first: Floats, second: Floats) -> Floats:
    """The squared Wasserstein distance between quantiles (last axis), as a sum of three aspects."""
    gap = second - first
    spread = (second.std(-1) - first.std(-1)) ** 2
    return np.stack([gap.mean(-1) ** 2, spread, np.maximum(gap.var(-1) - spread, 0)], axis=-1)
