"""Check and trace `fun`, `ineq` and `eq`."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.program import Layout, Program, trace

Functions = Callable[..., Any] | Sequence[Callable[..., Any]]

_MISUSES = (TypeError, IndexError, ValueError)
_USE_JAX = "Write it with jax.numpy (jnp.exp, jnp.array), not NumPy, math or float()."
_CURES: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "branches on a traced value, with if, and, or, or Python's max or min. Use jnp.where to"
        " branch, and return the components instead of taking their max."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a size or a list index. x and args are traced: close over such"
        " integers instead, for example with functools.partial."
    ),
    jax.errors.TracerArrayConversionError: f"passes a traced value to NumPy. {_USE_JAX}",
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes with a traced mask, which gives no fixed shape. Use jnp.where."
    ),
    jax.errors.ConcretizationTypeError: f"needs the number behind a traced value. {_USE_JAX}",
}


def trace_function(
    name: str, function: Any, variables: Layout, dtype: Any, args: tuple[Any, ...]
) -> tuple[Program, list[Any]]:
    """The program of the argument called `name`, and the constants that it takes."""
    if function is None and name != "fun":
        return _absent(variables, dtype), []
    call = _as_callable(name, function)
    try:
        try:
            program, constants = _trace_call(name, call, variables, dtype, args, _is_numeric)
        except _MISUSES:
            if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
                raise
            # A Python integer may be meant as a size or an index, which cannot be traced.
            is_traced = lambda leaf: _is_numeric(leaf) and type(leaf) is not int
            program, constants = _trace_call(name, call, variables, dtype, args, is_traced)
    except _MISUSES as error:
        # NumPy wraps the error when a tracer is stored into one of its arrays.
        for kind, cure in _CURES.items():
            if isinstance(error, kind) or isinstance(error.__cause__, kind):
                raise TypeError(f"{name} {cure}") from error
        error.add_note(f"Raised while tracing {name}(x, *args), with {len(args)} args.")
        if isinstance(variables.structure.unflatten([0] * len(variables.shapes)), tuple | list):
            error.add_note("x is a sequence, like x0. For an array, pass jnp.array(x0).")
        raise
    if name == "fun" and program.output.size == 0:
        raise ValueError("fun returned no components. Return at least one number.")
    return program, constants


def _trace_call(
    name: str,
    call: Callable[..., Any],
    variables: Layout,
    dtype: Any,
    args: tuple[Any, ...],
    is_traced: Callable[[Any], bool],
) -> tuple[Program, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]

    def evaluate(arguments: list[Any], x: Any) -> Any:
        given = dict(zip(traced, arguments, strict=True))
        output = call(
            x, *jax.tree.unflatten(structure, [given.get(*old) for old in enumerate(leaves)])
        )
        _check_output(name, output)
        return output

    return trace(evaluate, variables, dtype, [_pinned(leaves[index], dtype) for index in traced])


@lru_cache(maxsize=256)
def _absent(variables: Layout, dtype: Any) -> Program:
    return trace(lambda arguments, x: None, variables, dtype, [])[0]


def _as_callable(name: str, function: Any) -> Callable[..., Any]:
    if callable(function):
        return function
    parts = list(function) if isinstance(function, list | tuple) else [function]
    if all(map(callable, parts)):
        return lambda x, *args: [part(x, *args) for part in parts]
    if any(isinstance(part, dict) or hasattr(part, "lb") for part in parts):
        raise TypeError(
            f"{name} takes functions, not SciPy's constraint dicts or objects. Pass the function"
            " itself, and mind the sign: ineq means c(x) <= 0, where SciPy means c(x) >= 0."
        )
    raise TypeError(
        f"{name} must be a function of (x, *args) or a list of them, not"
        f" {type(function).__name__}. For values that you have, write lambda x: ..."
    )


def _is_numeric(leaf: Any) -> bool:
    """Flags, strings and functions among `args` reach the function as they are."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _pinned(leaf: Any, dtype: Any) -> Any:
    """A Python float in the working precision, so that it compiles alike with NumPy's floats."""
    if type(leaf) is float:
        return np.asarray(leaf, dtype)
    is_weak = getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(leaf, dtype) if is_weak else leaf


def _check_output(name: str, output: Any) -> None:
    if output is None:
        raise TypeError(f"{name} returned None. Is its return statement missing?")
    for leaf in jax.tree.leaves(output):
        if not (_is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(f"{name} must return real arrays, not {type(leaf).__name__}.")
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(
                f"{name} returned complex values, which have no order. Return the squared"
                " magnitude, z.real**2 + z.imag**2, or the real and imaginary parts."
            )
        if dtype == jnp.bool_ and name != "fun":
            example = "a - b for a <= b" if name == "ineq" else "a - b for a == b"
            raise TypeError(f"{name} returned truth values. Return a difference: {example}.")
