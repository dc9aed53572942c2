"""For kinks that cannot be lifted: where the method stops at one, a nonsmooth method goes on.

The method then gets the lowest point back, as only its verdict can make that a success.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.trees import select
from .._methods.nonsmooth import NEAR, NonsmoothBFGS
from .._model.problem import Problem
from .._optimality.verdict import Candidate, first_of
from .._status import Cause, Status
from .leads import first_run, follow_leads, unbegun
from .loop import descend
from .records import Account, Outcome, Settings
from .stopping import is_better

# From a minimum that is smooth, or nearly, the method needs fewer steps than this to certify it.
_LAST_STEPS = 30
# At a kink the method may crawl for ever. It gets its usual steps, or one in so many of all.
_SHARE = 4
# Kinks make many local minima, and points where BFGS breaks down. So it has several attempts:
# whether each is from x0 or from the lowest point so far, and how far it is nudged from there.
_ATTEMPTS = (False, NEAR), (True, 0.0), (False, -0.3), (True, -NEAR), (False, 0.1), (False, -NEAR)


class _Carry(NamedTuple):
    turn: Array
    kept: Outcome  # with the account of all
    lowest: Candidate  # of the nonsmooth method
    status: Array  # with which that has ended


def solve_finite(
    settings: Settings, problem: Problem, x0: Array, account: Account, last_step: Array
) -> Outcome:
    """Go on from `account`, until `last_step` at most."""
    if not settings.has_hard_kinks:
        return follow_leads(settings, problem, x0, account, last_step)
    x0, usual = problem.clip(x0), jnp.int32(settings.method.default_max_steps(problem.dtype))
    usual = jnp.maximum(usual, (last_step - account.steps) // _SHARE)

    @jax.jit  # its shapes and its use share one trace
    def by_method(x: Array, account: Account, steps: Array) -> Outcome:
        end = account.steps + jnp.minimum(steps, last_step - account.steps)
        return follow_leads(settings, problem, x, account, end)

    def one_turn(old: _Carry) -> _Carry:
        is_first, was_cut_off = old.turn == 0, old.kept.status == Status.MAX_STEPS
        steps = jnp.where(is_first | was_cut_off, usual, _LAST_STEPS)
        new = by_method(old.lowest.x, old.kept.account, steps)
        kept = select(is_first, new, _concluded(problem, old, new))
        is_due = is_first & _has_given_up(new) & (new.cause != Cause.PRECISION)
        is_due &= new.account.steps + _LAST_STEPS < last_step
        given = settings, problem, x0, kept, last_step - _LAST_STEPS
        lowest, account, status = _by_nonsmooth_method(*given, is_due & problem.live)
        return _Carry(2 - jnp.int32(is_due), kept._replace(account=account), lowest, status)

    shapes = by_method.eval_shape(x0, account, jnp.int32(0))
    blank = jax.tree.map(jnp.zeros_like, shapes)._replace(account=account)
    first = _Carry(jnp.int32(0), blank, _candidate(problem, blank)._replace(x=x0), blank.status)
    return lax.while_loop(lambda carry: carry.turn < 2, one_turn, first).kept


def _by_nonsmooth_method(
    settings: Settings, problem: Problem, x0: Array, stopped: Outcome, last_step: Array, live: Array
) -> tuple[Candidate, Account, Array]:
    method = NonsmoothBFGS()

    def attempt(last: Any) -> Any:
        number, lowest, account, _ = last
        is_from_x0, nudge = (jnp.array(column)[number] for column in zip(*_ATTEMPTS, strict=True))
        x, left = jnp.where(is_from_x0, x0, lowest.x), last_step - account.steps
        end = account.steps + jnp.where(number + 1 < len(_ATTEMPTS), left // 3, left)
        run, own = (
            first_run(settings, method, problem, x0, account, end),
            replace(problem, live=live),
        )
        run = run._replace(bar=jnp.nan, is_resumed=True)
        found = descend(
            run,
            own,
            method.nudged(own, x, nudge.astype(x.dtype), nudge == 0),
            unbegun(run, own, x, account),
        )
        new = found.ending.returned._replace(multipliers=None)
        lowest = select(is_better(new, lowest), new, lowest)
        return number + 1, lowest, found.account, found.ending.status

    first = jnp.int32(0), _candidate(problem, stopped), stopped.account, stopped.status
    is_over = lambda status: (status == Status.UNBOUNDED) | (status == Status.STOPPED)
    goes_on = lambda last: live & (last[0] < len(_ATTEMPTS)) & ~is_over(last[3])
    return lax.while_loop(goes_on, attempt, first)[1:]


def _concluded(problem: Problem, old: _Carry, new: Outcome) -> Outcome:
    """The method's second outcome, unless the point that it was given is lower."""
    point, lowest = new.point, old.lowest
    accuracy = jnp.where(new.status == Status.CONVERGED, problem.tol * point.scale, 0)
    is_lower = is_better(_candidate(problem, new)._replace(value=point.value - accuracy), lowest)
    given: dict[str, Any] = {"x": lowest.x, "value": lowest.value, "violation": lowest.violation}
    given |= {"rows": problem.rows(lowest.x), "error": lowest.error, "is_optimal": False}
    is_open = (~is_lower & (new.status != Status.STOPPED)) | _has_given_up(new)
    is_infeasible = (new.status == Status.INFEASIBLE) & ~lowest.is_feasible
    status = first_of({Status.INFEASIBLE: is_infeasible}, old.status)
    has_gained = (
        is_better(lowest, _candidate(problem, old.kept)) & (lowest.x != old.kept.point.x).any()
    )
    cause = first_of({Cause.KINK: has_gained}, old.kept.cause)
    if problem.uses("eig"):  # where two meet, their slope is infinite, which looks like a jump
        cause = first_of({Cause.EIGENVALUES: (cause == Cause.KINK) | (cause == Cause.EDGE)}, cause)
    cause = first_of({Cause.NONE: is_infeasible | (status == Status.UNBOUNDED)}, cause)
    return new._replace(
        point=select(is_lower, point, point._replace(**given)),
        status=jnp.where(is_open, status, new.status),
        cause=jnp.where(is_open, cause, new.cause),
    )


def _has_given_up(outcome: Outcome) -> Array:
    statuses = Status.STALLED, Status.MAX_STEPS, Status.INFEASIBLE
    return jnp.any(outcome.status == jnp.array(statuses, jnp.int32))


def _candidate(problem: Problem, outcome: Outcome) -> Candidate:
    point = outcome.point
    is_feasible = (point.violation <= problem.tol) | (outcome.status == Status.CONVERGED)
    return Candidate(point.x, point.value, point.violation, 1 + 0 * point.value, is_feasible)
