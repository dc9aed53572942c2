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
from .batches import replaced_if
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
# A vector is weak if rounding is this share of its length.
_WEAK = 1e-2
# A product with C counts as rounded less by this power of the machine epsilon. With less than that,
# the rounding of a gradient would pass for a slope along a direction that changes nothing.
_FINER = 0.5


def conjugate_basis(
    columns: Array, curvature: Array, n_costs: int, product: Callable[[Array], Array] | None = None
) -> tuple[Array, Array]:
    """The rows [A w, w, C w] of a basis with w'K w = 1, and the relative error of each length.

    The basis ends in NaN unless K is positive definite. Where A w is lost in its own rounding,
    it is made exactly zero.

    A basis with a weak vector is made twice, the second time from fresh products with the first.
    That keeps A w true to w where many vectors are weak. And a Hessian is often a product too, as
    that of a modulus is: as a matrix it has its condition squared, while C w keeps the digits.

    Args:
        columns: A', with a row for each unknown.
        curvature: C.
        n_costs: The number of cost entries: leading unknowns with a right-hand side of their own.
        product: From a basis to its products with C, if they can be had without the matrix.
    """
    (n, m), limits = columns.shape, jnp.finfo(columns.dtype)
    of_columns, of_curvature = _floors(columns, curvature)
    least, unit = of_columns + float(limits.tiny / limits.eps), identity(n, columns.dtype)
    coarse = diagonal(of_curvature)
    fine = float(limits.eps) ** _FINER * coarse if product else coarse
    by_vectors = partial(_by_vectors, jnp.pad(of_columns, (m, n)), m, n_costs)

    def make(old: _Round) -> _Round:
        rows = by_vectors(old.rows) if n <= 2 * _PANEL else _by_panels(by_vectors, m, old.rows)
        vectors, is_first = rows[:, m : m + n], old.number == 0
        errors = jnp.sqrt(matvec(vectors**2, of_columns))
        errors += matvec(vectors**2, jnp.where(is_first, coarse, fine))
        # A curvature that turns negative below its first rounding may be rounding still.
        made = select(is_first | jnp.isfinite(rows[-1, -1]), (rows, errors), old.made)
        is_weak = is_first & (jnp.max(errors) > _WEAK)
        return _Round(
            old.number + jnp.where(is_weak, 1, 2),
            replaced_if(is_weak, renewed, vectors, rows),
            made,
        )

    def renewed(vectors: Array) -> Array:
        curved = product(vectors) if product else matmul(vectors, curvature)
        curved += vectors * (least + fine)[None, :]
        return jnp.concatenate([matmul(vectors, columns), vectors, curved], axis=1)

    floored = jnp.where(unit != 0, curvature + (least + coarse)[None, :], curvature)
    rows = jnp.concatenate([columns, unit, floored], axis=1)
    first = _Round(jnp.int32(0), rows, (rows, coarse))
    return staging.while_loop(lambda last: last.number < 2, make, first).made


class _Round(NamedTuple):
    number: Array
    rows: Array  # for the next one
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
