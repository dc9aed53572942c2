"""Dense derivatives, and a factorisation as accurate as a QR factorisation of A."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._linalg.compiling import compiled_once
from .._linalg.gram_schmidt import conjugate_basis, pivot_errors
from .._linalg.products import diagonal, identity, matvec, vecmat
from .._model.problem import Problem
from .protocol import Form, Move

# A handful of matrices of this order fill several gigabytes, and one factorisation takes seconds.
DENSE_LIMIT = 10_000
# Up to this order Gram-Schmidt is as quick as LAPACK's Cholesky, which is tried first above it.
_SMALL_ORDER = 16
# Cholesky's factor is kept if rounding is at most this share of each pivot.
_CHOLESKY_ERROR = 1e-2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseJacobian:
    matrix: Array

    def push(self, direction: Array) -> Array:
        return matvec(self.matrix, direction)

    def pull(self, multipliers: Array) -> Array:
        return vecmat(multipliers, self.matrix)

    def push_size(self, sizes: Array) -> Array:
        return matvec(jnp.abs(self.matrix), sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return vecmat(multipliers, jnp.abs(self.matrix))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSystem(DenseJacobian):
    rows: Array
    hessian: Array

    @classmethod
    def at(cls, problem: Problem, x: Array, multipliers: Array) -> "DenseSystem":
        rows, jacobian, hessian = problem.derivatives(x, multipliers)
        return cls(jacobian, rows, hessian)

    @property
    def curvature(self) -> Array:
        return diagonal(self.hessian)

    @property
    def is_incomplete(self) -> bool:
        return False

    def bend(self, direction: Array) -> Array:
        return matvec(self.hessian, direction)

    def bend_size(self, sizes: Array) -> Array:
        return matvec(jnp.abs(self.hessian), sizes)

    @compiled_once
    def factor(self, form: Form) -> "DenseFactor":
        # The levels come first: eliminating one centres the gradients of its rows on their mean.
        count, root = len(form.ties), jnp.sqrt(form.weights)
        columns = jnp.concatenate([-form.ties, self.matrix.T]) * root[None, :]
        entries = jnp.concatenate([form.anchors, form.diagonal])
        curvature = _plus_diagonal(jnp.pad(self.hessian, (count, 0)), entries)

        def accurate() -> tuple[Array, Array]:
            basis = conjugate_basis(columns, curvature, count)
            return basis, pivot_errors(columns, curvature, basis)

        if len(columns) <= _SMALL_ORDER:
            return DenseFactor(*accurate(), root, None)
        lower, errors = _cholesky(columns, curvature)
        is_lost = jnp.any(errors > _CHOLESKY_ERROR)  # false if K is indefinite
        quick = lambda: (jnp.concatenate([columns, lower, lower], axis=1), errors)
        table, errors = lax.cond(is_lost, accurate, quick)
        return DenseFactor(table, errors, root, ~is_lost)


class DenseFactor(NamedTuple):
    """With B the weighted A, a table of either a conjugate basis or [B', L, L] for K = L L'."""

    table: Array
    errors: Array
    root: Array  # of the weights
    is_cholesky: Array | None

    @property
    def is_definite(self) -> Array:
        return jnp.isfinite(self.table[-1, -1])  # a bad pivot spoils every later one

    @compiled_once
    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        m, count = on_rows.size, on_levels.size
        end, unweighted = m + len(self.table), lambda a: jnp.where(self.root > 0, a / self.root, 0)
        forces = jnp.concatenate([unweighted(on_rows), on_levels, on_x])

        def by_basis() -> tuple[Array, Array]:
            coordinates = matvec(self.table, jnp.pad(forces, (0, len(self.table))))
            return vecmat(coordinates, self.table)[:end], jnp.sum(coordinates * coordinates)

        def by_cholesky() -> tuple[Array, Array]:
            columns, lower = self.table[:, :m], self.table[:, m:end]
            right = matvec(columns, forces[:m]) + forces[m:]
            move = cho_solve((lower, True), right)
            return jnp.concatenate([vecmat(move, columns), move]), jnp.sum(move * right)

        if self.is_cholesky is None:
            move, energy = by_basis()
        else:
            move, energy = lax.cond(self.is_cholesky, by_cholesky, by_basis)
        return Move(move[m + count :], move[m : m + count], unweighted(move[:m]), energy)


def _cholesky(columns: Array, curvature: Array) -> tuple[Array, Array]:
    """The factor of K plus its rounding, and that rounding's share of each pivot."""
    limits = jnp.finfo(columns.dtype)
    matrix = curvature + columns @ columns.T
    sizes = jnp.sum(columns * columns, axis=1) + jnp.abs(diagonal(curvature))
    rounding = 4 * float(limits.eps) * len(matrix) ** 0.5 * sizes
    floored = _plus_diagonal(matrix, rounding + float(limits.tiny / limits.eps))
    lower = lax.linalg.cholesky(floored, symmetrize_input=False)
    return lower, rounding / diagonal(lower) ** 2


def _plus_diagonal(matrix: Array, entries: Array) -> Array:
    return jnp.where(identity(len(matrix), bool), matrix + entries[None, :], matrix)
