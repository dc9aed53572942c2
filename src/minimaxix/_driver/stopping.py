"""When a solve ends, and which of its points is the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._model.problem import Problem
from .._optimality.estimate import Estimate
from .._optimality.report import Report
from .._optimality.verdict import Assessment, Candidate, first_of
from .._status import RUNNING, Cause, Status

# A step makes progress if it brings the least error or the violation below these shares of it.
_ERROR_FALL, _VIOLATION_FALL = 0.9, 0.999
# The rounding of F has settled if it changes by less than this factor in a step.
_NOISE_CHANGE = 1.25
# In each precision, a ratio to the start beyond what a choice of units accounts for.
_FAR = {32: 1e12, 64: 1e24}
# Below minus this power of the largest number, the next step of F might overflow.
_NEAR_OVERFLOW = 0.75
# F runs away with x if doubling x would lower it by this share, and by this much of its rounding.
_STEADY_FALL, _CLEAR_OF_NOISE = 1e-3, 100


class Progress(NamedTuple):
    """What the stopping rules remember from step to step."""

    largest_value: Array  # in magnitude
    last_value: Array
    last_violation: Array
    least_error: Array
    idle: Array  # steps in a row without progress
    was_sloped: Array
    last_noise: Array
    unsettled: Array  # steps in a row in which at most the rounding has changed
    is_noise_passing: Array  # whether rounding limits the accuracy, and has not settled


def no_progress(dtype: Any) -> Progress:
    unknown, no, zero = jnp.full((), jnp.nan, dtype), jnp.array(False), jnp.int32(0)
    return Progress(unknown, unknown, unknown, unknown, zero, no, unknown, zero, no)


@staging.inlined
def track(problem: Problem, old: Progress, point: Estimate, patience: int) -> Progress:
    change = jnp.abs(point.value - old.last_value)
    moving = change > point.noise + problem.tol * point.scale
    moving |= point.error < _ERROR_FALL * old.least_error
    # Rounding that comes of terms which cancel for a few steps is no excuse.
    # If it never settles, it is the jitter of the last digits.
    unsettled = jnp.where(moving, 0, old.unsettled + 1)
    is_noisy = (point.noise > problem.tol * jnp.abs(point.value)) & (unsettled <= patience)
    has_fallen = is_noisy & (_NOISE_CHANGE * point.noise < old.last_noise)
    has_risen = is_noisy & (point.noise > _NOISE_CHANGE * old.last_noise)
    moving |= has_fallen
    if problem.is_constrained:
        is_nearer = point.violation < _VIOLATION_FALL * old.last_violation
        moving |= (point.infeasibility > problem.tol) & is_nearer
    return Progress(
        largest_value=jnp.fmax(jnp.abs(point.value), old.largest_value),
        last_value=point.value,
        last_violation=point.violation,
        least_error=jnp.fmin(point.error, old.least_error),
        idle=jnp.where(moving, 0, old.idle + 1),
        was_sloped=old.was_sloped | point.is_sloped,
        last_noise=point.noise,
        unsettled=unsettled,
        is_noise_passing=has_fallen | has_risen,
    )


@staging.inlined
def failure(
    problem: Problem,
    report: Report,
    point: Estimate,
    first_size: Array,
    is_first: Array,
    is_idle: Array,
    is_late: Array,
) -> Array:
    """The status if the solve must end here, and otherwise `RUNNING`."""
    is_far = jnp.max(jnp.abs(point.x)) > _FAR[jnp.finfo(problem.dtype).bits] * first_size
    fall = jnp.maximum(_STEADY_FALL * -point.value, _CLEAR_OF_NOISE * point.noise)
    is_falling = is_far & (point.descent > fall)
    is_falling |= point.value < -(jnp.finfo(problem.dtype).max ** _NEAR_OVERFLOW)
    conditions = {
        Status.NONFINITE: is_first & ~point.is_finite,
        Status.UNBOUNDED: is_falling & (point.value < 0) & point.is_nearly_feasible,
        Status.INFEASIBLE: (point.infeasibility > problem.tol) & report.infeasible,
        Status.STALLED: report.stalled | is_idle | _are_crossed(problem),
        Status.MAX_STEPS: is_late,
    }
    status = first_of(conditions, RUNNING)
    if report.status is None:
        return status
    return jnp.where(report.status == RUNNING, status, report.status)


def is_better(new: Candidate, old: Candidate, noise: Array | float = 0) -> Array:
    """Feasible points rank by value, and ahead of the others, which rank by violation."""
    is_level = (new.value <= old.value + noise) & ~(new.error > old.error)
    is_lower = ~old.is_feasible | (new.value < old.value - noise) | is_level
    is_nearer = ~old.is_feasible & (new.violation <= old.violation)
    return jnp.where(new.is_feasible, is_lower, is_nearer) & ~jnp.isnan(new.error)


@staging.inlined
def with_faults_of_start(
    problem: Problem, point: Assessment, progress: Progress, status: Array, cause: Array
) -> tuple[Array, Array]:
    """The status and its cause, unless the solve could not start."""
    is_unassessed = jnp.isnan(progress.least_error) & (status != Status.CONVERGED)
    is_unassessed &= status != Status.STOPPED
    culprit = first_of(nonfinite_parts(problem, point.x, point.rows), Cause.DERIVATIVE)
    cause, crossed = jnp.where(is_unassessed, culprit, cause), _are_crossed(problem)
    status = first_of({Status.INFEASIBLE: crossed, Status.NONFINITE: is_unassessed}, status)
    return status, first_of({Cause.CROSSED_BOUNDS: crossed}, cause)


def nonfinite_parts(problem: Problem, x: Array, rows: Array) -> dict[Cause, Array]:
    causes = zip(
        (Cause.X0, Cause.FUN, Cause.INEQ, Cause.EQ), (x, *problem.split(rows)), strict=True
    )
    return {cause: ~jnp.all(jnp.isfinite(part)) for cause, part in causes}


def _are_crossed(problem: Problem) -> Array | bool:
    return problem.has_bounds and ~jnp.all(jnp.less_equal(*problem.bounds()))
