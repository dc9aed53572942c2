"""The system of a sparse problem, whether its pattern was found or its bandwidth declared."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._linalg.products import matvec, vecmat
from .._linalg.stacks import join
from .._terms.cones import Cones
from .bordered import BorderedFactor
from .protocol import Factoriser, Form


class Matrix(Protocol):
    """A sparse matrix, as a pytree."""

    def times(self, vector: Array) -> Array: ...

    def with_entries(self, change: Callable[[Array], Array]) -> Self: ...


class Rows(Matrix, Protocol):
    """The sparse rows of the Jacobian J of the outputs."""

    def transposed_times(self, vector: Array) -> Array: ...

    def gram(self, weights: Array) -> Array:
        """The entries of `J' diag(weights) J`, as the factoriser stores them."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseJacobian:
    """Of the rows. The outputs numbered `dense_rows` are in `dense`, and zero in `sparse`."""

    sparse: Rows
    dense: Array
    dense_rows: Any
    cones: Cones

    def push(self, direction: Array) -> Array:
        rates = self.sparse.times(direction)
        if len(self.dense):
            rates = rates.at[self.dense_rows].set(matvec(self.dense, direction))
        return join(self.cones.mirrored(self.cones.parts(rates)))

    def pull(self, multipliers: Array) -> Array:
        folded = join(self.cones.folded(multipliers))
        total = self.sparse.transposed_times(folded)
        return total + vecmat(folded[self.dense_rows], self.dense) if len(self.dense) else total

    def push_size(self, sizes: Array) -> Array:
        return self._absolute().push(sizes)

    def pull_size(self, multipliers: Array) -> Array:
        return self._absolute().pull(multipliers)

    def _absolute(self) -> Self:
        sparse, dense = self.sparse.with_entries(jnp.abs), jnp.abs(self.dense)
        return replace(self, sparse=sparse, dense=dense, cones=self.cones.unsigned())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem(SparseJacobian):
    """The Jacobian of the rows and the Hessian of the Lagrangian, at one point.

    Attributes:
        stored_hessian: Its entries outside the border, as the factoriser stores them.
        border: The dense variables.
    """

    rows: Array
    hessian: Matrix
    curvature: Array
    stored_hessian: Array
    border: Any
    factoriser: Factoriser = field(metadata={"static": True})
    is_incomplete: Any = False

    def hessian_product(self, direction: Array) -> Array:
        return self.hessian.times(direction)

    def hessian_product_size(self, sizes: Array) -> Array:
        return self.hessian.with_entries(jnp.abs).times(sizes)

    @staging.traced_once
    def factor(self, form: Form) -> BorderedFactor:
        weights = join(self.cones.unsigned().folded(form.weights))
        sizes = self.sparse.with_entries(jnp.square).transposed_times(weights)
        sizes = self.factoriser.terms * (sizes + jnp.abs(self.curvature))
        dense_rows = jnp.sqrt(weights[self.dense_rows])[:, None] * self.dense
        if len(self.border):
            dense_rows = dense_rows.at[:, self.border].set(0)
        entries = self.stored_hessian + self.sparse.gram(weights)
        factor_with = lambda diagonal: self.factoriser.factor(entries, diagonal, dense_rows)
        return BorderedFactor.of(self, form, sizes, factor_with, self.border)
