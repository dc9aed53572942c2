"""The inverse Cholesky factor of a small matrix."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# Up to this order, unrolled elimination beats a LAPACK call.
UNROLLED_ORDER = 10


def inverse_factor(matrix: Array) -> Array:
    """L^-1 for K = L L', by the row operations that reduce K to L'.

    It ends in NaN unless K is positive definite: a bad pivot spoils every later one.
    """
    n = matrix.shape[0]
    if n > UNROLLED_ORDER:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(n, dtype=matrix.dtype), lower=True)
    rest = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    done = []
    for _ in range(n):
        row = rest[0, 1:] * lax.rsqrt(rest[0, 0])
        done.append(row[-n:])
        rest = rest[1:, 1:] - row[:-n, None] * row[None, :]
    return jnp.stack(done)
