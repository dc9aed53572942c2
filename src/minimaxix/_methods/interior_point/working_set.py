"""The working sets of the components and of the inequalities, as one."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.stacks import join
from ..._model.problem import Problem
from ..._model.subset import Subset, working_counts
from . import exchange, inequalities
from .barrier import Iterate


class WorkingSet(NamedTuple):
    chosen: Array  # as `Subset.of` takes it
    sizes: Array | None  # of all the inequalities, if some are chosen


def first(problem: Problem, x: Array) -> tuple[WorkingSet, Array | None]:
    """The first working set, and for a warm start the multipliers of its rows."""
    (n_components, n_ineq), warm = working_counts(problem), problem.warm_multipliers
    components = rows = jnp.zeros(0, jnp.int32)
    weights, of_ineq, of_eq = (None,) * 3 if warm is None else problem.split(warm)
    sizes = None
    if n_components:
        components, weights = exchange.first_working_set(problem, x)
    if n_ineq:
        rows, sizes, of_ineq = inequalities.first_working_set(problem, x)
    parts = [part for part in (weights, of_ineq, of_eq) if part is not None]
    return WorkingSet(join([components, rows]), sizes), join(parts) if parts else None


def renewed(
    problem: Problem, iterate: Iterate, old: WorkingSet
) -> tuple[Iterate, WorkingSet, Problem]:
    """The iterate, the working set and its problem, after the exchange that precedes a step."""
    chosen, count, ceiling = old.chosen, working_counts(problem)[0], jnp.array(jnp.inf)
    if count:
        iterate, components, ceiling = exchange.exchange(Subset.of(problem, chosen), iterate)
        chosen = join([components, chosen[count:]])
    largest = limits = None
    if old.sizes is not None:
        c = problem.evaluate(1, iterate.x)
        subset = Subset.of(problem, chosen)
        iterate, rows, limits = inequalities.exchange(subset, iterate, c, old.sizes)
        chosen, largest = join([chosen[:count], rows]), jnp.max(c)
    view = replace(Subset.of(problem, chosen, ceiling), largest=largest, limits=limits)
    return iterate, old._replace(chosen=chosen), view
