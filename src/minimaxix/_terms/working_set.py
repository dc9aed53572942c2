"""A working set: a fixed number of the rows of `fun` or of `ineq`, where these are very many.

Half are a fixed sample, which keeps x from straying where nothing watches. In the other half, the
rows that have risen to the top replace those that matter least.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.products import finite, probe, ratio
from .._tracing.program import Layout, Program
from .cones import located, with_images
from .derivatives import Modes
from .softening import Blur
from .term import Rewrite, Term, outputs_of, shifted_in_turn

# Slots for each of the n + 1 rows that can be active: for the sample and its neighbours.
_SLOTS = 16
# A working set pays once the rows are this many times as many.
_WORTHWHILE = 4
# One slot in so many may change in a step: half of those outside the sample, so the active stay.
_TURNOVER = 4
# Slopes along this many directions give a row's size to about a fifth. With far fewer, the rows
# that seem the most violated are those whose size came out small by chance.
_PROBES = 16
# A component responds to x if its slope is at least this share of the mean.
_RESPONSIVE = 1e-3
# Its multiples, modulo 1, share no period with any grid.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def working_count(n_rows: int, n_variables: int) -> int:
    """How many of the rows a working set holds; 0 if it would not pay."""
    size = _SLOTS * max(n_variables + 1, _SLOTS)
    return size if n_rows > _WORTHWHILE * size else 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WorkingSet(Term):
    """The `chosen` rows of some terms. An index may repeat.

    Attributes:
        mirror: That of the terms' cone.
        ceiling: The rows that are left out must stay under it, or under a chosen one, so that a
            search cannot step across a pole between the chosen.
        units: Rows that have units of their own are divided by these first.
        largest: The largest of all rows at the point from which a step starts, if it is known. It
            stands for that at any point of the step, and saves a pass over them.
    """

    terms: tuple[Term, ...]
    mirror: Array | None
    chosen: Array
    ceiling: Array | float | None = None
    units: Array | None = None
    largest: Array | None = None

    @property
    def layout(self) -> Layout:
        return Layout.of(self.chosen)

    @property
    def order(self) -> int:
        return min(term.order for term in self.terms)

    @property
    def programs(self) -> tuple[Program, ...]:
        return tuple(program for term in self.terms for program in term.programs)

    @property
    def shown(self) -> Array:
        return located(self.chosen, self.mirror)[0]

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, terms=tuple(term.rewritten(rewrite) for term in self.terms))

    def softened(self, blur: Blur | None) -> Self:
        assert blur is None  # a problem is softened before it is restricted
        return replace(self, terms=tuple(term.softened(None) for term in self.terms))

    @property
    def n_shifts(self) -> int:
        return sum(term.n_shifts for term in self.terms)

    def shifted(self, first: int) -> Self:
        return replace(self, terms=shifted_in_turn(self.terms, first))

    def leaves(self, x: Array) -> list[Array]:
        (indices, signs), first = located(self.chosen, self.mirror), 0
        found = jnp.zeros(self.size, x.dtype)
        for term in filter(lambda term: term.size, self.terms):
            own = term.selected(x, jnp.clip(indices - first, 0, term.size - 1))
            found, first = jnp.where(indices >= first, own, found), first + term.size
        return [found if signs is None else signs * found]

    def largest_hidden(self, x: Array) -> Array:
        return jnp.max(self._heights(x)) if self.largest is None else self.largest

    def allows(self, x: Array) -> Array | bool:
        if self.ceiling is None:
            return True
        heights = self._heights(x) if self.units is None else self._heights(x) / self.units
        return jnp.max(heights) <= jnp.maximum(self.ceiling, jnp.max(heights[self.shown]))

    def hidden_infeasibility(self, x: Array, lengths: Array) -> Array:
        sizes = self.changes(x, lengths) * x.size**0.5  # their n terms have partly cancelled
        beyond = jnp.maximum(self._heights(x) - float(jnp.finfo(x.dtype).eps) * sizes, 0)
        return jnp.max(ratio(beyond, jnp.minimum(sizes, 1)).at[self.chosen].set(0))

    def outputs(self, x: Array) -> Array:
        """All those of the terms."""
        return outputs_of(self.terms, x)

    def rows(self, outputs: Array, indices: Array) -> Array:
        places, signs = located(indices, self.mirror)
        return outputs[places] if signs is None else signs * outputs[places]

    def changes(self, x: Array, lengths: Array, probes: int = _PROBES) -> Array:
        """By about how much each output changes as the variables move by `lengths`, or 0."""
        directions = probe(probes * x.size, x.dtype).reshape(probes, -1) * lengths[None, :]
        slopes = lambda along: Modes.of(self.programs).jacobian_product(self.outputs, x, along)
        return finite(jnp.mean(jnp.abs(jax.vmap(slopes)(directions)), axis=0))

    def responding(self, x: Array) -> Array:
        """Which rows respond to x. Under a mask they may be few."""
        slopes = self.changes(x, jnp.maximum(jnp.abs(x), 1), probes=1)
        slopes = jnp.abs(with_images(slopes, self.mirror))
        return slopes >= _RESPONSIVE * jnp.mean(slopes)

    def first(
        self, outputs: Array, is_wanted: Array, multipliers: Array | None, units: Any = 1
    ) -> tuple[Array, Array | None]:
        """The first choice, and for a warm start its multipliers. The sample is of `is_wanted`."""
        count = self.chosen.size // 2
        rank = jnp.cumsum(is_wanted, dtype=jnp.int32)
        places = (np.arange(count) + np.arange(count) * _GOLDEN_RATIO % 1) / count
        wanted = (places.astype(outputs.dtype) * rank[-1]).astype(rank.dtype)
        sample = jnp.searchsorted(rank, wanted, side="right").astype(jnp.int32)
        if multipliers is None:
            return jnp.concatenate([self._peaks(outputs, count), sample]), None
        chosen = jnp.concatenate([lax.top_k(multipliers * units, count)[1], sample])
        copies = jnp.zeros_like(multipliers).at[chosen].add(1)
        return chosen, multipliers[chosen] / copies[chosen]

    def candidates(self, outputs: Array, importance: Array) -> tuple[Array, Array, Array]:
        """The rows that might enter, highest first, their heights, and the slots they might take.

        `importance` ranks the chosen rows. A row that is chosen already has a height of -inf.
        """
        count = self.chosen.size // _TURNOVER
        rows, total = self._peaks(outputs, count), outputs.size * (1 + (self.mirror is not None))
        is_chosen = jnp.zeros(total, bool).at[self.chosen].set(True)
        heights, order = lax.top_k(
            jnp.where(is_chosen[rows], -jnp.inf, self.rows(outputs, rows)), count
        )
        # XLA selects quickly only in float32, whose range the logarithms fit.
        ranks = -jnp.log(importance[: self.chosen.size // 2]).astype(jnp.float32)
        return rows[order], heights, lax.top_k(ranks, count)[1]

    def _peaks(self, outputs: Array, count: int) -> Array:
        if self.mirror is None:
            return _highest_of_stretches(outputs, count)
        images = _highest_of_stretches(self.mirror * outputs, count // 2) + outputs.size
        return jnp.concatenate([_highest_of_stretches(outputs, count // 2), images])

    def _heights(self, x: Array) -> Array:
        """For each output, the higher of its rows; infinite for NaN, which a maximum may drop."""
        outputs = self.outputs(x)
        higher = outputs if self.mirror is None else jnp.maximum(outputs, self.mirror * outputs)
        return jnp.where(jnp.isnan(outputs), jnp.inf, higher)


def _highest_of_stretches(heights: Array, count: int) -> Array:
    """The index of the highest in each of `count` stretches."""
    length = heights.size // count
    last = (count - 1) * length  # this one takes the remainder
    peaks = jnp.argmax(heights[:last].reshape(count - 1, length), axis=1)
    peaks = jnp.append(peaks, jnp.argmax(heights[last:])) + length * jnp.arange(count)
    return peaks.astype(jnp.int32)
