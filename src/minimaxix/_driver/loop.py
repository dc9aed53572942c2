"""The loop of steps: it steps a method until a point looks optimal, and then asks for a verdict."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kkt.dense import DenseJacobian
from .._kkt.matrix_free import MatrixFreeSystem
from .._linalg.trees import select
from .._methods.protocol import Method, checked_step
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._optimality.estimate import Estimate, estimate
from .._optimality.measures import smallest_slack
from .._optimality.report import Report
from .._optimality.verdict import Assessment, Candidate, Ending, Verdict, blank
from .._status import RUNNING, Status
from .continuation import with_continuation
from .stopping import Progress, failure, is_better, no_progress, track, with_faults_of_start
from .verbose import print_step


@dataclass(frozen=True)
class Settings:
    """The choices that are compiled into the loop."""

    method: Method
    history_length: int | None = None
    verbose: bool = False


class Trail(NamedTuple):
    value: Array
    violation: Array
    kkt_error: Array
    x: Array


class Account(NamedTuple):
    """The work and the history of a solve so far."""

    steps: Array
    evaluations: Array
    trail: Trail | None

    @classmethod
    def opened(cls, settings: Settings, x: Array) -> "Account":
        trail = None
        if settings.history_length is not None:
            column = jnp.full(settings.history_length, jnp.nan, x.dtype)
            trail = Trail(column, column, column, jnp.full((column.size, x.size), jnp.nan, x.dtype))
        return cls(jnp.int32(0), jnp.zeros(3, jnp.int32), trail)

    def charged(self, evaluations: Array) -> "Account":
        return self._replace(evaluations=self.evaluations + evaluations)


class Outcome(NamedTuple):
    """The result of a solve, in flat arrays."""

    point: Assessment
    status: Array
    cause: Array
    account: Account
    softness: Array | None = None  # of the kinks in the problem that the multipliers solve
    states: Any = ()  # of the terms that search


class _Carry(NamedTuple):
    state: Any
    latest: Candidate
    best: Candidate
    progress: Progress
    status: Array  # of the failure that ends the solve, or RUNNING
    is_promising: Array  # whether the latest point seems optimal
    is_vanishing: Array  # whether F and some variables seem to tend to zero
    account: Account


class _Judged(NamedTuple):
    carry: _Carry
    point: Assessment
    candidate: Candidate
    is_final: Array


class _Run(NamedTuple):
    """What stays the same from step to step."""

    method: Method
    verdict: Verdict
    verbose: bool
    first_step: Array
    last_step: Array
    first_size: Array
    negligible: Array  # where a variable is this small, F cannot have noticed it at the start


def solve_finite(
    settings: Settings,
    problem: Problem,
    x0: Array,
    account: Account,
    last_step: Array,
    is_cold: Array | None = None,
) -> Outcome:
    """Go on from `account`, until `last_step` at most. If `is_cold`, ignore warm multipliers."""
    x0, method = problem.clip(x0), with_continuation(settings.method, problem)
    sizes, steps = jnp.maximum(jnp.abs(x0), 1), (account.steps, last_step)
    negligible = jnp.sqrt(problem.tol) * sizes
    run = _Run(method, method._verdict(), settings.verbose, *steps, jnp.max(sizes), negligible)

    def is_stepping(carry: _Carry) -> Array:
        return (carry.status == RUNNING) & ~carry.is_promising & ~carry.is_vanishing

    def step_and_judge(old: _Judged) -> _Judged:
        advance = lambda carry: _advance(run, replace(problem, live=is_stepping(carry)), carry)
        carry = lax.while_loop(is_stepping, advance, old.carry)
        return _judge(run, replace(problem, live=~old.is_final), carry)

    first = _begin(run, problem, x0, account, is_cold)
    carry, point, returned, _ = lax.while_loop(lambda old: ~old.is_final, step_and_judge, first)
    method._finish(carry.state)
    ending = Ending(carry.status, returned, carry.latest, carry.progress.was_sloped)
    point, status, cause = run.verdict.conclude(problem, point, ending)
    status, cause = with_faults_of_start(problem, point, carry.progress, status, cause)
    account = carry.account
    if account.trail is not None:  # a success ends the history with the certified point
        last = jnp.where(carry.status == Status.CONVERGED, account.steps, account.trail.value.size)
        account = account._replace(trail=_recorded(account.trail, last, point))
    return Outcome(point, status, cause, account, run.verdict.softness(returned))


def _begin(run: _Run, problem: Problem, x: Array, account: Account, is_cold: Any) -> _Judged:
    method, no, count = run.method, jnp.array(False), run.method.chosen_count(problem)
    chosen = None if count is None else jnp.zeros(count, jnp.int32)
    point = blank(x, jnp.zeros(problem.restricted(chosen).n_rows, x.dtype))
    unknown, evidence = point.value, run.verdict.no_evidence(point)
    nothing = Candidate(x, unknown, unknown, unknown, no, point.multipliers, chosen, evidence)
    given = lambda: method.init(problem, x)
    cold = lambda: method.init(replace(problem, warm_multipliers=None), x)
    state = given() if is_cold is None else lax.cond(is_cold, cold, given)
    spent = account.evaluations + method.initial_evaluations(problem).packed()
    account = Account(account.steps - 1, spent, account.trail)  # the first report is on the start
    carry = _Carry(
        state, nothing, nothing, no_progress(x.dtype), jnp.int32(RUNNING), no, no, account
    )
    return _Judged(carry, point, nothing, no)


def _advance(run: _Run, problem: Problem, carry: _Carry) -> _Carry:
    """Estimate the error at the point that the method holds, while it steps on to the next."""
    state, report = checked_step(run.method, problem, carry.state)
    (point, spent), steps, tol = _estimate(problem, report), carry.account.steps + 1, problem.tol
    progress, is_first = track(problem, carry.progress, point), steps == run.first_step
    is_idle, is_late = progress.idle > run.method.patience, steps >= run.last_step
    status = failure(problem, report, point, run.first_size, is_first, is_idle, is_late)

    measures = point.value, point.violation, point.error, point.infeasibility <= tol
    multipliers = point.multipliers[: carry.best.multipliers.size]
    latest = Candidate(point.x, *measures, multipliers, report.chosen, report.evidence)
    keep = is_first | (status == Status.UNBOUNDED) | is_better(latest, carry.best, point.noise)
    is_vanishing = jnp.abs(point.value) <= tol * progress.largest_value
    is_vanishing &= jnp.any((point.x != 0) & (jnp.abs(point.x) <= run.negligible)) | (
        point.value == 0
    )
    # Rounding can keep the estimate from settling, so the point of a stall gets a verdict too.
    enough = jnp.where(status == Status.STALLED, jnp.sqrt(tol), tol)
    may_be_minimum = ~jnp.asarray(report.saddle)
    if run.verbose:
        print_step(
            problem.live, steps - run.first_step, *measures[:3], *run.method._system(problem)
        )
    trail = carry.account.trail and _recorded(carry.account.trail, steps, point)
    return _Carry(
        state=state,
        latest=latest,
        best=select(keep, latest, carry.best),
        progress=progress,
        status=status,
        is_promising=(point.error <= enough) & may_be_minimum,
        is_vanishing=is_vanishing & may_be_minimum & run.verdict.takes_any_point,
        account=Account(steps, carry.account.evaluations + spent, trail),
    )


def _recorded(trail: Trail, step: Array, point: Estimate | Assessment) -> Trail:
    entry = Trail(point.value, point.violation, point.error, point.x)
    return jax.tree.map(lambda column, item: column.at[step].set(item, mode="drop"), trail, entry)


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


def _judge(run: _Run, problem: Problem, carry: _Carry) -> _Judged:
    """Judge the latest point, or its limit, or at the end the best point."""
    has_failed, tol = carry.status != RUNNING, problem.tol
    is_last = has_failed & ~carry.is_promising
    is_limit = ~has_failed & ~carry.is_promising
    seen = select(is_last, carry.best, carry.latest)
    if run.verdict.takes_any_point:
        seen = seen._replace(x=jnp.where(is_limit, _limit(problem, seen.x, run.negligible), seen.x))
    point, spent = run.verdict.assess(problem, seen, has_failed)

    is_optimal = point.is_optimal & jnp.where(
        is_limit, point.value <= seen.value + tol * point.scale, seen.error <= jnp.sqrt(tol)
    )
    status = jnp.where(is_optimal, jnp.int32(Status.CONVERGED), carry.status)
    point = point._replace(
        multipliers=jnp.where(is_optimal, point.multipliers, seen.multipliers),
        error=jnp.where(is_optimal, point.error, jnp.maximum(seen.error, jnp.fmin(point.error, 1))),
    )
    no, account = jnp.array(False), carry.account.charged(spent)
    carry = carry._replace(status=status, is_promising=no, is_vanishing=no, account=account)
    return _Judged(carry, point, seen, is_optimal | is_last)


def _limit(problem: Problem, x: Array, negligible: Array) -> Array:
    """x with its negligible entries at zero. Relative to an optimum of zero, no other x is near."""
    is_small = jnp.abs(x) <= negligible
    scaled = lambda size: jnp.where(is_small, problem.clip(size * jnp.sign(x)) + 0.0, x)
    at_zero, beside = scaled(0.0), scaled(smallest_slack(problem))
    if problem.has_bounds or not problem.has_roots:
        return beside if problem.has_bounds else at_zero
    return jnp.where(jnp.any(jnp.isnan(problem.rounding(at_zero))), beside, at_zero)
