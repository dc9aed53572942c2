"""Check and trace `fun`, `ineq` and `eq`."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._terms.complex import Flags, flags_of, to_pairs
from .._tracing.program import Layout, Program, trace
from .advice import advice
from .arguments import Arguments, Reading, alternatives, read_arguments
from .arrays import is_resorted
from .integers import check_nothing_wrapped, is_narrowed

Functions = Callable[..., Any] | Sequence[Callable[..., Any]]


class Trace(NamedTuple):
    """A program and the constants that it takes. Its complex outputs are pairs."""

    program: Program
    constants: list[Any]
    is_resorted: bool  # whether JAX reordered a dict in its output
    flags: Flags | None


def trace_function(
    name: str,
    function: Any,
    variables: Layout,
    dtype: Any,
    args: tuple[Any, ...],
    as_black_box: str | None = "mx.black_box(fun)",
    whole: Callable[[Any], Any] = lambda x: x,
) -> Trace:
    """Trace the argument called `name`. It gets `whole(x)`, for the x that `variables` lays out."""
    untraced = f" To use NumPy, SciPy or other ordinary Python as it is, write {as_black_box}."
    untraced = untraced if as_black_box else " It cannot be a black box."
    given = _as_callable(name, function)
    attempt = partial(_trace_call, name, lambda x, *args: given(whole(x), *args), dtype)
    try:
        traced, arguments = _first_that_traces(partial(attempt, variables), args, dtype)
    except Exception as error:
        is_sequence = type(x := variables.zeros()) in (tuple, list)
        if is_sequence and _traces_as_array(attempt, x, args, dtype):
            raise TypeError(
                f"x0 is a tuple or a list of separate parts, so x is one too, but {name} uses x as"
                " an array. Pass np.array(x0) instead."
            ) from error
        if (cure := advice(error)) is not None:
            kind = ValueError if isinstance(error, OverflowError) else TypeError
            raise kind(f"{name} {cure}{untraced * (kind is TypeError)}") from error
        error.add_note(f"Raised while tracing {name}(x, *args), with {len(args)} args.")
        if re.search("Tracer|traced|JAX|jax", str(error)):  # it may be no slip of the user's
            error.add_note(untraced.strip())
        if is_sequence:
            error.add_note("x is a sequence, like x0. For an array, pass jnp.array(x0).")
        raise
    sources = [*(function if isinstance(function, list | tuple) else [function]), *arguments.leaves]
    again = lambda: attempt(variables, arguments, may_lift=False)[:2]
    check_nothing_wrapped(name, traced[:2], again, sources)
    return traced


def _first_that_traces(
    attempt: Callable[[Arguments], Trace], args: tuple[Any, ...], dtype: Any
) -> tuple[Trace, Arguments]:
    def read_and_trace(reading: Reading) -> tuple[Trace, Arguments]:
        arguments = read_arguments(args, dtype, reading)
        return attempt(arguments), arguments

    # No error outlives its handler: its frames would keep JAX's copies of NumPy arrays in use.
    try:
        return read_and_trace(Reading())
    except Exception as error:
        readings = alternatives(args, error)
        for reading in readings:
            with suppress(Exception):
                return read_and_trace(reading)
        if Reading(wide_arrays=True) not in readings:
            raise
    return read_and_trace(Reading(wide_arrays=True))  # its error, as the first was of our making


def _traces_as_array(attempt: Callable[..., Trace], x: Any, args: Any, dtype: Any) -> bool:
    try:
        _first_that_traces(partial(attempt, Layout.of(np.array(x, float))), args, dtype)
    except Exception:
        return False
    return True


def _trace_call(
    name: str,
    call: Callable[..., Any],
    dtype: Any,
    variables: Layout,
    arguments: Arguments,
    may_lift: bool = True,
) -> Trace:
    resorted, flags = False, None

    def evaluate(tracers: list[Any], x: Any) -> Any:
        nonlocal resorted, flags
        output = call(x, *arguments.with_tracers(tracers))
        if output is None:
            raise TypeError(f"{name} returned None. Is its return statement missing?")
        resorted, flags = is_resorted(output), flags_of(output)
        return to_pairs(jax.tree.map(partial(_as_output, name), output))

    numbers_vary = may_lift and arguments.has_plain_numbers
    program, constants = trace(evaluate, variables, dtype, arguments.traced, numbers_vary)
    return Trace(program, constants, resorted, flags)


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


def _as_output(name: str, leaf: Any) -> Any:
    is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    if not (is_numpy or isinstance(leaf, jax.Array | int | float | complex)):
        raise TypeError(f"{name} must return real arrays, not {type(leaf).__name__}.")
    if type(leaf) is int or is_narrowed(leaf):  # JAX may have no integer that holds it
        return np.asarray(leaf, float)
    dtype = jnp.result_type(leaf)
    if jnp.issubdtype(dtype, jnp.complexfloating) and name == "ineq":
        raise TypeError(
            "ineq returned complex values, which have no order. To bound a modulus, return"
            " jnp.abs(z) - limit; or return the real and imaginary parts."
        )
    if dtype == jnp.bool_ and name != "fun":
        example = "a - b for a <= b" if name == "ineq" else "a - b for a == b"
        raise TypeError(f"{name} returned truth values. Return a difference: {example}.")
    return leaf
