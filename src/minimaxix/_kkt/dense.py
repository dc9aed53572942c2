"""Dense derivatives. K gets a Cholesky factor or, if that loses a pivot, one as accurate as QR."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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
from .._linalg.stacks import join
from .._model.problem import Problem
from .._terms.cones import Cones
from .protocol import Form, Move

# A handful of matrices of this order fill several gigabytes, and one factorisation takes seconds.
DENSE_LIMIT = 10_000
# K is rounded by this many machine epsilons for each root of the number of terms in a sum.
_ROUNDINGS = 2
# Cholesky's factor is kept if rounding is at most this share of the curvature in any direction.
_CHOLESKY_ERROR = 1e-2
# Up to this many operations, inverting that factor costs less than the kernels that it saves.
_CHEAP = 1e5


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


@dataclass(frozen=True)
class DenseSystem:
    """What the small and the large kind share. In K the levels come first."""

    rows: Array
    hessian: Array
    curvature_along: Callable[[Array], Array] | None

    @staticmethod
    def at(problem: Problem, x: Array, multipliers: Array) -> "SmallSystem | LargeSystem":
        rows, jacobians, hessian = problem.derivatives(x, multipliers)
        along = problem.curvature_along(x, multipliers) if all(problem.modes) else None
        levels = 1 + (problem.n_rows > problem.n_components)
        is_cheap = problem.n**2 * (problem.n + problem.n_rows) <= _CHEAP
        if is_cheap or problem.n + levels <= UNROLLED_ORDER:
            return SmallSystem(rows, hessian, along, join(problem.cones.mirrored(jacobians)))
        slopes = jnp.concatenate([part.T for part in jacobians if part.size], axis=1)
        return LargeSystem(rows, hessian, along, slopes, problem.cones)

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

    def _formed(self, form: Form, gram: Array) -> tuple[Array, Array]:
        """K with its rounding added to its diagonal, and that rounding."""
        limits, curvature = jnp.finfo(gram.dtype), self._all_curvature(form)
        sizes = diagonal(gram) + jnp.abs(diagonal(curvature))
        rounding = _ROUNDINGS * float(limits.eps) * (len(gram) + self.rows.size) ** 0.5 * sizes
        floor = float(limits.tiny / limits.eps)
        return _plus_diagonal(curvature + gram, rounding + floor), rounding

    def _all_curvature(self, form: Form) -> Array:
        entries = jnp.concatenate([form.anchors, form.diagonal])
        return _plus_diagonal(jnp.pad(self.hessian, (len(form.ties), 0)), entries)

    def _accurate(self, form: Form, columns: Array) -> tuple[Array, Array]:
        """A row [A w, w] for each w of a conjugate basis, and the errors."""
        count, entries = len(form.ties), jnp.concatenate([form.anchors, form.diagonal])

        def product(vectors: Array) -> Array:
            """The first vectors of a basis lie in the levels alone."""
            in_x = self.curvature_along(vectors[count:, count:])  # type: ignore[misc]
            return jnp.pad(in_x, (count, 0)) + vectors * entries[None, :]

        curvature = self._all_curvature(form)
        table, errors = conjugate_basis(columns, curvature, count, self.curvature_along and product)
        return table[:, : -len(table)], errors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmallSystem(DenseJacobian, DenseSystem):
    """It takes the fewest kernels, whose launches outweigh their arithmetic."""

    @staging.traced_once
    def factor(self, form: Form) -> "SmallFactor":
        columns = _columns(form, self.matrix)
        matrix, rounding = self._formed(form, matmul(columns, columns.T))
        table, error = _inverted(columns, matrix, rounding)
        is_lost = error > _CHOLESKY_ERROR  # false if K is indefinite
        usual = table, _overflows(rounding)
        parts = replaced_if(is_lost, partial(self._accurate, form), columns, usual)
        return SmallFactor(*parts, jnp.sqrt(form.weights))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LargeSystem(DenseSystem):
    """It moves the least memory: J is held once, without the mirror images of its outputs."""

    slopes: Array  # a row for each variable, and a column for each output
    cones: Cones

    def push(self, direction: Array) -> Array:
        return join(self.cones.mirrored(self.cones.parts(vecmat(direction, self.slopes))))

    def pull(self, multipliers: Array) -> Array:
        return matvec(self.slopes, join(self.cones.folded(multipliers)))

    def push_size(self, sizes: Array) -> Array:
        return self._absolute().push(sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return self._absolute().pull(multipliers)

    @staging.traced_once
    def factor(self, form: Form) -> "LargeFactor":
        def accurate(form: Form) -> tuple[Array, Array, Array]:
            columns = _columns(form, join(self.cones.mirrored(self.cones.parts(self.slopes.T))))
            table, errors = self._accurate(form, columns)
            return table[:, : self.rows.size], table[:, self.rows.size :], errors

        matrix, rounding = self._formed(form, self._gram(form))
        lower, error = _triangular(matrix, rounding)
        is_lost = error > _CHOLESKY_ERROR
        shape = len(lower), self.rows.size
        usual = lambda: (jnp.zeros(shape, lower.dtype), lower, _overflows(rounding))
        return LargeFactor(self, form, *replaced_if(is_lost, accurate, form, usual), ~is_lost)

    def _absolute(self) -> "LargeSystem":
        return replace(self, slopes=jnp.abs(self.slopes), cones=self.cones.unsigned())

    def _gram(self, form: Form) -> Array:
        """A' diag(weights) A. An output and its mirror image have one product in x."""
        weights = join(self.cones.unsigned().folded(form.weights))
        in_x = matmul(self.slopes * weights[None, :], self.slopes.T)
        pulls = form.ties * form.weights[None, :]
        across = jnp.stack([-self.pull(level) for level in pulls])
        in_levels = jnp.diag(jnp.sum(pulls * form.ties, axis=1))  # no row has two levels
        return jnp.block([[in_levels, across], [across.T, in_x]])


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
        m, count = on_rows.size, on_levels.size
        forces = jnp.concatenate([_unweighted(on_rows, self.root), on_levels, on_x])
        coordinates = matvec(self.table, forces)
        move, energy = vecmat(coordinates, self.table), jnp.sum(coordinates * coordinates)
        rows = _unweighted(move[:m], self.root)
        return Move(move[m + count :], move[m : m + count], rows, energy)


class LargeFactor(NamedTuple):
    """Either L for K = L L', or a conjugate basis and its images under the weighted A."""

    system: LargeSystem
    form: Form
    images: Array
    square: Array
    errors: Array
    is_cholesky: Array

    @property
    def is_definite(self) -> Array:
        return jnp.isfinite(self.square[-1, -1])

    @staging.traced_once
    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        (weights, ties, *_), count = self.form, on_levels.size
        direct = jnp.concatenate([on_levels, on_x])

        def by_cholesky() -> tuple[Array, Array, Array]:
            forces = jnp.where(weights > 0, on_rows, 0)
            right = direct + jnp.concatenate([-matvec(ties, forces), self.system.pull(forces)])
            move = cho_solve((self.square, True), right)
            rows = self.system.push(move[count:]) - jnp.sum(move[:count, None] * ties, axis=0)
            return move, jnp.where(weights > 0, rows, 0), jnp.sum(move * right)

        def by_basis() -> tuple[Array, Array, Array]:
            root = jnp.sqrt(weights)
            pulled = matvec(self.images, _unweighted(on_rows, root))
            coordinates = pulled + matvec(self.square, direct)
            rows = _unweighted(vecmat(coordinates, self.images), root)
            return vecmat(coordinates, self.square), rows, jnp.sum(coordinates**2)

        move, rows, energy = staging.cond(self.is_cholesky, by_cholesky, by_basis)
        return Move(move[count:], move[:count], rows, energy)


def _columns(form: Form, jacobian: Array) -> Array:
    """Of the weighted A. Eliminating a level first centres its rows' gradients on their mean."""
    return jnp.concatenate([-form.ties, jacobian.T]) * jnp.sqrt(form.weights)[None, :]


def _unweighted(rows: Array, root: Array) -> Array:
    return jnp.where(root > 0, rows / root, 0)


def _overflows(rounding: Array) -> Array:
    """As the errors of the pivots: one that overflows is lost."""
    return jnp.isinf(rounding).astype(rounding.dtype)


def _inverted(columns: Array, matrix: Array, rounding: Array) -> tuple[Array, Array]:
    """The table of the conjugate basis that Cholesky's factor gives, and its relative error."""
    basis = inverse_factor(matrix)
    table = jnp.concatenate([matmul(basis, columns), basis], axis=1)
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
