"""The system of a sparse problem: derivatives by colouring, in memory linear in their entries."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import staging
from .._linalg.products import matvec, vecmat
from .._linalg.sparse import SparseMatrix, take
from .._linalg.stacks import cut, join
from .._model.patterns import Patterns
from .._model.problem import Problem, fold
from .bordered import BorderedFactor
from .general import General
from .protocol import Form
from .reordered import Band


@dataclass(frozen=True, eq=False)
class Structure:
    """Where each entry of each matrix lies among the products with the colours.

    Those products are one vector: for each colour the slopes of the outputs and then a column of
    the Hessian, and at the end a zero.

    Attributes:
        gram: The map from the outputs' weights to the entries of J' diag(weights) J, in the order
            of `ordering`. Each of its own entries is a product of two.
        bending: The entries of the Hessian in that order.
    """

    colours: np.ndarray
    dense_rows: np.ndarray
    border: np.ndarray
    ordering: Band | General
    jacobian: SparseMatrix
    transpose: SparseMatrix
    hessian: SparseMatrix
    gram: SparseMatrix
    bending: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, patterns: Patterns, colours: Any, ordering: Band | General) -> "Structure":
        (count, n), is_inner = patterns.jacobian.shape, np.ones(colours.size, bool)
        is_inner[patterns.border] = False
        first, zero = colours * (count + n), (colours.max() + 1) * (count + n)

        outputs, variables = patterns.jacobian.nonzero()
        slopes = first[variables] + outputs
        jacobian = SparseMatrix.plan(count, outputs, variables, slopes, zero)
        transpose = SparseMatrix.plan(n, variables, outputs, slopes, zero)
        outputs, variables, slopes = (a[is_inner[variables]] for a in (outputs, variables, slopes))
        pairs = _pairs_within(outputs)
        targets = ordering.positions(*variables[pairs])
        gram = SparseMatrix.plan(ordering.size, targets, outputs[pairs[0]], slopes[pairs], zero)

        rows, columns = patterns.hessian.nonzero()
        sources = count + np.where(is_inner[rows], first[columns] + rows, first[rows] + columns)
        hessian = SparseMatrix.plan(n, rows, columns, sources, zero)
        bending, inside = np.full(ordering.size, zero, np.int32), is_inner[rows] & is_inner[columns]
        bending[ordering.positions(rows[inside], columns[inside])] = sources[inside]
        plans = (
            jacobian,
            transpose,
            hessian,
            gram,
            bending,
            sources[rows == columns].astype(np.int32),
        )
        return cls(colours, patterns.dense_rows, patterns.border, ordering, *plans)

    def describe(self) -> str:
        counts = self.colours.max() + 1, self.dense_rows.size, self.border.size
        details = "colours: {}, dense rows: {}, dense variables: {}".format(*counts)
        return f"{self.ordering.describe()}; {details}"


def _pairs_within(groups: np.ndarray) -> np.ndarray:
    """All i <= j with equal entries in a sorted array, as two rows."""
    own = np.arange(groups.size)
    counts = np.searchsorted(groups, groups, side="right") - own
    first = np.repeat(own, counts)
    return np.stack([first, first + np.arange(first.size) - (np.cumsum(counts) - counts)[first]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Jacobian:
    """Of the rows, which are the outputs and their mirror images."""

    sparse: SparseMatrix
    transpose: SparseMatrix
    dense: Array
    dense_rows: Any
    mirrors: tuple[Array | None, ...]
    sizes: tuple[int, ...] = field(metadata={"static": True})

    def push(self, direction: Array) -> Array:
        rates = self.sparse.times(direction)
        if len(self.dense):
            rates = rates.at[self.dense_rows].set(matvec(self.dense, direction))
        parts = zip(cut(rates, *self.sizes[:2]), self.mirrors, strict=True)
        return join(part if m is None else jnp.concatenate([part, m * part]) for part, m in parts)

    def pull(self, multipliers: Array) -> Array:
        folded = self.folded(multipliers)
        total = self.transpose.times(folded)
        return total + vecmat(folded[self.dense_rows], self.dense) if len(self.dense) else total

    def folded(self, stacked: Array) -> Array:
        lengths = [
            size * (1 if m is None else 2) for size, m in zip(self.sizes, self.mirrors, strict=True)
        ]
        return join(map(fold, cut(stacked, *lengths[:2]), self.mirrors))

    def absolute(self) -> "_Jacobian":
        return replace(
            self,
            sparse=self.sparse.with_entries(jnp.abs),
            transpose=self.transpose.with_entries(jnp.abs),
            dense=jnp.abs(self.dense),
            mirrors=jax.tree.map(jnp.abs, self.mirrors),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem:
    """The Jacobian of the rows and the Hessian of the Lagrangian, at one point."""

    rows: Array
    jacobian: _Jacobian
    hessian: SparseMatrix
    curvature: Array
    gram: SparseMatrix
    bending: Array
    border: Any
    ordering: Any = field(metadata={"static": True})

    @classmethod
    def at(
        cls, problem: Problem, x: Array, multipliers: Array, structure: Structure
    ) -> "SparseSystem":
        palette = jnp.arange(structure.colours.max() + 1, dtype=jnp.int32)
        seeds = (palette[:, None] == structure.colours[None, :]).astype(x.dtype)
        rows, slopes, bending = problem.products(x, multipliers, seeds)
        products = jnp.concatenate([*(part for part in slopes if part.size), bending], axis=1)
        products = jnp.pad(products.ravel(), (0, 1))
        read = lambda sources: take(products, sources)
        filled = lambda plan: plan.with_entries(read)
        jacobian = _Jacobian(
            filled(structure.jacobian),
            filled(structure.transpose),
            problem.gradients(x, structure.dense_rows),
            structure.dense_rows,
            problem.mirrors,
            tuple(part.shape[1] for part in slopes),
        )
        return cls(
            rows,
            jacobian,
            filled(structure.hessian),
            read(structure.diagonal),
            structure.gram.with_entries(lambda pair: read(pair[0]) * read(pair[1])),
            read(structure.bending),
            structure.border,
            structure.ordering,
        )

    @property
    def is_incomplete(self) -> bool:
        return False

    def push(self, direction: Array) -> Array:
        return self.jacobian.push(direction)

    def pull(self, multipliers: Array) -> Array:
        return self.jacobian.pull(multipliers)

    def bend(self, direction: Array) -> Array:
        return self.hessian.times(direction)

    def push_size(self, sizes: Array) -> Array:
        return self.jacobian.absolute().push(sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return self.jacobian.absolute().pull(multipliers)

    def bend_size(self, sizes: Array) -> Array:
        return self.hessian.with_entries(jnp.abs).times(sizes)

    @staging.traced_once
    def factor(self, form: Form) -> BorderedFactor:
        jacobian, weights = self.jacobian, self.jacobian.absolute().folded(form.weights)
        sizes = jacobian.transpose.with_entries(jnp.square).times(weights) + jnp.abs(self.curvature)
        dense_rows = jnp.sqrt(weights[jacobian.dense_rows])[:, None] * jacobian.dense
        if len(self.border):
            dense_rows = dense_rows.at[:, self.border].set(0)
        entries = self.bending + self.gram.times(weights)
        factor_with = lambda diagonal: self.ordering.factor(entries, diagonal, dense_rows)
        return BorderedFactor.of(self, form, self.ordering.terms * sizes, factor_with, self.border)
