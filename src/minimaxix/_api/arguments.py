"""How `args` reach the functions: floating data is traced, and all else is passed as it is."""

from enum import Enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .advice import cure_for_tracer
from .integers import check_range, is_narrowed
from .tables import is_table, labelled


class Reading(NamedTuple):
    """One way to pass `args`. The first suits nearly every function; see `alternatives`.

    Attributes:
        floats: Whether Python's floats and NumPy's arrays are traced.
        wide_arrays: Whether arrays of 64-bit integers are, though JAX has only 32 bits for them.
        integers: What a Python or NumPy integer becomes: "int", "float" or "traced".
        tables: Whether pandas objects become arrays.
    """

    floats: bool = True
    wide_arrays: bool = False
    integers: str = "int"
    tables: bool = True


class Arguments(NamedTuple):
    """The leaves of `args` under one reading, and the places of those that are traced."""

    structure: Any
    leaves: list[Any]
    places: list[int]

    @property
    def traced(self) -> list[Any]:
        return [self.leaves[place] for place in self.places]

    @property
    def has_plain_numbers(self) -> bool:
        """Whether numbers that may differ in the next call end up inside the program."""
        return sum(map(_is_data, self.leaves)) > len(self.places)

    def with_tracers(self, tracers: list[Any]) -> tuple[Any, ...]:
        new = dict(zip(self.places, tracers, strict=True))
        leaves = [new[i] if i in new else _own_copy(leaf) for i, leaf in enumerate(self.leaves)]
        return self.structure.unflatten(leaves)


def read_arguments(args: tuple[Any, ...], dtype: Any, reading: Reading) -> Arguments:
    leaves, structure = _flatten(args)
    pairs = [_read(leaf, dtype, reading) for leaf in leaves]
    places = [place for place, (_, is_traced) in enumerate(pairs) if is_traced]
    return Arguments(structure, [leaf for leaf, _ in pairs], places)


def alternatives(args: tuple[Any, ...], error: Exception) -> list[Reading]:
    """The other readings that might avoid `error`, which the first one met."""
    leaves = _flatten(args)[0]
    has = lambda kind: any(map(kind, leaves))
    needs_a_value = cure_for_tracer(error) is not None
    lacks_a_method = isinstance(error, AttributeError)
    candidates = {
        # It is indexed by a traced value, or updated through `.at`.
        Reading(wide_arrays=True): (needs_a_value or lacks_a_method) and has(is_narrowed),
        Reading(wide_arrays=True, integers="traced"): lacks_a_method and has(_is_integer),
        # The function branches on data, or hands it to NumPy.
        Reading(floats=False): needs_a_value and has(_is_data),
        # An integer grew beyond what JAX holds before it met x.
        Reading(integers="float"): isinstance(error, OverflowError) and has(_is_integer),
        Reading(tables=False): has(is_table),
    }
    return [reading for reading, might_help in candidates.items() if might_help]


def _read(leaf: Any, dtype: Any, reading: Reading) -> tuple[Any, bool]:
    """What the function gets for `leaf`, and whether that is traced."""
    if isinstance(leaf, jax.Array):
        # One type for every way to write a float, so that all share a compiled solver.
        is_weak = getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if is_weak else leaf, True
    if not _is_data(leaf):
        return labelled(leaf) if reading.tables else leaf, False
    if _is_integer(leaf):
        if reading.integers == "traced":
            return check_range("args", np.asarray(leaf)), True
        is_exact = reading.integers == "float" and abs(int(leaf)) <= 2**53
        return float(leaf) if is_exact else int(leaf), False
    if is_narrowed(leaf):  # NumPy computes with it, in all its 64 bits
        return (check_range("args", leaf), True) if reading.wide_arrays else (leaf, False)
    if not reading.floats:
        return leaf, False
    if type(leaf) is np.ndarray:  # a new object, of which JAX remembers no earlier contents
        return leaf.view(), True
    return np.asarray(leaf, dtype) if type(leaf) is float else leaf, True


def _flatten(args: tuple[Any, ...]) -> tuple[list[Any], Any]:
    try:
        return jax.tree.flatten(args)
    except (TypeError, ValueError):  # JAX sorts the keys of a dict, and enums have no order
        return jax.tree.flatten(args, is_leaf=_has_unordered_keys)


def _has_unordered_keys(node: Any) -> bool:
    try:
        return isinstance(node, dict) and not sorted(node)
    except TypeError:
        return True


def _is_data(leaf: Any) -> bool:
    """Numbers and arrays are; flags, enums, text and functions are not."""
    if isinstance(leaf, bool | np.bool_ | Enum):
        return False
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def _is_integer(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.ndim == 0 and leaf.dtype.kind in "iu"
    return isinstance(leaf, int) and _is_data(leaf)


def _own_copy(leaf: Any) -> Any:
    """`indices += 1` must not reach the caller's array."""
    return leaf.copy() if type(leaf) is np.ndarray and _is_data(leaf) else leaf
