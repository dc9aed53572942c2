"""The primal-dual Newton system for maximising a function of u over a `Space`.

The constraints' weights reach 1 / barrier, beside curvatures as small as the barrier. So they stay
out of the matrix that is factored, and enter through their Schur complement.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import staging
from ..._linalg.batches import case_by_case
from ..._linalg.cholesky import UNROLLED_ORDER, inverse_factor
from ..._linalg.products import diagonal, finite, identity
from .space import Space

# The constraints' normals get this many times the function's curvature, so that the matrix needs
# no shift for negative curvature across them.
_AUGMENTATION = 100
# A shift starts from this share of the curvature, and grows by this factor until it suffices.
_FIRST_SHIFT, _GROWTH, _MOST_SHIFTS = 1e-2, 4, 20
_ROUNDINGS = 8


class Iterate(NamedTuple):
    """A point and its multipliers. Slacks are those of the rows, and then of the limits."""

    u: Array
    slacks: Array
    forces: Array  # their multipliers
    of_eq: Array
    barrier: Array


class Expansion(NamedTuple):
    """The function at an iterate."""

    height: Array
    slope: Array
    hessian: Array


class System(NamedTuple):
    rows: Array
    jacobian: Array
    curvature: Array  # of minus the Lagrangian
    residual: Array  # its gradient, with the limits' multipliers that the barrier asks for
    misfit: Array  # by which the rows miss the slacks that the barrier asks for
    shift: Array
    whitening: Array  # the inverse factor of the matrix
    normals: Array  # the whitened Jacobian, made orthonormal by the factor below
    schur: Array  # the inverse factor of the Schur complement
    give: Array  # slack over multiplier, and 0 for an equation
    augmentation: Array

    def solve(self, residual: Array, misfit: Array) -> tuple[Array, Array]:
        """The steps in u and in the rows' multipliers."""
        whitened = self.whitening @ (residual - (self.augmentation * misfit) @ self.jacobian)
        along = self.normals @ whitened + self.schur @ misfit
        step = (whitened - along @ self.normals) @ self.whitening
        return step, along @ self.schur + self.augmentation * (self.jacobian @ step + misfit)

    def factor(self, residuals: Array) -> Array:
        """R with R'R = residuals' K^-1 residuals, for the whole matrix K."""
        whitened = self.whitening @ residuals
        along = self.normals @ whitened
        given = jnp.sqrt(self.give)[:, None] * (self.schur.T @ along)
        return jnp.concatenate([whitened - self.normals.T @ along, given])


def force_of(space: Space, slope: Array) -> Array:
    """The most that one axis changes the function by."""
    return jnp.max(jnp.abs(slope) * space.span) + jnp.finfo(slope.dtype).tiny ** 0.25


def stiffness(space: Space, at: Expansion) -> Array:
    """The function's curvature, or the one that would stop its slope within the set."""
    scaled = at.hessian * space.span[:, None] * space.span[None, :]
    return jnp.sqrt(jnp.sum(scaled**2)) + force_of(space, at.slope)


def row_jacobian(space: Space, u: Array) -> Array:
    if not (count := space.n_ineq + space.n_eq):
        return jnp.zeros((0, u.size), u.dtype)
    return finite((jax.jacrev if count < u.size else jax.jacfwd)(space.rows)(u))


def row_multipliers(space: Space, iterate: Iterate) -> Array:
    return jnp.concatenate([iterate.forces[: space.n_ineq], iterate.of_eq])


def system_at(space: Space, iterate: Iterate, at: Expansion, shift: Array) -> System:
    """`shift` is the least to add to the curvature, in units of the span."""
    (u, slacks, forces, of_eq, barrier), count = iterate, space.n_ineq
    rows, multipliers = space.rows(u), row_multipliers(space, iterate)
    jacobian, of_rows = row_jacobian(space, u), 0 * at.hessian
    if rows.size:
        of_rows = jax.hessian(lambda u: multipliers @ space.rows(u))(u)
    curvature = finite(of_rows) - at.hessian
    pushes, weights = (each[count:].reshape(2, -1) for each in (barrier / slacks, forces / slacks))
    residual = at.slope - multipliers @ jacobian + pushes[0] - pushes[1]
    misfit = rows + jnp.pad(barrier / forces[:count], (0, of_eq.size))
    give = jnp.pad(slacks[:count] / forces[:count], (0, of_eq.size))

    unit, size = identity(u.size, u.dtype), stiffness(space, at)
    hollow = (
        size - force_of(space, at.slope) - jnp.min(diagonal(of_rows) * space.span**2, initial=0)
    )
    lengths = jnp.sum((jacobian * space.span[None, :]) ** 2, axis=1)
    augmentation = finite(jnp.fmin(_AUGMENTATION * hollow / lengths, 0.5 / give))
    give /= 1 - augmentation * give
    matrix = curvature + unit * jnp.sum(weights, axis=0)[None, :]
    matrix += (jacobian.T * augmentation[None, :]) @ jacobian
    given = matrix, 1 / space.span**2, shift, _FIRST_SHIFT * size, jacobian, give
    is_unrolled = max(jacobian.shape) <= UNROLLED_ORDER
    factored = _factored if is_unrolled else partial(case_by_case, _factored)
    with staging.as_usual():  # the cases make a loop
        shift, whitening, normals, schur = factored(*given)
    factors = shift, whitening, normals, schur
    return System(rows, jacobian, curvature, residual, misfit, *factors, give, augmentation)


@staging.inlined
def _factored(
    matrix: Array, metric: Array, shift: Array, first_shift: Array, jacobian: Array, give: Array
) -> tuple[Array, Array, Array, Array]:
    eps, tiny = float(jnp.finfo(matrix.dtype).eps), float(jnp.finfo(matrix.dtype).tiny)

    def inverted(matrix: Array, added: Array) -> Array:
        added += _ROUNDINGS * eps * jnp.abs(diagonal(matrix)) + tiny**0.5
        return inverse_factor(matrix + np.eye(len(matrix), dtype=matrix.dtype) * added[None, :])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shift, _ = state
        shift = jnp.where(count == 0, shift, jnp.maximum(_GROWTH * shift, first_shift))
        return count + 1, shift, inverted(matrix, shift * metric)

    is_due = lambda state: ~jnp.isfinite(state[2][-1, -1]) & (state[0] < _MOST_SHIFTS)
    _, shift, whitening = staging.while_loop(is_due, attempt, (0, shift, matrix + jnp.nan))
    whitened = jacobian @ whitening.T
    schur = inverted(whitened @ whitened.T, give) if give.size else whitened[:, :0]
    return shift, whitening, schur @ whitened, schur
