"""After a round of the exchange: whether it has ended, and what the next round does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import staging
from ..._linalg.trees import select
from ..loop import Outcome
from ..status import RUNNING, Status
from .inspection import Inspection

# Cutting planes alone gain a factor of 4 or so in a round, so this is ample for any tolerance.
_MOST_ROUNDS = 100
# The exchange has stalled after so many rounds that lower neither the value, nor the excess by this
# factor.
_PATIENCE, _PROGRESS = 10, 0.7
# Newton's method squares the excess, so from here on the next round may be the last.
_NEARLY = 1e-4
# Below this excess the peaks move little enough for Newton's method.
_LOCAL = 0.3
# A solution that is worse than the best by this many times the gap has slipped between samples.
_ASTRAY = 10


class Point(NamedTuple):
    """An x, with its value and violation over the continuum."""

    x: Array
    value: Array
    violation: Array
    error: Array


class Plan(NamedTuple):
    """What a round is to do, and what the decisions remember.

    The first round only searches, at the start. So does the last of a failure, at the best point.
    """

    x: Array
    solves: Array
    is_cold: Array
    is_newton: Array  # whether the rows of the peaks expect their rise
    is_fine: Array
    failure: Array  # the status with which this round ends the exchange, or RUNNING
    status: Array  # anything but RUNNING means that there is no such round
    latest: Point
    best: Point
    first: Point
    has_returned: Array  # whether the last backtracking was to the best point
    has_met_pole: Array
    least_excess: Array
    idle: Array
    rounds: Array


def first_plan(x: Array, is_warm: bool) -> Plan:
    unknown, no, none = jnp.full((), jnp.inf, x.dtype), jnp.array(False), jnp.int32(0)
    point, running, warm = Point(x, unknown, unknown, unknown), jnp.int32(RUNNING), no | is_warm
    task = x, no, ~warm, no, warm, running, running
    return Plan(*task, point, point, point, no, no, unknown, none, none)


@staging.inlined
def next_plan(
    old: Plan, outcome: Outcome, x: Array, seen: Inspection, tol: Array, max_steps: Array
) -> Plan:
    """`outcome` is that of the last finite solve, and `seen` what the search found at x."""
    excess, found = seen.excess, outcome.status
    is_finite, is_met = excess < jnp.inf, excess <= tol
    is_solved, is_cut_short = found == Status.CONVERGED, found == Status.MAX_STEPS
    error = jnp.where(old.solves, jnp.maximum(excess, outcome.point.error), old.best.error)
    latest = Point(x, seen.value, seen.violation, error)
    is_lower = seen.value < old.best.value - jnp.sqrt(tol) * jnp.abs(old.best.value)
    is_progress = (is_lower & (seen.violation <= tol)) | (excess < _PROGRESS * old.least_excess)
    idle = jnp.where(~old.solves | is_progress, 0, old.idle + 1)

    first = select(old.rounds == 0, latest, old.first)
    # A later search or sample may find a pole at a point that had passed for finite.
    is_refuted = jnp.where(old.solves, found == Status.NONFINITE, ~is_finite)
    is_refuted &= (old.rounds > 0) & jnp.any(old.x != first.x)

    # A finite solve may fail by the fault of its samples, unless the search finds nothing higher.
    is_stuck = is_met & ~is_solved & ~is_cut_short
    is_stuck |= (found == Status.UNBOUNDED) & (excess < 1 / _ASTRAY)
    # More samples make no problem feasible, nor finite.
    is_hopeless = (found == Status.INFEASIBLE) | ((found == Status.NONFINITE) & ~is_refuted)
    failure = jnp.where(outcome.steps >= max_steps, Status.MAX_STEPS, RUNNING)
    failure = jnp.where((idle >= _PATIENCE) | (old.rounds >= _MOST_ROUNDS), Status.STALLED, failure)
    failure = jnp.where((is_stuck | is_hopeless) & ~old.is_newton, found, failure)
    failure = jnp.where(old.solves & ~(is_solved & is_met), failure, old.failure).astype(jnp.int32)
    status = jnp.where(old.solves & is_solved & is_met & old.is_fine, Status.CONVERGED, old.failure)
    status = jnp.where(old.solves | is_finite, status, Status.NONFINITE)
    status = jnp.where(is_refuted, RUNNING, status).astype(jnp.int32)

    is_evidence = (old.rounds == 0) | (failure == Status.UNBOUNDED)
    best = select(is_evidence | (is_finite & _is_better(latest, old.best, tol)), latest, old.best)
    best = select(is_refuted, first, best)
    gap = jnp.maximum(best.value - seen.level, jnp.abs(seen.level) / _ASTRAY)
    is_astray = (seen.value - best.value > _ASTRAY * gap) & (best.violation <= tol) & ~is_met
    is_astray |= ~is_finite | (found == Status.UNBOUNDED)
    backtracks = (old.solves & (is_astray | (failure != RUNNING))) | is_refuted
    # The best point may be what leads astray, so every other time it goes back to the start.
    restarts = old.has_returned & (failure == RUNNING)
    is_cold = jnp.where(old.solves, backtracks | ~(is_solved | is_cut_short), old.is_cold)
    is_nearly = (excess < jnp.maximum(_NEARLY, jnp.sqrt(tol))) | (idle > 0)
    return Plan(
        x=jnp.where(backtracks, jnp.where(restarts, first.x, best.x), x),
        solves=failure == RUNNING,
        is_cold=is_cold,
        is_newton=~is_cold & (excess < _LOCAL) & (status == RUNNING),
        is_fine=old.is_fine | (old.solves & is_nearly) | (failure != RUNNING),
        failure=failure,
        status=status,
        latest=latest,
        best=best,
        first=first,
        has_met_pole=old.has_met_pole | ~is_finite,
        has_returned=old.has_returned ^ backtracks,
        least_excess=jnp.where(old.solves, jnp.minimum(excess, old.least_excess), old.least_excess),
        idle=idle,
        rounds=old.rounds + 1,
    )


def _is_better(new: Point, old: Point, tol: Array) -> Array:
    """Feasible points rank by value, and ahead of the others, which rank by violation."""
    is_lower = (old.violation > tol) | (new.value <= old.value)
    return jnp.where(new.violation <= tol, is_lower, new.violation <= old.violation)
