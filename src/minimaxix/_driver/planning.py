"""After a round: whether the solve has ended, and what the next round does."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._linalg.trees import select
from .._optimality.verdict import Candidate, first_of
from .._status import RUNNING, Status
from .._terms.term import Advice
from .records import Outcome
from .stopping import is_better

# Cutting planes alone gain a factor of 4 or so in a round, so this is ample for any tolerance.
_MOST_ROUNDS = 100
# The solve has stalled after so many rounds that lower neither F, nor the excess by this factor.
_PATIENCE, _PROGRESS = 10, 0.7
# Newton's method squares the excess, so from here on the next round may be the last.
_NEARLY = 1e-4
# Below this excess the peaks move little enough for Newton's method.
_LOCAL = 0.3
# A solution that is worse than the best by this many times the gap has slipped between samples.
_SLIPPED = 10
# A finite solve need be no more accurate than its samples (Dembo, Eisenstat and Steihaug, 1982).
# Its tolerance is this share of the excess that Newton's method will leave, and at most this.
_FORCING = 1e-2


class Phase(IntEnum):
    """What a round does before it searches."""

    MEASURE_START = 0  # nothing: it searches at the start
    SOLVE_COLD = 1  # it solves without the old multipliers
    SOLVE_WARM = 2
    SOLVE_NEWTON = 3  # warm, with samples that foresee how they will move
    MEASURE_BEST = 4  # nothing: the solve has failed, and it searches at the point to return
    ENDED = 5


class Traits(NamedTuple):
    """What is fixed about a solve."""

    starts_cold: Array | bool = True
    needs_models: bool = False  # whether a term does
    has_guards: bool = False


class Searches(NamedTuple):
    """What the searches of all terms have found at x."""

    x: Array
    level: Array  # F on the samples
    value: Array  # F itself
    violation: Array
    excess: Array  # the share of their scale by which the samples miss either; inf if not finite


class Plan(NamedTuple):
    """What the next round does, and what the decisions remember."""

    phase: Array
    x: Array
    is_thorough: Array  # whether the search is fine enough for a success
    status: Array  # with which the solve ends, from `MEASURE_BEST` on
    latest: Candidate
    best: Candidate
    second: Candidate  # which takes its place if a closer look shows it to be worse
    start: Candidate
    has_met_pole: Array
    least_excess: Array
    idle: Array  # rounds in a row without progress
    retreats: Array  # to the best point or the start
    rounds: Array
    is_modelled: Array  # as in `Advice`
    is_guarded: Array  # whether the terms' guards are on, which rules out a success
    rough_tol: Array  # as in `Problem`; this too rules out a success, unless it is zero

    @property
    def solves(self) -> Array:
        return (self.phase > Phase.MEASURE_START) & (self.phase < Phase.MEASURE_BEST)

    @property
    def advice(self) -> Advice:
        has_ended = self.phase == Phase.ENDED
        is_converged = has_ended & (self.status == Status.CONVERGED)
        is_newton = self.phase == Phase.SOLVE_NEWTON
        return Advice(is_newton, self.is_modelled, self.idle == 0, has_ended, is_converged)


def first_plan(x: Array, is_warm: Array | bool, may_be_rough: bool = False) -> Plan:
    unknown, no, none = jnp.full((), jnp.inf, x.dtype), jnp.array(False), jnp.int32(0)
    point = Candidate(x, unknown, unknown, unknown, no)
    task = jnp.int32(Phase.MEASURE_START), x, no | is_warm, jnp.int32(RUNNING)
    rough_tol = jnp.where(may_be_rough & ~jnp.asarray(is_warm), _FORCING, 0).astype(x.dtype)
    return Plan(*task, point, point, point, point, no, unknown, none, none, none, no, no, rough_tol)


@staging.inlined
def next_plan(
    old: Plan,
    outcome: Outcome,
    found: Searches,
    is_stopped: Array,
    traits: Traits,
    tol: Array,
    max_steps: Array,
) -> Plan:
    """`outcome` is that of the last finite solve, and `found` what the search made of its point."""
    has_solved, excess, is_finite = old.solves, found.excess, found.excess < jnp.inf
    error = jnp.where(has_solved, jnp.maximum(excess, outcome.point.error), old.best.error)
    latest = Candidate(found.x, found.value, found.violation, error, found.violation <= tol)
    is_start = (old.phase == Phase.MEASURE_START) | (~has_solved & jnp.all(old.x == old.start.x))
    start = select(is_start, latest, old.start)
    is_lower = found.value < old.best.value - jnp.sqrt(tol) * jnp.abs(old.best.value)
    is_progress = (is_lower & latest.is_feasible) | (excess < _PROGRESS * old.least_excess)
    idle = jnp.where(~has_solved | is_progress, 0, old.idle + 1)

    # A later search or sample may find a pole at a point that had passed for finite.
    is_refuted = jnp.where(has_solved, outcome.status == Status.NONFINITE, ~is_finite)
    is_refuted &= jnp.any(old.x != start.x) & ~is_stopped
    is_refuted &= old.phase != Phase.MEASURE_START
    is_met = has_solved & (outcome.status == Status.CONVERGED) & (excess <= tol)
    is_met &= old.rough_tol == 0
    failure = _failure(old, outcome, excess, is_refuted, idle, tol, max_steps)
    failure = jnp.where(has_solved & ~is_met, failure, old.status)

    is_evidence = (old.phase == Phase.MEASURE_START) | (failure == Status.UNBOUNDED)
    best, second = _ranked(old, start, latest, is_finite, is_evidence, is_refuted)
    # Searches differ by rounding, so only the limit keeps two points from taking turns for ever.
    is_overtaken = (old.phase == Phase.MEASURE_BEST) & jnp.any(best.x != old.x)
    is_overtaken &= old.rounds < 2 * _MOST_ROUNDS
    endings = {
        Status.STOPPED: is_stopped | (has_solved & (outcome.status == Status.STOPPED)),
        Status.NONFINITE: ~has_solved & ~is_finite & ~is_refuted & ~is_overtaken,
        Status.CONVERGED: is_met & old.is_thorough & ~old.is_guarded,
    }
    ending = first_of(endings, jnp.where(is_refuted | is_overtaken, RUNNING, old.status))

    has_failed = failure != RUNNING
    retreats = is_refuted | has_failed | (has_solved & _has_slipped(outcome, found, best, tol))
    # The best point may be what misleads, so every other retreat is to the start.
    refuge = jnp.where((old.retreats % 2 == 1) & ~has_failed, start.x, best.x)
    can_resume = (outcome.status == Status.CONVERGED) | (outcome.status == Status.MAX_STEPS)
    phases = {
        Phase.ENDED: ending != RUNNING,
        Phase.MEASURE_BEST: has_failed,
        Phase.SOLVE_COLD: jnp.where(has_solved, retreats | ~can_resume, traits.starts_cold),
        Phase.SOLVE_NEWTON: excess < _LOCAL,
    }
    is_nearly_done = (excess < jnp.maximum(_NEARLY, jnp.sqrt(tol))) | (idle > 0)
    phase = first_of(phases, Phase.SOLVE_WARM)
    may_model = (phase < Phase.MEASURE_BEST) & is_finite & (can_resume | ~old.is_modelled)
    stays_guarded = old.is_guarded & can_resume & (excess > jnp.sqrt(tol))
    # Only a solve that goes smoothly stays rough.
    rough_tol = jnp.minimum(old.rough_tol, _FORCING * excess**2)
    stays_rough = (outcome.status == Status.CONVERGED) & ~retreats & ~is_nearly_done
    rough_tol = jnp.where(stays_rough & (rough_tol > tol), rough_tol, 0)
    return Plan(
        phase=phase,
        x=jnp.where(retreats, refuge, found.x),
        is_thorough=old.is_thorough | (has_solved & is_nearly_done) | has_failed,
        status=jnp.where(ending == RUNNING, failure, ending),
        latest=select(ending == Status.STOPPED, best, latest),
        best=best,
        second=second,
        start=start,
        has_met_pole=old.has_met_pole | ~is_finite,
        least_excess=jnp.where(has_solved, jnp.minimum(excess, old.least_excess), old.least_excess),
        idle=idle,
        retreats=old.retreats + retreats,
        rounds=old.rounds + 1,
        is_modelled=may_model if traits.needs_models else phase == Phase.SOLVE_NEWTON,
        is_guarded=traits.has_guards & (retreats | stays_guarded),
        rough_tol=jnp.where(has_solved, rough_tol, old.rough_tol),
    )


def _ranked(
    old: Plan,
    start: Candidate,
    latest: Candidate,
    is_finite: Array,
    is_evidence: Array,
    is_refuted: Array,
) -> tuple[Candidate, Candidate]:
    """The two best points. A pole at `old.x`, or a new search there, voids what was known of it."""
    is_void = lambda point: (is_refuted | ~old.solves) & jnp.all(point.x == old.x)
    second = select(is_void(old.second), start, old.second)
    best, second = select(is_void(old.best), (second, start), (old.best, second))
    beats = lambda other: ~is_refuted & (is_evidence | (is_finite & is_better(latest, other)))
    is_second = beats(second) | (is_finite & ~is_refuted & jnp.all(second.x == best.x))
    return select(beats(best), (latest, best), (best, select(is_second, latest, second)))


def _failure(
    old: Plan,
    outcome: Outcome,
    excess: Array,
    is_refuted: Array,
    idle: Array,
    tol: Array,
    max_steps: Array,
) -> Array:
    """After a finite solve that is no success, the status if further rounds would not help."""
    status = outcome.status
    # A finite solve may fail by the fault of its samples, unless the search finds nothing higher.
    is_final = (excess <= tol) & (status != Status.CONVERGED) & (status != Status.MAX_STEPS)
    is_final |= (status == Status.UNBOUNDED) & (excess < 1 / _SLIPPED)
    # More samples make no problem feasible, nor finite.
    is_final |= (status == Status.INFEASIBLE) | ((status == Status.NONFINITE) & ~is_refuted)
    limits = {
        Status.STALLED: (idle >= _PATIENCE) | (old.rounds >= _MOST_ROUNDS),
        Status.MAX_STEPS: outcome.account.steps >= max_steps,
    }
    is_final &= ~old.is_modelled & ~old.is_guarded
    return jnp.where(is_final, status, first_of(limits, RUNNING))


def _has_slipped(outcome: Outcome, found: Searches, best: Candidate, tol: Array) -> Array:
    """Whether the finite solve has gone where its samples say nothing of the problem."""
    gap = jnp.maximum(best.value - found.level, jnp.abs(found.level) / _SLIPPED)
    is_worse = (found.value - best.value > _SLIPPED * gap) & best.is_feasible & (found.excess > tol)
    return is_worse | ~(found.excess < jnp.inf) | (outcome.status == Status.UNBOUNDED)
