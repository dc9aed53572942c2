"""Cutting and joining stacked vectors whose parts may be empty.

An empty slice of a concatenation makes XLA 0.10 mistranslate every LAPACK call in the program,
so these never form one.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def cut(stacked: Array, first: int, second: int) -> tuple[Array, Array, Array]:
    """The first `first` rows, the next `second`, and the rest."""

    def part(start: int, end: int) -> Array:
        if start == end:
            return jnp.zeros((0, *stacked.shape[1:]), stacked.dtype)
        return stacked if end - start == len(stacked) else lax.slice_in_dim(stacked, start, end)

    middle = first + second
    return part(0, first), part(first, middle), part(middle, len(stacked))


def join(parts: Iterable[Array], dtype: Any = None) -> Array:
    """The parts, end to end along their first axis. Without any, an empty vector of this type."""
    parts = list(parts) or [jnp.zeros(0, dtype)]
    filled = [part for part in parts if len(part)] or parts[:1]
    return filled[0] if len(filled) == 1 else jnp.concatenate(filled)
