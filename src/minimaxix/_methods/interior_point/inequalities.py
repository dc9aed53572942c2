"""With many inequalities: a working set of them, kept as that of the components is.

Inequalities have units of their own, so they are ranked by their scaled value: the value over
the size of the row's slopes at the start.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._model.problem import Problem
from ..._model.subset import Subset, inequality_sizes, working_counts
from .barrier import Barrier, Iterate
from .exchange import ENTERING_SLACK, TURNOVER, URGENT, highest_of_stretches, spread_over
from .scaling import penalty_multiplier


def first_working_set(problem: Problem, x: Array) -> tuple[Array, Array, Array | None]:
    """The first working set, the sizes of all the rows, and for a warm start its multipliers."""
    count, warm = working_counts(problem)[1] // 2, problem.warm_multipliers
    sizes, c = inequality_sizes(problem, x, jnp.maximum(jnp.abs(x), 1)), problem.evaluate(1, x)
    # A row without a slope here may have one later, and its value is then all that tells its units.
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.isfinite(c) & (c != 0), jnp.abs(c), 1))
    sample = spread_over(c > -jnp.inf, count, x.dtype)
    if warm is None:
        return (
            jnp.concatenate([highest_of_stretches(_scaled(c, sizes), count), sample]),
            sizes,
            None,
        )
    multipliers = problem.split(warm)[1]
    chosen = jnp.concatenate([lax.top_k(multipliers * sizes, count)[1], sample])
    copies = jnp.zeros_like(multipliers).at[chosen].add(1)
    return chosen, sizes, multipliers[chosen] / copies[chosen]


def exchange(
    subset: Subset, iterate: Iterate, c: Array, sizes: Array
) -> tuple[Iterate, Array, Array]:
    """The iterate and the chosen inequalities, once the most violated have replaced the idlest.

    `c` holds all the inequalities at the iterate. The third result is `Subset.limits`.
    """
    chosen, barrier, rows = subset.inequalities, Barrier(subset), subset.rows(iterate.x)
    assert chosen is not None
    count, first = chosen.size // TURNOVER, subset.n_components
    own = slice(first, first + chosen.size)
    slacks = barrier.slacks(iterate, rows, jnp.max(rows[:first]))
    widths, duals = iterate.widths[: chosen.size], iterate.duals[own]
    # The widths have followed x since the start, and the sizes have not.
    drift = jnp.sum(duals * widths) / jnp.sum(duals * sizes[chosen])
    all_scaled = _scaled(c, sizes)
    candidates, old = highest_of_stretches(all_scaled, count), all_scaled[chosen] / drift
    scaled = jnp.where(jnp.isin(candidates, chosen), -jnp.inf, all_scaled[candidates] / drift)
    scaled, order = lax.top_k(scaled, count)
    candidates = candidates[order]
    leaving = lax.top_k(-(duals * widths / slacks[own] * widths)[: chosen.size // 2], count)[1]

    level = jnp.max(old, initial=0)
    waiting = scaled[0] - level
    # While the chosen rows are violated about as much, lowering them comes first.
    enters = (waiting > level + URGENT * iterate.elastic_slack) & (scaled > old[leaving])
    excess = jnp.where(enters[0], waiting, 0)
    elastic_slack = jnp.maximum(iterate.elastic_slack, ENTERING_SLACK * excess)
    price = penalty_multiplier(barrier, iterate.duals, iterate.widths) * excess
    mu = (jnp.sum(slacks * iterate.duals) + price) / barrier.count
    new_widths = drift * sizes[candidates]
    new_duals = mu / (new_widths * (elastic_slack + level + excess - scaled))

    def swapped(array: Array, new: Array, offset: int = 0) -> Array:
        return array.at[offset + leaving].set(jnp.where(enters, new, array[offset + leaving]))

    iterate = iterate._replace(
        duals=swapped(iterate.duals, new_duals, first),
        widths=swapped(iterate.widths, new_widths),
        elastic_slack=elastic_slack,
    )
    # The chosen rows may leave x free to run far away. A step may double the violation of the
    # others and add a width, which is enough to show which of them matter.
    ceiling = 2 * jnp.maximum(level, scaled[0]) + 1
    return iterate, swapped(chosen, candidates), ceiling * drift * sizes


def _scaled(c: Array, sizes: Array) -> Array:
    return jnp.where(jnp.isnan(c), jnp.inf, c / sizes)  # so that a NaN is chosen, and reported
