"""With many components: step on a working set of them, and exchange it against all the others.

The barrier sees a fixed number of components, so neither its linear algebra nor its count of
steps grows with their total. Half are a fixed sample, which keeps x from straying where nothing
watches. In the other half, before each step, the components that have risen to the top replace
those that matter least. The KKT check still sees the highest of them all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.products import probe
from ..._linalg.stacks import join
from ..._model.problem import Problem
from ..._model.subset import Subset
from .barrier import Barrier, Iterate

# Slots for each of the n + 1 components that can be active: for the sample and its neighbours.
_SLOTS = 16
# A working set pays once the components are this many times as many.
_WORTHWHILE = 4
# A component responds to x if its slope is at least this share of the mean.
_RESPONSIVE = 1e-3
# An excess below this share of the gap can wait, and near the end leaves the duals in peace.
_URGENT = 0.1
# A component enters with a slack of at least this share of its excess.
_ENTERING_SLACK = 0.01


def working_size(problem: Problem) -> int:
    return _SLOTS * max(problem.n + 1, _SLOTS)


def has_many_components(problem: Problem) -> bool:
    return problem.n_components > _WORTHWHILE * working_size(problem)


def first_working_set(problem: Problem, x: Array) -> tuple[Array, Array | None]:
    """The first working set, and for a warm start the multipliers of its rows."""
    count, warm = working_size(problem) // 2, problem.warm_multipliers
    sample = _sample(problem, x, count)
    if warm is None:
        return jnp.concatenate([_peaks(problem, problem.evaluate(0, x), count), sample]), None
    weights, *others = problem.split(warm)
    chosen = jnp.concatenate([lax.top_k(weights, count)[1], sample])
    copies = jnp.zeros_like(weights).at[chosen].add(1)
    return chosen, join([weights[chosen] / copies[chosen], *others])


def exchange(problem: Problem, iterate: Iterate, chosen: Array) -> tuple[Iterate, Array, Array]:
    """The iterate and the working set after the exchange, and the ceiling for the others."""
    outputs, count = problem.evaluate(0, iterate.x), chosen.size // 4
    candidates = _peaks(problem, outputs, count)
    heights = _components(problem, outputs[candidates % outputs.size], candidates)
    f = _components(problem, outputs[chosen % outputs.size], chosen)
    barrier, top, weights = Barrier(Subset.of(problem, chosen)), jnp.max(f), iterate.duals[: f.size]
    slacks = iterate.epigraph_slack + (top - f)
    gap = jnp.sum(slacks * weights) * barrier.count / f.size

    is_new = ~jnp.isin(candidates, chosen)
    heights, order = lax.top_k(jnp.where(is_new, heights, -jnp.inf), count)
    leaving = lax.top_k(-(weights / slacks)[: chosen.size // 2], count)[1]
    excess, margin = heights[0] - top, _margin(f)
    lowest = jnp.maximum(top - jnp.minimum(excess, margin), f[leaving])
    enters = (excess > _URGENT * gap) & (heights > lowest)
    swapped = lambda old, new: old.at[leaving].set(jnp.where(enters, new, old[leaving]))

    excess = jnp.where(enters[0], excess, 0)
    slack = jnp.maximum(iterate.epigraph_slack, _ENTERING_SLACK * excess)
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
    rank = jnp.cumsum(slopes >= _RESPONSIVE * jnp.mean(slopes), dtype=jnp.int32)
    # The offsets within the stretches share no period with any grid.
    places = (np.arange(count) + np.arange(count) * (5**0.5 - 1) / 2 % 1) / count
    wanted = (places.astype(x.dtype) * rank[-1]).astype(rank.dtype)
    return jnp.searchsorted(rank, wanted, side="right").astype(jnp.int32)


def _peaks(problem: Problem, outputs: Array, count: int) -> Array:
    """The index of the highest component in each of `count` stretches."""

    def within(f: Array, count: int) -> Array:
        length = f.size // count
        last = (count - 1) * length  # this one takes the remainder
        peaks = jnp.argmax(f[:last].reshape(count - 1, length), axis=1)
        peaks = jnp.append(peaks, jnp.argmax(f[last:])) + length * jnp.arange(count)
        return peaks.astype(jnp.int32)

    if problem.mirror is None:
        return within(outputs, count)
    mirrored = within(problem.mirror * outputs, count // 2) + outputs.size
    return jnp.concatenate([within(outputs, count // 2), mirrored])
