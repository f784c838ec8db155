"""The kinds of leaf: how each decides on a move and redraws the values under its node.

The old and the new rule cut a node's rows into four cells, numbered 2 * old side + new side.
Sums over the cells give sums over the two old leaves and the two new ones. Where a rule is
absent, its right leaf is empty. The formulas are arranged to stay accurate in float32 with
millions of rows.
"""

import math
from functools import reduce
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, UInt

from drbart._math import log_gamma_peak, normal_from, open_uniform
from drbart._trees.forest import Fitted
from drbart._types import Key, Scalar
from drbart._xla import once

Statistics = tuple[Float[Array, "row"], Float[Array, "row"]]
Decision = tuple[Bool[Array, ""], Float[Array, "2"]]

_PAIRS = (0, 1), (2, 3), (0, 2), (1, 3)
"""The two cells of each leaf: the old left, old right, new left and new right."""


class Choice(NamedTuple):
    """What a leaf model is given to decide on one move."""

    totals: Float[Array, "2 cell"]
    """The sums of the model's two `statistics`."""
    values: Float[Array, "2"]
    """The values on the two sides of the old rule."""
    present: Bool[Array, "leaf"]
    """Which of the old left, old right, new left and new right leaves exist."""
    log_ratio: Scalar
    noise: Float[Array, "variate"]


class Leaves(Protocol):
    """A leaf model: the prior of a leaf's value, and the way that it enters the likelihood."""

    @property
    def shifts(self) -> str:
        """The field of `Fitted` that `shift` changes."""

    def noise(self, key: Key, trees: int) -> Float[Array, "tree variate"]:
        """All the random numbers that one move of each tree needs."""

    def statistics(self, fitted: Fitted) -> Statistics:
        """Two numbers for each row, whose sums over a leaf are sufficient for its value."""

    def decide(self, choice: Choice) -> Decision:
        """Whether the move is accepted, and the two new values under its node."""

    def shift(
        self, fitted: Fitted, cell: UInt[Array, "row"], change: Float[Array, "cell"]
    ) -> Fitted:
        """The fit of the rows after the value in each cell has changed by this much."""


def _by_leaf(cells: Float[Array, "cell"]) -> Float[Array, "leaf"]:
    """Sums over the old left, old right, new left and new right leaves."""
    return jnp.stack([cells[i] + cells[j] for i, j in _PAIRS])


def _by_cell(values: Float[Array, "2"]) -> Float[Array, "cell"]:
    return jnp.repeat(values, 2)


RELAXATION = -0.95
"""The correlation between a normal leaf's standard scores before and after an update."""


class LocationLeaves(NamedTuple):
    """Normal leaves, which are integrated out of the move and then over-relaxed (Adler 1981).

    The other trees pin a leaf down, so fresh draws would make it wander in small steps. Sending
    it to the far side of its conditional keeps the forest moving one way. A leaf's standard score
    is independent of the tree's shape, so it carries over when the shape changes.
    """

    precision: Scalar

    @property
    def shifts(self) -> str:
        return "residual"

    def noise(self, key: Key, trees: int) -> Float[Array, "tree variate"]:
        uniform = open_uniform(key, (trees, 3), self.precision.dtype)
        return jnp.hstack([normal_from(uniform[:, :2]), -jnp.log(uniform[:, 2:])])

    def statistics(self, fitted: Fitted) -> Statistics:
        return fitted.precision, fitted.precision * fitted.residual

    def decide(self, choice: Choice) -> Decision:
        weight, pull = choice.totals
        target = _by_cell(choice.values) + pull / jnp.maximum(weight, 1e-30)
        precision = _by_leaf(weight) + self.precision
        mean = _by_leaf(weight * target) / precision
        # A leaf's misfit is that of its two cells with each other and with the prior. Written
        # in this way, no large terms cancel.
        apart = jnp.stack([weight[i] * weight[j] * (target[i] - target[j]) ** 2 for i, j in _PAIRS])
        misfit = (apart + self.precision * _by_leaf(weight * target**2)) / precision
        # An empty leaf has the evidence of no leaf, so absent ones need no care.
        evidence = -(misfit + jnp.log(precision)) / 2
        gain = evidence[2] + evidence[3] - evidence[0] - evidence[1]
        accepted = gain + choice.log_ratio + choice.noise[2] > 0
        score, fresh = (choice.values - mean[:2]) * jnp.sqrt(precision[:2]), choice.noise[:2]
        relaxed = RELAXATION * score + math.sqrt(1 - RELAXATION**2) * fresh
        score = jnp.where(choice.present[:2], relaxed, fresh)
        mean, precision = (jnp.where(accepted, x[2:], x[:2]) for x in (mean, precision))
        return accepted, mean + score / jnp.sqrt(precision)

    def shift(
        self, fitted: Fitted, cell: UInt[Array, "row"], change: Float[Array, "cell"]
    ) -> Fitted:
        return fitted._replace(residual=fitted.residual - _spread(cell, change, 0))


_PROPOSAL_DF = 24


class ScaleLeaves(NamedTuple):
    """Log-variance leaves whose exponential is an equal mixture of gamma and inverse gamma.

    New values are proposed from a Student t around the conditional's mode. They are accepted or
    rejected together with the move, by the ratio of target to proposal in both directions. The
    t's tails are heavier than the target's, so a value far from the mode cannot get stuck.
    """

    shape: Scalar

    @property
    def shifts(self) -> str:
        return "precision"

    def noise(self, key: Key, trees: int) -> Float[Array, "tree variate"]:
        uniform = open_uniform(key, (3, trees, 4), self.shape.dtype)
        # Bailey's (1994) closed form for a Student t.
        radius = jnp.sqrt(_PROPOSAL_DF * jnp.expm1(-2 / _PROPOSAL_DF * jnp.log(uniform[0])))
        return jnp.hstack([radius * jnp.cos(2 * np.pi * uniform[1]), -jnp.log(uniform[2, :, :2])])

    def statistics(self, fitted: Fitted) -> Statistics:
        return jnp.ones_like(fitted.precision), fitted.precision * fitted.residual**2

    def decide(self, choice: Choice) -> Decision:
        """Two Metropolis steps: new values for the old leaves, then the move with its values."""
        # Measured from the wider leaf's value, no term is the difference of two huge ones.
        origin, (count, squares) = jnp.maximum(*choice.values), choice.totals
        count = _by_leaf(count)
        squares = _by_leaf(squares * jnp.exp(_by_cell(choice.values - origin)))
        mode, spread = self.approximate(count, squares * jnp.exp(origin))
        proposed = mode + spread * choice.noise[:4]

        # The proposed leaves and the kept ones, padded to the eight that vectorise.
        values = jnp.concatenate([proposed, choice.values, choice.values])
        given = once(lambda: (values, *(jnp.tile(a, 2) for a in (count, squares, mode, spread))))
        weight = once(type(self).log_weight, self, given[0], origin, *given[1:])
        weight = jnp.where(jnp.tile(choice.present, 2), weight, 0)
        redrawn, moved, kept = (weight[k] + weight[k + 1] for k in (0, 2, 4))
        refreshed = redrawn - kept + choice.noise[4] > 0
        gain = moved - jnp.where(refreshed, redrawn, kept)
        accepted = gain + choice.log_ratio + choice.noise[5] > 0
        staying = jnp.where(refreshed, proposed[:2], choice.values)
        return accepted, jnp.where(accepted, proposed[2:], staying)

    def shift(
        self, fitted: Fitted, cell: UInt[Array, "row"], change: Float[Array, "cell"]
    ) -> Fitted:
        return fitted._replace(precision=fitted.precision * _spread(cell, jnp.exp(-change), 1))

    def approximate(self, count: Array, squares: Array) -> tuple[Array, Array]:
        """The mode and scale of a leaf's conditional, under the half of the prior that it favours.

        Squares above their count favour the inverse gamma; squares below it, the gamma.
        """
        a, half_count, half_squares = self.shape, count / 2, jnp.maximum(squares / 2, 1e-20)
        # Under the gamma, the variance z at the mode solves a z² + b z = half_squares.
        b = half_count - a
        root = jnp.sqrt(b**2 + 4 * a * half_squares)
        gamma = jnp.where(b > 0, 2 * half_squares / (root + b), (root - b) / (2 * a))
        inverse = (a + half_squares) / (a + half_count)
        mode = jnp.log(jnp.where(squares > count, inverse, gamma))
        return mode, 1 / jnp.sqrt(jnp.where(squares > count, a + half_count, root))

    def log_weight(
        self, value: Array, origin: Array, count: Array, squares: Array, mode: Array, spread: Array
    ) -> Array:
        """log(prior * likelihood / proposal), the likelihood taken relative to `origin`."""
        step = value - origin
        likelihood = -(count * step + squares * jnp.expm1(-step)) / 2
        return self.log_prior(value) + likelihood - _log_student((value - mode) / spread, spread)

    def log_prior(self, value: Array) -> Array:
        a = self.shape
        halves = -a * (jnp.expm1(value) - value), -a * (jnp.expm1(-value) + value)
        return jnp.logaddexp(*halves) + log_gamma_peak(a) - float(np.log(2))


class TiltLeaves(ScaleLeaves):
    """The same leaves, as the log scales of exponential waiting times.

    Here `Fitted` holds each row's time and its rate. An exponential time has the likelihood of two
    squared normals, so each row counts twice.
    """

    def statistics(self, fitted: Fitted) -> Statistics:
        return jnp.full_like(fitted.precision, 2), 2 * fitted.precision * fitted.residual


class GammaLeaves(NamedTuple):
    """The same leaves, as the log means of gamma variates.

    Here `Fitted` holds each row's variate and one over its mean. A gamma variate of shape k has the
    likelihood of 2k squared normals.
    """

    shape: Scalar
    """The shape of the leaves' prior."""
    variate_shape: Scalar

    @property
    def shifts(self) -> str:
        return "precision"

    def noise(self, key: Key, trees: int) -> Float[Array, "tree variate"]:
        return ScaleLeaves(self.shape).noise(key, trees)

    def statistics(self, fitted: Fitted) -> Statistics:
        count = jnp.full_like(fitted.precision, 2) * self.variate_shape
        return count, count * fitted.precision * fitted.residual

    def decide(self, choice: Choice) -> Decision:
        return ScaleLeaves(self.shape).decide(choice)

    def shift(
        self, fitted: Fitted, cell: UInt[Array, "row"], change: Float[Array, "cell"]
    ) -> Fitted:
        return ScaleLeaves(self.shape).shift(fitted, cell, change)


def _log_student(z: Array, spread: Array) -> Array:
    df = _PROPOSAL_DF
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return constant - jnp.log(spread) - (df + 1) / 2 * jnp.log1p(z**2 / df)


def _spread(cell: Array, by_cell: Array, outside: int) -> Array:
    """The value of each row's cell. Masks are ten times as fast as a gather over rows."""
    terms = (jnp.where(cell == index, value, 0) for index, value in enumerate([*by_cell, outside]))
    return reduce(jnp.add, terms)
