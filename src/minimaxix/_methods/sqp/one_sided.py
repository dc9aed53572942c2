"""The oracle of a solve: terms in JAX and on the host, as one stack of one-sided rows."""

from collections import Counter
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..._host import Floats
from ..._host.call import Call, Halt, Tally
from ..._model.problem import Problem
from ..._terms.black_box.keys import digest
from ..._terms.black_box.memo import Recent
from .oracle import PADDING, Ahead, Asking


class Want(IntEnum):
    """What the host asks of the compiled loop."""

    ROWS = 0
    JACOBIAN = 1
    NOTHING = 2


class Request(NamedTuple):
    want: Want
    x: Floats


class Shape(NamedTuple):
    """What is known of a problem when it is compiled.

    Attributes:
        sizes: Of each term.
        orders: How many derivatives each has.
        counts: The rows of each part, with each equality as two.
        origins: The output of each of those rows.
        has_jax: Whether the loop has anything to evaluate.
    """

    sizes: list[int]
    orders: list[int]
    counts: tuple[int, ...]
    origins: np.ndarray
    has_jax: bool

    @classmethod
    def of(cls, problem: Problem) -> "Shape":
        terms, cones = problem.terms, problem.one_sided().cones
        has_jax = not all(term.is_on_host for term in terms)
        sizes, orders = [term.size for term in terms], [term.order for term in terms]
        return cls(sizes, orders, cones.counts, cones.origins(), has_jax)


class OneSidedRows:
    """An `Oracle`. The *outputs* are those of all the terms, end to end.

    Attributes:
        free: Which variables the bounds leave room for.
        first: The start and its rows, once they are known.
    """

    def __init__(self, shape: Shape, data: dict[str, Any], call: Call | None):
        self._shape, self.dtype, self._size = shape, data["x"].dtype, sum(shape.sizes)
        self._x, lower, upper = (array.astype(float) for array in (data["x"], *data["bounds"]))
        self.free = lower < upper
        self.lower, self.upper = lower[self.free], upper[self.free]
        # Under a mask, some rows only repeat an earlier one.
        self._is_kept = data["signs"] < 0
        self._is_kept[np.unique(shape.origins, return_index=True)[1]] = True
        self._index, self._sign = shape.origins[self._is_kept], data["signs"][self._is_kept]
        self.count, self.pairs = int(self._is_kept[: shape.counts[0]].sum()), shape.counts[2] // 2

        self._known, self._pinned = Recent(), np.zeros((self._size, np.sum(~self.free)))
        self._known[digest([self._x])] = data["outputs"]
        self._tally = call.claim() if call else Tally([], Counter(), Halt())
        self._tally.calls["values", None] += shape.has_jax
        ends, orders = np.cumsum([0, *shape.sizes]), np.repeat(shape.orders, shape.sizes)
        each = zip(data["terms"], map(slice, ends, ends[1:]), strict=True)
        self._on_host = [(term, where) for term, where in each if term is not None]
        in_jax = np.repeat([term is None for term in data["terms"]], shape.sizes)
        self._jax_differenced, self._jax_derived = any(orders[in_jax] == 0), any(orders[in_jax])
        precision = np.where(in_jax, float(np.finfo(self.dtype).eps), np.finfo(float).eps)
        self.differenced, self.precision = orders[self._index] == 0, precision[self._index]
        self.lowest: tuple[Floats, Floats] | None = None
        self.first: tuple[Floats, Floats] | None = None

    def rows(self, x: Floats, only_differenced: bool = False) -> Asking[Floats]:
        point, outputs = self.whole(x), np.zeros(self._size)
        if self._shape.has_jax and (self._jax_differenced or not only_differenced):
            if (key := digest([point])) not in self._known:
                self._known[key] = yield Request(Want.ROWS, point)
                self._tally.calls["values", None] += 1
            outputs[:] = self._known[key]
        wanted = [pair for pair in self._on_host if not (only_differenced and pair[0].order)]
        yield from self._ahead(wanted, point, for_jacobian=False)
        for term, where in wanted:
            outputs[where] = term.host_values(point, self._tally)
        rows = self._sign * outputs[self._index]
        rows[rows == -np.inf] = PADDING
        if rows[: self.count].max() == PADDING and np.any(rows[self.count :] > 0):
            rows[: self.count] = -np.inf  # no penalty could outweigh it, so it counts as a failure
        is_whole = not only_differenced or self.differenced.all()
        self.first = self.first or (x.copy(), rows.copy())
        if is_whole and self._is_lowest(rows) and np.array_equal(x, x.astype(self.dtype)):
            self.lowest = x.copy(), rows.copy()
        return rows

    def jacobian(self, x: Floats) -> Asking[Floats]:
        point, matrix = self.whole(x), np.zeros((self._size, self._x.size))
        if self._jax_derived:
            matrix[:] = yield Request(Want.JACOBIAN, point)
            self._tally.calls["jacobians", None] += 1
        wanted = [pair for pair in self._on_host if pair[0].order]
        yield from self._ahead(wanted, point, for_jacobian=True)
        for term, where in wanted:
            matrix[where] = term.host_jacobian(point, self._tally)
        self._pinned = matrix[:, ~self.free]
        return self._sign[:, None] * matrix[np.ix_(self._index, self.free)]

    def fetch(self, ahead: Ahead) -> None:
        self._tally.fetch(ahead.queries)

    def whole(self, x: Floats) -> Floats:
        """`x`, with the variables that the bounds fix."""
        point = self._x.copy()
        point[self.free] = x
        return point

    def evaluations(self) -> Any:
        return np.array(self._tally.evaluations())

    def outputs(self, rows: Floats) -> Floats:
        outputs = np.zeros(self._size)
        outputs[self._index[self._sign > 0]] = rows[self._sign > 0]
        return np.where(outputs == PADDING, -np.inf, outputs)

    def stacked(self, multipliers: Floats, of_equalities: float = -1) -> Floats:
        """One number for each one-sided row, as one for each row of the `Problem`."""
        every = np.zeros(self._is_kept.size)
        every[self._is_kept] = multipliers
        rest, above, below = np.split(every, every.size - np.array([2, 1]) * self.pairs)
        return np.concatenate([rest, above + of_equalities * below])

    def bound_multipliers(self, x: Floats, jacobian: Floats, weights: Floats, noise: float) -> Any:
        """Positive for an upper bound. `noise` is the change in F that does not matter."""
        slope, found = weights @ jacobian, np.zeros(self._x.size)
        distance = np.where(slope > 0, x - self.lower, self.upper - x)
        is_near = distance <= np.sqrt(np.finfo(self.dtype).eps) * np.maximum(np.abs(x), 1)
        found[self.free] = np.where(is_near & (np.abs(slope) * distance <= noise), -slope, 0)
        # Zero for differences, which cannot leave the bounds to find these.
        found[~self.free] = -(weights * self._sign) @ self._pinned[self._index]
        return found

    def _ahead(self, wanted: list[Any], point: Floats, for_jacobian: bool) -> Asking[None]:
        if wanted:
            terms = [term for term, _ in wanted if self._tally.fetches]
            yield Ahead([query for t in terms for query in t.host_queries(point, for_jacobian)])

    def _is_lowest(self, rows: Floats) -> bool:
        if not (np.isfinite(rows).all() and np.all(rows[self.count :] <= 0)):
            return False
        least = np.inf if self.lowest is None else self.lowest[1][: self.count].max()
        return bool(rows[: self.count].max() < least)
