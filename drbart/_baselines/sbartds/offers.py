"""The changes that are offered to each tree of SBART-DS, with all of its leaves drawn together.

Each tree is offered a new shape and then a new softness, both with its leaves integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Float, Int

from drbart._baselines.sbartds.regression import Regression, Solution, Vector
from drbart._math import normal_from, open_uniform
from drbart._trees.forest import Ensemble, ForestPrior, Grid
from drbart._trees.heap import Heaps
from drbart._trees.moves import Moves, commit, propose
from drbart._trees.soft import Gates, Tree
from drbart._trees.soft_backfit import propose_softness
from drbart._types import Key
from drbart._xla import either, once, put, take

_SHAPE, _SOFTNESS = range(2)


class Offers(NamedTuple):
    """The proposals and random numbers of one pass over a forest."""

    forest: Ensemble
    gates: Gates
    moves: Moves
    reshaped: Heaps
    softened: Gates
    thresholds: Float[Array, "tree 2"]
    """The log evidence ratios that a new shape and a new softness must exceed to be accepted."""
    normals: Float[Array, "tree node"]

    @classmethod
    def make(cls, key: Key, forest: Ensemble, prior: ForestPrior, grid: Grid) -> "Offers":
        gates, (trees, nodes) = forest.gates, forest.heaps.value.shape
        assert gates is not None
        move_key, key = random.split(key)
        moves = once(propose, move_key, forest, prior, grid)
        reshaped = commit(forest, moves, moves.log_ratio > -jnp.inf, moves.values).heaps
        uniform = open_uniform(key, (trees, nodes + 4), forest.heaps.value.dtype)
        normals = once(normal_from, uniform[:, 2:])
        softened, log_ratio = once(propose_softness, gates, prior, normals[:, nodes:])
        thresholds = jnp.log(uniform[:, :2]) - jnp.stack([moves.log_ratio, log_ratio], 1)
        return cls(forest, gates, moves, reshaped, softened, thresholds, normals[:, :nodes])

    def tree(self, index: Int[Array, ""], made: Bool[Array, "2"]) -> Tree:
        """One tree with the chosen changes made, and with its leaves at zero."""
        old = Tree.of(self.forest.heaps, self.gates, index)
        new = Tree.of(self.reshaped, self.softened, index)
        feature, cut = either(made[_SHAPE], new[:2], old[:2])
        softness = either(made[_SOFTNESS], new.softness, old.softness)
        return Tree(feature, cut, jnp.zeros_like(old.value), softness)

    def decide(
        self,
        index: Int[Array, ""],
        regression: Regression,
        residual: Float[Array, "row"],
        room: Vector,
    ) -> tuple[Array, Solution, Vector]:
        """Which changes are made to one tree, and the regression on the tree that results."""
        normals, thresholds = take(self.normals, index), take(self.thresholds, index)

        def offer(change: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            made, best, room = carry
            changed = self.tree(index, put(made, change, jnp.array(True)))
            found, room = regression.solve(changed, best.target, normals, room)
            gain = regression.log_evidence_ratio(found, best)
            accepted = once(jnp.greater, gain, take(thresholds, change))
            return put(made, change, accepted), either(accepted, found, best), room

        current = Tree.of(self.forest.heaps, self.gates, index)
        start = jnp.zeros(2, bool), *regression.solve(current, residual, normals, room)
        return lax.fori_loop(np.int32(0), np.int32(2), offer, start)

    def outcome(self, made: Bool[Array, "tree 2"], values: Float[Array, "tree node"]) -> Ensemble:
        """The forest with these changes made, and with these values at its leaves."""
        forest = commit(self.forest, self.moves, made[:, _SHAPE], self.moves.values)
        softness = either(made[:, _SOFTNESS, None], self.softened.softness, self.gates.softness)
        return forest._replace(
            heaps=forest.heaps._replace(value=values), gates=self.gates._replace(softness=softness)
        )
