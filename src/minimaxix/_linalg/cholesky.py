"""Cholesky factors that report failure, in plain array operations when they are tiny."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .products import matmul, matvec, vecmat

# Up to this order, unrolled elimination beats a LAPACK call, above all under vmap.
_UNROLLED = 8


class Cholesky(NamedTuple):
    """The factor L of K = L L'. A tiny one is stored inverted, so that a solve is two products."""

    matrix: Array

    @classmethod
    def of(cls, matrix: Array) -> "Cholesky":
        """Factor a symmetric matrix. If it is not positive definite, the factor is not valid."""
        if matrix.shape[0] <= _UNROLLED:
            return cls(_inverse_factor(matrix))
        return cls(lax.linalg.cholesky(matrix, symmetrize_input=False))

    @property
    def is_valid(self) -> Array:
        # A bad pivot spoils every later one.
        return jnp.isfinite(self.matrix[-1, -1]) & (self.matrix[-1, -1] > 0)

    def solve(self, right: Array) -> Array:
        """K^-1 right, for a vector."""
        if self._is_inverted:
            return vecmat(matvec(self.matrix, right), self.matrix)
        half = lax.linalg.triangular_solve(self.matrix, right[:, None], left_side=True, lower=True)
        return lax.linalg.triangular_solve(
            self.matrix, half, left_side=True, lower=True, transpose_a=True
        )[:, 0]

    def whiten(self, rows: Array) -> Array:
        """rows L^-T: the rows of a matrix, in the coordinates in which K is the identity."""
        if self._is_inverted:
            return matmul(rows, self.matrix.T)
        return lax.linalg.triangular_solve(self.matrix, rows, lower=True, transpose_a=True)

    def times(self, inner: "Cholesky") -> "Cholesky":
        """The factor of L M L', given the factor `inner` of M."""
        if self._is_inverted:
            return Cholesky(matmul(inner.matrix, self.matrix))
        return Cholesky(self.matrix @ inner.matrix)

    @property
    def _is_inverted(self) -> bool:
        return self.matrix.shape[0] <= _UNROLLED


def _inverse_factor(matrix: Array) -> Array:
    """L^-1, by the row operations that reduce K to L'."""
    n = matrix.shape[0]
    rest = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    done = []
    for _ in range(n):
        row = rest[0, 1:] * lax.rsqrt(rest[0, 0])
        done.append(row[-n:])
        rest = rest[1:, 1:] - row[:-n, None] * row[None, :]
    return jnp.stack(done)
