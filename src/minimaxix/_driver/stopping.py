"""When a solve ends, and why."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._methods.protocol import Method
from .._model.problem import Problem
from .._optimality.check import Assessment, refined_sizes
from .._optimality.report import Report
from .._optimality.saddles import is_saddle
from .status import RUNNING, Cause, Status

# The closing test for a saddle takes two eigendecompositions, which is a second at this order.
_SADDLE_TEST_LIMIT = 2000


class Progress(NamedTuple):
    """What the stopping rules remember from step to step."""

    first_value: Array
    first_size: Array
    typical: Array
    bearable_noise: Array  # judged at the first feasible point, and NaN until then
    last_value: Array
    last_violation: Array
    least_error: Array
    idle: Array
    ever_sloped: Array
    too_narrow: Array


def no_progress(problem: Problem, x: Array) -> Progress:
    unknown, no = jnp.full((), jnp.nan, x.dtype), jnp.array(False)
    return Progress(
        first_value=unknown,
        first_size=jnp.max(jnp.abs(x), initial=1),
        typical=problem.typical,
        bearable_noise=unknown,
        last_value=unknown,
        last_violation=unknown,
        least_error=unknown,
        idle=jnp.int32(0),
        ever_sloped=no,
        too_narrow=no,
    )


def track(
    problem: Problem, old: Progress, report: Report, point: Assessment, first: Array
) -> Progress:
    change = jnp.abs(point.value - old.last_value)
    moving = (
        (change > point.noise + problem.tol * point.scale)
        | (point.error < 0.9 * old.least_error)
        | ((point.infeasibility > problem.tol) & (point.violation < 0.999 * old.last_violation))
    )
    typical = jnp.where(first, refined_sizes(problem, point), old.typical)
    size, noise = jnp.abs(point.value), point.noise * jnp.min(typical / old.typical)
    bearable = jnp.where(
        size > noise, jnp.maximum(jnp.sqrt(problem.tol) * size, 10 * noise), jnp.inf
    )
    bearable = jnp.where(point.infeasibility <= problem.tol, bearable, jnp.nan)
    return Progress(
        first_value=jnp.where(first, point.value, old.first_value),
        first_size=old.first_size,
        typical=typical,
        bearable_noise=jnp.where(jnp.isnan(old.bearable_noise), bearable, old.bearable_noise),
        last_value=point.value,
        last_violation=point.violation,
        least_error=jnp.fmin(point.error, old.least_error),
        idle=jnp.where(moving, 0, old.idle + 1),
        ever_sloped=old.ever_sloped | (point.variation > 0),
        too_narrow=jnp.asarray(report.too_narrow),
    )


def verdict(
    method: Method,
    problem: Problem,
    report: Report,
    point: Assessment,
    progress: Progress,
    steps: Array,
    max_steps: Array,
) -> Array:
    feasible = point.infeasibility <= problem.tol
    finite = jnp.all(jnp.isfinite(point.rows)) & jnp.all(jnp.isfinite(point.x))
    # Beyond this ratio to the start, the start's own digits are lost in rounding.
    far = 1 / float(jnp.finfo(problem.dtype).eps) if problem.dtype == jnp.float64 else 1e12
    fallen = point.value < -(far**2) * jnp.maximum(jnp.abs(progress.first_value), 1)
    fled = jnp.max(jnp.abs(point.x)) > far * progress.first_size
    fled &= point.value < progress.first_value
    idle = progress.idle > method.patience
    # Neither sizes that turn out too large, nor an x so large that rounding hides all, may pass.
    doubtful = jnp.any(progress.typical < problem.typical) | _is_blurred(problem, point, progress)
    doubtful |= report.saddle
    verdicts = {
        Status.NONFINITE: (steps == 0) & ~finite,
        Status.CONVERGED: finite & (point.error <= problem.tol) & ~doubtful,
        Status.UNBOUNDED: point.nearly_feasible & (fallen | fled),
        Status.INFEASIBLE: ~feasible & report.infeasible,
        Status.STALLED: report.stalled | idle | fled | _are_crossed(problem),
        Status.MAX_STEPS: steps >= max_steps,
    }
    return jnp.where(report.too_narrow, jnp.int32(Status.STALLED), _first(verdicts, RUNNING))


def diagnose(
    method: Method, problem: Problem, point: Assessment, progress: Progress, status: Array
) -> tuple[Array, Array]:
    """The final status at the point that is returned, and the `Cause` for its message."""
    saddle = jnp.array(False)
    if not method.leaves_saddles and problem.n <= _SADDLE_TEST_LIMIT:
        saddle = (status == Status.CONVERGED) & is_saddle(problem, point)
    status = jnp.where(saddle, Status.STALLED, status)
    stopped = (status == Status.CONVERGED) | (status == Status.STALLED)
    status = jnp.where(stopped & _is_flat(problem, point, progress), Status.FLAT, status)

    unassessed = jnp.isnan(progress.least_error) & (status != Status.CONVERGED)
    status = jnp.where(unassessed, Status.NONFINITE, status)
    crossed = _are_crossed(problem)
    status = jnp.where(crossed, Status.INFEASIBLE, status).astype(jnp.int32)

    f, c, h = problem.split(point.rows)
    gave_up = (status == Status.STALLED) | (status == Status.MAX_STEPS)
    causes = {
        Cause.CROSSED_BOUNDS: crossed,
        Cause.X0: unassessed & ~jnp.all(jnp.isfinite(point.x)),
        Cause.FUN: unassessed & ~jnp.all(jnp.isfinite(f)),
        Cause.INEQ: unassessed & ~jnp.all(jnp.isfinite(c)),
        Cause.EQ: unassessed & ~jnp.all(jnp.isfinite(h)),
        Cause.DERIVATIVE: unassessed,
        Cause.BANDWIDTH: progress.too_narrow,
        Cause.SADDLE: saddle,
        Cause.KINK: gave_up & any(program.has_kinks for program in problem.programs),
    }
    return status, _first(causes, Cause.NONE)


def _is_blurred(problem: Problem, point: Assessment, progress: Progress) -> Array:
    """Whether rounding has grown to hide what matters in F, as at a pole or at a huge x."""
    noticeable = jnp.sqrt(problem.tol) * jnp.abs(point.value)
    return point.noise > jnp.maximum(progress.bearable_noise, noticeable)


def _is_flat(problem: Problem, point: Assessment, progress: Progress) -> Array:
    """Whether a point without slope is a plateau that hides lower values, and not a floor."""
    fun = problem.programs[0]
    # A level objective under constraints is the usual way to ask for a feasible point.
    suspect = fun.compares or problem.n_rows == problem.n_components
    return (point.variation == 0) & (fun.rounds | (suspect & ~progress.ever_sloped))


def _are_crossed(problem: Problem) -> Array:
    lower = -jnp.inf if problem.lower is None else problem.lower
    upper = jnp.inf if problem.upper is None else problem.upper
    return ~jnp.all(jnp.asarray(lower <= upper))


def _first(conditions: dict[Any, Any], otherwise: int) -> Array:
    """The first key whose condition holds."""
    code = jnp.int32(otherwise)
    for key, condition in reversed(conditions.items()):
        code = jnp.where(condition, jnp.int32(key), code)
    return code
