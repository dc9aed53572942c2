"""Rules that read and write at computed indices. A window out of range is moved or dropped."""

from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode

from ..walker import shape_of
from .arrays import along
from .elementwise import Operation, Rule, kind_of

_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS


def _window(shape: Any, sizes: Any, starts: Any) -> tuple[slice, ...]:
    each = zip(shape, sizes, starts, strict=True)
    firsts = [min(max(int(start), 0), length - size) for length, size, start in each]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(eqn: JaxprEqn, *, slice_sizes: Any) -> Operation:
    return lambda x, *starts: x[_window(x.shape, slice_sizes, starts)]


def _dynamic_update_slice(eqn: JaxprEqn) -> Operation:
    def updated(x: Any, update: Any, *starts: Any) -> Any:
        result = np.array(x)
        result[_window(x.shape, update.shape, starts)] = update
        return result

    return updated


def _locator(
    eqn: JaxprEqn, axes: GatherDimensionNumbers, sizes: Any, taken: Any, mode: Any
) -> Operation:
    """A map from start indices to the operand's index of each element of the shape `taken`.

    Its second result tells which of those elements lie in a window that was in range.
    """
    shape, batches = shape_of(eqn.invars[0]), shape_of(eqn.invars[1])[:-1]
    if mode not in _MODES or not axes.start_index_map or not all(shape):
        raise NotImplementedError
    count = lambda axis: np.arange(taken[axis]).reshape(along(axis, len(taken)))
    of_batches = [axis for axis in range(len(taken)) if axis not in axes.offset_dims]
    left_out = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    of_windows = [axis for axis in range(len(shape)) if axis not in left_out]
    offsets: list[Any] = [0] * len(shape)
    for axis, source in zip(of_windows, axes.offset_dims, strict=True):
        offsets[axis] = count(source)
    for axis, i in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
        offsets[axis] = count(of_batches[i])
    lengths = dict(zip(of_batches, batches, strict=True))
    spread = [lengths.get(axis, 1) for axis in range(len(taken))]
    lasts = np.array([shape[axis] - sizes[axis] for axis in axes.start_index_map], np.intp)

    def locate(indices: Any) -> tuple[tuple[Any, ...], Any]:
        starts, index = np.minimum(np.maximum(indices, 0), lasts).astype(np.intp), offsets.copy()
        for column, axis in enumerate(axes.start_index_map):
            index[axis] = index[axis] + starts[..., column].reshape(spread)
        return tuple(index), (starts == indices).all(axis=-1).reshape(spread)

    return locate


def _gather(
    eqn: JaxprEqn,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
) -> Operation:
    shape = shape_of(eqn.outvars[0])
    locate = _locator(eqn, dimension_numbers, slice_sizes, shape, mode)

    def gather(x: Any, indices: Any) -> Any:
        index, is_inside = locate(indices)
        found = x[index]
        if mode == GatherScatterMode.FILL_OR_DROP:
            found = np.where(is_inside, found, np.array(fill_value).astype(x.dtype))
        return found if found.shape == shape else np.full(shape, found)

    return gather


def _scatter(ufunc: np.ufunc | None) -> Rule:
    def rule(
        eqn: JaxprEqn,
        *,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any,
        update_consts: Any,
        unique_indices: bool,
        indices_are_sorted: bool,
    ) -> Operation:
        if (ufunc is None and update_jaxpr is not None) or (ufunc and kind_of(eqn) == "b"):
            raise NotImplementedError
        # A scatter is a gather in reverse, and lists its axes in the same order.
        axes, shape = GatherDimensionNumbers(*dimension_numbers), shape_of(eqn.invars[2])
        left_out = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
        windows, rank = (shape[axis] for axis in axes.offset_dims), len(shape_of(eqn.invars[0]))
        sizes = [1 if axis in left_out else next(windows) for axis in range(rank)]
        locate = _locator(eqn, axes, sizes, shape, mode)

        def scatter(x: Any, indices: Any, updates: Any) -> Any:
            result, (index, is_inside) = np.array(x), locate(indices)
            *index, is_inside, updates = np.broadcast_arrays(*index, is_inside, updates)
            if mode != GatherScatterMode.CLIP and not is_inside.all():
                index, updates = [part[is_inside] for part in index], updates[is_inside]
            if ufunc is None:
                result[*index] = updates
            else:
                ufunc.at(result, tuple(index), updates)
            return result

        return scatter

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-mul": _scatter(np.multiply),
}
