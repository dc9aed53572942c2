"""The loop of steps: it steps a method until a point looks optimal, and then asks for a verdict."""

from dataclasses import dataclass, replace
from functools import partial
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
from .._optimality.measures import rounding_of_zero, smallest_slack
from .._optimality.report import Report
from .._optimality.verdict import Assessment, Candidate, Ending, Verdict, blank, first_of
from .._status import RUNNING, Status
from .continuation import with_continuation
from .stopping import Progress, failure, is_better, no_progress, track, with_faults_of_start
from .verbose import print_step

# A lead is given up if it has led no lower within this many times the method's patience.
_LEAD_PATIENCE = 4
# A method crawls along a valley once the verdict has refused this many points that seemed optimal.
_REFUSALS = 1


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
    refusals: Array  # of points that seemed optimal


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
    start_step: Any = None  # of this descent
    is_resumed: Any = None  # whether it goes on from a descent that a lead interrupted in vain
    bar: Any = None  # what it has to beat; NaN for the first


class _Descent(NamedTuple):
    """How the best run of the method has ended so far."""

    point: Assessment
    ending: Ending
    progress: Progress
    account: Account  # of all runs
    next_start: Array  # NaN if there is no lead to follow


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

    first = _no_descent(run, problem, x0, account)
    descend = partial(_descend, run, problem, is_cold)
    if run.verdict.takes_any_point:
        point, ending, progress, account, _ = lax.while_loop(_goes_on, descend, first)
    else:
        point, ending, progress, account, _ = descend(first)
    point, status, cause = run.verdict.conclude(problem, point, ending)
    status, cause = with_faults_of_start(problem, point, progress, status, cause)
    if account.trail is not None:  # a success ends the history with the certified point
        last = jnp.where(ending.status == Status.CONVERGED, account.steps, account.trail.value.size)
        account = account._replace(trail=_recorded(account.trail, last, point))
    softness = run.verdict.softness(ending.returned)
    return Outcome(point._replace(lead=None, zero=None), status, cause, account, softness)


def _no_descent(run: _Run, problem: Problem, x: Array, account: Account) -> _Descent:
    no, count = jnp.array(False), run.method.chosen_count(problem)
    chosen = None if count is None else jnp.zeros(count, jnp.int32)
    multipliers = jnp.zeros(problem.restricted(chosen).n_rows, x.dtype)
    point = blank(x, multipliers, is_exact=run.verdict.takes_any_point)
    unknown, evidence = point.value, run.verdict.no_evidence(point)
    nothing = Candidate(x, unknown, unknown, unknown, no, multipliers, chosen, evidence)
    ending = Ending(jnp.int32(RUNNING), nothing, nothing, no)
    account = account._replace(steps=account.steps - 1)  # the first report is on the start
    return _Descent(point, ending, no_progress(x.dtype), account, x)


def _goes_on(descent: _Descent) -> Array:
    return (descent.ending.status == RUNNING) | ~jnp.isnan(descent.next_start[0])


def _descend(run: _Run, problem: Problem, is_cold: Array | None, old: _Descent) -> _Descent:
    """Run the method from `old.next_start`. The lower of the two endings stands."""
    method, x, no, is_first = (
        run.method,
        old.next_start,
        jnp.array(False),
        old.ending.status == RUNNING,
    )
    given = lambda: method.init(problem, x)
    cold = lambda: method.init(replace(problem, warm_multipliers=None), x)
    state = given() if is_cold is None else lax.cond(is_cold | ~is_first, cold, given)
    account = old.account.charged(method.initial_evaluations(problem).packed())
    # A value counts with its accuracy, so that no point gains by its rounding.
    at_most = lambda point: point.value + problem.tol * point.scale
    bar = at_most(old.point) - problem.tol * jnp.abs(old.point.value)
    is_resumed = ~is_first & jnp.all(x == old.point.x)
    bar = jnp.where(is_resumed, jnp.nan, bar)
    run = run._replace(start_step=account.steps + 1, is_resumed=is_resumed, bar=bar)

    def is_stepping(carry: _Carry) -> Array:
        return (carry.status == RUNNING) & ~carry.is_promising & ~carry.is_vanishing

    def step_and_judge(old: _Judged) -> _Judged:
        advance = lambda carry: _advance(run, replace(problem, live=is_stepping(carry)), carry)
        carry = lax.while_loop(is_stepping, advance, old.carry)
        return _judge(run, replace(problem, live=~old.is_final), carry)

    seen = old.ending.returned
    carry = _Carry(
        state, seen, seen, no_progress(x.dtype), jnp.int32(RUNNING), no, no, account, jnp.int32(0)
    )
    first = _Judged(carry, old.point, seen, ~_goes_on(old))
    carry, point, returned, _ = lax.while_loop(lambda old: ~old.is_final, step_and_judge, first)
    method._finish(carry.state)
    progress = carry.progress._replace(
        was_sloped=carry.progress.was_sloped | old.progress.was_sloped
    )
    ending = Ending(carry.status, returned, carry.latest, progress.was_sloped)
    if point.lead is None:
        return _Descent(point, ending, progress, carry.account, x)

    is_lower = returned.is_feasible & (at_most(point) < bar)
    mends = (carry.status == Status.CONVERGED) & (old.ending.status != Status.CONVERGED)
    is_kept = is_first | is_resumed | is_lower | (mends & (point.value <= at_most(old.point)))
    has_lead = is_kept & ~jnp.isnan(point.lead[0]) & (carry.status != Status.UNBOUNDED)
    is_late = carry.account.steps >= run.last_step
    ending = ending._replace(status=first_of({Status.MAX_STEPS: has_lead & is_late}, ending.status))
    kept = select(is_kept, (point, ending, progress), old[:3])
    resumption = jnp.where(kept[1].status == Status.MAX_STEPS, kept[0].x, jnp.nan)
    next_start = jnp.where(has_lead, point.lead, resumption)
    return _Descent(*kept, carry.account, jnp.where(is_late, jnp.nan, next_start))


def _advance(run: _Run, problem: Problem, carry: _Carry) -> _Carry:
    """Estimate the error at the point that the method holds, while it steps on to the next."""
    state, report = checked_step(run.method, problem, carry.state)
    (point, spent), steps, tol = _estimate(problem, report), carry.account.steps + 1, problem.tol
    progress, is_first = track(problem, carry.progress, point), steps == run.start_step
    is_idle, is_late = progress.idle > run.method.patience, steps >= run.last_step
    is_idle |= (steps > run.start_step + _LEAD_PATIENCE * run.method.patience) & (
        carry.best.value > run.bar
    )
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
    is_promising = point.error <= enough
    if run.verdict.takes_any_point and (is_nonnegative := problem.is_nonnegative) is not False:
        is_near_zero = is_nonnegative & (point.value <= rounding_of_zero(problem, point.noise))
        is_promising |= is_near_zero & (point.value > carry.best.value / 2)
    if run.verdict.takes_any_point:
        is_promising &= ~progress.is_noise_passing | (status != RUNNING)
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
        is_promising=is_promising & may_be_minimum,
        is_vanishing=is_vanishing & may_be_minimum & run.verdict.takes_any_point,
        account=Account(steps, carry.account.evaluations + spent, trail),
        refusals=carry.refusals,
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
    is_crawling = carry.is_promising & (carry.refusals >= _REFUSALS)
    point, spent = run.verdict.assess(problem, seen, has_failed | is_crawling)

    is_optimal = point.is_optimal & jnp.where(
        is_limit, point.value <= seen.value + tol * point.scale, seen.error <= jnp.sqrt(tol)
    )
    point = point._replace(
        multipliers=jnp.where(is_optimal, point.multipliers, seen.multipliers),
        error=jnp.where(is_optimal, point.error, jnp.maximum(seen.error, jnp.fmin(point.error, 1))),
    )
    if point.zero is not None:
        is_zero = (has_failed | is_crawling) & (point.value <= point.zero)
        scale = jnp.maximum(point.scale, point.zero / tol)
        at_zero = point._replace(scale=scale, error=jnp.minimum(point.value / scale, tol))
        point, is_optimal = select(is_zero & ~is_optimal, at_zero, point), is_optimal | is_zero
    status = jnp.where(is_optimal, jnp.int32(Status.CONVERGED), carry.status)
    if point.lead is not None:
        is_interrupted = (
            is_crawling & ~run.is_resumed & (status == RUNNING) & ~jnp.isnan(point.lead[0])
        )
        status = first_of({Status.MAX_STEPS: is_interrupted}, status)
        is_last |= is_interrupted
    no, account = jnp.array(False), carry.account.charged(spent)
    carry = carry._replace(refusals=carry.refusals + carry.is_promising)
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
