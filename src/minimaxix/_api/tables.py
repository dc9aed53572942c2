"""pandas columns and frames as data. pandas is never imported here."""

import sys
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# What NumPy and JAX ask of an array. Every other public name means what it means in pandas.
_OF_THE_ARRAY = frozenset({"dtype", "flags", "item", "nbytes", "ndim", "shape", "size", "view"})
# How the names of the pandas classes end whose objects `_Helper` wraps.
_HELPERS = ("Accessor", "GroupBy", "Indexer", "Methods", "Properties", "Rolling")


def is_table(value: Any) -> bool:
    if (pandas := sys.modules.get("pandas")) is None:
        return False
    kinds = pandas.Series, pandas.DataFrame, pandas.Index, pandas.api.extensions.ExtensionArray
    return isinstance(value, kinds)


def untabled(value: Any) -> Any:
    """A table as a NumPy array, with NaN for what is missing; anything else as it is."""
    if not is_table(value):
        return value
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]  # nullable ones
    if not dtypes or not all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        array = np.asarray(value)
        is_numbers = array.dtype == object and all(type(v) in (int, float) for v in array.flat)
        return array.astype(float) if is_numbers else array
    dtype = np.result_type(*dtypes)
    if np.asarray(value.isna()).any():
        return value.to_numpy(np.result_type(dtype, 0.0), na_value=np.nan)
    return value.to_numpy(dtype)


def labelled(value: Any) -> Any:
    """A table as an array that JAX takes and that keeps its labels; anything else as it is."""
    if not is_table(value):
        return value
    array = untabled(value).view(_Labelled)
    array._table = value
    return array


class _Labelled(np.ndarray):
    """An array to JAX, which pairs it by position, and a pandas object to all else."""

    _table: Any = None  # None in the arrays that NumPy derives from this one

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in _OF_THE_ARRAY or not hasattr(self._table, name):
            return super().__getattribute__(name)
        return _forwarded(getattr(self._table, name))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, jax.Array):
            return jnp.asarray(np.asarray(self))[key]
        if self._table is None or isinstance(key, tuple) or key is None or key is Ellipsis:
            return np.asarray(self)[_plain(key)]
        return labelled(self._table[_plain(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._table is not None:
            raise TypeError("A table in args cannot be changed. Change a copy of its values.")
        super().__setitem__(key, value)

    def __iter__(self) -> Iterator[Any]:
        return iter(_plain(self))

    def __contains__(self, key: Any) -> bool:
        return key in _plain(self)

    def __array_ufunc__(self, ufunc: Any, method: str, /, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, _Labelled) for out in options.get("out", ())):
            del options["out"]  # `y -= 1` makes a new y, as in JAX
        with_jax = any(isinstance(value, jax.Array) for value in inputs)
        operands = map(np.asarray, inputs) if with_jax else _plain(inputs)
        return labelled(getattr(ufunc, method)(*operands, **options))


def _operator(name: str) -> Callable[[_Labelled, Any], Any]:
    """pandas' own operator, which also takes dates and text, unless the other side is JAX's."""

    def apply(self: _Labelled, other: Any) -> Any:
        if isinstance(other, jax.Array):
            return NotImplemented
        return labelled(getattr(_plain(self), name)(_plain(other)))

    return apply


for _name in ("add", "radd", "sub", "rsub", "truediv", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(_Labelled, f"__{_name}__", _operator(f"__{_name}__"))


class _Helper:
    """A method, indexer, accessor or grouping of a table, whose results are labelled again."""

    def __init__(self, inner: Any):
        self._inner = inner

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        name = getattr(self._inner, "__name__", "")
        if any(isinstance(value, jax.Array) for value in arguments):  # as in frame.dot(x)
            return getattr(jnp.asarray(untabled(self._inner.__self__)), name)(*arguments, **options)
        options = {key: _plain(value) for key, value in options.items()}
        if name == "astype":
            options.pop("copy", None)  # JAX passes it, and pandas has deprecated it
        return _forwarded(self._inner(*_plain(arguments), **options))

    def __getattr__(self, name: str) -> Any:
        return _forwarded(getattr(self._inner, name))

    def __getitem__(self, key: Any) -> Any:
        return _forwarded(self._inner[_plain(key)])

    def __iter__(self) -> Iterator[Any]:
        return (tuple(map(labelled, item)) for item in self._inner)  # names and groups


def _forwarded(value: Any) -> Any:
    kind = type(value)
    is_helper = kind.__module__.startswith("pandas") and kind.__name__.endswith(_HELPERS)
    return _Helper(value) if is_helper or isinstance(value, MethodType) else labelled(value)


def _plain(value: Any) -> Any:
    if isinstance(value, _Labelled):
        return np.asarray(value) if value._table is None else value._table
    return tuple(map(_plain, value)) if type(value) is tuple else value
