"""Calls that other processes or machines make, behind one interface."""

import inspect
import numbers
import operator
import os
import queue
import signal
import threading
import time
import weakref
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .threads import POLL

P = ParamSpec("P")
T = TypeVar("T")

# Under `jit` a solve has no end that Python sees, so its processes leave when idle this long.
_IDLE = 30  # seconds
_UNKNOWN_WIDTH = 64  # of an engine of the user's. Each start that is under way takes a thread.

_opened: ContextVar[ExitStack] = ContextVar("opened")


@dataclass(frozen=True, eq=False)
class Job:
    """One call. It reaches another process as a plain `partial`, which needs nothing of ours."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    on_error: Any  # NumPy's settings, which hold for one thread

    def run(self) -> Any:
        with np.errstate(**self.on_error):
            return self.function(*self.arguments)

    def __call__(self) -> Any:
        return deepcopy(self.run())  # the thread's next call may fill the same array again

    def __reduce__(self) -> Any:
        return partial, (self.function, *self.arguments)


def releasing_workers(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which however it ends leaves none of its `Workers` running."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with ExitStack() as stack:
            stack.callback(_opened.reset, _opened.set(stack))
            return function(*arguments, **options)

    return call


def as_workers(given: Any) -> Any:
    """`None` for calls in this process, a number of processes from 2 up, or the user's engine."""
    if given is None or callable(given) or hasattr(given, "map") or hasattr(given, "submit"):
        return given
    if isinstance(given, bool) or not isinstance(given, numbers.Integral):
        raise TypeError(
            "workers must be a number of processes, a function like map, or an object with map or"
            f" submit, such as an Executor or a Dask client; got {given!r}."
        )
    if given == 1:
        return None
    if given == 0 or given < -1:
        raise ValueError(f"workers must be positive, or -1 for every core; got {given}.")
    try:
        import loky
    except ImportError as error:
        raise ImportError(
            f"workers={given} needs loky: pip install loky. Or pass an Executor of your own."
        ) from error
    return int(loky.cpu_count() if given == -1 else given)


class Workers:
    """The engine of one black box in one call. Any thread may give it jobs."""

    def __init__(self, given: Any):
        # SciPy's users pass `pool.map`. The pool itself can report each job as soon as it ends.
        owner: Any = (
            getattr(given, "__self__", None) if getattr(given, "__name__", "") == "map" else None
        )
        self._given = owner if hasattr(owner, "submit") or hasattr(owner, "apply_async") else given
        self._has_x64, self._lock = bool(jax.enable_x64.value), threading.Lock()
        self._pool: Any = None
        self._end_pool: Callable[[], Any] = lambda: None
        self._idle: float | None = None
        self._waiting: list[tuple[Job, Future[Any]]] = []
        self._is_mapping = False
        if (stack := _opened.get(None)) is not None:
            stack.enter_context(closing(self))

    @property
    def width(self) -> int:
        """How many jobs it is worth having under way."""
        return self._given if isinstance(self._given, int) else _UNKNOWN_WIDTH

    def finished(self, jobs: Sequence[Job], is_over: Callable[[], bool]) -> Generator[Any]:
        """The index and the future of each job as it ends, until `is_over`."""
        ended: queue.SimpleQueue[int] = queue.SimpleQueue()
        futures = self._submitted(jobs)
        for index, future in enumerate(futures):
            future.add_done_callback(lambda _, index=index: ended.put(index))
        left = dict(enumerate(futures))
        try:
            while left and not (ended.empty() and is_over()):
                try:
                    index = ended.get(timeout=POLL)
                except queue.Empty:
                    continue
                yield index, left.pop(index)
        finally:
            # Our own pool is ended as a whole, and loky would trip over cancelled jobs in that.
            for future in () if isinstance(self._given, int) else left.values():
                future.cancel()

    def close(self) -> None:
        """End our own processes, at once. An engine of the user's stays as it is."""
        with self._lock:
            self._end_pool()
            self._pool, self._idle = None, _IDLE

    def _submitted(self, jobs: Sequence[Job]) -> list[Any]:
        engine = self._processes() if isinstance(self._given, int) else self._given
        if hasattr(engine, "submit"):
            # Dask would take a job for one that it has seen, though the simulator may have changed.
            options = {"pure": False} if _takes(engine.submit, "pure") else {}
            return [engine.submit(operator.call, job, **options) for job in jobs]
        futures: list[Future[Any]] = [Future() for _ in jobs]
        if hasattr(engine, "apply_async"):
            for job, future in zip(jobs, futures, strict=True):
                future.set_running_or_notify_cancel()
                engine.apply_async(job, (), {}, future.set_result, future.set_exception)
            return futures
        with self._lock:
            self._waiting += zip(jobs, futures, strict=True)
            if not self._is_mapping:
                self._is_mapping = True
                threading.Thread(target=self._map, name="minimaxix", daemon=True).start()
        return futures

    def _map(self) -> None:
        """A map may block and need not be thread-safe, so one thread gives it all that waits."""
        while True:
            with self._lock:
                batch, self._waiting = [w for w in self._waiting if not w[1].cancelled()], []
                if not batch:
                    self._is_mapping = False
                    return
            jobs, futures = zip(*batch, strict=True)
            try:
                results = getattr(self._given, "map", self._given)(operator.call, list(jobs))
                for future, result in zip(futures, results, strict=False):
                    if future.set_running_or_notify_cancel():
                        future.set_result(result)
                    if futures[-1].cancelled():  # a lazy map then makes no more calls
                        break
                raise ValueError(
                    "workers returned too few results. It must work like map, and with a map the"
                    " black box must not raise StopIteration."
                )
            except BaseException as error:
                for future in futures:
                    if not future.done() and future.set_running_or_notify_cancel():
                        future.set_exception(error)

    def _processes(self) -> Any:
        """loky starts fresh interpreters, as a fork of one that holds JAX can deadlock."""
        import loky

        with self._lock:
            if self._pool is None:
                self._pool = loky.ProcessPoolExecutor(
                    self._given,
                    timeout=self._idle,
                    initializer=_tied_to(os.getpid()),
                    env={"JAX_ENABLE_X64": str(int(self._has_x64))},
                )
                self._end_pool = weakref.finalize(self, self._pool.shutdown, kill_workers=True)
            return self._pool


def _takes(function: Any, name: str) -> bool:
    with suppress(TypeError, ValueError):
        return name in inspect.signature(function).parameters
    return False


def _tied_to(parent: int) -> Callable[[], None]:
    """What a process does first. As a closure it travels by value, and imports nothing of ours."""
    pause = 10 * POLL

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(pause)
        os._exit(1)

    def begin() -> None:
        signal.signal(signal.SIGINT, lambda *_: None)  # the parent hears Ctrl-C too, and ends it
        if os.getppid() == parent:  # not so on Windows, where a launcher starts it
            threading.Thread(target=leave_with_parent, daemon=True).start()

    return begin
