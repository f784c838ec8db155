"""Backfitting a soft forest. As in a hard one, a move touches the two leaves under one node.

Those two overlap, so they are integrated out together, given the tree's other leaves. They are
written as a level and a step, whose columns are orthogonal. The left and the right leaf can be too
nearly collinear for float32.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Float

from drbart._math import normal_from, open_uniform
from drbart._scalars import decided
from drbart._tiles import ALL_ROWS, Tile
from drbart._trees.backfit import MoveCounts
from drbart._trees.evaluate import soft_at_own_bins
from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import ROOT, Heaps
from drbart._trees.leaves import RELAXATION, LocationLeaves
from drbart._trees.moves import GROW, PRUNE, Moves, Rule, commit, propose
from drbart._trees.soft import Gates, Tree, gate
from drbart._types import Key, Scalar
from drbart._xla import each_in_turn, either, on_cpu, once, put, stored, sums, take, when

_STEP = 0.6
"""The standard deviation of the random walk on the log of a softness."""

_SOFTENED_SHARE = 0.25
"""The share of the trees that are offered a new softness in one pass."""


def backfit_soft(
    key: Key, forest: Ensemble, fitted: Fitted, prior: ForestPrior, rows: Rows
) -> tuple[Ensemble, Fitted, MoveCounts]:
    """The forest after one move of each tree, and a new softness for some."""
    heaps, gates = forest.heaps, forest.gates
    assert gates is not None
    move_key, leaf_key, softness_key = random.split(key, 3)
    moves = once(propose, move_key, forest, prior, rows.grid)
    noise = LocationLeaves(forest.leaf_precision).noise(leaf_key, heaps.trees)
    weight = once(
        lambda live, precision: jnp.where(live, precision, 0), rows.live, fitted.precision
    )

    def update(carry: tuple[Array, _Shares, Array], turn: Array) -> tuple[Any, Any]:
        """A first pass applies the last tree's change, and finds this tree's shares."""
        residual, shares, rises = carry
        index = jnp.minimum(turn, heaps.trees - 1)
        tree, move = Tree.of(heaps, gates, index), moves.of_tree(index)

        def visit(tile: Tile, own: tuple[Array, _Shares]) -> tuple[Any, list[Array]]:
            residual = stored(lambda: tile.of(own[0]) - tile.of(own[1]).times(rises))
            new = _Shares.of(move, tree, gates, rows, tile)
            weighted = tile.of(weight) * new.node
            return (residual, new), sums(*(weighted * own for own in (residual, *new)))

        zeros = [jnp.zeros((), weight.dtype)] * 4
        (residual, shares), first = rows.tiles.walk(visit, (residual, shares), zeros)
        found = _Sums.of(rows.shards.total(first), residual, shares, move, weight, rows)
        accepted, values = decided(_decide, found, move, forest.leaf_precision, take(noise, index))
        before, after = (own[1] - own[0] for own in (move.values, values))
        steps = jnp.where(accepted, 0, after) - before, jnp.where(accepted, after, 0)
        rises = jnp.stack([values[0] - move.values[0], *steps])
        return (residual, shares, rises), (accepted, values)

    # One more turn applies the last change, and its own decision is dropped.
    start = fitted.residual, _Shares(*[jnp.zeros_like(weight)] * 3), jnp.zeros(3, weight.dtype)
    (residual, *_), (accepted, values) = each_in_turn(update, start, heaps.trees + 1)
    accepted, values = accepted[:-1], values[:-1]
    forest = commit(forest, moves, accepted, values.T)
    forest, residual = _update_softness(softness_key, forest, prior, weight, residual, rows)
    return forest, fitted._replace(residual=residual), MoveCounts.of(moves, accepted)


class _Shares(NamedTuple):
    """Each row's share of the node that moves, and of its right leaf under each rule."""

    node: Float[Array, "row"]
    old: Float[Array, "row"]
    new: Float[Array, "row"]

    @classmethod
    def of(cls, move: Moves, tree: Tree, gates: Gates, rows: Rows, tile: Tile) -> "_Shares":
        def right_of(feature: Array, cut: Array) -> Float[Array, "row"]:
            bins = tile.line(rows.bins, feature)
            return gate(feature, cut, tree.softness, gates.ordered, bins)

        def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            child, share = carry
            parent = child >> 1
            right = right_of(take(tree.feature, parent), take(tree.cut, parent))
            return parent, share * jnp.where(child & 1, right, 1 - right)

        child, share = move.node, jnp.ones(tile.size or len(rows.live), tree.value.dtype)
        if on_cpu():
            _, share = lax.while_loop(lambda carry: carry[0] > ROOT, climb, (child, share))
        else:  # Each turn of a loop would be a launch, so every level is climbed.
            for _ in move.box.feature:
                child, share = either(child > ROOT, climb((child, share)), (child, share))

        def under(rule: Rule, present: Array) -> Float[Array, "row"]:
            def divide(_: Array, zero: Array) -> Array:
                return share * right_of(rule.feature + zero, rule.cut)

            if not on_cpu():
                return jnp.where(present, share * right_of(*rule), 0)
            return when(present, divide, jnp.zeros_like(share))

        return cls(share, under(move.old, move.kind != GROW), under(move.new, move.kind != PRUNE))

    def times(self, values: Float[Array, "3"]) -> Float[Array, "row"]:
        return values[0] * self.node + values[1] * self.old + values[2] * self.new


class _Sums(NamedTuple):
    """Weighted sums over the rows, under the old rule and under the new one.

    A node adds `level * share + step * (right - centre * share)` to each row. Both rules are taken
    at the present level and step, so that no sum is the small difference of two large ones.
    """

    level_information: Scalar
    level_score: Scalar
    centre: Float[Array, "rule"]
    """The weighted share of the node that goes right."""
    step_information: Float[Array, "rule"]
    step_score: Float[Array, "rule"]
    misfit: Scalar
    """How much the new rule adds to the sum of squared residuals."""

    @classmethod
    def of(
        cls,
        first: list[Scalar],
        residual: Float[Array, "row"],
        shares: _Shares,
        move: Moves,
        weight: Float[Array, "row"],
        rows: Rows,
    ) -> "_Sums":
        """`first` has the weighted sums of the node's share times the residual and each share."""
        score, information, *right = first
        centre = stored(lambda: jnp.stack(right) / jnp.maximum(information, 1e-30))

        def visit(tile: Tile) -> list[Array]:
            (node, old, new), left, own = tile.of((shares, residual, weight))
            old, new = old - centre[0] * node, new - centre[1] * node
            change = (move.values[1] - move.values[0]) * (old - new)
            pairs = (old, old), (new, new), (old, left), (new, left + change)
            return sums(*(own * a * b for a, b in [*pairs, (change, 2 * left + change)]))

        total = rows.total(visit, [jnp.zeros_like(score)] * 5)
        return cls(
            information, score, centre, jnp.stack(total[:2]), jnp.stack(total[2:4]), total[4]
        )


def _decide(
    found: _Sums, move: Moves, precision: Scalar, noise: Float[Array, "3"]
) -> tuple[Bool[Array, ""], Float[Array, "2"]]:
    """Whether the move is accepted, and the two new leaves, as `LocationLeaves` finds them.

    Where a rule is absent, the right leaf has no rows. It then has the evidence of no leaf.
    """
    centre, step = found.centre, move.values[1] - move.values[0]
    left = move.values[0] + (centre[0] - centre) * step
    right = left + step
    # The posterior of the step given the level, and then that of the level alone.
    cross = precision * (1 - 2 * centre)
    step_precision = found.step_information + precision * (centre**2 + (1 - centre) ** 2)
    step_score = found.step_score - precision * ((1 - centre) * right - centre * left)
    slope = cross / step_precision
    level_precision = found.level_information + 2 * precision - slope * cross
    level_score = found.level_score - precision * (left + right) - slope * step_score
    level_root, step_root = jnp.sqrt(level_precision), jnp.sqrt(step_precision)
    # How many standard deviations the present values lie below their means.
    below = level_score / level_root, step_score / step_root

    squares = below[0] ** 2 + below[1] ** 2 - precision * (left**2 + right**2)
    evidence = squares / 2 - jnp.log(level_root * step_root)
    accepted = evidence[1] - evidence[0] - found.misfit / 2 + move.log_ratio + noise[2] > 0

    relaxed = [-RELAXATION * below[k][0] + math.sqrt(1 - RELAXATION**2) * noise[k] for k in (0, 1)]
    relaxed[1] = jnp.where(move.kind == GROW, noise[1], relaxed[1])
    level_change = (below[0] + relaxed[0]) / level_root
    step_change = (below[1] + relaxed[1]) / step_root - slope * level_change
    left = left + level_change - centre * step_change
    right = right + level_change + (1 - centre) * step_change
    return accepted, jnp.stack([jnp.where(accepted, own[1], own[0]) for own in (left, right)])


def _update_softness(
    key: Key,
    forest: Ensemble,
    prior: ForestPrior,
    weight: Float[Array, "row"],
    residual: Float[Array, "row"],
    rows: Rows,
) -> tuple[Ensemble, Float[Array, "row"]]:
    """A random walk on the softness of some trees, given their leaves."""
    heaps, gates = forest.heaps, forest.gates
    assert gates is not None
    uniform = open_uniform(key, (heaps.trees, 5), weight.dtype)
    # The rows pin a tall tree's softness down, so some steps are up to twenty times as short.
    steps = once(lambda u: normal_from(u[:, :2]) * jnp.exp(1 - 3 * u[:, 2:3]), uniform)
    proposed, log_ratio = once(propose_softness, gates, prior, steps)
    thresholds = jnp.log(uniform[:, 3]) - log_ratio
    first = once(lambda u: (u * heaps.trees).astype(np.int32), uniform[0, 4])

    turns = np.int32(math.ceil(_SOFTENED_SHARE * heaps.trees))

    def rise_of(turn: Array, tile: Tile = ALL_ROWS) -> Float[Array, "row"]:
        """How much an offer would add to its tree."""
        index = (first + turn) % heaps.trees
        tree = Heaps(*(take(own, index)[None] for own in heaps))
        both = jnp.stack([take(own.softness, index) for own in (gates, proposed)])

        def less_earlier(which: Array, earlier: Array) -> Array:
            own = gates._replace(softness=take(both, which)[None])
            return soft_at_own_bins(tree, own, rows.bins, tile) - earlier

        # A loop, so that the evaluation is compiled once.
        empty = jnp.zeros(tile.size or len(weight), weight.dtype)
        rise: Array = lax.fori_loop(np.int32(0), np.int32(2), less_earlier, empty)
        return rise

    # No offer depends on another, so an accelerator evaluates them together.
    every = None if on_cpu() else jax.vmap(rise_of)(jnp.arange(turns, dtype=np.int32))

    def offer(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """A pass applies the last offer if that was accepted, and weighs this one."""
        (made, last_accepted, *by_row), index = carry, (first + turn) % heaps.trees

        def visit(tile: Tile, own: list[Array]) -> tuple[list[Array], list[Array]]:
            left = stored(lambda: tile.of(own[0]) - jnp.where(last_accepted, tile.of(own[1]), 0))
            rise = rise_of(turn, tile) if every is None else tile.line(every, turn)
            return [left, rise], sums(tile.of(weight) * rise * (left - rise / 2))

        by_row, gain = rows.tiles.walk(visit, by_row, [jnp.zeros((), weight.dtype)])
        accepted = once(jnp.greater, rows.shards.total(gain)[0], take(thresholds, index))
        return put(made, index, accepted), accepted, *by_row

    start = jnp.zeros(heaps.trees, bool), jnp.array(False), residual, jnp.zeros_like(residual)
    made, accepted, residual, rise = lax.fori_loop(np.int32(0), turns, offer, start)
    residual -= jnp.where(accepted, rise, 0)
    softness = either(made[:, None], proposed.softness, gates.softness)
    return forest._replace(gates=gates._replace(softness=softness)), residual


def propose_softness(
    gates: Gates, prior: ForestPrior, steps: Float[Array, "tree 2"]
) -> tuple[Gates, Float[Array, "tree"]]:
    """A random walk on the log softnesses, and its log ratio under their exponential priors."""
    assert prior.softness is not None
    proposed = gates.softness * jnp.exp(_STEP * steps)
    log_ratio = _STEP * steps - (proposed - gates.softness) / prior.softness
    return gates._replace(softness=proposed), log_ratio[:, 0] + log_ratio[:, 1]
