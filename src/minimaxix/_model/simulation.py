"""The black boxes of one call of the solver, and how a compiled loop finds them."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary, finalize

import jax
import numpy as np

from .black_box import Memo
from .host import Desk, Floats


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


class Place(NamedTuple):
    """Where a black box's values lie: in which of `fun`, `ineq` and `eq`, and from where on."""

    memo: int
    program: int
    start: int


class Call:
    """All that stays outside the compiled program, which therefore serves any black box.

    Attributes:
        error: What a black box has raised. It ends every solve of this call.
        unclaimed: The calls that found the shapes, which count for the first solve.
    """

    _numbers = itertools.count(1)
    _live: ClassVar["WeakValueDictionary[int, Call]"] = WeakValueDictionary()

    def __init__(self, arguments: Callable[[list[Any]], tuple[Any, ...]], is_staged: bool):
        self.arguments, self.is_staged = arguments, is_staged
        self.memos: list[Memo] = []
        self.places: list[Place] = []
        self.unclaimed: Counter[Any] = Counter()
        self.error: BaseException | None = None
        self.desk = Desk(self.fail)
        self.ticket = next(self._numbers)
        self._live[self.ticket] = self

    def as_ticket(self) -> Any:
        """The number as an array, which keeps this call alive for as long as a task holds it."""
        ticket = np.array(self.ticket, np.int32)
        finalize(ticket, lambda call: None, self)
        return ticket

    @classmethod
    def of(cls, ticket: Any) -> "Call":
        return cls._live[int(ticket)]

    def fail(self, error: BaseException) -> None:
        self.error = self.error or error

    def claim(self) -> tuple[list[Memo], Counter[Any]]:
        """The memos and the counts that one solve starts with."""
        memos, calls, self.unclaimed = self.memos, self.unclaimed, Counter()
        if self.is_staged:  # it may run again, when the simulator's state has changed
            self.memos = [memo.emptied() for memo in memos]
        return memos, calls


class Held:
    """A `Call` in a static field. Only under `jit` may the compiled program keep it alive."""

    def __init__(self, call: Call):
        self._ticket, self._kept = call.ticket, call if call.is_staged else None

    @property
    def call(self) -> Call:
        return Call.of(self._ticket)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._kept is other._kept

    def __hash__(self) -> int:
        return hash(self._kept)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """What a problem knows of its black boxes. Its programs hold zeros in their places.

    Attributes:
        ticket: The number of the `Call`.
        traced: The leaves of `args` that JAX is tracing.
        has_jax: Whether there are JAX functions too.
        held: The same `Call`, for as long as it is needed.
    """

    ticket: Any
    traced: list[Any]
    has_jax: bool = field(metadata={"static": True})
    held: Held = field(metadata={"static": True})
