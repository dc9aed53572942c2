"""The calls of a black box: where each is made, and that none is made twice."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing
from copy import copy
from pickle import PicklingError
from typing import Any, NamedTuple

import numpy as np

from ..._host import Floats
from ..._host.call import Halt, Stop
from ..._host.workers import Job, Workers
from ..._tracing.program import Layout
from ..complex import Flags
from .keys import digest, lasting_digest, name_of
from .log import Entry, Log
from .marking import BlackBox
from .results import Checker, Result

# Old results are dropped beyond this many numbers. A solve returns only to its latest points: to a
# few for their Jacobians, and to those of one verdict for their values.
_KEPT_NUMBERS, _FEWEST_JACOBIANS, _FEWEST_VALUES = 4_000_000, 4, 100
_OVERHEAD = 32  # a key and an array object take the room of about this many numbers


class Recent(dict[bytes, Floats]):
    """Results by their digests, of which at least the `fewest` latest are kept."""

    def __init__(self, fewest: int = _FEWEST_VALUES):
        self._fewest = fewest

    def __setitem__(self, key: bytes, result: Floats) -> None:
        super().__setitem__(key, result)
        if len(self) > max(_KEPT_NUMBERS / (result.size + _OVERHEAD), self._fewest):
            del self[next(iter(self))]


class Query(NamedTuple):
    """A request for the values, or the Jacobian, at x.

    Attributes:
        t: Within a band, one point of it.
        traced: The values of the leaves of `args` that JAX is tracing.
    """

    x: Floats
    t: tuple[Floats, ...]
    traced: list[Any]
    key: bytes
    for_jacobian: bool

    @classmethod
    def at(cls, x: Floats, t: Any = None, traced: Any = (), for_jacobian: bool = False) -> "Query":
        t = () if t is None else (np.array(t, float),)
        return cls(x, t, traced, digest([x, *t, *traced]), for_jacobian)


class Memo:
    """One black box in one solve. A result comes from memory, the log, a worker or a call here.

    Workers only fetch results ahead of their use, so a solve goes the same way without them.

    Args:
        whole: Makes the function's x from the variables.
        arguments: Makes `args` from its traced leaves.
        read: Is applied to whatever `box.fun` returns, in this process.
    """

    def __init__(
        self,
        name: str,
        box: BlackBox,
        variables: Layout,
        whole: Callable[[Any], Any],
        arguments: Callable[[list[Any]], tuple[Any, ...]] = tuple,
        takes_complex: bool = False,
        read: Callable[[Any], Any] = lambda result: result,
    ):
        self.box, self._variables, self._whole, self._arguments = box, variables, whole, arguments
        self.checker, self._read = Checker(name, box.jac, variables, takes_complex), read
        self.workers = None if box.workers is None else Workers(box.workers)
        self._log = None if box.log is None else Log(box.log, name_of(box.fun), variables)
        self._args_keys: dict[bytes, bytes] = {}  # taken once, as a call may change `args`
        self._on_error = np.geterr()  # the caller's, not the solver's
        self._forget()
        if self._log and (outputs := self._log.outputs()):
            self.checker.output, self.checker.flags = outputs
            self.checker.advice = f" If this is another problem, it needs a new log, not {box.log}."

    def emptied(self) -> "Memo":
        new = copy(self)
        new._forget()
        return new

    def expect(self, output: Layout, flags: Flags | None) -> None:
        """Take the values to have this layout, without a call."""
        self.checker.output, self.checker.flags = output, flags
        if self._log is not None:
            self._log.agree(output, flags)

    @property
    def fetches(self) -> bool:
        return self.workers is not None or self.box.fetch is not None

    def knows(self, query: Query) -> bool:
        return query.key in self._kept(query) or self._slot(query) in self._ready

    def answer(self, query: Query, calls: Counter[Any], halt: Halt | None = None) -> Floats:
        """The result. A call counts when it is first used, wherever and whenever it was made."""
        if query.key not in (kept := self._kept(query)):
            slot = _, is_jac = self._slot(query)
            if slot not in self._ready and not (halt and halt.forbids_calls()):
                self._obtain([query], halt or Halt())
            if (found := self._ready.pop(slot, None)) is None:
                raise Stop
            calls["values", self.box] += not is_jac
            calls["jacobians", self.box] += is_jac or self.box.jac is True
            if isinstance(found, BaseException):
                raise found
            for store, part in zip((self._values, self._jacobians), found, strict=True):
                if part is not None:
                    store[query.key] = part
        return kept[query.key]

    def fetch(self, queries: Iterable[Query], halt: Halt) -> None:
        """Have the workers answer these together. An error is kept, for `answer` to raise."""
        if self.box.fetch is not None:
            self.box.fetch([query.x for query in queries], halt)
        elif self.workers is not None and not halt.forbids_calls():
            self._obtain(queries, halt)

    def _forget(self) -> None:
        self._values, self._jacobians = Recent(), Recent(_FEWEST_JACOBIANS)
        self._ready: dict[tuple[bytes, bool], Result | BaseException] = {}
        self._lock = threading.Lock()  # XLA may search two bands of one black box at once

    def _kept(self, query: Query) -> Recent:
        return self._jacobians if query.for_jacobian else self._values

    def _slot(self, query: Query) -> tuple[bytes, bool]:
        """The call that answers it: its point, and whether it is one of `jac`."""
        return query.key, query.for_jacobian and callable(self.box.jac)

    def _obtain(self, queries: Iterable[Query], halt: Halt) -> None:
        with self._lock:
            wanted = {self._slot(query): query for query in queries if not self.knows(query)}
            try:
                self._make_calls([q for q in wanted.values() if not self._is_replayed(q)], halt)
            except BaseException as error:
                if (slot := next((s for s in wanted if s not in self._ready), None)) is None:
                    raise
                self._ready[slot] = error

    def _make_calls(self, queries: list[Query], halt: Halt) -> None:
        if self.workers is None:
            for query in queries:
                self._take(query, self._job(query).run())
            return
        errors: list[BaseException] = []
        # After an error, the jobs that have ended are still taken.
        is_over = lambda: bool(errors) or halt.forbids_calls()
        with closing(self.workers.finished([*map(self._job, queries)], is_over)) as ended:
            for index, future in ended:
                try:
                    self._take(queries[index], future.result())
                except Exception as error:
                    errors.append(error)
        if errors:
            if isinstance(errors[0], PicklingError):
                errors[0].add_note(
                    f"{self.checker.name} and args must be pickled to reach a worker. Open files,"
                    " locks and connections within the function, or use a ThreadPoolExecutor."
                )
            raise errors[0]

    def _job(self, query: Query) -> Job:
        """The function gets a copy of x, which it may change or keep."""
        function: Any = self.box.jac if self._slot(query)[1] else self.box.fun
        parts = [part[()] for part in self._variables.split(query.x.copy())]  # type: ignore[arg-type]
        x = self._whole(self._variables.structure.unflatten(parts))
        arguments = x, *(t.copy()[()] for t in query.t), *self._arguments(query.traced)
        return Job(function, arguments, self._on_error)

    def _take(self, query: Query, returned: Any) -> None:
        slot, checker, is_first = self._slot(query), self.checker, self.checker.output is None
        result = checker.of_jac(returned) if slot[1] else checker.of_fun(self._read(returned))
        if self._log is not None:
            assert checker.output is not None
            if is_first:
                self._log.agree(checker.output, checker.flags)
            result = self._share(query, self._log.write(self._entry(query), result))
        self._ready[slot] = result

    def _is_replayed(self, query: Query) -> bool:
        if self._log is None:
            return False
        entry = self._entry(query)  # so that bad `args` are refused before any call
        if self.checker.output is None:
            return False
        stored = self._share(query, self._log.read(entry.key))
        if sum(part is not None for part in stored) < 1 + (self.box.jac is True):
            return False
        self._ready[self._slot(query)] = stored
        return True

    def _share(self, query: Query, stored: Result) -> Result:
        """Of all that the log has for a point, what this call would have given."""
        if self._slot(query)[1]:
            return Result(None, stored.jacobian)
        return stored if self.box.jac is True else Result(stored.values)

    def _entry(self, query: Query) -> Entry:
        if (traced := digest(query.traced)) not in self._args_keys:
            form = self._whole(self._variables.zeros())  # the names in x, and its other fields
            self._args_keys[traced] = lasting_digest((form, self._arguments(query.traced)))
        args, t = self._args_keys[traced], np.ravel(query.t)
        return Entry(lasting_digest((query.x + 0, t + 0, args)), query.x, t, args.hex())
