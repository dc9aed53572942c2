"""A cheap first-order error for every step. It tells when to ask for a certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kkt.protocol import Jacobian
from .._linalg.products import ratio
from .._model.problem import Problem
from .measures import (
    ROUNDINGS,
    Measures,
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
    measures: Measures
    scale: Array  # the change in F that matters: at most |F|, and less if F has an offset
    error: Array
    infeasibility: Array  # the part of the error that comes from violated constraints
    violation: Array
    tolerated: Array  # the violation that the check allows in each constraint
    is_nearly_feasible: Array
    descent: Array  # how fast F falls as x grows, as far as no bound is in the way

    @property
    def value(self) -> Array:
        return self.measures.value

    @property
    def noise(self) -> Array:
        return self.measures.noise

    @property
    def variation(self) -> Array:
        return self.measures.variation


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
    rounding = ROUNDINGS * problem.eps * at.terms + jnp.sqrt(at.curvature) * jnp.sqrt(
        at.curved_noise
    )
    gains = jnp.maximum(jnp.abs(at.residual) - rounding, 0) * moves
    descent = jnp.sum(jnp.where(room < jnp.inf, 0, -at.residual * x))

    error = ratio(at.gap + jnp.max(gains), blurred)
    row_scales, is_nearly_feasible = rows, jnp.array(True)
    if rows.size > problem.n_components:
        # Where the objective is level, zero multipliers prove optimality.
        error = jnp.where(
            jnp.any(at.slopes != 0),
            error,
            ratio(
                jnp.sum(multipliers[: problem.n_components] * at.slacks[: problem.n_components]),
                blurred,
            ),
        )
        row_scales = jacobian.push_size(sizes(problem, x, lengths))
        (_, c, h), (_, of_c, of_h) = problem.split(rows), problem.split(_NEARLY * row_scales)
        is_nearly_feasible = jnp.all(c <= of_c) & jnp.all(jnp.abs(h) <= of_h)
    tolerated = tolerated_violations(problem, row_scales)
    outside = infeasibility(problem, x, rows, at, tolerated)
    # An infinite scale would excuse anything.
    error = jnp.maximum(error, outside) + 0 * (blurred + at.variation)
    violation = problem.violation(x, rows)
    return Estimate(
        x,
        rows,
        multipliers,
        at,
        scale,
        error,
        outside,
        violation,
        tolerated,
        is_nearly_feasible,
        descent,
    )
