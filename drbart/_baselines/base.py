"""`Baseline`: what each competing method writes, and the declaration that they all share."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import jax
import numpy as np
import numpyro
import xarray as xr
from jax import Array
from jaxtyping import Float
from pydantic import Field, model_validator

from drbart._baselines.design import Arrays, Data, Design
from drbart._baselines.mixture import Mixture
from drbart._baselines.sampler import BaselineSampler, restore
from drbart._data.covariates import match_covariates
from drbart._data.new_rows import open_new_table, warn_of_extrapolation
from drbart._data.training import Training
from drbart._errors import InputError
from drbart._model import Model
from drbart._run.run import Run, Settings
from drbart._run.sampler import Lengths
from drbart._run.stepwise import Stepper
from drbart._spec.base import Count, Number
from drbart._tables.sheet import Table
from drbart._types import NamedArrays

Moderate = Annotated[Number, Field(ge=1e-2, le=1e3)]
"""The type of a setting that is a scale, a shape or degrees of freedom."""

ComponentCount = Annotated[Count, Field(ge=2, le=500)]

FLOOR = "δ = a floor found from tied values"
"""A line of the printed form of each model that uses `floor_of`."""

_LACKING = {
    "censoring": "every response is then taken as observed",
    "weights": "every row then counts the same",
    "resolution": "tied responses then set a floor on the bandwidth",
    "support": "counts are then fitted as a continuous response",
    "atoms": "a point mass is then fitted as a narrow peak",
}


class Baseline(Model):
    """A model under whose every draw y given x is a mixture of normals.

    A family adds its settings, and the members below that raise `NotImplementedError`. Those see
    standardised arrays. A `draw` has a value for each unknown, and `fixed` is from `_constants`.
    """

    _lengths: ClassVar[Lengths]
    """For up to 1,000 rows times covariates. The cap falls for more."""

    def _formula(self) -> str:
        """The printed form, from `_page`."""
        raise NotImplementedError

    def _constants(self, x: Design, y: Float[np.ndarray, "row"]) -> Arrays:
        """The numbers that the prior takes from the data. They are saved with the fit."""
        raise NotImplementedError

    def _stepper(self, data: Data, warmup: int) -> Stepper[Any]:
        """The sweeps of a chain, which may adapt during the first `warmup` of them."""
        raise NotImplementedError

    def _mixture(self, draw: Arrays, x: Design, fixed: Arrays) -> Mixture:
        """The distribution of y at each row of x, under one draw. It is traced by JAX."""
        raise NotImplementedError

    def _mixture_size(self) -> int:
        """The number of components in `_mixture`."""
        raise NotImplementedError

    def _draw_size(self, x: Design) -> int:
        """Roughly how many numbers a draw holds."""
        raise NotImplementedError

    def _summaries(self, draws: NamedArrays, spread: float) -> NamedArrays:
        """The hyperparameters that no relabelling of components changes, for `idata.posterior`.

        Each is (chain, draw) or (chain, draw, covariate). `spread` is the response's unit.
        """
        raise NotImplementedError

    def _complaint(self, draws: NamedArrays) -> str | None:
        """A warning, if these draws (chain, draw, ...) show that a setting is too small."""
        return None

    def _upgraded(self, state: NamedArrays, last: NamedArrays) -> NamedArrays:
        """A chain's state for today's sweeps, from its saved state and its last draw."""
        return state

    def _resolved(self, covariates: int) -> Self:
        """The model with the defaults that depend on the number of covariates written out."""
        return self

    @model_validator(mode="after")
    def _refuse_what_is_lacking(self) -> Self:
        for name, otherwise in _LACKING.items():
            if setting := getattr(self, name):
                what = f"support={setting!r}" if name == "support" else repr(name)
                raise InputError(
                    f"{self.family.upper()} does not support {what}. Use DRBART, which does, "
                    f"or leave {name!r} out: {otherwise}."
                )
        return self

    def _page(self, title: str, *formulas: str) -> str:
        lines = [
            f"y = {self._modelled_name()}",
            *self._describe_columns(),
            "y and the numbers in x are standardised; p counts the covariates",
            "",
            *formulas,
        ]
        return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])

    def _bind(self, data: Table, settings: Settings, **options: Any) -> BaselineSampler:
        return BaselineSampler.bind(self, data, settings.num_warmup)

    def _restore(self, training: Training, groups: Mapping[str, xr.Dataset]) -> Run[Any, Any]:
        return restore(self, training, groups)


class NumPyroBaseline(Baseline):
    """A baseline that is also written as a NumPyro model."""

    def _numpyro(self, x: Design, y: Float[Array, "row"] | None, fixed: Arrays) -> Arrays:
        """The NumPyro model. It observes y unless that is None, and returns its `draw`."""
        raise NotImplementedError

    def numpyro_model(self, data: Table) -> Callable[..., None]:
        """The NumPyro model that `fit` samples, with these rows standardised and bound to it.

        Called with no argument, it observes `data`. Called with a table of covariates, it draws a
        response for each row at the site "prediction": in the response's units, or if the model
        has a transform, in that of the transformed response.
        """
        return _BoundModel(BaselineSampler.bind(self, data, None))


class _BoundModel:
    """What `numpyro_model` returns. It is a class so that it can be pickled."""

    def __init__(self, sampler: BaselineSampler) -> None:
        self._sampler = sampler

    def __call__(self, rows: Table | None = None) -> None:
        model, training, scaling = (
            self._sampler.model,
            self._sampler.training,
            self._sampler.scaling,
        )
        assert isinstance(model, NumPyroBaseline)
        x, y, fixed = jax.device_put(self._sampler.data)
        draw = model._numpyro(x, y if rows is None else None, fixed)
        if rows is None:
            return
        sheet = open_new_table(rows, training)
        covariates = match_covariates(sheet, training.codebook, training.covariates)
        warn_of_extrapolation(covariates.values, training)
        if covariates.unseen is not None:
            raise InputError(
                "The NumPyro model cannot predict at a new level or a gap. Remove those rows."
            )
        mixture = model._mixture(draw, scaling.design(covariates.values), fixed)
        standard = numpyro.sample("standardised_prediction", mixture)
        numpyro.deterministic("prediction", scaling.centre[-1] + scaling.spread[-1] * standard)
