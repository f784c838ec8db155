"""Means over part of the range of continuous distributions, as sums over their components.

A normal that is cut at a point is a truncated normal, and every transform knows the mean of those.
So restricted means and tail means need no grid, however long the tail is.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erf

from drbart._data.transform import Transform
from drbart._distributions.pooled import Pooled
from drbart._distributions.protocol import AtPoints, Distributions, Normals, PerDistribution
from drbart._truncated import Truncated


def excess(modelled: Distributions, transform: Transform, points: AtPoints) -> AtPoints:
    """E max(Y - point, 0), where `transform.forward(Y)` has the distributions `modelled`."""

    def of_components(normals: Truncated, point: AtPoints) -> AtPoints:
        share, mean = _part(normals, transform, transform.forward(point), np.inf)
        return share * np.maximum(mean - point, 0)

    return _summed(modelled, points, of_components)


def shortfall(modelled: Distributions, transform: Transform, points: AtPoints) -> AtPoints:
    """E max(point - Y, 0), for the same Y."""

    def of_components(normals: Truncated, point: AtPoints) -> AtPoints:
        share, mean = _part(normals, transform, -np.inf, transform.forward(point))
        return share * np.maximum(point - mean, 0)

    return _summed(modelled, points, of_components)


def restricted_mean(modelled: Distributions, transform: Transform, limits: AtPoints) -> AtPoints:
    """E min(Y, limit), for the same Y."""

    def of_components(normals: Truncated, limit: AtPoints) -> AtPoints:
        end = transform.forward(limit)
        share, mean = _part(normals, transform, -np.inf, end)
        return share * mean + normals.share(normals.within(end, np.inf)) * limit

    return _summed(modelled, limits, of_components)


def mean_difference(normals: Normals) -> PerDistribution:
    """E|Y - Y'| for two independent values from each mixture of normals that are not truncated.

    The difference of two components is normal, so its size has the mean of a folded normal.
    """
    weight, mean, scale, *_ = normals
    total = np.zeros(mean.shape[:-1])
    for k in range(mean.shape[-1]):
        gap, spread = mean[..., k:] - mean[..., [k]], np.hypot(scale[..., k:], scale[..., [k]])
        score = gap / (math.sqrt(2) * spread)
        folded = gap * erf(score) + spread * math.sqrt(2 / math.pi) * np.exp(-(score**2))
        pairs = weight[..., k:] * weight[..., [k]] * folded
        total += 2 * pairs.sum(-1) - pairs[..., 0]
    return total


def _part(
    normals: Truncated, transform: Transform, lower: AtPoints | float, upper: AtPoints | float
) -> tuple[AtPoints, AtPoints]:
    """Each component's probability between two modelled values, and the response's mean there."""
    part = normals.within(lower, upper)
    share = normals.share(part)
    used, mean = share > 0, np.zeros(share.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        mean[used] = transform.moments(part[used])[0]
    # The exponential of a very wide component can overflow.
    return share, np.where(np.isnan(mean), np.inf, mean)


def _summed(
    distributions: Distributions,
    points: AtPoints,
    of_components: Callable[[Truncated, AtPoints], AtPoints],
) -> AtPoints:
    """At each point, the weighted sum of a quantity that each component has."""
    if isinstance(distributions, Pooled):
        return distributions.mean_of(lambda block: _summed(block, points, of_components))
    normals, sums = distributions.normals(), []
    used = normals.weight > 0
    components, terms = normals.truncated[used], np.zeros(used.shape)
    for point in np.moveaxis(points, -1, 0):
        own = np.broadcast_to(point[..., None], used.shape)[used]
        terms[used] = normals.weight[used] * of_components(components, own)
        sums.append(terms.sum(-1))
    return np.stack(sums, -1)
