"""One solve as the compiled loop sees it: it resumes the iteration, and keeps the best point."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._model.host import Floats
from ..._model.simulation import Call, Controls, Stop
from ..._optimality.active import is_active
from .iteration import Iteration
from .one_sided import OneSidedRows, Request, Shape, Want
from .oracle import Ending, Model, Point

_PATIENCE = 30  # steps in a row without progress, after which the solve has stalled
_MOVED = 0.01  # of the allowed decrease: less than the verdict asks, since slow progress adds up
_FALL = 0.9  # an error or a violation makes progress if it falls below this share of its least
# F falls without limit once x is this many times its first size, and F still falls with it.
_FAR, _STEADY = 1e15, 1e-3
_DEEP = 0.75  # F is as good as -inf at this power of the largest number
# A slack is known to this many times the allowed decrease, over its multiplier if that counts.
_NEAR, _WEIGHTY = 10, 1e-3


class Record(NamedTuple):
    """A point in the terms of the `Problem`. `outputs` are those of `fun`, `ineq` and `eq`."""

    x: Any
    outputs: Any
    multipliers: Any
    bound_multipliers: Any
    active: Any
    error: Any
    scale: Any
    ending: Any
    evaluations: Any


class Session:
    """The state of a solve, which the loop holds by its number."""

    _numbers = itertools.count(1)
    live: ClassVar[dict[int, "Session"]] = {}

    def __init__(self, shape: Shape, memory: int, data: dict[str, Any]):
        self._call = None if data["ticket"] is None else Call.of(data["ticket"])
        self._oracle = oracle = OneSidedRows(shape, data, self._call)
        boxes = [] if self._call is None else [memo.box for memo in self._call.memos]
        self._controls = next((box.controls for box in boxes if box.controls), Controls())
        self._tol, self._limit, x = float(data["tol"]), data["max_steps"], data["x"].astype(float)
        start, rows = x[oracle.free], np.full(oracle.differenced.size, np.nan)
        iteration = Iteration(oracle, start, self._tol, memory, self._controls.on(oracle.free))
        self._points, self._steps, self._idle = iteration.points(), -1, 0
        self._best = self._latest = Point(
            Model(start, rows, np.zeros((rows.size, start.size))), np.zeros(rows.size)
        )
        self._first_size, self._least_error = np.abs(x).max(initial=1), np.inf
        self._mark = np.nan  # F when it last moved
        self._error: BaseException | None = None
        if not np.all(data["lower"] <= data["upper"]):
            self._end(Ending.CROSSED)
        elif not np.isfinite(x).all():
            self._end(Ending.NO_START)
        self.number = next(self._numbers)
        self.live[self.number] = self

    def resume(self, reply: Floats | None) -> Request:
        """Work until the loop has to evaluate something, or there is a new point to report."""
        job: Callable[[], Request] = lambda: self._resume(reply)
        return job() if self._call is None else self._call.desk.do(job)

    def latest(self) -> Record:
        return self._record(self._latest)

    def close(self) -> Record:
        """The solution, or else the best point."""
        del self.live[self.number]
        if self._error is not None and not (self._call and self._call.desk.is_attended):
            raise self._error
        point, ending = self._latest, self._latest.ending
        if ending not in (Ending.CONVERGED, Ending.UNBOUNDED, Ending.INFEASIBLE):
            point = self._best
        if ending == Ending.STOPPED and (lowest := self._oracle.lowest) is not None:
            seen = Point(Model(*lowest, point.model.jacobian), point.multipliers)
            point = seen if self._is_better(seen, point) else point
        return self._record(point._replace(ending=ending))

    def _resume(self, reply: Floats | None) -> Request:
        try:
            if self._call is not None and self._call.error is not None and not self._call.is_staged:
                self._end(Ending.STOPPED)
            if not self._latest.ending:
                with np.errstate(all="ignore"):
                    found = self._points.send(reply)
                if isinstance(found, Request):
                    return found
                self._take(found)
        except Stop:
            self._end(Ending.STOPPED)
        except BaseException as error:  # XLA would turn it into text
            # The iteration is a generator, which turns a black box's StopIteration into this.
            if str(error) == "generator raised StopIteration" and error.__cause__ is not None:
                error = error.__cause__
            self._error = error
            self._end(Ending.STOPPED)
            if self._call is not None and not self._call.is_staged:
                self._call.fail(error)
        return Request(Want.NOTHING, self._oracle.whole(self._latest.model.x))

    def _take(self, point: Point) -> None:
        old, self._latest, self._steps = self._latest, point, self._steps + 1
        value, violation = self._measures(point)
        is_moving = not abs(value - self._mark) <= _MOVED * point.allowed
        self._mark = value if is_moving else self._mark
        is_moving |= point.error < _FALL * self._least_error
        is_moving |= point.infeasibility > self._tol and violation < self._measures(old)[1]
        self._idle = 0 if is_moving else self._idle + 1
        self._least_error = min(self._least_error, point.error)
        if self._steps == 0 or self._is_better(point, self._best):
            self._best = point
        if not point.ending:
            if self._is_unbounded(point, value):
                self._end(Ending.UNBOUNDED)
            elif self._idle > _PATIENCE:
                self._end(Ending.STALLED)
            elif self._steps >= self._limit:
                self._end(Ending.MAX_STEPS)
        if self._controls.observe is not None and point.ending != Ending.NONFINITE:
            x = self._oracle.whole(point.model.x)
            self._controls.observe(self._steps, x, float(violation), float(point.error))

    def _end(self, ending: Ending) -> None:
        self._latest = self._latest._replace(ending=ending)

    def _is_unbounded(self, point: Point, value: float) -> bool:
        x, rows, jacobian = point.model
        count, has_fled = self._oracle.count, np.abs(x).max(initial=0) > _FAR * self._first_size
        is_falling = has_fled and jacobian[np.argmax(rows[:count])] @ x < _STEADY * value
        is_feasible = np.all(rows[count:] <= _STEADY * np.abs(jacobian[count:]) @ np.abs(x))
        is_deep = value < -(float(np.finfo(self._oracle.dtype).max) ** _DEEP)
        return bool(value < 0 and is_feasible and (is_falling or is_deep))

    def _measures(self, point: Point) -> tuple[float, float]:
        rows, count = point.model.rows, self._oracle.count
        return rows[:count].max(), rows[count:].max(initial=0)

    def _is_better(self, new: Point, old: Point) -> bool:
        """Feasible points rank by value, and ahead of the others, which rank by violation."""
        ranks = [self._measures(point) for point in (new, old)]
        is_feasible = [point.infeasibility <= self._tol for point in (new, old)]
        if is_feasible[0]:
            return not (is_feasible[1] and ranks[0][0] > ranks[1][0])
        return not is_feasible[1] and ranks[0][1] <= ranks[1][1]

    def _active(self, point: Point) -> np.ndarray:
        (x, rows, jacobian), weights, count = point.model, point.multipliers, self._oracle.count
        slacks = np.where(np.arange(rows.size) < count, self._measures(point)[0], 0) - rows
        row_scales = np.abs(jacobian) @ np.abs(x)
        # The verdict bounds slack times multiplier, so a row with a small one may lie lower.
        near = _NEAR * point.allowed / np.where(weights > _WEIGHTY, weights, 1)
        slacks -= np.maximum(near, self._tol * row_scales)
        # The test wants the rows' changes over a move that changes F by no more than its scale.
        scale = point.allowed / self._tol
        row_scales *= np.fmin(scale / (weights[:count] @ row_scales[:count]), 1) if scale else 0
        return is_active(weights, slacks, row_scales, scale, self._tol)

    def _record(self, point: Point) -> Record:
        oracle, (x, rows, jacobian), weights = self._oracle, point.model, point.multipliers
        with np.errstate(all="ignore"):
            return Record(
                x=oracle.whole(x),
                outputs=oracle.outputs(rows),
                multipliers=oracle.stacked(weights),
                bound_multipliers=oracle.bound_multipliers(x, jacobian, weights, point.allowed),
                active=oracle.stacked(1.0 * self._active(point), 1) > 0,
                error=min(point.error, float(np.finfo(np.float32).max)),
                scale=point.allowed / self._tol,
                ending=point.ending,
                evaluations=np.array([*oracle.evaluations(), 0]),
            )
