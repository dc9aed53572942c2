"""Check and normalise `x0` and `starts`."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._terms.complex import Flags, flags_of, from_pairs, to_pairs
from .modules import Partition, partition_of, with_fields
from .solution import Solution
from .tables import untabled


class Start(NamedTuple):
    """A start, taken apart.

    Attributes:
        point: The variables, all in the working precision.
        dtype: That precision.
        given: The start as it was written.
        partition: Where the variables are, if it has other leaves too.
        others: Those leaves.
        complex: Which variables are complex, if any. In `point` they are pairs of reals.
    """

    point: Any
    dtype: np.dtype
    given: Any
    partition: Partition | None
    others: tuple[Any, ...]
    complex: Flags | None = None

    def whole(self, point: Any) -> Any:
        """The x that the user's functions get."""
        point = from_pairs(point, self.complex)
        return point if self.partition is None else self.partition.join(point, self.others)

    def completed(self, solution: Solution) -> Solution:
        if self.complex:
            restore = lambda tree: from_pairs(tree, self.complex)
            old, history = solution.multipliers, solution.history
            solution = replace(
                solution,
                x=restore(solution.x),
                multipliers=replace(old, lower=restore(old.lower), upper=restore(old.upper)),
                history=history and replace(history, x=restore(history.x)),
            )
        if self.partition is None:
            return solution
        return with_fields(solution, self.partition, self.others)


def read_start(name: str, given: Any) -> Start:
    """Lists of numbers become arrays, integers floats, and the floats set the precision."""
    partition = partition_of(given)
    x, others = (given, ()) if partition is None else partition.split(given)
    if isinstance(x, list | range) and x and _is_nested_numbers(x):
        x = _as_array(name, x)
    x = jax.tree.map(lambda leaf: _as_leaf(name, leaf), x)
    leaves = jax.tree.leaves(x)
    if sum(map(np.size, leaves)) == 0:
        raise ValueError(f"{name} is empty. Give a number, an array or a pytree of them.")
    if flags := flags_of(x):
        leaves = [leaf.real for leaf in leaves]
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*floats, float)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"{name} is {dtype}, which is too coarse. Cast it to float32 or float64.")
    point = jax.tree.map(lambda leaf: _cast(leaf, dtype), to_pairs(x))
    return Start(point, dtype, given, partition, others, flags)


def _is_nested_numbers(x: Any) -> bool:
    if isinstance(x, list | range):
        return all(map(_is_nested_numbers, x))
    return isinstance(x, numbers.Number) or getattr(x, "shape", None) == ()


def _as_array(name: str, x: Any) -> Any:
    try:
        if all(type(leaf) in (int, float, range) for leaf in jax.tree.leaves(x)):
            return np.array(x, jnp.result_type(float))
        # JAX would wrap an integer that it cannot hold.
        x = jax.tree.map(lambda a: float(a) if isinstance(a, int | np.integer) else a, x)
        with jax.numpy_dtype_promotion("standard"):
            return jnp.array(x)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is a ragged list. Make each part an array.") from error


def _as_leaf(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | float | complex):
        return leaf
    if isinstance(leaf, int):
        return float(leaf)
    array = np.asarray(untabled(leaf))
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold real numbers or complex ones, not {type(leaf).__name__}."
        )
    return array


def _cast(leaf: Any, dtype: np.dtype) -> Any:
    """One type for every way to write a start, so that all share a compiled solver."""
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, dtype)
    return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)
