"""Cholesky factors of small matrices, with their inverses, in plain array operations.

LAPACK would do, but from about 32 rows it starts threads of its own. With a chain on every core,
those made a gradient of DR-GP thirty times slower.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of the lower Cholesky factor, by elimination on the matrix beside an identity.

    A pivot is kept above its own rounding error, which collinear columns would expose.
    """
    size, index = matrix.shape[-1], jnp.arange(matrix.shape[-1])
    least = 16 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix, axis1=-2, axis2=-1)

    def eliminate(step: Array, table: Array) -> Array:
        row = table[..., step, :]
        row *= lax.rsqrt(jnp.maximum(row[..., step], least[..., step]))[..., None]
        multiples = jnp.where(index > step, row[..., :size], 0)[..., None]
        row = row[..., None, :]
        return jnp.where(index[:, None] == step, row, table - multiples * row)

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], -1))[..., size:]


@inverse_root.defjvp
def _differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_root(*primals)
    size = inverse.shape[-1]
    lower_half = jnp.asarray(np.tri(size) - np.eye(size) / 2, inverse.dtype)
    return inverse, -(lower_half * (inverse @ tangents[0] @ inverse.mT)) @ inverse


def invert_lower(root: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of a lower triangular matrix, by forward substitution."""
    index = jnp.arange(root.shape[-1])

    def substitute(step: Array, table: Array) -> Array:
        column = root[..., step, None]
        row = table[..., step, None, :] / column[..., step, None, :]
        return jnp.where(index[:, None] == step, row, table - column * row)

    identity = jnp.broadcast_to(jnp.eye(len(index), dtype=root.dtype), root.shape)
    return lax.fori_loop(0, len(index), substitute, identity)
