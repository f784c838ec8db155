"""The groups of ArviZ data that every family of models has.

`observed_data` and `constant_data` hold the training rows, which a saved fit is restored from.
`log_likelihood` and `posterior_predictive` have a value for every draw and training row. In a large
fit those are computed only when they are read, and only for the draws and rows that are read.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int, Shaped
from xarray.backends import BackendArray
from xarray.core import indexing

from drbart._data.covariates import Codebook
from drbart._data.response import Response
from drbart._data.taper import Tapered
from drbart._data.training import Training
from drbart._data.transform import transform_of
from drbart._data.wild import Warped
from drbart._distributions.transformed import Transformed
from drbart._machine import check_memory
from drbart._results.arrays import storable_text
from drbart._results.posterior import Posterior
from drbart._results.query import Query
from drbart._results.scores import log_densities
from drbart._spec.model import ModelSpec

_MOST_VALUES = 10**7
"""The most draws times rows that are computed and held without being asked for."""

_LARGEST_COUNT = 2.0**62
"""Simulated counts stop here, so that an integer can hold them."""

_DIMS = "chain", "draw", "row"

_Rows = Int[np.ndarray, "row"]


def data_groups(training: Training) -> dict[str, xr.Dataset]:
    """The groups that hold the training rows, and any taper or warp that they were given."""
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
    coords = {
        "covariate": storable_text(training.covariate_names),
        "point": np.arange(len(monitored)),
    }
    name = variable_name(training.response_name)
    groups = {
        "observed_data": xr.Dataset({name: ("row", observed)}, rows),
        "constant_data": xr.Dataset(constant, rows | coords),
    }
    if isinstance(warp := training.transform, Warped):
        knots = {"before": ("knot", list(warp.before)), "after": ("knot", list(warp.after))}
        groups["warp"] = xr.Dataset(knots)
    if isinstance(taper := training.transform.declared, Tapered):
        sides = {"end": ("side", [taper.low, taper.high]), "length": ("side", list(taper.lengths))}
        groups["taper"] = xr.Dataset(sides)
    return groups


def training_from(
    model: ModelSpec, codebook: Codebook, groups: Mapping[str, xr.Dataset]
) -> Training:
    """The training rows, from the groups that `data_groups` made."""
    arrays = {name: array.values for name, array in groups["constant_data"].items()}
    (observed,) = (array.values for array in groups["observed_data"].values())
    assert model.resolution != "auto"
    bounds = arrays.get("lower", observed), arrays.get("upper", observed)
    response = Response(*bounds, model.resolution, model.support == "counts", model._listed_atoms)
    transform = transform_of(model)
    if (taper := groups.get("taper")) is not None:
        ends, lengths = (tuple(taper[name].values.tolist()) for name in ("end", "length"))
        transform = Tapered.between(transform, ends, lengths)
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
        extrapolated=model._extrapolated_columns(),
        combined=model._combined_columns(),
    )


def variable_name(response: str) -> str:
    """The response's own name, unless netCDF, xarray or ArviZ would trip over it."""
    reserved = response in ("chain", "draw", "row", "sample") or hasattr(xr.Dataset, response)
    return response if re.fullmatch(r"\w+([ .-]\w+)*", response) and not reserved else "response"


def _storable(index: pd.Index) -> Shaped[np.ndarray, "row"]:
    """The row labels as a file can hold them: numbers as they are, and anything else as text."""
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iuf" else storable_text(labels)


def is_large(posterior: Posterior, training: Training) -> bool:
    """Whether a value for every draw and row is too much to compute unless it is asked for."""
    return math.prod(posterior.shape) * len(training) > _MOST_VALUES


def row_runs(draws: int, rows: int) -> Iterator[slice]:
    """Slices of the rows, each short enough to hold a value for every draw at every row."""
    size = max(_MOST_VALUES // max(draws, 1), 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def log_likelihood(posterior: Posterior, training: Training) -> xr.Dataset:
    """The log density of each training row under each draw, with any latent variable summed out."""
    return _group(_OnDemand(posterior, training, _log_density, np.dtype(np.float32)))


def posterior_predictive(posterior: Posterior, training: Training) -> xr.Dataset:
    """A new response for each draw and training row, rounded as the observed ones are."""
    return _group(_OnDemand(posterior, training, _simulate, response_type(training)))


@dataclass
class _OnDemand(BackendArray):
    """An array (chain, draw, row) for xarray, whose entries are computed when they are indexed."""

    posterior: Posterior
    training: Training
    compute: Callable[[Query, _Rows], Float[np.ndarray, "draw row"]]
    """It is given a query at some training rows, and the positions of those rows."""
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.posterior.shape, len(self.training)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> Float[np.ndarray, "..."]:
        """The entries for an index of each dimension: an integer, a slice or an array."""
        chain, draw, row = (np.arange(size)[own] for size, own in zip(self.shape, key, strict=True))
        draws, rows = np.add.outer(chain * self.shape[1], draw).ravel(), row.ravel()
        check_memory(
            self.dtype.itemsize * len(draws) * len(rows),
            f"A value for each of {len(draws):,} draws and {len(rows):,} rows",
            "Select fewer with isel first. db.compare does leave-one-out a few rows at a time.",
        )
        values = np.empty((len(draws), len(rows)), self.dtype)
        for run in row_runs(*values.shape) if values.size else ():
            query = Query.at(self.posterior, self.training, self.training.covariates[rows[run]])
            query = replace(query, shape=(1, len(draws)), chosen=draws)
            values[:, run] = self.compute(query, rows[run])
        return values.reshape(chain.shape + draw.shape + row.shape)


def response_type(training: Training) -> np.dtype[Any]:
    """ArviZ takes a response for discrete only if its type is an integer."""
    return np.dtype(np.int64 if training.response.counts else float)


def lazy(source: BackendArray) -> indexing.MemoryCachedArray:
    return indexing.MemoryCachedArray(indexing.LazilyIndexedArray(source))


def _group(source: _OnDemand) -> xr.Dataset:
    coords = dict(zip(_DIMS, map(np.arange, source.shape), strict=True))
    name = variable_name(source.training.response_name)
    group = xr.Dataset({name: xr.Variable(_DIMS, lazy(source))}, coords)
    return group if is_large(source.posterior, source.training) else group.load()


def _log_density(query: Query, rows: _Rows) -> Float[np.ndarray, "draw row"]:
    return log_densities(query, query.training.response[rows])


def _simulate(query: Query, rows: _Rows) -> Float[np.ndarray, "draw row"]:
    def simulate(
        block: Transformed, own_draws: slice, own_rows: slice
    ) -> Float[np.ndarray, "draw row 1"]:
        return block.simulate(*uniforms(query.draws[own_draws], rows[own_rows]))

    return as_recorded(query.evaluate(1, simulate)[..., 0], query.training)


def as_recorded(values: Float[np.ndarray, "..."], training: Training) -> Float[np.ndarray, "..."]:
    """Simulated responses, rounded as the observed ones are."""
    response, transform = training.continuous.response, training.transform
    if response.counts:
        return np.minimum(values, _LARGEST_COUNT)
    if response.resolution is None or not len(response.observed):
        return values
    origin = np.quantile(response.observed, 0.5, method="nearest")
    rounded = origin + response.resolution * np.round((values - origin) / response.resolution)
    at_atom = np.isin(values, training.response.atoms)
    return np.where(at_atom, values, rounded.clip(transform.low, transform.high))


def uniforms(draws: Int[np.ndarray, "draw"], rows: _Rows) -> Float[np.ndarray, "2 draw row 1"]:
    """Two uniform variates for each draw and row, which depend on those two indices alone.

    So a simulated response is the same whichever selection it is read in.
    """
    first, count = int(rows.min()), int(np.ptp(rows)) + 1
    # Philox gives four words for each value of its counter.
    streams = (np.random.Philox(key=int(draw), counter=first) for draw in draws)
    words = np.array([stream.random_raw((count, 4))[rows - first, :2] for stream in streams])
    return np.moveaxis((words >> 12) + 0.5, -1, 0)[..., None] / 2.0**52
