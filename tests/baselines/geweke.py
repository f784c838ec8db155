"""The chains of Geweke's (2004) test, for a baseline whose state is one draw."""

import jax
import numpy as np
from jax import lax, random

from tests.sampler import toy


def run_chains(from_prior, step, chains, steps):
    """Each chain's summaries at its exact start, their averages, and which its first sweep moved.

    `step(draw, key)` gives the next draw, with the summaries before and after it.
    """

    def chain(key):
        start_key, key = random.split(key)
        _, (before, after) = lax.scan(step, from_prior(start_key), random.split(key, steps))
        return before[0], after.mean(0), after[0] != before[0]

    found = jax.jit(lambda key: lax.map(chain, random.split(key, chains)))(toy.key(0))
    return [np.asarray(part, float) for part in found]
