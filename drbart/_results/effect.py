"""The effect of setting a covariate to one value and not another, in a whole population."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from drbart._data.covariates import Covariate, describe_value
from drbart._data.new_rows import open_new_table
from drbart._data.training import Training, decode_covariates
from drbart._data.weights import read_weights
from drbart._errors import DataWarning, InputError, listing, suggest, warn
from drbart._results.grouping import Groups, row_weights
from drbart._results.points import labelled, with_chain_index
from drbart._results.posterior import Posterior
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._spec.model import ModelSpec
from drbart._tables.sheet import Table, open_table


class Population(NamedTuple):
    """Rows and their survey weights, in all of which one covariate is to be set to a value."""

    query: Query
    weights: Float[np.ndarray, "row"]
    position: int
    """That covariate's place in the codebook."""

    @classmethod
    def of(
        cls,
        model: ModelSpec,
        posterior: Posterior,
        training: Training,
        column: str,
        data: Table | None,
        draws: int | None,
    ) -> Self:
        """The rows of `data`, which need not have the column; or with None, the training rows."""
        position = training.position_of(column)
        if data is None:
            query = Query.at(posterior, training, training.covariates, draws)
            query = replace(query, index=training.index)
            return cls(query, row_weights(training.weights, None, training.index), position)
        codebook = list(training.codebook)
        codebook[position] = Covariate(column, "unused")
        combined = tuple(names for names in training.combined if column not in names)
        others = replace(training, codebook=tuple(codebook), combined=combined)
        query = replace(Query.read(posterior, others, data, draws), training=training)
        if not len(query.index) or query.table is None:
            raise InputError("The table has no rows to average over. Give some, or leave it out.")
        weights = None
        if model.weights in query.table.names:
            weights = read_weights(query.table, model.weights, np.ones(len(query.index), bool))
        elif model.weights is not None:
            warn(f"The data has no {model.weights!r}, so its rows count equally.", DataWarning)
        return cls(query, row_weights(weights, None, query.index), position)

    def at(self, value: float) -> Query:
        """The rows with the covariate at this coded value."""
        rows = self.query.covariates
        values = rows.values.copy()
        values[:, self.position] = value
        return replace(self.query, covariates=replace(rows, values=values))


def effect(
    population: Population, values: Sequence[Any], levels: ArrayLike, by: str | ArrayLike | None
) -> xr.DataArray:
    """The result of `Fit.effect`."""
    query, training = population.query, population.query.training
    distinct = pd.unique(labelled(levels, "levels").values.ravel())
    groups = None if by is None else _groups(query, by)
    before, after = (
        Prediction(population.at(value).averaged(population.weights, groups), for_user=True)
        for value in _coded(values, training, population.position)
    )
    quantiles = after.quantile_effect(before, distinct).drop_vars("level").rename(level="statistic")
    mean = (after.mean() - before.mean()).expand_dims("statistic", -1)
    result = quantiles.pad(statistic=(1, 0)).copy(data=np.concatenate([mean, quantiles], -1))
    names = ["mean", *(f"q{level}" for level in distinct)]
    result = result.assign_coords(statistic=names).rename("effect")
    first, second = values
    contrast = f"{training.covariate_names[population.position]} from {first} to {second}"
    return with_chain_index(result.assign_attrs(response=training.response_name, contrast=contrast))


def _groups(query: Query, by: str | ArrayLike) -> Groups:
    """The groups of the rows. Of the training rows, a fit keeps only the covariates."""
    table, training = query.table, query.training
    if table is None and isinstance(by, str):
        if by not in (names := training.used_names):
            raise InputError(
                f"The fit uses no covariate {by!r}. {suggest(by, names, 'covariates')} To group "
                "by another column, give its table as data=."
            )
        table = open_table({by: decode_covariates(training, training.covariates)[by]})
    return Groups.read(by, table, query.index)


def _coded(values: Sequence[Any], training: Training, position: int) -> Float[np.ndarray, "2"]:
    """The two values as the fit codes them, if the training rows can speak of them.

    Trees take a value that they never saw for the nearest that they did. So for a treatment that is
    coded 1 and 2, the default of 0 and 1 would have an effect of exactly zero.
    """
    covariate, seen = training.codebook[position], training.covariates[:, position]
    name, seen = covariate.name, np.unique(seen[~np.isnan(seen)])
    if np.shape(values) != (2,) or isinstance(values, str):
        raise InputError(
            f"values should be two values of {name!r}, the baseline first, such as (0, 1)."
        )
    kind = "category" if covariate.kind in ("group", "unused") else covariate.kind
    column = open_new_table({name: list(values)}, training).read(name, kind, covariate.levels)
    coded, linear = column.values, name in training.extrapolated
    if not np.isfinite(coded).all() or coded[0] == coded[1]:
        raise InputError(f"values should be two different values of {name!r}, and not {values}.")
    shown = [describe_value(covariate, value) for value in seen[:21]]
    discrete = covariate.levels or (len(seen) <= 2 and not linear)
    if discrete and not np.isin(coded, seen).all():
        raise InputError(
            f"The training rows have {name!r} at {listing(shown, 20)}, so the fit cannot contrast "
            f"{values}. Give two of those as values=, the baseline first."
        )
    if not linear and (coded.min() < seen[0] or coded.max() > seen[-1]):
        low, high = (describe_value(covariate, value) for value in seen[[0, -1]])
        warn(
            f"The training rows have {name!r} from {low} to {high}, and trees are flat beyond "
            f"that, so they miss part of the change over {values}. Give values= within that range.",
            DataWarning,
        )
    return coded
