"""NaN derivatives that spread only to what asks for them.

Multiplying by NaN would also turn a zero cotangent into NaN, so one failed case that the user has
masked out would spoil the gradient of a whole batch.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.products import finite


def nan_where_failed(solved: Array, outputs: Any, values: list[Array], changes: list[Array]) -> Any:
    """The tangents `outputs`; unless `solved`, NaN if any of the tangents `changes` is not 0.

    Transposed, it gives every input NaN if the cotangent of a failed solve is not 0.
    """
    dtype = jax.tree.leaves(outputs)[0].dtype
    signal: Any = sum(
        jnp.sum(_nan_unless_zero(~solved, part)).astype(dtype) for part in _reals(changes)
    )
    # This factor is 1, but it depends on the inputs, which hands the NaN on to second derivatives.
    signal *= 1 + sum(jnp.sum(0 * finite(part)).astype(dtype) for part in _reals(values))

    def mark(tangent: Array) -> Array:
        spread = _nan_unless_zero(~solved, jnp.broadcast_to(signal, tangent.shape))
        return jnp.where(solved, tangent, spread)

    return jax.tree.map(mark, outputs)


def _nan_unless_zero(condition: Array, tangent: Array) -> Array:
    """A product with NaN or 0 in which 0 wins. Posing as a linear solve gives it a transpose."""

    def product(_: Any, array: Array) -> Array:
        return jnp.where(condition & (array != 0), jnp.nan, jnp.zeros_like(array))

    return lax.custom_linear_solve(lambda array: array, tangent, product, symmetric=True)


def _reals(arrays: list[Array]) -> list[Array]:
    parts = ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in arrays)
    return [part for pair in parts for part in pair]
