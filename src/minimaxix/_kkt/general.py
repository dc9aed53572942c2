"""The general sparse factorisation: L D L' by QDLDL, on the host and always in float64.

A factor is a pytree, which may be copied, batched or kept for later, so it holds its matrix and no
handle. The host keeps the factors that it made last, and makes one again if it has lost it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._host import call_host
from .._tracing.sparsity import Sets, TooDenseError
from .patterns import Patterns

# Up to this bandwidth no other order saves what the calls to the host would cost.
NARROW = 24
# A factorisation of this many operations takes minutes, which is too long for the many of a solve.
_MOST_OPERATIONS = 2e11
# The parts of a doubtful matrix: the first, their growth, and the work that shows a trend.
_FIRST_PART, _PART_GROWTH, _TELLING = 2000, 1.25, 1e9


def is_installed() -> bool:
    return find_spec("qdldl") is not None


@dataclass
class _Workspace:
    solver: Any
    matrix: Any
    entries: np.ndarray | None = None  # of the matrix that the solver has factored


class General:
    """A `Factoriser`. B + R'R is factored as [[B, R'], [R, -I]], so that R fills nothing.

    The sum is positive definite if and only if that has just as many negative pivots as R has rows.
    """

    name: ClassVar[str] = "sparse"

    @classmethod
    def plan(cls, patterns: Patterns) -> Self | None:
        """qdldl tells its fill only by factoring, so the work for growing parts is extrapolated."""
        if patterns.bandwidth <= NARROW or not is_installed():
            return None
        n, size, last = patterns.coupling.shape[0], _FIRST_PART, np.inf
        order = np.arange(n) if patterns.order is None else patterns.order
        while float(n) * patterns.bandwidth**2 > _MOST_OPERATIONS and size < n:
            part = order[-size:]
            work = cls(patterns.coupling[part][:, part], 0).operations + size
            power = np.clip(np.log(work) - np.log(last), 0, None) / np.log(_PART_GROWTH)
            if work > _TELLING and work * (n / size) ** min(power, 3) > _MOST_OPERATIONS:
                raise TooDenseError
            size, last = int(_PART_GROWTH * size), work
        return cls(patterns.coupling, patterns.dense_rows.size)

    def __init__(self, coupling: Sets, n_dense: int):
        self._n, self._n_dense = coupling.shape[0], n_dense
        upper = sparse.triu(coupling, format="csc")
        upper.sort_indices()
        self.size = upper.nnz
        self._keys = np.repeat(np.arange(self._n), np.diff(upper.indptr)) * self._n + upper.indices
        self._diagonal = upper.indptr[1:] - 1
        blocks = [[upper, np.ones((self._n, n_dense))], [None, sparse.eye_array(n_dense)]]
        self._pattern = sparse.csc_matrix(sparse.block_array(blocks), dtype=float)
        self._pattern.sort_indices()
        self._idle: list[_Workspace] = []
        self._lock = threading.Lock()
        self._idle.append(first := self._new_workspace())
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
        rest = jnp.pad(dense_rows, ((0, 0), (0, 1)), constant_values=-1)
        entries = jnp.concatenate([entries, rest.ravel()])
        is_valid = call_host(self._is_definite, jax.ShapeDtypeStruct((), bool), entries)
        return _Factor(entries, is_valid, self)

    def solve(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        with self._factored(entries) as solver:
            return solver.solve(np.append(vector, np.zeros(self._n_dense)))[: self._n]

    def _is_definite(self, entries: np.ndarray) -> bool:
        with self._factored(entries) as solver:
            pivots = solver.factors()[1]
        is_regular = np.all(np.isfinite(pivots) & (pivots != 0))  # it stops at a pivot of zero
        return bool(is_regular and np.count_nonzero(pivots < 0) == self._n_dense)

    @contextmanager
    def _factored(self, entries: np.ndarray) -> Iterator[Any]:
        """A solver that holds this matrix, and that no other thread uses meanwhile."""
        holds = lambda space: space.entries is not None and np.array_equal(space.entries, entries)
        with self._lock:
            found = next((k for k, space in enumerate(self._idle) if holds(space)), None)
            space = self._idle.pop(found or 0) if self._idle else None
        space = space or self._new_workspace()
        if found is None:
            space.matrix.data[:], space.entries = entries, entries
            space.solver.update(space.matrix, upper=True)
        yield space.solver
        with self._lock:
            self._idle.append(space)

    def _new_workspace(self) -> _Workspace:
        import qdldl

        matrix = self._pattern.copy()
        matrix.data[:] = 0
        matrix.data[matrix.indptr[1:] - 1] = 1
        return _Workspace(qdldl.Solver(matrix, upper=True), matrix)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Factor:
    entries: Array
    is_valid: Array
    host: General = field(metadata={"static": True})

    def solve(self, vector: Array) -> Array:
        like = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        return call_host(self.host.solve, like, self.entries, vector)
