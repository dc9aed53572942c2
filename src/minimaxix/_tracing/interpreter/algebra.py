"""Rules for products of matrices and for factorisations."""

import math
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..walker import dtype_of, shape_of
from .elementwise import Operation, Rule

# From the first number of multiplications on, OpenBLAS wakes its threads, which then keep every
# core busy for a tenth of a second. Up to the second, one thread needs under a millisecond.
_ONE_THREAD, _WORTH_THREADS = 2**18, 2**23


def _dot(
    eqn: JaxprEqn, *, dimension_numbers: Any, precision: Any, preferred_element_type: Any
) -> Operation:
    """Each operand becomes a stack of matrices. A CPU has only one precision for each type."""
    precisions = precision if isinstance(precision, tuple) else [precision]
    if not all(p is None or isinstance(p, lax.Precision) for p in precisions):
        raise NotImplementedError
    shape, dtype = shape_of(eqn.outvars[0]), dtype_of(eqn.outvars[0])
    if any(dtype_of(operand) != dtype for operand in eqn.invars):
        raise NotImplementedError

    def as_matrices(side: int) -> Operation:
        sizes, summed, batched = shape_of(eqn.invars[side]), *(d[side] for d in dimension_numbers)
        free = [axis for axis in range(len(sizes)) if axis not in (*summed, *batched)]
        groups = (batched, summed, free) if side else (batched, free, summed)
        order = [axis for group in groups for axis in group]
        merged = [math.prod(sizes[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(merged)

    left, right = as_matrices(0), as_matrices(1)
    return lambda a, b: _product(left(a), right(b)).reshape(shape)


def _product(a: Any, b: Any) -> Any:
    """`a @ b`, in halves where that keeps a small product on one thread."""
    (_, rows, inner), columns = a.shape, b.shape[2]
    if not _ONE_THREAD < rows * inner * columns <= _WORTH_THREADS:
        return a @ b
    half = max(rows, inner, columns) // 2
    if inner >= max(rows, columns):
        return _product(a[:, :, :half], b[:, :half]) + _product(a[:, :, half:], b[:, half:])
    if rows >= columns:
        return np.concatenate([_product(a[:, :half], b), _product(a[:, half:], b)], axis=1)
    return np.concatenate([_product(a, b[:, :, :half]), _product(a, b[:, :, half:])], axis=2)


def _check_one_matrix(eqn: JaxprEqn) -> None:
    if any(len(shape_of(a)) != 2 or not all(shape_of(a)) for a in eqn.invars):
        raise NotImplementedError


def _cholesky(eqn: JaxprEqn) -> Operation:
    _check_one_matrix(eqn)
    factorise = get_lapack_funcs("potrf", dtype=dtype_of(eqn.invars[0]))

    def cholesky(matrix: Any) -> Any:
        lower, has_failed = factorise(matrix, lower=True)
        return np.full_like(matrix, np.nan) if has_failed else lower

    return cholesky


def _triangular_solve(
    eqn: JaxprEqn,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Operation:
    _check_one_matrix(eqn)
    solve = get_blas_funcs("trsm", dtype=dtype_of(eqn.invars[0]))
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return lambda a, b: solve(1, a.conj() if conjugate_a else a, b, **options)


RULES: dict[str, Rule] = {
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
