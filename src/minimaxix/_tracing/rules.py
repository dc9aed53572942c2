"""Custom derivative rules, which a jaxpr holds as Python functions that JAX traces later."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.linear_util import WrappedFun, wrap_init

from .._linalg import staging
from .fingerprint import Fingerprint, fingerprint, unique
from .walker import ParameterEditor, unwrapped, without_constants

Function = Callable[[list[Any]], Any]

_ORDER_OF_A_SOLVE = 2  # methods take Hessians


def full_precision(dtype: Any = None) -> Any:
    """Without this, a GPU multiplies float32 matrices with ten bits of mantissa.

    No device rounds float64 so, and on a CPU the request makes a product nine times as slow.
    """
    is_needless = dtype is not None and dtype == jnp.float64 and jax.default_backend() == "cpu"
    return jax.default_matmul_precision(None if is_needless else "highest")


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`: even a new constant is a tracer."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def _guarded(rule: Any) -> Any:
    """Whenever JAX traces this rule, it does so at full precision and with `unwrapped` arrays."""
    if not isinstance(rule, WrappedFun):
        return rule

    def call(*arguments: Any) -> Any:
        # A rule either gets flags and returns a jaxpr, or is a pullback that gets arrays.
        is_pullback = not all(isinstance(argument, bool) for argument in arguments)
        with full_precision(), staging.as_usual():
            if is_pullback:
                return _through_a_jaxpr(lambda: rule.call_wrapped(*arguments))
            result = rule.call_wrapped(*arguments)
        for part in result if isinstance(result, tuple) else ():
            if isinstance(part, list):  # its constants, in the very list that JAX remembers
                part[:] = map(unwrapped, part)
        return with_guarded_rules(result)

    return wrap_init(call, debug_info=rule.debug_info)


with_guarded_rules = ParameterEditor(_guarded)


def _through_a_jaxpr(function: Callable[[], Any]) -> Any:
    """`function()` by way of a jaxpr, whose constants and inner rules can then be guarded."""
    rest: list[Any] = []

    def arrays() -> list[Array]:
        leaves, structure = jax.tree.flatten(function())
        rest.extend([structure, *(None if isinstance(a, Array) else a for a in leaves)])
        return [leaf for leaf in leaves if isinstance(leaf, Array)]

    closed = jax.make_jaxpr(arrays)()
    jaxpr = with_guarded_rules(without_constants(closed.jaxpr))
    outputs = iter(jax.core.eval_jaxpr(jaxpr, [], *map(unwrapped, closed.consts)))
    return rest[0].unflatten([next(outputs) if leaf is None else leaf for leaf in rest[1:]])


def fingerprint_of_rules(
    function: Callable[[list[Any], Array], Array],
    constants: list[Any],
    x: jax.ShapeDtypeStruct,
    is_reverse: bool,
) -> Fingerprint:
    """The fingerprint of every derivative of `function(constants, x)` that this call can need."""
    if is_staging():  # it may yet be differentiated to any order, and is compiled with its caller
        return unique()
    is_traced = lambda c: isinstance(c, jax.core.Tracer) and jnp.issubdtype(c.dtype, jnp.inexact)
    varied = [index for index, constant in enumerate(constants) if is_traced(constant)]
    depth = _times_differentiated([constants[index] for index in varied])
    varied = varied if depth else []

    def derivative(order: int, constants: list[Any], x: Array) -> Any:
        def of_values(values: list[Any]) -> Array:
            new = dict(zip(varied, values[1:], strict=True))
            return function([new.get(*old) for old in enumerate(constants)], values[0])

        result: Function = of_values
        for _ in range(order):
            result = _differentiated(result, is_reverse)
        return result([x, *(constants[index] for index in varied)])

    # The k-th derivative of a solution needs derivatives of the functions up to order k + 1.
    for order in range(max(_ORDER_OF_A_SOLVE, depth + 1), 0, -1):
        try:
            with full_precision():
                jaxpr = jax.make_jaxpr(derivative, static_argnums=0)(order, constants, x)
        except Exception:  # a derivative that does not exist is an error only where it is used
            if varied:
                break
            continue
        found = fingerprint(jaxpr)
        return found._replace(key=(order, found.key))
    return unique()


def _differentiated(function: Function, is_reverse: bool) -> Function:
    def forward(values: list[Any]) -> Any:
        return jax.jvp(function, (values,), (values,))

    def reverse(values: list[Any]) -> Any:
        output, pull = jax.vjp(function, values)
        return output, pull(output)

    return reverse if is_reverse else forward


def _times_differentiated(values: Sequence[Array]) -> int:
    """How many nested `grad` or `jvp` act on `values`. Each calls the rule of one more probe."""
    levels = [0]

    def probe(level: int) -> Any:
        def rule(primals: Any, tangents: Any) -> Any:
            levels.append(level + 1)
            return probe(level + 1)(*primals), tangents[0]

        identity = jax.custom_jvp(lambda values: values)
        identity.defjvp(rule)
        return identity

    if values:
        probe(0)(values)
    return max(levels)
