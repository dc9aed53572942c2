"""The positive definite matrix H of the linear systems, held as a W with W W' = H^-1."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..._linalg.products import matvec, vecmat
from ..._model.problem import Problem
from .rows import Model, is_component, is_free, natural_units, sizes, stacked

Hessian = Literal["exact", "bfgs"]

# This share of the Lagrangian's gradient is added to the curvature. It keeps a step within ten
# times the size of x where there is no curvature, and vanishes at a solution.
_DAMPING = 0.1


class Memory(NamedTuple):
    """What the last step left for the next H, in the user's units."""

    x: Array
    weights: Array  # clipped multipliers of the one-sided rows
    gradient: Array  # of the Lagrangian with those weights
    estimate: Array | None  # the BFGS matrix, or a scalar for a multiple of the identity


class Metric(NamedTuple):
    root: Array  # W
    estimate: Array | None
    diagonal: Array | None  # of the exact Hessian, before it was made positive definite

    def falls(self, model: Model) -> Array:
        """For each row, g'H^-1 g: how far a Newton step on that row alone would lower it."""
        return jnp.sum((model.gradients @ self.root) ** 2, axis=1)


def first_memory(hessian: Hessian, x: Array, weights: Array, *, scaled: bool = True) -> Memory:
    """BFGS starts from `first_guess` if `scaled`, and otherwise from the identity."""
    # The guess needs gradients; a zero matrix makes `metric` fill it in.
    start = jnp.diag(jnp.zeros_like(x) if scaled else jnp.ones_like(x))
    return Memory(x, weights, jnp.zeros_like(x), start if hessian == "bfgs" else None)


def remember(model: Model, weights: Array, estimate: Array | None) -> Memory:
    return Memory(model.x, weights, vecmat(weights * model.units, model.gradients), estimate)


def metric(problem: Problem, model: Model, memory: Memory) -> Metric:
    """H at the point of `model`, which must be in the user's units."""
    gradient = vecmat(memory.weights, model.gradients)
    if memory.estimate is None:
        return _exact(problem, model, memory.weights, gradient)
    matrix = _damped_bfgs(memory.estimate, model.x - memory.x, gradient - memory.gradient)
    identity = jnp.eye(problem.n, dtype=problem.dtype)
    root = solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True).T
    # A matrix that is not definite, as rounding can leave it, starts afresh.
    sound, guess = jnp.all(jnp.isfinite(root)), first_guess(model, is_component(problem))
    root = jnp.where(sound, root, jnp.diag(guess**-0.5))
    return Metric(root, jnp.where(sound, matrix, jnp.diag(guess)), None)


def first_guess(model: Model, is_objective: Array) -> Array:
    """The diagonal of the H that is the identity in natural units of the objective and of x."""
    return natural_units(model, is_objective)[jnp.argmax(is_objective)] / sizes(model.x) ** 2


def spectral_scale(model: Model, memory: Memory) -> Array:
    """The s for which H = s I best fits the last step (Barzilai and Borwein)."""
    assert memory.estimate is not None
    step = model.x - memory.x
    gradient, size = vecmat(memory.weights, model.gradients), sizes(model.x)
    fitted = jnp.sum(step * (gradient - memory.gradient)) / jnp.sum(step * step)
    slope = vecmat(memory.weights, jnp.abs(model.gradients))
    floor = jnp.max((_DAMPING * jnp.abs(gradient) + _least_ratio(model) * slope) / size)
    # As in Powell's damping, one step may lower the curvature only fivefold.
    fitted = jnp.where(
        jnp.isfinite(fitted), jnp.maximum(fitted, memory.estimate / 5), memory.estimate
    )
    return jnp.maximum(fitted, floor)


def _exact(problem: Problem, model: Model, weights: Array, gradient: Array) -> Metric:
    """The Hessian of the Lagrangian, with the magnitudes of its eigenvalues and a floor."""
    hessian = problem.hessian(model.x, stacked(problem, weights))
    size, free = sizes(model.x), is_free(problem)
    usable = jnp.isfinite(hessian) & free[:, None] & free[None, :]
    values, axes = jnp.linalg.eigh(jnp.where(usable, hessian, 0) * jnp.outer(size, size))
    values = jnp.abs(values)
    slope = jnp.max(vecmat(weights, jnp.abs(model.gradients)) * size)
    floor = _least_ratio(model) * jnp.maximum(jnp.max(values), slope)
    values += _DAMPING * jnp.max(jnp.abs(gradient) * size)
    values = jnp.maximum(values, jnp.where(floor > 0, floor, 1))
    return Metric(size[:, None] * axes / jnp.sqrt(values)[None, :], None, jnp.diag(hessian))


def _least_ratio(model: Model) -> float:
    """A bound on the spread of H's eigenvalues, which the linear systems inherit."""
    return 1e-5 if model.x.dtype == jnp.float64 else 1e-3


def _damped_bfgs(matrix: Array, step: Array, change: Array) -> Array:
    """Powell's update, which mixes in the old curvature so as to keep a fifth of it."""
    image = matvec(matrix, step)
    old, new = jnp.sum(step * image), jnp.sum(step * change)
    share = jnp.where(new >= 0.2 * old, 1, 0.8 * old / (old - new))
    change = share * change + (1 - share) * image
    updated = (
        matrix - jnp.outer(image, image / old) + jnp.outer(change, change / jnp.sum(step * change))
    )
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, matrix)
