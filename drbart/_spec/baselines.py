"""The declarations of the paper's competing methods."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drbart._errors import InputError
from drbart._spec.base import Count, Number, Softness
from drbart._spec.model import ModelSpec

_Moderate = Annotated[Number, Field(ge=1e-2, le=1e3)]
_Components = Annotated[Count, Field(ge=2, le=500)]

_LACKING = {
    "censoring": "every response is then taken as observed",
    "weights": "every row then counts the same",
    "resolution": "tied responses then set a floor on the bandwidth",
}


class BaselineSpec(ModelSpec):
    @model_validator(mode="after")
    def _refuse_what_is_lacking(self) -> Self:
        for name, otherwise in _LACKING.items():
            if getattr(self, name) is not None:
                raise InputError(
                    f"{self.family.upper()} does not support {name!r}. Use DRBART, which does, "
                    f"or leave {name!r} out: {otherwise}."
                )
        return self

    def _resolved(self, covariates: int) -> Self:
        """With the defaults that depend on the number of covariates written out."""
        return self


class DRGPSpec(BaselineSpec):
    family: Literal["drgp"] = "drgp"
    inducing_points: Annotated[Count, Field(ge=1, le=1000)] | None = None
    latent_points: Annotated[Count, Field(ge=2, le=100)] = 11
    quadrature_nodes: Annotated[Count, Field(ge=8, le=1024)] = 48
    relevance_scale: _Moderate = 1.0
    bandwidth_fraction: _Moderate = 0.25
    bandwidth_df: _Moderate = 3.0

    def _resolved(self, covariates: int) -> Self:
        return self._filled({"inducing_points": min(16 * max(covariates, 1), 64)})


class DPMMSpec(BaselineSpec):
    family: Literal["dpmm"] = "dpmm"
    components: _Components = 40
    concentration_shape: _Moderate = 2.0
    concentration_rate: _Moderate = 1.0
    covariance_df: Annotated[Number, Field(ge=1, le=1e3)] = 2.0


class PSBPMSpec(BaselineSpec):
    family: Literal["psbpm"] = "psbpm"
    components: _Components = 12
    relevance_scale: _Moderate = 1.0
    bandwidth_df: _Moderate = 3.0


class SBARTDSSpec(BaselineSpec):
    family: Literal["sbartds"] = "sbartds"
    trees: Annotated[Count, Field(ge=1, le=1000)] = 50
    max_depth: Annotated[Count, Field(ge=1, le=8)] = 4
    softness: Softness = 0.1
    amplitude: _Moderate = 1.5
    length_scale: _Moderate = 0.64
    quadrature_nodes: Annotated[Count, Field(ge=32, le=4096)] = 128
