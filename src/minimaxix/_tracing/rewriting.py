"""Two variants of a program: one safe to differentiate, and one that shows its own rounding."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from .program import Program
from .walker import as_call, bind, equations, inputs_of, interpret

# Takes an equation, its inputs, and the variant's extra constants.
_Rule = Callable[[JaxprEqn, list[Any], Sequence[Array]], Sequence[Array]]

# Where each operation has a value but lacks a first or a second derivative.
_SINGULAR: dict[str, Callable[..., Array]] = {
    "sqrt": lambda x: x == 0,
    "cbrt": lambda x: x == 0,
    "pow": lambda x, y: (x == 0) & (y > 0) & (y < 2) & (y != 1),
    "acos": lambda x: jnp.abs(x) == 1,
    "asin": lambda x: jnp.abs(x) == 1,
    "atan2": lambda y, x: (y == 0) & (x == 0),
}
_REGULAR_POINT = 0.5  # for all of them
_CANCELLING = ("add", "sub")
_GOLDEN_RATIO = (5**0.5 - 1) / 2

_variants: WeakKeyDictionary[Jaxpr, dict[str, Jaxpr | None]] = WeakKeyDictionary()


def guarded(program: Program) -> Program:
    """The program with zero derivatives where an operation has none, as `sqrt` at 0.

    In reverse mode one NaN would spoil the derivatives of every output, even at a weight of zero.
    """

    def rule(eqn: JaxprEqn, inputs: list[Any], _: Any) -> Sequence[Array]:
        is_singular = _SINGULAR[eqn.primitive.name](*inputs)
        regular = [jnp.where(is_singular, _REGULAR_POINT, inputs[0]), *inputs[1:]]
        (value,), (smooth,) = bind(eqn, lax.stop_gradient(inputs)), bind(eqn, regular)
        return [jnp.where(is_singular, value, smooth)]

    return _variant(program, "guarded", _SINGULAR, rule, ()) or program


def perturbed(program: Program, dtype: Any) -> Program | None:
    """The program with a first constant e, which adds an error to each sum; `None` without sums.

    The error is about e times the terms, with irregular signs, as rounding would leave it. So the
    derivative in e shows what cancels inside a function, such as the 1 in `exp(x) - 1`.
    """
    turns = count(1)

    def rule(eqn: JaxprEqn, inputs: list[Any], extra: Sequence[Array]) -> Sequence[Array]:
        (total,), phase = bind(eqn, inputs), next(turns) * _GOLDEN_RATIO % 1
        factor = phase - 1.25 if phase < 0.5 else phase + 0.25
        size = lax.stop_gradient(lax.max(*map(lax.abs, inputs)))
        return [total + (extra[0].astype(total.dtype) * factor) * size]

    return _variant(program, "perturbed", _CANCELLING, rule, (jax.ShapeDtypeStruct((), dtype),))


def _variant(
    program: Program, name: str, targets: Collection[str], rule: _Rule, extra: Sequence[Any]
) -> Program | None:
    known = _variants.setdefault(program.jaxpr, {})
    if name not in known:
        is_needed = program.uses(*targets)
        known[name] = _rewrite(program.jaxpr, targets, rule, extra) if is_needed else None
    if (jaxpr := known[name]) is None:
        return None
    return replace(program, jaxpr=jaxpr, fingerprint=(name, program.fingerprint))


def _rewrite(
    jaxpr: Jaxpr, targets: Collection[str], rule: _Rule, extra: Sequence[Any]
) -> Jaxpr | None:
    """`rule` in place of the real `targets`, at any depth of plain calls; loops stay whole."""

    def is_target(eqn: JaxprEqn) -> bool:
        types = [getattr(atom.aval, "dtype", bool) for atom in eqn.invars]
        return eqn.primitive.name in targets and all(jnp.issubdtype(t, jnp.floating) for t in types)

    def run(extra: Sequence[Array], inputs: Sequence[Any]) -> list[Any]:
        def apply(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Array]:
            if (call := as_call(eqn)) is not None and any(map(is_target, equations(call.jaxpr))):
                return interpret(call.jaxpr, [*call.constants, *inputs], apply)
            return rule(eqn, inputs, extra) if is_target(eqn) else bind(eqn, inputs)

        return interpret(jaxpr, inputs, apply)

    closed = jax.make_jaxpr(run)(extra, [var.aval for var in inputs_of(jaxpr)])
    return None if closed.consts else closed.jaxpr
