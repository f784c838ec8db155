"""Quantiles of any continuous distributions, by a root search on their distribution functions."""

import numpy as np
from scipy.special import ndtri

from drbart._distributions.protocol import Distributions
from drbart._types import Floats

_TOLERANCE = 2e-6
"""In the normal score of the level: about what float32 sums can resolve."""

_MAX_STEPS = 200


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

    for _ in range(_MAX_STEPS):
        below, above, density = distributions.tails(point)
        score = np.where(below < above, ndtri(below), -ndtri(above))
        error = score - target
        low, high = np.where(error < 0, point, low), np.where(error < 0, high, point)
        with np.errstate(all="ignore"):
            step = -error * np.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * density)
        inside = (point + step >= low) & (point + step <= high)
        close = np.abs(error) < _TOLERANCE * np.maximum(1, np.abs(target))
        trusted = inside & (close | (np.abs(step) < np.abs(last_step) / 2))
        last_step = np.where(trusted, step, np.where(close, 0, (low + high) / 2 - point))
        point = np.where(done, point, point + last_step)
        done |= close | (np.abs(last_step) <= distributions.resolution(point))
        if done.all():
            break
    return point
