"""Evaluate a jaxpr by rules of one's own."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    of_literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """The outputs for `inputs`, which begin with the constants; `apply` does each equation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda atom: of_literal(atom.val) if isinstance(atom, Literal) else values[atom]
    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def bind(eqn: JaxprEqn, inputs: Sequence[Any], settings: dict[str, Any]) -> Sequence[Array]:
    """The equation's own operation, on other inputs and with other parameters."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(settings))
    return outputs if eqn.primitive.multiple_results else [outputs]
