"""The derivatives of a problem whose pattern has been found, from products with its colours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.sparse import SparseMatrix, take
from .._model.problem import Problem
from .patterns import Patterns
from .protocol import Factoriser
from .sparse import SparseSystem


class _Rows(NamedTuple):
    matrix: SparseMatrix
    transpose: SparseMatrix
    products: SparseMatrix  # from the outputs' weights to the stored entries of J' diag(weights) J

    def times(self, vector: Array) -> Array:
        return self.matrix.times(vector)

    def transposed_times(self, vector: Array) -> Array:
        return self.transpose.times(vector)

    def gram(self, weights: Array) -> Array:
        return self.products.times(weights)

    def with_entries(self, change: Callable[[Array], Array]) -> "_Rows":
        return _Rows(self.matrix.with_entries(change), self.transpose.with_entries(change), self[2])


@dataclass(frozen=True, eq=False)
class Detected:
    """Where each entry of each matrix lies among the products with the colours.

    The slopes of the outputs are one vector, colour after colour, with a zero at its end. So are
    the products with the Hessian.

    Attributes:
        sizes: The outputs of `fun`, `ineq` and `eq`.
    """

    patterns: Patterns
    sizes: tuple[int, ...]
    colours: np.ndarray
    factoriser: Factoriser

    @property
    def is_on_host(self) -> bool:
        return self.factoriser.is_on_host

    def describe(self) -> tuple[str, str]:
        counts = self._n_colours, self.patterns.dense_rows.size, self.patterns.border.size
        details = "colours: {}, dense rows: {}, dense variables: {}".format(*counts)
        return self.factoriser.name, f"{self.factoriser.describe()}; {details}"

    def system(self, problem: Problem, x: Array, multipliers: Array) -> SparseSystem:
        palette = jnp.arange(self._n_colours, dtype=jnp.int32)
        seeds = (palette[:, None] == self.colours[None, :]).astype(x.dtype)
        rows, slopes, curvatures = problem.products(x, multipliers, seeds)
        slopes = jnp.concatenate([part for part in slopes if part.size], axis=1)
        shown, dense_rows = problem.shown(self.sizes), self.patterns.dense_rows
        if shown is None:
            read, (matrix, transpose, products) = _reader(slopes), self._jacobian
            products = products.with_entries(lambda pair: read(pair[0]) * read(pair[1]))
            sparse = _Rows(matrix.with_entries(read), transpose.with_entries(read), products)
        else:  # a part with dense rows has no working set, so these only move up
            sparse = self._chosen(slopes, shown)
            left_out = np.subtract(self.sizes, problem.cones.sizes)
            part = np.searchsorted(np.cumsum(self.sizes), dense_rows, side="right")
            dense_rows = (dense_rows - np.cumsum(left_out)[part]).astype(np.int32)
        first = sparse, problem.gradients(x, dense_rows), dense_rows, problem.cones
        read, (hessian, diagonal, stored) = _reader(curvatures), self._hessian
        second = hessian.with_entries(read), read(diagonal), read(stored)
        return SparseSystem(*first, rows, *second, self.patterns.border, self.factoriser)

    @property
    def _n_colours(self) -> int:
        return int(self.colours.max()) + 1

    @cached_property
    def _is_inner(self) -> np.ndarray:
        return ~np.isin(np.arange(self.colours.size), self.patterns.border)

    @cached_property
    def _jacobian(self) -> _Rows:
        count, n = self.patterns.jacobian.shape
        outputs, variables = self.patterns.jacobian.nonzero()
        sources, zero = self.colours[variables] * count + outputs, self._n_colours * count
        matrix = SparseMatrix.plan(count, outputs, variables, sources, zero)
        transpose = SparseMatrix.plan(n, variables, outputs, sources, zero)
        is_inner = self._is_inner[variables]
        outputs, variables, sources = (a[is_inner] for a in (outputs, variables, sources))
        pairs = _pairs_within(outputs)
        places = self.factoriser.size, self.factoriser.positions(*variables[pairs])
        products = SparseMatrix.plan(*places, outputs[pairs[0]], sources[pairs], zero)
        return _Rows(matrix, transpose, products)

    @cached_property
    def _hessian(self) -> tuple[SparseMatrix, np.ndarray, np.ndarray]:
        """The matrix, its diagonal, and its entries as the factoriser stores them."""
        n, is_inner = self.colours.size, self._is_inner
        rows, columns = self.patterns.hessian.nonzero()
        first, zero = self.colours * n, self._n_colours * n
        sources = np.where(is_inner[rows], first[columns] + rows, first[rows] + columns)
        stored = np.full(self.factoriser.size, zero, np.int32)
        inside = is_inner[rows] & is_inner[columns]
        stored[self.factoriser.positions(rows[inside], columns[inside])] = sources[inside]
        diagonal = sources[rows == columns].astype(np.int32)
        return SparseMatrix.plan(n, rows, columns, sources, zero), diagonal, stored

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each kind of output its columns, and the places of their pairs; and each one's kind.

        Both are -1 where there is none. Far more outputs than variables share their columns.
        """
        pattern = self.patterns.jacobian
        outputs, variables = pattern.nonzero()
        columns = np.full((pattern.shape[0], max(np.diff(pattern.indptr).max(), 1)), -1, np.int32)
        columns[outputs, np.arange(outputs.size) - pattern.indptr[outputs]] = variables
        keys = columns.view(f"V{columns[0].nbytes}").ravel()
        _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
        columns = columns[firsts].T
        left, right = columns[np.array(np.triu_indices(len(columns)))]
        is_pair = (left >= 0) & (right >= 0) & self._is_inner[left] & self._is_inner[right]
        places = np.full(left.shape, -1, np.int32)
        places[is_pair] = self.factoriser.positions(left[is_pair], right[is_pair])
        return columns, places, kinds.astype(np.int32)

    def _chosen(self, slopes: Array, shown: Array) -> _Rows:
        """The rows of a working set, whose pattern changes from step to step."""
        *tables, kinds = map(jnp.asarray, self._tables)
        columns, places = (table[:, kinds[shown]] for table in tables)
        entries = jnp.take_along_axis(slopes, jnp.asarray(self.colours)[columns], axis=0)
        entries, columns = jnp.where(columns < 0, 0, entries), jnp.maximum(columns, 0)
        left, right = np.triu_indices(len(columns))
        products = jnp.where(places < 0, 0, entries[left] * entries[right])
        own = jnp.arange(shown.size, dtype=jnp.int32)[None, :]
        return _Rows(
            SparseMatrix.of_table(entries, columns),
            SparseMatrix.of_list(self.colours.size, columns, own, entries),
            SparseMatrix.of_list(self.factoriser.size, jnp.maximum(places, 0), own, products),
        )


def _reader(products: Array) -> Callable[[Any], Array]:
    padded = jnp.pad(products.ravel(), (0, 1))
    return lambda sources: take(padded, sources)


def _pairs_within(groups: np.ndarray) -> np.ndarray:
    """All i <= j with equal entries in a sorted array, as two rows."""
    own = np.arange(groups.size)
    counts = np.searchsorted(groups, groups, side="right") - own
    first = np.repeat(own, counts)
    return np.stack([first, first + np.arange(first.size) - (np.cumsum(counts) - counts)[first]])
