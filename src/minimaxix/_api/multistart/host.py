"""Drive the chunks from Python: a thread for each core, a progress bar, and Ctrl-C."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from ..._host.call import Handle
from ..._host.threads import with_current_settings
from ..._linalg.batches import loops_over_batches
from ..._tracing.interpreter import Tiered
from ..cache import compiled, uncached
from ..solution import Solution
from ..solve import solve_plainly
from ..task import Task
from .chunk import Chunking, solve_chunk
from .progress import ProgressBar
from .result import Multistart, extent_of, index_of_best
from .table import Table

# A chunk is sized to take this many seconds at most, which is how long Ctrl-C may have to wait,
_LONGEST = 0.1
# and near the end is not split below this, where the call itself would cost a tenth.
_SHORTEST = 0.008
# In lockstep the slowest start holds up its chunk. So those that reach a limit of steps are
# gathered and solved again with a higher one. The first lets most starts of an easy problem finish.
_FIRST_LIMIT, _LIMIT_GROWTH = 24, 5
# For each solver that has run, the starts that a worker solved in a second.
_RATES: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
# For each solver, the one for a single start that stands in for it until it is compiled.
_SINGLES: WeakKeyDictionary[Any, Tiered] = WeakKeyDictionary()


def drive_from_host(
    task: Task, starts: Any, chunking: Chunking, progress: bool, compile: bool | None
) -> Multistart:
    starts = jax.tree.map(np.asarray, starts)
    total = len(jax.tree.leaves(starts)[0])
    solver, table = compiled(_solutions, task, chunking), Table(total, task.model.watch)
    with closing(ProgressBar(total, progress)) as bar:
        single = _SINGLES.setdefault(solver, uncached(solve_plainly, task.model.dtype))
        if chunking.mesh is None:
            is_simulated = any(term.is_on_host for term in task.model.terms)
            solve = _solve_side_by_side if is_simulated else _interpret_while_it_pays
            solve(single, task, starts, compile, table, bar)
        if table.is_open.any() and not table.is_over():
            _solve_in_chunks(solver, task, starts, chunking, table, bar)
    table.close(starts)
    lowest = index_of_best(np, table.columns, np.asarray(task.model.tol))
    best = jax.tree.map(itemgetter(lowest), table.columns)
    return jax.device_put(Multistart(table.columns, best, extent_of(np, starts)))


def _interpret_while_it_pays(
    single: Tiered, task: Task, starts: Any, compile: bool | None, table: Table, bar: ProgressBar
) -> None:
    """One start after another, until those that are left pay for compiling."""
    for index in range(total := table.is_open.size):
        given = task, jax.tree.map(itemgetter(index), starts), None
        if table.is_over() or not (solve := single.interpreted(given, compile, total - index)):
            break
        bar.add(table.write_one(index, solve(*given)))


def _solve_side_by_side(
    single: Tiered, task: Task, starts: Any, compile: bool | None, table: Table, bar: ProgressBar
) -> None:
    """With black boxes. Each start that is under way has a thread, which mostly waits for workers.

    The starts share no results, and all run in one way, so their order changes no bit.
    """
    assert task.model.handle is not None
    call, total = task.model.handle.call, table.is_open.size
    first = task, jax.tree.map(itemgetter(0), starts), None
    solver = single.interpreted(first, compile, calls=total) and single.interpreted(first, False)
    solver = solver or single.compiled.lower(*first).compile()

    def solve(index: int, _: int) -> None:
        handle = (call.sibling() if index else call).handle()
        own = jax.tree.map(lambda a: handle if _is_handle(a) else a, task, is_leaf=_is_handle)
        bar.add(table.write_one(index, solver(own, jax.tree.map(itemgetter(index), starts), None)))

    widest = max(memo.workers.width if memo.workers else 1 for memo in call.memos)
    threads = 1 if task.settings.verbose else min(widest, total)
    dealer = _Dealer(total, 1, threads, False, table.is_over)
    _on_threads(partial(dealer.work, solve, 0), threads, dealer.stop)


def _is_handle(node: Any) -> bool:
    return isinstance(node, Handle)


def _solve_in_chunks(
    solver: Any, task: Task, starts: Any, chunking: Chunking, table: Table, bar: ProgressBar
) -> None:
    is_open, total = table.is_open, table.is_open.size
    is_local = chunking.mesh is None
    # Hosts must cut the starts alike, so only a local CPU may size its chunks by the clock.
    is_threaded = is_local and loops_over_batches()
    workers = min(_cores(), max(total - 1, 1)) if is_threaded and not task.settings.verbose else 1
    data = jax.device_put(task) if is_local else task

    def solve(waiting: np.ndarray, limit: int, first: int, count: int) -> None:
        indices = waiting[np.minimum(np.arange(first, first + chunking.capacity), waiting.size - 1)]
        chunk, own = jax.tree.map(lambda leaf: leaf[indices], starts), indices[:count]
        solutions = solver(replace(data, max_steps=np.int32(limit)), chunk, np.int32(count))
        solutions.status.block_until_ready()  # this wait hears Ctrl-C, unlike that of `np.asarray`
        solutions = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], solutions)
        table.write(own, solutions)
        is_open[own] = is_cut = (solutions.steps >= limit) & (limit < task.max_steps)
        bar.add(jax.tree.map(lambda a: a[~is_cut], solutions) if is_cut.any() else solutions)

    within_mesh = nullcontext() if chunking.mesh is None else jax.set_mesh(chunking.mesh)
    limit = _FIRST_LIMIT if chunking.in_lockstep and is_threaded else int(task.max_steps)
    by_the_clock = is_threaded and not chunking.in_lockstep
    with within_mesh:
        while (waiting := np.flatnonzero(is_open)).size and not table.is_over():
            dealer = _Dealer(waiting.size, chunking.capacity, workers, by_the_clock, table.is_over)
            run = partial(solve, waiting, min(limit, int(task.max_steps)))
            if (rate := _RATES.get(solver)) is None:
                # The first chunk comes alone, or each thread would compile the solver for itself.
                rate = dealer.time(run, dealer.deal(0))
            _on_threads(partial(dealer.work, run, rate), workers, dealer.stop)
            # Black boxes of any cost can share a solver.
            if task.model.handle is None and not table.is_over():
                _RATES[solver] = dealer.rate
            limit *= _LIMIT_GROWTH


def _solutions(chunking: Chunking, task: Task, starts: Any, count: Array) -> Solution:
    return jax.vmap(task.solution)(solve_chunk(task, starts, count, chunking))


class _Dealer:
    """Hands out the starts in order, each run to whichever worker is free."""

    def __init__(
        self,
        total: int,
        capacity: int,
        workers: int,
        by_the_clock: bool,
        is_over: Callable[[], bool],
    ):
        self._total, self._capacity, self._workers = total, capacity, workers
        self._by_the_clock, self._next, self._lock = by_the_clock, 0, threading.Lock()
        self._solved, self._seconds, self._is_over = 0, 0.0, is_over

    @property
    def rate(self) -> float:
        return self._solved / self._seconds

    def deal(self, rate: float) -> tuple[int, int]:
        """The first index and the length of a run, for a worker that solves `rate` a second."""
        with self._lock:
            first, left = self._next, self._total - self._next
            count = self._capacity
            if self._by_the_clock:
                share = max(left / self._workers, rate * _SHORTEST)
                count = max(int(min(count, rate * _LONGEST, share)), 1)
                if left > count:  # equal runs, so that the workers finish together
                    count = math.ceil(left / math.ceil(left / count))
            self._next += min(count, left)
            return first, self._next - first

    def work(self, solve: Callable[[int, int], None], rate: float) -> None:
        while not self._is_over() and (run := self.deal(rate))[1]:
            rate = self.time(solve, run)

    def time(self, solve: Callable[[int, int], None], run: tuple[int, int]) -> float:
        """Solve a run, and return its rate."""
        began = time.perf_counter()
        solve(*run)
        seconds = time.perf_counter() - began
        with self._lock:
            self._solved, self._seconds = self._solved + run[1], self._seconds + seconds
        return run[1] / seconds

    def stop(self) -> None:
        with self._lock:
            self._next = self._total


def _on_threads(work: Callable[[], None], count: int, stop: Callable[[], None]) -> None:
    if count == 1:
        return work()
    pool = ThreadPoolExecutor(count, "minimaxix")
    try:
        futures = [pool.submit(with_current_settings(work)) for _ in range(count)]
        while wait(futures, _LONGEST).not_done:  # on Windows, only a timed wait hears Ctrl-C
            pass
        for future in futures:
            future.result()
    finally:
        stop()
        pool.shutdown(wait=False)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
