"""Whether a program has an output that is never negative, such as a sum of squares or a norm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .walker import as_evaluation, dtype_of, inputs_of, interpret, shape_of

_NEVER_NEGATIVE = frozenset({"abs", "sqrt", "square"})
# These are not negative unless an input is.
_OF_ALL = frozenset(
    {"add", "mul", "div", "min", "dot_general", "concatenate", "stack", "convert_element_type"}
)
# And these unless their first input is.
_OF_FIRST = frozenset(
    {"reduce_sum", "reduce_max", "reshape", "squeeze", "broadcast_in_dim", "transpose", "slice"}
    | {"rev", "pow", "integer_pow", "log1p"}
)


def has_nonnegative_output(jaxpr: Jaxpr) -> bool:
    """False wherever that is not known."""
    signs = interpret(jaxpr, [-1] * len(inputs_of(jaxpr)), _signs)
    each = zip(signs, map(shape_of, jaxpr.outvars), strict=True)
    return any(_is_nonnegative(sign) and 0 not in shape for sign, shape in each)


def _signs(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """1 stands for an array that is never negative, and -1 for any other."""
    if (call := as_evaluation(eqn)) is not None:
        return interpret(call.jaxpr, [-1] * len(call.constants) + inputs, _signs)
    holds = is_never_negative(eqn, list(map(_is_nonnegative, inputs)))
    return [1 if holds and index == 0 else -1 for index in range(len(eqn.outvars))]


def is_never_negative(eqn: JaxprEqn, known: list[bool]) -> bool:
    """Of its first output, given the inputs that are `known` never to be."""
    name = eqn.primitive.name
    holds = (
        name in _NEVER_NEGATIVE
        or name == "svd"  # whose first output is the values
        or _is_square(eqn)
        or (name in _OF_ALL and all(known))
        or (name in _OF_FIRST and known[0])
        or (name == "max" and any(known))
    )
    return holds and jnp.issubdtype(dtype_of(eqn.outvars[0]), jnp.floating)


def _is_square(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "integer_pow":
        return eqn.params["y"] % 2 == 0
    is_product = name == "mul" or (name == "dot_general" and not shape_of(eqn.outvars[0]))
    return is_product and eqn.invars[0] is eqn.invars[1] and _pairs_equal_axes(eqn)


def _pairs_equal_axes(eqn: JaxprEqn) -> bool:
    return all(left == right for left, right in eqn.params.get("dimension_numbers", ()))


def _is_nonnegative(value: Any) -> bool:
    """Of a stand-in or a literal."""
    value = np.asarray(value)
    return value.dtype.kind in "iuf" and bool(np.all(value >= 0))
