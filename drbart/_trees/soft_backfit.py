"""Backfitting a soft forest. As in a hard one, a move touches the two leaves under one node.

Those two overlap, so they are integrated out together, given the tree's other leaves. They are
written as a level and a step, whose columns are orthogonal. The left and the right leaf can be too
nearly collinear for float32.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Float, Int

from drbart._math import normal_from, open_uniform
from drbart._trees.backfit import MoveCounts
from drbart._trees.evaluate import at_latent
from drbart._trees.forest import Ensemble, Fitted, ForestPrior, Rows
from drbart._trees.heap import NO_SPLIT, ROOT, Heaps
from drbart._trees.leaves import RELAXATION, LocationLeaves
from drbart._trees.moves import GROW, PRUNE, Moves, Rule, commit, propose
from drbart._trees.soft import Gates, Tree, gate
from drbart._types import Key, Scalar
from drbart._xla import either, once, put, sums, take, when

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

    def update(residual: Float[Array, "row"], index: Array) -> tuple[Array, Any]:
        tree, move = Tree.of(heaps, gates, index), moves.of_tree(index)
        share = _share_of(move.node, tree, gates, rows)
        old = _right_share(move.old, move.kind != GROW, share, tree, gates, rows)
        new = _right_share(move.new, move.kind != PRUNE, share, tree, gates, rows)
        found = _Sums.of(share, old, new, move, weight, residual, rows)
        accepted, values = once(_decide, found, move, forest.leaf_precision, take(noise, index))
        right = jnp.where(accepted, new, old)
        before = move.values[0] * share + (move.values[1] - move.values[0]) * old
        after = values[0] * share + (values[1] - values[0]) * right
        return residual + (before - after), (accepted, values)

    each = jnp.arange(heaps.trees, dtype=np.int32)
    residual, (accepted, values) = lax.scan(update, fitted.residual, each)
    forest = commit(forest, moves, accepted, values.T)
    forest, residual = _update_softness(softness_key, forest, prior, weight, residual, rows)
    return forest, fitted._replace(residual=residual), MoveCounts.of(moves, accepted)


def _share_of(node: Int[Array, ""], tree: Tree, gates: Gates, rows: Rows) -> Float[Array, "row"]:
    """Each row's share of a node, which is the product of the gates above it."""

    def climb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        child, share = carry
        parent = child >> 1
        right = tree.gate(parent, gates.ordered, take(rows.bins, take(tree.feature, parent)))
        return parent, share * jnp.where(child & 1, right, 1 - right)

    start = node, jnp.ones(len(rows.live), tree.value.dtype)
    return lax.while_loop(lambda carry: carry[0] > ROOT, climb, start)[1]


def _right_share(
    rule: Rule, present: Array, share: Float[Array, "row"], tree: Tree, gates: Gates, rows: Rows
) -> Float[Array, "row"]:
    """Each row's share of a node's right leaf. It is zero if the node has no rule."""

    def divide(_: Array, zero: Array) -> Array:
        bins = take(rows.bins, rule.feature + zero)
        return share * gate(rule.feature, rule.cut, tree.softness, gates.ordered, bins)

    return when(present, divide, jnp.zeros_like(share))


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
        share: Array,
        old: Array,
        new: Array,
        move: Moves,
        weight: Array,
        residual: Array,
        rows: Rows,
    ) -> "_Sums":
        first = sums(*(weight * share * own for own in (share, residual, old, new)))
        information, score, *right = rows.shards.total(first)
        centre = once(lambda: jnp.stack(right) / jnp.maximum(information, 1e-30))
        old, new = old - centre[0] * share, new - centre[1] * share
        change = (move.values[1] - move.values[0]) * (old - new)
        pairs = (old, old), (new, new), (old, residual), (new, residual + change)
        second = sums(*(weight * a * b for a, b in [*pairs, (change, 2 * residual + change)]))
        total = rows.shards.total(second)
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

    def offer(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        made, residual = carry
        index = (first + turn) % heaps.trees
        tree = Heaps(*(take(own, index)[None] for own in heaps))
        both = jnp.stack([take(own.softness, index) for own in (gates, proposed)])

        def less_earlier(which: Array, earlier: Array) -> Array:
            return _at_rows(tree, gates._replace(softness=take(both, which)[None]), rows) - earlier

        # A loop, so that the evaluation is compiled once.
        rise = lax.fori_loop(np.int32(0), np.int32(2), less_earlier, jnp.zeros_like(residual))
        (gain,) = rows.shards.total(sums(weight * rise * (residual - rise / 2)))
        accepted = once(jnp.greater, gain, take(thresholds, index))
        return put(made, index, accepted), residual - jnp.where(accepted, rise, 0)

    turns = np.int32(math.ceil(_SOFTENED_SHARE * heaps.trees))
    start = jnp.zeros(heaps.trees, bool), residual
    made, residual = lax.fori_loop(np.int32(0), turns, offer, start)
    softness = either(made[:, None], proposed.softness, gates.softness)
    return forest._replace(gates=gates._replace(softness=softness)), residual


def _at_rows(heaps: Heaps, gates: Gates, rows: Rows) -> Float[Array, "row"]:
    """Soft trees at the rows' own bins. No column is set apart as the latent one."""
    unused = jnp.zeros((1, 1), rows.bins.dtype)
    return at_latent(heaps, rows.bins, unused, column=NO_SPLIT, gates=gates)[0]


def propose_softness(
    gates: Gates, prior: ForestPrior, steps: Float[Array, "tree 2"]
) -> tuple[Gates, Float[Array, "tree"]]:
    """A random walk on the log softnesses, and its log ratio under their exponential priors."""
    assert prior.softness is not None
    proposed = gates.softness * jnp.exp(_STEP * steps)
    log_ratio = _STEP * steps - (proposed - gates.softness) / prior.softness
    return gates._replace(softness=proposed), log_ratio[:, 0] + log_ratio[:, 1]
