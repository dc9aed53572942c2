"""The user's functions as traced programs, equal whenever they compute the same thing.

A cache keyed on a function's identity misses on a fresh lambda, and hits wrongly once a
closed-over value has changed. So every call traces afresh, the arrays that the functions close
over become arguments, and compiled solvers are keyed on what is left.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_ROUNDINGS = frozenset({"round", "floor", "ceil", "sign", "argmax", "argmin", "stop_gradient"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"})
_KINKS = frozenset({"abs", "max", "min", "reduce_max", "reduce_min", "sort", "top_k"})


@dataclass(frozen=True)
class Layout:
    """How the leaves of a pytree lie in one flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, flat: Array) -> list[Array]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return [flat[start:end].reshape(shape) for start, end, shape in parts]

    def unflatten(self, flat: Array) -> Any:
        return self.structure.unflatten(self.split(flat))


def flatten(tree: Any, dtype: Any) -> Array:
    """The leaves of `tree`, end to end."""
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


@dataclass(frozen=True)
class Program:
    """One of `fun`, `ineq` and `eq`, as a map from constants and a flat x to a flat vector."""

    jaxpr: Jaxpr = field(compare=False, repr=False)
    fingerprint: Hashable = field(repr=False)
    variables: Layout
    output: Layout

    def __call__(self, constants: Sequence[Any], x: Array) -> Array:
        count = len(self.jaxpr.constvars)
        inputs = (*constants[count:], *self.variables.split(x))
        return flatten(jax.core.eval_jaxpr(self.jaxpr, constants[:count], *inputs), x.dtype)

    def uses(self, *primitives: str) -> bool:
        return any(eqn.primitive.name in primitives for eqn in _equations(self.jaxpr))

    @property
    def rounds(self) -> bool:
        """Whether it rounds or counts, which hides a dependence on x from the derivative."""
        return self.uses(*_ROUNDINGS) or any(map(_truncates, _equations(self.jaxpr)))

    @property
    def compares(self) -> bool:
        return self.uses(*_COMPARISONS)

    @property
    def has_kinks(self) -> bool:
        return self.uses(*_KINKS)


def trace(
    function: Callable[..., Any], variables: Layout, dtype: Any, arguments: Sequence[Any]
) -> tuple[Program, list[Any]]:
    """Trace `function(arguments, x)`, to its program and the constants that it takes."""
    x = variables.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in variables.shapes)
    # The lambda is new each time, so that JAX's own cache cannot return an old trace.
    closed, output = jax.make_jaxpr(lambda a, x: function(a, x), return_shape=True)(arguments, x)
    constants = [*closed.consts, *arguments]
    fingerprint, has_rules = _fingerprint(closed.jaxpr)
    program = Program(closed.jaxpr, _token(fingerprint), variables, Layout.of(output))
    if has_rules:
        # Equal values can hide different derivative rules, which only differentiating reveals.
        rules = _fingerprint_of_derivative(program, constants, dtype)
        program = replace(program, fingerprint=_token((fingerprint, rules)))
    return program, constants


class _Token:
    """Stands for a fingerprint, which would be slow to hash and compare at every call."""


_tokens: WeakValueDictionary[Hashable, _Token] = WeakValueDictionary()


def _token(fingerprint: Hashable) -> _Token:
    return _tokens.setdefault(fingerprint, _Token())


def _fingerprint_of_derivative(program: Program, constants: list[Any], dtype: Any) -> Hashable:
    def derivative(constants: list[Any], x: Array) -> Any:
        if program.uses("custom_vjp_call"):
            return jax.grad(lambda x: jnp.sum(program(constants, x)))(x)
        return jax.jvp(lambda x: program(constants, x), (x,), (x,))

    x = jax.ShapeDtypeStruct((program.variables.size,), dtype)
    return _parameter(jax.make_jaxpr(derivative)(constants, x))


# Most jax.numpy functions are jitted, so the same inner jaxprs recur from trace to trace.
_known: WeakKeyDictionary[Jaxpr, tuple[Hashable, bool]] = WeakKeyDictionary()


def _fingerprint(jaxpr: Jaxpr) -> tuple[Hashable, bool]:
    """A value that is equal for equal computations, and whether they have custom rules."""
    if (known := _known.get(jaxpr)) is not None:
        return known
    inputs = (*jaxpr.constvars, *jaxpr.invars)
    numbers: dict[Any, int] = {var: number for number, var in enumerate(inputs)}

    def atoms(variables: Sequence[Any]) -> Hashable:
        return tuple(
            (v.aval, _value(v.val)) if isinstance(v, Literal) else numbers[v] for v in variables
        )

    parts: list[Hashable] = [len(jaxpr.constvars), tuple(var.aval for var in inputs)]
    has_rules = False
    for eqn in jaxpr.eqns:
        parameters = eqn.params
        if eqn.primitive.name in _CUSTOM_RULES:
            has_rules, parameters = True, {"call_jaxpr": parameters["call_jaxpr"]}
        has_rules |= any(_fingerprint(inner)[1] for inner in jaxprs_in_params(parameters))
        settings = tuple((name, _parameter(value)) for name, value in parameters.items())
        parts.append((eqn.primitive, atoms(eqn.invars), settings))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    _known[jaxpr] = result = (*parts, atoms(jaxpr.outvars)), has_rules
    return result


def _parameter(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr)[0], tuple(map(_value, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)[0]
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing: compiling again is slow, but never wrong
    return value


def _value(constant: Any) -> Hashable:
    if isinstance(constant, jax.core.Tracer):
        return object()
    if isinstance(constant, Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    return array.dtype, array.shape, array.tobytes()


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _truncates(eqn: JaxprEqn) -> bool:
    """Whether `eqn` turns a float into an integer, or a truth value into a number."""
    if eqn.primitive.name != "convert_element_type":
        return False
    old, new = eqn.invars[0].aval.dtype, eqn.params["new_dtype"]  # type: ignore[attr-defined]
    if old == jnp.bool_:
        return new != jnp.bool_
    return jnp.issubdtype(old, jnp.floating) and jnp.issubdtype(new, jnp.integer)
