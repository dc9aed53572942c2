"""With many components: step on a working set of them, and exchange it against all the others.

The barrier sees a fixed number of components, so neither its linear algebra nor its count of
steps grows with their total. Half are a fixed sample, which keeps x from straying where nothing
watches. In the other half, before each step, the components that have risen to the top replace
those that matter least. The KKT check still sees the highest of them all.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.products import probe
from ..._linalg.stacks import join
from ..._model.problem import Problem
from ..._optimality.report import DenseJacobian, Report
from ..._tracing.selection import select
from .barrier import Barrier, Iterate, Memory, unit
from .dense import DenseModel
from .start import first_iterate, first_memory
from .step import step


class State(NamedTuple):
    iterate: Iterate
    memory: Memory
    chosen: Array


def working_size(problem: Problem) -> int:
    """Room for the sample, the n + 1 components that can be active, and their neighbours."""
    return 16 * max(problem.n + 1, 16)


def has_many_components(problem: Problem) -> bool:
    return problem.n_components > 4 * working_size(problem)


@dataclass(frozen=True)
class Subset(Problem):
    """A problem with only the `chosen` components of `whole`, in which an index may repeat.

    The others must stay under `ceiling`, so that a search cannot step across a pole between them.
    """

    whole: Problem
    chosen: Array
    ceiling: Array | float

    @classmethod
    def of(cls, whole: Problem, chosen: Array, ceiling: Array | float = jnp.inf) -> "Subset":
        fields: dict[str, Any] = {**vars(whole), "mirror": None}
        if whole.warm_multipliers is not None:
            weights, *others = whole.split(whole.warm_multipliers)
            copies = jnp.zeros_like(weights).at[chosen].add(1)
            fields["warm_multipliers"] = join([weights[chosen] / copies[chosen], *others])
        return cls(**fields, whole=whole, chosen=chosen, ceiling=ceiling)

    @property
    def n_components(self) -> int:
        return self.chosen.size

    def evaluate(self, index: int, x: Array) -> Array:
        if index > 0:
            return super().evaluate(index, x)
        indices = self.chosen % self.programs[0].output.size
        outputs = select(self.programs[0], self.constants[0], x, indices)
        return _components(self.whole, outputs, self.chosen)

    def trial_rows(self, x: Array) -> Array:
        """NaN if a component that is left out lies above both `ceiling` and the chosen ones."""
        f = self.whole.evaluate(0, x)
        if self.whole.mirror is not None:
            f = jnp.maximum(f, self.whole.mirror * f)
        limit = jnp.maximum(self.ceiling, jnp.max(f[self.chosen % f.size]))
        return jnp.where(jnp.all(f <= limit), self.rows(x), jnp.nan)


def init(problem: Problem, x: Array) -> State:
    count = working_size(problem) // 2
    if problem.warm_multipliers is None:
        pool = _peaks(problem, problem.evaluate(0, x), count)
    else:
        pool = lax.top_k(problem.split(problem.warm_multipliers)[0], count)[1]
    subset = Subset.of(problem, jnp.concatenate([pool, _sample(problem, x, count)]))
    differentiate = lambda x: DenseJacobian(subset.jacobian(x))
    iterate = first_iterate(Barrier(subset), differentiate, x)
    return State(iterate, first_memory(iterate.x), subset.chosen)


def step_and_exchange(problem: Problem, state: State) -> tuple[State, Report]:
    outputs = problem.evaluate(0, state.iterate.x)
    candidates = _peaks(problem, outputs, state.chosen.size // 4)
    heights = _components(problem, outputs[candidates % outputs.size], candidates)
    iterate, chosen = _exchange(
        Subset.of(problem, state.chosen), state.iterate, candidates, heights
    )
    f = iterate.rows[: chosen.size]
    subset = Subset.of(problem, chosen, jnp.max(f) + iterate.lift + _margin(f))
    barrier = Barrier(subset)
    model = DenseModel.at(subset, iterate.x, barrier.multipliers(iterate.duals, iterate.scales))
    iterate, memory, report = step(barrier, model, iterate, state.memory)
    report = replace(report, chosen=chosen, highest=jnp.max(heights))
    return State(iterate, memory, chosen), report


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
    direction = probe(x.size, x.dtype) * unit(x)
    slopes = jnp.abs(problem.split(problem.jacobian_product(x, direction))[0])
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    rank = jnp.cumsum(slopes >= jnp.mean(slopes) / 1000, dtype=jnp.int32)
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


def _exchange(
    subset: Subset, iterate: Iterate, candidates: Array, heights: Array
) -> tuple[Iterate, Array]:
    barrier, chosen, count = Barrier(subset), subset.chosen, candidates.size
    slacks = barrier.slacks(iterate)
    gap = jnp.sum(slacks * iterate.duals)
    (weights, *others), (f, *constraints) = barrier.split(iterate.duals), subset.split(iterate.rows)

    is_new = ~jnp.isin(candidates, chosen)
    heights, order = lax.top_k(jnp.where(is_new, heights, -jnp.inf), count)
    leaving = lax.top_k(-(weights / barrier.split(slacks)[0])[: chosen.size // 2], count)[1]
    # An excess well within the gap can wait, and near the end leaves the duals in peace.
    excess = heights[0] - jnp.max(f)
    lowest = jnp.maximum(jnp.max(f) - jnp.minimum(excess, _margin(f)), f[leaving])
    enters = (excess > gap / 10) & (heights > lowest)
    swapped = lambda old, new: old.at[leaving].set(jnp.where(enters, new, old[leaving]))

    excess = jnp.where(enters[0], excess, 0)
    lift = jnp.maximum(iterate.lift, excess / 100)
    mu = (gap + excess + lift - iterate.lift) / barrier.count
    weights = swapped(weights, mu / (lift + heights[0] - heights))
    duals = join([weights, *others]) / jnp.sum(weights)
    rows = join([swapped(f, heights), *constraints])
    return replace(iterate, rows=rows, lift=lift, duals=duals), swapped(chosen, candidates[order])
