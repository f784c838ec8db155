"""Choosing the rows to draw at, and naming them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from drbart._data.covariates import Covariate, decode_column, describe_value
from drbart._data.training import Training, decode_covariates
from drbart._errors import InputError, suggest
from drbart._results.fit import Fit, FitInternals
from drbart._results.prediction import Prediction, query_of
from drbart._results.query import Query
from drbart.plots._style import expect

_DRAWS = 400
"""How many posterior draws a slice is plotted from."""

_MOST_LEVELS = 12
_MOST_NAMED = 3
"""The most covariates that a curve's label lists."""

_NEAR = 0.05
"""How far a row may be from a given number, as a share of the range of the middle 90% of rows."""


def describe_rows(query: Query) -> list[str | None]:
    """A label for each row: its index if that is text, or else the covariates that differ."""
    index, values = query.index, query.covariates.values
    if query.dim not in ("row", None):
        return [f"{query.dim} = {label}" for label in index]
    if len(index) == 1:
        return [index[0] if isinstance(index[0], str) else None]
    differing = [j for j, column in enumerate(values.T) if len(np.unique(column)) > 1]
    named = all(isinstance(label, str) for label in index)
    if named or query.covariates.varying or not 0 < len(differing) <= _MOST_NAMED:
        return [label if named else f"row {label}" for label in index]
    codebook = query.training.codebook
    return [
        ", ".join(f"{codebook[j].name} = {describe_value(codebook[j], row[j])}" for j in differing)
        for row in values
    ]


@dataclass(frozen=True)
class Axis:
    """The values of one covariate at which to plot."""

    covariate: Covariate
    values: Float[np.ndarray, "point"]
    """Those values, as they are coded."""
    observed: Float[np.ndarray, "row"]
    """Its coded value in each training row."""

    @staticmethod
    def along(training: Training, name: str | None, points: int) -> "Axis":
        """Up to `points` values of the covariate `name`, or with None, of the only one."""
        if name is None and len(names := training.used_names) != 1:
            hint = suggest("", names, "covariates")
            raise InputError(f"Name the covariate to plot along. {hint}")
        position = training.position_of(training.used_names[0] if name is None else name)
        covariate, observed = training.codebook[position], training.covariates[:, position]
        return Axis(covariate, _values_to_plot(covariate, observed, points), observed)

    @property
    def discrete(self) -> bool:
        """Whether the values are levels, or at most two numbers, so that no curve joins them."""
        return bool(self.covariate.levels) or len(self.values) <= 2

    @property
    def names(self) -> list[str]:
        """A tick label for each value."""
        values = self.values
        if self.covariate.kind == "number" and not np.isin(values, self.observed).all():
            # A grid's labels are rounded to a tenth of its step, so 0.0003 beside 0.14 is 0.
            values = values.round(1 - math.floor(math.log10(values[1] - values[0]))) + 0.0
        return [describe_value(self.covariate, value) for value in values]

    def place(self, values: Float[np.ndarray, "value"]) -> Any:
        """The values' positions on an axis. Discrete ones are 0, 1, 2, ..., or NaN if not shown."""
        if self.discrete:
            found = pd.Index(self.values).get_indexer(values)
            return np.where(found < 0, np.nan, found)
        return decode_column(self.covariate, values) if self.covariate.kind == "date" else values


@dataclass(frozen=True)
class Slice(Axis):
    """Rows along one covariate, with the others held fixed."""

    matching: Bool[np.ndarray, "row"]
    """Which training rows have the values given in `at`, or values near them."""
    prediction: Prediction
    note: str
    """A caption that says at which values the other covariates are held."""

    @classmethod
    def of(cls, fit: Fit, name: str | None, at: Mapping[str, Any] | None, points: int) -> Self:
        """Up to `points` rows along the covariate `name`. Any not in `at` take typical values."""
        expect(fit, Fit, "a fit")
        training, at = FitInternals(fit).training, {} if at is None else at
        axis = Axis.along(training, name, points)
        expect(at, Mapping, "a dict of covariates' values as at=")
        name, given = axis.covariate.name, [training.position_of(other) for other in at]
        if name in at or not all(np.ndim(value) == 0 for value in at.values()):
            raise InputError(f"at= holds other covariates than {name!r}, at one value each.")

        columns = zip(training.codebook, training.population.T, strict=True)
        rows = np.tile([_typical(*pair) for pair in columns], (len(axis.values), 1))
        rows[:, training.position_of(name)] = axis.values
        prediction = fit.predict({**decode_covariates(training, rows), **at}, draws=_DRAWS)
        fixed = query_of(prediction).covariates.values[0]
        matching = np.ones(len(training), bool)
        for j in given:
            matching &= _near(training.codebook[j], training.covariates[:, j], fixed[j])
        held = [
            f"{other.name} = {describe_value(other, value)}"
            for other, value in zip(training.codebook, fixed, strict=True)
            if other.name != name and other.kind != "unused"
        ]
        note = f"at {', '.join(held)}" if held else ""
        if len(note) > 70:
            note = f"other covariates at {'given or ' * bool(at)}typical values"
        return cls(axis.covariate, axis.values, axis.observed, matching, prediction, note)


def _near(
    covariate: Covariate, column: Float[np.ndarray, "row"], value: float
) -> Bool[np.ndarray, "row"]:
    """Which rows match a value: with the same level, a nearby number, or both missing."""
    present = column[~np.isnan(column)]
    if np.isnan(value):
        return np.isnan(column)
    distinct = np.unique(present)
    if (
        covariate.levels
        or not len(distinct)
        or (len(distinct) <= _MOST_LEVELS and value in distinct)
    ):
        return np.equal(column, value)
    return np.abs(column - value) <= _NEAR * np.ptp(np.quantile(present, [0.05, 0.95]))


def _typical(covariate: Covariate, column: Float[np.ndarray, "row"]) -> float:
    """The commonest level, or the median. No group is typical, so a missing label asks for any."""
    present = column[~np.isnan(column)]
    if not len(present) or covariate.kind == "group":
        return np.nan
    if covariate.kind == "category":
        return float(np.bincount(present.astype(int)).argmax())
    return float(np.quantile(present, 0.5, method="lower"))


def _values_to_plot(
    covariate: Covariate, column: Float[np.ndarray, "row"], points: int
) -> Float[np.ndarray, "point"]:
    """The values to plot at: the commonest levels, all if few, or a grid that omits outliers."""
    present = column[~np.isnan(column)]
    distinct, counts = np.unique(present, return_counts=True)
    if covariate.levels:
        return np.sort(distinct[np.argsort(-counts, kind="stable")[: min(points, _MOST_LEVELS)]])
    if len(distinct) <= points:
        return distinct
    low, high = np.quantile(distinct, [0.02, 0.98])
    near = distinct[np.abs(distinct - (low + high) / 2) <= high - low]
    return np.linspace(near[0], near[-1], points)
