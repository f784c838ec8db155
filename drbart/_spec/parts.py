"""The parts that a model is composed of."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drbart._errors import InputError
from drbart._spec.base import Columns, Count, Number, Value

_Positive = Annotated[Number, Field(gt=0)]
_Moderate = Annotated[Number, Field(ge=1e-3, le=1e6)]
_Floor = Annotated[Number, Field(ge=0)] | Literal["auto"]
Softness = Annotated[Number, Field(ge=1e-9, le=100)]


class Forest(Value):
    """A sum of regression trees, for the location, the log variance or the tilt of u.

    The model's preset fills every setting that is left at None.

    Attributes:
        trees: How many trees.
        latent: Whether trees may split on the latent u, which is what shapes the density.
            A tilt never does.
        covariates: The covariates that trees may split on; None for all of the model's.
        max_depth: The greatest depth of a leaf; the root is at depth 0.
        split_probability: The prior probability that the root splits (the paper's α).
        depth_penalty: At depth d that probability is divided by (1 + d) to this power (β).
        min_leaf_rows: The least expected number of rows in a leaf.
        sparse: Whether to learn how often each variable is split on, under a Dirichlet prior.
        soft: Location only. Whether a split shares each row between its sides by a logistic gate,
            which makes the forest smooth. Categories and gaps still split hard.
        softness: With `soft`. The prior mean of each tree's bandwidths, as a fraction of a
            variable's ranks.
        shrinkage: Location and tilt (k). The location's prior standard deviation is the
            response's range over twice this, and the tilt's is one over this.
        learn_leaf_scale: Location and tilt. Whether that is instead the scale of a half-Cauchy.
        log_variance_precision: Scale only (a0). The prior precision of the forest.
        bandwidth: Scale only (σ0). The base standard deviation, in the response's units.
        bandwidth_fraction: Scale only. Without `bandwidth`, σ0 is this fraction of the standard
            deviation of least-squares residuals.
        learn_bandwidth: Scale only. Whether σ0 is instead the guess in an inverse gamma prior.
        bandwidth_df: Scale only (ν). That prior's degrees of freedom.
        min_bandwidth: Scale only. A floor, in the response's units, whose square is added to
            every variance; "auto" finds it from ties and rounding, and is zero without them.

    Under a transform, "the response's units" are those of the transformed response.
    """

    kind: Literal["forest"] = "forest"
    trees: Annotated[Count, Field(ge=1, le=10_000)] | None = None
    latent: bool = True
    covariates: Columns | None = None
    max_depth: Annotated[Count, Field(ge=1, le=10)] | None = None
    split_probability: Annotated[Number, Field(ge=1e-6, le=0.999999)] | None = None
    depth_penalty: Annotated[Number, Field(ge=0, le=20)] | None = None
    min_leaf_rows: Annotated[Count, Field(ge=0, le=10**9)] | None = None
    sparse: bool | None = None
    soft: bool = False
    softness: Softness | None = None
    shrinkage: _Moderate | None = None
    learn_leaf_scale: bool | None = None
    log_variance_precision: _Moderate | None = None
    bandwidth: _Positive | None = None
    bandwidth_fraction: _Moderate | None = None
    learn_bandwidth: bool | None = None
    bandwidth_df: _Moderate | None = None
    min_bandwidth: _Floor | None = None

    @model_validator(mode="after")
    def _check_softness(self) -> Self:
        if self.softness is not None and not self.soft:
            raise InputError("'softness' is a setting of soft trees. Add soft=True, or remove it.")
        return self


class Constant(Value):
    """One variance for all rows and all u, with an inverse gamma prior.

    Attributes:
        bandwidth: The prior's guess at the standard deviation (√ξ), in the response's units.
        bandwidth_fraction: Without `bandwidth`, the guess is this fraction of the standard
            deviation of least-squares residuals.
        bandwidth_df: The prior's degrees of freedom (ν).
        min_bandwidth: A floor under the standard deviation, as for `Forest`.
    """

    kind: Literal["constant"] = "constant"
    bandwidth: _Positive | None = None
    bandwidth_fraction: _Moderate | None = None
    bandwidth_df: _Moderate | None = None
    min_bandwidth: _Floor | None = None


class Censoring(Value):
    """The columns that bound the true response where it was not observed.

    A row with any bound is censored, and its response is then ignored and may be empty.

    Attributes:
        lower: The response is at least this column's value. Alone, that is right censoring.
        upper: The response is at most this column's value. Alone, that is left censoring.
    """

    lower: str | None = None
    upper: str | None = None

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.lower == self.upper:
            raise InputError("Censoring needs a column for lower, for upper, or one for each.")
        return self


LOCATION_ONLY = ("shrinkage", "learn_leaf_scale")
SCALE_ONLY = (
    "log_variance_precision",
    "bandwidth",
    "bandwidth_fraction",
    "learn_bandwidth",
    "bandwidth_df",
    "min_bandwidth",
)
