"""A term's guards: inequalities that the user never sees, which keep a finite solve from poles."""

from dataclasses import replace

import jax.numpy as jnp

from .._linalg.stacks import join
from .._model.problem import Problem
from .._terms.cones import EQ, FUN
from .._terms.term import Term
from .planning import Plan
from .records import Outcome, Settings


def guards_of(settings: Settings, problem: Problem, plan: Plan) -> list[Term]:
    """A sparse system and a working set of inequalities have been planned without any."""
    if not settings.method._takes_guards or problem.structure or problem.working_counts[1]:
        return []
    guards = (term.guard(plan.x, plan.is_guarded) for term in problem.searched)
    return [guard for guard in guards if guard is not None]


def guarded(problem: Problem, guards: list[Term]) -> Problem:
    if not guards:
        return problem
    (fun, ineq, eq), count = problem.groups, sum(guard.size for guard in guards)
    sizes = problem.cones.sizes[FUN], problem.n_ineq + count, problem.cones.sizes[EQ]
    assert problem.warm_multipliers is not None
    f, c, h = problem.split(problem.warm_multipliers)
    return replace(
        problem,
        groups=(fun, (*ineq, *guards), eq),
        cones=replace(problem.cones, sizes=sizes),
        warm_multipliers=join([f, jnp.pad(c, (0, count)), h]),
    )


def unguarded(problem: Problem, outcome: Outcome) -> Outcome:
    """With the rows of `problem` alone."""
    point, first = outcome.point, problem.n_components + problem.n_ineq
    if point.rows.size == problem.n_rows:
        return outcome
    own = lambda rows: jnp.concatenate([rows[:first], rows[len(rows) - problem.n_eq :]])
    names = "rows", "multipliers", "active"
    return outcome._replace(point=point._replace(**{n: own(getattr(point, n)) for n in names}))
