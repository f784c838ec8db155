"""What a prediction is of: which rows, under which draws of which posterior."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from drbart._data.covariates import Covariates, match_covariates
from drbart._data.new_rows import open_new_table, warn_of_extrapolation
from drbart._data.training import Training
from drbart._distributions.blocks import Averaged
from drbart._distributions.protocol import Conditionals
from drbart._errors import InputError, counted, listing, whole_number
from drbart._results.posterior import Posterior
from drbart._tables.sheet import Table, check_order
from drbart._types import Floats

_BY_DRAW = ("chain", "draw", "row")


@dataclass(frozen=True)
class Query:
    posterior: Posterior
    training: Training
    covariates: Covariates
    index: pd.Index
    shape: tuple[int, int]
    """The chains and draws of the results, which are taken evenly from the posterior's."""
    shares: Floats | None = None
    """If the rows are averaged over, each one's share."""
    chosen: NDArray[np.intp] | None = None
    """The draws, if they are not to be taken evenly."""

    @classmethod
    def at(
        cls, posterior: Posterior, training: Training, rows: Floats, draws: int | None = None
    ) -> Self:
        """At covariates that are already in the fit's terms."""
        shape = _thinned(posterior, draws)
        return cls(posterior, training, Covariates(rows), pd.RangeIndex(len(rows)), shape)

    @classmethod
    def read(
        cls,
        posterior: Posterior,
        training: Training,
        data: Table,
        draws: int | None = None,
        rows: NDArray[np.intp] | slice = slice(None),
    ) -> Self:
        """At these rows of a user's table."""
        shape, varying = _thinned(posterior, draws), _varying_columns(data, training)
        if varying:
            assert isinstance(data, Mapping)
            shape = _common_shape(varying, draws)
            first = {name: column[0, 0].squeeze().values for name, column in varying.items()}
            data = {**data, **first}
        sheet = open_new_table(data, training)
        covariates = match_covariates(sheet, training.codebook, training.population, rows)
        warn_of_extrapolation(covariates.values, training)
        by_position = {
            training.covariate_names.index(name): np.broadcast_to(
                column.values.reshape(math.prod(shape), -1), (math.prod(shape), len(sheet))
            )
            for name, column in varying.items()
        }
        covariates = replace(covariates, varying=by_position)
        return cls(posterior, training, covariates, sheet.index[rows], shape)

    @property
    def draws(self) -> NDArray[np.intp]:
        """Positions among the posterior's, one chain after another. They repeat if it has fewer."""
        if self.chosen is not None:
            return self.chosen
        wanted = math.prod(self.shape)
        return np.arange(wanted) * math.prod(self.posterior.shape) // wanted

    @property
    def coords(self) -> dict[Hashable, NDArray[np.intp]]:
        """Only where the chains or draws are the posterior's own. Without labels, xarray refuses
        to combine arrays of two lengths, where it would pair unrelated draws."""
        sizes = zip(("chain", "draw"), self.shape, self.posterior.shape, strict=True)
        return {dim: np.arange(size) for dim, size, whole in sizes if size == whole}

    def conditionals(self) -> Conditionals:
        source = self.posterior.at(self.covariates, self.draws)
        return source if self.shares is None else Averaged(source, self.shares)

    def averaged(self, weights: ArrayLike | None) -> Self:
        if self.shares is not None or not len(self.index):
            raise InputError("There are no rows to average over. Predict at a table with some.")
        check_order("weights", weights, self.index)
        shares = _shares(weights, len(self.index))
        used = np.flatnonzero(shares)
        covariates, which = self.covariates[used].distinct()
        shares = np.bincount(which, shares[used]).astype(float)
        return replace(self, covariates=covariates, index=pd.RangeIndex(1), shares=shares)


def _thinned(posterior: Posterior, draws: int | None) -> tuple[int, int]:
    chains, each = posterior.shape
    if draws is None:
        return chains, each
    return chains, min(math.ceil(whole_number("draws", draws, 1) / chains), each)


def _varying_columns(data: Table, training: Training) -> dict[str, xr.DataArray]:
    """The covariates that differ from draw to draw, each (chain, draw, row)."""
    given: Mapping[str, Any] = data if isinstance(data, Mapping) else {}
    columns = {}
    for name, kind, *_ in training.codebook:
        column = given.get(name)
        if not isinstance(column, xr.DataArray) or "draw" not in column.dims or kind == "unused":
            continue
        if others := [dim for dim in column.dims if dim not in _BY_DRAW]:
            raise InputError(
                f"Column {name!r} has the dimension {listing(others)}, beyond chain, draw and "
                "row. Select along it, or give each row one level with a DataArray along 'row'."
            )
        if kind != "number" or column.dtype.kind not in "biuf":
            raise InputError(
                f"Column {name!r} differs from draw to draw, which only numbers may. "
                "Give it one value a row."
            )
        if not column.size or not np.isfinite(column.values).all():
            raise InputError(f"Column {name!r} is empty, NaN or infinite in some draws. Fix those.")
        absent = [dim for dim in _BY_DRAW if dim not in column.dims]
        columns[name] = column.expand_dims(absent).transpose(*_BY_DRAW).astype(float)
    return columns


def _common_shape(columns: dict[str, xr.DataArray], draws: int | None) -> tuple[int, int]:
    shapes = {(column.sizes["chain"], column.sizes["draw"]) for column in columns.values()}
    if len(shapes) > 1:
        raise InputError(
            f"The columns {listing(columns)} have different numbers of chains or draws. "
            "Make them from predictions with the same draws=."
        )
    if draws is not None:
        raise InputError(
            f"The draws are those of the column {next(iter(columns))!r}. Leave out draws=, "
            "or pass it where that column is made."
        )
    return shapes.pop()


def _shares(weights: ArrayLike | None, rows: int) -> Floats:
    try:
        values = np.ones(rows) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (rows,):
        raise InputError(f"weights should be {counted(rows, 'number')}, one for each row.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise InputError("weights must be finite and not negative, and at least one above zero.")
    values = values / values.max()
    return values / values.sum()
