"""The bar of `progress=True`."""

import threading
from typing import Any

import numpy as np

from ..solution import Solution


class ProgressBar:
    """Shows the count solved and the best value. Any thread may add to it."""

    def __init__(self, total: int, is_shown: bool):
        self._bar: Any = None
        self._solved, self._best, self._lock = 0, np.inf, threading.Lock()
        if is_shown:
            try:
                # Plain text also shows in a notebook, and unlike a widget it is saved with it.
                from tqdm import tqdm
            except ImportError as error:
                raise ImportError("progress=True needs tqdm: pip install tqdm") from error
            self._bar = tqdm(total=total, unit="start")

    def add(self, solutions: Solution) -> None:
        if self._bar is None:
            return
        values = solutions.value[solutions.success]
        with self._lock:
            self._solved += values.size
            self._best = min(self._best, float(values.min(initial=np.inf)))
            self._bar.set_postfix_str(f"solved={self._solved}, best={self._best:.8g}", False)
            self._bar.update(solutions.value.size)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
