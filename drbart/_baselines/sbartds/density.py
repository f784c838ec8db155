"""A draw of SBART-DS as a normal mixture, so that it is normalised and its tails are exact sums.

In z, the response standardised by h, the chance of acceptance Φ(r) is written as a sum of narrow
normal bumps, one at each node of a grid. h times a bump is again a normal.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from drbart._baselines.design import Arrays, Design
from drbart._baselines.mixture import Mixture
from drbart._baselines.sbartds.inputs import bins_of, regressors_of
from drbart._trees.heap import Heaps
from drbart._trees.soft import Gates, each_tree
from drbart._types import Floats

_REACH, _EVEN = 12.0, 2.0
"""The grid of z ends at ±_REACH. Its steps are about even within ±_EVEN, and widen beyond."""

_WIDTH = 0.7
"""A bump's standard deviation, in steps of the grid. Their sum ripples by one part in 10,000."""

_LEAST_CHANCE = 1e-20
_MOST_TURN = 0.5
"""Radians that r may typically turn through between two nodes."""


def mixture(draw: Arrays, x: Design, fixed: Arrays, count: int) -> Mixture:
    """The distribution of y at each row, as `count` normals."""
    mean, scale = draw["coefficients"] @ regressors_of(x, fixed), jnp.sqrt(draw["variance"])
    heaps = Heaps(*(draw[name] for name in Heaps._fields))
    values = each_tree(heaps, Gates(draw["softness"], fixed["ordered"]), bins_of(x, fixed))
    nodes, steps = (own[:, None] for own in _grid(count))

    # cos(a + b) = cos a cos b - sin a sin b separates the rows from the nodes.
    frequency, phase = draw["waves"].T
    of_rows, of_nodes = frequency[:, None] * mean + phase[:, None], frequency * scale * nodes
    waves = jnp.cos(of_nodes) @ (values * jnp.cos(of_rows))
    waves -= jnp.sin(of_nodes) @ (values * jnp.sin(of_rows))
    r = draw["offset"] + math.sqrt(2) * waves
    chance = jnp.maximum(lax.erfc(-r / math.sqrt(2)) / 2, _LEAST_CHANCE)

    blur = (_WIDTH * steps) ** 2
    log_base = np.log(steps / np.sqrt(1 + blur)) - nodes**2 / (2 * (1 + blur))
    log_weight = jnp.log(chance) + log_base - _blurring(chance, nodes, blur)
    log_weight -= jnp.log(jnp.sum(jnp.exp(log_weight), 0))
    return Mixture(
        log_weight, mean + scale * nodes / (1 + blur), scale * np.sqrt(blur / (1 + blur))
    )


def unresolved_waves(draws: Arrays, count: int) -> str | None:
    """A warning, if the waves are too short for a grid of `count` nodes."""
    step = _grid(count)[1].min()
    turn = np.median(step * np.sqrt(draws["variance"]) / draws["length_scale"])
    if turn <= _MOST_TURN:
        return None
    return (
        f"The density has detail too fine for its {count} quadrature nodes, so "
        "predictions blur it. Fit again with more quadrature_nodes, or if responses are tied or "
        "have outliers, use DRBART."
    )


def _grid(count: int) -> tuple[Floats, Floats]:
    """The nodes, and the step at each."""
    even, step = np.linspace(-1, 1, count, retstep=True)
    stretch = math.asinh(_REACH / _EVEN)
    return _EVEN * np.sinh(stretch * even), _EVEN * stretch * step * np.cosh(stretch * even)


def _blurring(
    chance: Float[Array, "node row"], nodes: Floats, blur: Floats
) -> Float[Array, "node row"]:
    """The log of how much the bumps would raise the chance: half of (blur·chance)'' / chance."""
    slopes = jnp.diff(blur * chance, axis=0) / np.diff(nodes, axis=0)
    bend = jnp.diff(slopes, axis=0) / (nodes[2:] - nodes[:-2])
    return jnp.pad(jnp.minimum(bend / chance[1:-1], 3), ((1, 1), (0, 0)))
