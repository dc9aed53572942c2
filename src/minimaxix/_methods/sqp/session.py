"""One solve as the compiled loop sees it: it resumes the iteration, and describes each point."""

import itertools
import operator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._host import Floats
from ..._host.call import Controls, Stop
from ..._status import RUNNING, Cause, Status
from ..._terms.active import is_active
from .iteration import Iteration
from .one_sided import OneSidedRows, Request, Shape, Want
from .oracle import Ahead, Ending, Model, Point

# A constraint nearly holds if a move of x by this share could undo its violation.
_NEARLY = 1e-3
# A slack is known to this many times the allowed decrease, over its multiplier if that counts.
_NEAR, _WEIGHTY = 10, 1e-3


class Record(NamedTuple):
    """A point in the terms of the `Problem`, with the fields of its `Estimate` and `Assessment`."""

    x: Any
    outputs: Any  # of all the terms
    multipliers: Any
    bound_multipliers: Any
    active: Any
    error: Any
    scale: Any
    infeasibility: Any
    descent: Any
    is_nearly_feasible: Any
    status: Any
    cause: Any
    evaluations: Any  # since the last record
    lowest: Any  # x and the outputs at the lowest feasible point that was evaluated, or NaN


class Session:
    """The state of a solve, which the loop holds by its number."""

    _numbers = itertools.count(1)
    live: ClassVar[dict[int, "Session"]] = {}

    def __init__(self, shape: Shape, memory: int, data: dict[str, Any]):
        self._call = data["handle"] and data["handle"].call
        self._oracle = oracle = OneSidedRows(shape, data, self._call)
        controls = self._call.controls if self._call else Controls()
        self._tol, x = float(data["tol"]), data["x"].astype(float)
        start, rows = x[oracle.free], np.full(oracle.differenced.size, np.nan)
        iteration = Iteration(oracle, start, self._tol, memory, controls.on(oracle.free))
        self._points, self._counted = iteration.points(), 0
        nothing = Model(start, rows, np.zeros((rows.size, start.size)))
        self._latest = Point(nothing, np.zeros(rows.size))
        self._error: BaseException | None = None
        if not (np.all(np.less_equal(*data["bounds"])) and np.isfinite(x).all()):
            self._latest = self._latest._replace(error=np.nan, ending=Ending(Status.NONFINITE))
        self.number = next(self._numbers)
        self.live[self.number] = self

    def resume(self, reply: Floats | None) -> Request:
        """Work until the loop has to evaluate something, or there is a new point to report."""
        do = self._call.dispatcher.do if self._call else operator.call
        found = do(partial(self._resume, reply))
        while isinstance(found, Ahead):  # the wait for workers leaves the dispatcher to others
            self._oracle.fetch(found)
            found = do(partial(self._resume, None))
        return found

    def latest(self) -> Record:
        point, oracle = self._latest, self._oracle
        (x, rows, jacobian), weights, count = point.model, point.multipliers, oracle.count
        counted, self._counted = self._counted, oracle.evaluations()
        status, cause = point.ending or (RUNNING, Cause.NONE)
        largest = self._tol if status == Status.CONVERGED else float(np.finfo(np.float32).max)
        lowest_x, lowest_rows = oracle.lowest or (x, np.full(rows.size, np.nan))
        with np.errstate(all="ignore"):
            reach = _NEARLY * np.abs(jacobian[count:]) @ np.abs(x)
            return Record(
                x=oracle.whole(x),
                outputs=oracle.outputs(rows),
                multipliers=oracle.stacked(weights),
                bound_multipliers=oracle.bound_multipliers(x, jacobian, weights, point.allowed),
                active=oracle.stacked(1.0 * self._active(point), 1) > 0,
                error=min(point.error, largest),
                scale=point.allowed / self._tol,
                infeasibility=point.infeasibility,
                descent=-jacobian[np.argmax(rows[:count])] @ x,
                is_nearly_feasible=np.all(rows[count:] <= reach),
                status=status,
                cause=cause,
                evaluations=self._counted - counted,
                lowest=(oracle.whole(lowest_x), oracle.outputs(lowest_rows)),
            )

    @classmethod
    def close(cls, number: Any) -> None:
        """It may be told twice, where XLA has merged two equal solves."""
        session = cls.live.pop(int(number), None)
        if session is None or session._error is None:
            return
        if not (session._call and session._call.dispatcher.is_serving):
            raise session._error

    def _resume(self, reply: Floats | None) -> Request | Ahead:
        call = self._call
        try:
            # Black boxes refuse calls by themselves, and may have results that are still to use.
            if call and not call.memos and call.halt.is_over() and self._latest.allowed:
                raise Stop
            if not self._latest.ending:
                with np.errstate(all="ignore"):
                    found = self._points.send(reply)
                    while isinstance(found, Ahead) and not found.queries:
                        found = next(self._points)
                if isinstance(found, Request | Ahead):
                    return found
                self._latest = found
        except Stop:
            self._stop()
        except BaseException as error:  # XLA would turn it into text
            # The iteration is a generator, which turns a black box's StopIteration into this.
            if str(error) == "generator raised StopIteration" and error.__cause__ is not None:
                error = error.__cause__
            self._error = error
            self._stop()
            if call and not call.is_staged:
                call.halt.fail(error)
        return Request(Want.NOTHING, self._oracle.whole(self._latest.model.x))

    def _stop(self) -> None:
        """The last report is of the lowest point that was evaluated, which may be no iterate."""
        point, lowest, count = self._latest, self._oracle.lowest, self._oracle.count
        if lowest is None and np.isnan(point.model.rows).all() and self._oracle.first:
            model = Model(*self._oracle.first, point.model.jacobian)
            point = Point(model, point.multipliers, infeasibility=np.inf)
        if lowest is not None:
            is_lower = not point.model.rows[:count].max() < lowest[1][:count].max()
            if is_lower or point.infeasibility > self._tol:
                point = Point(Model(*lowest, point.model.jacobian), point.multipliers)
        self._latest = point._replace(ending=Ending(Status.STOPPED))

    def _active(self, point: Point) -> np.ndarray:
        (x, rows, jacobian), weights, count = point.model, point.multipliers, self._oracle.count
        slacks = np.where(np.arange(rows.size) < count, rows[:count].max(), 0) - rows
        row_scales = np.abs(jacobian) @ np.abs(x)
        # The verdict bounds slack times multiplier, so a row with a small one may lie lower.
        near = _NEAR * point.allowed / np.where(weights > _WEIGHTY, weights, 1)
        slacks -= np.maximum(near, self._tol * row_scales)
        # The test wants the rows' changes over a move that changes F by no more than its scale.
        scale = point.allowed / self._tol
        row_scales *= np.fmin(scale / (weights[:count] @ row_scales[:count]), 1) if scale else 0
        return is_active(weights, slacks, row_scales, scale, self._tol)
