"""A problem with only some of another's components."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.program import Program
from .._tracing.selection import select
from .problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subset(Problem):
    """The `chosen` components of `whole`, in which an index may repeat, and all its constraints.

    The others must stay under `ceiling`, so that a search cannot step across a pole between them.
    """

    whole: Problem
    chosen: Array
    signs: Array | None
    ceiling: Array

    @classmethod
    def of(cls, whole: Problem, chosen: Array | None, ceiling: Any = jnp.inf) -> Problem:
        if chosen is None:
            return whole
        fields: dict[str, Any] = {**vars(whole), "mirror": None, "warm_multipliers": None}
        signs = None
        if whole.mirror is not None:
            size = whole.mirror.size
            signs = jnp.where(chosen < size, 1, _take(whole.mirror, chosen))
        ceiling = jnp.asarray(ceiling, whole.dtype)
        return cls(**fields, whole=whole, chosen=chosen, signs=signs, ceiling=ceiling)

    @property
    def n_components(self) -> int:
        return self.chosen.size

    def highest(self, x: Array, rows: Array) -> Array:
        return jnp.max(self._heights(x))

    def trial_rows(self, x: Array) -> Array:
        """NaN if a component that is left out lies above both `ceiling` and the chosen ones."""
        heights = self._heights(x)
        limit = jnp.maximum(self.ceiling, jnp.max(_take(heights, self.chosen)))
        return jnp.where(jnp.max(heights) <= limit, self.rows(x), jnp.nan)

    def _heights(self, x: Array) -> Array:
        """For each output of `fun`, the higher of its components; infinite for NaN."""
        f, mirror = self.whole.evaluate(0, x), self.whole.mirror
        # A maximum over a long array may drop a NaN.
        return jnp.where(jnp.isnan(f), jnp.inf, f if mirror is None else jnp.maximum(f, mirror * f))

    def _outputs(self, index: int, program: Program, constants: list[Any], x: Array) -> Array:
        if index > 0:
            return program(constants, x)
        outputs = select(program, constants, x, _wrapped(self.chosen, program.output.size))
        return outputs if self.signs is None else self.signs * outputs


def _wrapped(indices: Array, size: int) -> Array:
    """The output of `fun` to which each component belongs."""
    return jnp.where(indices < size, indices, indices - size)


def _take(outputs: Array, indices: Array) -> Array:
    at = outputs.at[_wrapped(indices, outputs.size)]
    return at.get(mode="promise_in_bounds", wrap_negative_indices=False)
