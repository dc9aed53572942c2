"""What one call of the solver keeps in Python, and how a compiled loop finds it."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar
from weakref import WeakValueDictionary, finalize

import jax
import numpy as np
from jax import Array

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
        observe: Called with each iterate's number, x, violation and error. It may raise `Stop`.
    """

    central: bool = False
    relative: Floats | None = None
    typical: Floats | None = None
    least: float = 0
    most: float = np.inf
    observe: Callable[[int, Floats, float, float], None] | None = None

    def on(self, free: Any) -> "Controls":
        """The same for the `free` variables alone."""
        chosen = lambda values: None if values is None else values[free]
        return replace(self, relative=chosen(self.relative), typical=chosen(self.typical))


class Call:
    """All that stays outside the compiled program, which therefore serves any black box.

    Attributes:
        arguments: Gives `args`, from the values of its traced leaves.
        is_staged: Whether it is under `jit`, and so may run at any time, and more than once.
        memos: One for each black box.
        error: What a black box has raised. It ends every solve of this call.
        unclaimed: The calls of black boxes that no solve has counted yet.
    """

    _numbers = itertools.count(1)
    live: ClassVar["WeakValueDictionary[int, Call]"] = WeakValueDictionary()

    def __init__(self, arguments: Callable[[list[Any]], tuple[Any, ...]], is_staged: bool):
        self.arguments, self.is_staged, self.controls = arguments, is_staged, Controls()
        self.memos: list[Any] = []
        self.unclaimed: Counter[Any] = Counter()
        self.error: BaseException | None = None
        self.dispatcher = Dispatcher(self.fail)
        ticket = np.array(next(self._numbers), np.int32)
        self.live[int(ticket)], self._ticket = self, ticket

    def handle(self) -> "Handle":
        ticket = self._ticket.copy()
        finalize(ticket, lambda call: None, self)  # the call lives as long as a task holds this
        return Handle(ticket, self if self.is_staged else None)

    def fail(self, error: BaseException) -> None:
        self.error = self.error or error

    def claim(self) -> "Tally":
        """What one run of a method starts with."""
        calls, self.unclaimed = self.unclaimed, Counter()
        return self.tally(calls)

    def tally(self, calls: Counter[Any]) -> "Tally":
        # Under jit, the state of a simulator may have changed since the last run.
        return Tally([m.emptied() for m in self.memos] if self.is_staged else self.memos, calls)


@dataclass(frozen=True)
class Tally:
    """The results that are remembered, and the calls of each black box, by kind."""

    memos: list[Any]
    calls: Counter[Any]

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
            return handle.call.error is not None, np.array(handle.call.claim().evaluations())

        shapes = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((3,), np.int32)
        return call_host(answer, shapes, self, after)
