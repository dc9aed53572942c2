"""What one call of the solver keeps in Python, and how a compiled loop finds it."""

import itertools
import math
import time
from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary, finalize

import jax
import numpy as np
from jax import Array

from .._status import Cause
from .callbacks import Floats, call_host
from .threads import Dispatcher


class Stop(Exception):
    """Ends a solve at its best point, with nothing to raise afterwards."""


@dataclass(frozen=True)
class Controls:
    """What `compat` adds to a solve. For differences, `None` leaves the choice to the solver.

    Attributes:
        central: Whether all differences are central.
        relative: For each variable, the step as a share of its size.
        typical: For each variable, the size below which it counts as zero.
        least: The shortest step.
        most: The longest step.
    """

    central: bool = False
    relative: Floats | None = None
    typical: Floats | None = None
    least: float = 0
    most: float = np.inf

    def on(self, free: Any) -> "Controls":
        """The same for the `free` variables alone."""
        chosen = lambda values: None if values is None else values[free]
        return replace(self, relative=chosen(self.relative), typical=chosen(self.typical))


class News(NamedTuple):
    """The point after a step, or at the start."""

    steps: Any
    x: Any
    value: Any
    violation: Any
    error: Any
    evaluations: Any  # of the values, so far
    is_new: Any  # false where a method only begins anew, or the solve has ended


@dataclass
class Halt:
    """What ends every solve of a call from outside.

    Attributes:
        error: What has been raised, by a black box, the callback or Ctrl-C.
        deadline: On the clock `time.monotonic`.
    """

    error: BaseException | None = None
    cause: Cause = Cause.NONE
    deadline: float = math.inf

    def fail(self, error: BaseException) -> None:
        self.error = error if self.error is None else self.error

    def is_over(self) -> bool:
        if self.error is None and not self.cause and time.monotonic() >= self.deadline:
            self.cause = Cause.MAX_TIME
        return self.error is not None or bool(self.cause)

    def forbids_calls(self) -> bool:
        """Of black boxes. After a callback's stop, a band is still searched at the last point."""
        return self.error is not None or (self.is_over() and time.monotonic() >= self.deadline)


class Call:
    """All that stays outside the compiled program, which therefore serves any black box.

    Attributes:
        is_staged: Whether it is under `jit`, and so may run at any time, and more than once.
        memos: One for each black box.
        unclaimed: The calls of black boxes that no solve has counted yet.
        listener: Gets the `News` of each step, and says whether to stop.
    """

    _numbers = itertools.count(1)
    live: ClassVar["WeakValueDictionary[int, Call]"] = WeakValueDictionary()

    def __init__(self, is_staged: bool):
        self.is_staged, self.controls, self.halt = is_staged, Controls(), Halt()
        self.memos: list[Any] = []
        self.unclaimed: Counter[Any] = Counter()
        self.listener: Callable[[News], Any] | None = None
        self.dispatcher = Dispatcher(self.halt.fail)
        self._register()

    def handle(self) -> "Handle":
        ticket = self._ticket.copy()
        finalize(ticket, lambda call: None, self)  # the call lives as long as a task holds this
        return Handle(ticket, self if self.is_staged else None)

    def sibling(self) -> "Call":
        """For another start, which remembers and counts by itself, and stops with this one."""
        new = copy(self)
        new.memos, new.unclaimed = [memo.emptied() for memo in self.memos], Counter()
        new._register()
        return new

    def hear(self, news: News) -> bool:
        """Whether to stop after this step."""

        def tell() -> None:
            if self.listener is None or self.halt.error is not None or self.halt.cause:
                return
            try:
                stops = bool(self.listener(news))
            except StopIteration:
                stops = True
            except BaseException as error:  # XLA would turn it into text
                return self.halt.fail(error)
            self.halt.cause = Cause.CALLBACK if stops else self.halt.cause

        if self.listener is not None and news.is_new:
            self.dispatcher.do(tell)
        return self.halt.is_over()

    def claim(self) -> "Tally":
        """What one run of a method starts with."""
        calls, self.unclaimed = self.unclaimed, Counter()
        return self.tally(calls)

    def tally(self, calls: Counter[Any]) -> "Tally":
        # Under jit, the state of a simulator may have changed since the last run.
        memos = [memo.emptied() for memo in self.memos] if self.is_staged else self.memos
        return Tally(memos, calls, self.halt)

    def _register(self) -> None:
        self._ticket = np.array(next(self._numbers), np.int32)
        self.live[int(self._ticket)] = self


@dataclass(frozen=True)
class Tally:
    """The results that are remembered, and the calls of each black box, by kind."""

    memos: list[Any]
    calls: Counter[Any]
    halt: Halt

    @property
    def fetches(self) -> bool:
        """Whether any black box has workers."""
        return any(memo.fetches for memo in self.memos)

    def answer(self, number: int, query: Any) -> Any:
        return self.memos[number].answer(query, self.calls, self.halt)

    def fetch(self, queries: list[tuple[int, Any]]) -> None:
        """Wait for the workers. Other threads may meanwhile go on with other starts."""
        for number, memo in enumerate(self.memos):
            memo.fetch([query for owner, query in queries if owner == number], self.halt)

    def evaluations(self) -> list[int]:
        """The calls of the black box that had most, if there is one."""
        owners = [memo.box for memo in self.memos] or [None]
        most = lambda kind: max(self.calls[kind, box] for box in owners)
        return [most("values"), most("jacobians"), 0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Handle:
    """A `Call` within a problem. Only under `jit` is it `kept` alive by the compiled program."""

    ticket: Any
    kept: Call | None = field(metadata={"static": True})

    @property
    def call(self) -> Call:
        return Call.live[int(self.ticket)]

    def poll(self, after: Array) -> tuple[Array, Array]:
        """Whether the call has been stopped, and its uncounted evaluations, after `after`."""

        def answer(handle: Handle, _: Any) -> tuple[bool, Any]:
            return handle.call.halt.is_over(), np.array(handle.call.claim().evaluations())

        shapes = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((3,), np.int32)
        return call_host(answer, shapes, self, after)
