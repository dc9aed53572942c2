"""When a solve ends, and why."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._methods.protocol import Method
from .._model.problem import Problem
from .._optimality.check import Assessment, Finding
from .._optimality.estimate import Estimate
from .._optimality.kinks import is_at_kink
from .._optimality.report import Report
from .status import RUNNING, Cause, Status

# A step makes progress if it brings the least error or the violation below these shares of it.
_ERROR_FALL, _VIOLATION_FALL = 0.9, 0.999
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


def no_progress(dtype: Any) -> Progress:
    unknown = jnp.full((), jnp.nan, dtype)
    return Progress(unknown, unknown, unknown, unknown, jnp.int32(0), jnp.array(False))


@staging.inlined
def track(problem: Problem, old: Progress, point: Estimate) -> Progress:
    change = jnp.abs(point.value - old.last_value)
    moving = change > point.noise + problem.tol * point.scale
    moving |= point.error < _ERROR_FALL * old.least_error
    if problem.is_constrained:
        is_nearer = point.violation < _VIOLATION_FALL * old.last_violation
        moving |= (point.infeasibility > problem.tol) & is_nearer
    return Progress(
        largest_value=jnp.fmax(jnp.abs(point.value), old.largest_value),
        last_value=point.value,
        last_violation=point.violation,
        least_error=jnp.fmin(point.error, old.least_error),
        idle=jnp.where(moving, 0, old.idle + 1),
        was_sloped=old.was_sloped | (point.variation > 0),
    )


@staging.inlined
def failure(
    method: Method,
    problem: Problem,
    report: Report,
    point: Estimate,
    progress: Progress,
    steps: Array,
    max_steps: Array,
    first_size: Array,
) -> Array:
    """The status if the solve must end here, and otherwise `RUNNING`."""
    has_fled = jnp.max(jnp.abs(point.x)) > _FAR[jnp.finfo(problem.dtype).bits] * first_size
    fall = jnp.maximum(_STEADY_FALL * -point.value, _CLEAR_OF_NOISE * point.noise)
    is_falling = has_fled & (point.descent > fall)
    is_falling |= point.value < -(jnp.finfo(problem.dtype).max ** _NEAR_OVERFLOW)
    is_idle = progress.idle > method.patience
    conditions = {
        Status.NONFINITE: (steps == 0) & ~jnp.isfinite(point.measures.gap + jnp.sum(0 * point.x)),
        Status.UNBOUNDED: is_falling & (point.value < 0) & point.is_nearly_feasible,
        Status.INFEASIBLE: (point.infeasibility > problem.tol) & report.infeasible,
        Status.STALLED: report.stalled | report.too_narrow | is_idle | _are_crossed(problem),
        Status.MAX_STEPS: steps >= max_steps,
    }
    return _first(conditions, RUNNING)


@staging.inlined
def diagnose(
    problem: Problem, point: Assessment, progress: Progress, status: Array
) -> tuple[Array, Array]:
    """The final status at the point that is returned, and the `Cause` for its message."""
    stopped = (status == Status.CONVERGED) | (status == Status.STALLED)
    gave_up = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    unassessed = jnp.isnan(progress.least_error) & (status != Status.CONVERGED)
    crossed = _are_crossed(problem)
    overrides = {
        Status.INFEASIBLE: crossed,
        Status.NONFINITE: unassessed,
        Status.FLAT: stopped & _is_flat(problem, point, progress),
    }
    is_finite = lambda part: jnp.all(jnp.isfinite(part))
    f, c, h = problem.split(point.rows)
    causes = {
        Cause.CROSSED_BOUNDS: crossed,
        Cause.X0: unassessed & ~is_finite(point.x),
        Cause.FUN: unassessed & ~is_finite(f),
        Cause.INEQ: unassessed & ~is_finite(c),
        Cause.EQ: unassessed & ~is_finite(h),
        Cause.DERIVATIVE: unassessed,
        Cause.BANDWIDTH: point.finding == Finding.INCOMPLETE,
        **_kinks(problem, point, gave_up),
        Cause.PRECISION: gave_up & (point.finding == Finding.UNRESOLVED),
        Cause.SADDLE: (status == Status.STALLED) & (point.finding == Finding.SADDLE),
    }
    # A solve can also end near a kink, by stepping to and fro across it.
    is_kinked = gave_up & any(program.has_kinks for program in problem.programs)
    return _first(overrides, status), _first(causes, int(Cause.KINK) * is_kinked)


def _kinks(problem: Problem, point: Assessment, gave_up: Array) -> dict[Cause, Array]:
    """The likeliest operation to make a kink, if there is any, and whether x lies on one."""
    suspects = {
        Cause.SPECTRUM: any(program.uses("eigh", "eig", "svd") for program in problem.programs),
        Cause.KINK: any(program.has_kinks for program in problem.programs),
        Cause.ROOT: any(program.uses("sqrt") for program in problem.programs),
    }
    likeliest = [cause for cause, is_used in suspects.items() if is_used][:1]
    return {cause: is_at_kink(problem, point, gave_up) for cause in likeliest}


def _is_flat(problem: Problem, point: Assessment, progress: Progress) -> Array:
    """Whether a point without slope is a plateau that hides lower values, and not a floor."""
    fun = problem.programs[0]
    # A level objective under constraints is the usual way to ask for a feasible point.
    suspect = fun.compares or problem.n_rows == problem.n_components
    return (point.variation == 0) & (fun.rounds | (suspect & ~progress.was_sloped))


def _are_crossed(problem: Problem) -> Array | bool:
    return problem.has_bounds and ~jnp.all(jnp.less_equal(*problem.bounds()))


def _first(conditions: dict[Any, Any], otherwise: Any) -> Array:
    """The first key whose condition holds."""
    code = jnp.int32(otherwise)
    for key, condition in reversed(conditions.items()):
        code = code if condition is False else jnp.where(condition, jnp.int32(key), code)
    return code
