"""Rough linear fits, which size the priors, start the chains and pick the rows to monitor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from drbart._data.covariates import Codebook, Covariate
from drbart._data.response import Response
from drbart._data.transform import IDENTITY

_HUBER_ROUNDS, _HUBER_CORNER, _LEAST_WEIGHT = 20, 1.345, 1e-9
"""The number of reweightings, and the standardised residual at which Huber's loss turns linear."""

_ROWS_A_COLUMN, _MOST_OTHERS = 5, 100
"""A robust fit adjusts for other columns only with this many rows for each, and for this many."""


class LevelEffects(NamedTuple):
    """The posterior of each level's effect in a one-way random-effects model."""

    mean: Float[np.ndarray, "level"]
    spread: Float[np.ndarray, "level"]
    """The posterior standard deviation."""


class LeastSquares(NamedTuple):
    """A linear fit of the response, in which the levels of categories have random effects."""

    trend: Float[np.ndarray, "row"]
    """The fitted values, less the mean of the response."""
    residuals: Float[np.ndarray, "row"]
    spread: float
    """The residual standard deviation; where the fit is exact, that of the response itself."""
    effects: dict[int, LevelEffects]
    """The effects of each covariate that `has_effects`, under its position in the codebook."""


def level_count(covariate: Covariate) -> int:
    """A category's number of levels. Missing values count as one more, the last."""
    return len(covariate.levels) + covariate.gaps


def level_codes(covariate: Covariate, values: Float[np.ndarray, "*row"]) -> Int[np.ndarray, "*row"]:
    """Each row's level as a whole number. A missing value has the code after the last level's."""
    return np.where(np.isnan(values), len(covariate.levels), values).astype(np.intp)


def has_orderings(covariate: Covariate) -> bool:
    """Whether the trees must learn an order for a covariate's levels.

    They must for an unordered category, unless it has two levels, which only split in one way.
    """
    return covariate.kind == "category" and level_count(covariate) > 2


def has_effects(covariate: Covariate) -> bool:
    """Whether a covariate's codes have no order, so a linear fit gives each level an effect."""
    return has_orderings(covariate) or covariate.kind == "group"


def centred(columns: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row column"]:
    """The columns, centred and scaled to lie within ±1. A missing value is put at the mean."""
    x = columns - np.nansum(columns, 0) / np.maximum(np.count_nonzero(~np.isnan(columns), 0), 1)
    x[np.isnan(x)] = 0
    x /= np.maximum(np.abs(x).max(0), np.finfo(float).tiny)
    return x


def least_squares(
    codebook: Codebook,
    covariates: Float[np.ndarray, "row covariate"],
    response: Float[np.ndarray, "row"],
) -> LeastSquares:
    """A least-squares fit of the numeric columns, then of each category to the residuals."""
    categories = [j for j, covariate in enumerate(codebook) if has_effects(covariate)]
    x = centred(np.delete(covariates, categories, axis=1))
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


def robust_regression(
    columns: Float[np.ndarray, "row column"],
    others: Float[np.ndarray, "row other"],
    response: Response,
) -> tuple[Float[np.ndarray, "column"], float]:
    """The coefficients of standardised `columns` under Huber's loss, and the residuals' spread.

    The fit has an intercept, and adjusts for the `others` if there are rows enough. A censored row
    counts only while the fit lies beyond its bound. With few rows for each column, the fit would
    leave less than the noise, so the coefficients are then shrunk.
    """
    (rows, count), values = columns.shape, response.stand_in(IDENTITY)
    if _ROWS_A_COLUMN * (count + others.shape[1]) > rows or others.shape[1] > _MOST_OTHERS:
        others = others[:, :0]
    x, middle = np.column_stack([columns, np.ones(rows), others]), np.median(values)
    y, lower, upper = values - middle, response.lower - middle, response.upper - middle
    # The others are penalised a little more, so that what they share with a column goes to it.
    ridge = np.diag(np.where(np.arange(x.shape[1]) > count, 1e-6, 1e-13))
    weights = np.where(response.censored, _LEAST_WEIGHT, 1)
    least = 1e-12 * max(np.abs(y).max(), np.finfo(float).tiny)
    for _ in range(_HUBER_ROUNDS):
        weighted = x.T * (weights / weights.sum())
        coefficients = np.linalg.solve(weighted @ x + ridge, weighted @ y)
        fitted = x @ coefficients
        y = np.clip(fitted, lower, upper)
        counts, distances = ~response.censored | (y != fitted), np.abs(y - fitted)
        typical = distances[counts] if counts.any() else np.abs(values - middle)
        spread = max(1.48 * np.median(typical) or typical.mean(), least)
        weights = np.where(counts, 1, _LEAST_WEIGHT) / np.maximum(
            distances / (_HUBER_CORNER * spread), 1
        )
    if _ROWS_A_COLUMN * count > rows:
        return max(1 - 2 * count / rows, 0) * coefficients[:count], float(max(spread, values.std()))
    return coefficients[:count], float(spread)


def level_effects(
    codes: Int[np.ndarray, "row"], levels: int, values: Float[np.ndarray, "row"]
) -> LevelEffects:
    """The levels' shrunken effects. The variances within and between levels come from moments."""
    values, counts = values - values.mean(), np.bincount(codes, minlength=levels)
    means = np.bincount(codes, values, levels) / np.maximum(counts, 1)
    freedom = max(len(values) - int(np.count_nonzero(counts)), 1)
    within = np.sum((values - means[codes]) ** 2) / freedom
    between = np.maximum(values.var() - within, 1e-3 * values.var())
    trust = counts * between / (counts * between + within + np.finfo(float).tiny)
    return LevelEffects(trust * means, np.sqrt((1 - trust) * between))
