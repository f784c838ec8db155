"""Distributions of a count, which is a positive number y* that is rounded to a whole one.

From 1 up, y* is rounded to the nearest. Below that it is rounded up with a probability of about y*
itself, by a random threshold. So the mean of a rare count stays in proportion to y*, and with it to
an exposure. With a fixed threshold, halving the exposure would cut that mean to about a quarter.

Moments and the CRPS are sums over all the counts. Those are exact where neighbouring counts are
evaluated, and a long stretch between two that are is summed by the Euler-Maclaurin formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, xlogy

from drbart._distributions import quadrature
from drbart._distributions.pooled import Pooled
from drbart._distributions.protocol import AtPoints, PerDistribution, Picks, Tails
from drbart._distributions.transformed import Capped, Transformed
from drbart._errors import InputError

_EDGES = np.append(3.0 ** -np.arange(8), 0)
THRESHOLD_CHANCES = -np.diff(_EDGES)
THRESHOLDS = np.exp(-np.diff(xlogy(_EDGES, _EDGES)) / THRESHOLD_CHANCES - 1)
"""The values that the threshold between 0 and 1 takes, with those chances. Each is the geometric
mean of a uniform variate within a stretch of (0, 1), and each stretch is a third as long as the
last."""

_LEAST_DIFFERENCE = 1e-3
"""A probability that is the difference of two tails is accurate if it is this share of the tail."""

_AtNodes = Float[np.ndarray, "*end draw row node"]

_Summand = Callable[[_AtNodes, _AtNodes], list[tuple[_AtNodes, _AtNodes | float, _AtNodes | float]]]
"""A function of counts and a tail probability at each. For each of some sums it gives the term, and
the term's derivatives by the count and by the tail probability."""

_LARGEST = 2.0**52
"""Beyond this, float64 cannot tell neighbouring counts apart."""

_FIRST_NODES = np.array([-6, -2.8, -1.5, -0.7, 0, 0.5, 1, 1.5, 2.1, 2.8, 4, 6, 1e4])
"""The starting nodes, in standard deviations from the mean of the modelled response."""

_NEW_NODES, _ROUNDS = 8, 60
_TOLERANCE = 2e-3
"""The relative error allowed in a sum. Its estimate is cautious, so the true error is far less."""

_MOST_LISTED = 512
"""The most counts that are listed one by one for a highest-density region."""

_UNLISTED = 1e-3
"""The probability beyond either end of that list, as a share of that outside the region."""


@dataclass(frozen=True)
class Counts(Transformed):
    """The distributions of y* rounded, where `modelled` and `transform` describe y*."""

    @property
    def unrounded(self) -> Transformed:
        return Transformed(self.modelled, self.transform)

    def logpdf(self, points: AtPoints) -> AtPoints:
        raise InputError("Counts have probabilities, and no density. Use pmf in place of pdf.")

    def log_density(self, points: AtPoints) -> AtPoints:
        return np.full(points.shape, -np.inf)

    def log_beyond(self, points: AtPoints, side: int) -> AtPoints:
        edge = np.floor(points) + 0.5 if side > 0 else np.ceil(points) - 0.5
        nothing = edge > _LARGEST if side > 0 else edge < 0
        edge = np.where(nothing, 1.5, edge)
        far = np.full_like(edge, side * np.inf)
        logs = self.log_likelihood(*((edge, far) if side > 0 else (far, edge)), np.ones(1))
        return np.where(nothing, -np.inf, logs)

    def log_pmf(self, points: AtPoints) -> AtPoints:
        possible = (points >= 0) & (points <= _LARGEST) & (points == np.round(points))
        counts = np.where(possible, points, 0)
        return np.where(
            possible, self.log_likelihood(counts - 0.5, counts + 0.5, np.ones(1)), -np.inf
        )

    def log_likelihood(self, lower: AtPoints, upper: AtPoints, width: AtPoints) -> AtPoints:
        """The ends of the intervals lie half way between counts. The width is one."""
        start, end = self.tails(lower), self.tails(upper)
        tail = np.minimum(end.below, start.above)
        chance = tail - np.where(end.below < start.above, start.below, end.above)
        if np.all(sound := chance > np.maximum(_LEAST_DIFFERENCE * tail, 1e-25)):
            return np.log(chance)
        # Logs are slower to compute, but keep their digits in a narrow or a distant interval.
        logs = self.unrounded.log_likelihood(lower, upper, width)
        if np.any(drawn := ~sound & ((lower == 0.5) | (upper == 0.5))):
            starts, ends = (
                np.where(own[..., None] == 0.5, THRESHOLDS, own[..., None])
                for own in (lower, upper)
            )
            each = [
                self.unrounded.log_likelihood(starts[..., k], ends[..., k], width)
                for k in range(len(THRESHOLDS))
            ]
            logs = np.where(drawn, logsumexp(np.stack(each, -1), -1, THRESHOLD_CHANCES), logs)
        return np.where(sound, np.log(np.where(sound, chance, 1)), logs)

    def tails(self, points: AtPoints) -> Tails:
        """The density is that of y*, half way from each count to the next."""
        counts = np.floor(points)
        tails = self.unrounded.tails(counts + 0.5)
        if not (zero := counts == 0).any():
            return tails
        return Tails(*(np.where(zero, *own) for own in zip(self._at_zero, tails, strict=True)))

    def quantile(self, levels: AtPoints) -> AtPoints:
        return np.where(
            levels > self._at_zero.below, _rounded(self.unrounded.quantile(levels)).clip(1), 0
        )

    def smooth_quantile(self, levels: AtPoints) -> AtPoints:
        """The quantiles if each count's probability were spread evenly up to a half either way."""
        counts = self.quantile(levels)
        before, after = np.split(self.tails(np.dstack([counts - 1, counts])).below, 2, -1)
        return counts - 0.5 + np.clip((levels - before) / np.maximum(after - before, 1e-12), 0, 1)

    def highest_density(self, prob: float) -> Float[np.ndarray, "draw row piece 2"]:
        """The runs of the likeliest counts. Large counts lie so close that y*'s region serves."""
        beyond = _UNLISTED * (1 - prob)
        first, last = np.split(self.quantile(np.array([beyond, 1 - beyond])), 2, -1)
        counts = first - 1 + np.arange(min((last - first).max(), _MOST_LISTED) + 2)
        chance = np.diff(self.tails(counts).below)
        order = np.argsort(-chance, -1, kind="stable")
        ordered = np.take_along_axis(chance, order, -1)
        inside = np.take_along_axis(ordered.cumsum(-1) - ordered < prob, np.argsort(order, -1), -1)
        pieces = _runs(counts[..., 1:], inside)
        # The list is too short if its last count is in the region, or the region is not filled.
        short = (last > counts[..., -1:])[..., 0] & (inside[..., -1] | (chance.sum(-1) < prob))
        if not short.any():
            return pieces
        wide = _rounded(self.unrounded.highest_density(prob))
        result = np.full((*short.shape, max(pieces.shape[2], wide.shape[2]), 2), np.nan)
        result[short, : wide.shape[2]], result[~short, : pieces.shape[2]] = (
            wide[short],
            pieces[~short],
        )
        return result

    def crps(
        self, lower: PerDistribution, upper: PerDistribution, tolerance: float = _TOLERANCE
    ) -> PerDistribution:
        """The sum of F² over the counts below `lower`, and of (1 - F)² from `upper` on."""
        sums = self._sums(lambda _, tail: [(tail**2, 0, 2 * tail)], lower, upper, None, tolerance)
        return sums[0]

    def expect(self, function: quadrature.Function) -> quadrature.Expectation:
        """The counts 0 and 1 are taken apart, since the threshold between them is random."""
        mean, spread = (moment[..., None] for moment in self.modelled.rough_moments())
        inner = _rounded(self.transform.inverse(mean + spread * _FIRST_NODES)).clip(2, _LARGEST)
        edges = np.pad(inner, [(0, 0), (0, 0), (1, 1)], constant_values=(2, _LARGEST))
        larger = quadrature.of_counts(function, self.unrounded.tails, edges)
        small = np.array([[[0.0, 1.0]]])
        shares, rest = np.exp(self.log_pmf(small)), self.tails(small[..., 1:]).above[..., 0]
        total = shares.sum(-1) + rest
        return larger.with_atoms(function(small.ravel()), shares / total[..., None], rest / total)

    def excess(self, points: AtPoints) -> AtPoints:
        """The sum of 1 - F from each point on. The points are counts."""
        points = np.broadcast_to(points, (*self.modelled.shape, points.shape[-1]))
        sums = [
            self._sums(lambda _, tail: [(tail, 0, 1)], np.zeros(own.shape), own)[0]
            for own in np.moveaxis(points, -1, 0)
        ]
        return np.stack(sums, -1)

    def shortfall(self, points: AtPoints) -> AtPoints:
        return np.maximum(points - self.restricted_mean(points), 0)

    def restricted_mean(self, limits: AtPoints) -> AtPoints:
        whole = np.floor(limits).clip(0, _LARGEST)
        means = np.stack([self._moments(own)[0] for own in np.moveaxis(whole, -1, 0)], -1)
        return np.where(limits > 0, means + limits % 1 * self.tails(whole).above, limits)

    def moments(self) -> tuple[PerDistribution, PerDistribution]:
        return self._moments(_LARGEST)

    def capped_moments(self, capped: Capped) -> tuple[PerDistribution, PerDistribution]:
        return self._moments(float(_rounded(self.transform.inverse(np.array(capped.ends[1])))))

    def simulate(self, which: AtPoints, where: AtPoints) -> AtPoints:
        # The later digits of a uniform variate are another, which is as good as independent.
        return _counted(self.unrounded.simulate(which, where), which * 2**26 % 1)

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        return _counted(self.unrounded.sample(rng, draw, row), rng.random(len(row)))

    @cached_property
    def _at_zero(self) -> Tails:
        each = self.unrounded.tails(THRESHOLDS[None, None])
        return Tails(*((own @ THRESHOLD_CHANCES)[..., None] for own in each))

    def _moments(self, most: float | PerDistribution) -> tuple[PerDistribution, PerDistribution]:
        """Those of the count, or of `most` if that is less, as sums of tail probabilities."""
        if isinstance(self.modelled, Pooled):
            each = (Counts(block, self.transform) for block in self.modelled.blocks())
            return self.modelled.combined([block._moments(most) for block in each])
        # Measured from a count in the middle, the variance is not a difference of large numbers.
        centre = _rounded(self.transform.inverse(self.modelled.rough_moments()[0])).clip(0, most)

        def terms(
            counts: _AtNodes, tail: _AtNodes
        ) -> list[tuple[_AtNodes, _AtNodes | float, _AtNodes | float]]:
            # The last count of a stretch below the centre is the centre itself.
            sign = np.where(counts[:1] < centre[..., None], -1, 1)
            factor = sign * (2 * (counts - centre[..., None]) + 1)
            return [(sign * tail, 0, sign), (factor * tail, 2 * sign * tail, factor)]

        shift, squares = self._sums(terms, centre, centre, most)
        return centre + shift, np.sqrt(np.maximum(squares - shift**2, 0))

    def _sums(
        self,
        summand: _Summand,
        lower: PerDistribution,
        upper: PerDistribution,
        most: float | PerDistribution | None = None,
        tolerance: float = _TOLERANCE,
    ) -> Float[np.ndarray, "sum draw row"]:
        """Sums over the counts below `most`, with nodes added wherever the error is largest.

        The tail at a count below `lower` is F, that from `upper` on is 1 - F, and any other is 0.
        """
        most = np.asarray(_LARGEST if most is None else most)[..., None]
        mean, spread = (moment[..., None] for moment in self.modelled.rough_moments())
        new = _rounded(self.transform.inverse(mean + spread * _FIRST_NODES)).clip(0, most)
        # Small counts would repeat, so each node is made at least one more than the last.
        steps = np.arange(len(_FIRST_NODES))
        new = np.maximum.accumulate(np.maximum(new - steps, 2), -1) + steps
        ends = np.stack([np.zeros_like(lower), np.ones_like(lower), lower, upper], -1)
        new = np.dstack([np.where(np.isfinite(ends), ends, 0), new]).clip(0, most)
        known = np.empty((4, *new.shape[:2], 0))
        for _ in range(_ROUNDS):
            known = np.concatenate([known, [new, *self.tails(new)]], axis=-1)
            known = np.take_along_axis(known, np.argsort(known[:1], axis=-1), axis=-1)
            parts, errors = _stretches(known, summand, lower[..., None], upper[..., None])
            errors = (errors / (np.abs(parts).sum(-1, keepdims=True) + 1e-12)).max(0)
            if errors.sum(-1).max() <= tolerance:
                break
            start, end = known[0, ..., :-1], known[0, ..., 1:]
            middles = np.maximum(np.floor(np.sqrt((start + 1) * end)), np.minimum(start + 1, end))
            new = np.take_along_axis(middles, np.argsort(errors, -1)[..., -_NEW_NODES:], -1)
        return parts.sum(-1)


def _stretches(
    known: Float[np.ndarray, "4 draw row node"],
    summand: _Summand,
    lower: Float[np.ndarray, "draw row 1"],
    upper: Float[np.ndarray, "draw row 1"],
) -> tuple[Float[np.ndarray, "sum draw row node-1"], Float[np.ndarray, "sum draw row node-1"]]:
    """The sums from each node up to the count before the next, and estimates of their errors.

    `known` holds the nodes in order, and then the three fields of `Tails` at them.
    """
    counts, below, above, density = np.stack([known[..., :-1], known[..., 1:]], axis=1)
    width, left, right = counts[1] - counts[0], counts[1] <= lower, counts[0] >= upper
    tail = np.where(left, below, np.where(right, above, 0))
    change = np.where(left, density, np.where(right, -density, 0))
    # Mass that the densities at the two ends do not account for may lie anywhere between them.
    unexplained = np.abs(tail[1] - tail[0] - width * change.mean(0))
    unexplained = np.minimum(unexplained, np.abs(tail[1] - tail[0]))
    between, parts, errors = np.maximum(width - 1, 0), [], []
    for term, by_count, by_tail in summand(counts, tail):
        slope = by_count + by_tail * change
        steepest = np.abs(np.broadcast_to(by_tail, tail.shape)).max(0)
        # The tail is monotone, which bounds how far the sum can be from a straight line's.
        bound = between * steepest * np.abs(tail[1] - tail[0]) / 2
        correction = np.clip(between * (width + 1) * (slope[0] - slope[1]) / 12, -bound, bound)
        parts.append((width > 0) * term[0] + between * term.mean(0) + correction)
        errors.append(between * steepest * unexplained + np.abs(correction) / 4)
    return np.array(parts), np.array(errors)


def _rounded(values: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
    """The nearest counts. Adding zero turns -0.0 into 0.0."""
    return np.ceil(values - 0.5) + 0.0


def _counted(
    values: Float[np.ndarray, "*any"], uniform: Float[np.ndarray, "*any"]
) -> Float[np.ndarray, "*any"]:
    """The counts that these values of y* give, with a threshold chosen by a uniform variate."""
    threshold = THRESHOLDS[np.searchsorted(THRESHOLD_CHANCES.cumsum()[:-1], uniform)]
    return np.where(values > threshold, _rounded(values).clip(1), 0)


def _runs(
    counts: Float[np.ndarray, "draw row count"], inside: Bool[np.ndarray, "draw row count"]
) -> Float[np.ndarray, "draw row piece 2"]:
    """The first and the last of each run of counts that are `inside`, filled with NaN."""
    padded = np.pad(inside, [(0, 0), (0, 0), (1, 1)])
    edges = inside & ~padded[..., :-2], inside & ~padded[..., 2:]
    result = np.full((*inside.shape[:2], edges[0].sum(-1).max(), 2), np.nan)
    for side, edge in enumerate(edges):
        draw, row, _ = np.nonzero(edge)
        result[draw, row, np.cumsum(edge, -1)[edge] - 1, side] = counts[edge]
    return result
