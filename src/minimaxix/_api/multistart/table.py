"""Where the solutions of a run from Python are gathered."""

import threading
from typing import Any

import jax
import numpy as np

from ..._host.watch import Watch
from ..._status import Status
from ..solution import Solution


class Table:
    """The solutions in the order of the starts. Any thread may write its own."""

    def __init__(self, total: int, watch: Watch | None):
        self._total, self._lock = total, threading.Lock()
        self.is_open = np.ones(total, bool)  # for each start, whether it is still to be solved
        self.columns: Any = None
        self._watch, self._is_written = watch, np.zeros(total, bool)

    def write(self, indices: np.ndarray, solutions: Solution) -> None:
        with self._lock:
            if self.columns is None:
                empty = lambda leaf: np.empty((self._total, *leaf.shape[1:]), leaf.dtype)
                self.columns = jax.tree.map(empty, solutions)
        for column, leaf in zip(*map(jax.tree.leaves, (self.columns, solutions)), strict=True):
            column[indices] = leaf
        self.is_open[indices], self._is_written[indices] = False, True

    def write_one(self, index: int, solution: Solution) -> Solution:
        """It returns the solution as a batch of one."""
        solutions = jax.tree.map(lambda leaf: np.asarray(leaf)[None], solution)
        self.write(np.array([index]), solutions)
        return solutions

    def is_over(self) -> bool:
        """Whether no further start should begin. The first does, as it shows the shapes."""
        is_stopped = self._watch is not None and self._watch.reason() is not None
        return is_stopped and self.columns is not None

    def close(self, starts: Any) -> None:
        """After a stop, a start that has not begun is returned as it is, with values of NaN."""
        if self._watch is None or not self.is_open.any():
            return
        unbegun, columns = ~self._is_written, self.columns
        for column in jax.tree.leaves(columns):
            column[unbegun] = np.nan if column.dtype.kind in "fc" else 0
        for column, leaf in zip(*map(jax.tree.leaves, (columns.x, starts)), strict=True):
            column[unbegun] = leaf[unbegun]
        columns.status[self.is_open] = Status.STOPPED
        columns._cause[self.is_open] = self._watch.reason()
