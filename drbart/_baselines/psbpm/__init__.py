"""PSBPM: Chung and Dunson's (2009) probit stick-breaking mixture of linear regressions.

Their spike-and-slab selection is replaced by continuous shrinkage. Each covariate has one
half-Cauchy scale for its slopes in all components, and one for its pull on all the weights.
"""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from drbart._baselines.base import FLOOR, ComponentCount, Moderate, NumPyroBaseline
from drbart._baselines.design import Arrays, Data, Design, floor_of, residual_spread
from drbart._baselines.mixture import Mixture
from drbart._baselines.psbpm import gibbs
from drbart._baselines.psbpm.sticks import chances, probits
from drbart._baselines.steppers import Gibbs, GibbsState
from drbart._run.chains import named_arrays
from drbart._run.sampler import Lengths
from drbart._types import NamedArrays


class PSBPM(NumPyroBaseline):
    """A probit stick-breaking mixture of linear regressions. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        components: Where the process is truncated.
        relevance_scale: The scale of the priors that select covariates, times the covariates.
        bandwidth_df: More makes the components' variances more alike.
    """

    family: Literal["psbpm"] = "psbpm"
    components: ComponentCount = 12
    relevance_scale: Moderate = 1.0
    bandwidth_df: Moderate = 3.0

    _lengths = Lengths(warmup=2000, first=8000, cap=200_000)

    def _formula(self) -> str:
        return self._page(
            "PSBPM",
            f"y ~ Σ_h w_h(x)·Normal(b_h + x'β_h, σ_h² + δ²),  h = 1, ..., {self.components}",
            "w_h(x) = v_h(x)·Π_{l<h} (1 - v_l(x)),  v_h(x) = Φ(α_h - Σ_j ψ_hj·|x_j - Γ_hj|)",
            "    α_h ~ Normal(a, 1),  a ~ Normal(0, 1),  ψ_hj ~ HalfNormal(ω_j),"
            "  Γ_hj ~ Uniform(range(x_j))",
            "b_h ~ Normal(0, 2²),  β_hj ~ Normal(0, λ_j²)",
            f"λ_j, ω_j ~ HalfCauchy({self.relevance_scale:g}/p)",
            f"σ_h² ~ InverseGamma(ν/2, ν·g²/2),  ν = {self.bandwidth_df:g},"
            "  g² ~ Exponential(mean var(least-squares residuals))",
            FLOOR,
        )

    def _constants(self, x: Design, y: Float[np.ndarray, "row"]) -> Arrays:
        return {
            "low": x.columns.min(0),
            "high": x.columns.max(0),
            "residual_spread": residual_spread(x, y),
            "floor": floor_of(y),
        }

    def _numpyro(self, x: Design, y: Float[Array, "row"] | None, fixed: Arrays) -> Arrays:
        """The component of each row is summed out."""

        def sample(name: str, prior: dist.Distribution, *shape: int) -> Array:
            return numpyro.sample(name, prior.expand(shape).to_event())

        lines, sticks, columns = self.components, self.components - 1, len(x.owners)
        relevance = dist.HalfCauchy(self.relevance_scale / max(x.covariates, 1))
        mean_height = sample("mean_height", dist.Normal())
        typical_variance = sample(
            "typical_variance", dist.Exponential(fixed["residual_spread"] ** -2)
        )
        half_df = self.bandwidth_df / 2
        draw = {
            "slope_relevance": sample("slope_relevance", relevance, x.covariates),
            "weight_relevance": sample("weight_relevance", relevance, x.covariates),
            "intercept": sample("intercept", dist.Normal(0.0, gibbs.INTERCEPT_SCALE), lines),
            "slope": sample("slope", dist.Normal(), lines, columns),
            "variance": sample(
                "variance", dist.InverseGamma(half_df, half_df * typical_variance), lines
            ),
            "height": sample("height", dist.Normal(mean_height), sticks),
            "decay": sample("decay", dist.HalfNormal(), sticks, columns),
            # Uniform, in the form that NumPyro can also transform when there are no columns.
            "place": sample("place", dist.Beta(1.0, 1.0), sticks, columns),
        }
        if y is not None:
            with numpyro.plate("row", len(y)):
                numpyro.sample("y", self._mixture(draw, x, fixed), obs=y)
        return draw

    def _mixture(self, draw: Arrays, x: Design, fixed: Arrays) -> Mixture:
        breaks, holds = map(jnp.log, chances(probits(*gibbs.sticks_of(draw, x, fixed))))
        before = np.tri(self.components, self.components - 1, -1) @ holds
        log_weight = jnp.pad(breaks, [(0, 1), (0, 0)]) + before
        slope = draw["slope"] * draw["slope_relevance"][x.owners]
        loc = draw["intercept"][:, None] + slope @ x.columns.T
        scale = jnp.sqrt(draw["variance"] + fixed["floor"] ** 2)
        return Mixture(log_weight, loc, scale[:, None])

    def _mixture_size(self) -> int:
        return self.components

    def _draw_size(self, x: Design) -> int:
        return 3 * self.components * (len(x.owners) + 1)

    def _stepper(self, data: Data, warmup: int) -> Gibbs:
        return Gibbs(gibbs.first_state, gibbs.sweep, self, jax.device_put(data))

    def _upgraded(self, state: NamedArrays, last: NamedArrays) -> NamedArrays:
        """A fit that NUTS made goes on from its last draw."""
        return state if "clusters" in state else named_arrays(GibbsState(last, np.zeros((), int)))

    def _summaries(self, draws: NamedArrays, spread: float) -> NamedArrays:
        return {name: draws[name] for name in ("slope_relevance", "weight_relevance")}
