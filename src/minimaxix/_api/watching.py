"""Watch a solve and stop it: `callback`, `max_time`, Ctrl-C, and what a black box raises."""

import math
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax

from .._host.call import Call, Halt, News
from .._host.watch import Flag, Reporter
from .._tracing.interpreter import is_debugging, is_on_one_cpu
from .arrays import is_traced
from .start import Start
from .task import Task

T = TypeVar("T")
_CALLBACKS = "debug_callback", "debug_print", "pure_callback", "io_callback"


@dataclass(frozen=True)
class Step:
    """What `callback` gets: the point after a step, as `Solution.history` records it."""

    x: Any
    value: float
    violation: float
    steps: int
    _kkt_error: float = field(repr=False)
    _evaluations: int = field(repr=False)


class Watching(NamedTuple):
    """The checked `callback` and `max_time`. A callback with `_sees_start` also gets step 0."""

    callback: Callable[[Step], Any] | None
    deadline: float | None

    @classmethod
    def of(cls, callback: Any, max_time: Any) -> "Watching":
        if callback is not None and not callable(callback):
            raise TypeError(
                f"callback must be a function of one record, or None; got {callback!r}."
            )
        if is_traced(max_time):
            raise _refusal("max_time")
        if max_time is None:
            return cls(callback, None)
        seconds: Any = max_time.item() if getattr(max_time, "shape", None) == () else max_time
        if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not seconds >= 0:
            raise ValueError(f"max_time must be seconds from 0 up, or None; got {max_time!r}.")
        return cls(callback, None if seconds == math.inf else time.monotonic() + float(seconds))

    def reporting(self, task: Task, start: Start, is_plain: bool) -> Task:
        """`task`, which tells Python about each step if there is a callback or a deadline."""
        if self.callback is None and self.deadline is None:
            return task
        if not is_plain:
            raise _refusal("max_time" if self.callback is None else "callback")
        task, variables, callback = _with_reporter(task), task.model.variables, self.callback
        assert task.model.handle is not None
        call = task.model.handle.call

        def listener(news: News) -> Any:
            assert callback is not None
            if news.steps == 0 and not hasattr(callback, "_sees_start"):
                return False
            x = start.whole(jax.tree.map(lambda leaf: leaf[()], variables.unflatten(news.x)))
            measures = float(news.value), float(news.violation), int(news.steps)
            return callback(Step(x, *measures, float(news.error), int(news.evaluations)))

        call.listener = None if callback is None else listener
        call.halt.deadline = math.inf if self.deadline is None else self.deadline
        return task


def _refusal(name: str) -> TypeError:
    return TypeError(
        f"{name} does not work under jit, vmap or grad, where a solve is part of a larger program."
        " Call the solver outside them, or use max_steps, history=True or verbose=True."
    )


def interruptible(task: Task, x0: Any) -> Task:
    """The task of a plain call, with the cheapest watch that lets Ctrl-C stop it."""
    problem = task.model
    if problem.watch is not None or is_debugging():
        return task
    # JAX runs a program that calls back on the caller's thread, which then hears no signal.
    calls_back = problem.handle is not None or task.settings.verbose or problem.uses(*_CALLBACKS)
    calls_back |= problem.structure is not None and problem.structure.is_on_host
    if calls_back or not is_on_one_cpu(jax.tree.leaves((task, x0))):
        return _with_reporter(task)
    return replace(task, model=replace(problem, watch=Flag.lowered()))


def _with_reporter(task: Task) -> Task:
    handle = task.model.handle or Call(is_staged=False).handle()
    return replace(task, model=replace(task.model, handle=handle, watch=Reporter(handle)))


def attended(task: Task, inputs: Any, program: Callable[[], T]) -> T:
    """The result of `program`. If an exception stops it, that is raised with the best point."""
    call = task.model.handle.call if task.model.handle else None
    if isinstance(task.model.watch, Flag):
        result = _until_interrupted(program, task.model.watch, halt := Halt())
    elif call is None or call.is_staged:
        return program()
    elif is_traced((task, inputs)):  # JAX's transformations hold for this thread only
        return _on_this_thread(program, call.halt)
    else:
        result, halt = call.dispatcher.serve(program), call.halt
    if halt.error is None:
        return result
    with suppress(AttributeError):
        halt.error.solution = result  # type: ignore[attr-defined]
        halt.error.add_note(
            "The best point so far is in this exception's .solution; at a prompt, in"
            " sys.last_value.solution."
        )
    raise halt.error


def _on_this_thread(program: Callable[[], T], halt: Halt) -> T:
    try:
        result = program()
        jax.effects_barrier()
    except jax.errors.JaxRuntimeError:
        if halt.error is None:
            raise
    if halt.error is None:
        return result
    raise halt.error


def _until_interrupted(program: Callable[[], T], flag: Flag, halt: Halt) -> T:
    """What Ctrl-C raises is held back until the step has ended, but only the first time."""
    usual: Any = signal.getsignal(signal.SIGINT)
    hears = callable(usual) and threading.current_thread() is threading.main_thread()

    def hold_back(*arguments: Any) -> None:
        try:
            usual(*arguments)
        except BaseException as error:
            if halt.error is not None:
                raise
            halt.fail(error)
            flag.set()

    try:
        if hears:
            signal.signal(signal.SIGINT, hold_back)
        return jax.block_until_ready(program())
    finally:
        flag.set()  # whatever has ended the wait, nothing keeps running
        if hears:
            signal.signal(signal.SIGINT, usual)
