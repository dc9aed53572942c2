"""Rules that make, rearrange, reduce and sort arrays."""

from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..walker import dtype_of, shape_of
from .elementwise import Operation, Rule, kind_of, plain, total_order, with_signed_zeros


def along(axis: int, rank: int) -> list[int]:
    """The shape that lays a vector along one axis."""
    return [-1 if other == axis else 1 for other in range(rank)]


def _at(axis: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, index)


def _broadcast(eqn: JaxprEqn, *, shape: Any, broadcast_dimensions: Any) -> Operation:
    sizes = dict(zip(broadcast_dimensions, shape_of(eqn.invars[0]), strict=True))
    if list(sizes) != sorted(sizes):
        raise NotImplementedError
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def filled(x: Any) -> Any:
        result = np.empty(shape, x.dtype)
        result[...] = x.reshape(padded) if sizes else x
        return result

    return (lambda x: x.reshape(shape)) if padded == tuple(shape) else filled


def _iota(eqn: JaxprEqn, *, dtype: Any, shape: Any, dimension: int) -> Operation:
    laid = along(dimension, len(shape))
    return lambda: np.full(shape, np.arange(shape[dimension]).astype(dtype).reshape(laid))


def _reshape(eqn: JaxprEqn, *, new_sizes: Any, dimensions: Any) -> Operation:
    if dimensions is None:
        return lambda x: x.reshape(new_sizes)
    return lambda x: x.transpose(dimensions).reshape(new_sizes)


def _squeeze(eqn: JaxprEqn, *, dimensions: Any) -> Operation:
    axes = range(len(shape_of(eqn.invars[0])))
    return itemgetter(tuple(0 if axis in dimensions else slice(None) for axis in axes))


def _slice(eqn: JaxprEqn, *, start_indices: Any, limit_indices: Any, strides: Any) -> Operation:
    steps = strides or [1] * len(start_indices)
    return itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _split(eqn: JaxprEqn, *, sizes: Any, axis: int) -> Operation:
    parts = [_at(axis, slice(*ends)) for ends in pairwise(np.cumsum([0, *sizes]))]
    return lambda x: [x[part] for part in parts]


def _stack(eqn: JaxprEqn, *, axis: int) -> Operation:
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


def _pad(eqn: JaxprEqn, *, padding_config: Any) -> Operation:
    """Pad by the positive amounts, and then cut off the negative ones."""
    whole, places, kept = [], [], []
    for size, (low, high, between) in zip(shape_of(eqn.invars[0]), padding_config, strict=True):
        start, length = max(low, 0), size + between * max(size - 1, 0)
        whole.append(start + length + max(high, 0))
        places.append(slice(start, start + length, between + 1))
        kept.append(slice(start - low, start + length + high))

    def pad(x: Any, value: Any) -> Any:
        result = np.empty(whole, x.dtype)
        result[...] = value
        result[*places] = x
        return result[*kept]

    return pad


def _over_axes(eqn: JaxprEqn, apply: Operation, ufunc: np.ufunc) -> Operation:
    if ufunc in (np.maximum, np.minimum) and kind_of(eqn) not in "biu":
        return plain(with_signed_zeros(apply, ufunc), "f")(eqn)
    return lambda x: apply(ufunc, x)


def _reduction(ufunc: np.ufunc) -> Rule:
    def rule(eqn: JaxprEqn, *, axes: Any) -> Operation:
        if ufunc.identity is None and not all(shape_of(eqn.invars[0])[axis] for axis in axes):
            shape, value = shape_of(eqn.outvars[0]), -np.inf if ufunc is np.maximum else np.inf
            return plain(lambda x: np.full(shape, value, x.dtype), "f")(eqn)  # of no elements
        return _over_axes(eqn, lambda ufunc, x: ufunc.reduce(x, tuple(axes), x.dtype), ufunc)

    return rule


def _cumulative(ufunc: np.ufunc) -> Rule:
    def rule(eqn: JaxprEqn, *, axis: int, reverse: bool) -> Operation:
        order = _at(axis, slice(None, None, -1 if reverse else 1))
        apply = lambda ufunc, x: ufunc.accumulate(x[order], axis, x.dtype)[order]
        return _over_axes(eqn, apply, ufunc)

    return rule


def _index_of(extremum: Operation) -> Rule:
    def rule(eqn: JaxprEqn, *, axes: Any, index_dtype: Any) -> Operation:
        return plain(lambda x: extremum(x, *axes).astype(index_dtype), "biuf")(eqn)

    return rule


def _sort(eqn: JaxprEqn, *, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    if any(dtype_of(key).kind == "c" for key in eqn.invars[:num_keys]):
        raise NotImplementedError

    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return sort


def _top_k(eqn: JaxprEqn, *, k: int, axis: int, is_stable: bool = True) -> Operation:
    def top_k(x: Any) -> tuple[Any, Any]:
        order = np.argsort(~total_order(x), axis, stable=True)[_at(axis, slice(k))]
        return np.take_along_axis(x, order, axis), order.astype(dtype_of(eqn.outvars[1]))

    return top_k


_EXTREMA = {"max": np.maximum, "min": np.minimum}
_FOLDS: dict[str, np.ufunc] = {"sum": np.add, "prod": np.multiply, **_EXTREMA}
RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "empty": lambda eqn, *, shape, dtype: lambda: np.zeros(shape, dtype),
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": lambda eqn, *, permutation: lambda x: x.transpose(permutation),
    "rev": lambda eqn, *, dimensions: lambda x: np.flip(x, dimensions),
    "tile": lambda eqn, *, reps: lambda x: np.tile(x, reps),
    "slice": _slice,
    "split": _split,
    "unstack": lambda eqn, *, axis: lambda x: list(np.moveaxis(x, axis, 0) if axis else x),
    "concatenate": lambda eqn, *, dimension: lambda *parts: np.concatenate(parts, dimension),
    "stack": _stack,
    "pad": _pad,
    **{f"reduce_{name}": _reduction(ufunc) for name, ufunc in _FOLDS.items()},
    **{f"cum{name}": _cumulative(ufunc) for name, ufunc in _FOLDS.items()},
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "argmax": _index_of(np.argmax),
    "argmin": _index_of(np.argmin),
    "sort": _sort,
    "top_k": _top_k,
}
