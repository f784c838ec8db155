"""The groups of ArviZ data that every family of models has, and the training rows in them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from drbart._data.training import Training
from drbart._fit.posterior import Posterior
from drbart._fit.prediction import Prediction

MONITORED_LEVELS = (0.05, 0.5, 0.95)


def monitored_quantiles(posterior: Posterior, training: Training) -> xr.DataArray:
    """Identified quantities on which to judge convergence: (chain, draw, point, level)."""
    rows = training.representative_rows
    prediction = Prediction(posterior.at(rows), posterior.shape, pd.RangeIndex(len(rows)))
    quantiles = prediction.quantile(MONITORED_LEVELS).drop_vars("label").rename(row="point")
    return quantiles.assign_coords(point=np.arange(len(rows)))


def log_likelihood(posterior: Posterior, training: Training) -> xr.Dataset:
    prediction = Prediction(posterior.at(training.covariates), posterior.shape, training.index)
    values = prediction.logpdf(xr.DataArray(training.response, dims="row")).drop_vars("label")
    name = _variable_name(training.response_name)
    return xr.Dataset({name: values.astype(np.float32)}, _row_coordinates(training))


def data_groups(training: Training) -> dict[str, xr.Dataset]:
    rows, monitored = _row_coordinates(training), training.representative_rows
    observed = {_variable_name(training.response_name): ("row", training.response)}
    constant = {
        "covariates": (("row", "covariate"), training.covariates),
        "monitored_covariates": (("point", "covariate"), monitored),
        "label": ("row", _storable(training.index)),
    }
    names = np.array(training.covariate_names, dtype=str)
    return {
        "observed_data": xr.Dataset(observed, rows),
        "constant_data": xr.Dataset(
            constant, {**rows, "covariate": names, "point": np.arange(len(monitored))}
        ),
    }


def training_from(
    groups: Mapping[str, xr.Dataset], response: str, names: tuple[str, ...]
) -> Training:
    constant = groups["constant_data"]
    (observed,) = groups["observed_data"].values()
    index = pd.Index(constant["label"].values)
    return Training(response, names, observed.values, constant["covariates"].values, index)


def _row_coordinates(training: Training) -> dict[str, Any]:
    return {"row": np.arange(len(training.response))}


def _variable_name(response: str) -> str:
    """The response's own name, unless netCDF, xarray or ArviZ would trip over it."""
    reserved = response in ("chain", "draw", "row", "sample") or hasattr(xr.Dataset, response)
    return response if re.fullmatch(r"\w+([ .-]\w+)*", response) and not reserved else "response"


def _storable(index: pd.Index) -> NDArray[Any]:
    """Numbers stay numbers in a file; any other label becomes text."""
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in labels])
