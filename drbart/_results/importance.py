"""How much each covariate moves the distribution, and whether in location, spread or shape."""

import math

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from drbart._data.training import Training
from drbart._results.posterior import Posterior
from drbart._results.prediction import Prediction
from drbart._results.query import Query

ASPECTS = ("location", "spread", "shape")
_LEVELS = (np.arange(16) + 0.5) / 16
"""Distributions are compared by their quantiles at these levels."""

_FEW_VALUES = 64
"""A covariate with at most this many distinct values has a stratum for each."""

_RARE = 0.1
"""A stratum of values is rare if it has less than this share of the rows."""


def importance(
    posterior: Posterior, training: Training, rows: int, draws: int | None, seed: int
) -> xr.DataArray:
    """The result of `Fit.importance`, with the dimensions (chain, draw, covariate, aspect).

    In a pair of training rows, the recipient is given the donor's value of one covariate. The aim
    is the mean, over all pairs, of the squared distance by which the recipient's distribution
    moves. Random pairs would miss a rare value, so each covariate gets further pairs in which one
    row has such a value. Every pair is weighted by the inverse of its chance of being drawn, which
    keeps the mean unbiased.
    """
    rng, population = np.random.default_rng(seed), training.population
    own, others = (np.resize(rng.permutation(len(population)), rows) for _ in range(2))

    def quantiles(
        covariates: Float[np.ndarray, "row covariate"],
    ) -> Float[np.ndarray, "chain draw row level"]:
        return Prediction(Query.at(posterior, training, covariates, draws)).quantile(_LEVELS).values

    query = Query.at(posterior, training, population[own], draws)
    usual = Prediction(query).quantile(_LEVELS).values
    squares = np.zeros((*query.shape, len(training.codebook), len(ASPECTS)))
    for column, covariate in enumerate(training.codebook):
        rare, expected = _rare_rows(population[:, column], bool(covariate.levels), rows, rng)
        # Each rare row gives its value to a random row, and takes the value of another.
        partners = rng.permutation(np.resize(np.arange(rows), max(rows, len(rare))))[: len(rare)]
        recipients = np.concatenate([own, own[partners], rare])
        donors = np.concatenate([others, rare, others[partners]])
        swapped = population[recipients]
        swapped[:, column] = population[donors, column]
        found = quantiles(np.concatenate([swapped, population[rare]]))
        after, rare_before = np.split(found, [len(swapped)], axis=2)
        before = np.concatenate([usual, usual[:, :, partners], rare_before], axis=2)
        weights = 1 / (rows + len(population) * (expected[recipients] + expected[donors]))
        squares[:, :, column] = weights @ split_distance(before, after)
    labels = {"covariate": list(training.covariate_names), "aspect": list(ASPECTS)}
    attrs = {"response": training.response_name}
    dims = "chain", "draw", *labels
    values = xr.DataArray(np.sqrt(squares / 2), labels, dims, "importance", attrs)
    return values.assign_coords(query.coords)


def _rare_rows(
    values: Float[np.ndarray, "row"], has_levels: bool, pairs: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, "sampled"], Float[np.ndarray, "row"]]:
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
    # Systematic sampling of the sorted rows spreads the sample over each stratum's values.
    order = np.lexsort([rng.random(len(values)), values, stratum])
    order = order[expected[order] > 0]
    picks = np.searchsorted(expected[order].cumsum()[:-1], rng.random() + np.arange(count), "right")
    return order[picks], expected


def _strata(values: Float[np.ndarray, "row"], has_levels: bool) -> Int[np.ndarray, "row"]:
    """A label for each row, which puts rare values apart from common ones.

    Missing values are one stratum, and so is each level, or each value if there are few. Otherwise
    each common value is one, and the rest are split by how near they are to an end of the column:
    among its lowest 3, its next 12, its next 48 and so on, and likewise from the top.
    """
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    if has_levels or len(distinct) <= _FEW_VALUES:
        return which
    common = (counts >= _RARE * len(values)) | np.isnan(distinct)
    # A label for each common value, and one for each run of other values between two of them.
    segment = 2 * common.cumsum() - common
    known = np.where(np.isnan(distinct), 0, counts)
    below, above = known.cumsum(), known[::-1].cumsum()[::-1]
    depth = np.log2(np.clip(np.minimum(below, above), 1, 2 * _RARE * len(values))) // 2
    keys = np.stack([segment, below < above, depth], axis=1)
    return np.unique(keys, axis=0, return_inverse=True)[1][which]


def split_distance(
    first: Float[np.ndarray, "*pair level"], second: Float[np.ndarray, "*pair level"]
) -> Float[np.ndarray, "*pair aspect"]:
    """The squared Wasserstein distance between two sets of quantiles, as a sum of three parts.

    The parts are the squared difference of means, that of standard deviations, and the remainder.
    """
    gap = second - first
    spread = (second.std(-1) - first.std(-1)) ** 2
    return np.stack([gap.mean(-1) ** 2, spread, np.maximum(gap.var(-1) - spread, 0)], axis=-1)
