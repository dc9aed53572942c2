"""Ordinary Python inside a compiled loop: exact arrays both ways, on the caller's own thread."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_POLL = 0.1  # seconds; on Windows, only a timed wait hears Ctrl-C
# JAX's context managers hold for one thread, so the ones that change results are passed on.
_INHERITED: tuple[Any, ...] = jax.enable_x64, jax.default_device, jax.default_matmul_precision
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


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _narrowed(array: Any) -> Any:
    if array.dtype == np.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array


def _to_words(array: Any) -> Any:
    return (
        np.ascontiguousarray(array[..., None]).view(np.uint32) if _is_wide(array.dtype) else array
    )


def _from_words(words: Any, dtype: Any) -> Any:
    if not _is_wide(dtype):
        return words.copy()
    shape = words.shape[: -2 if dtype == np.complex128 else -1]
    return words.flatten().view(dtype).reshape(shape)


class Desk:
    """Does the work of callbacks, one at a time, and if it can on the thread that waits for them.

    A simulator then sees the thread that it was set up on, and Ctrl-C reaches it at once.
    """

    def __init__(self, on_interrupt: Callable[[BaseException], None]):
        self._on_interrupt, self._lock = on_interrupt, threading.RLock()
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] | None = None

    @property
    def is_attended(self) -> bool:
        return self._jobs is not None

    def do(self, job: Callable[[], Any]) -> Any:
        if self._jobs is None:
            with self._lock:
                return job()
        done: Future[Any] = Future()
        self._jobs.put((job, done))
        return done.result()

    def attend(self, program: Callable[[], Any]) -> Any:
        """Run `program` on another thread, and meanwhile do its jobs on this one."""
        jobs = self._jobs = queue.SimpleQueue()
        outcome: Future[Any] = Future()
        values = [setting.value for setting in _INHERITED]

        def work() -> None:
            with ExitStack() as stack:
                for setting, value in zip(_INHERITED, values, strict=True):
                    stack.enter_context(setting(value))
                _settle(outcome, lambda: jax.block_until_ready(program()))
            jobs.put(None)

        threading.Thread(target=work, name="minimaxix", daemon=True).start()
        current = None
        while not outcome.done():
            try:
                if current is None or current[1].done():
                    current = jobs.get(timeout=_POLL)
                if current is not None:
                    _settle(current[1], current[0], Exception)
            except queue.Empty:
                continue
            except BaseException as interrupt:  # the job in hand is done again, now without work
                self._on_interrupt(interrupt)
        self._jobs = None
        return outcome.result()


def _settle(future: Future[Any], job: Callable[[], Any], kind: Any = BaseException) -> None:
    try:
        future.set_result(job())
    except kind as error:
        future.set_exception(error)
