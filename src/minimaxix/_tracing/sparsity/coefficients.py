"""The values and the zeros of the arrays that do not depend on the program's input."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ..walker import bind, dtype_of, shape_of
from .arithmetic import ELEMENTWISE, elementwise_mask
from .info import ArrayInfo, Origin
from .moves import MOVES, moved_mask

# Step functions, and operations that add no rounding error of their own.
_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem"})
_COPIES = frozenset({*MOVES, "select_n", "convert_element_type", "stop_gradient", "iota", "neg"})
# Compiled arithmetic may differ from that done here by this many roundings of the largest entry.
_ROUNDINGS = 16


def is_float(atom: Any) -> bool:
    return jnp.issubdtype(dtype_of(atom), jnp.inexact)


def jumps(eqn: JaxprEqn) -> bool:
    """Whether the last digit of a float can change an output by much, as that of an index."""
    is_discrete = eqn.primitive.name in _STEPS or not all(map(is_float, eqn.outvars))
    return is_discrete and any(map(is_float, eqn.invars))


def despite_rounding(function: Callable[..., Sequence[Any]], inputs: list[ArrayInfo]) -> Any:
    """The outputs of a discontinuous function. It raises if rounding could change them."""
    values = [info.value() for info in inputs]
    outputs = function(values)
    for index in (index for index, info in enumerate(inputs) if info.is_rounded):
        value = np.asarray(values[index])
        error = _ROUNDINGS * np.finfo(value.dtype).eps * np.max(np.abs(value), initial=0)
        for nudged in (value - error, value + error):
            others = function([*values[:index], nudged, *values[index + 1 :]])
            if not all(map(np.array_equal, outputs, others)):
                raise ArithmeticError
    return outputs


def origin_of(eqn: JaxprEqn, inputs: list[ArrayInfo]) -> Origin:
    is_impure = eqn.effects or "callback" in eqn.primitive.name
    return Origin.UNKNOWN if is_impure else max((f.origin for f in inputs), default=Origin.EXACT)


def without_sets(eqn: JaxprEqn, inputs: list[ArrayInfo]) -> list[ArrayInfo]:
    """The outputs of an equation that does not depend on the program's input."""
    name, origin = eqn.primitive.name, origin_of(eqn, inputs)
    apply = partial(bind, eqn)
    unchecked = lambda: apply([info.value() for info in inputs])
    values = cache(partial(despite_rounding, apply, inputs) if jumps(eqn) else unchecked)
    rounds = not jumps(eqn) and (name not in _COPIES or any(f.is_rounded for f in inputs))

    def output(index: int) -> ArrayInfo:
        var, value = eqn.outvars[index], lambda: values()[index]
        info = ArrayInfo.computed(shape_of(var), origin, value, rounds and is_float(var))
        if origin == Origin.EXACT and not info.is_rounded:
            return info
        return replace(info, nonzero=cache(partial(_mask, eqn, inputs, index)))

    return list(map(output, range(len(eqn.outvars))))


def _mask(eqn: JaxprEqn, inputs: list[ArrayInfo], output: int) -> np.ndarray | None:
    """Which entries of an output can differ from zero."""
    name = eqn.primitive.name
    if name in MOVES:
        return moved_mask(eqn, inputs, output)
    if name in ELEMENTWISE:
        return elementwise_mask(eqn, inputs)
    # With a function of its own, as from `.at[].apply`, a scatter can make anything of a zero.
    is_setting = name == "scatter" and eqn.params.get("update_jaxpr") is None
    is_scatter = (is_setting or name in ("scatter-add", "scatter_add")) and inputs[1].is_known
    if not (is_scatter or name == "dot_general") or not is_float(eqn.outvars[0]):
        return None
    if (first := inputs[0].nonzero()) is None or (not is_scatter and inputs[1].nonzero() is None):
        return None
    last = np.ones(inputs[2].shape) if is_scatter else inputs[1].nonzero()
    operands = [first, inputs[1].value(), last] if is_scatter else [first, last]
    typed = [np.asarray(a, dtype_of(atom)) for a, atom in zip(operands, eqn.invars, strict=True)]
    return np.asarray(bind(eqn, typed)[0]) != 0  # sums of ones, which cannot cancel
