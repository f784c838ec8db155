"""SBART-DS (Li, Linero and Murray, arXiv 2005.02490): a linear model, reshaped by soft trees.

p(y | x) ∝ h(y | x)·Φ(r(y, x)), where h is a normal linear regression, and r is an offset plus a
sum of soft trees on x, each multiplied by a wave in y of its own.
"""

from typing import Annotated, Literal

import numpy as np
from jaxtyping import Float
from pydantic import Field

from drbart._baselines.base import Baseline, Moderate
from drbart._baselines.design import Arrays, Data, Design
from drbart._baselines.mixture import Mixture
from drbart._baselines.sbartds import density, inputs
from drbart._baselines.sbartds.sampler import RejectionSampler
from drbart._run.sampler import Lengths
from drbart._spec.base import Count, Softness
from drbart._trees.hyper import SPARSITY
from drbart._trees.soft import describe_gates
from drbart._types import NamedArrays


class SBARTDS(Baseline):
    """A normal linear regression times the probit of soft trees. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        trees: How many soft trees, each with one wave in y.
        max_depth: The greatest depth of a leaf.
        softness: The prior mean of a tree's bandwidth, as a fraction of a covariate's ranks.
        amplitude: The prior median of the forest's standard deviation, on the probit's scale.
        length_scale: The prior's root mean square for the waves' length scale, in standard
            deviations of the response.
        quadrature_nodes: How many normals a predicted density is made of. A fit warns if this is
            too few.
    """

    family: Literal["sbartds"] = "sbartds"
    trees: Annotated[Count, Field(ge=1, le=1000)] = 50
    max_depth: Annotated[Count, Field(ge=1, le=8)] = 4
    softness: Softness = 0.1
    amplitude: Moderate = 1.5
    length_scale: Moderate = 0.64
    quadrature_nodes: Annotated[Count, Field(ge=32, le=4096)] = 128

    _lengths = Lengths(warmup=1000, first=1250, cap=4000)

    def _formula(self) -> str:
        return self._page(
            "SBART-DS",
            "p(y | x) ∝ Normal(y; x'β, σ²)·Φ(r(y, x)),"
            f"  predicted on {self.quadrature_nodes} nodes",
            f"r(y, x) = γ + Σ_m √2·cos(ω_m·y + φ_m)·g_m(x),  m = 1, ..., {self.trees}",
            "    γ ~ Normal(1, 1),  φ_m ~ Uniform(0, 2π),  ω_m ~ Normal(0, 1/ρ²),"
            f"  ρ² ~ Exponential(mean {self.length_scale:g}²)",
            "g_m = a soft tree",
            f"    P(split at depth d) = 0.95·(1 + d)^-2,  depth ≤ {self.max_depth}",
            SPARSITY,
            describe_gates(self.softness),
            f"    leaf ~ Normal(0, σμ²),  σμ ~ HalfCauchy({self.amplitude:g}/√{self.trees})",
            "β ~ Normal(0, 2²·I), on a constant and the whitened covariates",
            "σ² ~ InverseGamma(3/2, 3·var(least-squares residuals)/2)",
        )

    def _constants(self, x: Design, y: Float[np.ndarray, "row"]) -> Arrays:
        return inputs.constants(x, y)

    def _mixture(self, draw: Arrays, x: Design, fixed: Arrays) -> Mixture:
        return density.mixture(draw, x, fixed, self.quadrature_nodes)

    def _mixture_size(self) -> int:
        return self.quadrature_nodes

    def _draw_size(self, x: Design) -> int:
        return self.trees * (2 ** (self.max_depth + 2) + 4) + len(x.owners)

    def _stepper(self, data: Data, warmup: int) -> RejectionSampler:
        return RejectionSampler.bind(self, data)

    def _summaries(self, draws: NamedArrays, spread: float) -> NamedArrays:
        return {
            "base_scale": spread * draws["variance"] ** 0.5,
            "length_scale": spread * draws["length_scale"],
            "leaf_scale": draws["leaf_scale"],
            "offset": draws["offset"],
        }

    def _complaint(self, draws: NamedArrays) -> str | None:
        return density.unresolved_waves(draws, self.quadrature_nodes)
