"""A basis in which K = C + A'A is the identity, found without forming A'A.

Forming it would square the condition number of A. Gram-Schmidt in the inner product of K is as
accurate as a QR factorisation of A, and unlike one it takes a C that is indefinite.

Each vector w is held as one row [A w, w, C w].
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import staging
from .products import diagonal, identity, matmul, matvec
from .trees import select

# A w counts as zero within this many machine epsilons of the terms that cancel in it.
ROUNDINGS = 2
# If A w is zero, a cost entry of w within this many times that rounding counts as zero too.
COST_ROUNDINGS = 16
# A longer inner product rounds by more than that, so each projection is then made twice.
_SHORT_SUM = 16
# Blocks of this many vectors turn the projections into matrix products, which are far quicker.
_PANEL = 32
# A basis is made again if the rounding of C is this share of a length.
_REFINED_FROM = 1e-2
# C then counts as rounded less by this power of the machine epsilon. With less than that, the
# rounding of a gradient would pass for a slope along a direction that changes nothing.
_FINER = 0.5


def conjugate_basis(columns: Array, curvature: Array, n_costs: int) -> Array:
    """The rows [A w, w, C w] of a basis with w'K w = 1.

    The basis ends in NaN unless K is positive definite. Where A w is lost in its own rounding,
    it is made exactly zero.

    Args:
        columns: A', with a row for each unknown.
        curvature: C.
        n_costs: The number of cost entries: leading unknowns with a right-hand side of their own.
    """
    (n, m), limits = columns.shape, jnp.finfo(columns.dtype)
    of_columns, of_curvature = _floors(columns, curvature)
    floored = curvature + of_curvature + of_columns[None, :] + float(limits.tiny / limits.eps)
    unit = identity(n, columns.dtype)
    rows = jnp.concatenate([columns, unit, jnp.where(unit != 0, floored, curvature)], axis=1)
    by_vectors = partial(_by_vectors, jnp.pad(of_columns, (m, n)), m, n_costs)
    return by_vectors(rows) if n <= 2 * _PANEL else _by_panels(by_vectors, m, rows)


def refined_basis(
    columns: Array, curvature: Array, n_costs: int, product: Callable[[Array], Array] | None
) -> tuple[Array, Array]:
    """`conjugate_basis`, and the relative rounding error in the length of each vector.

    A Hessian is often a product too, as that of a modulus or of a sum of squares is, and as a
    matrix it has its condition squared. Its `product` with a weak vector keeps the digits, so the
    basis is then made again from the products with the first one.
    """
    (n, m), (of_columns, of_curvature) = columns.shape, _floors(columns, curvature)
    coarse, unit = diagonal(of_curvature), identity(n, columns.dtype)
    fine = float(jnp.finfo(columns.dtype).eps) ** _FINER * coarse

    def make(old: _Round) -> _Round:
        table, is_first = conjugate_basis(old.columns, old.curvature, n_costs), old.number == 0
        vectors = matmul(table[:, m : m + n], old.vectors)
        in_curvature = matvec(vectors**2, jnp.where(is_first, coarse, fine))
        errors = jnp.sqrt(matvec(vectors**2, of_columns)) + in_curvature
        made = jnp.concatenate([table[:, :m], vectors, table[:, m + n :]], axis=1), errors
        # A curvature that turns negative below its first rounding may be rounding still.
        made = select(is_first | jnp.isfinite(table[-1, -1]), made, old.made)
        if product is None:
            return old._replace(number=old.number + 2, made=made)
        images = product(vectors) + vectors * (of_columns + fine)[None, :]
        inner = matmul(vectors, images.T)
        number = old.number + jnp.where(jnp.max(in_curvature) > _REFINED_FROM, 1, 2)
        return _Round(number, table[:, :m], (inner + inner.T) / 2, vectors, made)

    nothing = jnp.zeros((n, m + 2 * n), columns.dtype), jnp.zeros_like(coarse)
    first = _Round(jnp.int32(0), columns, curvature, jnp.asarray(unit), nothing)
    return staging.while_loop(lambda last: last.number < 2, make, first).made


class _Round(NamedTuple):
    """A' and C in the coordinates of some `vectors`, and the result so far."""

    number: Array
    columns: Array
    curvature: Array
    vectors: Array
    made: tuple[Array, Array]


def _floors(columns: Array, curvature: Array) -> tuple[Array, Array]:
    """The rounding of the two terms of K. With it on its diagonal, a semidefinite K is definite."""
    rounding = ROUNDINGS * float(jnp.finfo(columns.dtype).eps)
    of_columns = rounding**2 * jnp.sum(columns * columns, axis=1)
    return of_columns, rounding * len(columns) ** 0.5 * jnp.abs(curvature)


def _by_vectors(floors: Array, m: int, n_costs: int, rows: Array) -> Array:
    """Modified Gram-Schmidt: normalise each vector, and project it out of the later ones."""
    position, passes = np.arange(rows.shape[1]), 1 if m <= _SHORT_SUM else 2
    is_image, is_cost = position < m, position < m + n_costs
    negligible = (COST_ROUNDINGS * ROUNDINGS * float(jnp.finfo(rows.dtype).eps)) ** 2

    def project(count: Array, rows: Array) -> Array:
        index = count >> (passes - 1)
        at = partial(
            lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
        )
        row = at(rows)
        products = rows * _dual(row, m)[None, :]
        of_images = jnp.sum(jnp.where(is_image[None, :], products, 0), axis=1)
        of_curvature = jnp.sum(jnp.where(is_image[None, :], 0, products), axis=1)
        roundings = jnp.sum(floors[None, :] * rows * rows, axis=1)
        is_null = at(of_images) <= at(roundings)
        overlaps = jnp.where(is_null, 0, of_images) + of_curvature
        is_noise = is_image | (is_cost & (floors * row * row <= negligible * at(roundings)))
        inverse = lax.rsqrt(at(overlaps))
        unit = jnp.where(is_null & is_noise, 0, row)[None, :] * inverse
        order = lax.iota(index.dtype, len(rows))[:, None]
        projected = rows - jnp.where(order > index, overlaps[:, None] * inverse * unit, 0)
        return jnp.where(order == index, unit, projected)

    return staging.fori_loop(0, passes * len(rows), project, rows)


def _by_panels(within: Callable[[Array], Array], m: int, rows: Array) -> Array:
    """Block Gram-Schmidt, with each panel projected twice."""

    def project(count: Array, rows: Array) -> Array:
        first = jnp.minimum((count >> 1) * _PANEL, len(rows) - _PANEL)
        panel = lax.dynamic_slice_in_dim(rows, first, _PANEL)
        is_done = lax.iota(first.dtype, len(rows)) < first
        panel -= jnp.where(is_done[None, :], _dual(panel, m) @ rows.T, 0) @ rows
        return lax.dynamic_update_slice_in_dim(rows, within(panel), first, 0)

    return staging.fori_loop(0, 2 * -(-len(rows) // _PANEL), project, rows)


def _dual(row: Array, m: int) -> Array:
    """[A w, C w, 0], whose product with another row is their inner product in K."""
    curved = row[..., (row.shape[-1] + m) // 2 :]
    return jnp.concatenate([row[..., :m], curved, jnp.zeros_like(curved)], axis=-1)
