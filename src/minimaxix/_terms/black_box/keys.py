"""Keys for the points and arguments at which a black box is called."""

import hashlib
import numbers
import os
import types
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np


def digest(arrays: Iterable[Any]) -> bytes:
    """A key that is equal only for equal numbers."""
    state = hashlib.blake2b()
    for array in arrays:
        state.update((array + 0 if array.dtype.kind == "f" else array).tobytes())  # -0.0 is 0.0
    return state.digest()


def lasting_digest(value: Any, parents: tuple[int, ...] = ()) -> bytes:
    """A key for what an object holds, which is the same in every process.

    Logs store it, so a change here needs a new version of their format.
    """
    if id(value) in parents:
        kind, parts = "cycle", [b"%d" % parents.index(id(value))]
    else:
        kind, members = _members(value)
        within = (*parents, id(value))
        parts = [m if type(m) is bytes else lasting_digest(m, within) for m in members]
    if kind in ("set", "mapping"):
        parts.sort()
    state = hashlib.blake2b(kind.encode(), digest_size=16)
    for part in parts:
        state.update(b"%d:" % len(part) + part)
    return state.digest()


def name_of(function: Any) -> str:
    """What tells one function from another, as far as that needs no call."""
    function = function.func if isinstance(function, partial) else function
    name: str = getattr(function, "__qualname__", type(function).__qualname__)
    is_lambda = isinstance(function, types.FunctionType) and name.endswith("<lambda>")
    return f"{name} {lasting_digest(function.__code__).hex()}" if is_lambda else name


def _members(value: Any) -> tuple[str, Iterable[Any]]:
    if value is None:
        return "none", []
    if isinstance(value, str | bytes):
        return ("text", [value.encode()]) if isinstance(value, str) else ("bytes", [bytes(value)])
    if isinstance(value, os.PathLike):
        return "path", [os.fspath(value)]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return "key", [jax.random.key_data(value)]
    if isinstance(value, numbers.Integral):
        return "integer", [b"%d" % int(value)]
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        array = np.asarray(value)
        if array.dtype.hasobject:
            return "objects", [array.tolist()]
        is_masked = isinstance(value, np.ma.MaskedArray)
        mask = [np.ma.getmaskarray(value)] if is_masked else []
        return f"{array.dtype.str}{array.shape}", [array.tobytes(), *mask]
    if isinstance(value, list | tuple):
        return "sequence", value
    if isinstance(value, set | frozenset):
        return "set", value
    if isinstance(value, Mapping):
        return "mapping", value.items()
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # pandas, whose insides change
        return "table", [value.to_numpy(), *(axis.to_numpy() for axis in value.axes)]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = value.__defaults__, value.__kwdefaults__
        return "function", [value.__qualname__, value.__code__, defaults, *cells]
    if isinstance(value, types.CodeType):
        return "code", [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type | types.ModuleType | np.ufunc):
        return "name", [value.__name__]
    return "object", _state(value)


def _state(value: Any) -> list[Any]:
    """What `copy` would rebuild it from."""
    try:
        recipe = value.__reduce_ex__(4)
    except Exception as error:
        raise TypeError(
            "With a log, args and x0 are part of each entry's key, but one holds a"
            f" {type(value).__name__} whose contents cannot be read. Let the function close over"
            " that instead."
        ) from error
    if isinstance(recipe, str):
        return [recipe]
    return [type(value), *recipe[1:3], *(items and list(items) for items in recipe[3:5])]
