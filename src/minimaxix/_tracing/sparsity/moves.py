"""Operations that only move entries. Applied to flat indices, they show where each goes."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..interpreter import evaluate
from ..walker import dtype_of, shape_of
from .info import ArrayInfo
from .sets import Algebra, Sets, TooDenseError, check_size, collapsed, numbering, stacked, true_at

# For each, how many leading operands hold entries; the others are indices. `None` is for all.
MOVES: dict[str, int | None] = {
    **dict.fromkeys(("concatenate", "stack", "pad", "optimization_barrier")),
    **dict.fromkeys(("slice", "split", "unstack", "rev", "transpose", "reshape", "squeeze"), 1),
    **dict.fromkeys(("broadcast_in_dim", "tile", "gather", "dynamic_slice"), 1),
}
# For each, which operand holds the updates.
SCATTERS = {f"scatter{kind}": 2 for kind in ("", "-add", "_add", "-sub", "_sub", "-mul", "_mul")}
SCATTERS["dynamic_update_slice"] = 1


def moved(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    data = inputs[: MOVES[eqn.primitive.name]]
    if len(data) < len(inputs):
        indices, axes = _indices(eqn, inputs, range(1, len(inputs)))
        table, at = algebra.union_along(data[0].sets, data[0].shape, axes)
        return [algebra.take(table, found) for found in _sources(eqn, [at], indices)]
    if len(eqn.outvars) == len(data) == 1 and _keeps_order(eqn):
        return [data[0].sets]
    table = stacked(list(map(algebra.of, data)))
    return [algebra.take(table, at) for at in _sources(eqn, _numbered(data), [])]


def moved_mask(eqn: JaxprEqn, inputs: list[ArrayInfo], output: int) -> np.ndarray | None:
    """Which entries of an output can differ from zero."""
    data = inputs[: MOVES[eqn.primitive.name]]
    masks = [info.nonzero() for info in data]
    if all(mask is None for mask in masks) or not all(f.is_known for f in inputs[len(data) :]):
        return None
    flat = [np.ones(f.shape, bool) if m is None else m for f, m in zip(data, masks, strict=True)]
    at = _sources(eqn, _numbered(data), [info.value() for info in inputs[len(data) :]])[output]
    return np.concatenate([*map(np.ravel, flat), [True]])[at]  # a fill value may be anything


def scattered(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    """An entry that is overwritten keeps its old set too, which errs on the safe side."""
    which = SCATTERS[eqn.primitive.name]
    old, updates = inputs[0], inputs[which]
    if updates.sets is None:
        return [old.sets]
    others = [index for index in range(1, len(inputs)) if index != which]
    indices, axes = _indices(eqn, inputs, others)
    groups = numbering(collapsed(old.shape, axes))
    targets = _targets(eqn, np.broadcast_to(groups, old.shape), updates.shape, indices)
    lands = targets >= 0
    choice = true_at(targets[lands], numbering(updates.shape)[lands], (groups.size, targets.size))
    new = algebra.broadcast(algebra.unions(choice, updates.sets), groups.shape, old.shape)
    return [new if old.sets is None else old.sets + new]


def as_floats(numbers: np.ndarray, dtype: Any) -> np.ndarray:
    """Flat indices plus 1, for an operation that takes no integers. Zero then stands for none."""
    if numbers.max(initial=0) >= 2 ** np.finfo(dtype).nmant:
        raise TooDenseError
    return (numbers + 1).astype(dtype)


def as_numbers(floats: Any) -> np.ndarray:
    return np.rint(np.asarray(floats).real).astype(np.int32) - 1


def _keeps_order(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "reshape":
        return eqn.params["dimensions"] is None
    old, new = (math.prod(shape_of(atoms[0])) for atoms in (eqn.invars, eqn.outvars))
    is_view = eqn.primitive.name in ("squeeze", "slice")
    if eqn.primitive.name == "broadcast_in_dim":
        is_view = list(axes := eqn.params["broadcast_dimensions"]) == sorted(axes)
    return is_view and old == new


def _numbered(data: Sequence[ArrayInfo]) -> list[np.ndarray]:
    firsts = np.cumsum([0, *(math.prod(info.shape) for info in data)])
    return [numbering(info.shape, first) for info, first in zip(data, firsts, strict=False)]


def _sources(eqn: JaxprEqn, numbers: list[np.ndarray], indices: list[Any]) -> list[np.ndarray]:
    for var in eqn.outvars:
        check_size(shape_of(var))
    changes = {"fill_value": -1} if "fill_value" in eqn.params else {}
    return [np.asarray(found) for found in evaluate(eqn, [*numbers, *indices], **changes)]


def _indices(eqn: JaxprEqn, inputs: list[ArrayInfo], which: Any) -> tuple[list[Any], list[int]]:
    """The indices, with zeros for those that are not known, and the axes that those run along."""
    given = [(inputs[index], dtype_of(eqn.invars[index])) for index in which]
    indices = [np.asarray(f.value() if f.is_known else np.zeros(f.shape), t) for f, t in given]
    if (numbers := eqn.params.get("dimension_numbers")) is None:  # an index for each axis
        return indices, [axis for axis, (info, _) in enumerate(given) if not info.is_known]
    is_gather = eqn.primitive.name == "gather"
    axes = numbers.start_index_map if is_gather else numbers.scatter_dims_to_operand_dims
    return indices, [] if given[0][0].is_known else list(axes)


def _targets(eqn: JaxprEqn, numbers: np.ndarray, shape: Any, indices: list[Any]) -> np.ndarray:
    """For each update, the flat index of the entry that it lands on, or -1."""
    if eqn.primitive.name == "dynamic_update_slice":
        at = jax.lax.dynamic_slice(numbers, indices, shape, allow_negative_indices=False)
        return np.asarray(at)
    dtype = jax.dtypes.canonicalize_dtype(float)
    settings = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    added = lambda new: jax.lax.scatter_add(
        np.zeros(numbers.shape, dtype), indices[0], new, **settings
    )
    pull = jax.vjp(added, np.zeros(shape, dtype))[1]
    return as_numbers(pull(as_floats(numbers, dtype))[0])
