"""With many components: step on a working set of them, and exchange it against all the others.

The barrier sees a fixed number of components, so neither its linear algebra nor its count of
steps grows with their total. Half are a fixed sample, which keeps x from straying where nothing
watches. In the other half, before each step, the components that have risen to the top replace
those that matter least. The KKT check still sees the highest of them all.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.products import probe
from ..._model.problem import Problem
from ..._model.subset import Subset, working_counts
from .barrier import Barrier, Iterate

# A component responds to x if its slope is at least this share of the mean.
_RESPONSIVE = 1e-3
# An excess below this share of the gap can wait, and near the end leaves the duals in peace.
URGENT = 0.1
# A component enters with a slack of at least this share of its excess.
ENTERING_SLACK = 0.01
# One slot in so many may change in a step: half of those outside the sample, so the active stay.
TURNOVER = 4
# Its multiples, modulo 1, share no period with any grid.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def first_working_set(problem: Problem, x: Array) -> tuple[Array, Array | None]:
    """The first working set, and for a warm start its multipliers."""
    count, warm = working_counts(problem)[0] // 2, problem.warm_multipliers
    sample = _sample(problem, x, count)
    if warm is None:
        return jnp.concatenate([_peaks(problem, problem.evaluate(0, x), count), sample]), None
    weights = problem.split(warm)[0]
    chosen = jnp.concatenate([lax.top_k(weights, count)[1], sample])
    copies = jnp.zeros_like(weights).at[chosen].add(1)
    return chosen, weights[chosen] / copies[chosen]


def exchange(subset: Subset, iterate: Iterate) -> tuple[Iterate, Array, Array]:
    """The iterate and the working set after the exchange, and the ceiling for the others."""
    problem, chosen = subset.whole, subset.components
    assert chosen is not None
    outputs, count = problem.evaluate(0, iterate.x), chosen.size // TURNOVER
    candidates = _peaks(problem, outputs, count)
    heights = _components(problem, outputs[candidates % outputs.size], candidates)
    f = _components(problem, outputs[chosen % outputs.size], chosen)
    barrier, top, weights = Barrier(subset), jnp.max(f), iterate.duals[: f.size]
    slacks = iterate.epigraph_slack + (top - f)
    gap = jnp.sum(slacks * weights) * barrier.count / f.size

    is_new = ~jnp.isin(candidates, chosen)
    heights, order = lax.top_k(jnp.where(is_new, heights, -jnp.inf), count)
    leaving = lax.top_k(-(weights / slacks)[: chosen.size // 2], count)[1]
    excess, margin = heights[0] - top, _margin(f)
    lowest = jnp.maximum(top - jnp.minimum(excess, margin), f[leaving])
    enters = (excess > URGENT * gap) & (heights > lowest)
    swapped = lambda old, new: old.at[leaving].set(jnp.where(enters, new, old[leaving]))

    excess = jnp.where(enters[0], excess, 0)
    slack = jnp.maximum(iterate.epigraph_slack, ENTERING_SLACK * excess)
    mu = (gap + excess + slack - iterate.epigraph_slack) / barrier.count
    duals = swapped(iterate.duals, mu / (slack + heights[0] - heights))
    iterate = iterate._replace(epigraph_slack=slack, duals=duals / jnp.sum(duals[: f.size]))
    return iterate, swapped(chosen, candidates[order]), top + excess + slack + margin + excess / 2


def _components(problem: Problem, outputs: Array, indices: Array) -> Array:
    """The components at `indices`, from the outputs of `fun` that they belong to."""
    if problem.mirror is None:
        return outputs
    size = problem.mirror.size
    return jnp.where(indices < size, 1, problem.mirror[indices % size]) * outputs


def _margin(f: Array) -> Array:
    """Half the way from the highest chosen component down to the middle of the sample."""
    return (jnp.max(f) - jnp.mean(f[f.size // 2 :])) / 2


def _sample(problem: Problem, x: Array, count: int) -> Array:
    """Components spread evenly over those that respond to x, which may be few under a mask."""
    direction = probe(x.size, x.dtype) * jnp.maximum(jnp.abs(x), 1)
    slopes = jnp.abs(problem.split(problem.jacobian_product(x, direction))[0])
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return spread_over(slopes >= _RESPONSIVE * jnp.mean(slopes), count, x.dtype)


def spread_over(mask: Array, count: int, dtype: Any) -> Array:
    """`count` indices, spread evenly over those at which `mask` holds."""
    rank = jnp.cumsum(mask, dtype=jnp.int32)
    places = (np.arange(count) + np.arange(count) * _GOLDEN_RATIO % 1) / count
    wanted = (places.astype(dtype) * rank[-1]).astype(rank.dtype)
    return jnp.searchsorted(rank, wanted, side="right").astype(jnp.int32)


def highest_of_stretches(heights: Array, count: int) -> Array:
    """The index of the highest in each of `count` stretches."""
    length = heights.size // count
    last = (count - 1) * length  # this one takes the remainder
    peaks = jnp.argmax(heights[:last].reshape(count - 1, length), axis=1)
    peaks = jnp.append(peaks, jnp.argmax(heights[last:])) + length * jnp.arange(count)
    return peaks.astype(jnp.int32)


def _peaks(problem: Problem, outputs: Array, count: int) -> Array:
    if problem.mirror is None:
        return highest_of_stretches(outputs, count)
    mirrored = highest_of_stretches(problem.mirror * outputs, count // 2) + outputs.size
    return jnp.concatenate([highest_of_stretches(outputs, count // 2), mirrored])
