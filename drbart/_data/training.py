"""The rows that a model is fitted to, checked once and kept with the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from drbart._data.covariates import Codebook, learn_covariates
from drbart._data.linear import LeastSquares, least_squares
from drbart._data.response import Response, check_range, check_variety, known_rows, read_response
from drbart._data.ties import find_resolution, trimmed_range
from drbart._data.transform import Transform, transform_of
from drbart._data.weights import count_copies, read_weights
from drbart._errors import InputError, counted, suggest
from drbart._floats import Floats
from drbart._spec.model import ModelSpec, special_columns
from drbart._tables.column import Notation
from drbart._tables.sheet import Sheet, Table, open_table

Model = TypeVar("Model", bound=ModelSpec)

MIN_ROWS = 10
_MONITORED_ROWS = 7


@dataclass(frozen=True)
class Training:
    response_name: str
    response: Response
    transform: Transform
    codebook: Codebook
    covariates: Floats
    """(row, covariate), as the codebook describes."""
    index: pd.Index
    weights: Floats | None = None
    copies: NDArray[np.intp] | None = None
    """How often each row enters the likelihood, if there are weights."""
    notations: Mapping[str, Notation] = field(default_factory=dict)
    """How each column was written, by name."""

    def __len__(self) -> int:
        return len(self.index)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.codebook)

    @cached_property
    def modelled(self) -> Floats:
        """The response after its transform. A censored row has a stand-in."""
        return self.response.stand_in(self.transform)

    @cached_property
    def sampled(self) -> "Training":
        """The rows that the likelihood is made of, with no weights."""
        if self.copies is None:
            return self
        rows = np.repeat(np.arange(len(self)), self.copies)
        taken = self.response[rows], self.transform, self.codebook, self.covariates[rows]
        return Training(self.response_name, *taken, self.index[rows])

    @cached_property
    def trimmed_range(self) -> tuple[float, float]:
        return trimmed_range(self.modelled)

    @cached_property
    def trimmed_fit(self) -> LeastSquares:
        """A linear fit to the response, clipped to its trimmed range."""
        return least_squares(
            self.codebook, self.covariates, self.modelled.clip(*self.trimmed_range)
        )

    @cached_property
    def trend(self) -> Floats:
        """That fit, rounded so that its order does not hang on the last digits."""
        return np.round(self.trimmed_fit.trend / np.ptp(self.trimmed_range), 9)

    @cached_property
    def representative_rows(self) -> Floats:
        """Covariates evenly spaced in rank along the trend, both ends included."""
        order = np.lexsort([*self.sampled.covariates.T[::-1], self.sampled.trend])
        ranks = np.linspace(0, len(order) - 1, _MONITORED_ROWS).round().astype(int)
        return self.sampled.covariates[order[ranks]]

    def complete(self, model: Model) -> Model:
        """The model with what was found from these rows written out."""
        return model._replace(covariates=self.covariate_names, resolution=self.response.resolution)


def read_training(data: Table, model: ModelSpec) -> Training:
    sheet, transform = open_table(data), transform_of(model)
    response = read_response(sheet, model, model.censoring)
    check_range(sheet, response, model)
    rows = known_rows(response, model)
    names = _covariate_names(sheet, model)
    if len(rows) < MIN_ROWS:
        raise InputError(
            f"The data has {counted(len(rows), 'row')}, too few to estimate a density. "
            f"Give at least {MIN_ROWS}."
        )
    response, resolution = response[rows], model.resolution
    check_variety(response, transform, model.response)
    step = find_resolution(response.observed) if resolution == "auto" else resolution
    codebook, covariates = learn_covariates(sheet, names, model.categorical or (), rows)
    response = replace(response, resolution=step)
    training = Training(
        model.response, response, transform, codebook, covariates, sheet.index[rows]
    )
    if model.weights is not None:
        weights = read_weights(sheet, model.weights, rows, MIN_ROWS)
        training = _weighted(training, model.weights, weights)
    return replace(training, notations=sheet.notations())


def _covariate_names(sheet: Sheet, model: ModelSpec) -> list[str]:
    if model.covariates is not None:
        return list(model.covariates)
    taken = dict(special_columns(model))
    names = [name for name in sheet.names if name not in taken]
    for name in set(model.categorical or ()) - set(names):
        raise InputError(
            f"{name!r} is declared categorical, but is not among the data's covariates. "
            + suggest(name, names, "covariates")
        )
    return names


def _weighted(training: Training, name: str, weights: Floats) -> Training:
    copies = count_copies(weights, training.modelled, training.trend)
    if (used := np.count_nonzero(copies)) < MIN_ROWS / 2:
        raise InputError(
            f"The weights in {name!r} lie almost wholly on {counted(used, 'row')}, "
            "too few to estimate a density. Correct or trim the largest weights."
        )
    training = replace(training, weights=weights, copies=copies)
    check_variety(training.sampled.response, training.transform, training.response_name)
    return training
