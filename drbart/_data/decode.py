"""From a fit's arrays back to a table that reads as the same arrays."""

from typing import Any

import numpy as np
import pandas as pd

from drbart._data.covariates import Covariate
from drbart._data.training import Training
from drbart._spec.model import ModelSpec
from drbart._tables.column import UNRECORDED
from drbart._types import Floats


def decode_column(covariate: Covariate, values: Floats) -> Any:
    if covariate.levels:
        codes = np.where(values < len(covariate.levels), values, -1).astype(int)
        return pd.Categorical.from_codes(codes, covariate.levels, covariate.kind == "ordered")
    if covariate.kind in ("date", "duration"):
        unit = "datetime64[us]" if covariate.kind == "date" else "timedelta64[us]"
        ticks = np.round(np.nan_to_num(values) * 1e6).astype(np.int64).view(unit)
        return np.where(np.isnan(values), np.array("NaT", unit), ticks)
    return values


def decode_covariates(training: Training, values: Floats) -> dict[str, Any]:
    """Times that had a time zone in fitting come back in UTC, and others without a zone."""
    columns = {}
    for covariate, column in zip(training.codebook, values.T, strict=True):
        decoded = decode_column(covariate, column)
        if covariate.kind == "date" and training.notations.get(covariate.name, UNRECORDED).zoned:
            decoded = pd.DatetimeIndex(decoded, tz="UTC").array
        columns[covariate.name] = decoded
    return columns


def decode_training(training: Training, model: ModelSpec) -> pd.DataFrame:
    """With every column that the model reads."""
    response, columns = training.response, decode_covariates(training, training.covariates)
    columns[model.response] = np.where(response.censored, np.nan, response.lower)
    for side, name in model.censoring or ():
        if name is not None:
            bound = getattr(response, side)
            columns[name] = np.where(response.censored & np.isfinite(bound), bound, np.nan)
    if model.weights is not None:
        columns.setdefault(model.weights, training.weights)
    return pd.DataFrame(columns, training.index)
