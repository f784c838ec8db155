"""DPMM: a Dirichlet process mixture of joint normals, after Müller, Erkanli and West (1996)."""

from typing import Annotated, Literal

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from pydantic import Field

from drbart._baselines.base import FLOOR, ComponentCount, Moderate, NumPyroBaseline
from drbart._baselines.design import Arrays, Data, Design
from drbart._baselines.dpmm import gibbs, joint
from drbart._baselines.mixture import Mixture
from drbart._baselines.steppers import Gibbs
from drbart._run.sampler import Lengths
from drbart._spec.base import Number
from drbart._types import NamedArrays

_MOST_LEFT_OVER = 0.01


class DPMM(NumPyroBaseline):
    """A Dirichlet process mixture of normals on (x, y) jointly. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        components: Where the process is truncated. A fit warns if this is too few.
        concentration_shape: Of the gamma prior on the process's concentration.
        concentration_rate: Of the same.
        covariance_df: The inverse Wishart's degrees of freedom beyond its dimension. More makes
            the components' covariances more alike.
    """

    family: Literal["dpmm"] = "dpmm"
    components: ComponentCount = 40
    concentration_shape: Moderate = 2.0
    concentration_rate: Moderate = 1.0
    covariance_df: Annotated[Number, Field(ge=1, le=1e3)] = 2.0

    _lengths = Lengths(warmup=2000, first=8000, cap=300_000)

    def _formula(self) -> str:
        df = self.covariance_df
        return self._page(
            "DPMM",
            f"(x, y) ~ Σ_h w_h·Normal(μ_h, Σ_h + diag δ²),  h = 1, ..., {self.components}",
            "w_h = v_h·Π_{l<h} (1 - v_l),  v_h ~ Beta(1, α),"
            f"  α ~ Gamma({self.concentration_shape:g}, {self.concentration_rate:g})",
            "μ_h ~ Normal(m, Σ_h/κ),  m ~ Normal(0, I),  κ ~ Gamma(1, 0.5)",
            f"Σ_h ~ InverseWishart(d + {df:g}, Ψ),"
            f"  Ψ ~ Wishart(d + 2, {max(df - 1, 1) / 2:g}·I/(d + 2))",
            "d = the size of μ_h; a category has Dirichlet(1) shares in each component,"
            " and shifts μ_h",
            FLOOR,
        )

    def _constants(self, x: Design, y: Float[np.ndarray, "row"]) -> Arrays:
        return joint.constants(x, y)

    def _numpyro(self, x: Design, y: Float[Array, "row"] | None, fixed: Arrays) -> Arrays:
        return joint.model(x, y, fixed, self)

    def _mixture(self, draw: Arrays, x: Design, fixed: Arrays) -> Mixture:
        return joint.mixture(draw, x, fixed)

    def _mixture_size(self) -> int:
        return self.components

    def _draw_size(self, x: Design) -> int:
        return self.components * (x.numbers.shape[1] + 1) * (len(x.owners) + 2)

    def _stepper(self, data: Data, warmup: int) -> Gibbs:
        return Gibbs(gibbs.first_state, gibbs.sweep, self, jax.device_put(data))

    def _summaries(self, draws: NamedArrays, spread: float) -> NamedArrays:
        return {"concentration": draws["concentration"]}

    def _complaint(self, draws: NamedArrays) -> str | None:
        """The last component takes all the weight that the process would give to later ones."""
        left_over, components = np.exp(-draws["cut"].sum(-1)).mean(), self.components
        if left_over <= _MOST_LEFT_OVER:
            return None
        return (
            f"The truncation at {components} components binds: the last holds {left_over:.1%} of "
            f"the weight, and should hold at most {_MOST_LEFT_OVER:.0%}. The mixture may be too "
            f"coarse. Fit again with components={2 * components}."
        )
