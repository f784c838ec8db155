"""The expectation of any function of the response, by adaptive quadrature.

A user's function may have kinks and jumps, and a mixture may have narrow peaks, so no fixed rule
will do. Each distribution's range is cut into panels, and those with the largest errors are halved.
A panel's probability is exact, since it comes from the distribution function. Only the function's
mean within the panel is left to a rule: that of Lobatto with four nodes, and Kronrod's extension of
it to seven. Both have nodes at the panel's ends, so they cannot both overlook a step.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from drbart._data.transform import Transform
from drbart._distributions.protocol import Distributions, PerDistribution, Tails

Function = Callable[[Float[np.ndarray, "*any"]], Float[np.ndarray, "*any"]]

_ByPanel = Float[np.ndarray, "draw row panel"]
_ByNode = Float[np.ndarray, "draw row panel node"]

_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 12

_OUTWARDS = np.array([0.25, 0.5, 0.8, 1.2, 1.7, 2.5, 4, 7, 14, 100, 1e4])
_FIRST_EDGES = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
"""The ends of the first panels, in standard deviations from the mean of the modelled response."""

_SPLITS, _ROUNDS = 12, 48
"""How many panels of each distribution are halved in a round, and the most rounds."""

_TOLERANCE = 1e-4
"""The error aimed at, as a share of the function's spread. Its estimate is cautious."""

_COARSEST_PANEL, _LIKELY_COUNT = 0.08, 1e-3
"""A panel with more probability than this is halved, as is one whose counts are each this likely.
Otherwise the nodes could miss a function that is zero outside a narrow window."""

_UNDERFLOWING = 1e-25
"""A panel with less probability is near the point at which float32 loses the rest of the tail."""

NEGLIGIBLE = 1e-9
"""The probability with which the function may be NaN or infinite, and count as zero."""


class Expectation(NamedTuple):
    """A function's mean under each distribution, and what is needed to judge it."""

    mean: PerDistribution
    spread: PerDistribution
    """About the function's mean absolute deviation."""
    error: PerDistribution
    undefined: PerDistribution
    """The probability that the function is NaN or infinite."""

    def with_atoms(
        self,
        values: Float[np.ndarray, "atom"],
        shares: Float[np.ndarray, "draw row atom"],
        rest: PerDistribution,
    ) -> Self:
        """The expectation if these distributions have the share `rest`, and atoms the others.

        `values` are those of the function at the atoms.
        """
        finite = np.isfinite(values)
        values = np.where(finite, values, 0)
        mean = shares @ values + rest * self.mean
        spread = np.sum(shares * np.abs(values - mean[..., None]), -1)
        spread += rest * (self.spread + np.abs(self.mean - mean))
        return type(self)(mean, spread, rest * self.error, shares @ ~finite + rest * self.undefined)


class _Panels(NamedTuple):
    """Stretches of each distribution's range, in no order."""

    lower: _ByPanel
    upper: _ByPanel
    mass: _ByPanel
    mean: _ByPanel
    """The function's mean within the panel."""
    spread: _ByPanel
    error: _ByPanel
    undefined: _ByPanel
    urgent: _ByPanel
    """One if the panel must be halved whatever its error, and otherwise zero."""


def of_continuous(function: Function, modelled: Distributions, transform: Transform) -> Expectation:
    """E function(Y), where `transform.forward(Y)` has the distributions `modelled`."""

    def measure(lower: _ByPanel, upper: _ByPanel) -> _Panels:
        nodes = lower[..., None] + (upper - lower)[..., None] * _NODES
        tails = _tails_at(modelled.tails, nodes)
        values = function(transform.inverse(nodes.clip(-transform.reach, transform.reach)))
        final = upper - lower <= 4 * modelled.resolution(upper)
        return _panels(lower, upper, values, tails, _KRONROD * tails.density, final)

    mean, spread = (moment[..., None] for moment in modelled.rough_moments())
    return _refined(measure, mean + spread * _FIRST_EDGES, lambda low, high: (low + high) / 2)


def of_counts(
    function: Function,
    unrounded: Callable[[_ByPanel], Tails],
    edges: Float[np.ndarray, "draw row edge"],
) -> Expectation:
    """E function(Y), given that the count Y is at least the first of `edges` and below the last.

    A panel holds the counts from its lower end to just before its upper. If they are few, they are
    summed one by one. Otherwise the function is interpolated between them, and integrated.
    """
    steps = np.arange(len(_NODES))

    def measure(lower: _ByPanel, upper: _ByPanel) -> _Panels:
        start, width = lower[..., None], (upper - lower)[..., None]
        few = width < len(_NODES)
        nodes = start - 0.5 + np.where(few, np.minimum(steps, width), width * _NODES)
        tails = _tails_at(unrounded, nodes)
        chances = np.pad(_between_nodes(tails), [(0, 0)] * 3 + [(0, 1)])
        counts = np.where(few, nodes + 0.5, nodes)
        before, after, share = function(np.floor(counts)), function(np.ceil(counts)), counts % 1
        with np.errstate(invalid="ignore"):
            values = before + share * (after - before)
        weights = np.where(few, chances, _KRONROD * tails.density)
        panels = _panels(lower, upper, values, tails, weights, few[..., 0])
        likely = ~few[..., 0] & (panels.mass > _LIKELY_COUNT * (upper - lower))
        return panels._replace(urgent=np.maximum(panels.urgent, likely))

    def middle(lower: _ByPanel, upper: _ByPanel) -> _ByPanel:
        return np.clip(np.round(np.sqrt(lower * upper)), lower, upper)

    return _refined(measure, edges, middle)


def _refined(
    measure: Callable[[_ByPanel, _ByPanel], _Panels],
    edges: Float[np.ndarray, "draw row edge"],
    middle: Callable[[_ByPanel, _ByPanel], _ByPanel],
) -> Expectation:
    """Halve panels until the error is small, or the rounds run out."""
    fields = np.array(measure(edges[..., :-1], edges[..., 1:]))
    for _ in range(_ROUNDS):
        panels = _Panels(*fields)
        total = _total(panels)
        accurate = total.error <= _TOLERANCE * total.spread
        hopeless = np.sum(panels.undefined * (1 - panels.urgent), -1) > NEGLIGIBLE
        if hopeless.any() or (accurate.all() and not panels.urgent.any()):
            break
        worst = np.argpartition(np.where(panels.urgent, np.inf, panels.error), -_SPLITS)
        worst = worst[None, ..., -_SPLITS:]
        lower, upper = np.take_along_axis(fields[:2], worst, -1)
        cut = middle(lower, upper)
        halves = np.array(measure(np.dstack([lower, cut]), np.dstack([cut, upper])))
        np.put_along_axis(fields, worst, halves[..., :_SPLITS], -1)
        fields = np.concatenate([fields, halves[..., _SPLITS:]], -1)
    panels = _Panels(*fields)
    total = _total(panels)
    # What comes from the last of the tail that can be computed stands for what lies beyond it.
    distant = np.where(panels.mass < _UNDERFLOWING, panels.mass, 0)
    beyond = np.sum(distant * np.abs(panels.mean - total.mean[..., None]), -1)
    return total._replace(error=total.error + beyond)


def _total(panels: _Panels) -> Expectation:
    whole = np.maximum(panels.mass.sum(-1, keepdims=True), 1e-300)
    shares = panels.mass / whole
    mean = np.sum(shares * panels.mean, -1)
    spread = np.sum(shares * (np.abs(panels.mean - mean[..., None]) + panels.spread), -1)
    # A constant has no spread, and yet its mean has a rounding error.
    spread += 1e-10 * np.abs(mean)
    return Expectation(mean, spread, *(np.sum(own / whole, -1) for own in panels[5:7]))


def _panels(
    lower: _ByPanel,
    upper: _ByPanel,
    values: _ByNode,
    tails: Tails,
    weights: _ByNode,
    final: Bool[np.ndarray, "draw row panel"],
) -> _Panels:
    """The panels, from the function and the tails at their nodes. `final` ones have no error."""
    mass, finite = _between_nodes(tails).sum(-1), np.isfinite(values)
    values = np.where(finite & (mass > 0)[..., None], values, 0).clip(-1e300, 1e300)
    fine, coarse = _normalised(weights, _KRONROD), _normalised(_LOBATTO * tails.density, _LOBATTO)
    mean = np.sum(fine * values, -1)
    spread = np.sum(fine * np.abs(values - mean[..., None]), -1)
    # Mass that the densities at the nodes do not account for may lie anywhere in the panel.
    unexplained = np.minimum(np.abs(mass - (upper - lower) * (tails.density @ _KRONROD)), mass)
    error = mass * np.abs(mean - np.sum(coarse * values, -1)) + unexplained * np.ptp(
        values, axis=-1
    )
    undefined = mass * np.sum(fine * ~finite, -1)
    # The function may be undefined at a single point, as 1/y is, and that has no probability.
    unclear = finite.any(-1) & (undefined > NEGLIGIBLE / 10)
    urgent = ~final & ((mass > _COARSEST_PANEL) | unclear)
    return _Panels(lower, upper, mass, mean, spread, error * ~final, undefined, 1.0 * urgent)


def _normalised(weights: _ByNode, otherwise: Float[np.ndarray, "node"]) -> _ByNode:
    """The weights scaled to sum to one, or `otherwise` in a panel where all are zero."""
    total = weights.sum(-1, keepdims=True)
    return np.where(total > 0, weights / np.where(total > 0, total, 1), otherwise)


def _tails_at(tails: Callable[[_ByPanel], Tails], nodes: _ByNode) -> Tails:
    found = tails(nodes.reshape(*nodes.shape[:2], -1))
    return Tails(*(own.reshape(nodes.shape) for own in found))


def _between_nodes(tails: Tails) -> Float[np.ndarray, "draw row panel node-1"]:
    """The probability between neighbouring nodes, from the tail that has more correct digits."""
    low = tails.below[..., 1:] < tails.above[..., :-1]
    return np.where(low, np.diff(tails.below), -np.diff(tails.above)).clip(0)
