"""The Hessian model: the positive definite matrix H of the papers' linear systems."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..._linalg.products import matvec, vecmat
from ..._linalg.trees import select
from ..._model.problem import Problem
from .rows import Model, is_component, is_free, stacked
from .scaling import row_scales, sizes

Hessian = Literal["exact", "bfgs"]

# This share of the Lagrangian's gradient is added to the curvature. It keeps a step within ten
# times the size of x where there is no curvature, and vanishes at a solution.
_REGULARISATION = 0.1
_POWELL_DAMPING = 0.2  # Powell (1978): an update keeps this share of the curvature along the step
# The least eigenvalue of H as a share of the largest. The normal equations inherit that
# condition number, which leaves them about two thirds of their digits.
_LEAST_EIGENVALUE = {64: 1e-5, 32: 1e-3}


class Secant(NamedTuple):
    """The last point and its gradient, unscaled, from which the next H is formed."""

    x: Array
    weights: Array  # clipped multipliers of the one-sided rows
    gradient: Array  # of the Lagrangian with those weights
    estimate: Array | None  # the BFGS matrix, or a scalar for a multiple of the identity


class Metric(NamedTuple):
    """H at one point, unscaled."""

    inverse_factor: Array  # W, with W W' = H^-1
    estimate: Array | None  # H itself, if BFGS is to update it

    @property
    def hessians(self) -> int:
        """How many Hessians it took."""
        return int(self.estimate is None)

    def whitening(self, model: Model) -> Array:
        """W for the scaled objective. In the variables W^-1 x, H is the identity."""
        return self.inverse_factor * jnp.sqrt(model.scales[0])

    def scaled(self, model: Model, is_objective: Array) -> Model:
        """The model with its rows scaled, given their squared Newton decrements g'H^-1 g."""
        decrements = jnp.sum((model.gradients @ self.inverse_factor) ** 2, axis=1)
        return model.rescaled(row_scales(model, is_objective, decrements))


def first_secant(hessian: Hessian, x: Array, weights: Array, *, scaled: bool = True) -> Secant:
    """BFGS starts from `first_diagonal` if `scaled`, and otherwise from the identity."""
    # That diagonal needs gradients; a zero matrix makes `metric` fill it in.
    start = jnp.diag(jnp.zeros_like(x) if scaled else jnp.ones_like(x))
    return Secant(x, weights, jnp.zeros_like(x), start if hessian == "bfgs" else None)


def secant(model: Model, weights: Array, estimate: Array | None) -> Secant:
    return Secant(model.x, weights, vecmat(weights * model.scales, model.gradients), estimate)


def metric(problem: Problem, model: Model, last: Secant) -> Metric:
    """H at the point of the unscaled `model`."""
    gradient = vecmat(last.weights, model.gradients)
    if last.estimate is None:
        return Metric(_modified_newton(problem, model, last.weights, gradient), None)
    matrix = _damped_bfgs(last.estimate, model.x - last.x, gradient - last.gradient)
    identity = jnp.eye(problem.n, dtype=problem.dtype)
    factor = solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True).T
    # A matrix that is not definite, as rounding can leave it, starts afresh.
    diagonal = first_diagonal(model, is_component(problem))
    fresh = Metric(jnp.diag(diagonal**-0.5), jnp.diag(diagonal))
    return select(jnp.all(jnp.isfinite(factor)), Metric(factor, matrix), fresh)


def first_diagonal(model: Model, is_objective: Array) -> Array:
    """The diagonal of the H that is the identity once the objective and x are scaled."""
    return row_scales(model, is_objective)[jnp.argmax(is_objective)] / sizes(model.x) ** 2


def barzilai_borwein(model: Model, last: Secant) -> Array:
    """The s for which H = s I best fits the last step, damped and floored like the other H."""
    assert last.estimate is not None
    step = model.x - last.x
    gradient = vecmat(last.weights, model.gradients)
    fitted = jnp.sum(step * (gradient - last.gradient)) / jnp.sum(step * step)
    damped = jnp.maximum(fitted, _POWELL_DAMPING * last.estimate)
    slope = vecmat(last.weights, jnp.abs(model.gradients))
    floor = _REGULARISATION * jnp.abs(gradient) + _least_eigenvalue(model) * slope
    damped = jnp.where(jnp.isfinite(fitted), damped, last.estimate)
    return jnp.maximum(damped, jnp.max(floor / sizes(model.x)))


def _modified_newton(problem: Problem, model: Model, weights: Array, gradient: Array) -> Array:
    """W for the Hessian of the Lagrangian, with the magnitudes of its eigenvalues and a floor."""
    hessian = problem.hessian(model.x, stacked(problem, weights))
    size, free = sizes(model.x), is_free(problem)
    usable = jnp.isfinite(hessian) & free[:, None] & free[None, :]
    values, axes = jnp.linalg.eigh(jnp.where(usable, hessian, 0) * jnp.outer(size, size))
    values = jnp.abs(values)
    slope = jnp.max(vecmat(weights, jnp.abs(model.gradients)) * size)
    floor = _least_eigenvalue(model) * jnp.maximum(jnp.max(values), slope)
    values += _REGULARISATION * jnp.max(jnp.abs(gradient) * size)
    values = jnp.maximum(values, jnp.where(floor > 0, floor, 1))
    return size[:, None] * axes / jnp.sqrt(values)[None, :]


def _least_eigenvalue(model: Model) -> float:
    return _LEAST_EIGENVALUE[jnp.finfo(model.x.dtype).bits]


def _damped_bfgs(matrix: Array, step: Array, change: Array) -> Array:
    product = matvec(matrix, step)
    old, new = jnp.sum(step * product), jnp.sum(step * change)
    share = jnp.where(new >= _POWELL_DAMPING * old, 1, (1 - _POWELL_DAMPING) * old / (old - new))
    change = share * change + (1 - share) * product
    updated = matrix - jnp.outer(product, product / old)
    updated += jnp.outer(change, change / jnp.sum(step * change))
    return select(jnp.all(jnp.isfinite(updated)), updated, matrix)
