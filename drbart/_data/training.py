"""The rows that a model is fitted to, checked once and kept with the fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from drbart._data.columns import Floats, matrix, numbers
from drbart._data.response import trimmed_range
from drbart._data.tables import Table, as_frame
from drbart._errors import InputError

MIN_ROWS = 10
MAX_COVARIATES = 30_000
_MONITORED_ROWS = 7


class LeastSquares(NamedTuple):
    trend: Floats
    residuals: Floats
    spread: float
    """The residual standard deviation; where the fit is exact, that of the response itself."""


@dataclass(frozen=True)
class Training:
    response_name: str
    covariate_names: tuple[str, ...]
    response: Floats
    covariates: Floats
    """(row, covariate)"""
    index: pd.Index

    def least_squares(self, low: float, high: float) -> LeastSquares:
        """A linear fit to the response, clipped to this range."""
        x = self.covariates - self.covariates.mean(0)
        x /= np.maximum(np.abs(x).max(0), np.finfo(float).tiny)
        y = np.clip(self.response, low, high)
        y -= y.mean()
        coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
        trend, freedom = x @ coefficients, len(y) - int(rank) - 1
        total = float(y.std(ddof=1))
        spread = float(np.sqrt(np.sum((y - trend) ** 2) / freedom)) if freedom > 0 else 0.0
        return LeastSquares(trend, y - trend, spread if spread > 1e-6 * total else total)

    @cached_property
    def representative_rows(self) -> Floats:
        """Covariates evenly spaced in rank along the least-squares fit, both ends included."""
        low, high = trimmed_range(self.response)
        trend = np.round(self.least_squares(low, high).trend / (high - low), 9)
        order = np.lexsort([*self.covariates.T[::-1], trend])
        ranks = np.linspace(0, len(order) - 1, _MONITORED_ROWS).round().astype(int)
        return self.covariates[order[ranks]]


def read_training(data: Table, response: str, covariates: Sequence[str] | None) -> Training:
    frame = as_frame(data)
    y = numbers(frame, response)
    if covariates is None:
        covariates = [name for name in frame.columns if name != response]
    if len(covariates) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(covariates):,} covariates, and the limit is {MAX_COVARIATES:,}. "
            "List fewer."
        )
    x = matrix(frame, covariates)
    if len(y) < MIN_ROWS:
        raise InputError(
            f"The data has {len(y)} row{'s' * (len(y) != 1)}, too few to estimate a density. "
            f"Give at least {MIN_ROWS}."
        )
    if np.ptp(y) <= 4 * np.spacing(np.abs(y).max()):
        raise InputError(
            f"The response {response!r} is constant ({y[0]:g} in every row), so it has no density. "
            "Check that it is the right column."
        )
    if np.ptp(y) < 1e-150:
        raise InputError(f"The response {response!r} varies by less than 1e-150. Rescale it.")
    return Training(response, tuple(covariates), y, x, frame.index)
