"""Eigenvalues and singular values that stay smooth where they meet.

The sum of the k largest eigenvalues is the least value over t of

    k t + sum_j max(lambda_j - t, 0).

With (u + sqrt(u^2 + width^2)) / 2 for max(u, 0) it is a smooth convex function of the matrix. The
soft eigenvalues are the differences of these sums. They keep their order and their total, and one
that is a gap away from the others is off by about width^2 / gap.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from . import staging

# One Newton step follows these, which doubles the digits.
_BISECTIONS = 26


@staging.traced_once
@partial(jnp.vectorize, signature="(m,m),()->(m)")
def soft_eigenvalues(matrix: Array, width: Array) -> Array:
    """Of a Hermitian matrix, ascending. Only the first two derivatives are right.

    They come from a Taylor polynomial around the matrix itself (Lewis and Sendov, 2001), which
    divides by no gap.
    """
    fixed, width = lax.stop_gradient((matrix, width))
    vectors, values = lax.linalg.eigh(fixed, symmetrize_input=False)
    excess, slopes, shares, bends = _expansion(values, width)
    change = vectors.conj().T @ (matrix - fixed) @ vectors
    along = jnp.diagonal(change).real
    squares = (change * change.conj()).real
    bent = jnp.tensordot(bends, squares, 2) - (shares @ along) ** 2
    sums = excess + slopes @ along + bent / (2 * width)
    # Row k - 1 holds what softening adds to the sum of all but the k smallest.
    return values + along - jnp.diff(jnp.pad(sums, 1))


def soft_singular_values(matrix: Array, width: Array) -> Array:
    """Descending. They are the largest eigenvalues of [[0, A], [A', 0]]."""
    *batch, rows, columns = matrix.shape
    corner = jnp.pad(matrix, [*[(0, 0)] * len(batch), (0, columns), (rows, 0)])
    values = soft_eigenvalues(corner + corner.conj().mT, width)
    return values[..., ::-1][..., : min(rows, columns)]


def _expansion(values: Array, width: Array) -> tuple[Array, Array, Array, Array]:
    """For each split of the spectrum: what softening adds, its slopes, and its curvature.

    The curvature, times the width, is the divided differences of the slopes less a term of rank
    one, for the move of t.
    """
    size = values.size
    sides = 2 * jnp.tri(size - 1, size, dtype=values.dtype) - 1
    half_gaps = jnp.diff(values)[:, None] / 2
    centred = (values[None, :] - values[:-1, None] - half_gaps) / width

    def terms(level: Array) -> tuple[Array, Array, Array]:
        """sqrt(u^2 + 1); u plus that, with u counted towards the split; and the slope."""
        u = sides * (centred - level)
        root = jnp.sqrt(u * u + 1)
        rise = jnp.where(u > 0, root + u, 1 / (root + jnp.abs(u)))
        return root, rise, sides * rise / (2 * root)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        level, reach = bracket
        imbalance = jnp.sum(terms(level)[2], axis=1, keepdims=True)
        return level + jnp.sign(imbalance) * reach / 2, reach / 2

    bracket = jnp.zeros_like(half_gaps), half_gaps / width + size**0.5
    root, rise, slopes = terms(staging.fori_loop(0, _BISECTIONS, bisect, bracket)[0])
    curvatures = root**-3 / 2
    total = jnp.sum(curvatures, axis=1, keepdims=True)
    slopes -= curvatures / total * jnp.sum(slopes, axis=1, keepdims=True)
    growth = jnp.where(sides > 0, rise, 1 / rise)
    one, other = growth[:, :, None], growth[:, None, :]
    bends = (one + other) / (1 + one * other) / (2 * root[:, :, None] * root[:, None, :])
    return width * jnp.sum(rise, axis=1) / 2, slopes, curvatures / jnp.sqrt(total), bends
