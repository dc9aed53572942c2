"""The linear systems on a working set.

In variables for which H is the identity, Han, Ma and Jian all solve systems of the form

    d + A lambda = p,    A'd - D lambda = q,    D diagonal and at least 0,

which come down to the normal matrix A'A + D. One pivoted Cholesky factorisation chooses the columns
of A, drops those that depend on others, and serves every right-hand side of a step. Here a column
is a row of an array, and each vector has an entry for every one-sided row of the problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..._linalg.products import matvec, vecmat
from ..._model.problem import Problem
from .rows import count

# The working set holds the n rows of a vertex, n more that are about to enter, and this many
# besides, so that all the rows of a small problem fit.
_SPARE_SLOTS = 16
_ROUNDINGS = 16  # machine epsilons of error in a pivot: a squared length less a sum of squares
_LEAST_PIVOT = 4  # times that error: a smaller pivot has no correct digit
_PASSES = 2  # forming A'A squares the condition number; one iterative refinement wins that back


class Pivots(NamedTuple):
    """The chosen columns in their order, in arrays with one slot for each that there may be."""

    size: Array
    indices: Array
    factor: Array  # upper triangular; the identity in the slots from `size` on

    @property
    def filled(self) -> Array:
        return jnp.arange(self.indices.size) < self.size

    def spread(self, values: Array, like: Array) -> Array:
        """A value for each slot, as one for each row; zero outside the working set."""
        return jnp.zeros_like(like).at[self.indices].add(jnp.where(self.filled, values, 0))

    def log_determinants(self) -> Array:
        """Each slot's term in the logarithm of det(A'A + D)."""
        return 2 * jnp.log(jnp.diag(self.factor))


class Factorisation(NamedTuple):
    """The system on the chosen columns, ready for any right-hand side."""

    pivots: Pivots
    columns: Array
    diagonal: Array
    inverse: Array  # of the factor

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        """d, and lambda with zeros outside the working set."""
        target = jnp.where(self.pivots.filled, q[self.pivots.indices], 0)
        d, multipliers = p, jnp.zeros_like(target)
        for _ in range(_PASSES):
            residual = matvec(self.columns, d) - self.diagonal * multipliers - target
            correction = matvec(self.inverse, vecmat(residual, self.inverse))
            d, multipliers = d - vecmat(correction, self.columns), multipliers + correction
        return d, self.pivots.spread(multipliers, q)


def capacity(problem: Problem, limit: int | None = None) -> int:
    """The number of slots, which keeps the cost linear in the number of rows."""
    limit = 2 * problem.n + _SPARE_SLOTS if limit is None else limit
    return max(1, min(count(problem) - 1, limit))


def choose(
    columns: Array,
    diagonal: Array,
    gaps: Array,
    candidates: Array,
    slots: int,
    independence: float = 0.0,
    by_gap: bool = False,
) -> Pivots:
    """Pick columns one at a time, at a cost linear in their number.

    Args:
        columns: The columns of A, for all rows.
        diagonal: That of D.
        gaps: How far each row is from binding.
        candidates: The rows that may be chosen.
        slots: How many may be chosen.
        independence: A column is dropped unless this share of its length is orthogonal to those
            before it. Whatever is lost in rounding is always dropped.
        by_gap: Take the smallest gap first. Otherwise the gap is set against the orthogonal part,
            so that the neighbours of one peak of a sampled function do not fill the slots.
    """
    squares, limits = jnp.sum(columns * columns, axis=1), jnp.finfo(columns.dtype)
    rounding = _ROUNDINGS * float(limits.eps) * squares
    least = jnp.maximum(independence**2 * squares, _LEAST_PIVOT * rounding)
    Carry = tuple[Array, Array, Array, Array, Array]

    def add(carry: Carry) -> Carry:
        size, indices, factor, orthogonal, remaining = carry
        cost = gaps if by_gap else (gaps + rounding) / jnp.maximum(orthogonal, rounding)
        j = jnp.argmin(jnp.where(remaining, jnp.fmin(cost, limits.max), jnp.inf))
        pivot, is_j = jnp.sqrt(orthogonal[j] + diagonal[j]), jnp.arange(gaps.size) == j
        row = (matvec(columns, columns[j]) - vecmat(factor[:, j], factor)) / pivot
        row = jnp.where(is_j, pivot, jnp.where(remaining, row, 0))
        orthogonal -= row * row
        remaining &= ~is_j & (orthogonal + diagonal > least)
        return size + 1, indices.at[size].set(j), factor.at[size].set(row), orthogonal, remaining

    blank = jnp.zeros((slots, gaps.size), columns.dtype)
    start = jnp.zeros((), int), jnp.zeros(slots, int), blank, squares, candidates & (squares > 0)
    size, indices, factor, _, _ = lax.while_loop(
        lambda carry: (carry[0] < slots) & jnp.any(carry[4]), add, start
    )
    filled = (jnp.arange(slots) < size)[None, :]
    identity = jnp.eye(slots, dtype=gaps.dtype)
    return Pivots(size, indices, jnp.where(filled, factor[:, indices], identity))


def factorise(
    columns: Array, diagonal: Array, gaps: Array, candidates: Array, slots: int
) -> Factorisation:
    """The system on as many of the candidates as are independent and fit."""
    pivots = choose(columns, diagonal, gaps, candidates, slots)
    kept = jnp.where(pivots.filled[:, None], columns[pivots.indices], 0)
    inverse = solve_triangular(pivots.factor, jnp.eye(slots, dtype=columns.dtype))
    diagonal = jnp.where(pivots.filled, diagonal[pivots.indices], 0)
    return Factorisation(pivots, kept, diagonal, inverse)
