"""The sets of sums and products, and the zeros that survive them."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import chain
from operator import add
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..walker import bind, dtype_of, shape_of
from .info import ArrayInfo, Origin, if_sparse
from .moves import as_floats, as_numbers
from .sets import Algebra, Sets, collapsed, numbering, true_at

Rule = Callable[[Algebra, JaxprEqn, list[ArrayInfo]], list[Sets]]

# These are zero wherever their first operand is.
_SCALINGS = "neg div conj real imag convert_element_type copy reduce_precision name".split()  # noqa: SIM905
_SUMS = ["add", "add_any", "sub", "complex"]
ELEMENTWISE = frozenset(
    {*_SCALINGS, *_SUMS, "mul", "select_n", "sharding_constraint", "stop_gradient"}
)
# The zeros of a factor are worth reading if a sum has more terms than this,
_SHORT_SUM = 8
# or if the array has more entries than this for each variable, as a matrix of all pairs has.
_FEW_FOR_EACH = 32


def elementwise(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    shape, name = shape_of(eqn.outvars[0]), eqn.primitive.name
    is_matrix = len(shape) > 1 and math.prod(shape) > _FEW_FOR_EACH * algebra.width
    parts = []
    for index, info in enumerate(inputs):
        if info.sets is None:
            continue
        mask = None
        if is_matrix and name == "mul":
            mask = if_sparse(inputs[1 - index].nonzero())
        elif is_matrix and name == "select_n" and inputs[0].origin == Origin.EXACT:
            mask = if_sparse(np.asarray(inputs[0].value()) == index - 1)
        if mask is None:
            parts.append(algebra.broadcast(info.sets, info.shape, shape))
        else:
            at = np.where(mask, numbering(info.shape), -1)
            parts.append(algebra.take(info.sets, np.broadcast_to(at, shape)))
    return [reduce(add, parts)]


def elementwise_mask(eqn: JaxprEqn, inputs: list[ArrayInfo]) -> np.ndarray | None:
    """Which entries of the output can differ from zero."""
    name = eqn.primitive.name
    operands = inputs[:1] if name in _SCALINGS else inputs[name == "select_n" :]
    masks = [info.nonzero() for info in operands]
    if name == "select_n" and inputs[0].origin == Origin.EXACT:
        which = np.asarray(inputs[0].value())
        masks = [(which == k) & (True if mask is None else mask) for k, mask in enumerate(masks)]
    known = [mask for mask in masks if mask is not None]
    if not known or (name != "mul" and len(known) < len(masks)):
        return None
    mask = reduce(np.logical_and if name == "mul" else np.logical_or, known)
    return np.broadcast_to(mask, shape_of(eqn.outvars[0]))


def summed(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    return [algebra.union_along(inputs[0].sets, inputs[0].shape, eqn.params["axes"])[0]]


def _mixing(operand: int, axes_of: Callable[[JaxprEqn], list[int]]) -> Rule:
    """The rule of an operation that mixes the entries along some axes, and keeps others apart."""

    def rule(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
        ((index, info),) = [pair for pair in enumerate(inputs) if pair[1].sets is not None]
        if index != operand:
            raise NotImplementedError
        axes = [axis % len(info.shape) for axis in axes_of(eqn)]
        table = algebra.union_along(info.sets, info.shape, axes)[0]
        return [algebra.broadcast(table, collapsed(info.shape, axes), shape_of(eqn.outvars[0]))]

    return rule


def contracted(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    ((side, own),) = [pair for pair in enumerate(inputs) if pair[1].sets is not None]
    other, summed = inputs[1 - side], eqn.params["dimension_numbers"][0][side]
    is_long = math.prod(own.shape[axis] for axis in summed) > _SHORT_SUM
    mask = if_sparse(other.nonzero()) if is_long else None
    nonzero = None if mask is None else mask.nonzero()
    return [_product(algebra, eqn, side, own, other.shape, nonzero)]


def by_sparse_matrix(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    """A product with a constant matrix of `jax.experimental.sparse`, which stands on the left."""
    data, *indices, own = inputs
    if data.sets is not None or len(data.shape) > 1 or not all(f.is_known for f in indices):
        raise NotImplementedError
    shape, (entries, *ends) = eqn.params["lhs_spinfo"].shape, (f.value() for f in indices)
    entries = np.asarray(entries)
    if ends:  # compressed rows
        rows = np.searchsorted(ends[0], np.arange(entries.size), side="right") - 1
        entries = np.stack([rows, entries], axis=1)
    entries = np.where(entries < 0, entries + np.array(shape), entries)
    entries = entries[np.all(entries < np.array(shape), axis=1)]  # the others are padding
    return [_product(algebra, eqn, 1, own, shape, tuple(entries.T))]


def _product(
    algebra: Algebra, eqn: JaxprEqn, side: int, own: ArrayInfo, shape: Any, nonzero: Any
) -> Sets:
    """`dot_general` with a factor of this shape, which is full or has these `nonzero` entries."""

    def groups(side: int, rank: int) -> list[list[int]]:
        summed, batch = (list(axes[side]) for axes in eqn.params["dimension_numbers"])
        return [batch, [axis for axis in range(rank) if axis not in summed + batch], summed]

    axes, size = groups(side, len(own.shape)), math.prod(shape_of(eqn.outvars[0]))
    batch, count, terms = (math.prod(own.shape[axis] for axis in group) for group in axes)
    entries = numbering(own.shape).transpose(list(chain(*axes))).reshape(batch, count, terms)
    outputs = numbering([size]).reshape((batch, -1, count) if side else (batch, count, -1))
    outputs = outputs.swapaxes(1, 2) if side else outputs
    if nonzero is None:
        sums, at = numbering((batch, count, 1)), np.empty(size, np.int32)
        table = algebra.unions(true_at(sums, entries, (sums.size, entries.size)), own.sets)
        at[outputs] = sums
        return algebra.take(table, at)
    case, free, term = (
        reduce(lambda flat, axis: flat * shape[axis] + nonzero[axis], group, 0 * nonzero[0])
        for group in groups(1 - side, len(shape))
    )
    algebra.check_budget(case.size * count, max(size, entries.size))
    choice = true_at(outputs[case, :, free], entries[case, :, term], (size, entries.size))
    return algebra.unions(choice, own.sets)


def convolved(algebra: Algebra, eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[Sets]:
    """A kernel with a single 1 moves the signal, so each tap shows which entries it reads."""
    signal, kernel = inputs
    if kernel.sets is not None:
        raise NotImplementedError
    dtype, size = dtype_of(eqn.invars[0]), math.prod(shape_of(eqn.outvars[0]))
    across = eqn.params["dimension_numbers"].rhs_spec[0]
    taps = numbering(collapsed(kernel.shape, [across]))
    algebra.check_budget(taps.size * size, size)
    numbers, parts = as_floats(numbering(signal.shape), dtype), []
    for tap in range(taps.size):
        single = np.broadcast_to(taps == tap, kernel.shape).astype(dtype)
        parts.append(as_numbers(bind(eqn, [numbers, single])[0]).ravel())
    by, output = np.nonzero((read := np.stack(parts)) >= 0)
    return [algebra.unions(true_at(output, read[by, output], (size, numbers.size)), signal.sets)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, elementwise),
    "reduce_sum": summed,
    "dot_general": contracted,
    "bcoo_dot_general": by_sparse_matrix,
    "bcsr_dot_general": by_sparse_matrix,
    "conv_general_dilated": convolved,
    "cumsum": _mixing(0, lambda eqn: [eqn.params["axis"]]),
    "fft": _mixing(0, lambda eqn: list(range(-len(eqn.params["fft_lengths"]), 0))),
    "triangular_solve": _mixing(1, lambda eqn: [-2 if eqn.params["left_side"] else -1]),
}
