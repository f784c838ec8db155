"""Random variates from blocks of uniforms. Each call of `jax.random` adds to the compile time."""

import math

import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import DTypeLike

from drbart._xla import once

_GAMMA_TRIES = 8
"""Each is accepted at least 95 times in 100, so all fail less than once in 10^10."""


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform on the open unit interval, and symmetric about a half."""
    return once(lambda key: random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2, key)


def normal_from(uniform: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def log_gamma(key: Array, shape: Array) -> Array:
    """Logs of gamma variates, by Marsaglia and Tsang (2000), with all elements tried at once.

    `jax.random.loggamma` loops over the elements, and takes longer than the rest of a sweep.
    """
    uniform = open_uniform(key, (2 * _GAMMA_TRIES + 1, *shape.shape), shape.dtype)
    # Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a.
    d = shape + 2 / 3
    normal = once(normal_from, uniform[:_GAMMA_TRIES])
    log_cube = 3 * jnp.log1p(normal / jnp.sqrt(9 * d))
    bound = normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube))
    accepted = once(lambda u: jnp.log(u) < bound, uniform[_GAMMA_TRIES:-1])
    first = jnp.zeros_like(shape)
    for attempt in range(_GAMMA_TRIES):
        first = jnp.where(accepted[attempt], log_cube[attempt], first)
    return jnp.log(d) + first + jnp.log(uniform[-1]) / shape
