"""Ordinary Python inside a compiled loop, with exact arrays both ways."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_PURE = partial(jax.pure_callback, vmap_method="sequential")


def call_host(
    function: Callable[..., Any], shapes: Any, *arguments: Any, callback: Any = _PURE
) -> Any:
    """`jax.pure_callback` with NumPy arrays, which keep 64 bits on any thread.

    `jax.enable_x64` holds for one thread, and XLA calls back on others, where JAX would round
    arguments and results to 32 bits. So wide numbers travel as pairs of 32-bit words.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    given, wanted = [leaf.dtype for leaf in leaves], jax.tree.leaves(shapes)

    def on_host(*words: Any) -> list[Any]:
        arrays = [_from_words(np.asarray(w), dtype) for w, dtype in zip(words, given, strict=True)]
        results = jax.tree.leaves(function(*structure.unflatten(arrays)))
        with np.errstate(over="ignore"):
            return [_to_words(np.array(r, s.dtype)) for r, s in zip(results, wanted, strict=True)]

    narrow = [
        jax.ShapeDtypeStruct((*s.shape, 2), np.uint32) if _is_wide(s.dtype) else s for s in wanted
    ]
    words = callback(on_host, narrow, *map(_narrowed, leaves))
    results = (
        lax.bitcast_convert_type(w, s.dtype) if _is_wide(s.dtype) else w
        for w, s in zip(words, wanted, strict=True)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclass(frozen=True)
class InPlace:
    """A function of NumPy arrays, as a callback that reads and writes XLA's own buffers."""

    function: Callable[..., Any]

    def __call__(self, _context: Any, result: Any, *arguments: Any) -> None:
        np.asarray(result)[...] = self.function(*map(np.asarray, arguments))


def compute_on_host(function: Callable[..., Any], like: Any, *arrays: Any) -> Any:
    """`call_host` for one array. On a CPU it copies nothing, and the call costs 25 times less.

    So `function` must neither keep nor change its arguments, and must not use JAX.
    """
    in_place = buffer_callback(InPlace(function), like, vmap_method="sequential")
    return lax.platform_dependent(*arrays, cpu=in_place, default=partial(call_host, function, like))


def tell_host(function: Callable[..., None], *arguments: Any) -> None:
    """`call_host` for an effect alone. It is the one kind that `checkpoint` and a mesh both take.

    Nothing but its arguments and the steps of a loop order it among other effects.
    """
    callback: Any = lambda on_host, _, *words: jax.debug.callback(on_host, *words) or []
    call_host(function, (), *arguments, callback=callback)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _narrowed(array: Any) -> Any:
    if array.dtype == np.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array


def _to_words(array: Any) -> Any:
    if not _is_wide(array.dtype):
        return array
    return np.ascontiguousarray(array[..., None]).view(np.uint32)


def _from_words(words: Any, dtype: Any) -> Any:
    if not _is_wide(dtype):
        return words.copy()
    shape = words.shape[: -2 if dtype == np.complex128 else -1]
    return words.flatten().view(dtype).reshape(shape)
