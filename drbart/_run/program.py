"""What is compiled: several runs of one chain's steps in a call, since a call costs a sweep."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from drbart._xla import put

_MOST_SLOTS, _SLOT_BYTES = 16, 2**22


class Program(NamedTuple):
    step: Callable[..., Any]
    """(key, state, shared, start, stop, plan=plan) to the new state and a tree of counts."""
    map_rows: Callable[..., Any]
    """(function, tree) to the tree with that function applied to its arrays (..., row)."""
    plan: Any

    def view(self, state: Any) -> Any:
        """The part of a state that draws are made from."""
        return self.map_rows(lambda _: None, state)

    def slots(self, state: Any) -> int:
        """How many views one call may return."""
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self.view(state)))
        return min(max(_SLOT_BYTES // size, 1), _MOST_SLOTS)

    def runs(self, slots: int) -> Callable[..., Any]:
        """(key, state, shared, span) to the state, and the view and the counts after each run.

        `span` holds the first step, the steps in a run and the number of runs.
        """
        # Inlined, so that JAX sees which parts of the state never change: see `fused_jit`.
        step = jax.jit(partial(self.step, plan=self.plan), inline=True)

        def run(key: Array, state: Any, shared: Any, span: Array) -> tuple[Any, Any]:
            start, stride, strides = span

            def one(slot: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                first = start + slot * stride
                state, counts = step(key, carry[0], shared, first, first + stride)
                snapshot = self.view(state), counts
                return state, jax.tree.map(lambda old, new: put(old, slot, new), carry[1], snapshot)

            shapes = self.view(state), step.eval_shape(key, state, shared, start, start)[1]
            empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
            return lax.fori_loop(np.int32(0), strides, one, (state, empty))

        return run
