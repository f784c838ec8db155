"""The log gamma function in plain arithmetic.

JAX's own is a call out of XLA on a CPU, and one such call splits a whole `kernel` into pieces.
"""

import math

import jax.numpy as jnp
from jax import Array


def log_gamma_peak(a: Array) -> Array:
    """log(a^a e^-a / Γ(a)), which is small where its three terms are each large."""
    b = a + 6
    stirling = jnp.log(b / (2 * math.pi)) / 2 - (1 - (1 - 2 / (7 * b**2)) / (30 * b**2)) / (12 * b)
    # Γ(a) = Γ(b) / (a (a + 1) ... (a + 5))
    steps = sum(jnp.log((a + k) * (a + k + 1) / b**2) for k in (0, 2, 4))
    return stirling + 6 - a * jnp.log1p(6 / a) + steps


def log_gamma_function(a: Array) -> Array:
    return a * jnp.log(a) - a - log_gamma_peak(a)
