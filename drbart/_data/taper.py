"""The taper: a map that keeps the continuous part of a response on the near side of an end.

An atom at an end of the data, such as zero earnings, is the end of the support. A mixture of
normals would spill over it. So within a short distance of that end the modelled scale is
logarithmic, which moves the end to infinity. Beyond that distance nothing changes, so a coefficient
or an offset keeps its meaning there. The slopes of the two pieces agree where they meet, so
densities have no step.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy.special import roots_legendre

from drbart._data.transform import IDENTITY, Transform, piecewise_moments
from drbart._truncated import Truncated
from drbart._types import Floats

_TAPERED_SHARE = 0.25
"""The greatest share of the rows that lie within the taper of one end."""

_NODES = 12
"""The number of nodes in the quadrature for a tapered piece's moments, under another transform."""


@dataclass(frozen=True)
class Tapered(Transform):
    """The model's own transform, followed by a taper toward `low`, toward `high` or toward both."""

    inner: Transform = IDENTITY
    lengths: tuple[float, float] = (0.0, 0.0)
    """How far each taper reaches from its end, on the scale of `inner`, or 0 if there is none."""

    @classmethod
    def between(
        cls, inner: Transform, ends: tuple[float, float], lengths: tuple[float, float]
    ) -> Self:
        return cls(*ends, inner.reach, inner, lengths)

    @property
    def explodes(self) -> tuple[bool, bool]:
        below, above = self.inner.explodes
        return below and not self.lengths[0], above and not self.lengths[1]

    @property
    def tapers(self) -> list[tuple[int, float, float]]:
        """For each end that has one: the sign of the way inward, the end, and the length.

        The end and the length are on the scale of `inner`.
        """
        ends = self.inner.forward(np.array([self.low, self.high])).tolist()
        return [own for own in zip((1, -1), ends, self.lengths, strict=True) if own[2]]

    def inverse(self, modelled: Floats) -> Floats:
        values = modelled
        for sign, end, length in self.tapers:
            depth = sign * (modelled - end) / length
            tapered = end + sign * length * np.exp(np.minimum(depth, 1) - 1)
            values = np.where(depth < 1, tapered, values)
        # The end is an atom, so no value of the continuous part may be rounded onto it.
        least, most = (
            np.nextafter(end, toward) if length else end
            for end, toward, length in zip(
                (self.low, self.high), (np.inf, -np.inf), self.lengths, strict=True
            )
        )
        return np.clip(self.inner.inverse(values), least, most)

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        tapers = self.tapers
        by_piece = {0 if sign > 0 else len(tapers): (sign, *own) for sign, *own in tapers}

        def of_piece(piece: int, part: Truncated) -> tuple[Floats, Floats]:
            if piece not in by_piece:
                return self.inner.moments(part)
            if self.inner != IDENTITY:
                return self._by_quadrature(part)
            # The distance from the end is a truncated lognormal.
            sign, end, length = by_piece[piece]
            centre, *ends = (
                sign * (value - end) / length - 1 for value in (part.mean, part.lower, part.upper)
            )
            logs = Truncated(centre, part.scale / length, *ends[:: int(sign)])
            mean, variance = logs.exponential_moments(1)
            return end + sign * length * mean, length**2 * variance

        knots = [end + sign * length for sign, end, length in tapers]
        return piecewise_moments(self, modelled, knots, of_piece)

    def _by_quadrature(self, part: Truncated) -> tuple[Floats, Floats]:
        """The moments as integrals of the quantile function, which is bounded within a taper."""
        nodes, weights = roots_legendre(_NODES)
        values = [self.inverse(part.quantile(np.array(level))) for level in (nodes + 1) / 2]
        mean = np.average(values, 0, weights)
        return mean, np.average((values - mean) ** 2, 0, weights)

    def _forward(self, response: Floats) -> Floats:
        modelled = values = self.inner.forward(response)
        for sign, end, length in self.tapers:
            depth = np.clip(sign * (values - end), 0, length) / length
            modelled = np.where(depth < 1, end + sign * length * (1 + np.log(depth)), modelled)
        return modelled

    def _log_slope(self, response: Floats) -> Floats:
        values, log_slope = self.inner.forward(response), self.inner.log_slope(response)
        for sign, end, length in self.tapers:
            distance = np.clip(sign * (values - end), np.finfo(float).tiny, length)
            log_slope = log_slope + math.log(length) - np.log(distance)
        return log_slope


def taper(
    inner: Transform, ends: tuple[float, float], values: Float[np.ndarray, "row"], noise: float
) -> Transform:
    """`inner`, followed by a taper toward each of these ends that lies within its domain.

    `values` are the responses of the continuous part, and `noise` is their spread about a linear
    fit, both on the scale of `inner`. A taper is no longer than that spread, so it leaves alone any
    responses that keep well away from the end.
    """
    low, high = max(ends[0], inner.low), min(ends[1], inner.high)
    first, last = inner.forward(np.array([low, high]))
    lengths = []
    for distances in values - first, last - values:
        distances = distances[np.isfinite(distances) & (distances > 0)]
        length = np.quantile(distances, _TAPERED_SHARE) if len(distances) else 0
        # Rows that an exact trend leaves no noise in still need a taper of some length.
        lengths.append(float(min(length, max(noise, 1e-3 * length), (last - first) / 2)))
    return Tapered.between(inner, (low, high), (lengths[0], lengths[1])) if any(lengths) else inner
