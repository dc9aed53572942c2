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
from .facts import Facts, Origin
from .moves import MOVES, moved_mask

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


def beyond_doubt(function: Callable[[list[Any]], Sequence[Any]], inputs: Sequence[Facts]) -> Any:
    """The outputs of a function that jumps. They count as unknown if rounding could change them."""
    values = [facts.value() for facts in inputs]
    outputs = function(values)
    for index in (index for index, facts in enumerate(inputs) if facts.is_rounded):
        value = np.asarray(values[index])
        doubt = _ROUNDINGS * np.finfo(value.dtype).eps * np.max(np.abs(value), initial=0)
        for nudged in (value - doubt, value + doubt):
            others = function([*values[:index], nudged, *values[index + 1 :]])
            if not all(map(np.array_equal, outputs, others)):
                raise ArithmeticError
    return outputs


def without_sets(eqn: JaxprEqn, inputs: list[Facts]) -> list[Facts]:
    name, origin = eqn.primitive.name, max((f.origin for f in inputs), default=Origin.EXACT)
    if eqn.effects or "callback" in name:
        origin = Origin.UNKNOWN
    plainly = lambda: bind(eqn, [facts.value() for facts in inputs])
    values = cache(partial(beyond_doubt, partial(bind, eqn), inputs) if jumps(eqn) else plainly)
    rounds = not jumps(eqn) and (name not in _COPIES or any(f.is_rounded for f in inputs))

    def output(index: int) -> Facts:
        var, value = eqn.outvars[index], lambda: values()[index]
        facts = Facts.computed(shape_of(var), origin, value, rounds and is_float(var))
        if origin == Origin.EXACT and not facts.is_rounded:
            return facts
        return replace(facts, nonzero=cache(partial(_mask, eqn, inputs, index)))

    return list(map(output, range(len(eqn.outvars))))


def _mask(eqn: JaxprEqn, inputs: list[Facts], output: int) -> np.ndarray | None:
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
