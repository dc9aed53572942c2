"""The exchange of working sets before each step, which keeps the iterate near the central path.

The barrier sees a fixed number of rows, so neither its linear algebra nor its count of steps grows
with their total. Inequalities have units of their own, and are ranked by their value over the size
of their slopes at the start.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.batches import replaced_if
from ..._linalg.stacks import cut, join
from ..._model.problem import Problem
from ..._terms.cones import FUN, INEQ
from .barrier import Barrier, Iterate
from .scaling import penalty_multiplier

# An excess below this share of the gap can wait, which near the end leaves the duals undisturbed.
_URGENT = 0.1
# A row enters with a slack of at least this share of its excess.
_ENTERING_SLACK = 0.01


class Choice(NamedTuple):
    chosen: Array  # for `Problem.restricted`
    sizes: Array | None  # of all the inequalities, if some are chosen


def first(problem: Problem, x: Array) -> tuple[Choice, Array | None]:
    """The first working sets, and for a warm start the multipliers of their rows."""
    counts, warm = problem.working_counts, problem.warm_multipliers
    sets = _sets(problem.restricted(jnp.zeros(sum(counts), jnp.int32)))
    weights, of_ineq, of_eq = (None,) * 3 if warm is None else problem.split(warm)
    components = inequalities = jnp.zeros(0, jnp.int32)
    sizes = None
    if counts[FUN]:
        components, weights = sets[FUN].first(
            sets[FUN].outputs(x), sets[FUN].responding(x), weights
        )
    if counts[INEQ]:
        c, sizes = sets[INEQ].outputs(x), sets[INEQ].changes(x, jnp.maximum(jnp.abs(x), 1))
        # A row without a slope here may have one later, and then only its value tells its units.
        sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.isfinite(c) & (c != 0), jnp.abs(c), 1))
        inequalities, of_ineq = sets[INEQ].first(_scaled(c, sizes), c > -jnp.inf, of_ineq, sizes)
    parts = [part for part in (weights, of_ineq, of_eq) if part is not None]
    return Choice(join([components, inequalities]), sizes), join(parts) if parts else None


def all_outputs(view: Problem, x: Array) -> list[Any]:
    """Of `fun` and of `ineq`, if it has a working set."""
    each = zip(_sets(view), view.working_counts, strict=False)
    return [working.outputs(x) if count else None for working, count in each]


def untried(view: Problem) -> tuple[Array, Any]:
    """The first `Iterate.tried`."""
    nowhere = jnp.full(view.n, jnp.nan, view.dtype)
    return nowhere, jax.tree.map(jnp.zeros_like, jax.eval_shape(all_outputs, view, nowhere))


def renewed(problem: Problem, iterate: Iterate, old: Choice) -> tuple[Iterate, Choice, Problem]:
    """The iterate, the choice and the problem on it, after the exchange."""
    view, chosen = problem.restricted(old.chosen), list(cut(old.chosen, *problem.working_counts))
    limits: list[dict[str, Any]] = [{}, {}, {}]
    if iterate.tried is None:
        outputs = all_outputs(view, iterate.x)
    else:  # the line search has nearly always made this pass over all the rows
        is_new = jnp.any(iterate.tried[0] != iterate.x)
        outputs = replaced_if(is_new, partial(all_outputs, view), iterate.x, iterate.tried[1])
        iterate = iterate._replace(tried=(iterate.x, outputs))
    if chosen[FUN].size:
        iterate, chosen[FUN], limits[FUN] = _exchange_components(view, iterate, outputs[FUN])
    if old.sizes is not None:
        view = problem.restricted(join(chosen))
        given = view, iterate, outputs[INEQ], old.sizes
        iterate, chosen[INEQ], limits[INEQ] = _exchange_inequalities(*given)
    view = problem.restricted(join(chosen))
    each = zip(view.groups, limits, strict=True)
    groups = tuple((replace(g[0], **own),) if own else g for g, own in each)  # type: ignore[type-var]
    return iterate, old._replace(chosen=join(chosen)), replace(view, groups=groups)


def _exchange_components(
    view: Problem, iterate: Iterate, outputs: Array
) -> tuple[Iterate, Array, dict[str, Any]]:
    """The components that have risen to the top replace those that matter least."""
    working, count = _sets(view)[FUN], Barrier(view).count
    f = working.rows(outputs, working.chosen)
    top, weights = jnp.max(f), iterate.duals[: f.size]
    slacks = iterate.epigraph_slack + (top - f)
    gap = jnp.sum(slacks * weights) * count / f.size
    candidates, heights, leaving = working.candidates(outputs, weights / slacks)

    # The margin is half the way from the highest chosen row down to the middle of the sample.
    excess, margin = heights[0] - top, (top - jnp.mean(f[f.size // 2 :])) / 2
    lowest = jnp.maximum(top - jnp.minimum(excess, margin), f[leaving])
    enters = (excess > _URGENT * gap) & (heights > lowest)
    excess = jnp.where(enters[0], excess, 0)
    slack = jnp.maximum(iterate.epigraph_slack, _ENTERING_SLACK * excess)
    mu = (gap + excess + slack - iterate.epigraph_slack) / count
    duals = _swapped(iterate.duals, leaving, enters, mu / (slack + heights[0] - heights))
    iterate = iterate._replace(epigraph_slack=slack, duals=duals / jnp.sum(duals[: f.size]))
    ceiling = top + excess + slack + margin + excess / 2
    return iterate, _swapped(working.chosen, leaving, enters, candidates), {"ceiling": ceiling}


def _exchange_inequalities(
    view: Problem, iterate: Iterate, c: Array, sizes: Array
) -> tuple[Iterate, Array, dict[str, Any]]:
    """The most violated inequalities replace those that matter least."""
    working, barrier, rows = _sets(view)[INEQ], Barrier(view), view.rows(iterate.x)
    chosen, first = working.chosen, view.n_components
    own = slice(first, first + chosen.size)
    slacks = barrier.slacks(iterate, rows, jnp.max(rows[:first]))
    widths, duals = iterate.widths[: chosen.size], iterate.duals[own]
    # The widths have followed x since the start, and the sizes have not.
    sizes *= jnp.sum(duals * widths) / jnp.sum(duals * sizes[chosen])
    scaled = _scaled(c, sizes)
    candidates, heights, leaving = working.candidates(scaled, duals * widths / slacks[own] * widths)

    level = jnp.max(scaled[chosen], initial=0)
    waiting = heights[0] - level
    # While the chosen rows are violated about as much, lowering them comes first.
    enters = (waiting > level + _URGENT * iterate.elastic_slack) & (
        heights > scaled[chosen[leaving]]
    )
    excess = jnp.where(enters[0], waiting, 0)
    elastic_slack = jnp.maximum(iterate.elastic_slack, _ENTERING_SLACK * excess)
    price = penalty_multiplier(barrier, iterate.duals, iterate.widths) * excess
    mu = (jnp.sum(slacks * iterate.duals) + price) / barrier.count
    new_duals = mu / (sizes[candidates] * (elastic_slack + level + excess - heights))
    iterate = iterate._replace(
        duals=_swapped(iterate.duals, first + leaving, enters, new_duals),
        widths=_swapped(iterate.widths, leaving, enters, sizes[candidates]),
        elastic_slack=elastic_slack,
    )
    # The chosen rows may leave x free to run far away. A step may double the violation of the
    # others and add a width, which is enough to show which of them matter.
    ceiling = 2 * jnp.maximum(level, heights[0]) + 1
    limits = {"ceiling": ceiling, "units": sizes, "largest": jnp.max(c)}
    return iterate, _swapped(chosen, leaving, enters, candidates), limits


def _sets(view: Problem) -> list[Any]:
    """For each part that has one, its `WorkingSet`."""
    return [group and group[0] for group in view.groups]


def _swapped(array: Array, places: Array, enters: Array, new: Array) -> Array:
    return array.at[places].set(jnp.where(enters, new, array[places]))


def _scaled(c: Array, sizes: Array) -> Array:
    return jnp.where(jnp.isnan(c), jnp.inf, c / sizes)  # so that a NaN is chosen, and reported
