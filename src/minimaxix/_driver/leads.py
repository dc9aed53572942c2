"""The loop of descents: a point with a lead is a point to go on from.

Nearly every solve is one descent. Where its verdict has found a lead along a narrow valley, the
method starts afresh from there, and the lower of the two endings stands.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import staging
from .._methods.protocol import Method
from .._model.problem import Problem
from .._optimality.verdict import Assessment, Candidate, Ending, blank, first_of
from .._status import RUNNING, Status
from .continuation import with_continuation
from .loop import Descent, Run, descend
from .records import Account, Outcome, Settings
from .stopping import no_progress, with_faults_of_start


class _Carry(NamedTuple):
    kept: Descent  # with the account of all
    next_start: Array  # NaN at the end


def follow_leads(
    settings: Settings, problem: Problem, x0: Array, account: Account, last_step: Array
) -> Outcome:
    """Go on from `account`, until `last_step` at most."""
    x0, method = problem.clip(x0), with_continuation(settings.method, problem)
    run = first_run(settings, method, problem, x0, account, last_step)
    first = _Carry(unbegun(run, problem, x0, account), x0)
    follow = partial(_follow, run, problem)
    goes_on = partial(_goes_on, problem)
    last = lax.while_loop(goes_on, follow, first) if run.verdict.takes_any_point else follow(first)
    point, ending, progress, account = last.kept
    point, status, cause = run.verdict.conclude(problem, point, ending)
    status, cause = with_faults_of_start(problem, point, progress, status, cause)
    if account.trail is not None:  # a success ends the history with the certified point
        step = jnp.where(ending.status == Status.CONVERGED, account.steps, account.trail.value.size)
        account = account._replace(trail=account.trail.recorded(step, point))
    softness = run.verdict.softness(ending.returned)
    return Outcome(point._replace(leads=None, zero=None), status, cause, account, softness)


def first_run(
    settings: Settings, method: Method, problem: Problem, x0: Array, account: Account, end: Array
) -> Run:
    sizes = jnp.maximum(jnp.abs(x0), 1)
    given = settings, account.steps, end, jnp.max(sizes), jnp.sqrt(problem.tol) * sizes
    return Run(method, method._verdict(), *given)


def unbegun(run: Run, problem: Problem, x: Array, account: Account) -> Descent:
    no, count = jnp.array(False), run.method.chosen_count(problem)
    chosen = None if count is None else jnp.zeros(count, jnp.int32)
    multipliers = jnp.zeros(problem.restricted(chosen).n_rows, x.dtype)
    point = blank(x, multipliers, is_exact=run.verdict.takes_any_point)
    unknown, evidence = point.value, run.verdict.no_evidence(point)
    nothing = Candidate(x, unknown, unknown, unknown, no, multipliers, chosen, evidence)
    ending = Ending(jnp.int32(RUNNING), nothing, nothing, no)
    account = account._replace(steps=account.steps - 1)  # the first report is on the start
    return Descent(point, ending, no_progress(x.dtype), account)


def _goes_on(problem: Problem, carry: _Carry) -> Array:
    return problem.live & ((carry.kept.ending.status == RUNNING) | ~jnp.isnan(carry.next_start[0]))


def _follow(run: Run, problem: Problem, carry: _Carry) -> _Carry:
    (old, x), method = carry, run.method
    is_first = old.ending.status == RUNNING
    if problem.is_cold is not None:  # the earlier multipliers belong to the first start
        problem = replace(problem, is_cold=problem.is_cold | ~is_first)
    state = method.init(problem, x)
    is_resumed = ~is_first & jnp.all(x == old.point.x)
    bar = _at_most(problem, old.point) - problem.tol * jnp.abs(old.point.value)
    run = run._replace(is_resumed=is_resumed, bar=jnp.where(is_resumed, jnp.nan, bar))
    new = descend(run, replace(problem, live=_goes_on(problem, carry)), state, old)
    return _Carry(new, x) if new.point.leads is None else _chosen(run, problem, old, new)


@staging.inlined
def _chosen(run: Run, problem: Problem, old: Descent, new: Descent) -> _Carry:
    status, was_over = new.ending.status, old.ending.status != RUNNING
    is_lower = new.ending.returned.is_feasible & (_at_most(problem, new.point) < run.bar)
    is_proved = (status == Status.CONVERGED) & (old.ending.status != Status.CONVERGED)
    is_proved &= new.point.value <= _at_most(problem, old.point)
    is_kept = ~was_over | run.is_resumed | is_lower | is_proved
    # One branch compiles faster than a choice for each array.
    point, ending, progress = staging.cond(is_kept, lambda: new[:3], lambda: old[:3])
    is_left = ~jnp.isnan(point.leads[:, :1]) & (ending.status != Status.UNBOUNDED)
    is_next = is_left & (jnp.cumsum(is_left, axis=0) == 1)
    lead = jnp.sum(jnp.where(is_next, point.leads, 0), axis=0)
    has_lead, is_late = jnp.any(is_left), new.account.steps >= run.last_step
    is_cut_off = is_late & (has_lead | (status == Status.MAX_STEPS))
    is_stopped = status == Status.STOPPED
    status = first_of({Status.STOPPED: is_stopped, Status.MAX_STEPS: is_cut_off}, ending.status)
    point = point._replace(leads=jnp.where(is_next, jnp.nan, point.leads))
    kept = Descent(point, ending._replace(status=status), progress, new.account)
    # A descent that was broken off for a lead which came to nothing goes on where it was.
    resumption = jnp.where(status == Status.MAX_STEPS, point.x, jnp.nan)
    next_start = jnp.where(has_lead, lead, resumption)
    return _Carry(kept, jnp.where(is_late | is_stopped, jnp.nan, next_start))


def _at_most(problem: Problem, point: Assessment) -> Array:
    """F with its accuracy added, so that no point gains by its own rounding."""
    return point.value + problem.tol * point.scale
