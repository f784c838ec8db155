"""A rough linear fit, which sizes the priors, starts the chains and picks the rows to monitor."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drbart._data.covariates import Codebook, Covariate
from drbart._types import Floats


class LevelEffects(NamedTuple):
    """The posterior of each level's effect in a one-way random-effects model."""

    mean: Floats
    spread: Floats


class LeastSquares(NamedTuple):
    trend: Floats
    residuals: Floats
    spread: float
    """The residual standard deviation; where the fit is exact, that of the response itself."""
    effects: dict[int, LevelEffects]
    """By covariate, for those with `has_orderings`."""


def level_count(covariate: Covariate) -> int:
    """A gap in a category is one more level, the last."""
    return len(covariate.levels) + covariate.gaps


def level_codes(covariate: Covariate, values: Floats) -> NDArray[np.intp]:
    return np.where(np.isnan(values), len(covariate.levels), values).astype(np.intp)


def has_orderings(covariate: Covariate) -> bool:
    """Whether the order of its levels is unknown and matters. Two levels are as good as numbers."""
    return covariate.kind == "category" and level_count(covariate) > 2


def least_squares(codebook: Codebook, covariates: Floats, response: Floats) -> LeastSquares:
    """Numbers by least squares, with gaps at their mean; then each category on what is left."""
    categories = [j for j, covariate in enumerate(codebook) if has_orderings(covariate)]
    x = np.delete(covariates, categories, axis=1)
    x -= np.nansum(x, 0) / np.maximum(np.count_nonzero(~np.isnan(x), axis=0), 1)
    x[np.isnan(x)] = 0
    x /= np.maximum(np.abs(x).max(0), np.finfo(float).tiny)
    y = response - response.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
    trend, freedom, effects = x @ coefficients, len(y) - int(rank) - 1, {}
    for j in categories:
        codes = level_codes(codebook[j], covariates[:, j])
        effects[j] = level_effects(codes, level_count(codebook[j]), y - trend)
        trend += effects[j].mean[codes]
    total = float(y.std(ddof=1))
    spread = float(np.sqrt(np.sum((y - trend) ** 2) / freedom)) if freedom > 0 else 0.0
    return LeastSquares(trend, y - trend, spread if spread > 1e-6 * total else total, effects)


def level_effects(codes: NDArray[np.intp], levels: int, values: Floats) -> LevelEffects:
    """The variances within and between levels are estimated by moments."""
    values, counts = values - values.mean(), np.bincount(codes, minlength=levels)
    means = np.bincount(codes, values, levels) / np.maximum(counts, 1)
    freedom = max(len(values) - int(np.count_nonzero(counts)), 1)
    within = np.sum((values - means[codes]) ** 2) / freedom
    between = np.maximum(values.var() - within, 1e-3 * values.var())
    trust = counts * between / (counts * between + within + np.finfo(float).tiny)
    return LevelEffects(trust * means, np.sqrt((1 - trust) * between))
