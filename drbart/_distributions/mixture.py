"""Finite mixtures of normals. Every quantity is a sum over components, with no grid over y."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.protocol import Normals, Tails
from drbart._math import normal_log_mass
from drbart._types import Floats
from drbart._xla import fused_jit, once, sums

_POINTS = 8
"""Evaluated in one pass over the components."""

_FAR = 1e15
"""Standardised distances are capped here, so that their squares stay finite in float32."""

_TINY = 1e-25


class Components(NamedTuple):
    """Arrays (draw, row, component). Weights that all rows share have one row."""

    weight: Array
    mean: Array
    inverse_scale: Array


@dataclass(frozen=True)
class NormalMixtures:
    """The distributions of `centre + spread * z`, with z from each mixture.

    The components are padded, and the corner `shape` of their grid is real. The shift and
    scale are applied in float64, so a response far from zero loses nothing to float32.
    """

    components: Components
    shape: tuple[int, int]
    centre: float | Float[np.ndarray, "#draw row"]
    """One number for all the mixtures, or a float64 shift for each, without padding."""
    spread: float

    def standardise(self, points: Floats) -> Floats:
        """Points (draw, row, point) on the scale of the components."""
        with np.errstate(over="ignore"):
            return np.clip((points - self._origin) / self.spread, -_FAR, _FAR)

    def unstandardise(self, points: Floats) -> Floats:
        """The inverse of `standardise`."""
        return self._origin + self.spread * points

    def logpdf(self, points: Floats) -> Floats:
        (standard,) = self._evaluate(_logpdf, points)
        return np.where(np.isinf(points), -np.inf, standard - math.log(self.spread))

    def tails(self, points: Floats) -> Tails:
        below, above, density = self._evaluate(_tails, points)
        total = below + above
        return Tails(below / total, above / total, density / self.spread)

    def log_mass(self, lower: Floats, upper: Floats) -> Floats:
        ends = self.standardise(lower), self.standardise(upper)
        # In float64, since the ends of a narrow interval may be one number in float32.
        arrays = map(self._pad, (*ends, ends[1] - ends[0]))
        return self._crop(_log_mass(self.components, *arrays))

    def resolution(self, points: Floats) -> Floats:
        precision = float(np.finfo(self.components.mean.dtype).eps)
        return precision * np.abs(points - self._origin) + np.spacing(np.abs(points))

    def moments(self, transform: Transform = IDENTITY) -> tuple[Floats, Floats]:
        if transform == IDENTITY:
            mean, variance = map(self._crop, _moments(self.components))
            return self.centre + self.spread * mean, self.spread * np.sqrt(variance)
        return self.normals().moments(transform)

    def whereabouts(self) -> tuple[Floats, Floats]:
        return self.moments()

    def normals(self) -> Normals:
        return self.normals_at((slice(self.shape[0]), slice(self.shape[1])))

    def normals_at(self, where: Any) -> Normals:
        """Of the mixtures that `where` picks out of the grid (draw, row)."""
        arrays = np.broadcast_arrays(*map(np.asarray, self.components))
        weight, mean, inverse_scale = (array[where].astype(float) for array in arrays)
        weight /= weight.sum(-1, keepdims=True)
        centre = np.broadcast_to(self.centre, self.shape)[where][..., None]
        return Normals.unbounded(weight, centre + self.spread * mean, self.spread / inverse_scale)

    def sample(
        self, rng: np.random.Generator, draw: NDArray[np.intp], row: NDArray[np.intp]
    ) -> Floats:
        weight, mean, inverse_scale = np.broadcast_arrays(*map(np.asarray, self.components))
        used, which = np.unique(draw * self.shape[1] + row, return_inverse=True)
        # Mixture k's cumulative weights are moved to (k, k + 1], so that one search serves all.
        ladder = np.cumsum(weight[np.divmod(used, self.shape[1])], axis=1, dtype=float)
        ladder = ladder / ladder[:, -1:] + np.arange(len(used))[:, None]
        rung = np.searchsorted(ladder.ravel(), which + rng.random(len(which)), side="right")
        at = draw, row, np.minimum(rung - which * weight.shape[-1], weight.shape[-1] - 1)
        standard = mean[at] + rng.standard_normal(len(which)) / inverse_scale[at]
        return np.broadcast_to(self.centre, self.shape)[draw, row] + self.spread * standard

    @property
    def _origin(self) -> Floats:
        """The centre, shaped to broadcast against (draw, row, point)."""
        return np.asarray(self.centre)[..., None]

    def _evaluate(self, function: Callable[..., Any], points: Floats) -> list[Floats]:
        count = points.shape[-1]
        batch = _POINTS if count > 3 else 1
        grid = self._pad(self.standardise(points), -count % batch)
        parts = [
            function(self.components, grid[..., i : i + batch]) for i in range(0, count, batch)
        ]
        return [self._crop(np.dstack(result))[..., :count] for result in zip(*parts, strict=True)]

    def _pad(self, points: Floats, extra: int = 0) -> NDArray[Any]:
        mean, count = self.components.mean, points.shape[-1]
        grid = np.zeros((*mean.shape[:2], count + extra), mean.dtype)
        grid[: self.shape[0], : self.shape[1], :count] = points
        return grid

    def _crop(self, grid: Array | NDArray[Any]) -> Floats:
        return np.asarray(grid)[: self.shape[0], : self.shape[1]].astype(float)


def _at_points(components: Components, points: Array) -> tuple[Array, Array, Array]:
    """Each component's weight, height at its mean, and distance: (draw, row, point, component)."""
    weight, mean, inverse_scale = (array[:, :, None] for array in components)
    distance = jnp.clip((points[..., None] - mean) * inverse_scale, -_FAR, _FAR)
    return weight, weight * inverse_scale / math.sqrt(2 * math.pi), distance


@fused_jit
def _logpdf(components: Components, points: Array) -> tuple[Array]:
    """The plain sum, or where that underflows, one scaled by its largest term."""

    def scaled() -> Array:
        _, height, z = _at_points(components, points)
        exponent = jnp.log(height) - z**2 / 2
        peak = exponent.max(-1)
        # Recomputed terms can round to either side of their own maximum, which far out is a lot.
        total = jnp.exp(jnp.minimum(exponent - peak[..., None], 0)).sum(-1)
        return jnp.where(plain < _TINY, peak + jnp.log(jnp.maximum(total, 1)), jnp.log(plain))

    weight, height, z = _at_points(components, points)
    plain, total = sums(height * jnp.exp(-(z**2) / 2), jnp.broadcast_to(weight, z.shape))
    return (lax.cond(jnp.any(plain < _TINY), scaled, lambda: jnp.log(plain)) - jnp.log(total),)


@fused_jit
def _log_mass(components: Components, lower: Array, upper: Array, width: Array) -> Array:
    def log_terms() -> Array:
        (weight, _, start), (*_, end) = (_at_points(components, at) for at in (lower, upper))
        scaled = width[..., None] * components.inverse_scale[:, :, None]
        return jnp.log(weight) + normal_log_mass(start, end, scaled)

    terms = once(log_terms)
    peak = jnp.maximum(terms.max(-1), -(_FAR**2))
    weight = jnp.broadcast_to(components.weight[:, :, None], terms.shape)
    mass, total = sums(jnp.exp(terms - peak[..., None]), weight)
    return jnp.minimum(peak + jnp.log(mass / total), 0)


@fused_jit
def _tails(components: Components, points: Array) -> list[Array]:
    weight, height, z = _at_points(components, points)
    beyond = lax.erfc(jnp.abs(z) / math.sqrt(2)) / 2
    return sums(
        weight * jnp.where(z < 0, beyond, 1 - beyond),
        weight * jnp.where(z < 0, 1 - beyond, beyond),
        height * jnp.exp(-(z**2) / 2),
    )


@fused_jit
def _moments(components: Components) -> tuple[Array, Array]:
    weight, means, inverse_scale = jnp.broadcast_arrays(*components)
    total, first = sums(weight, weight * means)
    mean = first / total
    between, within = sums(weight * (means - mean[..., None]) ** 2, weight / inverse_scale**2)
    return mean, (between + within) / total
