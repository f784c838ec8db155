"""A normal mixture times a step function, as a normal mixture again.

Each component of the product is replaced by the normal that has its mass, mean and variance. So
the whole keeps its exact mean and variance, and small steps leave no edges in the density. A large
step would be smeared, which moves probability across it, so those are taken out first and applied
exactly, by `Stepped`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.mixture import Components
from drbart._distributions.protocol import Distributions, Normals, Tails
from drbart._truncated import Truncated
from drbart._types import Floats

_FAR = 30.0
"""A standard score beyond which a normal has no mass to speak of."""

_LEAST_SHARE = 1e-6
_LEAST_NARROWING = 1e-2
"""Bounds on a component's new mass and variance, relative to the old, against rounding errors."""

_MOST_STEPS, _LARGE_STEP = 4, 0.5
"""How many steps are taken out, and the least change of the log height for which one is."""


def large_steps(edges: Array, log_heights: Array) -> tuple[Array, Array, Array]:
    """The log heights (cell, row) without their largest steps; and the edges and the changes of
    those, each (step, row). Where there are too few large steps, the others have no change."""
    cell, knots, jumps = jnp.arange(len(log_heights))[:, None], [], []
    for _ in range(_MOST_STEPS):
        changes = jnp.diff(log_heights, axis=0)
        largest = jnp.argmax(jnp.abs(changes), 0, keepdims=True)
        knot, jump = (jnp.take_along_axis(array, largest, 0) for array in (edges, changes))
        jump = jnp.where(jnp.abs(jump) > _LARGE_STEP, jump, 0)
        log_heights = log_heights - jnp.where(cell > largest, jump, 0)
        knots.append(knot)
        jumps.append(jump)
    return log_heights, jnp.concatenate(knots), jnp.concatenate(jumps)


def reweighted(mixture: Components, edges: Array, heights: Array) -> Components:
    """For mixtures (row, component). The function is `heights` (cell, row) between the `edges`
    (cell - 1, row), which increase."""
    weight, mean, inverse_scale = mixture

    def add(totals: Any, step: Any) -> tuple[Any, None]:
        """Sum by parts, outward from the component's own cell, so that tails keep their digits."""
        own, mass, first, second = totals
        edge, before, after = (array[:, None] for array in step)
        score = jnp.clip((edge - mean) * inverse_scale, -_FAR, _FAR)
        beyond = jnp.where(score > 0, 0.5, -0.5) * lax.erfc(jnp.abs(score) / math.sqrt(2))
        height = (after - before) * jnp.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        own = jnp.where(score > 0, own, after)
        return (
            own,
            mass + (after - before) * beyond,
            first + height,
            second + score * height,
        ), None

    zero = jnp.zeros_like(mean)
    start = zero + heights[0][:, None], zero, zero, zero
    (own, mass, first, second), _ = lax.scan(add, start, (edges, heights[:-1], heights[1:]))
    mass = jnp.maximum(own + mass, _LEAST_SHARE * own)
    shift = first / mass
    narrowing = jnp.maximum(1 + second / mass - shift**2, _LEAST_NARROWING)
    weight = weight * mass
    return Components(
        weight / weight.sum(-1, keepdims=True),
        mean + shift / inverse_scale,
        inverse_scale * lax.rsqrt(narrowing),
    )


@dataclass(frozen=True)
class Stepped:
    plain: Distributions
    knots: Floats
    """(draw, row, step), in increasing order. A step that is not used lies at infinity."""
    jumps: Floats
    """(draw, row, step): the log of the factor by which the density changes at each knot."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def logpdf(self, points: Floats) -> Floats:
        return self.plain.logpdf(points) + np.log(self._height_at(points))

    def tails(self, points: Floats) -> Tails:
        at = self.plain.tails(points)
        below, above = np.zeros((2, *at.below.shape))
        for piece in range(self._heights.shape[-1]):
            start, end = (self._at_ends[..., [k]] for k in (piece, piece + 1))
            height, mass = self._heights[..., [piece]], self._masses[..., [piece]]
            below += height * np.clip(_between(start, at[:2]), 0, mass)
            above += height * np.clip(_between(at[:2], end), 0, mass)
        total = below + above
        return Tails(below / total, above / total, at.density * self._height_at(points))

    def log_mass(self, lower: Floats, upper: Floats) -> Floats:
        result = np.full(np.broadcast_shapes((*self.shape, 1), lower.shape, upper.shape), -np.inf)
        for piece in range(self._heights.shape[-1]):
            start = np.maximum(lower, self._ends[..., [piece]])
            end = np.minimum(upper, self._ends[..., [piece + 1]])
            if (used := start < end).any():
                part = self.plain.log_mass(np.where(used, start, 0), np.where(used, end, 1))
                part = np.where(used, part + np.log(self._heights[..., [piece]]), -np.inf)
                result = np.logaddexp(result, part)
        return np.minimum(result, 0)

    def resolution(self, points: Floats) -> Floats:
        return self.plain.resolution(points)

    def moments(self, transform: Transform = IDENTITY) -> tuple[Floats, Floats]:
        return self.normals().moments(transform)

    def whereabouts(self) -> tuple[Floats, Floats]:
        """The density is nowhere more than the plain one times the greatest height."""
        centre, spread = self.plain.whereabouts()
        return centre, spread * np.sqrt(self._heights.max(-1))

    def normals(self) -> Normals:
        """Each component is cut at every knot."""
        weight, *arrays = self.plain.normals()
        whole, pieces = Truncated(*arrays), []
        for piece in range(self._heights.shape[-1]):
            part = whole.within(self._ends[..., [piece]], self._ends[..., [piece + 1]])
            used, share = (part.lower < part.upper) & (weight > 0), np.zeros(weight.shape)
            share[used] = np.exp(part[used].log_mass - whole.log_mass[used])
            pieces.append([weight * share * self._heights[..., [piece]], *part.arrays])
        weight, *arrays = np.concatenate(pieces, -1)
        return Normals(weight / weight.sum(-1, keepdims=True), *arrays)

    def sample(
        self, rng: np.random.Generator, draw: NDArray[np.intp], row: NDArray[np.intp]
    ) -> Floats:
        normals, values = self.normals(), np.empty(len(draw))
        for run in np.array_split(np.arange(len(draw)), len(draw) // 4096 + 1):
            mixtures = Normals(*(array[draw[run], row[run]] for array in normals))
            values[run] = mixtures.draw(*rng.random((2, len(run), 1)))[:, 0]
        return values

    @cached_property
    def _ends(self) -> Floats:
        """(draw, row, piece + 1)"""
        return np.pad(self.knots, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))

    @cached_property
    def _at_ends(self) -> Floats:
        """(2, draw, row, piece + 1): the plain probability below each end, and above it."""
        below, above, _ = self.plain.tails(self.knots)
        widths = [(0, 0), (0, 0), (1, 1)]
        return np.stack(
            [
                np.pad(below, widths, constant_values=(0, 1)),
                np.pad(above, widths, constant_values=(1, 0)),
            ]
        )

    @cached_property
    def _masses(self) -> Floats:
        """(draw, row, piece): the plain probability of each."""
        return np.maximum(_between(self._at_ends[..., :-1], self._at_ends[..., 1:]), 0)

    @cached_property
    def _heights(self) -> Floats:
        """(draw, row, piece): the function, scaled so that the product integrates to one."""
        heights = np.exp(np.pad(np.cumsum(self.jumps, -1), [(0, 0), (0, 0), (1, 0)]))
        return heights / np.sum(heights * self._masses, -1, keepdims=True)

    def _height_at(self, points: Floats) -> Floats:
        piece = np.sum(points[..., None] > self.knots[:, :, None], -1)
        return np.take_along_axis(self._heights, piece, -1)


def _between(start: Floats | tuple[Floats, ...], end: Floats | tuple[Floats, ...]) -> Floats:
    """The probability between two points, from what lies below and above each.

    It is taken from the smaller tail, which has more digits.
    """
    return np.where(end[0] < start[1], end[0] - start[0], start[1] - end[1])
