"""A basis in which K = C + A'A is the identity, found without forming A'A.

Forming it would square the condition number of A. Gram-Schmidt in the inner product of K is as
accurate as a QR factorisation of A, and unlike one it takes a C that is indefinite.

Each vector w is held as one row [A w, w, C w].
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .products import diagonal, identity, matvec, vecmat
from .reductions import reduce

# A w counts as zero within this many machine epsilons of the terms that cancel in it.
ROUNDINGS = 2
# Within so many times that, the cost of a null vector is rounding too, and no slope.
_COST_ROUNDINGS = 16
# So many vectors at a time make the projections products of matrices, which are far quicker.
_PANEL = 32


def conjugate_basis(columns: Array, curvature: Array, n_costs: int) -> Array:
    """The rows [A w, w, C w] of a basis with w'K w = 1.

    The basis ends in NaN unless K is positive definite. Where A w is lost in its own rounding,
    it is made exactly zero.

    Args:
        columns: A', with a row for each unknown.
        curvature: C.
        n_costs: The number of leading unknowns on which a right-hand side may act by itself.
    """
    (n, m), limits = columns.shape, jnp.finfo(columns.dtype)
    of_columns, of_curvature = _floors(columns, curvature)
    floored = curvature + of_curvature + of_columns[None, :] + float(limits.tiny / limits.eps)
    unit = identity(n, columns.dtype)
    rows = jnp.concatenate([columns, unit, jnp.where(unit != 0, floored, curvature)], axis=1)
    normalise = partial(_normalised, jnp.pad(of_columns, (m, n)), m, n_costs)
    by_vectors = partial(_by_vectors, normalise, m)
    return by_vectors(rows) if n <= 2 * _PANEL else _by_panels(by_vectors, m, rows)


def pivot_errors(columns: Array, curvature: Array, basis: Array) -> Array:
    """The relative rounding error in the length of each vector of a conjugate basis."""
    (n, m), (of_columns, of_curvature) = columns.shape, _floors(columns, curvature)
    squares = basis[:, m : m + n] ** 2
    return jnp.sqrt(matvec(squares, of_columns)) + matvec(squares, diagonal(of_curvature))


def _floors(columns: Array, curvature: Array) -> tuple[Array, Array]:
    """The rounding of the two terms of K. With it on its diagonal, a semidefinite K is definite."""
    rounding = ROUNDINGS * float(jnp.finfo(columns.dtype).eps)
    of_columns = rounding**2 * jnp.sum(columns * columns, axis=1)
    return of_columns, rounding * len(columns) ** 0.5 * jnp.abs(curvature)


def _by_vectors(normalise: Callable[[Array], Array], m: int, rows: Array) -> Array:
    """Each vector is projected twice, which is enough (Kahan and Parlett)."""

    def project(count: Array, rows: Array) -> Array:
        index = count >> 1
        row = lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
        is_done = lax.iota(index.dtype, len(rows)) < index
        row -= vecmat(jnp.where(is_done, matvec(rows, _dual(row, m)), 0), rows)
        return lax.dynamic_update_index_in_dim(
            rows, normalise(row), index, 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, 2 * len(rows), project, rows)


def _by_panels(within: Callable[[Array], Array], m: int, rows: Array) -> Array:
    def project(count: Array, rows: Array) -> Array:
        first = jnp.minimum((count >> 1) * _PANEL, len(rows) - _PANEL)
        panel = lax.dynamic_slice_in_dim(rows, first, _PANEL)
        is_done = lax.iota(first.dtype, len(rows)) < first
        panel -= jnp.where(is_done[None, :], _dual(panel, m) @ rows.T, 0) @ rows
        return lax.dynamic_update_slice_in_dim(rows, within(panel), first, 0)

    return lax.fori_loop(0, 2 * -(-len(rows) // _PANEL), project, rows)


def _dual(row: Array, m: int) -> Array:
    """[A w, C w, 0], whose product with another row is their inner product in K."""
    bent = row[..., (row.shape[-1] + m) // 2 :]
    return jnp.concatenate([row[..., :m], bent, jnp.zeros_like(bent)], axis=-1)


def _normalised(floors: Array, m: int, n_costs: int, row: Array) -> Array:
    position, products = np.arange(row.size), row * _dual(row, m)
    is_image, roundings = position < m, floors * row * row
    image, bending, rounding = reduce(
        [jnp.where(is_image, products, 0), jnp.where(is_image, 0, products), roundings]
    )
    is_null = image <= rounding
    is_faint = roundings <= (_COST_ROUNDINGS * ROUNDINGS * jnp.finfo(row.dtype).eps) ** 2 * rounding
    is_noise = is_null & (is_image | ((position < m + n_costs) & is_faint))
    return jnp.where(is_noise, 0, row) * lax.rsqrt(jnp.where(is_null, 0, image) + bending)
