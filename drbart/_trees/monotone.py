"""Backfitting a forest that must rise or fall with some columns, with hard trees or soft.

At a split on such a column, every leaf on one side must be at most every leaf on the other. That
makes a tree monotone whatever its gates. The prior is that of any forest, given that this holds.

A move changes one node, as in `backfit`, and holds the tree's other leaves as they are. Those put
the node's two leaves within bounds, and its own rule may put them in order. The leaves' integral
over that region has no closed form. So they are proposed one after the other from truncated
normals, and the probabilities of those two truncations stand in for it in the Metropolis ratio.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Float, Int

from drbart._math import normal_from, normal_log_mass, open_uniform, truncated_normal
from drbart._trees.backfit import OUTSIDE, MoveCounts, cells
from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import NO_SPLIT, ROOT, Heaps
from drbart._trees.leaves import RELAXATION
from drbart._trees.moves import GROW, PRUNE, Moves, commit, propose
from drbart._trees.soft import Gates, Tree, gate
from drbart._trees.soft_backfit import propose_softness
from drbart._types import Key, Scalar
from drbart._xla import either, look_up, once, pick, sums, take

_UNBOUNDED = 1e6
"""A bound that no leaf reaches, since the standardised response has a range of one."""


def backfit_monotone(
    key: Key,
    forest: Ensemble,
    fitted: Fitted,
    directions: Int[Array, "column"],
    prior: ForestPrior,
    rows: Rows,
) -> tuple[Ensemble, Fitted, MoveCounts]:
    """One move of each tree. `directions` is 1 where the forest must rise, and -1 where fall."""
    softness_key, move_key, leaf_key = random.split(key, 3)
    weight, residual = jnp.where(rows.live, fitted.precision, 0), fitted.residual
    if forest.gates is not None:
        forest, residual = _soften(softness_key, forest, weight, residual, prior, rows)
    moves = once(propose, move_key, forest, prior, rows.grid)
    regions = once(_regions, forest.heaps, moves, directions)
    uniform = open_uniform(leaf_key, (forest.heaps.trees, 5), residual.dtype)

    def update(residual: Float[Array, "row"], tree: Array) -> tuple[Array, Any]:
        move = moves.of_tree(tree)
        share, old, new = once(_shares, forest, tree, move, rows)
        # The change in the fit if the rule changed, and the two values did not.
        change = share * (new - old) * (move.values[1] - move.values[0])
        totals = sums(
            *_statistics(weight, residual, share, old),
            *_statistics(weight, residual - change, share, new),
            weight * change * (residual - change / 2),
        )
        given = rows.shards.total(jnp.stack(totals)), take(regions, tree), take(uniform, tree)
        accepted, values = once(_decide, move, *given, forest.leaf_precision)
        left, right = values - move.values
        side = jnp.where(accepted, new, old)
        residual -= jnp.where(accepted, change, 0) + share * (left + side * (right - left))
        return residual, (accepted, values)

    each = jnp.arange(forest.heaps.trees, dtype=np.int32)
    residual, (accepted, values) = lax.scan(update, residual, each)
    forest = commit(forest, moves, accepted, values.T)
    return forest, fitted._replace(residual=residual), MoveCounts.of(moves, accepted)


def _soften(
    key: Key,
    forest: Ensemble,
    weight: Float[Array, "row"],
    residual: Float[Array, "row"],
    prior: ForestPrior,
    rows: Rows,
) -> tuple[Ensemble, Float[Array, "row"]]:
    """Offer each tree a new softness, given its leaves."""
    gates, trees = forest.gates, forest.heaps.trees
    assert gates is not None
    uniform = open_uniform(key, (trees, 3), residual.dtype)
    offered, log_ratio = once(propose_softness, gates, prior, normal_from(uniform[:, :2]))

    def update(residual: Array, line: tuple[Array, Scalar]) -> tuple[Array, Array]:
        index, threshold = line
        old, new = (
            Tree.of(forest.heaps, own, index).at(own.ordered, rows.bins) for own in (gates, offered)
        )
        (gain,) = rows.shards.total(sums(weight * (new - old) * (residual - (new - old) / 2)))
        accepted = once(jnp.greater, gain, threshold)
        return residual - jnp.where(accepted, new - old, 0), accepted

    lines = jnp.arange(trees, dtype=np.int32), jnp.log(uniform[:, 2]) - log_ratio
    residual, accepted = lax.scan(update, residual, lines)
    softness = either(accepted[:, None], offered.softness, gates.softness)
    return forest._replace(gates=Gates(softness, gates.ordered)), residual


def _regions(
    heaps: Heaps, moves: Moves, directions: Int[Array, "column"]
) -> Float[Array, "tree 4"]:
    """The bounds on the leaves under each move's node, and the directions of its two rules."""
    tree = jnp.arange(heaps.trees, dtype=np.int32)
    child = moves.node >> np.arange(heaps.max_depth, dtype=np.int32)[:, None]
    # Beyond the root, a box has conditions on u, which has no direction.
    rising = look_up(directions, moves.box.feature) * (2 * (child & 1) - 1)
    least, most = (
        pick(_extremes(heaps, own), tree, child ^ 1) for own in (jnp.minimum, jnp.maximum)
    )
    low = reduce(jnp.maximum, jnp.where(rising > 0, most, -_UNBOUNDED))
    high = reduce(jnp.minimum, jnp.where(rising < 0, least, _UNBOUNDED))
    rules = (look_up(directions, rule.feature).astype(low.dtype) for rule in (moves.old, moves.new))
    return jnp.stack([low, high, *rules], 1)


def _extremes(heaps: Heaps, extreme: Callable[[Array, Array], Array]) -> Float[Array, "tree node"]:
    """The least or the greatest leaf under every node."""
    levels = [heaps.value[:, 2**heaps.max_depth :]]
    for depth in reversed(range(heaps.max_depth)):
        own = np.s_[:, 2**depth : 2 ** (depth + 1)]
        below = extreme(levels[0][:, ::2], levels[0][:, 1::2])
        levels.insert(0, once(either, heaps.feature[own] == NO_SPLIT, heaps.value[own], below))
    return jnp.hstack([heaps.value[:, :1], *levels])


def _shares(forest: Ensemble, tree: Array, move: Moves, rows: Rows) -> tuple[Array, Array, Array]:
    """Each row's share of the node, and how much of that goes right by the old rule and the new."""
    real, gates = forest.heaps.value.dtype, forest.gates
    if gates is None:
        cell = cells(move, rows)
        return (cell != OUTSIDE).astype(real), (cell >> 1 & 1).astype(real), (cell & 1).astype(real)
    own = Tree.of(forest.heaps, gates, tree)

    def climb(way: tuple[Array, Array]) -> tuple[Array, Array]:
        child, share = way
        right = own.gate(child >> 1, gates.ordered, take(rows.bins, take(own.feature, child >> 1)))
        return child >> 1, share * jnp.where(child & 1, right, 1 - right)

    _, share = lax.while_loop(lambda way: way[0] > ROOT, climb, (move.node, rows.live.astype(real)))
    old, new = (
        gate(*rule, own.softness, gates.ordered, take(rows.bins, rule.feature))
        for rule in (move.old, move.new)
    )
    return share, old, new


def _statistics(weight: Array, residual: Array, share: Array, right: Array) -> list[Array]:
    """For each row, its terms in the regression of the residual on a node's two leaves."""
    left, right = share * (1 - right), share * right
    pairs = (left, left), (left, right), (right, right), (left, residual), (right, residual)
    return [weight * a * b for a, b in pairs]


class _Normal(NamedTuple):
    """A normal, and the interval that it is restricted to."""

    mean: Scalar
    root_precision: Scalar
    low: Scalar
    high: Scalar

    def log_mass(self) -> Scalar:
        return normal_log_mass(*self._scores())

    def draw(self, uniform: Scalar) -> Scalar:
        value = self.mean + truncated_normal(uniform, *self._scores()) / self.root_precision
        return jnp.clip(value, self.low, self.high)

    def holds(self, value: Scalar) -> Bool[Array, ""]:
        return (self.low <= value) & (value <= self.high)

    def _scores(self) -> tuple[Scalar, Scalar, Scalar]:
        spans = self.low - self.mean, self.high - self.mean, self.high - self.low
        lower, upper, width = (span * self.root_precision for span in spans)
        return lower, upper, width


class _Pair(NamedTuple):
    """The conditional of a node's two leaves under one rule, as a normal and then another.

    The first is that of the right leaf, less the left if they must be in order. The second is that
    of the left leaf, given the first.
    """

    first: _Normal
    second: _Normal
    """Its mean is that at the first's mean, and its interval is that of both leaves."""
    slope: Scalar
    ordered: Scalar
    """1 if the leaves must be in order, and otherwise 0."""
    log_evidence: Scalar
    """The log of its integral with no restriction, up to a constant that both rules share."""

    @classmethod
    def of(
        cls,
        totals: Float[Array, "5"],
        values: Float[Array, "2"],
        region: tuple[Scalar, Scalar, Scalar],
        is_leaf: Bool[Array, ""],
        prior_precision: Scalar,
    ) -> "_Pair":
        """A node that `is_leaf` is its own left leaf. Its right one has no rows and no bounds."""
        (low, high, direction), ordered = region, jnp.abs(region[2])
        left, both, right = totals[0] + prior_precision, totals[1], totals[2] + prior_precision
        pull = totals[3:] - prior_precision * values
        right_alone = jnp.maximum(right - both * (both / left), prior_precision)
        right_step = (pull[1] - both / left * pull[0]) / right_alone
        left_step = (pull[0] - both * right_step) / left
        misfit = pull[0] * left_step + pull[1] * right_step - jnp.log(left) - jnp.log(right_alone)

        precision = left + ordered * (2 * both + right)
        cases = [is_leaf, direction > 0, direction < 0]
        first = _Normal(
            values[1] + right_step - ordered * (values[0] + left_step),
            jnp.sqrt(left / precision * right_alone),
            _first_of(cases, [-_UNBOUNDED, 0, low - high], low),
            _first_of(cases, [_UNBOUNDED, high - low, 0], high),
        )
        second = _Normal(values[0] + left_step, jnp.sqrt(precision), low, high)
        return cls(first, second, -(both + ordered * right) / precision, ordered, misfit / 2)

    def given(self, first: Scalar) -> _Normal:
        mean, root_precision, low, high = self.second
        return _Normal(
            mean + self.slope * (first - self.first.mean),
            root_precision,
            low - jnp.minimum(self.ordered * first, 0),
            high - jnp.maximum(self.ordered * first, 0),
        )

    def log_weight(self, first: Scalar) -> Scalar:
        """The log of the restricted conditional's density over that of `draw`."""
        return self.log_evidence + self.first.log_mass() + self.given(first).log_mass()

    def draw(self, uniform: Float[Array, "2"]) -> tuple[Scalar, Scalar]:
        first = once(_Normal.draw, self.first, uniform[0])
        return first, self.given(first).draw(uniform[1])

    def relaxed(
        self, first: Scalar, left: Scalar, normal: Float[Array, "2"]
    ) -> tuple[Array, Array]:
        """The over-relaxed values of `LocationLeaves` if they are allowed, and else the same."""

        def across(value: Scalar, old: _Normal, new: _Normal, noise: Scalar) -> Scalar:
            fresh = math.sqrt(1 - RELAXATION**2) * noise / new.root_precision
            return new.mean + RELAXATION * (value - old.mean) + fresh

        new_first = across(first, self.first, self.first, normal[0])
        new_left = across(left, self.given(first), self.given(new_first), normal[1])
        allowed = once(lambda: self.first.holds(new_first) & self.given(new_first).holds(new_left))
        return either(allowed, (new_first, new_left), (first, left))

    def leaves(self, first: Scalar, left: Scalar) -> Float[Array, "2"]:
        """The two values, with any rounding past a bound undone."""
        return jnp.stack([left, first + self.ordered * left]).clip(*self.second[2:])


def _first_of(cases: list[Array], choices: list[Array | float], otherwise: Array) -> Array:
    for case, choice in zip(cases[::-1], choices[::-1], strict=True):
        otherwise = jnp.where(case, choice, otherwise)
    return otherwise


def _decide(
    move: Moves,
    totals: Float[Array, "11"],
    region: Float[Array, "4"],
    uniform: Float[Array, "5"],
    prior_precision: Scalar,
) -> tuple[Bool[Array, ""], Float[Array, "2"]]:
    """Two Metropolis steps: new values for the old leaves, then the move with its values."""
    low, high, *directions = region
    old, new = (
        once(_Pair.of, own, move.values, (low, high, direction), move.kind == kind, prior_precision)
        for own, direction, kind in zip(
            (totals[:5], totals[5:10]), directions, (GROW, PRUNE), strict=True
        )
    )
    left, right = move.values
    kept = once(_Pair.relaxed, old, right - old.ordered * left, left, normal_from(uniform[:2]))
    proposed = once(_Pair.draw, new, uniform[2:4])
    gain = totals[10] + new.log_weight(proposed[0]) - old.log_weight(kept[0])
    accepted = once(jnp.greater, gain + move.log_ratio, jnp.log(uniform[4]))
    return accepted, jnp.where(accepted, new.leaves(*proposed), old.leaves(*kept))
