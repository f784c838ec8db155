"""Special functions and random variates, in forms that are accurate in float32 and compile well.

An interval of the standard normal is given by its ends, which may be infinite, and by its width,
which is known more exactly than their difference. Each is first reflected to lie mostly below zero.

Variates are made from blocks of uniforms, since each call of `jax.random` adds to the compile time.
The log gamma function is plain arithmetic, since JAX's own is a call out of XLA on a CPU, and one
such call splits a whole `fused_jit` into pieces.
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import log_ndtr, ndtri
from jax.typing import DTypeLike
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from drbart._types import Key, Scalar
from drbart._xla import once

_FAR = 1e15
_FAR_TAIL = -12.0
_NARROW = 0.1
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LEAST_LOG_LEVEL = -70.0
"""Below this, a probability is too near underflow to be inverted directly."""


def normal_log_mass(lower: Array, upper: Array, width: Array) -> Array:
    """log P(lower < Z < upper)."""
    middle, width = _clip(lower) / 2 + _clip(upper) / 2, _clip(width)
    by_series = jnp.log(width) - middle**2 / 2 - _LOG_ROOT_TWO_PI + (middle**2 - 1) * width**2 / 24
    top, drop = _log_levels(lower, upper, width)
    narrow = width * jnp.maximum(jnp.abs(middle), 1) < _NARROW
    return jnp.where(narrow, by_series, top + jnp.log(-jnp.expm1(drop)))


def log_normal_cdf(z: Array) -> Array:
    """log Φ(z), good to the last digits of float32 as a difference from zero, but not as a ratio.

    `log_ndtr` also keeps the digits of a result near zero, and takes several times as long.
    """
    z = _clip(z)
    far = -jnp.minimum(z, _FAR_TAIL)
    # In the far tail, Φ(z) = φ(z) / (|z| + 1 / (|z| + 2 / |z|)).
    level = jnp.where(
        z > _FAR_TAIL, lax.erfc(-z / math.sqrt(2)) / 2, 1 / (far + far / (far**2 + 2))
    )
    return jnp.log(level) - jnp.where(z > _FAR_TAIL, 0, far**2 / 2 + _LOG_ROOT_TWO_PI)


def mills_ratio(z: Array) -> Array:
    """(1 - Φ(z)) / φ(z) for z ≥ 0. Where φ is needed too, this gives a tail sooner than erfc."""
    t: Array = 1 / (1 + z / 4)
    highest, *others = _mills_series(z.dtype.itemsize)
    total = jnp.full_like(t, highest)
    for coefficient in others:
        total = total * (2 * t - 1) + coefficient
    return t * total


@cache
def _mills_series(itemsize: int) -> list[float]:
    """The ratio over t as a polynomial in 2t - 1, highest power first. Its error is a few ulps."""

    def ratio_over_t(s: np.ndarray) -> np.ndarray:
        t = (s + 1) / 2
        found: np.ndarray = math.sqrt(math.pi / 2) * erfcx(4 * (1 / t - 1) / math.sqrt(2)) / t
        return found

    series = chebyshev.chebinterpolate(ratio_over_t, 10 if itemsize == 4 else 24)
    return [float(own) for own in chebyshev.cheb2poly(series)[::-1]]


def truncated_normal(uniform: Array, lower: Array, upper: Array, width: Array) -> Array:
    """A draw of Z given that it lies in the interval, by inversion. Rounding may put it outside."""
    top, drop = _log_levels(lower, upper, _clip(width))
    log_level = top + jnp.log(uniform + (1 - uniform) * jnp.exp(drop))
    level = jnp.exp(jnp.clip(log_level, _LEAST_LOG_LEVEL, -jnp.finfo(top.dtype).eps))
    # Far out, solve Φ(z) = φ(z) / |z| · exp(-1 / z²) for z² by iteration.
    goal = -2 * (jnp.minimum(log_level, _LEAST_LOG_LEVEL) + _LOG_ROOT_TWO_PI)
    square = goal - jnp.log(goal)
    square = goal - jnp.log(square) - 2 / square
    draw = jnp.where(log_level > _LEAST_LOG_LEVEL, ndtri(level), -lax.sqrt(square))
    return jnp.where(lower > -upper, -draw, draw)


def _log_levels(lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """After reflection: log Φ at the upper end, and how much less it is at the lower."""
    start, end = _clip(jnp.minimum(lower, -upper)), _clip(jnp.minimum(upper, -lower))
    top = log_ndtr(end)
    # log Φ is at least as steep as -z, which holds even where the difference is lost to rounding.
    return top, jnp.minimum(log_ndtr(start) - top, width * (start + end) / 2)


def _clip(value: Array) -> Array:
    return jnp.clip(value, -_FAR, _FAR)


def log_gamma_peak(a: Array) -> Array:
    """log(a^a e^-a / Γ(a)), which is small where its three terms are each large."""
    b = a + 6
    stirling = jnp.log(b / (2 * math.pi)) / 2 - (1 - (1 - 2 / (7 * b**2)) / (30 * b**2)) / (12 * b)
    # Γ(a) = Γ(b) / (a (a + 1) ... (a + 5))
    steps = sum(jnp.log((a + k) * (a + k + 1) / b**2) for k in (0, 2, 4))
    return stirling + 6 - a * jnp.log1p(6 / a) + steps


def log_gamma_function(a: Array) -> Array:
    return a * jnp.log(a) - a - log_gamma_peak(a)


_GAMMA_TRIES = 32
"""How often a gamma variate is tried. Only a shape that is NaN uses all the tries."""

_SLICE_TRIES = 100
"""How often a slice is shrunk before its value is left as it was. By then it is a point."""


def open_uniform(key: Key, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform on the open unit interval, and symmetric about a half."""
    return once(lambda key: random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2, key)


def normal_from(uniform: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def conjugate_step(key: Key, precision: Scalar, pull: Scalar) -> Scalar:
    """A normal draw with this precision, and a mean of `pull` over it. Zero if it has none."""

    def draw(uniform: Scalar) -> Scalar:
        step = pull / precision + normal_from(uniform) * lax.rsqrt(precision)
        return jnp.where(precision > 0, step, 0)

    return once(draw, open_uniform(key, (), precision.dtype))


def log_gamma(key: Key, shape: Array) -> Array:
    """Logs of gamma variates, by Marsaglia and Tsang (2000), with all elements tried at once.

    `jax.random.loggamma` loops over the elements, and takes longer than the rest of a sweep.
    """
    # Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a.
    d = shape + 2 / 3

    def attempt(uniform: Array) -> Array:
        """Infinite where it is rejected, which is less than once in twenty."""
        normal = once(normal_from, uniform[0])
        log_cube = 3 * jnp.log1p(normal / jnp.sqrt(9 * d))
        bound = normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube))
        variate = jnp.log(d) + log_cube + jnp.log(uniform[2]) / shape
        return jnp.where(jnp.log(uniform[1]) < bound, variate, jnp.inf)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, found = carry
        new = once(attempt, open_uniform(random.fold_in(key, tries), (3, *d.shape), d.dtype))
        return tries + 1, jnp.where(found == jnp.inf, new, found)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return jnp.any(carry[1] == jnp.inf) & (carry[0] < _GAMMA_TRIES)

    return lax.while_loop(unfinished, retry, (jnp.int32(0), jnp.full_like(d, jnp.inf)))[1]


def slice_step(key: Key, log_ratio: Callable[[Scalar], Scalar], width: Scalar) -> Scalar:
    """A step from the current value of a scalar, by Neal's (2003) slice sampler with shrinking.

    `log_ratio` gives the log density after a step, less that before it. The first interval has
    this `width`, which must not depend on the current value.
    """
    for_level, for_place = open_uniform(random.fold_in(key, _SLICE_TRIES), (2,), width.dtype)

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, low, high, _, _ = carry
        uniform = open_uniform(random.fold_in(key, tries), (), width.dtype)
        step = once(lambda: low + uniform * (high - low))
        done = once(jnp.greater, log_ratio(step), jnp.log(for_level))
        return (
            tries + 1,
            jnp.where(step < 0, step, low),
            jnp.where(step < 0, high, step),
            step,
            done,
        )

    ends = -for_place * width, (1 - for_place) * width
    start: tuple[Array, ...] = (jnp.int32(0), *ends, jnp.zeros_like(width), jnp.array(False))
    *_, step, done = lax.while_loop(lambda c: ~c[-1] & (c[0] < _SLICE_TRIES), shrink, start)
    return jnp.where(done, step, 0)
