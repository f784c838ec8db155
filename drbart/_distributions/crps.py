"""The continuous ranked probability score, by adaptive quadrature of the exact distribution."""

import numpy as np

from drbart._distributions.protocol import Distributions, Floats

# In standard deviations from the mean. Beyond the last, Chebyshev's inequality leaves nothing.
_FIRST_NODES = np.outer([-1, 1], [0.45, 0.95, 1.6, 2.8, 6, 25, 1e4]).ravel()
_NEW_NODES = 8
_TOLERANCE = 4e-3
"""For an error estimate of lower order than the rule, so the true error is well below it."""

_MAX_ROUNDS = 100


def crps(distributions: Distributions, observed: Floats) -> Floats:
    """The integral of (F(t) - [t >= observed])² over t, for `observed` of shape (draw, row)."""
    mean, spread = (moment[..., None] for moment in distributions.moments())
    observed = observed[..., None]
    new = np.concatenate([mean + spread * _FIRST_NODES, mean, observed], axis=-1)
    known = np.empty((4, *distributions.shape, 0))
    for _ in range(_MAX_ROUNDS):
        known = np.concatenate([known, [new, *distributions.tails(new)]], axis=-1)
        known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
        area, error = _integrate(known, observed)
        if np.all(error.sum(-1) <= _TOLERANCE * area.sum(-1)):
            break
        middles = (known[0, ..., 1:] + known[0, ..., :-1]) / 2
        new = np.take_along_axis(middles, np.argsort(error, axis=-1)[..., -_NEW_NODES:], axis=-1)
    total: Floats = area.sum(-1)
    return total


def _integrate(known: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """The area over each interval by the end-corrected trapezoid rule, and a guess at its error."""
    nodes, below, above, density = np.stack([known[..., :-1], known[..., 1:]], axis=1)
    width, left_of = nodes[1] - nodes[0], nodes[1] <= observed
    tail = np.where(left_of, below, above)
    slope = 2 * tail * density * np.where(left_of, 1, -1)
    least, most = width * tail.min(0) ** 2, width * tail.max(0) ** 2
    correction = width * (width * (slope[0] - slope[1])) / 12
    # Mass that the densities at the two ends do not account for may lie anywhere between them.
    surprise = np.abs(np.abs(tail[1] - tail[0]) - width * density.mean(0))
    error = np.minimum(2 * width * tail.max(0) * surprise + np.abs(correction) / 4, most - least)
    return np.clip((least + most) / 2 + correction, least, most), error
