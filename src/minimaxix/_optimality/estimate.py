"""A cheap first-order error for every step. It tells when to ask for a certificate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kkt.protocol import Jacobian
from .._linalg.products import ratio
from .._model.problem import Problem
from .measures import (
    ROUNDINGS,
    cleaned,
    distances_to_bounds,
    infeasibility,
    measure,
    sizes,
    tolerated_violations,
)

# A slope counts over at most this many times the size of its variable.
_LONGEST_MOVE = 1000
# Nor is the gap asked to fall below this many times the rounding of F because F has an offset.
_CLEAR_OF_NOISE = 4
# A constraint nearly holds if a move of x by this share could undo its violation.
_NEARLY = 0.01


class Estimate(NamedTuple):
    """A point, its cleaned multipliers, and how far it seems to be from a solution."""

    x: Array
    rows: Array
    multipliers: Array
    value: Array
    noise: Array  # its rounding error
    scale: Array  # the change in F that matters: at most |F|, and less if F has an offset
    error: Array
    infeasibility: Array  # the part of the error that comes from violated constraints
    violation: Array
    is_nearly_feasible: Array
    descent: Array  # how fast F falls as x grows, as far as no bound is in the way
    is_sloped: Array  # whether F has a slope or a curvature
    is_finite: Array
    # The driver does not read these two, so a method that makes its own estimate can leave them.
    measures: Any = None
    tolerated: Any = None  # the violation that the check allows in each constraint


def is_roughly_solved(problem: Problem, point: Estimate) -> Array | bool:
    """Only at a feasible point, since it takes the place of the best one."""
    if problem.rough_tol is None:
        return False
    return (point.error < problem.rough_tol) & (point.violation <= problem.tol)


def estimate(
    problem: Problem,
    x: Array,
    rows: Array,
    multipliers: Array,
    jacobian: Jacobian,
    curvature: Array,
) -> Estimate:
    """The duality gap plus the largest gain that one variable promises, relative to F."""
    multipliers, tol = cleaned(problem, multipliers), problem.tol
    value = jnp.max(rows[: problem.n_components])
    at = measure(problem, x, rows, multipliers, jacobian, curvature, value)
    scale = jnp.minimum(jnp.abs(value), at.variation + _CLEAR_OF_NOISE * at.noise / tol)
    blurred = scale + at.noise / tol
    lengths = at.lengths(blurred)

    room = jnp.array(jnp.inf, x.dtype)
    if problem.has_bounds:
        room = distances_to_bounds(problem, x, at.residual)
    longest = jnp.minimum(room, _LONGEST_MOVE * jnp.maximum(jnp.abs(x), 1))
    moves = jnp.fmin(at.lengths(scale + at.noise), longest)
    rounding = ROUNDINGS * problem.eps * at.terms
    rounding += jnp.sqrt(at.curvature) * jnp.sqrt(at.curved_noise)
    gains = jnp.maximum(jnp.abs(at.residual) - rounding, 0) * moves
    descent = jnp.sum(jnp.where(room < jnp.inf, 0, -at.residual * x))

    error = ratio(at.gap + jnp.max(gains), blurred)
    row_scales, is_nearly_feasible = rows, jnp.array(True)
    if rows.size > problem.n_components:
        # Where the objective is level, zero multipliers prove optimality.
        count = problem.n_components
        of_components = ratio(jnp.sum(multipliers[:count] * at.slacks[:count]), blurred)
        error = jnp.where(jnp.any(at.slopes != 0), error, of_components)
        row_scales = jacobian.push_size(sizes(problem, x, lengths))
        (_, c, h), (_, of_c, of_h) = problem.split(rows), problem.split(_NEARLY * row_scales)
        is_nearly_feasible = jnp.all(c <= of_c) & jnp.all(jnp.abs(h) <= of_h)
    tolerated = tolerated_violations(problem, row_scales)
    outside = infeasibility(problem, x, rows, at, tolerated)
    # An infinite scale would excuse anything.
    error = jnp.maximum(error, outside) + 0 * (blurred + at.variation)
    return Estimate(
        x=x,
        rows=rows,
        multipliers=multipliers,
        value=value,
        noise=at.noise,
        scale=scale,
        error=error,
        infeasibility=outside,
        violation=problem.violation(x, rows),
        is_nearly_feasible=is_nearly_feasible,
        descent=descent,
        is_sloped=at.variation > 0,
        is_finite=jnp.isfinite(at.gap + jnp.sum(0 * x)),
        measures=at,
        tolerated=tolerated,
    )
