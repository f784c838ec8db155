"""The rows that a model is fitted to, checked once and kept with the fit."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from drbart._data.covariates import Codebook, Covariate, decode_column, learn_covariates
from drbart._data.informative import warn_of_informative_covariates
from drbart._data.linear import LeastSquares, least_squares
from drbart._data.monitored import monitored_rows
from drbart._data.response import Response, check_range, check_variety, known_rows, read_response
from drbart._data.support import check_support, ends_of, rounding_step, with_found_atoms
from drbart._data.survival import visible_range
from drbart._data.taper import taper
from drbart._data.ties import TRIMMED_SHARE, trimmed_range
from drbart._data.transform import IDENTITY, Transform, transform_of
from drbart._data.weights import read_weights, rows_by_weight, scaled_weights
from drbart._data.wild import Warped, typical_range
from drbart._errors import InputError, counted, suggest
from drbart._spec.model import ModelSpec, special_columns
from drbart._tables.column import UNRECORDED, Notation
from drbart._tables.sheet import Sheet, Table, open_table

Model = TypeVar("Model", bound=ModelSpec)

MIN_ROWS = 10


@dataclass(frozen=True)
class Training:
    """The training rows as arrays, with the summaries of them that priors and starts use."""

    response_name: str
    response: Response
    transform: Transform
    """The model's transform, followed by a taper if an atom ends the support, and then by a warp
    if the response has wild values."""
    codebook: Codebook
    covariates: Float[np.ndarray, "row covariate"]
    """The covariates, coded as the codebook describes."""
    index: pd.Index
    """The labels that the rows had in the user's table."""
    weights: Float[np.ndarray, "row"] | None = None
    """The survey weights, scaled to a mean of one."""
    copies: Int[np.ndarray, "row"] | None = None
    """How many times the likelihood repeats each row. Only a weighted fit from the first release
    has these."""
    notations: Mapping[str, Notation] = field(default_factory=dict)
    """How each column was written, by name."""
    monitored: Float[np.ndarray, "point covariate"] | None = None
    """The `representative_rows` as they were saved, if the fit was loaded from a file."""
    extrapolated: frozenset[str] = frozenset()
    """The covariates in which a row to predict may lie far outside the training range."""
    combined: tuple[tuple[str, ...], ...] = ()
    """The sets of several columns whose combinations are groups."""

    def __len__(self) -> int:
        return len(self.index)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.codebook)

    @property
    def used_names(self) -> list[str]:
        """The covariates, less any that were empty or looked like identifiers."""
        return [covariate.name for covariate in self.codebook if covariate.kind != "unused"]

    def position_of(self, name: object) -> int:
        """The place in the codebook of a covariate that a user has named."""
        if not isinstance(name, str):
            raise InputError(f"Give the name of one covariate, not a {type(name).__name__}.")
        if name not in self.used_names:
            hint = suggest(name, self.used_names, "covariates")
            raise InputError(f"The fit uses no covariate {name!r}. {hint}")
        return self.covariate_names.index(name)

    @cached_property
    def continuous(self) -> Self:
        """The rows that were not observed at an atom. Only these have a modelled response."""
        if not self.response.atoms:
            return self
        rows = ~self.response.at_atom
        return replace(
            self,
            response=replace(self.response[rows], atoms=()),
            covariates=self.covariates[rows],
            index=self.index[rows],
            weights=None
            if self.weights is None
            else self.weights[rows] / self.weights[rows].mean(),
        )

    @cached_property
    def modelled(self) -> Float[np.ndarray, "row"]:
        """The response after its transform. A censored row has a rough value instead."""
        assert not self.response.atoms, "only the continuous part has a modelled response"
        return self.response.stand_in(self.transform)

    @cached_property
    def population(self) -> Float[np.ndarray, "copy covariate"]:
        """The covariates, with each row repeated in proportion to its weight."""
        if self.copies is not None:
            return np.repeat(self.covariates, self.copies, axis=0)
        if self.weights is None:
            return self.covariates
        return self.covariates[rows_by_weight(self.weights)]

    @cached_property
    def visible_range(self) -> tuple[float, float]:
        """The lowest detection limit and the last follow-up. Censoring hides what lies beyond."""
        return visible_range(self.response, self.transform)

    @cached_property
    def typical_range(self) -> tuple[float, float]:
        """The range of the modelled responses that are not wild. A warp does not move those."""
        return typical_range(self.response.stand_in(self.transform.declared))

    @cached_property
    def trimmed_range(self) -> tuple[float, float]:
        """The modelled response's range, without its outer 1% at each end.

        That is 1% of the rows or of the distinct values, whichever leaves the wider range. After a
        warp nothing is trimmed: the outliers are then near, and trees should reach them.
        """
        if isinstance(self.transform, Warped):
            return float(self.modelled.min()), float(self.modelled.max())
        low, high = trimmed_range(self.modelled)
        ordered = np.sort(self.modelled)
        trim = min(math.ceil(TRIMMED_SHARE * len(ordered)), len(ordered) // 2)
        return min(low, float(ordered[trim])), max(high, float(ordered[-1 - trim]))

    @cached_property
    def trimmed_fit(self) -> LeastSquares:
        """A linear fit to the modelled response, clipped to its trimmed and typical ranges."""
        clipped = self.modelled.clip(*self.trimmed_range).clip(*self.typical_range)
        return least_squares(self.codebook, self.covariates, clipped)

    @cached_property
    def full_fit(self) -> LeastSquares:
        """A linear fit to the modelled response as it stands."""
        return least_squares(self.codebook, self.covariates, self.modelled)

    def linear_fit(self, trimmed: bool) -> LeastSquares:
        return self.trimmed_fit if trimmed else self.full_fit

    @cached_property
    def representative_rows(self) -> Float[np.ndarray, "point covariate"]:
        """The covariates of the few rows at which convergence is monitored."""
        if self.monitored is not None:
            return self.monitored
        if self.continuous is not self:
            return self.continuous.representative_rows
        # Rounded, so that the order does not depend on the last digits.
        trend = np.round(self.trimmed_fit.trend / np.ptp(self.trimmed_range), 9)
        return monitored_rows(self.codebook, self.covariates, trend)

    def complete_column(self, name: str, term: str, missing_is_a_level: bool = True) -> Covariate:
        """A covariate that a term needs in every row. Only a category may have missing values."""
        position = self.covariate_names.index(name)
        covariate, missing = self.codebook[position], np.isnan(self.covariates[:, position])
        if covariate.kind == "unused":
            raise InputError(
                f"Column {name!r} is empty or looks like identifiers, so {term} cannot use it. "
                "Leave it out of that term."
            )
        if missing.any() and not (covariate.levels and missing_is_a_level):
            raise InputError(
                f"Column {name!r} is missing in {counted(missing.sum(), 'row')} (first at row "
                f"{self.index[missing.argmax()]}), and {term} needs a value in every row. Fill "
                "them in, remove those rows, or take the column out of that term."
            )
        return covariate

    def less(self, known: Float[np.ndarray, "row"]) -> Self:
        """The same rows, with what is left of the modelled response after a known part.

        A bound can lie far from where the known part puts its row. So a row that is censored on
        one side stands in with the most typical value that its bound allows.
        """
        lower, upper = (end - known for end in self.rough_bounds)
        closed, values = lower == upper, self.modelled - known
        values = np.clip(np.median(values[closed] if closed.any() else values), lower, upper)
        return replace(self, response=Response(values, values), transform=IDENTITY)

    @cached_property
    def rough_bounds(self) -> tuple[Float[np.ndarray, "row"], Float[np.ndarray, "row"]]:
        """The modelled response twice, but infinite on any side on which a row is open-ended."""
        ends, censored = self.response.telling_bounds(self.transform), self.response.censored
        lower, upper = (np.where(np.isinf(end) & censored, end, self.modelled) for end in ends)
        return lower, upper

    def seed_for(self, seed: int) -> int:
        """The seed of this table's chains, so that other tables get independent random numbers.

        It depends on the order and the spacing of the responses, but not on their units.
        """
        values = self.continuous.modelled
        spacing = np.round(2**12 * ((values - values.min()) / np.ptp(values)))
        pattern = np.stack([np.argsort(values, kind="stable"), spacing]).astype("<i8")
        digest = hashlib.sha256(seed.to_bytes(8, "little") + pattern.tobytes()).digest()
        return int.from_bytes(digest[:8], "little")

    def complete(self, model: Model) -> Model:
        """The model, with the covariates, the rounding step and the atoms that these rows gave."""
        found = {"resolution": self.response.resolution, "atoms": self.response.atoms}
        return model._replace(covariates=self.covariate_names, **found)


def read_training(data: Table, model: ModelSpec) -> Training:
    """The rows of a table that a model can be fitted to, after every check of them."""
    sheet, transform = open_table(data), transform_of(model)
    response, weights, absent = _read_rows(sheet, model)
    response = with_found_atoms(response, model)
    check_range(sheet, response, model)
    rows = known_rows(response, model, absent)
    names = _covariate_names(sheet, model)
    if weights is not None and model.weights is not None:
        weights = scaled_weights(weights[rows], model.weights, MIN_ROWS)
    if len(rows) < MIN_ROWS:
        raise InputError(
            f"The data has {counted(len(rows), 'row')}, too few to estimate a density. "
            f"Give at least {MIN_ROWS}."
        )
    response = response[rows]
    check_support(response, model)
    others = response[~response.at_atom]
    check_variety(others, transform, model.response)
    step = response.resolution or rounding_step(others.observed, model)
    categorical, groups = model.categorical or (), model._grouping_columns()
    codebook, covariates = learn_covariates(sheet, names, categorical, rows, groups)
    warn_of_informative_covariates(response, model.response, codebook, covariates)
    training = Training(
        model.response,
        replace(response, resolution=step),
        transform,
        codebook,
        covariates,
        sheet.index[rows],
        weights,
        notations=sheet.notations(),
        extrapolated=model._extrapolated_columns(),
        combined=model._combined_columns(),
    )
    if not response.atoms:
        return training
    rest = training.continuous
    tapered = taper(transform, ends_of(response), rest.modelled, rest.trimmed_fit.spread)
    return replace(training, transform=tapered)


def rows_to_fit(sheet: Sheet, model: ModelSpec) -> Bool[np.ndarray, "row"]:
    """Which rows of the table `read_training` keeps."""
    return _read_rows(sheet, model)[0].known


def decode_covariates(
    training: Training, values: Float[np.ndarray, "row covariate"]
) -> dict[str, Any]:
    """Coded covariates as columns of their own types, which would be coded the same way again.

    Times that had a time zone in fitting come back in UTC, and others without a zone.
    """
    columns = {}
    for covariate, column in zip(training.codebook, values.T, strict=True):
        decoded = decode_column(covariate, column)
        if covariate.kind == "date" and training.notations.get(covariate.name, UNRECORDED).zoned:
            decoded = pd.DatetimeIndex(decoded, tz="UTC").array
        columns[covariate.name] = decoded
    return columns


def decode_training(training: Training, model: ModelSpec) -> pd.DataFrame:
    """The training rows as a table again, with every column that the model reads."""
    response, columns = training.response, decode_covariates(training, training.covariates)
    columns[model.response] = np.where(response.censored, np.nan, response.lower)
    for side, name in model.censoring or ():
        if name is not None and side == "event":
            columns[model.response] = response.lower - response.counts * response.censored
            columns[name] = ~response.censored
        elif name is not None:
            bound = getattr(response, side)
            columns[name] = np.where(response.censored & np.isfinite(bound), bound, np.nan)
    if model.weights is not None:
        columns.setdefault(model.weights, training.weights)
    return pd.DataFrame(columns, training.index)


def _read_rows(
    sheet: Sheet, model: ModelSpec
) -> tuple[Response, Float[np.ndarray, "row"] | None, Bool[np.ndarray, "row"]]:
    """Every row's response and weight, and which rows are absent because their weight is zero."""
    response = read_response(sheet, model, model.censoring)
    if model.weights is None:
        return response, None, np.zeros(len(sheet), bool)
    weights = read_weights(sheet, model.weights, response.known)
    absent = weights == 0
    lower, upper = (
        np.where(absent, -np.inf, response.lower),
        np.where(absent, np.inf, response.upper),
    )
    return replace(response, lower=lower, upper=upper), weights, absent


def _covariate_names(sheet: Sheet, model: ModelSpec) -> list[str]:
    """The listed covariates, or else all the spare columns, and any that terms name."""
    if model.covariates is not None:
        return list(dict.fromkeys(model.covariates + model._term_columns()))
    taken = dict(special_columns(model))
    names = [name for name in sheet.names if name not in taken]
    names += [name for name in model._term_columns() if name not in names]
    for name in set(model.categorical or ()) - set(names):
        raise InputError(
            f"{name!r} is declared categorical, but is not among the data's covariates. "
            + suggest(name, names, "covariates")
        )
    return names
