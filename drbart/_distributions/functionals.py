"""Quantiles, highest-density regions and the CRPS of any continuous distributions.

Each is found by a search that uses only `tails` and `rough_moments`, for a whole block at once.
The last two evaluate the distributions at nodes, and add nodes wherever the error is largest.
"""

from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Shaped
from scipy.special import ndtri

from drbart._data.transform import Transform
from drbart._distributions.pooled import Pooled
from drbart._distributions.protocol import AtPoints, Distributions, PerDistribution, Tails

_QUANTILE_TOLERANCE = 2e-6
"""The error allowed in the normal score of a level, which is about what float32 sums resolve."""

_SKETCH_TOLERANCE = 0.02
"""That for a sketch, whose quantiles only start the search."""

_QUANTILE_STEPS = 200

_Levels = Float[np.ndarray, "*#distribution point"]
_AtNodes = Float[np.ndarray, "draw row node"]
_BetweenNodes = Float[np.ndarray, "draw row node-1"]
_Pieces = Float[np.ndarray, "draw row piece 2"]


class InResponseUnits(Protocol):
    """What is needed here of `Transformed`."""

    @property
    def modelled(self) -> Distributions: ...

    @property
    def transform(self) -> Transform: ...

    def tails(self, points: AtPoints) -> Tails: ...

    def slope(self, points: AtPoints) -> AtPoints: ...


def quantile(
    distributions: Distributions, levels: _Levels, tolerance: float = _QUANTILE_TOLERANCE
) -> AtPoints:
    """The quantiles at these levels, by Newton's method, with bisection where a step fails.

    The equation is solved for the normal score of the level, which is linear in y for a normal.
    """
    mean, spread = (moment[..., None] for moment in distributions.rough_moments())
    target = ndtri(levels)
    # Chebyshev's inequality bounds every quantile.
    low = mean - 2 * spread * np.minimum(1 / np.sqrt(levels), 1e9)
    high = mean + 2 * spread / np.sqrt(1 - levels)
    sketch = distributions.sketch() if isinstance(distributions, Pooled) else None
    point = np.clip(
        mean + spread * target if sketch is None else quantile(sketch, levels, _SKETCH_TOLERANCE),
        low,
        high,
    )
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
        close = np.abs(error) < tolerance * np.maximum(1, np.abs(target))
        trusted = inside & (close | (np.abs(step) < np.abs(last_step) / 2))
        last_step = np.where(trusted, step, np.where(close, 0, (low + high) / 2 - point))
        point = np.where(done, point, point + last_step)
        done |= close | (np.abs(last_step) <= distributions.resolution(point))
        if done.all():
            break
    return point


_HDR_FIRST_NODES = np.outer([-1, 1], [0.15, 0.5, 0.9, 1.4, 2.2, 4, 12, 1e3]).ravel()
"""The starting nodes, in standard deviations from the mean. By Chebyshev's inequality, the
probability beyond the outermost is negligible."""

_HDR_NEW_NODES = 16
_HDR_COARSEST = 0.015
"""The most probability between neighbouring nodes, so a mode with less can be missed."""

_HDR_TOLERANCE = 1e-3
"""The most probability between the two nodes at an edge of the region, as a share of the
probability inside the region or outside it, whichever is less."""

_HDR_ROUNDS = 40


def highest_density(distributions: InResponseUnits, prob: float | AtPoints) -> _Pieces:
    """The ends of the intervals that make up each distribution's highest-density region.

    The intervals are in order, and a distribution that has fewer than another is filled with NaN.
    Nodes are spaced on the modelled scale, but heights are those of the response's own density.
    """
    modelled, transform = distributions.modelled, distributions.transform
    mean, spread = (moment[..., None] for moment in modelled.rough_moments())
    new = np.clip(mean + spread * _HDR_FIRST_NODES, -transform.reach, transform.reach)
    known, fine = np.empty((4, *modelled.shape, 0)), _HDR_TOLERANCE * np.minimum(prob, 1 - prob)
    for _ in range(_HDR_ROUNDS):
        below, _above, density = modelled.tails(new)
        slope = distributions.slope(transform.inverse(new))
        known = np.concatenate([known, [new, below, density, density * slope]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        nodes, below, density, height = known
        threshold = _threshold(np.diff(below), height, prob)
        inside = height >= threshold
        # A gap's size is its probability, or its width times the greater density at its ends. The
        # second finds a narrow peak beside a node, which may hold little probability.
        size = np.maximum(np.diff(below), np.diff(nodes) * np.maximum(*_ends(density)))
        excess = size / np.where(np.diff(inside), fine, np.minimum(_HDR_COARSEST, prob / 4))
        excess[np.diff(nodes) <= 4 * modelled.resolution(nodes[..., 1:])] = 0
        if excess.max() <= 1:
            break
        worst = np.argpartition(excess, -min(_HDR_NEW_NODES, excess.shape[-1]))[
            ..., -_HDR_NEW_NODES:
        ]
        new = np.take_along_axis(np.mean(_ends(nodes), axis=0), worst, axis=-1)
    return transform.inverse(_pieces(nodes, height - threshold, inside))


def _ends(
    values: Shaped[np.ndarray, "draw row node"],
) -> tuple[Shaped[np.ndarray, "draw row node-1"], Shaped[np.ndarray, "draw row node-1"]]:
    """The values at the left end and at the right end of each gap between nodes."""
    return values[..., :-1], values[..., 1:]


def _threshold(
    mass: _BetweenNodes, height: _AtNodes, prob: float | AtPoints
) -> Float[np.ndarray, "draw row 1"]:
    """The density above which the probability `prob` lies, by bisection on its log.

    Each gap's `mass` is taken to be spread evenly over the densities between those at its ends.
    """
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


def _pieces(
    nodes: _AtNodes, margin: _AtNodes, inside: Bool[np.ndarray, "draw row node"]
) -> _Pieces:
    """The intervals in which `margin`, the density less the threshold, is not negative.

    Their ends are found by linear interpolation between nodes.
    """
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


_CRPS_FIRST_NODES = np.outer([-1, 1], [0.3, 0.8, 1.5, 2.8, 6, 25, 1e4]).ravel()
"""The starting nodes, in standard deviations from the mean."""

_CRPS_NEW_NODES = 8
CRPS_TOLERANCE = 4e-3
"""The relative error allowed. Its estimate is cautious, so the true error is well below this."""

_CRPS_ROUNDS = 100


def crps(
    distributions: InResponseUnits,
    lower: PerDistribution,
    upper: PerDistribution,
    atoms: tuple[float, ...] = (),
    tolerance: float = CRPS_TOLERANCE,
) -> PerDistribution:
    """The continuous ranked probability score, by adaptive quadrature.

    It is the integral of F² below `lower`, plus that of (1 - F)² above `upper`. Those two bounds
    are equal for an observed response. Nodes are spaced on the modelled scale, and there is one
    on either side of the jump at each atom.
    """
    transform, ends = distributions.transform, np.stack([lower, upper], axis=-1)

    def within_reach(modelled: _AtNodes) -> _AtNodes:
        return np.clip(modelled, -transform.reach, transform.reach)

    mean, spread = (moment[..., None] for moment in distributions.modelled.rough_moments())
    new = transform.inverse(within_reach(mean + spread * _CRPS_FIRST_NODES))
    jumps = np.broadcast_to([*np.nextafter(atoms, -np.inf), *atoms], (*lower.shape, 2 * len(atoms)))
    new = np.concatenate([new, np.where(np.isfinite(ends), ends, new[..., :1]), jumps], axis=-1)
    known = np.empty((4, *lower.shape, 0))
    for _ in range(_CRPS_ROUNDS):
        known = np.concatenate([known, [new, *distributions.tails(new)]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        area, error = _integrate(known, ends[..., :1], ends[..., 1:])
        if np.all(error.sum(-1) <= tolerance * area.sum(-1)):
            break
        nodes = within_reach(transform.forward(known[0]))
        with np.errstate(invalid="ignore"):
            middles = (nodes[..., 1:] + nodes[..., :-1]) / 2
        # An end of the support can be infinitely far off on the modelled scale.
        finite = np.isfinite(middles)
        middles = transform.inverse(np.where(finite, middles, 0))
        middles = np.where(finite, middles, np.mean(_ends(known[0]), axis=0))
        new = np.take_along_axis(
            middles, np.argsort(error, axis=-1)[..., -_CRPS_NEW_NODES:], axis=-1
        )
    return area.sum(-1)


def _integrate(
    known: Float[np.ndarray, "4 draw row node"],
    lower: Float[np.ndarray, "draw row 1"],
    upper: Float[np.ndarray, "draw row 1"],
) -> tuple[_BetweenNodes, _BetweenNodes]:
    """The integral over each gap by the end-corrected trapezoid rule, and an estimate of its error.

    `known` holds the nodes in order, and then the three fields of `Tails` at them.
    """
    nodes, below, above, density = np.stack([known[..., :-1], known[..., 1:]], axis=1)
    width, left_of = nodes[1] - nodes[0], nodes[1] <= lower
    tail = np.where(left_of, below, np.where(nodes[0] >= upper, above, 0))
    slope = 2 * tail * density * np.where(left_of, 1, -1)
    least, most = width * tail.min(0) ** 2, width * tail.max(0) ** 2
    correction = width * (width * (slope[0] - slope[1])) / 12
    # Mass that the densities at the two ends do not account for may lie anywhere between them.
    unexplained = np.abs(np.abs(tail[1] - tail[0]) - width * density.mean(0))
    error = np.minimum(2 * width * tail.max(0) * unexplained + np.abs(correction) / 4, most - least)
    return np.clip((least + most) / 2 + correction, least, most), error
