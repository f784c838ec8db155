"""The responses as ArviZ's predictive checks need them, with a value in every row.

A censored row is given a posterior draw from between its bounds. That value has the distribution
that the other rows predict for it, so the PIT that `az.loo_pit` finds for it is the randomised one
of a censored row.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from xarray.backends import BackendArray
from xarray.core import indexing

from drbart._data.training import Training
from drbart._distributions.transformed import Transformed
from drbart._errors import warn
from drbart._results.arviz import warn_of_ties_in_old_arviz
from drbart._results.idata import (
    as_recorded,
    is_large,
    lazy,
    response_type,
    row_runs,
    uniforms,
    variable_name,
)
from drbart._results.posterior import Posterior
from drbart._results.query import Query
from drbart._spec.model import Censoring

_IMPUTING_DRAWS = 64
"""How many posterior draws take turns at giving the censored rows a value."""

_COMMENT = "A censored row has a posterior draw from between its bounds in constant_data."


def for_checks(
    groups: Mapping[str, xr.Dataset],
    posterior: Posterior,
    training: Training,
    censoring: Censoring | None,
) -> dict[str, xr.Dataset]:
    """The groups that must change for ArviZ's checks, with a warning if those would still be wrong.

    Programs may rely on the NaN in `observed_data` of a row that is censored by bounds. So the
    completed responses take its place only with an event column, and are otherwise beside it.
    """
    name, response = variable_name(training.response_name), training.response
    if response.counts or response.atoms:
        warn_of_ties_in_old_arviz()
    attrs = {"comment": _COMMENT} if response.censored.any() else None
    completed = xr.Variable("row", lazy(_Completed(posterior, training)), attrs)
    if not (attrs and is_large(posterior, training)):
        completed.load()
    if not attrs or (censoring is not None and censoring.event is not None):
        return {"observed_data": groups["observed_data"].assign({name: completed})}
    warn(
        "A censored row is NaN in observed_data, so ArviZ's loo_pit and predictive plots would be "
        f"wrong. Before using those, set idata.observed_data[{name!r}] = "
        "idata.constant_data['completed']. Its summary, loo and compare are right as they are.",
        UserWarning,
    )
    return {"constant_data": groups["constant_data"].assign(completed=completed)}


@dataclass
class _Completed(BackendArray):
    """The responses as an array (row) for xarray. Censored ones are drawn when they are indexed."""

    posterior: Posterior
    training: Training

    @property
    def shape(self) -> tuple[int]:
        return (len(self.training),)

    @property
    def dtype(self) -> np.dtype[Any]:
        return response_type(self.training)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any]) -> Float[np.ndarray, "..."]:
        rows, response = np.asarray(np.arange(len(self.training))[key]), self.training.response
        values, censored = response.lower[rows.ravel()], response.censored[rows.ravel()]
        hidden = rows.ravel()[censored]
        parts = [self._impute(hidden[run]) for run in row_runs(_IMPUTING_DRAWS, len(hidden))]
        values[censored] = np.concatenate([[], *parts])
        return values.astype(self.dtype).reshape(rows.shape)

    def _impute(self, rows: Int[np.ndarray, "row"]) -> Float[np.ndarray, "row"]:
        """A value within each row's bounds, which depends only on the row's position."""
        training, response = self.training, self.training.response[rows]
        # No posterior draw has this number, so the posterior predictive does not use its stream.
        uniform = uniforms(np.array([math.prod(self.posterior.shape)]), rows)[0]

        def impute(block: Transformed, _: slice, own: slice) -> Float[np.ndarray, "draw row 1"]:
            start, end = np.split(block.pit_range(response[own]), 2, -1)
            levels = np.clip(start + uniform[:, own] * (end - start), 1e-7, 1 - 1e-7)
            return block.quantile(levels)

        query = Query.at(self.posterior, training, training.covariates[rows], _IMPUTING_DRAWS)
        each = query.evaluate(1, impute)[..., 0]
        values = each[rows % len(each), np.arange(len(rows))]
        return as_recorded(values.clip(response.lower, response.upper), training)
