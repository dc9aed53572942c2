"""Dense derivatives. K gets a Cholesky factor or, if that loses a pivot, one as accurate as QR."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._linalg.cholesky import UNROLLED_ORDER, inverse_factor
from .._linalg.compiling import compiled_once, replaced_if
from .._linalg.gram_schmidt import conjugate_basis, pivot_errors
from .._linalg.products import diagonal, identity, matmul, matvec, probe, vecmat
from .._model.problem import Problem
from .protocol import Form, Move

# A handful of matrices of this order fill several gigabytes, and one factorisation takes seconds.
DENSE_LIMIT = 10_000
# Up to this order a single solve uses Gram-Schmidt alone: it runs in less time than a second
# factorisation takes to compile.
_SMALL_ORDER = 16
# K is rounded by this many machine epsilons for each root of the number of terms in a sum.
_ROUNDINGS = 2
# Cholesky's factor is kept if rounding is at most this share of the curvature in any direction.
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
    is_single: bool = field(default=False, metadata={"static": True})

    @classmethod
    def at(cls, problem: Problem, x: Array, multipliers: Array) -> "DenseSystem":
        rows, jacobian, hessian = problem.derivatives(x, multipliers)
        return cls(jacobian, rows, hessian, problem.is_single)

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

        def accurate(columns: Array) -> tuple[Array, Array]:
            basis = conjugate_basis(columns, curvature, count)
            return basis, pivot_errors(columns, curvature, basis)

        if self.is_single and len(columns) <= _SMALL_ORDER:
            return DenseFactor(*accurate(columns), root, None)
        is_unrolled = len(columns) <= UNROLLED_ORDER
        table, error = (_inverted if is_unrolled else _triangular)(
            columns, *_formed(columns, curvature)
        )
        is_lost = error > _CHOLESKY_ERROR  # false if K is indefinite
        quick = table, jnp.zeros(len(table), table.dtype)
        table, errors = replaced_if(is_lost, accurate, columns, quick)
        return DenseFactor(table, errors, root, None if is_unrolled else ~is_lost)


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


def _formed(columns: Array, curvature: Array) -> tuple[Array, Array]:
    """K with its rounding added to its diagonal, and that rounding."""
    limits, gram = jnp.finfo(columns.dtype), matmul(columns, columns.T)
    sizes = diagonal(gram) + jnp.abs(diagonal(curvature))
    rounding = _ROUNDINGS * float(limits.eps) * sum(columns.shape) ** 0.5 * sizes
    return _plus_diagonal(curvature + gram, rounding + float(limits.tiny / limits.eps)), rounding


def _inverted(columns: Array, matrix: Array, rounding: Array) -> tuple[Array, Array]:
    """The table of the conjugate basis that Cholesky's factor gives, and its relative error."""
    basis = inverse_factor(matrix)
    table = jnp.concatenate([matmul(basis, columns), basis, basis], axis=1)
    return table, jnp.sum(basis * basis * rounding[None, :])


def _triangular(columns: Array, matrix: Array, rounding: Array) -> tuple[Array, Array]:
    """The table with Cholesky's factor, and its relative error by a step of inverse iteration."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    force = jnp.sqrt(rounding) * probe(rounding.size, rounding.dtype)
    weakest = cho_solve((lower, True), force)
    error = jnp.sum(rounding * weakest * weakest) / jnp.sum(weakest * force)
    return jnp.concatenate([columns, lower, lower], axis=1), error


def _plus_diagonal(matrix: Array, entries: Array) -> Array:
    return jnp.where(identity(len(matrix), bool), matrix + entries[None, :], matrix)
