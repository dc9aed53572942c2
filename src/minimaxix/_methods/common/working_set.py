"""The working set, its dependence filter, and the linear systems on it.

In variables for which H is the identity, Han, Ma and Jian all solve systems of the form

    d + A lambda = p,    A'd - D lambda = q,    D diagonal and at least 0,

which come down to the matrix A'A + D. One pivoted Cholesky factorisation chooses the columns of
A, drops those that depend on others, and serves every right-hand side of a step. Here a column
is a row of an array, and each vector has an entry for every one-sided row of the problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..._linalg.products import matvec, vecmat
from ..._model.problem import Problem
from .rows import count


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


class System(NamedTuple):
    """A factorised system."""

    pivots: Pivots
    columns: Array
    shifts: Array
    inverse: Array  # of the factor

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        """d, and lambda with zeros outside the working set."""
        target = jnp.where(self.pivots.filled, q[self.pivots.indices], 0)
        d, multipliers = p, jnp.zeros_like(target)
        # Forming A'A squares the condition number; the second pass wins the digits back.
        for _ in range(2):
            residual = matvec(self.columns, d) - self.shifts * multipliers - target
            correction = matvec(self.inverse, vecmat(residual, self.inverse))
            d, multipliers = d - vecmat(correction, self.columns), multipliers + correction
        return d, self.pivots.spread(multipliers, q)


def capacity(problem: Problem, limit: int | None = None) -> int:
    """The number of slots. The default has room for twice as many rows as meet at a vertex."""
    return max(1, min(count(problem) - 1, 2 * problem.n + 16 if limit is None else limit))


def choose(
    columns: Array,
    shifts: Array,
    gaps: Array,
    candidates: Array,
    slots: int,
    *,
    independence: Array | float = 0.0,
    by_gap: bool = False,
) -> Pivots:
    """Pick columns one at a time, at a cost linear in their number.

    Args:
        columns: The columns of A, for all rows.
        shifts: The diagonal of D.
        gaps: How far each row is from binding.
        candidates: The rows that may be chosen.
        slots: How many may be chosen.
        independence: A column is dropped unless this share of its length is new. Whatever is
            lost in rounding is always dropped.
        by_gap: Take the smallest gap first. Otherwise the gap is set against what is new in the
            column, so that the neighbours of one peak of a sampled function do not fill the slots.
    """
    squares = jnp.sum(columns * columns, axis=1)
    rounding = 16 * jnp.finfo(columns.dtype).eps * squares
    least = jnp.maximum(independence**2 * squares, 4 * rounding)
    Carry = tuple[Array, Array, Array, Array, Array]

    def add(carry: Carry) -> Carry:
        size, indices, factor, unexplained, remaining = carry
        cost = gaps if by_gap else (gaps + rounding) / jnp.maximum(unexplained, rounding)
        j = jnp.argmin(jnp.where(remaining, jnp.fmin(cost, jnp.finfo(cost.dtype).max), jnp.inf))
        pivot, is_j = jnp.sqrt(unexplained[j] + shifts[j]), jnp.arange(gaps.size) == j
        row = (matvec(columns, columns[j]) - vecmat(factor[:, j], factor)) / pivot
        row = jnp.where(is_j, pivot, jnp.where(remaining, row, 0))
        unexplained -= row * row
        remaining &= ~is_j & (unexplained + shifts > least)
        indices = indices.at[size].set(j.astype(indices.dtype))
        return size + 1, indices, factor.at[size].set(row), unexplained, remaining

    blank = jnp.zeros((slots, gaps.size), columns.dtype)
    start = jnp.int32(0), jnp.zeros(slots, jnp.int32), blank, squares, candidates & (squares > 0)
    size, indices, factor, _, _ = lax.while_loop(
        lambda carry: (carry[0] < slots) & jnp.any(carry[4]), add, start
    )
    filled = (jnp.arange(slots) < size)[None, :]
    return Pivots(
        size, indices, jnp.where(filled, factor[:, indices], jnp.eye(slots, dtype=gaps.dtype))
    )


def factorise(columns: Array, shifts: Array, gaps: Array, candidates: Array, slots: int) -> System:
    """The system on as many of the candidates as are independent and fit."""
    pivots = choose(columns, shifts, gaps, candidates, slots)
    kept = jnp.where(pivots.filled[:, None], columns[pivots.indices], 0)
    inverse = solve_triangular(pivots.factor, jnp.eye(slots, dtype=columns.dtype))
    return System(pivots, kept, jnp.where(pivots.filled, shifts[pivots.indices], 0), inverse)


def leader(values: Array, is_objective: Array) -> tuple[Array, Array]:
    """The first objective row that attains the maximum, and a mask of the other objective rows."""
    top = jnp.argmax(jnp.where(is_objective, values, -jnp.inf))
    return top, is_objective & (jnp.arange(values.size) != top)


def differences(gradients: Array, top: Array, shares: Array) -> Array:
    """Each gradient less its share of the leader's."""
    columns = gradients - shares.astype(gradients.dtype)[:, None] * gradients[top][None, :]
    # A copy of the leader must give zero, and not a column of rounding errors.
    rounding = 8 * jnp.finfo(columns.dtype).eps * jnp.abs(gradients)
    return jnp.where(jnp.abs(columns) <= rounding, 0, columns)


def with_leader(multipliers: Array, top: Array, shares: Array) -> Array:
    """The multipliers of those columns, completed by the leader's."""
    return multipliers.at[top].set(1 - jnp.sum(shares * multipliers))
