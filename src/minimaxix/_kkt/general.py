"""The general sparse factorisation: by QDLDL or LAPACK, on the host and always in float64.

A factor is a pytree, which may be copied, batched or kept for later, so it holds its matrix and no
handle. The host keeps the factors that it made last, and makes one again if it has lost it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._host import compute_on_host
from .._tracing.sparsity import Sets, TooDenseError
from .fill import estimated_operations
from .patterns import Patterns
from .workspaces import BandWorkspace, SparseWorkspace

# Up to this bandwidth no other order saves what the calls to the host would cost.
NARROW = 24
# A factorisation of this many operations takes minutes, which is too long for the many of a solve.
_MOST_OPERATIONS = 2e11
# On a band LAPACK does about this many operations in the time of one by qdldl, solves included.
_BAND_SPEED = 8


def is_installed() -> bool:
    return find_spec("qdldl") is not None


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
        plan, n = cls(patterns.coupling), patterns.coupling.shape[0]
        is_band_quicker = float(n) * patterns.bandwidth**2 < _BAND_SPEED * plan.operations
        if is_band_quicker and not patterns.dense_rows.size:  # those need qdldl's L D L'
            plan._band_order = np.arange(n) if patterns.order is None else patterns.order
            plan._fill, plan._idle = n * patterns.bandwidth, []
        return plan

    def __init__(self, coupling: Sets):
        self._n = coupling.shape[0]
        upper = sparse.triu(coupling, format="csc")
        upper.sort_indices()
        self.size = upper.nnz
        self._keys = np.repeat(np.arange(self._n), np.diff(upper.indptr)) * self._n + upper.indices
        self._diagonal = upper.indptr[1:] - 1
        self._pattern = sparse.csc_matrix(upper, dtype=float)
        self._band_order: np.ndarray | None = None
        self._idle: list[BandWorkspace | SparseWorkspace] = []
        self._lock = threading.Lock()
        self._idle.append(first := SparseWorkspace(self._pattern))
        lengths = np.diff(first.solver.factors()[0].indptr).astype(float)
        self.operations, self._fill = float(lengths @ lengths), int(lengths.sum())
        self.terms = int(np.max(np.diff(coupling.indptr)))

    def describe(self) -> str:
        library = "qdldl" if self._band_order is None else "LAPACK"
        return f"sparse, by {library}, with {self._fill} entries in its factor"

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
            return space.is_definite

    @contextmanager
    def _factored(self, entries: np.ndarray) -> Iterator[BandWorkspace | SparseWorkspace]:
        """A workspace that holds this matrix, and that no other thread uses meanwhile."""
        holds = lambda space: space.entries is not None and np.array_equal(space.entries, entries)
        with self._lock:
            found = next((k for k, space in enumerate(self._idle) if holds(space)), None)
            space = self._idle.pop(found or 0) if self._idle else None
        if space is None and self._band_order is not None:
            space = BandWorkspace(self._pattern, self._band_order)
        space = space or SparseWorkspace(self._pattern)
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
