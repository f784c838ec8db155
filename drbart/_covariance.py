"""Covariance matrices of a few rows: their parameters, their prior, and their algebra.

A sweep may not multiply matrices, and has one small matrix for each of many groups. So a vector is
a list of arrays, a matrix is a list of such rows, and their algebra is written out while tracing.
A symmetric or triangular matrix holds only its lower triangle.

A covariance has the logs of its standard deviations as its first parameters. The others are the
inverse hyperbolic tangents of its canonical partial correlations, row by row (Lewandowski,
Kurowicka and Joe 2009). All are unconstrained.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

Vector = Sequence[Any]
Triangle = Sequence[Vector]

LKJ_SHAPE = 2
"""The shape of the prior on correlations, which leans a little toward none."""


def pairs(size: int) -> list[tuple[int, int]]:
    """The row and the column of each entry below the diagonal, in the order of the parameters."""
    return [(i, j) for i in range(size) for j in range(i)]


def factor(parameters: Vector, size: int, xp: ModuleType = jnp) -> Triangle:
    """The Cholesky factor of the covariance that has these parameters."""
    angles, rows = dict(zip(pairs(size), parameters[size:], strict=True)), []
    for i in range(size):
        row, rest = [], xp.exp(parameters[i])
        for j in range(i):
            row.append(rest * xp.tanh(angles[i, j]))
            rest = rest / xp.cosh(angles[i, j])
        rows.append([*row, rest])
    return rows


def log_prior_of_correlations(parameters: Float[Array, "parameter"], size: int) -> Array | int:
    """The log density of the LKJ prior in these parameters, up to a constant."""
    each = zip(_beta_shapes(size), parameters[size:], strict=True)
    return sum(-2 * shape * jnp.logaddexp(angle, -angle) for shape, angle in each)


def draw_correlations(rng: np.random.Generator, size: int) -> Float[np.ndarray, "pair"]:
    """The parameters of a correlation matrix from that prior."""
    shapes = _beta_shapes(size)
    return np.arctanh(2 * rng.beta(shapes, shapes) - 1)


def _beta_shapes(size: int) -> list[float]:
    return [LKJ_SHAPE + (size - 2 - j) / 2 for _, j in pairs(size)]


def total(terms: Iterable[Any]) -> Any:
    return reduce(add, terms)


def dot(left: Vector, right: Vector) -> Any:
    """The inner product, as far as the shorter one goes."""
    return total(a * b for a, b in zip(left, right, strict=False))


def times(lower: Triangle, vector: Vector) -> Vector:
    return [dot(row, vector) for row in lower]


def transposed_times(lower: Triangle, vector: Vector) -> Vector:
    return [dot([row[j] for row in lower[j:]], vector[j:]) for j in range(len(lower))]


def solve(lower: Triangle, vector: Vector) -> Vector:
    found: list[Any] = []
    for row, value in zip(lower, vector, strict=True):
        found.append((value - dot(row, found) if found else value) / row[-1])
    return found


def transposed_solve(lower: Triangle, vector: Vector) -> Vector:
    found: list[Any] = []
    for j in reversed(range(len(lower))):
        known = dot([row[j] for row in lower[j + 1 :]], found) if found else 0
        found.insert(0, (vector[j] - known) / lower[j][j])
    return found


def posterior_factor(lower: Triangle, information: Triangle) -> Triangle:
    """The Cholesky factor of I + L'AL, where L is `lower` and A is the symmetric `information`.

    That is the posterior precision of the standard scores of a normal vector with the factor L.
    """
    size = len(lower)
    full = [[information[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    half = [transposed_times(lower, row) for row in full]
    rows: list[Vector] = []
    for i in range(size):
        own = transposed_times(lower, [row[i] for row in half])
        row = solve(rows, own[:i])
        # Rounding must not take a pivot below that of the identity.
        rows.append([*row, jnp.sqrt(1 + jnp.maximum(own[i] - dot(row, row) if i else own[i], 0))])
    return rows
