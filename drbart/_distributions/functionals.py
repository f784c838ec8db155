"""Quantiles, highest-density regions and the CRPS, computed from any distribution function."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from drbart._distributions.protocol import Distributions
from drbart._distributions.transformed import Transformed
from drbart._types import Floats

_QUANTILE_TOLERANCE = 2e-6
"""In the normal score of the level: about what float32 sums can resolve."""

_QUANTILE_STEPS = 200


def quantile(distributions: Distributions, levels: Floats) -> Floats:
    """Newton's method on the normal score, which is linear for a normal, kept inside a bracket."""
    mean, spread = (moment[..., None] for moment in distributions.whereabouts())
    target = ndtri(levels)
    # Chebyshev's inequality bounds every quantile.
    low = mean - 2 * spread * np.minimum(1 / np.sqrt(levels), 1e9)
    high = mean + 2 * spread / np.sqrt(1 - levels)
    point = np.clip(mean + spread * target, low, high)
    last_step = high - low
    done = np.zeros(point.shape, bool)

    for _ in range(_QUANTILE_STEPS):
        below, above, density = distributions.tails(point)
        score = np.where(below < above, ndtri(below), -ndtri(above))
        error = score - target
        low, high = np.where(error < 0, point, low), np.where(error < 0, high, point)
        with np.errstate(all="ignore"):
            step = -error * np.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * density)
        inside = (point + step >= low) & (point + step <= high)
        close = np.abs(error) < _QUANTILE_TOLERANCE * np.maximum(1, np.abs(target))
        trusted = inside & (close | (np.abs(step) < np.abs(last_step) / 2))
        last_step = np.where(trusted, step, np.where(close, 0, (low + high) / 2 - point))
        point = np.where(done, point, point + last_step)
        done |= close | (np.abs(last_step) <= distributions.resolution(point))
        if done.all():
            break
    return point


def response_quantile(distributions: Transformed, levels: Floats) -> Floats:
    return distributions.transform.inverse(quantile(distributions.modelled, levels))


# In standard deviations from the mean. Beyond the last, Chebyshev's inequality leaves nothing.
_HDR_FIRST_NODES = np.outer([-1, 1], [0.15, 0.5, 0.9, 1.4, 2.2, 4, 12, 1e3]).ravel()
_HDR_NEW_NODES = 16
_HDR_COARSEST = 0.015
"""The most probability between neighbouring nodes, so a mode with less can be missed."""

_HDR_TOLERANCE = 1e-3
"""The same at an edge of the region, as a share of the probability inside or outside it."""

_HDR_ROUNDS = 40


def highest_density(distributions: Transformed, prob: float) -> Floats:
    """(draw, row, piece, end), in order, and NaN beyond a distribution's last piece.

    Nodes are spaced on the modelled scale, but heights are those of the response's own density.
    """
    modelled, transform = distributions.modelled, distributions.transform
    mean, spread = (moment[..., None] for moment in modelled.whereabouts())
    new = np.clip(mean + spread * _HDR_FIRST_NODES, -transform.reach, transform.reach)
    known, fine = np.empty((4, *modelled.shape, 0)), _HDR_TOLERANCE * min(prob, 1 - prob)
    for _ in range(_HDR_ROUNDS):
        below, _above, density = modelled.tails(new)
        slope = np.exp(np.minimum(transform.log_slope(transform.inverse(new)), 700))
        known = np.concatenate([known, [new, below, density, density * slope]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        nodes, below, density, height = known
        level = _level(np.diff(below), height, prob)
        inside = height >= level
        # A narrow peak beside a node may hold little mass, but shows in the density there.
        size = np.maximum(np.diff(below), np.diff(nodes) * np.maximum(*_ends(density)))
        excess = size / np.where(np.diff(inside), fine, min(_HDR_COARSEST, prob / 4))
        excess[np.diff(nodes) <= 4 * modelled.resolution(nodes[..., 1:])] = 0
        if excess.max() <= 1:
            break
        worst = np.argpartition(excess, -min(_HDR_NEW_NODES, excess.shape[-1]))[
            ..., -_HDR_NEW_NODES:
        ]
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


# In standard deviations from the mean. Beyond the last, Chebyshev's inequality leaves nothing.
_CRPS_FIRST_NODES = np.outer([-1, 1], [0.3, 0.8, 1.5, 2.8, 6, 25, 1e4]).ravel()
_CRPS_NEW_NODES = 8
_CRPS_TOLERANCE = 4e-3
"""For an error estimate of lower order than the rule, so the true error is well below it."""

_CRPS_ROUNDS = 100


def crps(distributions: Transformed, lower: Floats, upper: Floats) -> Floats:
    """The integral of F² below `lower` and of (1 - F)² above `upper`, each (draw, row).

    The two are equal for an observed response. Nodes are spaced on the modelled scale.
    """
    transform, ends = distributions.transform, np.stack([lower, upper], axis=-1)

    def within_reach(modelled: Floats) -> Floats:
        return np.clip(modelled, -transform.reach, transform.reach)

    mean, spread = (moment[..., None] for moment in distributions.modelled.whereabouts())
    new = transform.inverse(within_reach(mean + spread * _CRPS_FIRST_NODES))
    new = np.concatenate([new, np.where(np.isfinite(ends), ends, new[..., :1])], axis=-1)
    known = np.empty((4, *lower.shape, 0))
    for _ in range(_CRPS_ROUNDS):
        known = np.concatenate([known, [new, *distributions.tails(new)]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        area, error = _integrate(known, ends[..., :1], ends[..., 1:])
        if np.all(error.sum(-1) <= _CRPS_TOLERANCE * area.sum(-1)):
            break
        nodes = within_reach(transform.forward(known[0]))
        middles = transform.inverse((nodes[..., 1:] + nodes[..., :-1]) / 2)
        new = np.take_along_axis(
            middles, np.argsort(error, axis=-1)[..., -_CRPS_NEW_NODES:], axis=-1
        )
    total: Floats = area.sum(-1)
    return total


def _integrate(known: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The area over each interval by the end-corrected trapezoid rule, and a guess at its error."""
    nodes, below, above, density = np.stack([known[..., :-1], known[..., 1:]], axis=1)
    width, left_of = nodes[1] - nodes[0], nodes[1] <= lower
    tail = np.where(left_of, below, np.where(nodes[0] >= upper, above, 0))
    slope = 2 * tail * density * np.where(left_of, 1, -1)
    least, most = width * tail.min(0) ** 2, width * tail.max(0) ** 2
    correction = width * (width * (slope[0] - slope[1])) / 12
    # Mass that the densities at the two ends do not account for may lie anywhere between them.
    surprise = np.abs(np.abs(tail[1] - tail[0]) - width * density.mean(0))
    error = np.minimum(2 * width * tail.max(0) * surprise + np.abs(correction) / 4, most - least)
    return np.clip((least + most) / 2 + correction, least, most), error
