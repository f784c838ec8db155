"""The groups of ArviZ data that every family of models has, and the training rows in them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from drbart._data.covariates import Codebook
from drbart._data.response import Response
from drbart._data.training import Training
from drbart._data.transform import transform_of
from drbart._data.wild import Warped
from drbart._spec.model import ModelSpec


def data_groups(training: Training) -> dict[str, xr.Dataset]:
    response, monitored = training.response, training.representative_rows
    rows = {"row": np.arange(len(training))}
    observed = np.where(response.censored, np.nan, response.lower)
    constant = {
        "covariates": (("row", "covariate"), training.covariates),
        "monitored_covariates": (("point", "covariate"), monitored),
        "label": ("row", _storable(training.index)),
    }
    if response.censored.any():
        constant |= {"lower": ("row", response.lower), "upper": ("row", response.upper)}
    optional = {"weights": training.weights, "copies": training.copies}
    constant |= {name: ("row", values) for name, values in optional.items() if values is not None}
    coords = {"covariate": _text(training.covariate_names), "point": np.arange(len(monitored))}
    name = variable_name(training.response_name)
    groups = {
        "observed_data": xr.Dataset({name: ("row", observed)}, rows),
        "constant_data": xr.Dataset(constant, rows | coords),
    }
    if isinstance(warp := training.transform, Warped):
        knots = {"before": ("knot", list(warp.before)), "after": ("knot", list(warp.after))}
        groups["warp"] = xr.Dataset(knots)
    return groups


def training_from(
    model: ModelSpec, codebook: Codebook, groups: Mapping[str, xr.Dataset]
) -> Training:
    """Undo `data_groups`."""
    arrays = {name: array.values for name, array in groups["constant_data"].items()}
    (observed,) = (array.values for array in groups["observed_data"].values())
    assert model.resolution != "auto"
    response = Response(
        arrays.get("lower", observed), arrays.get("upper", observed), model.resolution
    )
    transform = transform_of(model)
    if (warp := groups.get("warp")) is not None:
        transform = Warped.through(transform, warp["before"].values, warp["after"].values)
    return Training(
        model.response,
        response,
        transform,
        codebook,
        arrays["covariates"],
        pd.Index(arrays["label"]),
        arrays.get("weights"),
        arrays.get("copies"),
        monitored=arrays["monitored_covariates"],
    )


def variable_name(response: str) -> str:
    """The response's own name, unless netCDF, xarray or ArviZ would trip over it."""
    reserved = response in ("chain", "draw", "row", "sample") or hasattr(xr.Dataset, response)
    return response if re.fullmatch(r"\w+([ .-]\w+)*", response) and not reserved else "response"


def _storable(index: pd.Index) -> NDArray[Any]:
    """Numbers stay numbers in a file; any other label becomes text."""
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iuf" else _text(labels)


def _text(labels: Iterable[object]) -> NDArray[np.str_]:
    """With the characters that netCDF cannot hold written as escapes."""
    texts = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return np.array([text.replace("\0", "\\x00") for text in texts], dtype=str)
