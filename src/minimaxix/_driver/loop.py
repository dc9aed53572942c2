"""The loop of steps: it steps a method until a point looks optimal, and then asks for a verdict."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._host.call import News
from .._kkt.dense import DenseJacobian
from .._kkt.matrix_free import MatrixFreeSystem
from .._linalg import staging
from .._linalg.batches import case_by_case
from .._linalg.trees import select
from .._methods.protocol import Method, checked_step
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._optimality.estimate import Estimate, estimate, is_roughly_solved
from .._optimality.measures import NOISE_ALLOWANCE, rounding_of_zero, smallest_slack
from .._optimality.report import Report
from .._optimality.verdict import Assessment, Candidate, Ending, Verdict, first_of
from .._status import RUNNING, Status
from .records import Account, Settings
from .stopping import Progress, failure, is_better, no_progress, track
from .verbose import print_step

# A lead is given up if it has led no lower within this many times the method's patience.
_LEAD_PATIENCE = 4


class Run(NamedTuple):
    """What stays the same from step to step."""

    method: Method
    verdict: Verdict
    settings: Settings
    first_step: Array
    last_step: Array
    first_size: Array
    negligible: Array  # where a variable is this small, F cannot have noticed it at the start
    # Of one descent:
    start_step: Any = None
    bar: Any = None  # the value that it has to beat, or NaN
    is_resumed: Any = None  # if so, no lead breaks it off again


class Descent(NamedTuple):
    """How one run of the method has ended."""

    point: Assessment
    ending: Ending
    progress: Progress
    account: Account


class _Carry(NamedTuple):
    state: Any
    latest: Candidate
    best: Candidate
    progress: Progress
    status: Array  # of the failure that ends the solve, or RUNNING
    is_promising: Array  # whether the latest point seems optimal
    is_vanishing: Array  # whether F and some variables seem to tend to zero
    account: Account
    was_refused: Array  # whether the verdict has refused a point that seemed optimal


class _Judged(NamedTuple):
    carry: _Carry
    point: Assessment
    candidate: Candidate
    is_final: Array


def descend(run: Run, problem: Problem, state: Any, before: Descent) -> Descent:
    """Step from the method's first `state` until a point passes the verdict or the method fails."""

    def is_stepping(carry: _Carry) -> Array:
        return (carry.status == RUNNING) & ~carry.is_promising & ~carry.is_vanishing

    def step_and_judge(old: _Judged) -> _Judged:
        advance = lambda carry: _advance(run, replace(problem, live=is_stepping(carry)), carry)
        goes_on = lambda carry: is_stepping(carry) & ~old.is_final
        carry = _alone(run, lambda: lax.while_loop(goes_on, advance, old.carry))
        return _judge(run, replace(problem, live=~old.is_final), carry)

    account = before.account.charged(run.method.initial_evaluations(problem).packed())
    run, seen, no = (
        run._replace(start_step=account.steps + 1),
        before.ending.returned,
        jnp.array(False),
    )
    # These two speak of the whole solve: F may vanish from one lead to the next.
    progress = no_progress(problem.dtype)._replace(
        was_sloped=before.progress.was_sloped, largest_value=before.progress.largest_value
    )
    carry = _Carry(state, seen, seen, progress, jnp.int32(RUNNING), no, no, account, no)
    first = _Judged(carry, before.point, seen, ~problem.live)
    carry, point, returned, _ = lax.while_loop(lambda old: ~old.is_final, step_and_judge, first)
    run.method._finish(carry.state)
    ending = Ending(carry.status, returned, carry.latest, carry.progress.was_sloped)
    return Descent(point, ending, carry.progress, carry.account)


def _alone(run: Run, loop: Callable[[], Any]) -> Any:
    """In a group, each case has this loop to itself, and so waits for no other."""
    return case_by_case(loop) if run.settings.is_grouped else loop()


def _advance(run: Run, problem: Problem, carry: _Carry) -> _Carry:
    """Estimate the error at the point that the method holds, while it steps on to the next."""
    state, report = checked_step(run.method, problem, carry.state)
    point, spent = _estimate(problem, report)
    carry = _weighed(run, problem, carry._replace(state=state), report, point)
    steps, evaluations, trail = carry.account
    if run.settings.verbose:
        row = steps - run.first_step, point.value, point.violation, point.error
        print_step(problem.live, *row, *run.method._system(problem))
    trail = trail and trail.recorded(steps, point)
    carry = carry._replace(account=Account(steps, evaluations + spent, trail))
    return carry if problem.watch is None else _watched(run, problem, carry)


@staging.inlined
def _watched(run: Run, problem: Problem, carry: _Carry) -> _Carry:
    """Tell the watch about the step, and stop if it says so."""
    assert problem.watch is not None
    (steps, evaluations, _), may_stop = carry.account, carry.status != Status.NONFINITE
    is_new = problem.live & may_stop & ((steps > run.start_step) | (steps == 0))
    news = News(steps, *carry.latest[:4], evaluations[0], is_new)
    stops = problem.watch.says_stop(news) & may_stop
    status = jnp.where(stops, jnp.int32(Status.STOPPED), carry.status)
    return carry._replace(status=status, is_promising=carry.is_promising & ~stops)


@staging.inlined
def _weighed(run: Run, problem: Problem, carry: _Carry, report: Report, point: Estimate) -> _Carry:
    """Count the step, rank its point, and apply the stopping rules."""
    steps, tol, patience = carry.account.steps + 1, problem.tol, run.method.patience
    progress, is_first = track(problem, carry.progress, point, patience), steps == run.start_step
    is_misled = (steps > run.start_step + _LEAD_PATIENCE * patience) & (carry.best.value > run.bar)
    is_idle, is_late = (progress.idle > patience) | is_misled, steps >= run.last_step
    status = failure(problem, report, point, run.first_size, is_first, is_idle, is_late)

    measures = point.value, point.violation, point.error, point.infeasibility <= tol
    multipliers = point.multipliers[: carry.best.multipliers.size]
    latest = Candidate(point.x, *measures, multipliers, report.chosen, report.evidence)
    keep = is_first | (status == Status.UNBOUNDED) | is_better(latest, carry.best, point.noise)
    is_shrinking = jnp.any((point.x != 0) & (jnp.abs(point.x) <= run.negligible))
    is_vanishing = jnp.abs(point.value) <= tol * progress.largest_value
    is_vanishing &= is_shrinking | (point.value == 0)
    # Rounding can keep the estimate from settling, so the point of a stall gets a verdict too.
    is_promising = point.error <= jnp.where(status == Status.STALLED, jnp.sqrt(tol), tol)
    if run.verdict.takes_any_point:
        if (is_nonnegative := problem.is_nonnegative) is not False:
            is_near_zero = is_nonnegative & (point.value <= rounding_of_zero(problem, point.noise))
            is_promising |= is_near_zero & (point.value > carry.best.value / 2)
        is_promising &= ~progress.is_noise_passing | (status != RUNNING)
    may_be_minimum = ~jnp.asarray(report.saddle)
    if problem.rough_tol is not None:
        is_enough = is_roughly_solved(problem, point) & (status == RUNNING)
        status, keep = first_of({Status.CONVERGED: is_enough}, status), keep | is_enough
        may_be_minimum &= ~is_enough  # so no verdict is asked for
    return carry._replace(
        latest=latest,
        best=select(keep, latest, carry.best),
        progress=progress,
        status=status,
        is_promising=is_promising & may_be_minimum,
        is_vanishing=is_vanishing & may_be_minimum & run.verdict.takes_any_point,
        account=carry.account._replace(steps=steps),
    )


def _estimate(problem: Problem, report: Report) -> tuple[Estimate, Array]:
    """The estimate for a report, and the evaluations that the step and the estimate have made."""
    spent, given = report.evaluations.packed(), report.jacobian
    if report.estimate is not None:
        return report.estimate, spent
    products = MatrixFreeSystem(problem, report.x, report.multipliers)
    jacobian = DenseJacobian(given) if isinstance(given, Array) else given or products
    curvature = products.curvature if report.curvature is None else report.curvature
    spent += Evaluations(0, int(given is None), int(report.curvature is None)).packed()
    return estimate(problem, report.x, report.rows, report.multipliers, jacobian, curvature), spent


def _judge(run: Run, problem: Problem, carry: _Carry) -> _Judged:
    """Judge the latest point, or its limit, or at the end the best point."""
    has_failed = carry.status != RUNNING
    seen = select(has_failed & ~carry.is_promising, carry.best, carry.latest)
    if run.verdict.takes_any_point:
        limit = _limit(problem, seen.x, run.negligible)
        seen = seen._replace(x=jnp.where(has_failed | carry.is_promising, seen.x, limit))
    # A method whose points keep seeming optimal, and are not, crawls along a valley.
    is_stuck = (has_failed & (carry.status != Status.STOPPED)) | (
        carry.is_promising & carry.was_refused
    )
    # After as many steps as a lead is given, a thorough look adds little to the cost.
    is_long = carry.account.steps > run.start_step + _LEAD_PATIENCE * run.method.patience
    is_thorough = is_stuck | (is_long & carry.is_promising & run.verdict.takes_any_point)
    is_rough = carry.status == Status.CONVERGED
    asked = (
        problem if problem.rough_tol is None else replace(problem, live=problem.live & ~is_rough)
    )
    point, spent = _alone(run, lambda: run.verdict.assess(asked, seen, is_thorough))
    if problem.rough_tol is not None:
        scale = jnp.abs(seen.value) + NOISE_ALLOWANCE * carry.progress.last_noise / problem.tol
        rough = point._replace(value=seen.value, violation=seen.violation, scale=scale)
        rough = rough._replace(error=seen.error, bound_multipliers=jnp.zeros_like(seen.x))
        point = select(is_rough, rough, point)
    carry = carry._replace(account=carry.account.charged(spent))
    return _decided(run, problem, _Judged(carry, point, seen, has_failed), is_stuck)


@staging.inlined
def _decided(run: Run, problem: Problem, judged: _Judged, is_stuck: Array) -> _Judged:
    (carry, point, seen, has_failed), tol, no = judged, problem.tol, jnp.array(False)
    is_optimal = point.is_optimal & jnp.where(
        has_failed | carry.is_promising,
        seen.error <= jnp.sqrt(tol),
        point.value <= seen.value + tol * point.scale,
    )
    is_optimal &= carry.status != Status.STOPPED
    point = point._replace(
        multipliers=jnp.where(is_optimal, point.multipliers, seen.multipliers),
        error=jnp.where(is_optimal, point.error, jnp.maximum(seen.error, jnp.fmin(point.error, 1))),
    )
    is_broken_off: Array | bool = False
    if point.zero is not None and point.leads is not None:
        is_zero = is_stuck & ~is_optimal & (point.value <= point.zero)
        scale = jnp.maximum(point.scale, point.zero / tol)
        at_zero = point._replace(scale=scale, error=jnp.clip(point.value / scale, 0, tol))
        is_broken_off = is_stuck & ~has_failed & ~run.is_resumed & ~jnp.all(jnp.isnan(point.leads))
        point, is_optimal = select(is_zero, at_zero, point), is_optimal | is_zero
    status = first_of({Status.CONVERGED: is_optimal, Status.MAX_STEPS: is_broken_off}, carry.status)
    is_final = is_optimal | is_broken_off | (has_failed & ~carry.is_promising)
    carry = carry._replace(was_refused=carry.was_refused | carry.is_promising)
    carry = carry._replace(status=status, is_promising=no, is_vanishing=no)
    return _Judged(carry, point, seen, is_final)


def _limit(problem: Problem, x: Array, negligible: Array) -> Array:
    """x with its negligible entries at zero. Relative to an optimum of zero, no other x is near."""
    is_small = jnp.abs(x) <= negligible
    scaled = lambda size: jnp.where(is_small, problem.clip(size * jnp.sign(x)) + 0.0, x)
    at_zero, beside = scaled(0.0), scaled(smallest_slack(problem))
    if problem.has_bounds or not problem.has_roots:
        return beside if problem.has_bounds else at_zero
    return jnp.where(jnp.any(jnp.isnan(problem.rounding(at_zero))), beside, at_zero)
