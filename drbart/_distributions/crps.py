"""The continuous ranked probability score, by adaptive quadrature of the exact distribution."""

import numpy as np

from drbart._distributions.transformed import Transformed
from drbart._types import Floats

# In standard deviations from the mean. Beyond the last, Chebyshev's inequality leaves nothing.
_FIRST_NODES = np.outer([-1, 1], [0.3, 0.8, 1.5, 2.8, 6, 25, 1e4]).ravel()
_NEW_NODES = 8
_TOLERANCE = 4e-3
"""For an error estimate of lower order than the rule, so the true error is well below it."""

_MAX_ROUNDS = 100


def crps(distributions: Transformed, lower: Floats, upper: Floats) -> Floats:
    """The integral of F² below `lower` and of (1 - F)² above `upper`, each (draw, row).

    The two are equal for an observed response. Nodes are spaced on the modelled scale.
    """
    transform, ends = distributions.transform, np.stack([lower, upper], axis=-1)

    def within_reach(modelled: Floats) -> Floats:
        return np.clip(modelled, -transform.reach, transform.reach)

    mean, spread = (moment[..., None] for moment in distributions.modelled.whereabouts())
    new = transform.inverse(within_reach(mean + spread * _FIRST_NODES))
    new = np.concatenate([new, np.where(np.isfinite(ends), ends, new[..., :1])], axis=-1)
    known = np.empty((4, *lower.shape, 0))
    for _ in range(_MAX_ROUNDS):
        known = np.concatenate([known, [new, *distributions.tails(new)]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        area, error = _integrate(known, ends[..., :1], ends[..., 1:])
        if np.all(error.sum(-1) <= _TOLERANCE * area.sum(-1)):
            break
        nodes = within_reach(transform.forward(known[0]))
        middles = transform.inverse((nodes[..., 1:] + nodes[..., :-1]) / 2)
        new = np.take_along_axis(middles, np.argsort(error, axis=-1)[..., -_NEW_NODES:], axis=-1)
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
