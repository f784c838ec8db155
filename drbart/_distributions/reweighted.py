"""A normal mixture times a step function, as a normal mixture again.

Each component of the product is replaced by the normal that has its mass, mean and variance. So
the whole keeps its exact mean and variance, and small steps leave no edges in the density. A large
step would be smeared, which moves probability across it, so those are taken out first and applied
exactly, by `Stepped`.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from drbart._distributions.mixture import Components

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
