"""The SQP iteration: linearise, solve the subproblem, judge the point, search."""

import numpy as np

from ..._host import Floats
from ..._host.call import Controls
from ..._status import Cause, Status
from .certificate import NEGLIGIBLE, Certificate, audit, certify
from .curvature import Metric, Secants
from .differences import Differences
from .frame import Frame
from .oracle import PADDING, Asking, Ending, Model, Oracle, Point
from .search import Search
from .subproblem import Step
from .tolerances import NOISE_MARGIN, Tolerances

_MOST_REPAIRS = 12  # of the model at one point
_MOST_SEARCHES = 2  # that fail at one point, before the model is measured instead
_NEW_MULTIPLIERS = 0.2  # a change by this share calls for the Hessian of the new Lagrangian
_MOST_USELESS = 3  # audits in a row at which a supplied Jacobian explains nothing
_MOST_IDLE = 3  # steps in a row that gain nothing, after which the point is judged anyway
# After a verdict against a point in many variables, the next waits until the predicted decrease
# has fallen by this factor, but no further than the subproblem resolves it.
_WAIT, _LEAST_TRUST = 10, NEGLIGIBLE
_NEARBY = 100  # noise that was found holds until the merit has moved by this many times as much
_FLATTER = 100  # the factor by which the assumed curvature falls after a step that found none
_SHRUNK = 1e-3  # a variable that shrinks or grows by this ratio has a size of its own
# Differences have half the digits, so probes that find this share of a curvature have found none.
_UNCONFIRMED = np.finfo(float).eps ** 0.5
_MUCH_NOISIER = 1000  # noise that grows by this factor voids what was learnt from differences
# Infeasibility is declared once F is `tol` of the penalty term. Two raises by this power of `tol`
# get there from a term as large as F.
_RAISE_EXPONENT = -0.5


class Iteration:
    """One solve. `points` yields requests for the oracle, and a `Point` for each iterate."""

    def __init__(self, oracle: Oracle, x: Floats, tol: float, memory: int, stepping: Controls):
        self._oracle, self._tol, self._start = oracle, tol, x
        self._stepping, self._secants = stepping, Secants(memory)

    def points(self) -> Asking[None]:
        oracle, x = self._oracle, self._start
        while True:
            point = yield from self._from(x)
            if (again := self._restart(point)) is None:
                break
            x = again
        if point.ending == Ending(Status.INFEASIBLE) and oracle.lowest is not None:
            point = point._replace(ending=Ending(Status.STALLED))
        yield point

    def _restart(self, last: Point) -> Floats | None:
        """Where to begin anew, if the values contradict the ending or its sizes are out of date."""
        oracle, (x, rows, jacobian), count = self._oracle, last.model, self._oracle.count
        if not last.allowed or last.ending == Ending(Status.STALLED, Cause.JACOBIAN):
            return None
        value = rows[:count].max() if last.infeasibility <= self._tol else np.inf
        wanted = min(value, self._to_beat) - last.allowed
        if oracle.lowest is not None and oracle.lowest[1][:count].max() < wanted:
            return oracle.lowest[0]
        # Variables that have all but vanished, but that F cannot do without, have a small size.
        small, merit = x * (np.abs(x) < _SHRUNK * self._differences.typical), self._frame.merit
        is_needed = merit(rows - jacobian @ small) > merit(rows) + last.allowed
        is_doubtful = last.ending != Ending(Status.CONVERGED) or abs(value) <= last.allowed
        is_new = value < self._to_beat - last.allowed
        # Curvature that no probe has confirmed, as from a jump, must not make F pass for zero.
        confirmed = self._here.row_scale(self._weights()) + self._probed
        is_inflated = abs(value) <= last.allowed and _UNCONFIRMED * self._curvature_term > confirmed
        # Probes in units that x has outgrown are nearly parallel, and measure nothing across.
        is_outgrown = _SHRUNK * self._frame.extent(x).max() > 1
        is_stale = (is_doubtful and is_needed) or is_inflated or is_outgrown
        return x if is_new and is_stale else None

    def _from(self, x: Floats) -> Asking[Point]:
        """Iterate with the sizes of `x`, and nothing else known. The last point is returned."""
        self._differences = Differences(oracle := self._oracle, x, self._stepping)
        self._trust = 1.0  # the share of the allowed decrease at which a verdict is sought
        self._measured_at = np.nan  # the merit where the noise was last measured
        self._refuted_at: Floats | None = None  # where a search last refuted noisy probes
        self._is_suspect, self._curvature_term = False, 0.0
        self._probed = np.inf  # the largest curvature that the latest probes found
        self._useless = self._idle = self._short = 0  # how many audits or steps in a row were so
        rows = yield from oracle.rows(x)
        model = Model(x, rows, np.zeros((rows.size, x.size)))
        if np.isfinite(rows).all():
            model = yield from self._differences.linearise(x, rows)
        multipliers = 1.0 * (np.arange(rows.size) == np.argmax(rows[: oracle.count]))
        self._model, self._multipliers, self._first = model, multipliers, np.abs(rows)
        self._first_value = rows[: oracle.count].max()
        self._to_beat = self._first_value if np.all(rows[oracle.count :] <= 0) else np.inf
        if not (np.isfinite(rows).all() and np.isfinite(model.jacobian).all()):
            if x is not self._start:
                return Point(model, multipliers, ending=Ending(Status.STALLED, Cause.EDGE))
            return Point(model, multipliers, np.nan, ending=Ending(Status.NONFINITE))
        if not x.size:
            violation = rows[oracle.count :].max(initial=0)
            ending = Ending(Status.CONVERGED if violation <= self._tol else Status.INFEASIBLE)
            return Point(model, multipliers, violation, violation, ending=ending)
        self._begin()
        while not (oracle.lowest and oracle.lowest[1][: oracle.count].max() == PADDING):
            if last := (yield from self._advance()):
                return last
        model = Model(*oracle.lowest, model.jacobian)
        return Point(model, multipliers, ending=Ending(Status.UNBOUNDED, Cause.EDGE))

    def _begin(self) -> None:
        least = self._differences.typical * self._differences.was_widened.any()
        self._frame = Frame(self._oracle, self._model, least)
        self._search = Search(self._frame, self._differences)
        self._secants.clear()
        self._curvature = self._frame.slope(self._model) or self._frame.penalty

    def _advance(self) -> Asking[Point | None]:
        """Report the current point, and move on. If there is nowhere to go, return it instead."""
        # Steps shorter than the differences teach the model nothing, but a measurement does.
        is_reported, must_certify = False, self._short >= _MOST_IDLE
        ending: Ending | None = None
        point = Point(self._model, self._multipliers)
        for attempt in range(_MOST_REPAIRS):
            model, (metric, step) = self._model, self._subproblem()
            point = self._point(step.most)
            is_loose = self._search.is_loose(model, step) or self._idle >= _MOST_IDLE
            if must_certify or (is_loose and step.most <= self._trust * point.allowed):
                self._idle = self._short = 0
                if point.infeasibility <= self._tol and self._relax():
                    continue
                is_last_resort, must_certify = must_certify, False
                if (certificate := (yield from self._certify(metric, step))) is None:
                    continue
                point, ending = self._point(certificate.bound), self._verdict(certificate)
                is_partial = not certificate.measurement.is_complete and self._trust > _LEAST_TRUST
                if is_partial and not (ending or is_last_resort):
                    # A few probes in many variables make a worse model than the secant pairs do.
                    share = min(self._trust, step.most / point.allowed)
                    self._trust = max(share / _WAIT, _LEAST_TRUST)
                    continue
                may_move = not ending or certificate.downhill is not None
                if may_move and (found := (yield from self._step_after(certificate))):
                    if not is_reported:
                        yield self._unfinished(point)
                    self._learn(certificate)
                    self._accept(found)
                    return None
                ending = ending or (yield from self._repair(certificate))
                if ending and (found := (yield from self._leave_plateau(certificate))):
                    if not is_reported:
                        yield self._unfinished(point)
                    self._accept(found)
                    self._secants.clear()
                    return None
            else:
                if not is_reported:
                    yield self._unfinished(point)
                    is_reported = True
                limits = self._here.blur(), point.allowed
                if found := (yield from self._search.run(model, metric, step, *limits)):
                    self._accept(found)
                    return None
                must_certify = not (yield from self._recover(metric))
                must_certify |= attempt >= _MOST_SEARCHES
                if self._useless >= _MOST_USELESS:
                    ending = Ending(Status.STALLED, Cause.JACOBIAN)
            if ending:
                break
        if ending == Ending(Status.CONVERGED):
            return point._replace(ending=ending)
        if (
            self._search.met_edge
            and not (is_open := (yield from self._search.open_sides(self._here))).all()
        ):
            if found := (yield from self._search.along_edge(self._here, self._metric(), is_open)):
                if not is_reported:
                    yield self._unfinished(point)
                self._accept(found)
                return None
            ending = Ending(Status.STALLED, Cause.EDGE)
        return self._unfinished(point)._replace(ending=ending or Ending(Status.STALLED))

    def _step_after(self, certificate: Certificate) -> Asking[Model | None]:
        here = self._here
        found = yield from self._search.after(certificate, here.blur(), here.allowed())
        if not found and self._differences.noise.any() and here.infeasibility() > self._tol:
            return (yield from self._search.restore(certificate, here))
        return found

    def _leave_plateau(self, certificate: Certificate) -> Asking[Model | None]:
        if self._here.infeasibility() > self._tol:
            return None
        return (yield from self._search.off_plateau(certificate, self._here))

    def _unfinished(self, point: Point) -> Point:
        """Only a certified point may show an error within the tolerance."""
        return point._replace(error=max(point.error, 2 * self._tol))

    def _relax(self) -> bool:
        is_noisy = self._differences.noise[self._oracle.count :].any()
        return self._frame.relax(self._model, self._weights(), bool(is_noisy))

    def _subproblem(self) -> tuple[Metric, Step]:
        frame, model = self._frame, self._model
        frame.review(model, self._multipliers)
        metric = self._metric()
        size = np.minimum(self._differences.typical / frame.unit, 1)
        self._curvature_term = min(
            float(metric.diagonal() @ size**2), float(self._weights() @ self._first)
        )
        step = frame.steer(model, metric, self._search.radius, NEGLIGIBLE * self._here.allowed())
        change = np.abs(frame.net(step.multipliers) - frame.net(self._multipliers)).sum()
        self._multipliers = step.multipliers
        if len(self._secants) and change > _NEW_MULTIPLIERS * frame.net(step.multipliers).sum():
            metric = self._metric()
            step = frame.steer(
                model, metric, self._search.radius, NEGLIGIBLE * self._here.allowed()
            )
            self._multipliers = step.multipliers
        return metric, step

    def _metric(self) -> Metric:
        if not len(self._secants):
            return Metric.uniform(self._start.size, self._curvature)
        held = lambda: self._frame.normals(self._model, self._weights())
        return self._secants.metric(self._weights(), self._curvature, held)

    def _accept(self, new: Model) -> None:
        old, unit = self._model, self._frame.unit
        weights = self._weights()
        step, change = (new.x - old.x) / unit, (new.jacobian - old.jacobian) * unit
        if self._oracle.differenced.any():  # a change within the error of differences is none
            error = 2 * self._differences.rounding(new)[:, None] / self._differences.steps * unit
            change[(np.abs(change) <= error) & self._oracle.differenced[:, None]] = 0
            is_short = bool(np.all(np.abs(new.x - old.x) < self._differences.steps))
            step, self._short = step * (not is_short), (self._short + 1) * is_short
        if not (weights @ change).any():
            self._curvature /= _FLATTER
        self._secants.add(step, change, weights)
        is_idle = self._frame.merit(old.rows) - self._frame.merit(new.rows) <= self._here.allowed()
        self._idle = (self._idle + 1) * is_idle
        self._search.met_edge &= is_idle
        self._model = new

    def _learn(self, certificate: Certificate) -> None:
        if not certificate.measurement.is_complete:
            return
        metric = certificate.metric
        for axis, value in zip(metric.axes.T, metric.values, strict=True):
            self._secants.add(axis, value * axis, self._multipliers)

    def _certify(self, metric: Metric, step: Step) -> Asking[Certificate | None]:
        """The certificate, or `None` if the model had to be renewed first."""
        frame, differences, weights = self._frame, self._differences, self._weights()
        test = yield from audit(frame, differences, self._model, weights, metric)
        self._is_suspect = test.is_disputed
        if (test.is_suspect or differences.noise.any()) and (yield from self._measure_noise(True)):
            return None
        here, is_feasible = self._here, self._here.infeasibility() <= self._tol
        # A violation counts even where the penalty is still too low to show it.
        pressing = weights if is_feasible else (here.excess() > 0).astype(float)
        falls, net_fall = yield from differences.first_falls(self._model, pressing)
        # One that no change of x by its own size would touch casts doubt on that size.
        is_remote = not is_feasible and here.row_scale(pressing) < self._tol * here.excess().sum()
        if differences.widen(self._model.x, (falls > 0) | is_remote):
            yield from self._renew()
            self._begin()
            return None
        noise, allowed = here.noise() + here.zero(), here.allowed()
        is_terraced = is_feasible and bool(net_fall > allowed)
        arguments = self._model, metric, step, test.error, noise, allowed
        certificate = yield from certify(frame, differences, *arguments)
        found = certificate.measurement
        each = np.abs(found.curvature.diagonal()) / np.sum(found.steps**2, axis=1)
        self._probed = 0.0 if found.has_jump else float(each.max(initial=0))
        found = found._replace(is_terraced=found.is_terraced or is_terraced)
        is_rough = found.is_terraced or not found.is_smooth
        is_rough |= is_feasible and bool(falls.max() > allowed)
        if is_rough and (yield from self._measure_noise()):
            return None
        return certificate._replace(measurement=found)

    def _verdict(self, certificate: Certificate) -> Ending | None:
        frame, model, found = self._frame, self._model, certificate.measurement
        if not (certificate.bound <= self._here.allowed() and found.is_smooth):
            return None
        if found.is_terraced:
            return Ending(Status.FLAT)
        value = abs(model.rows[: frame.count].max()) + frame.slope(model)
        if self._here.infeasibility() > self._tol:
            is_all = self._tol * frame.penalty * frame.violation(model.rows) >= value
            return Ending(Status.INFEASIBLE) if is_all else None
        is_level = not (self._weights() @ np.abs(certificate.model.jacobian)).any()
        is_level &= not found.curvature.any() and model.rows.size == frame.count
        if is_level and np.array_equal(model.x, self._start):
            return Ending(Status.FLAT)
        scale = max(abs(model.rows[: frame.count].max()), self._weights() @ self._first)
        is_too_noisy = self._weights() @ self._differences.noise > np.sqrt(self._tol) * scale
        return Ending(Status.STALLED, Cause.NOISE) if is_too_noisy else Ending(Status.CONVERGED)

    def _recover(self, metric: Metric) -> Asking[bool]:
        """After a search has failed, look for a fault in the model. True if one was mended."""
        test = yield from audit(
            self._frame, self._differences, self._model, self._weights(), metric
        )
        # One point can agree with rounded values by chance, but a whole search cannot fail by it.
        is_suspect = test.is_suspect or self._search.has_collapsed(self._model)
        if is_suspect and (yield from self._measure_noise()):
            return True
        is_supplied = not self._oracle.differenced.any() and not self._differences.noise.any()
        self._useless = (self._useless + 1) * (test.is_useless and is_supplied)
        if self._search.gave_way:
            return True
        if self._differences.refine():
            yield from self._renew()
            return True
        return False

    def _repair(self, certificate: Certificate) -> Asking[Ending | None]:
        """The certificate has failed, and so has its step. `None` if something was mended."""
        if certificate.bound <= self._here.allowed() and self._here.infeasibility() > self._tol:
            self._frame.penalty *= self._tol**_RAISE_EXPONENT
            return None
        if (yield from self._measure_noise()):
            return None
        if self._differences.refine():
            yield from self._renew()
            return None
        if certificate.measurement.is_terraced:
            return Ending(Status.FLAT)
        if certificate.measurement.has_jump:
            self._search.met_edge = True
            return Ending(Status.STALLED, Cause.EDGE)
        if self._is_suspect:
            return Ending(Status.STALLED, Cause.JACOBIAN)
        if not certificate.measurement.is_smooth:
            return Ending(Status.STALLED, Cause.KINK)
        if self._differences.noise.any() and self._refuted_at is not self._model.x:
            # The values have refuted the probes, so probe again, along the axes that they found.
            self._refuted_at = self._model.x
            self._learn(certificate)
            return None
        return Ending(Status.STALLED)

    def _measure_noise(self, is_final: bool = False) -> Asking[bool]:
        """Measure the noise, unless that was done near here. True if it changed the model."""
        merit, weights = self._frame.merit(self._model.rows), self._weights()
        near = abs(merit) / 2 + NOISE_MARGIN * self._here.blur()
        if is_final and self._differences.noise.any():  # it may have been a kink on the way
            near = _NEARBY * self._here.blur()
        if abs(merit - self._measured_at) <= near:
            return False
        self._measured_at, before = merit, self._here.noise()
        magnitude = weights @ np.maximum(np.abs(self._model.rows), self._first * np.sqrt(self._tol))
        if not (yield from self._differences.measure_noise(self._model, weights, magnitude)):
            return False
        yield from self._renew()
        if self._here.noise() > _MUCH_NOISIER * before and self._oracle.differenced.any():
            self._begin()  # the units and the curvature were learnt from noise
        return True

    def _renew(self) -> Asking[None]:
        model = yield from self._differences.linearise(*self._model)
        if np.isfinite(model.jacobian).all():
            self._model = model
        self._search.reopen()

    def _point(self, decrease: float) -> Point:
        infeasibility = self._here.infeasibility()
        error = max(self._tol * decrease / self._here.allowed(), infeasibility)
        return Point(self._model, self._weights(), error, infeasibility, self._here.allowed())

    def _weights(self) -> Floats:
        return self._frame.net(self._multipliers)

    @property
    def _here(self) -> Tolerances:
        known = self._frame, self._differences, self._model, self._weights()
        return Tolerances(*known, self._curvature_term, self._first_value, self._tol)
