"""Run a baseline's sampler on a thread for each chain, a few steps at a call.

NumPyro's `MCMC` alone runs chains in turn on a CPU unless an XLA flag is set. Compiling one short
run and calling it often also lets progress show, an interrupt be heard and a saved chain go on.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from drbart._baselines.method import Arrays, Data, Plan, Record, Sampler
from drbart._run.chains import chain_keys, named_arrays, refilled, stack
from drbart._run.devices import in_step


class Chains(NamedTuple):
    """Arrays with a first dimension of chains, and for `draws` and `stats` a second of draws."""

    draws: Arrays
    stats: Arrays
    state: Arrays
    """The sampler's last state, by the path of each array in it."""
    steps: int = 0
    """Made so far by each chain, warm-up included."""

    @classmethod
    def unstarted(cls, count: int) -> Self:
        return cls({"nothing": np.zeros((count, 0))}, {}, {})

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws = next(iter(self.draws.values())).shape[:2]
        return chains, draws


def rounds(
    sampler: Sampler, plan: Plan, data: Data, seed: int, old: Chains, draws: int
) -> Iterator[Callable[[], Chains] | None]:
    """Run on until each chain has `draws` draws, `plan.stride` steps at a time.

    After each stride, what fetches the chains as they stand; or None between two draws.
    """
    steps = range(old.steps, plan.warmup + draws * plan.thinning, plan.stride)
    if not steps:
        return
    shared, keys = sampler.prepare(plan, data), chain_keys(seed, old.shape[0])
    advance = partial(sampler.advance, plan)

    def start(chain: int) -> Any:
        fresh = sampler.start(plan, keys[chain], shared)
        return refilled(fresh, {name: own[chain] for name, own in old.state.items()}, True)

    def walk(chain: int) -> Iterator[tuple[Any, Record]]:
        state = start(chain)
        for step in steps:
            state, record = advance(keys[chain], step, state, shared)
            yield state, jax.device_get(record)

    def fetch(states: tuple[Any, ...], count: int, step: int) -> Chains:
        kept = old[:2]
        if count:
            kept = jax.tree.map(lambda *draws: np.stack(draws, axis=1), *records[:count])
        if count and old.shape[1]:
            kept = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), old[:2], kept)
        return Chains(kept[0], kept[1], stack(list(map(named_arrays, states))), step)

    records: list[Record] = []
    diverged = False
    walks = [walk(chain) for chain in range(len(keys))]
    made = in_step(walks, prepare=lambda: advance(keys[0], old.steps, start(0), shared))
    for step, results in zip(steps, made, strict=True):
        (states, each), since_warmup = zip(*results, strict=True), step + plan.stride - plan.warmup
        if since_warmup > 0:
            values, stats = stack(each)
            # A draw that is thinned away hands its divergence on to the one that is kept.
            if "diverging" in stats:
                diverged = stats["diverging"] = stats["diverging"] | diverged
            if since_warmup % plan.thinning:
                yield None
                continue
            records.append((values, stats))
            diverged = False
        yield partial(fetch, states, len(records), step + plan.stride)
