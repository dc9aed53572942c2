"""Ways to shorten the first call. None of them changes a result.

On a CPU, XLA spends about 15 ms on each distinct kernel, and next to nothing on a repeated one.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .batches import FUSES_LOOPS, loops_over_batches

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

# XLA fuses a concatenation of at most this many operands with what computes them.
_GROUP = 8


def compiled_once(function: Function) -> Function:
    """`function`, traced once, and fenced off so that every call yields the same kernels."""

    @jax.jit
    @wraps(function)
    def fenced(*arguments: Any) -> Any:
        # Each result has a fence of its own, so that one that is not used costs nothing.
        return jax.tree.map(
            lax.optimization_barrier, function(*lax.optimization_barrier(arguments))
        )

    return cast(Function, fenced)


def together(*numbers: Array) -> Sequence[Array]:
    """The scalars, all computed by one kernel where each would have had its own."""
    dtype = jnp.result_type(*numbers)
    packed = lax.optimization_barrier(_stacked(numbers, dtype))
    return _unstacked(packed, [number.dtype for number in numbers])


def while_loop(
    is_going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree
) -> Tree:
    """`lax.while_loop`, with the scalars of the carry in a few vectors, each one kernel."""
    leaves, structure = jax.tree.flatten(first)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    kinds: dict[Any, list[int]] = {}
    for index, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if np.ndim(leaf) == 0 and dtype in (bool, np.int32, np.float32, np.float64):
            kinds.setdefault(np.dtype(np.int32) if dtype == np.bool_ else dtype, []).append(index)
    groups = [
        (kind, at[k : k + _GROUP]) for kind, at in kinds.items() for k in range(0, len(at), _GROUP)
    ]
    grouped = {index for _, at in groups for index in at}

    def pack(tree: Tree) -> Any:
        leaves = jax.tree.leaves(tree)
        vectors = [_stacked([leaves[index] for index in at], kind) for kind, at in groups]
        return vectors, {index: leaf for index, leaf in enumerate(leaves) if index not in grouped}

    def unpack(packed: Any) -> Tree:
        leaves = dict(packed[1])
        for vector, (_, at) in zip(packed[0], groups, strict=True):
            leaves.update(zip(at, _unstacked(vector, [dtypes[index] for index in at]), strict=True))
        return jax.tree.unflatten(structure, [leaves[index] for index in range(len(dtypes))])

    advance = lambda packed: pack(body(unpack(packed)))
    return unpack(lax.while_loop(lambda packed: is_going(unpack(packed)), advance, pack(first)))


def replaced_if(
    condition: Array, function: Callable[[Any], Tree], given: Any, otherwise: Tree
) -> Tree:
    """Like `lax.cond`, but a batch in which no case needs `function(given)` skips it."""
    if FUSES_LOOPS and loops_over_batches():  # there is no such batch
        return lax.cond(condition, lambda: function(given), lambda: otherwise)

    def once(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        is_due, inside = lax.optimization_barrier((state[0], given))  # so it stays in the loop
        return ~is_due, function(inside)

    return lax.while_loop(lambda state: state[0], once, (condition, otherwise))[1]


def as_separate_kernels(count: Array) -> Array:
    """`count`, in a way that makes the loop around it quicker to compile and slower to run.

    On a CPU, XLA emits a small loop as one function, unless it holds a sort. Such a function runs
    many times faster on tiny arrays, but it takes twice as long to compile, on one core.
    """
    return lax.sort(jnp.stack([count + 1, count]))[0] if loops_over_batches() else count


def _stacked(numbers: Sequence[Any], dtype: Any) -> Array:
    return jnp.stack([lax.convert_element_type(number, dtype) for number in numbers])


def _unstacked(vector: Array, dtypes: Sequence[Any]) -> list[Array]:
    return list(map(lax.convert_element_type, jnp.unstack(vector), dtypes))
