"""The few training rows at which convergence is monitored."""

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import rankdata

from drbart._data.covariates import Codebook

_ALONG_THE_TREND, _ELSEWHERE = 7, 9
_CANDIDATES = 400


def monitored_rows(
    codebook: Codebook,
    covariates: Float[np.ndarray, "row covariate"],
    trend: Float[np.ndarray, "row"],
) -> Float[np.ndarray, "point covariate"]:
    """Rows evenly spaced in the rank of a linear trend, with both ends included.

    With several covariates, more follow. Each is the one that most shortens the distance from the
    table's rows to their nearest monitored row, so that together they span every covariate.
    """
    ordered = covariates[np.lexsort([*covariates.T[::-1], trend])]
    along = ordered[_evenly(len(ordered), _ALONG_THE_TREND)]
    if sum(own.kind != "unused" for own in codebook) < 2:
        return along
    rows = np.vstack([along, ordered[_evenly(len(ordered), min(len(ordered), _CANDIDATES))]])
    distances, chosen = _distances(codebook, rows), list(range(len(along)))
    for _ in range(_ELSEWHERE):
        nearest = distances[chosen].min(0)
        if nearest.any():
            chosen.append(int(np.minimum(distances, nearest).sum(1).argmin()))
    return rows[chosen]


def _evenly(rows: int, count: int) -> Int[np.ndarray, "count"]:
    positions: Int[np.ndarray, "count"] = np.linspace(0, rows - 1, count).round().astype(int)
    return positions


def _distances(
    codebook: Codebook, rows: Float[np.ndarray, "row covariate"]
) -> Float[np.ndarray, "row row"]:
    """Squared distances in ranks. Two levels of a category lie half the ranks apart."""
    total = np.zeros((len(rows), len(rows)))
    for covariate, column in zip(codebook, rows.T, strict=True):
        if covariate.kind != "unused":
            ranks = rankdata(np.nan_to_num(column, nan=np.inf))
            apart = np.abs(ranks[:, None] - ranks)
            total += ((apart > 0) * len(rows) / 2 if covariate.levels else apart) ** 2
    return total
