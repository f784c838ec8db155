"""A normal mixture times a step function, which is how survey weights change a distribution.

Small steps are applied by `reweighted`. It replaces each component of the product by the normal
that has its mass, mean and variance, so the whole keeps its exact mean and variance, and the
density stays smooth. That would smear a large step and move probability across it, so
`large_steps` takes those out first, and `Stepped` applies them exactly.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from drbart._data.transform import IDENTITY, Transform
from drbart._distributions.mixture import Components
from drbart._distributions.protocol import (
    AtPoints,
    Distributions,
    Normals,
    PerDistribution,
    Picks,
    Tails,
)

_FAR = 30.0
"""A z-score beyond which a normal's probability is negligible."""

_LEAST_SHARE = 1e-6
_LEAST_NARROWING = 1e-2
"""Floors on a component's new mass and variance, relative to the old, against rounding errors."""

_MOST_STEPS, _LARGE_STEP = 4, 0.5
"""The most steps that are applied exactly, and the least change in log height that is large."""

_SAMPLES = 4096
"""How many random values `Stepped` draws at a time, since each needs a copy of its mixture."""

_ByComponent = Float[Array, "row component"]
_Totals = tuple[_ByComponent, _ByComponent, _ByComponent, _ByComponent]


def large_steps(
    edges: Float[Array, "cell-1 row"], log_heights: Float[Array, "cell row"]
) -> tuple[Float[Array, "cell row"], Float[Array, "step row"], Float[Array, "step row"]]:
    """Take the largest steps out of each row's step function.

    Returns:
        The log heights that remain, where each large step lies, and its jump in log height. A row
        with fewer large steps than the most has jumps of zero in place of the rest.
    """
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


def reweighted(
    mixture: Components, edges: Float[Array, "cell-1 row"], heights: Float[Array, "cell row"]
) -> Components:
    """One draw's mixtures times a step function, with each component matched by its moments.

    The function takes the values `heights` in the cells between the `edges`, which increase.
    """
    weight, mean, inverse_scale = mixture

    def add(totals: _Totals, step: tuple[Float[Array, "row"], ...]) -> tuple[_Totals, None]:
        """Add one edge's terms to each component's mass and first two moments of the z-score.

        `own` becomes the height at the component's mean. Each edge then corrects the mass by its
        change in height times the normal's tail beyond it, so that small tails keep their digits.
        """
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
    """`Distributions` whose density is that of `plain` times a function with a few steps.

    The knots cut the line into pieces, on each of which the function is constant.
    """

    plain: Distributions
    knots: Float[np.ndarray, "draw row step"]
    """Where the steps lie, in increasing order. A step that is not used lies at infinity."""
    jumps: Float[np.ndarray, "draw row step"]
    """The log of the factor by which the density changes at each knot."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def logpdf(self, points: AtPoints) -> AtPoints:
        return self.plain.logpdf(points) + np.log(self._height_at(points))

    def tails(self, points: AtPoints) -> Tails:
        at = self.plain.tails(points)
        below, above = np.zeros((2, *at.below.shape))
        for piece in range(self._heights.shape[-1]):
            start, end = (self._at_ends[..., [k]] for k in (piece, piece + 1))
            height, mass = self._heights[..., [piece]], self._masses[..., [piece]]
            below += height * np.clip(_between(start, at[:2]), 0, mass)
            above += height * np.clip(_between(at[:2], end), 0, mass)
        total = below + above
        return Tails(below / total, above / total, at.density * self._height_at(points))

    def log_mass(self, lower: AtPoints, upper: AtPoints) -> AtPoints:
        result = np.full(np.broadcast_shapes((*self.shape, 1), lower.shape, upper.shape), -np.inf)
        for piece in range(self._heights.shape[-1]):
            start = np.maximum(lower, self._ends[..., [piece]])
            end = np.minimum(upper, self._ends[..., [piece + 1]])
            if (used := start < end).any():
                part = self.plain.log_mass(np.where(used, start, 0), np.where(used, end, 1))
                part = np.where(used, part + np.log(self._heights[..., [piece]]), -np.inf)
                result = np.logaddexp(result, part)
        return np.minimum(result, 0)

    def resolution(self, points: AtPoints) -> AtPoints:
        return self.plain.resolution(points)

    def moments(self, transform: Transform = IDENTITY) -> tuple[PerDistribution, PerDistribution]:
        return self.normals().moments(transform)

    def rough_moments(self) -> tuple[PerDistribution, PerDistribution]:
        """The plain centre, and the plain spread widened by a bound.

        The density is at most the plain one times the function's greatest height.
        """
        centre, spread = self.plain.rough_moments()
        return centre, spread * np.sqrt(self._heights.max(-1))

    def normals(self) -> Normals:
        """The mixtures, with each component cut in pieces at the knots."""
        plain = self.plain.normals()
        whole, pieces = plain.truncated, []
        for piece in range(self._heights.shape[-1]):
            part = whole.within(self._ends[..., [piece]], self._ends[..., [piece + 1]])
            share = whole.share(part, where=plain.weight > 0)
            pieces.append([plain.weight * share * self._heights[..., [piece]], *part.arrays])
        weight, *arrays = np.concatenate(pieces, -1)
        return Normals(weight / weight.sum(-1, keepdims=True), *arrays)

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        normals, values = self.normals(), np.empty(len(draw))
        for run in np.array_split(np.arange(len(draw)), len(draw) // _SAMPLES + 1):
            mixtures = Normals(*(array[draw[run], row[run]] for array in normals))
            values[run] = mixtures.draw(*rng.random((2, len(run), 1)))[:, 0]
        return values

    @cached_property
    def _ends(self) -> Float[np.ndarray, "draw row piece+1"]:
        """The ends of the pieces: the knots, between minus and plus infinity."""
        return np.pad(self.knots, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))

    @cached_property
    def _at_ends(self) -> Float[np.ndarray, "2 draw row piece+1"]:
        """The plain probability below each end, and that above it."""
        below, above, _ = self.plain.tails(self.knots)
        widths = [(0, 0), (0, 0), (1, 1)]
        return np.stack(
            [
                np.pad(below, widths, constant_values=(0, 1)),
                np.pad(above, widths, constant_values=(1, 0)),
            ]
        )

    @cached_property
    def _masses(self) -> Float[np.ndarray, "draw row piece"]:
        """The plain probability of each piece."""
        return np.maximum(_between(self._at_ends[..., :-1], self._at_ends[..., 1:]), 0)

    @cached_property
    def _heights(self) -> Float[np.ndarray, "draw row piece"]:
        """The step function on each piece, scaled so that the product integrates to one."""
        heights = np.exp(np.pad(np.cumsum(self.jumps, -1), [(0, 0), (0, 0), (1, 0)]))
        return heights / np.sum(heights * self._masses, -1, keepdims=True)

    def _height_at(self, points: AtPoints) -> AtPoints:
        piece = np.sum(points[..., None] > self.knots[:, :, None], -1)
        return np.take_along_axis(self._heights, piece, -1)


_BelowAndAbove = Float[np.ndarray, "2 draw row #point"] | tuple[AtPoints, AtPoints]


def _between(start: _BelowAndAbove, end: _BelowAndAbove) -> AtPoints:
    """The probability between two points, from the probabilities below and above each.

    It is taken from the smaller tail, which has more correct digits.
    """
    return np.where(end[0] < start[1], end[0] - start[0], start[1] - end[1])
