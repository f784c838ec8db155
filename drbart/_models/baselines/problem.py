"""A baseline posed on a table: the standardised rows, and the constants of its prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np
import numpyro
import xarray as xr

from drbart._baselines import dpmm, drgp, psbpm, sbartds
from drbart._baselines.method import Arrays, Data, Method
from drbart._baselines.scaling import FARTHEST, Scaling
from drbart._data.covariates import match_covariates
from drbart._data.new_rows import open_new_table, warn_of_extrapolation
from drbart._data.training import Training, read_training
from drbart._errors import DataWarning, InputError, counted, listing, warn
from drbart._results.arrays import from_dataset, to_dataset
from drbart._spec.baselines import BaselineSpec
from drbart._tables.sheet import Table

_METHODS = {
    "drgp": drgp.METHOD,
    "dpmm": dpmm.METHOD,
    "psbpm": psbpm.METHOD,
    "sbartds": sbartds.METHOD,
}
MAX_COLUMNS = 300


@dataclass(frozen=True)
class Problem:
    model: BaselineSpec
    training: Training
    scaling: Scaling
    fixed: Arrays

    @classmethod
    def pose(cls, model: BaselineSpec, data: Table) -> Self:
        training = read_training(data, model)
        _refuse_gaps(model, training)
        scaling = Scaling.learn(training)
        _refuse_width(model, training, scaling)
        model = training.complete(model)._resolved(len(scaling.used))
        x, y = scaling.design(training.covariates), scaling.response(training.modelled)
        if wild := np.count_nonzero(np.abs(y) == FARTHEST):
            warn(
                f"Column {model.response!r} has {counted(wild, 'value')} more than {FARTHEST:g} "
                "standard deviations from the rest, fitted as if at that distance. Correct them, "
                'or use transform="asinh".',
                DataWarning,
            )
        # As arrays, which is how a file gives them back, so that both use one compiled program.
        fixed = jax.tree.map(np.asarray, _METHODS[model.family].fix(x, y, model))
        return cls(model, training, scaling, fixed)

    @classmethod
    def restore(
        cls, model: BaselineSpec, training: Training, groups: Mapping[str, xr.Dataset]
    ) -> Self:
        scaling = Scaling(**from_dataset(groups["schema"]))
        return cls(model, training, scaling, from_dataset(groups["prior_constants"]))

    def groups(self) -> dict[str, xr.Dataset]:
        return {
            "schema": to_dataset(self.scaling._asdict()),
            "prior_constants": to_dataset(self.fixed),
        }

    @property
    def method(self) -> Method:
        return _METHODS[self.model.family]

    @cached_property
    def settings(self) -> BaselineSpec:
        """The model without its columns' names, so that what is compiled serves other tables."""
        unnamed = dict.fromkeys(("covariates", "categorical", "transform", "bounds"))
        return self.model._replace(response="y", **unnamed)

    @cached_property
    def data(self) -> Data:
        x = self.scaling.design(self.training.covariates)
        return Data(x, self.scaling.response(self.training.modelled), self.fixed)

    def numpyro_model(self, rows: Table | None = None) -> None:
        """As `NumPyroBaseline.numpyro_model` describes."""
        assert self.method.model is not None
        x, y, fixed = jax.device_put(self.data)
        draw = self.method.model(x, y if rows is None else None, fixed, self.settings)
        if rows is None:
            return
        training = self.training
        sheet = open_new_table(rows, training)
        covariates = match_covariates(sheet, training.codebook, training.covariates)
        warn_of_extrapolation(covariates.values, training)
        if covariates.unseen is not None:
            raise InputError(
                "The NumPyro model cannot predict at a new level or a gap. Remove those rows."
            )
        mixture = self.method.mixture(
            draw, self.scaling.design(covariates.values), fixed, self.settings
        )
        standard = numpyro.sample("standardised_prediction", mixture)
        centre, spread = self.scaling.centre[-1], self.scaling.spread[-1]
        numpyro.deterministic("prediction", centre + spread * standard)


def _refuse_gaps(model: BaselineSpec, training: Training) -> None:
    if names := [c.name for c in training.codebook if c.gaps and c.kind != "category"]:
        raise InputError(
            f"{model.family.upper()} does not support gaps in numeric covariates, and there are "
            f"some in {listing(names)}. Fill them, drop those rows, or use DRBART, which does."
        )


def _refuse_width(model: BaselineSpec, training: Training, scaling: Scaling) -> None:
    columns = len(scaling.numbers) + scaling.levels.sum()
    if columns <= MAX_COLUMNS:
        return
    remedy = "List fewer covariates"
    if scaling.levels.sum() > len(scaling.numbers):
        widest = training.covariate_names[scaling.categories[scaling.levels.argmax()]]
        remedy = f"Merge the rare levels of {widest!r}, list fewer covariates"
    raise InputError(
        f"The covariates make {columns:,} columns, counting each level of a category, and "
        f"{model.family.upper()} takes at most {MAX_COLUMNS}. {remedy}, or use DRBART."
    )
