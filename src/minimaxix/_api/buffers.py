"""Keep a solve from reading a NumPy array after the call, when its owner may have refilled it.

JAX returns before it has computed, and on a CPU it shares an aligned array instead of copying it.
Waiting is safe for every array, even one that hides in a closure, and copies nothing.
"""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from .._tracing.rules import is_staging
from .arrays import is_traced


def wait_for(status: Array) -> None:
    """Return once the solve that gives `status` has run, unless it is only being recorded."""
    if not isinstance(status, jax.core.Tracer):
        status.block_until_ready()
    elif not is_staging():
        _wait_for_batch(status)


@custom_vmap
def _wait_for_batch(status: Array) -> Array:
    return status


@_wait_for_batch.def_vmap
def _(size: int, batched: list[bool], status: Array) -> tuple[Array, bool]:
    wait_for(status)
    return status, batched[0]


def safe_for_later(tree: Any) -> Any:
    """`tree` with copies of its NumPy arrays, if `jax.vjp` may keep them for its pullback."""
    if not is_traced(tree) or is_staging():
        return tree
    return jax.tree.map(lambda a: np.array(a) if isinstance(a, np.ndarray) else a, tree)
