"""L D L' factors of a symmetric banded matrix plus a few positive rank-one terms.

The matrix is stored as its diagonals: `diagonals[k, j]` is the entry (j + k, j), or zero beyond it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import staging

_Terms = tuple[Array, Array, Array]

# Near the smallest number of float32. It turns 0 / 0 into 0, and changes nothing else.
_NONZERO = 1e-37


def shifted(array: Array, by: int) -> Array:
    """`array[..., j - by]` at each j, or zero where there is no such entry."""
    if abs(by) >= array.shape[-1]:
        return jnp.zeros_like(array)
    edges = [(0, 0, 0)] * (array.ndim - 1) + [(by, -by, 0)]
    return lax.pad(array, jnp.zeros((), array.dtype), edges)


@staging.traced_once
def banded_product(diagonals: Array, vector: Array) -> Array:
    """The symmetric matrix with these diagonals times `vector`."""
    product = diagonals[0] * vector
    for k in range(1, len(diagonals)):
        product += diagonals[k] * shifted(vector, -k) + shifted(diagonals[k] * vector, k)
    return product


class BandedFactor(NamedTuple):
    """B + R' R = L M_1 ... M_k D M_k' ... M_1' L', for a banded B and k dense rows R.

    Each M is unit lower triangular, with the entries `left[i] * right[j]` below its diagonal: the
    product form of Goldfarb and Scheinberg. Unlike Woodbury's formula, it stays accurate when B is
    singular or the rows are huge. B may be indefinite, since D has the inertia of the whole sum.
    """

    lower: Array  # for each column of L, the entries below its diagonal
    left: Array
    right: Array
    pivots: Array

    @classmethod
    def of(cls, diagonals: Array, rows: Array) -> "BandedFactor":
        lower, pivots = _eliminate(diagonals)
        if not len(rows):
            return cls(lower, rows, rows, pivots)

        def add(carry: _Terms, index: Array) -> tuple[_Terms, None]:
            pivots, lefts, rights = carry
            solve_m = lambda i, row: _solve_m(lefts[i], rights[i], row)
            row = staging.fori_loop(0, index, solve_m, _forward(lower, rows[index]))
            right = row / pivots
            before = 1 + _sums_before(row * right)
            pivots += row * row / before
            return (pivots, lefts.at[index].set(row / before), rights.at[index].set(right)), None

        blank = jnp.zeros_like(rows)
        pivots, left, right = staging.scan(add, (pivots, blank, blank), jnp.arange(len(rows)))[0]
        return cls(lower, left, right, pivots)

    @property
    def is_valid(self) -> Array:
        """Whether the matrix is positive definite."""
        return jnp.all((self.pivots > 0) & (self.pivots < jnp.inf))

    @staging.traced_once
    def solve(self, vector: Array) -> Array:
        terms = self.left, self.right
        vector = _forward(self.lower, vector)
        if len(self.left):
            vector = staging.scan(lambda v, t: (_solve_m(t[0], t[1], v), None), vector, terms)[0]
        vector /= self.pivots
        if len(self.left):
            transposed = lambda v, t: (v - t[1] * _sums_before(t[0] * v, reverse=True), None)
            vector = staging.scan(transposed, vector, terms, reverse=True)[0]
        return _backward(self.lower, vector)


def _solve_m(left: Array, right: Array, vector: Array) -> Array:
    """M^-1 vector."""
    return vector - left * _sums_before(right * vector)


def _sums_before(terms: Array, reverse: bool = False) -> Array:
    zero = jnp.zeros((), terms.dtype)
    return staging.scan(lambda total, term: (total + term, total), zero, terms, reverse=reverse)[1]


@staging.traced_once
def _eliminate(diagonals: Array) -> tuple[Array, Array]:
    """L and the pivots, which may have either sign."""
    b, n = len(diagonals) - 1, diagonals.shape[1]  # the bandwidth and the order
    if b == 0:
        return jnp.zeros((n, 0), diagonals.dtype), diagonals[0]
    root_eps = float(jnp.finfo(diagonals.dtype).eps) ** 0.5
    # With each column come the next b entries of the main diagonal.
    indices = jnp.arange(1, b + 1)[:, None] + jnp.arange(n)[None, :]
    given = jnp.concatenate([diagonals, jnp.pad(jnp.abs(diagonals[0]), (0, b))[indices]]).T

    def column(update: Array, given: Array) -> tuple[Array, Array]:
        entries = given[: b + 1] - jnp.pad(update[0], (0, 1))
        pivot, below = entries[0], entries[1:]
        # A semidefinite matrix never meets this floor. In any other it bounds the growth of L.
        floor = root_eps * jnp.max(below**2 / (jnp.abs(below) + given[b + 1 :] + _NONZERO))
        pivot = jnp.where(jnp.abs(pivot) < floor, floor, pivot)
        ratios = below / pivot
        update = lax.pad(update, jnp.zeros((), diagonals.dtype), [(-1, 1, 0)] * 2)
        return update + below[:, None] * ratios[None, :], jnp.append(ratios, pivot)

    columns = staging.scan(column, jnp.zeros((b, b), diagonals.dtype), given)[1]
    return columns[:, :b], columns[:, b]


def _forward(lower: Array, vector: Array) -> Array:
    """L^-1 vector."""
    if not lower.shape[1]:
        return vector

    def entry(update: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        value = given[1] - update[0]
        return shifted(update, -1) + value * given[0], value

    return staging.scan(entry, jnp.zeros_like(lower[0]), (lower, vector))[1]


def _backward(lower: Array, vector: Array) -> Array:
    """L'^-1 vector."""
    if not lower.shape[1]:
        return vector

    def entry(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        value = given[1] - jnp.sum(given[0] * later)
        return jnp.concatenate([value[None], later])[:-1], value

    return staging.scan(entry, jnp.zeros_like(lower[0]), (lower, vector), reverse=True)[1]
