"""The one loop: it steps a method, and keeps the best point and the history."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._methods.protocol import Method
from .._model.problem import Problem
from .._optimality.check import Assessment, active_components, assess, completed
from .status import RUNNING, Status
from .stopping import Progress, diagnose, no_progress, track, verdict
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


class Carry(NamedTuple):
    state: Any
    best: Assessment
    progress: Progress
    status: Array
    steps: Array
    evaluations: Array
    trail: Trail | None


class Outcome(NamedTuple):
    """The result of a solve, in flat arrays."""

    point: Assessment
    active: Array
    status: Array
    cause: Array
    steps: Array
    evaluations: Array
    trail: Trail | None


def run(settings: Settings, problem: Problem, x0: Array, max_steps: Array) -> Outcome:
    carry = lax.while_loop(
        lambda carry: carry.status == RUNNING,
        lambda carry: advance(settings, problem, carry, max_steps),
        begin(settings, problem, x0),
    )
    return conclude(settings, problem, carry)


def begin(settings: Settings, problem: Problem, x0: Array) -> Carry:
    x = problem.clip(x0)
    unknown = jnp.full((), jnp.nan, x.dtype)
    count, no = settings.method.chosen_count(problem), jnp.array(False)
    rows = jnp.zeros((count or problem.n_components) + problem.n_ineq + problem.n_eq, x.dtype)
    blank = Assessment(x, rows, rows, jnp.zeros_like(x), *[unknown] * 4, no, *[unknown] * 3)  # type: ignore[call-arg]
    blank = blank._replace(chosen=None if count is None else jnp.zeros(count, jnp.int32))
    trail = None
    if settings.history_length is not None:
        column = jnp.full(settings.history_length, unknown)
        trail = Trail(column, column, column, jnp.full((column.size, x.size), unknown))
    state = settings.method.init(problem, x)
    return Carry(
        state,
        blank,
        no_progress(problem, x),
        jnp.int32(RUNNING),
        jnp.int32(-1),
        settings.method.initial_evaluations(problem).packed(),
        trail,
    )


def advance(settings: Settings, problem: Problem, carry: Carry, max_steps: Array) -> Carry:
    """Assess the point that the method holds, while it steps on to the next one."""
    problem = replace(problem, live=carry.status == RUNNING, typical=carry.progress.typical)
    state, report = settings.method.step(problem, carry.state)
    point, steps = assess(problem, report), carry.steps + 1
    progress = track(problem, carry.progress, report, point, steps == 0)
    status = verdict(settings.method, problem, report, point, progress, steps, max_steps)

    is_evidence = (status == Status.CONVERGED) | (status == Status.UNBOUNDED)
    keep = (steps == 0) | is_evidence | _is_better(problem, point, carry.best)
    best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), point, carry.best)
    trail = carry.trail
    if trail is not None:
        entry = Trail(point.value, point.violation, point.error, point.x)
        trail = jax.tree.map(
            lambda column, item: lax.dynamic_update_index_in_dim(column, item, steps, 0),
            trail,
            entry,
        )
    if settings.verbose:
        print_step(problem.live, steps, point.value, point.violation, point.error)
    evaluations = carry.evaluations + report.evaluations.packed()
    return Carry(state, best, progress, status, steps, evaluations, trail)


def conclude(settings: Settings, problem: Problem, carry: Carry) -> Outcome:
    """Turn the carry of an ended loop into a result."""
    problem = replace(problem, typical=carry.progress.typical)
    point = completed(problem, carry.best)
    status, cause = diagnose(settings.method, problem, point, carry.progress, carry.status)
    active = active_components(problem, point)
    return Outcome(point, active, status, cause, carry.steps, carry.evaluations, carry.trail)


def _is_better(problem: Problem, new: Assessment, old: Assessment) -> Array:
    """Feasible points rank by value, and ahead of the others, which rank by violation."""
    new_feasible, old_feasible = new.infeasibility <= problem.tol, old.infeasibility <= problem.tol
    lower = (new.value < old.value - old.noise) | (
        (new.value <= old.value + old.noise) & ~(new.error > old.error)
    )
    nearer = ~old_feasible & (new.violation <= old.violation)
    better = jnp.where(new_feasible, ~old_feasible | lower, nearer)
    return better & ~jnp.isnan(new.error)
