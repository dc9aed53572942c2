"""The general sparse factorisation: L D L' by QDLDL, on the host and always in float64.

A factor is a pytree, which may be copied, batched or kept for later, so it holds its matrix and no
handle. The host keeps the factors that it made last, and makes one again if it has lost it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from .._host import Floats, compute_on_host
from .._tracing.sparsity import Sets, TooDenseError
from .fill import estimated_operations
from .patterns import Patterns

# Up to this bandwidth no other order saves what the calls to the host would cost.
NARROW = 24
# A factorisation of this many operations takes minutes, which is too long for the many of a solve.
_MOST_OPERATIONS = 2e11
_ROOT_EPS = np.finfo(float).eps ** 0.5


def is_installed() -> bool:
    return find_spec("qdldl") is not None


class _Workspace:
    """The factors of B + R'R: those of B, and for each row of R one in product form.

    `BandedFactor` explains that form. As a border of B, R would be eliminated last, which is
    Woodbury's formula, and that loses every digit where B is nearly singular.
    """

    def __init__(self, pattern: Any):
        import qdldl

        self._matrix = matrix = pattern.copy()
        matrix.data[:] = 0
        matrix.data[matrix.indptr[1:] - 1] = 1
        self.solver = qdldl.Solver(matrix, upper=True)
        self.entries: Floats | None = None  # of B and then of R

    @np.errstate(all="ignore")
    def factor(self, entries: Floats) -> None:
        self._matrix.data[:], rows = np.split(entries, [self._matrix.nnz])
        rows, self.entries = rows.reshape(-1, self._matrix.shape[0]), entries
        lower, pivots = self._eliminate(len(rows))
        self._terms: list[tuple[Floats, Floats]] = []
        if rows.size and np.all(pivots != 0):  # it stops at a pivot of zero
            self._lower = sparse.csc_array(lower) + sparse.eye_array(pivots.size, format="csc")
            for row in map(self._forward, rows):
                right = row / pivots
                left = row / (1 + _sums_before(row * right))
                pivots = pivots + row * left
                self._terms.append((left, right))
        self.pivots = pivots

    @np.errstate(all="ignore")
    def solve(self, vector: Floats) -> Floats:
        if not self._terms:
            return self.solver.solve(vector)
        vector = self._forward(vector) / self.pivots
        for left, right in reversed(self._terms):
            vector -= right * _sums_before((left * vector)[::-1])[::-1]
        solution = np.empty_like(vector)
        solution[self._order] = _substitute(self._lower.T, vector, lower=False)
        return solution

    def _eliminate(self, n_rows: int) -> tuple[Any, Floats]:
        """L and the pivots of B, with the floor of `BandedFactor` that bounds the growth of L.

        qdldl cannot raise a pivot as it goes, so it starts again. Each such pivot shows a negative
        eigenvalue, and a row of R makes up for one at most.
        """
        data, diagonal = self._matrix.data, self._matrix.indptr[1:] - 1
        for _ in range(n_rows + 1):
            self.solver.update(self._matrix, upper=True)
            lower, pivots, self._order = self.solver.factors()
            if not n_rows or np.all(pivots > 0):
                break
            places, (rows, columns) = diagonal[self._order], (entries := lower.tocoo()).coords
            below = np.abs(entries.data * pivots[columns])
            floors = _ROOT_EPS * below**2 / (below + np.abs(data[places[rows]]))
            if not np.any(is_low := np.abs(pivots[columns]) < floors):
                break
            first = columns[is_low].min()  # it has spoilt the later ones
            data[places[first]] += np.nanmax(floors[columns == first]) - pivots[first]
        else:
            pivots[:] = 0
        return lower, pivots

    def _forward(self, vector: Floats) -> Floats:
        vector = _substitute(self._lower, vector[self._order])
        for left, right in self._terms:
            vector -= left * _sums_before(right * vector)
        return vector


# With its unit diagonal stored, the matrix is neither changed nor copied.
_substitute = partial(spsolve_triangular, unit_diagonal=True, overwrite_A=True)


def _sums_before(terms: Floats) -> Floats:
    return np.append(0, np.cumsum(terms[:-1]))


class General:
    """A `Factoriser`. The dense rows R of B + R'R fill nothing."""

    name: ClassVar[str] = "sparse"
    is_on_host: ClassVar[bool] = True

    @classmethod
    def plan(cls, patterns: Patterns) -> Self | None:
        if patterns.bandwidth <= NARROW or not is_installed():
            return None
        is_doubtful = float(patterns.coupling.shape[0]) * patterns.bandwidth**2 > _MOST_OPERATIONS
        if is_doubtful and estimated_operations(patterns.coupling) > _MOST_OPERATIONS:
            raise TooDenseError
        return cls(patterns.coupling)

    def __init__(self, coupling: Sets):
        self._n = coupling.shape[0]
        upper = sparse.triu(coupling, format="csc")
        upper.sort_indices()
        self.size = upper.nnz
        self._keys = np.repeat(np.arange(self._n), np.diff(upper.indptr)) * self._n + upper.indices
        self._diagonal = upper.indptr[1:] - 1
        self._pattern = sparse.csc_matrix(upper, dtype=float)
        self._idle: list[_Workspace] = []
        self._lock = threading.Lock()
        self._idle.append(first := _Workspace(self._pattern))
        lengths = np.diff(first.solver.factors()[0].indptr).astype(float)
        self.operations, self._fill = float(lengths @ lengths), int(lengths.sum())
        self.terms = int(np.max(np.diff(coupling.indptr)))

    def describe(self) -> str:
        return f"sparse, by qdldl, with {self._fill} entries in its factor"

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = np.maximum(rows, columns).astype(np.int64) * self._n + np.minimum(rows, columns)
        return np.searchsorted(self._keys, keys)

    def factor(self, entries: Array, diagonal: Array, dense_rows: Array) -> "_Factor":
        entries = entries.at[self._diagonal].add(diagonal, unique_indices=True)
        entries = jnp.concatenate([entries, dense_rows.ravel()])
        is_valid = compute_on_host(self._is_definite, jax.ShapeDtypeStruct((), bool), entries)
        return _Factor(entries, is_valid, self)

    def solve(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        with self._factored(entries) as space:
            return space.solve(np.asarray(vector, float))

    def _is_definite(self, entries: np.ndarray) -> bool:
        with self._factored(entries) as space:
            return bool(np.all((space.pivots > 0) & (space.pivots < np.inf)))

    @contextmanager
    def _factored(self, entries: np.ndarray) -> Iterator[_Workspace]:
        """A workspace that holds this matrix, and that no other thread uses meanwhile."""
        holds = lambda space: space.entries is not None and np.array_equal(space.entries, entries)
        with self._lock:
            found = next((k for k, space in enumerate(self._idle) if holds(space)), None)
            space = self._idle.pop(found or 0) if self._idle else None
        space = space or _Workspace(self._pattern)
        if found is None:
            space.factor(np.array(entries, float))
        yield space
        with self._lock:
            self._idle.append(space)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Factor:
    entries: Array
    is_valid: Array
    host: General = field(metadata={"static": True})

    def solve(self, vector: Array) -> Array:
        like = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        return compute_on_host(self.host.solve, like, self.entries, vector)
