"""Dense derivatives, and the factorisation of the Newton matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.cholesky import Cholesky
from ..._linalg.products import gram, matvec
from ..._model.problem import Problem
from ..._optimality.report import DenseJacobian
from .barrier import Barrier


class Stiffness(NamedTuple):
    """The parts of the Newton matrix K = H + A' D A + diagonal, but for H and J.

    Eliminating a level subtracts from each gradient in its group the group's D-weighted mean.
    The level u has one more row, for u >= 0, whose gradient is zero.
    """

    of_components: Array
    mean_component: Array
    of_sides: Array
    scales: Array
    of_level: Array
    mean_side: Array


@dataclass(frozen=True)
class DenseModel(DenseJacobian):
    """The Jacobian of the rows and the Hessian of the Lagrangian at one point."""

    hessian: Array

    @staticmethod
    def jacobian(problem: Problem, x: Array) -> DenseJacobian:
        return DenseJacobian(problem.jacobian(x))

    @classmethod
    def at(cls, problem: Problem, x: Array, multipliers: Array) -> "DenseModel":
        hessian = problem.hessian(x, multipliers)
        # A second derivative may be infinite at a point, as for |x|^1.5, where the first is not.
        return cls(problem.jacobian(x), jnp.where(jnp.isfinite(hessian), hessian, 0))

    @property
    def curvature(self) -> Array:
        """The diagonal of H."""
        if self.hessian.size <= 64:  # a gather is slow under vmap
            return jnp.stack([self.hessian[j, j] for j in range(len(self.hessian))])
        return jnp.diagonal(self.hessian)

    def push(self, direction: Array) -> Array:
        """`J @ direction`."""
        return matvec(self.matrix, direction)

    def bend(self, direction: Array) -> Array:
        """`H @ direction`."""
        return matvec(self.hessian, direction)

    def bend_size(self, sizes: Array) -> Array:
        """`abs(H) @ sizes`."""
        return matvec(jnp.abs(self.hessian), sizes)

    def newton_matrix(self, barrier: Barrier, stiffness: Stiffness) -> "DenseNewtonMatrix":
        centred = [self.matrix[: barrier.n_components] - stiffness.mean_component[None, :]]
        weights = [stiffness.of_components]
        if barrier.n_sides:
            sides = stiffness.scales[:, None] * barrier.sides(self.matrix)
            centred += [sides - stiffness.mean_side[None, :], stiffness.mean_side[None, :]]
            weights += [stiffness.of_sides, stiffness.of_level[None]]
        return DenseNewtonMatrix(self.hessian, jnp.concatenate(centred), jnp.concatenate(weights))


class DenseNewtonMatrix:
    """H + A' D A, ready to be factored with any diagonal added."""

    def __init__(self, hessian: Array, centred: Array, weights: Array):
        self._hessian, self._centred, self._weights = hessian, centred, weights
        self._matrix = hessian + gram(centred, weights)
        self._eps = float(jnp.finfo(hessian.dtype).eps)
        self._size = jnp.sum(weights[:, None] * centred * centred, axis=0)  # a square overflows

    @property
    def jitter(self) -> Array:
        """The diagonal that `factor` adds so that rounding alone cannot make it fail."""
        return 4 * self._eps * len(self._matrix) ** 0.5 * self._size

    def factor(self, diagonal: Array) -> Cholesky:
        return Cholesky.of(_plus_diagonal(self._matrix, diagonal + self.jitter))

    def sharpen(self, factor: Cholesky, diagonal: Array) -> Cholesky:
        """Factor again in the coordinates of `factor`, which is as accurate as a QR of A.

        Forming A' D A squares the condition number of A. The rounded factor still makes A well
        conditioned, so a second pass recovers what the first lost (shifted CholeskyQR2).
        """
        # Without a floor, rounding noise would send the step far along a null direction of A.
        floor = self._eps**0.5 * self.jitter
        shifted = _plus_diagonal(self._hessian, diagonal + floor)
        n = len(shifted)
        whitened = factor.whiten(jnp.concatenate([shifted, self._centred]))
        matrix = factor.whiten(whitened[:n].T) + gram(whitened[n:], self._weights)
        inner = Cholesky.of(_plus_diagonal(matrix, jnp.full(n, 8 * self._eps, matrix.dtype)))
        return Cholesky(jnp.where(inner.is_valid, factor.times(inner).matrix, factor.matrix))


def _plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal[None, :], matrix)
