"""Work that passes between the caller's thread and others."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from typing import Any

import jax

POLL = 0.1  # seconds; on Windows, only a timed wait hears Ctrl-C
# JAX's context managers hold for one thread. These change results, or what is compiled.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def with_current_settings(work: Callable[[], Any]) -> Callable[[], Any]:
    """`work`, to be done on any thread under the settings that JAX has on this one."""
    values = [setting.value for setting in _SETTINGS]

    def run() -> Any:
        with ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return work()

    return run


def hearing_signals(work: Callable[[], Any]) -> Any:
    """`work()`, during which Ctrl-C is heard. JAX may run a loop on the thread that starts it."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    outcome: Future[Any] = Future()
    given = outcome, with_current_settings(work)
    threading.Thread(target=_settle, args=given, name="minimaxix", daemon=True).start()
    while wait([outcome], POLL).not_done:
        pass
    return outcome.result()


class Dispatcher:
    """Does the work of callbacks, one at a time, and if it can on the thread that waits for them.

    A simulator then sees the thread that it was set up on, and Ctrl-C reaches it at once.
    """

    def __init__(self, on_interrupt: Callable[[BaseException], None]):
        self._on_interrupt, self._lock = on_interrupt, threading.RLock()
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] | None = None

    @property
    def is_serving(self) -> bool:
        return self._jobs is not None

    def do(self, job: Callable[[], Any]) -> Any:
        if self._jobs is None:
            with self._lock:
                return job()
        done: Future[Any] = Future()
        self._jobs.put((job, done))
        return done.result()

    def serve(self, program: Callable[[], Any]) -> Any:
        """Run `program` on another thread, and meanwhile do its jobs on this one."""
        jobs = self._jobs = queue.SimpleQueue()
        outcome: Future[Any] = Future()
        run = with_current_settings(lambda: jax.block_until_ready(program()))

        def work() -> None:
            _settle(outcome, run)
            jobs.put(None)

        current = None

        def do_jobs() -> None:
            nonlocal current
            while not outcome.done():
                with suppress(queue.Empty):
                    if current is None or current[1].done():
                        current = jobs.get(timeout=POLL)
                    if current is not None:
                        _settle(current[1], current[0], Exception)

        threading.Thread(target=work, name="minimaxix", daemon=True).start()
        while not outcome.done():
            try:
                do_jobs()
            except BaseException as interrupt:  # the job in hand is done again, now without work
                self._on_interrupt(interrupt)
        self._jobs = None
        return outcome.result()


def _settle(future: Future[Any], job: Callable[[], Any], kind: Any = BaseException) -> None:
    try:
        future.set_result(job())
    except kind as error:
        future.set_exception(error)
