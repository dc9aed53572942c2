"""Dense derivatives. K gets a Cholesky factor or, if that loses a pivot, one as accurate as QR."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from .._linalg import staging
from .._linalg.batches import replaced_if
from .._linalg.cholesky import UNROLLED_ORDER, inverse_factor
from .._linalg.gram_schmidt import conjugate_basis
from .._linalg.products import diagonal, identity, matmul, matvec, probe, vecmat
from .._linalg.stacks import cut, join
from .._model.problem import Problem
from .protocol import Form, Move

# A handful of matrices of this order fill several gigabytes, and one factorisation takes seconds.
DENSE_LIMIT = 10_000
# K is rounded by this many machine epsilons for each root of the number of terms in a sum.
_ROUNDINGS = 2
# Cholesky's factor is kept if rounding is at most this share of the curvature in any direction.
_CHOLESKY_ERROR = 1e-2
# From this many operations, forming K takes longer than a few more kernels do to launch.
_COSTLY = 1e6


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
    curvature_along: Callable[[Array], Array] | None = None
    # For each function, its outputs and how many rows each has; nothing unless that saves time.
    copies: tuple[tuple[int, int], ...] = field(default=(), metadata={"static": True})

    @classmethod
    def at(cls, problem: Problem, x: Array, multipliers: Array) -> "DenseSystem":
        rows, jacobian, hessian = problem.derivatives(x, multipliers)
        cones, is_costly = problem.cones, problem.n**2 * problem.n_rows > _COSTLY
        copies = tuple(zip(cones.sizes, cones.copies, strict=True))
        along = problem.curvature_along(x, multipliers) if all(problem.modes) else None
        is_folded = is_costly and max(cones.copies) > 1
        return cls(jacobian, rows, hessian, along, copies if is_folded else ())

    @property
    def curvature(self) -> Array:
        return diagonal(self.hessian)

    @property
    def is_incomplete(self) -> bool:
        return False

    def hessian_product(self, direction: Array) -> Array:
        return matvec(self.hessian, direction)

    def hessian_product_size(self, sizes: Array) -> Array:
        return matvec(jnp.abs(self.hessian), sizes)

    @staging.traced_once
    def factor(self, form: Form) -> "SmallFactor | LargeFactor":
        # The levels come first: eliminating one centres the gradients of its rows on their mean.
        count, root = len(form.ties), jnp.sqrt(form.weights)
        columns = jnp.concatenate([-form.ties, self.matrix.T]) * root[None, :]
        entries = jnp.concatenate([form.anchors, form.diagonal])
        curvature = _plus_diagonal(jnp.pad(self.hessian, (count, 0)), entries)

        def product(vectors: Array) -> Array:
            """The first vectors of a basis lie in the levels alone."""
            in_x = self.curvature_along(vectors[count:, count:])  # type: ignore[misc]
            return jnp.pad(in_x, (count, 0)) + vectors * entries[None, :]

        def accurate(columns: Array) -> tuple[Array, Array]:
            return conjugate_basis(columns, curvature, count, self.curvature_along and product)

        matrix, rounding = _formed(columns, curvature, self._gram(columns, form))
        errors = jnp.isinf(rounding).astype(columns.dtype)  # a pivot that overflows is lost
        if len(columns) <= UNROLLED_ORDER:
            table, error = _inverted(columns, matrix, rounding)
            is_lost = error > _CHOLESKY_ERROR  # false if K is indefinite
            return SmallFactor(*replaced_if(is_lost, accurate, columns, (table, errors)), root)

        def in_parts(columns: Array) -> tuple[Array, Array, Array]:
            (table, errors), (n, m) = accurate(columns), columns.shape
            return table[:, :m], table[:, m : m + n], errors

        lower, error = _triangular(matrix, rounding)
        is_lost = error > _CHOLESKY_ERROR
        parts = replaced_if(is_lost, in_parts, columns, (columns, lower, errors))
        return LargeFactor(*parts, root, ~is_lost)

    def _gram(self, columns: Array, form: Form) -> Array:
        """B'B. An output and its mirror image have one product in x, with their weights added."""
        if not self.copies:
            return matmul(columns, columns.T)
        lengths, count = [size * k for size, k in self.copies[:2]], len(form.ties)
        each = zip(
            cut(self.matrix, *lengths), cut(form.weights, *lengths), self.copies, strict=True
        )
        folded = join(
            rows[:size] * jnp.sqrt(weights.reshape(k, size).sum(axis=0))[:, None]
            for rows, weights, (size, k) in each
        )
        of_levels = jnp.stack([matvec(columns, level) for level in columns[:count]])
        return jnp.block([[of_levels], [of_levels[:, count:].T, folded.T @ folded]])


class SmallFactor(NamedTuple):
    """A conjugate basis as one table, whose products take the fewest kernels."""

    table: Array
    errors: Array
    root: Array  # of the weights

    @property
    def is_definite(self) -> Array:
        return jnp.isfinite(self.table[-1, -1])  # a bad pivot spoils every later one

    @staging.traced_once
    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        m, count, n = on_rows.size, on_levels.size, len(self.table)
        forces = jnp.concatenate([_unweighted(on_rows, self.root), on_levels, on_x])
        coordinates = matvec(self.table, jnp.pad(forces, (0, n)))
        move, energy = vecmat(coordinates, self.table), jnp.sum(coordinates * coordinates)
        rows = _unweighted(move[:m], self.root)
        return Move(move[m + count : m + n], move[m : m + count], rows, energy)


class LargeFactor(NamedTuple):
    """With B the weighted A: either B' and L for K = L L', or a conjugate basis and its images."""

    images: Array
    square: Array
    errors: Array
    root: Array
    is_cholesky: Array

    @property
    def is_definite(self) -> Array:
        return jnp.isfinite(self.square[-1, -1])

    @staging.traced_once
    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        direct = jnp.concatenate([on_levels, on_x])
        pulled = matvec(self.images, _unweighted(on_rows, self.root))

        def by_cholesky() -> tuple[Array, Array, Array]:
            move = cho_solve((self.square, True), pulled + direct)
            return move, move, jnp.sum(move * (pulled + direct))

        def by_basis() -> tuple[Array, Array, Array]:
            coordinates = pulled + matvec(self.square, direct)
            return coordinates, vecmat(coordinates, self.square), jnp.sum(coordinates**2)

        coordinates, move, energy = staging.cond(self.is_cholesky, by_cholesky, by_basis)
        rows = _unweighted(vecmat(coordinates, self.images), self.root)
        return Move(move[on_levels.size :], move[: on_levels.size], rows, energy)


def _unweighted(rows: Array, root: Array) -> Array:
    return jnp.where(root > 0, rows / root, 0)


def _formed(columns: Array, curvature: Array, gram: Array) -> tuple[Array, Array]:
    """K with its rounding added to its diagonal, and that rounding."""
    limits = jnp.finfo(columns.dtype)
    sizes = diagonal(gram) + jnp.abs(diagonal(curvature))
    rounding = _ROUNDINGS * float(limits.eps) * sum(columns.shape) ** 0.5 * sizes
    return _plus_diagonal(curvature + gram, rounding + float(limits.tiny / limits.eps)), rounding


def _inverted(columns: Array, matrix: Array, rounding: Array) -> tuple[Array, Array]:
    """The table of the conjugate basis that Cholesky's factor gives, and its relative error."""
    basis = inverse_factor(matrix)
    table = jnp.concatenate([matmul(basis, columns), basis, basis], axis=1)
    return table, jnp.sum(basis * basis * rounding[None, :])


def _triangular(matrix: Array, rounding: Array) -> tuple[Array, Array]:
    """Cholesky's factor, and its relative error by a step of inverse iteration."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    force = jnp.sqrt(rounding) * probe(rounding.size, rounding.dtype)
    weakest = cho_solve((lower, True), force)
    error = jnp.sum(rounding * weakest * weakest) / jnp.sum(weakest * force)
    return lower, error


def _plus_diagonal(matrix: Array, entries: Array) -> Array:
    return jnp.where(identity(len(matrix), bool), matrix + entries[None, :], matrix)
