"""Evaluate a function at the identity matrix, without multiplying by it.

Forward mode finds the Jacobian of `A @ x` as the product of A with the identity, which costs as
much as the rest of a step. Here that product is A itself. Any other operation runs as written.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from .._linalg import staging
from .._linalg.products import identity
from .walker import Closed, as_call, bind, dtype_of, interpret


class _Columns(NamedTuple):
    """Adjacent columns of the identity, as the leaves of x get them."""

    array: Array
    first: int


def at_identity(function: Callable[[Array], Any], n: int, dtype: Any) -> Any:
    """`function(jnp.eye(n))`."""
    unit = identity(n, dtype)
    with staging.as_usual():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(unit)
        outputs = _run(Closed(traced.jaxpr, traced.consts), [_Columns(unit, 0)])
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_plain, outputs))


def _run(closed: Closed, inputs: Sequence[Any]) -> list[Any]:
    return interpret(closed.jaxpr, [*closed.constants, *inputs], _apply)


def _apply(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    if not any(isinstance(value, _Columns) for value in inputs):
        return bind(eqn, inputs)
    if (body := as_call(eqn)) is not None:
        return _run(body, inputs)
    name, parameters = eqn.primitive.name, eqn.params
    if name == "dot_general" and (product := _product(eqn, inputs)) is not None:
        return [product]
    outputs = bind(eqn, list(map(_plain, inputs)))
    if name == "slice" and "start_indices" in parameters and parameters.get("strides", ()) is None:
        whole = inputs[0]
        if len(outputs[0]) == len(whole.array):
            return [_Columns(outputs[0], whole.first + parameters["start_indices"][1])]
    return outputs


def _product(eqn: JaxprEqn, inputs: list[Any]) -> Array | None:
    """The other factor among zeros, if the sum runs over the columns of the identity alone."""
    side = 0 if isinstance(inputs[0], _Columns) else 1
    (columns, first), other = inputs[side], _plain(inputs[1 - side])
    summed, batched = eqn.params.get("dimension_numbers", (((), ()), ()))
    if tuple(summed[side]) != (1,) or any(map(len, batched)):
        return None
    if len(set(map(dtype_of, (*eqn.invars, *eqn.outvars)))) > 1:
        return None
    axis = 0 if side == 0 else other.ndim - 1
    widths = [(0, 0)] * other.ndim
    widths[axis] = first, len(columns) - first - columns.shape[1]
    return jnp.pad(jnp.moveaxis(other, summed[1 - side][0], axis), widths)


def _plain(value: Any) -> Any:
    return value.array if isinstance(value, _Columns) else value
