"""A problem with only some of another's components and inequalities: its working set."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.products import probe, ratio
from .._linalg.stacks import join
from .._tracing.program import Program
from .._tracing.selection import select
from .problem import Problem

# Slots for each of the n + 1 rows that can be active: for the sample and its neighbours.
_SLOTS = 16
# A working set pays once the rows are this many times as many.
_WORTHWHILE = 4
# Slopes along this many directions give a row's size to about a fifth. With far fewer, the rows
# that seem the most violated are those whose size came out small by chance.
_PROBES = 16


def working_counts(problem: Problem) -> tuple[int, int]:
    """How many components and how many inequalities a working set holds; 0 for all of them."""
    size = _SLOTS * max(problem.n + 1, _SLOTS)
    count = lambda rows: size if rows > _WORTHWHILE * size else 0
    return count(problem.n_components), count(problem.n_ineq)


def inequality_sizes(problem: Problem, x: Array, lengths: Array) -> Array:
    """By about how much each inequality changes as the variables move by `lengths`, or 0."""
    directions = probe(_PROBES * x.size, x.dtype).reshape(_PROBES, -1) * lengths[None, :]
    along = lambda direction: problem.split(problem.jacobian_product(x, direction))[1]
    sizes = jnp.mean(jnp.abs(jax.vmap(along)(directions)), axis=0)
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subset(Problem):
    """Some rows of `whole`, and all its equalities. An index may repeat.

    Attributes:
        components: Those that are chosen, or `None` for all.
        inequalities: Likewise.
        ceiling: The components that are left out must stay under it, so that a search cannot step
            across a pole between the chosen ones.
        limits: Likewise for each inequality, during a step.
        largest: The largest of all inequalities at the point from which a step starts. It stands
            for `violation` during that step, and saves a pass over them.
    """

    whole: Problem
    components: Array | None
    inequalities: Array | None
    signs: Array | None
    ceiling: Array
    limits: Array | None = None
    largest: Array | None = None

    @classmethod
    def of(cls, whole: Problem, chosen: Array | None, ceiling: Any = jnp.inf) -> Any:
        """`chosen` has components and then inequalities, as many as `working_counts` says."""
        if chosen is None:
            return whole
        count = working_counts(whole)[0]
        components, inequalities = (
            part if part.size else None for part in jnp.split(chosen, [count])
        )
        fields: dict[str, Any] = {**vars(whole), "warm_multipliers": None, "signs": None}
        if components is not None and whole.mirror is not None:
            is_direct = components < whole.mirror.size
            fields |= {
                "mirror": None,
                "signs": jnp.where(is_direct, 1, _take(whole.mirror, components)),
            }
        fields["ceiling"] = jnp.asarray(ceiling, whole.dtype)
        return cls(**fields, whole=whole, components=components, inequalities=inequalities)

    @property
    def n_components(self) -> int:
        return self.whole.n_components if self.components is None else self.components.size

    @property
    def n_ineq(self) -> int:
        return self.whole.n_ineq if self.inequalities is None else self.inequalities.size

    @property
    def is_absolute(self) -> Array:
        flags = self.whole.is_absolute
        return flags if self.components is None else flags[self.components]

    def highest(self, x: Array, rows: Array) -> Array:
        return super().highest(x, rows) if self.components is None else jnp.max(self._heights(x, 0))

    def violation(self, x: Array, rows: Array) -> Array:
        own = super().violation(x, rows)
        if self.inequalities is None:
            return own
        return jnp.maximum(
            own, jnp.max(self._heights(x, 1)) if self.largest is None else self.largest
        )

    def with_unseen(self, infeasibility: Array, x: Array, lengths: Array) -> Array:
        if self.inequalities is None:
            return infeasibility
        sizes = inequality_sizes(self.whole, x, lengths)
        sizes *= self.n**0.5  # their n terms have partly cancelled
        shares = ratio(
            jnp.maximum(self._heights(x, 1) - self.eps * sizes, 0), jnp.minimum(sizes, 1)
        )
        return jnp.maximum(infeasibility, jnp.max(shares.at[self.inequalities].set(0)))

    def trial_rows(self, x: Array) -> Array:
        """NaN if any row is, or if one that is left out lies above its limit and the chosen."""
        is_allowed = jnp.array(True)
        if self.components is not None:
            heights = self._heights(x, 0)
            limit = jnp.maximum(self.ceiling, jnp.max(_take(heights, self.components)))
            is_allowed &= jnp.max(heights) <= limit
        if self.limits is not None:
            shares = self._heights(x, 1) / self.limits
            is_allowed &= jnp.max(shares) <= jnp.max(shares[self.inequalities], initial=1)
        return jnp.where(is_allowed, self.rows(x), jnp.nan)

    def scattered(self, stacked: Array) -> Array:
        """For each row of `whole`, the sum of its entries in `stacked`."""
        f, c, h = self.split(stacked)
        spread = lambda part, at, size: (
            part if at is None else jnp.zeros(size, part.dtype).at[at].add(part)
        )
        whole = self.whole
        return join(
            [
                spread(f, self.components, whole.n_components),
                spread(c, self.inequalities, whole.n_ineq),
                h,
            ]
        )

    def _heights(self, x: Array, index: int) -> Array:
        """For each output of a program, the higher of its rows; infinite for NaN."""
        f, mirror = self.whole.evaluate(index, x), self.whole.mirrors[index]
        # A maximum over a long array may drop a NaN.
        return jnp.where(jnp.isnan(f), jnp.inf, f if mirror is None else jnp.maximum(f, mirror * f))

    def _outputs(self, index: int, program: Program, constants: list[Any], x: Array) -> Array:
        if (chosen := (self.components, self.inequalities, None)[index]) is None:
            return program(constants, x)
        outputs = select(program, constants, x, _wrapped(chosen, program.output.size))
        return outputs if index > 0 or self.signs is None else self.signs * outputs


def _wrapped(indices: Array, size: int) -> Array:
    """The output of `fun` to which each component belongs."""
    return jnp.where(indices < size, indices, indices - size)


def _take(outputs: Array, indices: Array) -> Array:
    at = outputs.at[_wrapped(indices, outputs.size)]
    return at.get(mode="promise_in_bounds", wrap_negative_indices=False)
