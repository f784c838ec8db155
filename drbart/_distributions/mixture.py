"""Finite mixtures of normals. Every quantity is a sum over components, with no grid over y."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.protocol import AtPoints, Normals, PerDistribution, Picks, Tails, choose
from drbart._jit import fused_jit
from drbart._math import mills_ratio, normal_log_mass
from drbart._xla import once, sums

_POINTS = 8
"""How many points are evaluated in one pass over the components."""

_FAR = 1e15
"""Standardised distances are capped here, so that their squares stay finite in float32."""

_TINY = 1e-25
"""A density below this is near underflow in float32, and is summed again on the log scale."""

Selector = tuple[slice, slice] | tuple[Int[np.ndarray, "mixture"], Int[np.ndarray, "mixture"]]
"""An index into the grid (draw, row): a slice of each axis, or a draw and a row for each pick."""

_AtPoints = Float[Array, "draw row point"]
_ByComponent = Float[Array, "draw #row #point component"]


class Components(NamedTuple):
    """The parameters of normal mixtures, on the device. Weights need not sum exactly to one."""

    weight: Float[Array, "*draw #row component"]
    """It has one row if all rows share their weights."""
    mean: Float[Array, "*draw row component"]
    inverse_scale: Float[Array, "*draw row component"]
    """One over the standard deviation."""


@dataclass(frozen=True)
class NormalMixtures:
    """The distributions of `centre + spread * z`, with z from each mixture.

    The shift and the scale are applied in float64, so a response that is far from zero loses no
    digits to float32.
    """

    components: Components
    shape: tuple[int, int]
    """The numbers of draws and rows. Any further ones in `components` are padding."""
    centre: float | Float[np.ndarray, "#draw row"]
    """One number for all the mixtures, or a float64 shift for each, without padding."""
    spread: float
    used: int | None = None
    """How many of the components are not padding, if any are."""

    def mixed(self, shares: Float[np.ndarray, "draw #row"]) -> Self | None:
        """Each row's mixture of its draws as one long mixture, if the draws have one centre."""
        if np.ndim(self.centre) and np.shape(self.centre)[0] > 1:
            return None
        padded = self._pad(shares[..., None])
        padded[0, self.shape[1] :] = 1  # The rows that are padding need some weight too.
        components = self.components
        if self.shape[0] < len(padded):  # The draws that are padding may hold anything.
            draws = np.arange(len(padded)) % self.shape[0]
            components = jax.tree.map(lambda own: np.asarray(own)[draws % len(own)], components)
        components = _side_by_side(components, padded)
        used = self.shape[0] * self.components.mean.shape[-1]
        return replace(self, components=components, shape=(1, self.shape[1]), used=used)

    def standardise(self, points: AtPoints) -> AtPoints:
        """The points on the scale of the components."""
        with np.errstate(over="ignore"):
            return np.clip((points - self._origin) / self.spread, -_FAR, _FAR)

    def unstandardise(self, points: AtPoints) -> AtPoints:
        """The inverse of `standardise`."""
        return self._origin + self.spread * points

    def logpdf(self, points: AtPoints) -> AtPoints:
        (standard,) = self._evaluate(_logpdf, points)
        return np.where(np.isinf(points), -np.inf, standard - math.log(self.spread))

    def tails(self, points: AtPoints) -> Tails:
        below, above, density = self._evaluate(_tails, points)
        total = below + above
        return Tails(below / total, above / total, density / self.spread)

    def thinned_tail(self, points: AtPoints, side: int, rate: float) -> AtPoints:
        """The integral of the density times exp(-rate * distance), from each point outwards.

        `side` is -1 for the lower tail, and 1 for the upper.
        """
        how = np.array([side, rate * self.spread], self.components.mean.dtype)
        return self._evaluate(partial(_thinned_tail, how), points)[0]

    def log_mass(self, lower: AtPoints, upper: AtPoints) -> AtPoints:
        ends = self.standardise(lower), self.standardise(upper)
        # The width is taken in float64, since a narrow interval's ends may be equal in float32.
        arrays = map(self._pad, (*ends, ends[1] - ends[0]))
        return self._crop(_log_mass(self.components, *arrays))

    def resolution(self, points: AtPoints) -> AtPoints:
        precision = float(np.finfo(self.components.mean.dtype).eps)
        return precision * np.abs(points - self._origin) + np.spacing(np.abs(points))

    def moments(self, transform: Transform = IDENTITY) -> tuple[PerDistribution, PerDistribution]:
        if transform == IDENTITY:
            mean, variance = map(self._crop, _moments(self.components))
            return self.centre + self.spread * mean, self.spread * np.sqrt(variance)
        return self.normals().moments(transform)

    def rough_moments(self) -> tuple[PerDistribution, PerDistribution]:
        return self.moments()

    def normals(self) -> Normals:
        return self.normals_at((slice(self.shape[0]), slice(self.shape[1])))

    def normals_at(self, where: Selector) -> Normals:
        """The mixtures that `where` picks, written out in float64."""
        arrays = np.broadcast_arrays(*map(np.asarray, self.components))
        weight, mean, inverse_scale = (
            array[..., : self.used][where].astype(float) for array in arrays
        )
        weight /= weight.sum(-1, keepdims=True)
        centre = np.broadcast_to(self.centre, self.shape)[where][..., None]
        return Normals.unbounded(weight, centre + self.spread * mean, self.spread / inverse_scale)

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        weight, mean, inverse_scale = np.broadcast_arrays(*map(np.asarray, self.components))
        used, which = np.unique(draw * self.shape[1] + row, return_inverse=True)
        at = draw, row, choose(rng, weight[np.divmod(used, self.shape[1])], which)
        standard = mean[at] + rng.standard_normal(len(which)) / inverse_scale[at]
        return np.broadcast_to(self.centre, self.shape)[draw, row] + self.spread * standard

    @property
    def _origin(self) -> Float[np.ndarray, "*#mixture 1"]:
        """The centre, shaped to broadcast against (draw, row, point)."""
        return np.asarray(self.centre)[..., None]

    def _evaluate(
        self, function: Callable[[Components, AtPoints], Sequence[_AtPoints]], points: AtPoints
    ) -> list[AtPoints]:
        """The results of a compiled function, which is called on a fixed number of points."""
        count = points.shape[-1]
        # Up to three points that are left over go one by one, and more are padded to a batch.
        batched = (count + _POINTS - 4) // _POINTS * _POINTS
        grid = self._pad(self.standardise(points), max(batched - count, 0))
        runs = [slice(i, i + _POINTS) for i in range(0, batched, _POINTS)]
        runs += [slice(i, i + 1) for i in range(batched, count)]
        parts = [function(self.components, grid[..., run]) for run in runs]
        return [self._crop(np.dstack(result))[..., :count] for result in zip(*parts, strict=True)]

    def _pad(self, points: AtPoints, extra: int = 0) -> AtPoints:
        """The points in the components' shape and precision, with `extra` more on the last axis."""
        mean, count = self.components.mean, points.shape[-1]
        grid = np.zeros((*mean.shape[:2], count + extra), mean.dtype)
        grid[: self.shape[0], : self.shape[1], :count] = points
        return grid

    def _crop(
        self, grid: Float[Array | np.ndarray, "padded_draw padded_row *point"]
    ) -> Float[np.ndarray, "draw row *point"]:
        """A result without its padding, in float64."""
        return np.asarray(grid)[: self.shape[0], : self.shape[1]].astype(float)


def _at_points(
    components: Components, points: _AtPoints
) -> tuple[_ByComponent, _ByComponent, _ByComponent]:
    """Each component's weight, its weighted density at its mean, and each point's z-score in it."""
    weight, mean, inverse_scale = (array[:, :, None] for array in components)
    distance = jnp.clip((points[..., None] - mean) * inverse_scale, -_FAR, _FAR)
    return weight, weight * inverse_scale / math.sqrt(2 * math.pi), distance


@fused_jit
def _logpdf(components: Components, points: _AtPoints) -> tuple[_AtPoints]:
    """The log density: from a plain sum, or where that underflows, by log-sum-exp."""

    def scaled() -> _AtPoints:
        _, height, z = _at_points(components, points)
        exponent = jnp.log(height) - z**2 / 2
        peak = exponent.max(-1)
        # XLA may compute the exponents twice and round them differently. Far out in a tail, one
        # can then exceed `peak` by a lot, so the differences and their sum are both clamped.
        total = jnp.exp(jnp.minimum(exponent - peak[..., None], 0)).sum(-1)
        return jnp.where(plain < _TINY, peak + jnp.log(jnp.maximum(total, 1)), jnp.log(plain))

    weight, height, z = _at_points(components, points)
    plain, total = sums(height * jnp.exp(-(z**2) / 2), jnp.broadcast_to(weight, z.shape))
    return (lax.cond(jnp.any(plain < _TINY), scaled, lambda: jnp.log(plain)) - jnp.log(total),)


@fused_jit
def _log_mass(
    components: Components, lower: _AtPoints, upper: _AtPoints, width: _AtPoints
) -> _AtPoints:
    """The log probability of each interval, by log-sum-exp over the components."""

    def log_terms() -> _ByComponent:
        (weight, _, start), (*_, end) = (_at_points(components, at) for at in (lower, upper))
        scaled = width[..., None] * components.inverse_scale[:, :, None]
        return jnp.log(weight) + normal_log_mass(start, end, scaled)

    terms = once(log_terms)
    peak = jnp.maximum(terms.max(-1), -(_FAR**2))
    weight = jnp.broadcast_to(components.weight[:, :, None], terms.shape)
    mass, total = sums(jnp.exp(terms - peak[..., None]), weight)
    return jnp.minimum(peak + jnp.log(mass / total), 0)


@fused_jit
def _tails(components: Components, points: _AtPoints) -> list[_AtPoints]:
    """The fields of `Tails`, on the scale of the components."""
    weight, height, z = _at_points(components, points)
    bell = jnp.exp(-(z**2) / 2)
    beyond = bell * mills_ratio(jnp.abs(z)) / math.sqrt(2 * math.pi)
    return sums(
        weight * jnp.where(z < 0, beyond, 1 - beyond),
        weight * jnp.where(z < 0, 1 - beyond, beyond),
        height * bell,
    )


@fused_jit
def _thinned_tail(
    side_and_rate: Float[Array, "2"], components: Components, points: _AtPoints
) -> list[_AtPoints]:
    """A normal density times an exponential is that of a normal which is shifted inwards."""
    weight, _, z = _at_points(components, points)
    z, shift = side_and_rate[0] * z, side_and_rate[1] / components.inverse_scale[:, :, None]
    part = jnp.exp(-(z**2) / 2) * mills_ratio(jnp.abs(z + shift)) / math.sqrt(2 * math.pi)
    whole = jnp.exp(jnp.minimum(shift * (z + shift / 2), 0))
    terms = jnp.where(z + shift < 0, whole - part, part)
    tail, total = sums(weight * terms, jnp.broadcast_to(weight, z.shape))
    return [tail / total]


@fused_jit
def _side_by_side(components: Components, shares: Float[Array, "draw row 1"]) -> Components:
    """One mixture for each row, which has the components of all its draws."""
    factor = once(lambda: shares / sums(components.weight)[0][..., None])
    arrays = components._replace(weight=factor * components.weight)
    return Components(*(own.swapaxes(0, 1).reshape(1, own.shape[1], -1) for own in arrays))


@fused_jit
def _moments(components: Components) -> tuple[Float[Array, "draw row"], Float[Array, "draw row"]]:
    """The mean and the variance, on the scale of the components."""
    weight, means, inverse_scale = jnp.broadcast_arrays(*components)
    total, first = sums(weight, weight * means)
    mean = first / total
    between, within = sums(weight * (means - mean[..., None]) ** 2, weight / inverse_scale**2)
    return mean, (between + within) / total
