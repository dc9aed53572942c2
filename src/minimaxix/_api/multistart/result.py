"""What `multistart` returns."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model.problem import small
from ..._terms.complex import to_pairs
from ..arrays import is_traced
from ..modules import variables_only
from ..solution import Solution

# By precision, how closely two points of one minimum agree: a few times sqrt(default tol).
_SAME_POINT = {32: 2e-2, 64: 1e-3}
# Among failures, a point within this many tolerances counts as feasible, as none has converged.
_NEARLY_FEASIBLE = 100


class Minimum(NamedTuple):
    """A local minimum: the lowest solution that reached it, and how many starts did."""

    solution: Solution
    count: int  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Multistart:
    """The result of `multistart`, an immutable pytree.

    Attributes:
        solutions: A batched `Solution`, in the order of the starts.
        best: The success with the lowest value. If there is none, the feasible point with the
            lowest value, or else the least violation, with its status.
    """

    solutions: Solution
    best: Solution
    _extent: Array

    def distinct(self, tol: float | None = None) -> list[Minimum]:
        """The different minima among the successes, lowest first. Not under `jit`.

        Args:
            tol: Two points are one minimum if every variable agrees to this share of its size.
                By default 1e-3, and 2e-2 in float32.

        Returns:
            A list of named pairs `(solution, count)`.
        """
        if is_traced(self):
            raise TypeError("distinct() returns a list of no fixed length. Call it outside jit.")
        if np.ndim(self.best.value):
            raise ValueError("distinct() takes one result. Index this batch with jax.tree.map.")
        solutions, extent = jax.device_get((self.solutions, self._extent))
        if tol is None:
            tol = _SAME_POINT[np.finfo(extent.dtype).bits]
        elif not tol >= 0:
            raise ValueError(f"tol must be a number from 0 up, or None; got {tol!r}.")
        left = np.flatnonzero(solutions.success)
        left = left[np.argsort(solutions.value[left], kind="stable")]
        points, minima = _as_rows(np, to_pairs(variables_only(solutions).x))[left], []
        while left.size:
            same = np.all(np.abs(points - points[0]) <= tol * _sizes(points[0], extent), axis=1)
            lowest = jax.tree.map(itemgetter(left[0]), solutions)
            minima.append(Minimum(jax.device_put(lowest), int(same.sum())))
            left, points = left[~same], points[~same]
        return minima

    def __repr__(self) -> str:
        return f"solutions: {self.solutions!r}\nbest: {self.best!r}"


def index_of_best(xp: Any, solutions: Solution, tol: Any) -> Any:
    """The index of the best solution, by NumPy or `jax.numpy` as `xp` says."""
    value, violation = solutions.value, solutions.violation
    finite = xp.isfinite(value) & xp.isfinite(violation)
    feasible = finite & (violation <= _NEARLY_FEASIBLE * tol)
    rank = xp.select([solutions.success, feasible, finite], [0, 1, 2], 3)
    score = xp.where(finite, xp.where(rank < 2, value, violation), 0)
    return xp.argmin(xp.where(rank == rank.min(), score, xp.inf))


def extent_of(xp: Any, starts: Any) -> Any:
    """For each variable, its lowest and its highest finite start."""
    columns = _as_rows(xp, starts).T.copy()  # NumPy is slow to reduce across short rows
    finite = {"axis": 1, "where": xp.isfinite(columns)}
    return xp.stack([columns.min(**finite, initial=np.inf), columns.max(**finite, initial=-np.inf)])


def _sizes(point: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """The scale of each variable: its size, or the spread of the starts if that is less."""
    floor, largest = small(point.dtype), np.abs(extent).max(axis=0)
    size = np.maximum(np.abs(point), np.where(largest > 0, np.minimum(largest, 1), floor))
    return np.clip(extent[1] - extent[0], floor * size, size)


def _as_rows(xp: Any, points: Any) -> Any:
    return xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(points)], axis=1)
