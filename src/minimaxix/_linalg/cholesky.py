"""The Cholesky factor of a tiny matrix, in plain array operations, which beat a LAPACK call."""

import jax.numpy as jnp
from jax import Array, lax


def inverse_factor(matrix: Array) -> Array:
    """L^-1 for K = L L', by the row operations that reduce K to L'.

    It ends in NaN unless K is positive definite: a bad pivot spoils every later one.
    """
    n = matrix.shape[0]
    rest = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    done = []
    for _ in range(n):
        row = rest[0, 1:] * lax.rsqrt(rest[0, 0])
        done.append(row[-n:])
        rest = rest[1:, 1:] - row[:-n, None] * row[None, :]
    return jnp.stack(done)
