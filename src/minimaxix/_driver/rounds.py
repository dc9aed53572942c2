"""The loop of rounds, for terms that search: solve on their samples, search, and exchange."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import staging
from .._linalg.products import finite
from .._linalg.stacks import join
from .._linalg.trees import select
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._optimality.verdict import first_of
from .._status import Cause, Status
from .._terms.cones import FUN
from .._terms.term import Round, Searched
from .guards import guarded, guards_of, unguarded
from .hard_kinks import solve_finite
from .planning import Phase, Plan, Searches, Traits, first_plan, next_plan
from .records import Account, Outcome, Settings
from .stopping import nonfinite_parts

# One finite solve may take this share of the steps, or this many: its samples may be to blame.
_SHARE_OF_STEPS, _FEWEST_STEPS = 8, 100


class _Carry(NamedTuple):
    plan: Plan
    states: list[Any]
    multipliers: Array  # for the samples in `states`
    outcome: Outcome  # of the last finite solve, with the account of all


def run(settings: Settings, problem: Problem, x0: Array, max_steps: Array) -> Outcome:
    """Solve a problem. Unless a term searches, one finite solve does that."""
    solve = _in_rounds if problem.searched else solve_finite
    outcome = solve(settings, problem, x0, Account.opened(settings, x0), max_steps)
    if problem.watch is None:
        return outcome
    cause = problem.watch.cause(outcome.status)
    return outcome._replace(cause=jnp.where(outcome.status == Status.STOPPED, cause, outcome.cause))


def _in_rounds(
    settings: Settings, problem: Problem, x0: Array, account: Account, max_steps: Array
) -> Outcome:
    solve, warm = _finite_solver(settings, problem, max_steps), problem.warm_multipliers

    plan = first_plan(problem.clip(x0), problem.is_warm, _may_be_rough(settings, problem))
    has_guards = bool(jax.eval_shape(partial(guards_of, settings, problem), plan))
    needs_models = any(term.needs_models for term in problem.searched)
    traits = Traits(~problem.is_warm, needs_models, has_guards)

    def one_round(old: _Carry) -> _Carry:
        outcome, x, rows = solve(old.plan, old.states, old.multipliers, old.outcome.account)
        solves = old.plan.solves
        outcome = select(solves, outcome, old.outcome)
        multipliers = finite(jnp.where(solves, outcome.point.multipliers, old.multipliers))
        now = problem.with_states(old.states)
        given = x, rows, multipliers, outcome.point.scale, old.plan
        now, rounds, found = _search(now, *given)

        is_stopped, spent = _polled(problem, found.excess)
        plan = next_plan(old.plan, outcome, found, is_stopped, traits, problem.tol, max_steps)
        states, signed = [], []
        for term, solved in zip(now.terms, rounds, strict=True):
            own = solved.multipliers
            if isinstance(term, Searched):
                term, own = term.exchanged(solved, plan.advice)
                states.append(term.state)
            signed.append(own)
        multipliers = problem.cones.unfolded(problem.by_part(signed))
        outcome = outcome._replace(account=outcome.account.charged(spent))
        return _Carry(plan, states, multipliers, outcome)

    multipliers = jnp.zeros(problem.n_rows, x0.dtype) if warm is None else warm
    shapes = solve.eval_shape(plan, problem.states, multipliers, account)[0]
    blank = jax.tree.map(jnp.zeros_like, shapes)._replace(account=account)
    first = _Carry(plan, problem.states, multipliers, blank)
    last = lax.while_loop(lambda carry: carry.plan.phase != Phase.ENDED, one_round, first)
    return _conclude(problem.with_states(last.states), last)


def _may_be_rough(settings: Settings, problem: Problem) -> bool:
    """Not where a step's estimate says little, as at kinks, or models need exact multipliers."""
    needs_models = any(term.needs_models for term in problem.searched)
    has_kinks = settings.has_hard_kinks or any(term.is_softenable for term in problem.terms)
    return settings.method._resumes_quickly and not (has_kinks or needs_models)


def _finite_solver(settings: Settings, problem: Problem, max_steps: Array) -> Any:
    """A function that gives the outcome of a finite solve, if one is planned, its x and rows."""
    run_loop = jax.jit(partial(solve_finite, settings))  # its shapes and its use share one trace

    @jax.jit
    def solve(plan: Plan, states: list[Any], multipliers: Array, account: Account) -> Any:
        now, is_cold = problem.with_states(states), plan.phase == Phase.SOLVE_COLD
        finite = now.with_terms(t.fused(t) if isinstance(t, Searched) else t for t in now.terms)
        rough_tol = plan.rough_tol if _may_be_rough(settings, problem) else None
        finite = replace(finite, warm_multipliers=multipliers, is_cold=is_cold, rough_tol=rough_tol)
        steps = jnp.maximum(max_steps // _SHARE_OF_STEPS, _FEWEST_STEPS)
        last_step = account.steps + jnp.minimum(steps, max_steps - account.steps)
        given = guarded(finite, guards_of(settings, now, plan)), plan.x, account, last_step
        blank = jax.tree.map(jnp.zeros_like, run_loop.eval_shape(*given))
        outcome = lax.cond(plan.solves, lambda: run_loop(*given), lambda: blank)
        x = jnp.where(plan.solves, outcome.point.x, plan.x)
        return unguarded(finite, outcome), x, finite.rows(x)

    return solve


def _polled(problem: Problem, after: Array) -> tuple[Array, Array]:
    """Whether the solve has been stopped from outside, and the evaluations outside its steps."""
    once = Evaluations(values=1).packed()
    if problem.handle is None:
        return jnp.array(False), once
    is_stopped, calls = problem.handle.poll(after)
    return is_stopped, calls if any(term.is_on_host for term in problem.terms) else once


def _rounds(
    problem: Problem, x: Array, rows: Array, multipliers: Array, level: Array, scale: Array
) -> list[Round]:
    """What each term is told."""
    cones, in_fun = problem.cones, len(problem.groups[FUN])
    parts = cones.outputs(rows), cones.folded(multipliers), cones.is_absolute()
    each = enumerate(zip(*map(problem.by_term, parts), strict=True))
    return [
        Round(x, f, z, a, level if i < in_fun else None, scale, problem.tol)
        for i, (f, z, a) in each
    ]


@staging.inlined
def _search(
    problem: Problem, x: Array, rows: Array, multipliers: Array, scale: Array, plan: Plan
) -> tuple[Problem, list[Round], Searches]:
    """Let every term search at x. `scale` is that of F, or 0 if it is unknown."""
    biases = (
        t.bias(x) if isinstance(t, Searched) else jnp.zeros(t.size, x.dtype) for t in problem.terms
    )
    rows -= join(problem.cones.mirrored(problem.by_part(biases)))
    value = level = jnp.max(rows[: problem.n_components])
    rounds = _rounds(problem, x, rows, multipliers, level, jnp.where(scale > 0, scale, abs(level)))
    terms, violation, excess = [], problem.violation(x, rows), jnp.zeros((), x.dtype)
    for term, solved in zip(problem.terms, rounds, strict=True):
        if isinstance(term, Searched):
            solved = solved._replace(is_final=plan.phase == Phase.MEASURE_BEST)
            term, highest, own = term.searched(solved, plan.is_thorough)
            excess = jnp.maximum(excess, own)
            if solved.level is None:
                violation = jnp.maximum(violation, highest)
            else:
                value = jnp.maximum(value, highest)
        terms.append(term)
    is_finite = (value < jnp.inf) & (violation < jnp.inf) & jnp.all(jnp.isfinite(x))
    found = Searches(x, level, value, violation, jnp.where(is_finite, excess, jnp.inf))
    return problem.with_terms(terms), rounds, found


@staging.inlined
def _conclude(problem: Problem, last: _Carry) -> Outcome:
    """The outcome of the last finite solve, carried over to the last point and its samples."""
    (plan, _, multipliers, outcome), cones = last, problem.cones
    x, value, violation, error = plan.latest[:4]
    rows = problem.rows(x)
    rounds = _rounds(problem, x, rows, multipliers, value, outcome.point.scale)
    states, flags, has_fault = [], [], jnp.array(False)
    were_active = problem.by_term(cones.any_row(outcome.point.active))
    for term, solved, active in zip(problem.terms, rounds, were_active, strict=True):
        if isinstance(term, Searched):
            term, active, is_faulty = term.concluded(solved)
            states.append(term.state)
            has_fault |= is_faulty
        flags.append(active)
    is_stopped = plan.status == Status.STOPPED  # then a black box has not given every row
    highest = lambda known, new: jnp.where(is_stopped, known, jnp.maximum(known, new))
    point = outcome.point._replace(
        x=x,
        rows=rows,
        multipliers=multipliers,
        value=highest(value, jnp.max(rows[: problem.n_components])),
        violation=highest(violation, problem.violation(x, rows)),
        error=error,
        active=join(map(jnp.tile, problem.by_part(flags, bool), cones.copies)),
    )
    gave_up = (plan.status == Status.STALLED) | (plan.status == Status.MAX_STEPS)
    cause = jnp.where(plan.status == outcome.status, outcome.cause, Cause.NONE)
    cause = first_of({Cause.POLE: gave_up & plan.has_met_pole}, cause)
    nonfinite = nonfinite_parts(problem, x, rows)
    # The first key only keeps its place: a start that is not finite is blamed before a term.
    at_start = first_of({Cause.X0: False, Cause.TERM: has_fault} | nonfinite, cause)
    cause = jnp.where(plan.status == Status.NONFINITE, at_start, cause)
    account = outcome.account.charged(_polled(problem, rows)[1])
    return Outcome(point, plan.status, cause, account, outcome.softness, states)
