"""Wild responses: how to tell them from typical ones, and a warp that brings them within reach.

The trees' priors have one scale, so they cannot serve both the typical rows and values that are
thousands of times as far out. The warp is a piecewise linear map that leaves typical values as
they are, and sets the wild ones beside them as one more mode. Like any transform, it is undone in
every prediction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from drbart._data.transform import IDENTITY, Transform, piecewise_moments
from drbart._truncated import Truncated
from drbart._types import Floats

_INNER_LEVELS = 0.15, 0.85
"""The levels of the quantiles that bound the inner range."""

_FENCE = 4
"""A wild value lies this many inner ranges beyond the inner range: 9 standard deviations from the
mean of a normal sample."""

_WORTH_WARPING = 1.5
"""How many typical ranges out the farthest value must be. Trees can reach nearer ones unaided."""

# Lengths on the warped scale beyond the last typical value, as shares of the typical range.
_MARGIN, _GAP, _APRON = 0.3, 0.15, 0.15
"""The room for the typical values' tail, an empty gap, and the room for a tail of the wild ones."""
_WILD_SPREAD = 0.12
"""The standard deviation of the wild values, which are placed at their normal scores."""
_MOST_KNOTS = 5


def fences(values: Float[np.ndarray, "row"]) -> tuple[float, float]:
    """The limits beyond which a value is wild. They resist up to 15% of outliers at either end."""
    distinct, counts = np.unique(values, return_counts=True)
    # Where nearly all rows share a value, such as zero, the others still count as typical.
    others = values[values != distinct[counts.argmax()]] if len(distinct) > 1 else values
    inner = np.concatenate(
        [
            np.quantile(values, _INNER_LEVELS, method="nearest"),
            np.quantile(others, [0.25, 0.75], method="nearest"),
        ]
    )
    reach = _FENCE * np.ptp(inner)
    return float(inner.min() - reach), float(inner.max() + reach)


def typical_range(values: Float[np.ndarray, "row"]) -> tuple[float, float]:
    """The least and the greatest value that is not wild."""
    low, high = fences(values)
    typical = values[(low <= values) & (values <= high)]
    return float(typical.min()), float(typical.max())


def far_wild(values: Float[np.ndarray, "row"]) -> Bool[np.ndarray, "row"]:
    """Which values are so far from the typical ones that they call for a warp."""
    low, high = typical_range(values)
    reach = _WORTH_WARPING * (high - low)
    return (values < low - reach) | (values > high + reach)


def without_far_wild(values: Float[np.ndarray, "row"]) -> Float[np.ndarray, "kept"]:
    """The values, less those that call for a warp."""
    return values[~far_wild(values)] if len(values) else values


@dataclass(frozen=True)
class Warped(Transform):
    """The model's own transform, followed by a piecewise linear map through some knots."""

    inner: Transform = IDENTITY
    before: tuple[float, ...] = ()
    """The knots on the scale of `inner`, in increasing order."""
    after: tuple[float, ...] = ()
    """The knots on the warped scale. The first and the last piece go on without end."""

    @classmethod
    def through(
        cls, inner: Transform, before: Float[np.ndarray, "knot"], after: Float[np.ndarray, "knot"]
    ) -> Self:
        """The warp that takes the knots `before` to `after`."""
        knots = tuple(before.tolist()), tuple(after.tolist())
        return cls(inner.low, inner.high, np.inf, inner, *knots)

    @property
    def declared(self) -> Transform:
        return self.inner

    @property
    def explodes(self) -> tuple[bool, bool]:
        return self.inner.explodes

    @cached_property
    def stretch(self) -> Float[np.ndarray, "piece"]:
        """The slope of each piece of the inverse map, from the warped scale to that of `inner`."""
        return np.diff(self.before) / np.diff(self.after)

    def inverse(self, modelled: Floats) -> Floats:
        unwarped = _piecewise(modelled, self.after, self.before)
        return self.inner.inverse(unwarped.clip(-self.inner.reach, self.inner.reach))

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        """The moments as a sum over pieces, on each of which a truncated normal stays one."""

        def of_piece(piece: int, part: Truncated) -> tuple[Floats, Floats]:
            stretch = self.stretch[piece]
            mean, lower, upper = (
                self.before[piece] + stretch * (value - self.after[piece])
                for value in (part.mean, part.lower, part.upper)
            )
            return self.inner.moments(Truncated(mean, stretch * part.scale, lower, upper))

        return piecewise_moments(self, modelled, self.after[1:-1], of_piece)

    def _forward(self, response: Floats) -> Floats:
        return _piecewise(self.inner.forward(response), self.before, self.after)

    def _log_slope(self, response: Floats) -> Floats:
        piece = np.searchsorted(self.before[1:-1], self.inner.forward(response))
        return self.inner.log_slope(response) - np.log(self.stretch[piece])


def warp(inner: Transform, values: Float[np.ndarray, "row"]) -> Transform:
    """`inner`, followed by a warp if any of the `values` that it gave is far out."""
    (low, high), far = typical_range(values), values[far_wild(values)]
    if not len(far):
        return inner
    below = above = np.zeros((2, 0))
    if far.min() < low:
        below = _knots_beyond(low - values[values < low], high - low)
    if far.max() > high:
        above = _knots_beyond(values[values > high] - high, high - low)
    return Warped.through(
        inner, *np.hstack([low - below[:, ::-1], [[low, high]] * 2, high + above])
    )


def _knots_beyond(
    distances: Float[np.ndarray, "wild"], width: float
) -> Float[np.ndarray, "2 knot"]:
    """How far each knot on one side is from the last typical value, before and after the warp.

    `distances` are those of the wild values on that side, and `width` is the typical range. No
    piece is ever lengthened, so a heavy tail without a gap is only compressed.
    """
    last_score = ndtri(1 - 0.5 / len(distances))
    scores = np.linspace(-last_score, last_score, min(len(distances), _MOST_KNOTS))
    ranks = np.round(len(distances) * ndtr(scores) - 0.5).astype(int)
    knots, which = np.unique(np.sort(distances)[ranks], return_inverse=True)
    scores = np.bincount(which, scores) / np.bincount(which)
    lengths, room = np.diff(knots), _WILD_SPREAD * width * np.diff(scores)

    # A lone wild value is taken to stand for others within about a tenth of its distance.
    gap, lone = knots[0], knots[0] / 10 / (_WILD_SPREAD * width)
    first, last = (lengths / room)[[0, -1]] if len(lengths) else (lone, lone)
    margin = min(_MARGIN * width, gap / 4)
    apron, beyond = min(max(first, 1) * _APRON * width, gap / 4), max(last, 1) * _APRON * width
    lengths = np.array([margin, gap - margin - apron, apron, *lengths, beyond])
    room = np.array([margin, _GAP * width, _APRON * width, *room, _APRON * width])
    return np.cumsum([lengths, np.minimum(lengths, room)], axis=1)


def _piecewise(values: Floats, knots: tuple[float, ...], images: tuple[float, ...]) -> Floats:
    """The line through each two neighbouring knots, with the outer ones extended."""
    piece = np.searchsorted(knots[1:-1], values)
    slope = (np.diff(images) / np.diff(knots))[piece]
    with np.errstate(over="ignore"):
        return np.take(images, piece) + slope * (values - np.take(knots, piece))
