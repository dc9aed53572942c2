"""The loop: it steps a method until a point looks optimal, and then asks for a certificate."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kkt.dense import DenseJacobian
from .._kkt.matrix_free import MatrixFreeSystem
from .._linalg.trees import select
from .._methods.continuation import with_continuation
from .._methods.protocol import Method
from .._methods.sqp import QuasiNewton
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._model.subset import Subset
from .._optimality.check import Assessment, Finding, blank, completed
from .._optimality.estimate import Estimate, estimate
from .._optimality.measures import smallest_slack
from .._optimality.report import Report
from .measured import run_measured
from .status import RUNNING, Status
from .stopping import Progress, diagnose, failure, no_progress, track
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


class Candidate(NamedTuple):
    """A point that a step has reported."""

    x: Array
    multipliers: Array
    chosen: Array | None
    value: Array
    violation: Array
    error: Array
    is_feasible: Array


class Carry(NamedTuple):
    state: Any
    latest: Candidate
    best: Candidate
    progress: Progress
    status: Array  # of the failure that ends the solve, or RUNNING
    is_promising: Array  # whether the latest point seems optimal
    is_vanishing: Array  # whether F and some variables seem to tend to zero
    steps: Array
    evaluations: Array
    trail: Trail | None


class Outcome(NamedTuple):
    """The result of a solve, in flat arrays."""

    point: Assessment
    status: Array
    cause: Array
    steps: Array
    evaluations: Array
    trail: Trail | None
    widths: tuple[Array, ...] | None = None  # of the softened problem that the multipliers solve
    bands: Any = None  # what the exchange has found of each


class _Round(NamedTuple):
    carry: Carry
    point: Assessment
    chosen: Array | None
    is_final: Array


def run(
    settings: Settings, problem: Problem, x0: Array, max_steps: Array, is_cold: Array | None = None
) -> Outcome:
    """Solve a finite problem. If `is_cold`, its warm multipliers are ignored."""
    if isinstance(settings.method, QuasiNewton):
        point, status, cause, steps, counts, trail = run_measured(settings, problem, x0, max_steps)
        return Outcome(point, status, cause, steps, counts, trail and Trail(*trail))
    x0 = problem.clip(x0)
    settings = replace(settings, method=with_continuation(settings.method, problem))
    # Where a variable is this small, F cannot have noticed it at the start.
    faint = jnp.sqrt(problem.tol) * jnp.maximum(jnp.abs(x0), 1)
    first_size = jnp.max(jnp.abs(x0), initial=1)

    def is_stepping(carry: Carry) -> Array:
        return (carry.status == RUNNING) & ~carry.is_promising & ~carry.is_vanishing

    def advance(carry: Carry) -> Carry:
        now = replace(problem, live=is_stepping(carry))
        return _advance(settings, now, carry, max_steps, faint, first_size)

    def step_and_certify(old: _Round) -> _Round:
        now = replace(problem, live=~old.is_final)
        return _certify(settings, now, lax.while_loop(is_stepping, advance, old.carry), faint)

    carry = _begin(settings, problem, x0, is_cold)
    first = _Round(
        carry, blank(problem, x0, carry.best.multipliers), carry.best.chosen, jnp.array(False)
    )
    carry, point, chosen, _ = lax.while_loop(lambda old: ~old.is_final, step_and_certify, first)
    point, trail = completed(problem, point, chosen), carry.trail
    if trail is not None:  # a success ends the history with the certified point
        last = jnp.where(carry.status == Status.CONVERGED, carry.steps, trail.value.size)
        trail = _recorded(trail, last, point)
    status, cause = diagnose(problem, point, carry.progress, carry.status)
    widths = settings.method._softening_widths(carry.state, problem, point.x)
    return Outcome(point, status, cause, carry.steps, carry.evaluations, trail, widths)


def _begin(settings: Settings, problem: Problem, x: Array, is_cold: Array | None) -> Carry:
    method, unknown, no = settings.method, jnp.full((), jnp.nan, x.dtype), jnp.array(False)
    count = method.chosen_count(problem)
    chosen = None if count is None else jnp.zeros(count, jnp.int32)
    multipliers = jnp.zeros(Subset.of(problem, chosen).n_rows, x.dtype)
    nothing = Candidate(x, multipliers, chosen, unknown, unknown, unknown, no)
    trail = None
    if settings.history_length is not None:
        column = jnp.full(settings.history_length, unknown)
        trail = Trail(column, column, column, jnp.full((column.size, x.size), unknown))
    given = lambda: method.init(problem, x)
    cold = lambda: method.init(replace(problem, warm_multipliers=None), x)
    return Carry(
        state=given() if is_cold is None else lax.cond(is_cold, cold, given),
        latest=nothing,
        best=nothing,
        progress=no_progress(x.dtype),
        status=jnp.int32(RUNNING),
        is_promising=no,
        is_vanishing=no,
        steps=jnp.int32(-1),
        evaluations=method.initial_evaluations(problem).packed(),
        trail=trail,
    )


def _advance(
    settings: Settings,
    problem: Problem,
    carry: Carry,
    max_steps: Array,
    faint: Array,
    first_size: Array,
) -> Carry:
    """Estimate the error at the point that the method holds, while it steps on to the next."""
    state, report = settings.method.step(problem, carry.state)
    (point, spent), steps = _estimate(problem, report), carry.steps + 1
    progress = track(problem, carry.progress, point)
    status = failure(
        settings.method, problem, report, point, progress, steps, max_steps, first_size
    )

    is_feasible = point.infeasibility <= problem.tol
    latest = Candidate(
        point.x,
        point.multipliers[: carry.best.multipliers.size],
        report.chosen,
        point.value,
        point.violation,
        point.error,
        is_feasible,
    )
    keep = (steps == 0) | (status == Status.UNBOUNDED) | _is_better(latest, carry.best, point.noise)
    is_vanishing = jnp.abs(point.value) <= problem.tol * progress.largest_value
    is_vanishing &= jnp.any((point.x != 0) & (jnp.abs(point.x) <= faint)) | (point.value == 0)
    # Rounding can keep the estimate from settling, so the point of a stall gets its certificate.
    enough = jnp.where(status == Status.STALLED, jnp.sqrt(problem.tol), problem.tol)
    may_be_minimum = ~jnp.asarray(report.saddle)
    if settings.verbose:
        system = settings.method._system()
        print_step(problem.live, steps, point.value, point.violation, point.error, *system)
    return Carry(
        state=state,
        latest=latest,
        best=select(keep, latest, carry.best),
        progress=progress,
        status=status,
        is_promising=(point.error <= enough) & may_be_minimum,
        is_vanishing=is_vanishing & may_be_minimum,
        steps=steps,
        evaluations=carry.evaluations + spent,
        trail=carry.trail and _recorded(carry.trail, steps, point),
    )


def _recorded(trail: Trail, step: Array, point: Estimate | Assessment) -> Trail:
    entry = Trail(point.value, point.violation, point.error, point.x)
    return jax.tree.map(lambda column, item: column.at[step].set(item, mode="drop"), trail, entry)


def _estimate(problem: Problem, report: Report) -> tuple[Estimate, Array]:
    """The estimate for a report, and the evaluations that the step and the estimate have made."""
    spent = report.evaluations.packed()
    if report.estimate is not None:
        return report.estimate, spent
    products = MatrixFreeSystem(problem, report.x, report.multipliers)
    jacobian = (
        DenseJacobian(report.jacobian) if isinstance(report.jacobian, Array) else report.jacobian
    )
    curvature = products.curvature if report.curvature is None else report.curvature
    spent += Evaluations(0, int(jacobian is None), int(report.curvature is None)).packed()
    given = report.x, report.rows, report.multipliers
    return estimate(problem, *given, jacobian or products, curvature), spent


def _certify(
    settings: Settings,
    problem: Problem,
    carry: Carry,
    faint: Array,
) -> _Round:
    """Check the latest point, or its limit, or at the end the best point."""
    has_failed, tol = carry.status != RUNNING, problem.tol
    is_last = has_failed & ~carry.is_promising
    is_limit = ~has_failed & ~carry.is_promising
    seen = select(is_last, carry.best, carry.latest)
    x = jnp.where(is_limit, _limit(problem, seen.x, faint), seen.x)
    given = Subset.of(problem, seen.chosen), x, seen.multipliers, has_failed
    point, passes = settings.method._certificate(carry.state, seen.error, *given)

    is_optimal = point.finding == Finding.OPTIMAL
    is_optimal &= jnp.where(
        is_limit, point.value <= seen.value + tol * point.scale, seen.error <= jnp.sqrt(tol)
    )
    status = jnp.where(is_optimal, jnp.int32(Status.CONVERGED), carry.status)
    point = point._replace(
        multipliers=jnp.where(is_optimal, point.multipliers, seen.multipliers),
        error=jnp.where(is_optimal, point.error, jnp.maximum(seen.error, jnp.fmin(point.error, 1))),
    )
    no, spent = jnp.array(False), carry.evaluations + passes
    carry = carry._replace(status=status, is_promising=no, is_vanishing=no, evaluations=spent)
    return _Round(carry, point, seen.chosen, is_optimal | is_last)


def _limit(problem: Problem, x: Array, faint: Array) -> Array:
    """x with its faint entries at zero. Relative to an optimum of zero, no other point is near."""
    scaled = lambda size: jnp.where(jnp.abs(x) <= faint, problem.clip(size * jnp.sign(x)) + 0.0, x)
    at_zero, beside = scaled(0.0), scaled(smallest_slack(problem))
    if problem.has_bounds or not problem.has_roots:
        return beside if problem.has_bounds else at_zero
    return jnp.where(jnp.any(jnp.isnan(problem.rounding(at_zero))), beside, at_zero)


def _is_better(new: Candidate, old: Candidate, noise: Array) -> Array:
    """Feasible points rank by value, and ahead of the others, which rank by violation."""
    is_level = (new.value <= old.value + noise) & ~(new.error > old.error)
    is_lower = (new.value < old.value - noise) | is_level
    is_nearer = ~old.is_feasible & (new.violation <= old.violation)
    return jnp.where(new.is_feasible, ~old.is_feasible | is_lower, is_nearer) & ~jnp.isnan(
        new.error
    )
