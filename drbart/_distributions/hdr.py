"""Highest-density regions, from nodes that are added where the mass and the edges are."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from drbart._distributions.transformed import Transformed
from drbart._types import Floats

# In standard deviations from the mean. Beyond the last, Chebyshev's inequality leaves nothing.
_FIRST_NODES = np.outer([-1, 1], [0.15, 0.5, 0.9, 1.4, 2.2, 4, 12, 1e3]).ravel()
_NEW_NODES = 16
_COARSEST = 0.015
"""The most probability between neighbouring nodes, so a mode with less can be missed."""

_TOLERANCE = 1e-3
"""The same at an edge of the region, as a share of the probability inside or outside it."""

_MAX_ROUNDS = 40


def highest_density(distributions: Transformed, prob: float) -> Floats:
    """(draw, row, piece, end), in order, and NaN beyond a distribution's last piece.

    Nodes are spaced on the modelled scale, but heights are those of the response's own density.
    """
    modelled, transform = distributions.modelled, distributions.transform
    mean, spread = (moment[..., None] for moment in modelled.whereabouts())
    new = np.clip(mean + spread * _FIRST_NODES, -transform.reach, transform.reach)
    known, fine = np.empty((4, *modelled.shape, 0)), _TOLERANCE * min(prob, 1 - prob)
    for _ in range(_MAX_ROUNDS):
        below, _above, density = modelled.tails(new)
        slope = np.exp(np.minimum(transform.log_slope(transform.inverse(new)), 700))
        known = np.concatenate([known, [new, below, density, density * slope]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        nodes, below, density, height = known
        level = _level(np.diff(below), height, prob)
        inside = height >= level
        # A narrow peak beside a node may hold little mass, but shows in the density there.
        size = np.maximum(np.diff(below), np.diff(nodes) * np.maximum(*_ends(density)))
        excess = size / np.where(np.diff(inside), fine, min(_COARSEST, prob / 4))
        excess[np.diff(nodes) <= 4 * modelled.resolution(nodes[..., 1:])] = 0
        if excess.max() <= 1:
            break
        worst = np.argpartition(excess, -min(_NEW_NODES, excess.shape[-1]))[..., -_NEW_NODES:]
        new = np.take_along_axis(np.mean(_ends(nodes), axis=0), worst, axis=-1)
    return transform.inverse(_pieces(nodes, height - level, inside))


def _ends(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """At the left and at the right of each gap between nodes."""
    return values[..., :-1], values[..., 1:]


def _level(mass: Floats, height: Floats, prob: float) -> Floats:
    """The height above which lies `prob`, if a gap's mass is even between its ends' heights."""
    left, right = _ends(height)
    top, span = np.maximum(left, right), np.abs(left - right)
    span = np.maximum(span, 1e-9 * top + 1e-300)
    high = np.log(height.max(-1, keepdims=True))
    low = high - 100
    for _ in range(26):
        middle = (low + high) / 2
        above = np.sum(mass * np.clip(top - np.exp(middle), 0, span) / span, -1, keepdims=True)
        low, high = np.where(above >= prob, middle, low), np.where(above >= prob, high, middle)
    return np.exp(low)


def _pieces(nodes: Floats, margin: Floats, inside: NDArray[np.bool_]) -> Floats:
    """Where the margin, taken as linear between nodes, is not negative."""
    around = [(0, 0), (0, 0), (1, 1)]
    edge = np.not_equal(*_ends(np.pad(inside, around)))
    draw, row, gap = np.nonzero(edge)
    nodes, margin = (np.pad(values, around, "edge") for values in (nodes, margin))
    (start, stop), (before, after) = (
        (values[draw, row, gap], values[draw, row, gap + 1]) for values in (nodes, margin)
    )
    share = before / np.where(before == after, 1, before - after)
    edges = np.full((*nodes.shape[:2], edge.sum(-1).max()), np.nan)
    edges[draw, row, np.cumsum(edge, -1, np.intp)[edge] - 1] = start + share * (stop - start)
    return edges.reshape(*nodes.shape[:2], -1, 2)
