"""The closing test for negative curvature, for methods that do not look for it themselves."""

import jax.numpy as jnp
from jax import Array, lax

from .._model.problem import Problem
from .check import Assessment, small


def is_saddle(problem: Problem, point: Assessment) -> Array:
    """Whether the Lagrangian curves down along a direction that raises no active row."""
    size = jnp.maximum(jnp.abs(point.x), problem.typical)
    margin, unit = jnp.sqrt(problem.tol), jnp.maximum(size, 1)
    normals, is_pressed = _active_normals(problem, point, size, unit)
    hessian = problem.hessian(point.x, point.multipliers)
    faint = small(problem.dtype) * jnp.max(jnp.abs(hessian) * jnp.outer(size, size))

    def curves_down(is_level: Array) -> Array:
        kept = jnp.where(is_level[:, None], normals, 0)
        spread, axes = jnp.linalg.eigh(kept.T @ kept)
        tangents = jnp.where((spread <= problem.tol)[None, :], axes, 0)
        scaled = tangents * unit[:, None]
        curvatures, directions = jnp.linalg.eigh(scaled.T @ hessian @ scaled)
        rates = jnp.where(is_level, 0, normals @ (tangents @ directions[:, 0]))
        is_allowed = jnp.all(rates <= margin) | jnp.all(rates >= -margin)
        # Judged by the terms along that direction, so that a stiffer variable cannot hide it.
        along = jnp.abs(scaled @ directions[:, 0])
        terms = along @ jnp.abs(hessian) @ along
        return is_allowed & (curvatures[0] < -margin * jnp.maximum(terms, faint))

    # A row without a multiplier may fall instead of staying level, so try it both ways.
    return jnp.any(lax.map(curves_down, jnp.stack([jnp.ones_like(is_pressed), is_pressed])))


def _active_normals(
    problem: Problem, point: Assessment, size: Array, unit: Array
) -> tuple[Array, Array]:
    """Outward normals of the rows and bounds, zero unless active; and which must stay level."""
    margin = jnp.sqrt(problem.tol)
    f, c, h = problem.split(point.rows)
    weights, of_ineq, _ = problem.split(point.multipliers)
    of_f, of_c, of_h = problem.split(problem.jacobian(point.x) * unit[None, :])
    at_lower, at_upper = (
        jnp.zeros(problem.n, bool) if bound is None else jnp.abs(point.x - bound) <= margin * size
        for bound in (problem.lower, problem.upper)
    )
    of_bounds = jnp.diag(jnp.where(at_upper, 1, -1).astype(problem.dtype))
    reach, always = jnp.abs(of_c) @ (size / unit), jnp.ones(h.shape, bool)
    is_top = point.value - f <= point.noise + margin * point.scale
    is_active = jnp.concatenate([is_top, c >= -margin * reach, always, at_lower | at_upper])
    presses = lambda work: work > margin * point.scale
    is_held = presses(jnp.abs(point.bound_multipliers) * size) | (at_lower & at_upper)
    is_pressed = jnp.concatenate([weights > margin, presses(of_ineq * reach), always, is_held])

    normals = jnp.concatenate([of_f - (weights @ of_f)[None, :], of_c, of_h, of_bounds])
    lengths = jnp.linalg.norm(jnp.concatenate([of_f, of_c, of_h, of_bounds]), axis=1)
    lengths = jnp.maximum(lengths, jnp.linalg.norm(normals, axis=1))
    is_active &= lengths > 0
    return jnp.where(is_active[:, None], normals / lengths[:, None], 0), is_pressed
