"""The oracle of a solve: JAX functions and black boxes as one stack of one-sided rows."""

from collections import Counter
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..._model.black_box import Recent, digest
from ..._model.host import Floats
from ..._model.simulation import Call
from .oracle import Asking

# What stands for -inf, the usual mask of a maximum: far down, but with a finite square.
_PADDING = -1e100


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
        sizes: Of the outputs of `fun`, `ineq` and `eq`.
        underivable: For each of these, whether JAX lacks its first derivative.
        has_jax: Whether the loop has anything to evaluate.
    """

    sizes: tuple[int, ...]
    underivable: tuple[bool, ...]
    has_jax: bool


class OneSidedRows:
    """An `Oracle`. The *outputs* are those of `fun`, `ineq` and `eq`, end to end.

    Attributes:
        free: Which variables the bounds leave room for.
        lowest: The lowest feasible point that was evaluated, with its rows.
    """

    def __init__(self, shape: Shape, data: dict[str, Any], call: Call | None):
        self._shape, self.dtype = shape, data["x"].dtype
        self._x, lower, upper = (data[name].astype(float) for name in ("x", "lower", "upper"))
        self.free = lower < upper
        self.lower, self.upper = lower[self.free], upper[self.free]
        f, c, h = np.split(np.arange(sum(shape.sizes)), np.cumsum(shape.sizes)[:2])
        self._mirror = data["mirror"]
        mirrored = f[:0] if self._mirror is None else f[self._mirror < 0]
        self.count, self.pairs = f.size + mirrored.size, h.size
        self._index = np.concatenate([f, mirrored, c, h, h])
        self._sign = np.repeat([1.0, -1, 1, -1], [f.size, mirrored.size, c.size + h.size, h.size])

        self._traced, self._known = data["traced"], Recent()
        self._known[digest([self._x])] = data["outputs"]
        self._pinned = np.zeros((sum(shape.sizes), np.sum(~self.free)))
        self._memos, self._calls = ([], Counter[Any]()) if call is None else call.claim()
        self._args = () if call is None else call.arguments(self._traced)
        self._calls["values", None] += shape.has_jax
        self._boxes = []
        differenced = np.repeat(shape.underivable, shape.sizes)
        precision = np.full(differenced.size, float(np.finfo(self.dtype).eps))
        for place in [] if call is None else call.places:
            memo, start = self._memos[place.memo], sum(shape.sizes[: place.program]) + place.start
            assert memo.output is not None
            where = slice(start, start + memo.output.size)
            differenced[where], precision[where] = memo.box.jac is None, np.finfo(float).eps
            self._boxes.append((memo, where))
        self.differenced, self.precision = differenced[self._index], precision[self._index]
        self.lowest: tuple[Floats, Floats] | None = None

    def rows(self, x: Floats, only_differenced: bool = False) -> Asking[Floats]:
        point, outputs, is_whole = self.whole(x), np.zeros(sum(self._shape.sizes)), True
        if self._shape.has_jax and (not only_differenced or any(self._shape.underivable)):
            if (key := digest([point])) not in self._known:
                self._known[key] = yield Request(Want.ROWS, point)
                self._calls["values", None] += 1
            outputs[:] = self._known[key]
        elif self._shape.has_jax:
            is_whole = False
        key = digest([point, *self._traced])
        for memo, where in self._boxes:
            if memo.box.jac is None or not only_differenced:
                outputs[where] = memo.values(key, point, self._args, self._calls)
            else:
                is_whole = False
        rows = self._sign * outputs[self._index]
        rows[rows == -np.inf] = _PADDING
        if is_whole and self._is_lowest(rows) and np.array_equal(x, x.astype(self.dtype)):
            self.lowest = x.copy(), rows.copy()
        return rows

    def jacobian(self, x: Floats) -> Asking[Floats]:
        point, matrix = self.whole(x), np.zeros((sum(self._shape.sizes), self._x.size))
        if self._shape.has_jax and not self.differenced.all():
            matrix[:] = yield Request(Want.JACOBIAN, point)
            self._calls["jacobians", None] += 1
        key = digest([point, *self._traced])
        for memo, where in self._boxes:
            if memo.box.jac is not None:
                matrix[where] = memo.jacobian(key, point, self._args, self._calls)
        self._pinned = matrix[:, ~self.free]
        return self._sign[:, None] * matrix[np.ix_(self._index, self.free)]

    def whole(self, x: Floats) -> Floats:
        """`x`, with the variables that the bounds fix."""
        point = self._x.copy()
        point[self.free] = x
        return point

    def evaluations(self) -> list[int]:
        """Of values and Jacobians: the calls of the black box that had most, if there is one."""
        owners: list[Any] = [memo.box for memo in self._memos] or [None]
        return [max(self._calls[kind, box] for box in owners) for kind in ("values", "jacobians")]

    def outputs(self, rows: Floats) -> Floats:
        outputs = np.zeros(sum(self._shape.sizes))
        outputs[self._index[self._sign > 0]] = rows[self._sign > 0]
        return np.where(outputs == _PADDING, -np.inf, outputs)

    def stacked(self, multipliers: Floats, of_equalities: float = -1) -> Floats:
        """One number for each one-sided row, as one for each row of the `Problem`."""
        size, rest = self._shape.sizes[0], multipliers[self.count :]
        mirrored = np.zeros(0 if self._mirror is None else size)
        mirrored[self._index[size : self.count]] = multipliers[size : self.count]
        c, above, below = np.split(rest, [self._shape.sizes[1], rest.size - self.pairs])
        return np.concatenate([multipliers[:size], mirrored, c, above + of_equalities * below])

    def bound_multipliers(self, x: Floats, jacobian: Floats, weights: Floats, noise: float) -> Any:
        """Positive for an upper bound. `noise` is the change in F that does not matter."""
        slope, found = weights @ jacobian, np.zeros(self._x.size)
        distance = np.where(slope > 0, x - self.lower, self.upper - x)
        is_near = distance <= np.sqrt(np.finfo(self.dtype).eps) * np.maximum(np.abs(x), 1)
        found[self.free] = np.where(is_near & (np.abs(slope) * distance <= noise), -slope, 0)
        # Zero for differences, which cannot leave the bounds to find these.
        found[~self.free] = -(weights * self._sign) @ self._pinned[self._index]
        return found

    def _is_lowest(self, rows: Floats) -> bool:
        if not (np.isfinite(rows).all() and np.all(rows[self.count :] <= 0)):
            return False
        least = np.inf if self.lowest is None else self.lowest[1][: self.count].max()
        return bool(rows[: self.count].max() < least)
