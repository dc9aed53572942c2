"""The factors that the host holds for a sparse matrix, each in memory that it uses again."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular

from .._host import Floats

_ROOT_EPS = np.finfo(float).eps ** 0.5


class BandWorkspace:
    """By LAPACK, Cholesky's factor within the band that the variables have in this `order`."""

    def __init__(self, pattern: Any, order: np.ndarray):
        self._order, self._place = order, np.argsort(order)
        rows, columns = self._place[np.stack(sparse.coo_array(pattern).coords)]
        self._at = np.minimum(rows, columns), np.abs(rows - columns)
        self._band = np.empty((order.size, self._at[1].max() + 1))
        self.entries: Floats | None = None

    def factor(self, entries: Floats) -> None:
        self._band[:] = 0
        self._band[self._at] = self.entries = entries
        self._lower, failure = lapack.dpbtrf(self._band.T, lower=True, overwrite_ab=True)
        self.is_definite = not failure and bool(np.all(np.isfinite(self._lower[0])))

    def solve(self, vector: Floats) -> Floats:
        return lapack.dpbtrs(self._lower, vector[self._order], lower=True)[0][self._place]


class SparseWorkspace:
    """By qdldl, the factors of B + R'R: those of B, and for each row of R one in product form.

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
        self.pivots, self.is_definite = pivots, bool(np.all((pivots > 0) & (pivots < np.inf)))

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
