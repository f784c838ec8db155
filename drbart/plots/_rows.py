"""Choosing the rows and responses to draw at, and naming them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from drbart._data.covariates import Covariate
from drbart._data.decode import decode_column, decode_covariates
from drbart._errors import InputError, suggest
from drbart._results.fit import Fit, FitInternals
from drbart._results.prediction import Prediction, query_of
from drbart._results.query import Query
from drbart._types import Floats
from drbart.plots._style import expect

_DRAWS, _ROUGH_DRAWS = 400, 64
_MOST_LEVELS = 12
_MOST_NAMED = 3

_NEAR = 0.05
"""How far a row may be from a given number, as a share of the range of the middle 90% of rows."""


def response_grid(prediction: Prediction, points: int = 200) -> Floats:
    """Over nearly all the probability of every row, short of very long tails."""
    query = query_of(prediction)
    if not query.covariates.varying:
        query = replace(query, shape=(1, min(_ROUGH_DRAWS, math.prod(query.shape))))
    levels = Prediction(query).pooled().quantile([0.002, 0.05, 0.95, 0.998]).values
    lowest, low = levels.reshape(-1, 4).min(0)[:2]
    high, highest = levels.reshape(-1, 4).max(0)[2:]
    reach = high - low
    return np.linspace(max(lowest, low - reach), min(highest, high + reach), points)


def describe_value(covariate: Covariate, value: float) -> str:
    (shown,) = pd.Series(decode_column(covariate, np.array([value])))
    if pd.isna(shown):
        return "missing" if np.isnan(value) else "new level"
    if covariate.kind == "number":
        return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e9 else f"{value:.4g}"
    return str(shown.round("s") if not covariate.levels else shown).removesuffix(" 00:00:00")


def describe_rows(query: Query) -> list[str | None]:
    """By their index if it is text, or else by the covariates in which they differ."""
    index, values = query.index, query.covariates.values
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
class Slice:
    """Rows along one covariate, with the others held fixed."""

    covariate: Covariate
    values: Floats
    observed: Floats
    """The covariate in the training rows."""
    matching: NDArray[np.bool_]
    """Which training rows have the values given in `at`, or values near them."""
    prediction: Prediction
    note: str
    """Where the others are held."""

    @classmethod
    def of(cls, fit: Fit, name: str | None, at: Mapping[str, Any] | None, points: int) -> Self:
        expect(fit, Fit, "a fit")
        training = FitInternals(fit).training
        names = [covariate.name for covariate in training.codebook if covariate.kind != "unused"]
        if name is None and len(names) != 1:
            raise InputError(
                f"Name the covariate to plot along. {suggest('', names, 'covariates')}"
            )
        name, at = names[0] if name is None else name, {} if at is None else at
        expect(name, str, "the name of one covariate")
        expect(at, Mapping, "a dict of covariates' values as at=")
        for unknown in {name, *at} - set(names):
            hint = suggest(unknown, names, "covariates")
            raise InputError(f"The fit uses no covariate {unknown!r}. {hint}")
        if name in at or not all(np.ndim(value) == 0 for value in at.values()):
            raise InputError(f"at= holds other covariates than {name!r}, at one value each.")

        position, population = training.covariate_names.index(name), training.population
        covariate = training.codebook[position]
        values = _spread(covariate, training.covariates[:, position], points)
        typical = [_typical(*pair) for pair in zip(training.codebook, population.T, strict=True)]
        rows = np.tile(typical, (len(values), 1))
        rows[:, position] = values
        prediction = fit.predict({**decode_covariates(training, rows), **at}, draws=_DRAWS)
        fixed = query_of(prediction).covariates.values[0]
        matching = np.ones(len(training), bool)
        for j in map(training.covariate_names.index, at):
            matching &= _near(training.codebook[j], training.covariates[:, j], fixed[j])
        held = [
            f"{other.name} = {describe_value(other, value)}"
            for other, value in zip(training.codebook, fixed, strict=True)
            if other.name != name and other.kind != "unused"
        ]
        note = f"at {', '.join(held)}" if held else ""
        if len(note) > 70:
            note = f"other covariates at {'given or ' * bool(at)}typical values"
        return cls(covariate, values, training.covariates[:, position], matching, prediction, note)

    @property
    def discrete(self) -> bool:
        """Whether nothing lies between the values."""
        return bool(self.covariate.levels) or len(self.values) <= 2

    @property
    def names(self) -> list[str]:
        values = self.values
        if self.covariate.kind == "number" and not np.isin(values, self.observed).all():
            # A grid is named to a tenth of its step, so that 0.0003 beside 0.14 reads as 0.
            values = values.round(1 - math.floor(math.log10(values[1] - values[0]))) + 0.0
        return [describe_value(self.covariate, value) for value in values]

    def place(self, values: Floats) -> Any:
        """On an axis. Discrete values are at 0, 1, 2 and so on, and NaN if they are not shown."""
        if self.discrete:
            found = pd.Index(self.values).get_indexer(values)
            return np.where(found < 0, np.nan, found)
        return decode_column(self.covariate, values) if self.covariate.kind == "date" else values


def _near(covariate: Covariate, column: Floats, value: float) -> NDArray[np.bool_]:
    """Which rows have this level, or lack a value as this does, or have a number close to it."""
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


def _typical(covariate: Covariate, column: Floats) -> float:
    """The commonest level, or the median."""
    present = column[~np.isnan(column)]
    if not len(present):
        return np.nan
    if covariate.kind == "category":
        return float(np.bincount(present.astype(int)).argmax())
    return float(np.quantile(present, 0.5, method="lower"))


def _spread(covariate: Covariate, column: Floats, points: int) -> Floats:
    """The commonest levels, every value if they are few, or an even grid short of outliers."""
    present = column[~np.isnan(column)]
    distinct, counts = np.unique(present, return_counts=True)
    if covariate.levels:
        return np.sort(distinct[np.argsort(-counts, kind="stable")[: min(points, _MOST_LEVELS)]])
    if len(distinct) <= points:
        return distinct
    low, high = np.quantile(distinct, [0.02, 0.98])
    near = distinct[np.abs(distinct - (low + high) / 2) <= high - low]
    return np.linspace(near[0], near[-1], points)
