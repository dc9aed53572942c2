"""The KKT conditions as the equations Phi = 0, and the two linear systems of Step 2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from ...._linalg.products import gram, matvec
from ...._model.problem import Problem
from ...common.rows import Model, is_component

# phi has a kink at the origin. The paper takes its derivative along the diagonal there.
_DIAGONAL = 0.5**0.5
# L is linear in t, so B gets only this times min(1, |Phi|) there, which keeps it definite.
_CURVATURE_IN_T = 1e-4
# c is at least eps to this power, times a row's squared length. Then B keeps a quarter of its
# digits beside the rows' terms, which grow like 1 / c.
_LEAST_C_EXPONENT = 0.75


class PrimalDual(NamedTuple):
    """A point (X, mu), or a direction (d, lambda)."""

    x: Array
    t: Array
    mu: Array


def fischer_burmeister(h: Array, mu: Array) -> Array:
    """Zero exactly where h <= 0, mu >= 0 and h mu = 0."""
    radius, difference = jnp.hypot(h, mu), mu - h
    # The plain formula cancels when one of the two is far larger than the other.
    return jnp.where(difference > 0, 2 * h * (mu / (radius + difference)), radius - difference)


def complementarity(problem: Problem, values: Array, point: PrimalDual) -> Array:
    """Phi_I, given the one-sided rows."""
    return fischer_burmeister(_epigraph(problem, values, point.t), point.mu)


def residual(problem: Problem, values: Array, gradient: Array, point: PrimalDual) -> Array:
    """Phi of (8), given the one-sided rows and the gradient in x of the Lagrangian."""
    in_t = 1 - jnp.sum(point.mu[: problem.n_components], keepdims=True)
    return jnp.concatenate([gradient, in_t, complementarity(problem, values, point)])


def solve(
    problem: Problem, model: Model, whitening: Array, point: PrimalDual, size: Array, c: Array
) -> tuple[PrimalDual, PrimalDual]:
    """The descent direction of (15), and the Newton direction of (17).

    Eliminating lambda leaves one matrix of order n + 1. `size` is min(1, |Phi|), and `c` is c^k.
    """
    n, mu, eps = problem.n, point.mu, problem.eps
    h = _epigraph(problem, model.values, point.t)
    # Step 1. The other rows have zeta = 0 and phi = 0, so they would change nothing.
    working = (h >= 0) | (mu != 0)
    radius = jnp.hypot(h, mu)
    zeta = jnp.where(working, 1 + jnp.where(radius > 0, h / radius, _DIAGONAL), 0)
    v = jnp.where(radius > 0, mu / radius, _DIAGONAL) - 1

    # In the whitened variables, the x block of B is the identity.
    in_t = -is_component(problem).astype(problem.dtype)
    columns = jnp.concatenate([model.gradients @ whitening, in_t[:, None]], axis=1)
    c = jnp.maximum(c, eps**_LEAST_C_EXPONENT * jnp.sum(columns**2, axis=1) + eps)
    b = jnp.append(jnp.ones(n, problem.dtype), _CURVATURE_IN_T * size + eps)
    matrix = jnp.diag(b) + gram(columns, zeta / (c - v))

    grad_omega, zero = (jnp.arange(n + 1) == n).astype(problem.dtype), jnp.zeros_like(mu)
    offsets = jnp.stack([zero, fischer_burmeister(h, mu) / (c - v)])
    sides = -grad_omega[None, :] - (offsets + jnp.stack([zero, mu])) @ columns
    d = cho_solve((jnp.linalg.cholesky(matrix), True), sides.T).T
    lambdas = (zeta / (c - v))[None, :] * (d @ columns.T) + offsets
    # (15) gives a multiplier and (17) an increment; both become increments.
    descent = PrimalDual(matvec(whitening, d[0, :n]), d[0, n], lambdas[0] - mu)
    return descent, PrimalDual(matvec(whitening, d[1, :n]), d[1, n], lambdas[1])


def _epigraph(problem: Problem, values: Array, t: Array) -> Array:
    return values - jnp.where(is_component(problem), t, 0)
