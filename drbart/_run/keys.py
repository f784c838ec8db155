"""Each chain's random key."""

import jax
import numpy as np
from jax import Array, random
from jax.extend.random import define_prng_impl

from drbart._xla import once

# Philox is three times as fast as JAX's default generator on a CPU, and compiles sooner.
_PHILOX = "philox4x32"


def _seed(seed: Array) -> Array:
    return random.key_data(random.key(seed, impl=_PHILOX))


def _key(words: Array) -> Array:
    return random.wrap_key_data(words, impl=_PHILOX)


def _split(words: Array, shape: tuple[int, ...]) -> Array:
    return once(lambda words: random.key_data(random.split(_key(words), shape)), words)


def _fold_in(words: Array, index: Array | int) -> Array:
    return once(lambda words, i: random.key_data(random.fold_in(_key(words), i)), words, index)


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    return once(lambda words: random.bits(_key(words), shape, f"uint{width}"), words)


GENERATOR = define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, fold_in=_fold_in, random_bits=_bits, name="drbart"
)
"""Philox, with each new key stored. XLA would compile its hash again inside every use of a key."""


def chain_keys(seed: int, chains: int, stream: int = 0) -> list[Array]:
    words = (np.random.SeedSequence([seed, c, stream]).generate_state(2) for c in range(chains))
    return [random.wrap_key_data(jax.device_put(own), impl=GENERATOR) for own in words]


def for_a_mesh(key: Array) -> Array:
    """JAX 0.10, which Python 3.11 gets, cannot compile Philox for a mesh, so it takes Threefry."""
    if jax.__version_info__ >= (0, 12):
        return key
    return random.wrap_key_data(random.key_data(key), impl="threefry2x32")
