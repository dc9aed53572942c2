"""Refuse NumPy's integers where JAX, outside its 64-bit mode, would silently wrap them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from .._tracing.program import Program
from .._tracing.walker import literals

Trace = tuple[Program, list[Any]]

# A wrapped integer is any of 2**32 values, so it is hardly ever below this or a round thousand.
_SUSPECT = 2**16
# But a multiple of 2**32 wraps to 0, so closures are searched too: this many objects, in 0.1 ms.
_MOST_SEARCHED = 100
_CURE = (
    "which JAX would wrap to 32 bits. Convert it to floats, after taking off any large offset, or"
    ' call jax.config.update("jax_enable_x64", True).'
)


def is_narrowed(leaf: Any) -> bool:
    """Whether it holds NumPy integers of 64 bits, which JAX would cut to 32."""
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return is_numpy and leaf.dtype.kind in "iu" and leaf.itemsize == 8 and not jax.enable_x64.value


def check_range(name: str, array: Any) -> Any:
    if is_narrowed(array) and _would_wrap(array):
        raise ValueError(f"{name} holds an integer of size {_largest(array):.3g}, {_CURE}")
    return array


def check_nothing_wrapped(
    name: str, traced: Trace, trace_again: Callable[[], Trace], sources: Iterable[Any]
) -> None:
    """Compare a suspect trace with one in 64-bit mode, in which nothing wraps.

    `sources` are the user's functions and arguments, to be searched for large integers.
    """
    if jax.enable_x64.value or not _is_suspect(traced, sources):
        return
    try:
        with jax.enable_x64(True):
            program, constants = trace_again()
    except Exception:  # it is written for 32 bits, and so says nothing about 64
        return
    integers = [array for array in _on_host(constants) if array.dtype.kind in "iu"]
    # `literals` skips JAX's own jitted functions, some of which use other numbers in 64-bit mode.
    numbers = [array for array in literals(program.jaxpr) if array.dtype.kind in "iuf"]
    sizes = [_largest(array) for array in (*integers, *numbers) if _would_wrap(array)]
    kept = [_largest(array) for array in (*_on_host(traced[1]), *literals(traced[0].jaxpr))]
    for size in sizes:
        if size <= 2**64 and not np.isclose(kept, size, rtol=1e-6).any():
            raise ValueError(
                f"{name} uses a NumPy integer of size {size:.3g}, from args or from its closure,"
                f" {_CURE}"
            )


def _is_suspect(traced: Trace, sources: Iterable[Any]) -> bool:
    program, constants = traced
    if any(is_narrowed(value) and _largest(value) >= _SUSPECT for value in _within_reach(sources)):
        return True
    for array in (*_on_host(constants), *literals(program.jaxpr)):
        if array.dtype.kind in "iu" or (array.dtype.kind == "f" and array.ndim == 0):
            size = _largest(array)
            if _SUSPECT <= size <= 2**32 and size % 1 == 0 and (array.ndim or size % 1000):
                return True
    return False


def _within_reach(sources: Iterable[Any]) -> list[Any]:
    """The sources, and the nearest of the objects that they refer to."""
    found = list(sources)
    most = len(found) + _MOST_SEARCHED
    for value in found:  # it grows as we go
        found.extend(islice(_referents(value), most - len(found)))
    return found


def _referents(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType):
        yield from value.__defaults__ or ()
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                yield cell.cell_contents
        names = (name for name in value.__code__.co_names if name in value.__globals__)
        yield from map(value.__globals__.get, names)
    elif isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, dict | list | tuple):
        yield from value.values() if isinstance(value, dict) else value
    elif not isinstance(value, ModuleType | type | jax.Array):
        yield from getattr(value, "__dict__", {}).values()


def _on_host(constants: list[Any]) -> list[np.ndarray]:
    return [np.asarray(value) for value in constants if isinstance(value, np.ndarray | np.generic)]


def _would_wrap(array: Any) -> bool:
    limits = np.iinfo(np.uint32 if array.dtype.kind == "u" else np.int32)
    array = np.asarray(array)
    return array.size > 0 and (array.min().item() < limits.min or array.max().item() > limits.max)


def _largest(array: Any) -> float:
    array = np.asarray(array)
    if array.size == 0 or array.dtype.kind not in "iuf":
        return 0.0
    return max(-float(array.min()), float(array.max()))
