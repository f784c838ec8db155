"""DR-GP: y = μ(x, u) + σ·ε with a Gaussian process on μ, after Kundu and Dunson (2014).

The process sees u as its normal score, so that a μ linear in it gives a normal density. The
squared-exponential kernel is a product of one for x and one for u, and each factor has a
Nyström basis on inducing points, whose size does not grow with the number of covariates.
"""

from typing import Annotated, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, nn, random
from jaxtyping import Float, Key
from numpyro.infer import NUTS, init_to_value
from pydantic import Field

from drbart._baselines.base import FLOOR, Moderate, NumPyroBaseline
from drbart._baselines.design import Arrays, Data, Design, floor_of, residual_spread
from drbart._baselines.mixture import Mixture
from drbart._baselines.roots import inverse_root
from drbart._baselines.steppers import Nuts
from drbart._run.sampler import Lengths
from drbart._spec.base import Count, filled
from drbart._types import Floats, NamedArrays

_REACH = 3.5
"""The quadrature covers normal scores up to this, which leaves out 0.05% of u."""

_JITTER = 4e-6
"""Added to the kernel's diagonal, times the number of points, so that float32 can factor it."""


class DRGP(NumPyroBaseline):
    """Density regression with a Gaussian process: y = μ(x, u) + σ·ε. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        inducing_points: The size of the basis in x; None for 16 a covariate, up to 64.
        latent_points: The size of the basis in u.
        quadrature_nodes: How many values of u the likelihood sums over.
        relevance_scale: The prior's scale for the inverse length scales, times the covariates.
        bandwidth_fraction: The prior's guess at σ, over the least-squares residuals' spread.
        bandwidth_df: How many observations that guess is worth.
    """

    family: Literal["drgp"] = "drgp"
    inducing_points: Annotated[Count, Field(ge=1, le=1000)] | None = None
    latent_points: Annotated[Count, Field(ge=2, le=100)] = 11
    quadrature_nodes: Annotated[Count, Field(ge=8, le=1024)] = 48
    relevance_scale: Moderate = 1.0
    bandwidth_fraction: Moderate = 0.25
    bandwidth_df: Moderate = 3.0

    _lengths = Lengths(warmup=200, first=300, cap=3000)

    def _formula(self) -> str:
        return self._page(
            "DR-GP",
            "y = μ(x, u) + √(σ² + δ²)·ε",
            f"ε ~ Normal(0, 1),  u ~ Uniform(0, 1), summed over {self.quadrature_nodes} nodes",
            "μ(x, u) = s·z + f(x, z),  z = Φ⁻¹(u),  s ~ HalfNormal(e)",
            "f ~ GP(0, τ²·exp(-½ Σ_j r_j²·(x_j - x'_j)² - ½ r²·(z - z')²)),"
            f"  on {self.inducing_points or 'up to 64'} × {self.latent_points} inducing points",
            "    τ ~ LogNormal(0, 0.5),  r ~ LogNormal(-1, 0.75),"
            f"  r_j ~ HalfCauchy({self.relevance_scale:g}/p)",
            f"σ² ~ InverseGamma(ν/2, ν·g²/2),  ν = {self.bandwidth_df:g},"
            f"  g = {self.bandwidth_fraction:g}·e",
            "e = sd(least-squares residuals)",
            FLOOR,
        )

    def _resolved(self, covariates: int) -> Self:
        return self._filled({"inducing_points": min(16 * max(covariates, 1), 64)})

    def _constants(self, x: Design, y: Float[np.ndarray, "row"]) -> Arrays:
        spread = residual_spread(x, y)
        return {
            "points": spread_out(np.asarray(x.columns), filled(self.inducing_points)),
            "residual_spread": spread,
            "bandwidth": self.bandwidth_fraction * spread,
            "floor": floor_of(y),
        }

    def _numpyro(self, x: Design, y: Float[Array, "row"] | None, fixed: Arrays) -> Arrays:
        """u is integrated out, which leaves a mixture with a component for each quadrature node."""
        half_df, points = self.bandwidth_df / 2, (len(fixed["points"]), self.latent_points)
        relevance = dist.HalfCauchy(self.relevance_scale / max(x.covariates, 1))
        priors = {
            "variance": dist.InverseGamma(half_df, half_df * fixed["bandwidth"] ** 2),
            "latent_slope": dist.HalfNormal(fixed["residual_spread"]),
            "amplitude": dist.LogNormal(0.0, 0.5),
            "relevance": relevance.expand([x.covariates]).to_event(),
            "latent_relevance": dist.LogNormal(-1.0, 0.75),
            "coefficients": dist.Normal().expand(points).to_event(),
        }
        draw = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        if y is not None:
            with numpyro.plate("row", len(y)):
                numpyro.sample("y", self._mixture(draw, x, fixed), obs=y)
        return draw

    def _mixture(self, draw: Arrays, x: Design, fixed: Arrays) -> Mixture:
        nodes = np.linspace(-_REACH, _REACH, self.quadrature_nodes)[:, None]
        latent_points = np.linspace(-_REACH, _REACH, self.latent_points)[:, None]
        latent_points = spread_out(latent_points, self.latent_points)
        # The gradient of an index would be a scatter, which a GPU adds up in a varying order.
        owned = x.owners[:, None] == np.arange(x.covariates)
        relevance = jnp.where(owned, draw["relevance"], 0).sum(-1)
        x_whitener, in_x = basis(x.columns, fixed["points"], relevance)
        u_whitener, in_u = basis(nodes, latent_points, jnp.atleast_1d(draw["latent_relevance"]))
        weights = draw["amplitude"] * draw["coefficients"].T @ x_whitener
        # The straight line in z is one more function of the basis, the same at every x.
        functions = jnp.hstack([(u_whitener @ in_u).T, draw["latent_slope"] * nodes])
        loc = functions @ jnp.vstack([weights @ in_x, jnp.ones(in_x.shape[1])])
        scale = jnp.sqrt(draw["variance"] + fixed["floor"] ** 2)
        return Mixture(nn.log_softmax(-(nodes**2) / 2, axis=0), loc, scale)

    def _mixture_size(self) -> int:
        return self.quadrature_nodes

    def _draw_size(self, x: Design) -> int:
        return min(filled(self.inducing_points), len(x.numbers)) * self.latent_points

    def _stepper(self, data: Data, warmup: int) -> Nuts:
        return Nuts(DRGP._kernel, self, warmup, jax.device_put(data))

    def _kernel(self, key: Key[Array, ""], data: Data) -> NUTS:
        """NUTS, from a μ that rises in u. A chain that starts with μ folded in u seldom leaves."""
        x, _, fixed = data
        noise = random.normal(key, (len(fixed["points"]), self.latent_points))
        start = {
            "variance": fixed["residual_spread"] ** 2 / 4,
            "latent_slope": fixed["residual_spread"],
            "amplitude": 1.0,
            "relevance": jnp.full(x.covariates, max(x.covariates, 1) ** -0.5),
            "latent_relevance": 0.3,
            "coefficients": 0.1 * noise,
        }
        return NUTS(self._numpyro, init_strategy=init_to_value(values=start), max_tree_depth=7)

    def _summaries(self, draws: NamedArrays, spread: float) -> NamedArrays:
        return {
            "bandwidth": spread * draws["variance"] ** 0.5,
            "amplitude": spread * draws["amplitude"],
            "relevance": draws["relevance"],
            "latent_relevance": draws["latent_relevance"],
        }


def basis(
    at: Float[Array | np.ndarray, "row column"],
    points: Float[Array | np.ndarray, "point column"],
    relevance: Float[Array, "column"],
) -> tuple[Float[Array, "point point"], Float[Array, "point row"]]:
    """Two matrices whose product holds features of each row that approximate the kernel."""
    precision, identity = relevance**2, jnp.eye(len(points))
    among = jnp.tensordot(precision, (points.T[:, None] - points.T[..., None]) ** 2, 1)
    whitener = inverse_root(jnp.exp(-among / 2) + _JITTER * len(points) * identity)
    # Expanded, the square is a matrix product: faster, but too rough for the factor above.
    cross = (points * precision) @ at.T
    between = (points**2 @ precision)[:, None] + precision @ at.T**2 - 2 * cross
    return whitener, jnp.exp(-jnp.maximum(between, 0) / 2)


def spread_out(rows: Floats, most: int) -> Floats:
    """The most central row, then each time the one farthest from those already taken.

    In this order the basis runs from coarse to fine, which keeps its coefficients nearly
    independent in the posterior.
    """
    taken = [np.argmin(np.sum((rows - rows.mean(0)) ** 2, axis=1))]
    distance = np.full(len(rows), np.inf)
    while len(taken) < most:
        distance = np.minimum(distance, np.sum((rows - rows[taken[-1]]) ** 2, axis=1))
        if not distance.any():
            break
        taken.append(np.argmax(distance))
    return rows[taken]
