"""Matrix products that stay fast when the matrices are tiny and the batch is large."""

from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .batches import FUSES_LOOPS

# Up to this many multiplications, a batched library call costs more than its arithmetic.
TINY = 1024
# In a vectorised batch, a sum of up to this many terms is quicker written out than as a reduction.
_LONGEST_UNROLLED = 32


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if matrix.size <= TINY:
        return _sum(matrix * vector[None, :], axis=1)
    return matrix @ vector


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if matrix.size <= TINY:
        return _sum(matrix * vector[:, None], axis=0)
    return vector @ matrix


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`."""
    if left.size * right.shape[1] <= TINY:
        return _sum(left[:, :, None] * right[None, :, :], axis=1)
    return left @ right


def gram(matrix: Array, weights: Array) -> Array:
    """`matrix.T @ diag(weights) @ matrix`."""
    weighted = matrix * weights[:, None]
    if matrix.size * matrix.shape[1] <= TINY:
        return _sum(weighted[:, :, None] * matrix[:, None, :], axis=0)
    return weighted.T @ matrix


def _sum(terms: Array, axis: int) -> Array:
    if FUSES_LOOPS or not 0 < terms.shape[axis] <= _LONGEST_UNROLLED:
        return jnp.sum(terms, axis)
    return reduce(add, jnp.unstack(terms, axis=axis))


def identity(n: int, dtype: Any) -> Any:
    """The identity matrix. A small one is a constant, which needs no kernel."""
    return (np if n * n <= TINY else jnp).eye(n, dtype=dtype)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` without its gather, which is slow under `vmap`."""
    return matrix.ravel()[:: len(matrix) + 1]


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient of two non-negative arrays, with 0/0 read as 0. NaN stays NaN."""
    return jnp.where(numerator == 0, 0, numerator / denominator)


def finite(array: Array) -> Array:
    """With zero for each entry that is infinite or NaN."""
    return jnp.where(jnp.isfinite(array), array, 0)


def probe(size: int, dtype: jnp.dtype) -> Array:
    """A fixed vector with irregular signs and sizes near 1, which no symmetry cancels."""
    xp: Any = np if size <= TINY else jnp  # a constant needs no kernel
    mixed = xp.arange(1, size + 1, dtype=np.uint32) * np.uint32(2654435761)  # Knuth's hash
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(2246822519)
    uniform = (mixed >> 8).astype(dtype) / 2**23 - 1
    return jnp.asarray(xp.where(uniform < 0, -0.75, 0.75).astype(dtype) + uniform / 2)
