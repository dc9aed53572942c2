"""The linearised KKT conditions by a null-space method that tolerates any loss of rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.batches import case_by_case
from .._linalg.products import matmul, matvec, probe, vecmat
from .._model.problem import Problem
from .._optimality.check import Assessment
from .._optimality.report import DenseJacobian
from .active import ActiveSet, active_set

# A change in x, in the level F, and in the multipliers; or the right-hand sides that match them.
Unknowns = tuple[Array, Array, Array]


@dataclass(frozen=True)
class _Model(DenseJacobian):
    curvature: Array


class _Factors(NamedTuple):
    """The equilibrated system in (x, F), with the active rows gathered into slots."""

    columns: Array  # the unit of each variable, and of F
    slots: Array  # for each row, its slot
    weights: Array  # and its factor there, which is 0 unless it is active
    hessian: Array
    normals: Array
    normals_inverse: Array
    reduced_inverse: Array  # of the Hessian on the null space of the normals


def dense_solver(
    problem: Problem, point: Assessment
) -> tuple[ActiveSet, Callable[[Unknowns], Unknowns]]:
    """The active set, and a map to the least-squares solution of least scaled norm."""
    # `case_by_case` takes a batch case by case. Batched LAPACK calls could deadlock with the others
    # in a program, such as those of a second derivative.
    active, factors = case_by_case(_factor, problem, point)
    return active, partial(_solve, active.scale, factors)


def _factor(problem: Problem, point: Assessment) -> tuple[ActiveSet, _Factors]:
    jacobian = _finite(problem.jacobian(point.x))
    hessian = _finite(problem.hessian(point.x, point.multipliers))
    active = active_set(problem, point, _Model(jacobian, jnp.diagonal(hessian)))
    columns = jnp.append(jnp.where(active.held, 0, active.lengths), active.scale)
    levels = (jnp.arange(problem.n_rows) < problem.n_components).astype(problem.dtype)
    sizes = jnp.max(jnp.abs(jacobian) * active.lengths[None, :], axis=1) + levels * active.scale
    slots, weights, count = _slots(problem, active.rows & (sizes > 0))
    weights = jnp.where(weights == 0, 0, weights / sizes)
    normals = weights[:, None] * jnp.concatenate([jacobian, -levels[:, None]], axis=1)
    normals = _gather(normals, slots, count) * columns[None, :]
    hessian = jnp.pad(hessian, (0, 1)) * columns[None, :] / active.scale * columns[:, None]

    # The lengths err on the short side, which would make a variable in large units look idle.
    sizes = jnp.maximum(jnp.max(jnp.abs(normals), axis=0), jnp.sqrt(jnp.abs(jnp.diagonal(hessian))))
    growth = 1 / jnp.where(sizes > 0, sizes, 1)
    normals = _finite(normals * growth[None, :])
    hessian = _finite(hessian * growth[None, :] * growth[:, None])

    rounding = 4 * float(jnp.finfo(problem.dtype).eps) * columns.size**0.5
    # Curved rows that are dependent at the solution are only nearly so at a point near it.
    doubt = jnp.where(jnp.any(hessian != 0), jnp.minimum(10 * point.error, 1e-3), 0)
    left, values, right = jnp.linalg.svd(normals, full_matrices=False)
    kept = values > jnp.fmax(doubt, rounding) * values[0]
    normals_inverse = matmul(right.T * jnp.where(kept, 1 / values, 0)[None, :], left.T)
    right = jnp.where(kept[:, None], right, 0)
    tangent = jnp.eye(columns.size, dtype=problem.dtype) - matmul(right.T, right)
    values, axes = jnp.linalg.eigh(matmul(tangent, matmul(hessian, tangent)))
    kept = jnp.abs(values) > rounding * jnp.max(jnp.sum(jnp.abs(hessian), axis=1))
    axes = matmul(tangent, axes)
    reduced_inverse = matmul(axes * jnp.where(kept, 1 / values, 0)[None, :], axes.T)
    parts = hessian, normals, normals_inverse, reduced_inverse
    return active, _Factors(columns * growth, slots, weights, *parts)


def _slots(problem: Problem, active: Array) -> tuple[Array, Array, int]:
    """A slot and a weight for each row, and the number of slots, which does not grow with m.

    At most n + 1 rows are independent. If still more are active than there are slots, they share
    them with irregular weights: such sums keep the rank, where dropping rows might not.
    """
    count = min(problem.n_rows, 2 * problem.n + 256)
    if count == problem.n_rows:
        return jnp.arange(count), active.astype(problem.dtype), count
    rank = jnp.cumsum(active) - 1
    weights = jnp.where(rank < count, 1, probe(problem.n_rows, problem.dtype))
    return rank % count, jnp.where(active, weights, 0), count


def _gather(rows: Array, slots: Array, count: int) -> Array:
    if count == len(rows):
        return rows
    return jnp.zeros((count, *rows.shape[1:]), rows.dtype).at[slots].add(rows)


def _solve(scale: Array, factors: _Factors, right: Unknowns) -> Unknowns:
    columns, slots, weights, hessian, normals, normals_inverse, reduced_inverse = factors

    def once(force: Array, offset: Array) -> tuple[Array, Array]:
        move = matvec(normals_inverse, offset)
        move += matvec(reduced_inverse, force - matvec(hessian, move))
        return move, vecmat(force - matvec(hessian, move), normals_inverse)

    force = columns * jnp.append(right[0], right[1]) / scale
    offset = _gather(weights * right[2], slots, len(normals))
    move, duals = once(force, offset)
    # One refinement wins back the digits that explicit inverses lose.
    rest = force - matvec(hessian, move) - vecmat(duals, normals)
    more, more_duals = once(rest, offset - matvec(normals, move))
    move, duals = columns * (move + more), duals + more_duals
    return move[:-1], move[-1], scale * weights * duals[slots]


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
