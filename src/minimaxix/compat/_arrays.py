"""MATLAB's conventions for arrays: `[]` for nothing, rows or columns alike, column-major order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from .._api.arrays import warn
from .._api.tables import untabled

Floats = NDArray[np.float64]


def is_absent(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, list | tuple) and is_absent(item) for item in value)
    return value is None or 0 in getattr(value, "shape", ())


def as_floats(name: str, value: Any, *, finite: bool = True) -> Floats:
    """A numeric argument as a dense array; an empty one if it is absent."""
    if is_absent(value):
        return np.zeros(0)
    if callable(value) or isinstance(value, dict):
        raise TypeError(
            f"{name} must hold numbers, not a {type(value).__name__}. Give [] for each argument"
            " that you skip, or use keywords, as in nonlcon=... and options=..."
        )
    try:
        value = list(map(untabled, value)) if isinstance(value, list | tuple) else untabled(value)
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} is traced. Under jit, vmap or grad, use mx.solve.") from None
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Make them equal.") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.any(~np.isfinite(array) if finite else np.isnan(array)):
        raise ValueError(f"{name} contains NaN{' or infinity' * finite}. Replace it by a number.")
    return array.astype(np.float64)


def as_column(name: str, value: Any, *, finite: bool = True) -> Floats:
    """MATLAB's `value(:)`."""
    return as_floats(name, value, finite=finite).ravel("F")


def as_linear(names: tuple[str, str], matrix: Any, side: Any, n: int) -> tuple[Floats, Floats]:
    """The matrix and the right side of linear constraints on `n` variables."""
    matrix, side = as_floats(names[0], matrix), as_column(names[1], side, finite=False)
    if matrix.ndim < 2 and matrix.size % n == 0 and (matrix.size <= n or n == 1):
        matrix = matrix.reshape(-1, n)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"{names[0]} must have {n} columns, one for each element of x0; its shape is"
            f" {matrix.shape}."
        )
    if len(matrix) != side.size:
        raise ValueError(
            f"{names[1]} must have one element for each row of {names[0]}: {len(matrix)}, not"
            f" {side.size}."
        )
    if np.any(side == -np.inf) or (names[1] == "beq" and np.any(side == np.inf)):
        raise ValueError(f"{names[1]} has an infinite element that no x can meet. Remove its row.")
    return matrix, side


def as_bound(name: str, value: Any, n: int, free: float) -> Floats:
    """One bound for each variable. As in MATLAB, a short one is padded and never repeated."""
    given = as_column(name, value, finite=False)
    if given.size not in (0, n):
        effect = "the other variables are left free" if given.size < n else "the rest is ignored"
        warn(
            f"{name} has length {given.size} and x0 has {n} elements, so {effect}, as in MATLAB."
            f" Give {n} values, with {free} for no bound."
        )
    return np.concatenate([given, np.full(n, free)])[:n]


@jax.numpy_dtype_promotion("standard")  # MATLAB has one type of number
def joined(values: Any, xp: Any = jnp) -> Array:
    """What a function returned, as one array. A list is joined end to end, like `[a; b]`."""
    if is_absent(values):
        return xp.zeros(0)
    if not isinstance(values, list | tuple):
        return xp.asarray(untabled(values))
    is_number = lambda value: np.isscalar(value) or getattr(value, "ndim", None) == 0
    is_row = lambda row: isinstance(row, list) and all(map(is_number, row))
    if all(map(is_row, values)) and len({len(row) for row in values}) == 1:
        return xp.array(values)  # a matrix written out row by row
    return xp.concatenate([joined(part, xp).ravel("F") for part in values])
