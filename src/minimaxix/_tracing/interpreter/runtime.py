"""The settings of Python and NumPy while a program is traced or interpreted."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

# Slots for the frames of a trace, which is some hundreds of calls deep.
_STACK = 2**15

_callers_errstate: ContextVar[Any] = ContextVar("errstate")
_is_collection_paused = ContextVar("is_collection_paused", default=False)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence NumPy, as XLA is silent too."""
    token = _callers_errstate.set(np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _callers_errstate.reset(token)


def with_less_overhead(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` without two costs of CPython, each about a tenth of a first call.

    A trace makes many objects and little garbage, so the collector is paused. And CPython maps and
    unmaps memory each time that its stack of frames crosses the end of a block, so this function
    has a frame so large that it gets a block with room for all the others.
    """
    token = _is_collection_paused.set(was_enabled := gc.isenabled())
    if was_enabled:  # or another thread has paused it, and may resume it at any moment
        gc.disable()
    try:
        return function(*arguments)
    finally:
        _is_collection_paused.reset(token)
        if was_enabled:
            gc.enable()


with_less_overhead.__code__ = with_less_overhead.__code__.replace(co_stacksize=_STACK)


@contextmanager
def callers_settings() -> Iterator[None]:
    """Restore the collector and the warnings for a callback, which may simulate for hours."""
    if is_paused := _is_collection_paused.get():
        gc.enable()
    try:
        with np.errstate(**_callers_errstate.get()):
            yield
    finally:
        if is_paused:
            gc.disable()
