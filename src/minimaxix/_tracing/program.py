"""The user's functions as traced programs, equal whenever they compute the same thing.

A cache keyed on a function's identity misses on a fresh lambda, and hits wrongly once a
closed-over value has changed. So every call traces afresh, the arrays that the functions close
over become arguments, and compiled solvers are keyed on what is left.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from .._linalg import staging
from .constants import lift_inner_data, lift_numbers, precompute
from .fingerprint import fingerprint, token
from .rules import fingerprint_of_rules, full_precision, with_guarded_rules
from .walker import dtype_of, equations, unwrapped, without_constants

_ROUNDINGS = frozenset({"round", "floor", "ceil", "sign", "argmax", "argmin", "stop_gradient"})
COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"})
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
        """The leaves, which keep any leading axes of `flat`."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return [flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in parts]

    def unflatten(self, flat: Array) -> Any:
        return self.structure.unflatten(self.split(flat))

    def zeros(self) -> Any:
        """A pytree with this layout, which takes no memory."""
        return self.structure.unflatten(np.broadcast_to(0.0, shape) for shape in self.shapes)


def flatten(tree: Any, dtype: Any) -> Array:
    """The leaves of `tree`, end to end."""
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


@dataclass(frozen=True)
class Program:
    """A function of the user's, as a map from constants and a flat x to a flat vector.

    Attributes:
        jaxpr: Its inputs are the constants and then the leaves of x. It holds no values.
        fingerprint: Equal for programs that compute the same values and derivatives.
        variables: The layout of x.
        output: The layout of the result.
        is_reusable: Whether a later call can have an equal program. If not, it may hold tracers.
    """

    jaxpr: Jaxpr = field(compare=False, repr=False)
    fingerprint: Hashable = field(repr=False)
    variables: Layout
    output: Layout
    is_reusable: bool = True

    def __call__(self, constants: Sequence[Any], x: Array) -> Array:
        return flatten(self.leaves(constants, x), x.dtype)

    def leaves(self, constants: Sequence[Any], x: Array) -> list[Array]:
        inputs = *constants, *self.variables.split(x)
        with staging.as_usual():  # for the user's derivative and batching rules
            return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)

    def hoisted(self, constants: Sequence[Any]) -> tuple["Program", list[Any]]:
        """An equivalent program whose every step depends on x, and the constants that it takes.

        A fit often builds its basis, such as `cos(outer(t, k))`, inside `fun`. That costs far more
        than the product with x, and XLA would repeat it at every evaluation.
        """
        jaxpr, values = precompute(self.jaxpr, constants)
        if jaxpr is self.jaxpr:
            return self, values
        return replace(self, jaxpr=jaxpr, fingerprint=("hoisted", self.fingerprint)), values

    @property
    def dtype(self) -> Any:
        return dtype_of(self.jaxpr.invars[-1])

    @cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(eqn.primitive.name for eqn in equations(self.jaxpr))

    def uses(self, *primitives: str) -> bool:
        return not self.primitives.isdisjoint(primitives)

    @property
    def rounds(self) -> bool:
        """Whether it rounds or counts, which hides a dependence on x from the derivative."""
        return self.uses(*_ROUNDINGS) or any(map(_truncates, equations(self.jaxpr)))

    @property
    def compares(self) -> bool:
        return self.uses(*COMPARISONS)

    @property
    def has_kinks(self) -> bool:
        return self.uses(*_KINKS)


def trace(
    function: Callable[..., Any],
    variables: Layout,
    dtype: Any,
    arguments: Sequence[Any],
    numbers_vary: bool = False,
) -> tuple[Program, list[Any]]:
    """Trace `function(arguments, x)`, to its program and the constants that it takes.

    With `numbers_vary`, the plain numbers in the function become constants too.
    """
    x = variables.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in variables.shapes)
    with full_precision(dtype):
        closed, output = _make_jaxpr(function, arguments, x)
        jaxpr, constants = _opened(closed, arguments)
        if (found := fingerprint(jaxpr)).has_data:
            jaxpr, constants = _opened(lift_inner_data(jaxpr), constants)
    if numbers_vary:
        jaxpr, constants = lift_numbers(jaxpr, constants)
    if numbers_vary or found.has_data:
        found = fingerprint(jaxpr)
    program = Program(jaxpr, token(found.key), variables, Layout.of(output), found.is_reusable)
    if not found.has_rules:
        return program, constants
    flat = jax.ShapeDtypeStruct((variables.size,), dtype)
    program = replace(program, jaxpr=with_guarded_rules(jaxpr))
    rules = fingerprint_of_rules(program, constants, flat, program.uses("custom_vjp_call"))
    key, is_reusable = token((found.key, rules.key)), found.is_reusable and rules.is_reusable
    return replace(program, fingerprint=key, is_reusable=is_reusable), constants


def _make_jaxpr(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    errors: list[Exception] = []

    # This is new each time, so that JAX's own cache cannot return an old trace.
    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:  # JAX never frees the arrays of a trace that it did not finish
            errors.append(error)

    result = jax.make_jaxpr(call, return_shape=True)(*arguments)
    if errors:
        raise errors.pop()
    return result


def _opened(closed: Any, arguments: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    return without_constants(closed.jaxpr), [*map(unwrapped, closed.consts), *arguments]


def _truncates(eqn: JaxprEqn) -> bool:
    """Whether `eqn` turns a float into an integer, or a truth value into a number."""
    if eqn.primitive.name != "convert_element_type":
        return False
    old, new = dtype_of(eqn.invars[0]), dtype_of(eqn.outvars[0])
    if old == jnp.bool_:
        return new != jnp.bool_
    return jnp.issubdtype(old, jnp.floating) and jnp.issubdtype(new, jnp.integer)
