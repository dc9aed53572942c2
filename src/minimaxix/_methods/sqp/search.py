"""The search for a better point, within a trust region."""

import numpy as np

from ..._host import Floats
from ..._optimality.measures import NEARBY
from .certificate import NEGLIGIBLE, Certificate
from .curvature import Metric
from .differences import CENTRAL, Differences
from .frame import Frame
from .oracle import Asking, Model, together
from .plateaus import way_down
from .subproblem import Step
from .tolerances import Tolerances

# A step's achieved decrease, as a share of the predicted one, is sufficient, poor, fair or good.
_SUFFICIENT, _POOR, _FAIR, _GOOD = 1e-3, 0.1, 0.3, 0.5
_GROWTH = 3  # of the trust region after a good step
_SHRINKAGE, _AFTER_NAN = (0.1, 0.5), 0.25  # of it after a poor step, and after a NaN
_MOST_TRIALS = 40  # a failed trial about halves the radius or more, so these span twelve decades
# After this many poor trials in a row the model is audited: soon at first, and then more rarely.
_FIRST_PATIENCE, _PATIENCE = 2, 5
_DOWNHILL_LENGTHS = 5  # lengths at which a direction of negative curvature is tried
_BEND = 0.5  # a correction beyond this share of the step is another step, with other errors
_CONTRACTION = 0.5  # corrections that leave more of the shortfall are slower than a shorter step
_MOST_CORRECTIONS = 8  # of one trial: each costs an evaluation, and gains about a digit
_JUMP = 100  # a change of this many times what a smooth model explains may be a jump


class Search:
    """Trial steps, and the trust region that their results adjust.

    Attributes:
        radius: Of the trust region, as a share of each variable's size.
        gave_way: Whether the last search ended only so that the model can be audited.
        met_edge: Whether a trial since the last step that mattered gave NaN, or may have jumped.
    """

    def __init__(self, frame: Frame, differences: Differences):
        self._frame, self._differences = frame, differences
        self.radius, self.gave_way, self.met_edge = 1.0, False, False
        self._poor, self._patience = 0, _FIRST_PATIENCE

    def reopen(self) -> None:
        self.radius = max(self.radius, NEARBY)

    def is_loose(self, model: Model, step: Step) -> bool:
        """Whether the step is short for another reason than the trust region."""
        return self.radius >= NEARBY or self._length(model, step.d) < self.radius / 2

    def has_collapsed(self, model: Model) -> bool:
        """Whether the trust region lies within the steps that the differences took."""
        reach = self.radius * self._frame.extent(model.x) * self._frame.unit
        return bool(np.any(reach < self._differences.steps))

    def restore(self, certificate: Certificate, here: Tolerances) -> Asking[Model | None]:
        """The certificate's step, if it removes most of the violation that is beyond the noise.

        The merit function cannot judge it: the noisiest constraint hides the others there.
        """
        x = self._frame.moved(here.model.x, certificate.step.d)
        rows = yield from self._frame.oracle.rows(x)
        there = here._replace(model=Model(x, rows, here.model.jacobian))
        if not (np.isfinite(rows).all() and there.infeasibility() < _GOOD * here.infeasibility()):
            return None
        return (yield from self._linearised(x, rows))

    def after(self, certificate: Certificate, noise: float, allowed: float) -> Asking[Model | None]:
        """The step that a certificate suggests: along negative curvature, or else Newton's."""
        if certificate.downhill is not None:
            found = yield from self._downhill(certificate.model, certificate.downhill, allowed)
            if found is not None:
                return found
        if not (certificate.bound < np.inf and certificate.step.most > allowed):
            return None
        self.radius, self._poor = NEARBY, -_MOST_TRIALS
        model, metric, step = certificate.model, certificate.metric, certificate.step
        found = yield from self.run(model, metric, step, noise, allowed)
        self._poor = 0
        return found

    def off_plateau(self, certificate: Certificate, here: Tolerances) -> Asking[Model | None]:
        """A lower point along a variable that has saturated."""
        if (found := (yield from way_down(here, certificate))) is None:
            return None
        self.reopen()
        return (yield from self._linearised(*found))

    def open_sides(self, here: Tolerances) -> Asking[np.ndarray]:
        """Whether each variable can fall a little, and rise a little, without a NaN or a jump.

        Curvature, noise and a wrong slope show on both sides alike.
        """
        oracle, (x, rows, jacobian) = self._frame.oracle, here.model
        steps = self._differences.usual_steps(x, CENTRAL, is_adapted=False)
        smooth = np.abs(jacobian) @ steps + _JUMP * here.errors()
        is_open = np.ones((2, x.size), bool)
        each = (np.outer([-step, step], np.arange(x.size) == j) for j, step in enumerate(steps))
        pairs = [np.clip(x + moves, oracle.lower, oracle.upper) for moves in each]
        results = yield from together(together(map(oracle.rows, points)) for points in pairs)
        for j, (points, found) in enumerate(zip(pairs, map(np.array, results), strict=True)):
            rises = np.nan_to_num(found - rows - (points - x) @ jacobian.T, nan=np.inf)
            is_jump = rises > _JUMP * np.abs(rises[::-1]) + smooth
            is_open[:, j] = np.isfinite(found).all(axis=1) & ~is_jump.any(axis=1)
        return is_open

    def along_edge(
        self, here: Tolerances, metric: Metric, is_open: np.ndarray
    ) -> Asking[Model | None]:
        """A step that matters, for which the closed sides count as bounds."""
        frame, allowed = self._frame, here.allowed()
        frame.is_open, self.radius, self._poor = is_open, NEARBY, -_MOST_TRIALS
        step = frame.solve(here.model, metric, NEARBY, NEGLIGIBLE * allowed)
        found = yield from self.run(here.model, metric, step, allowed, allowed)
        frame.is_open, self._poor = np.ones_like(is_open), 0
        return found

    def run(
        self, model: Model, metric: Metric, step: Step, noise: float, allowed: float
    ) -> Asking[Model | None]:
        """The model at a better point, or `None`. A decrease below `noise` cannot be seen."""
        frame, negligible = self._frame, NEGLIGIBLE * allowed
        now, self.gave_way = frame.merit(model.rows), False
        if _predicted(step, metric) <= noise and not self.is_loose(model, step):
            self.reopen()
            step = frame.solve(model, metric, self.radius, negligible)
        for _ in range(_MOST_TRIALS):
            predicted, length = _predicted(step, metric), self._length(model, step.d)
            x = frame.moved(model.x, step.d)
            if not predicted > noise or np.array_equal(x, model.x):
                return None
            rows = yield from frame.oracle.rows(x)
            self.met_edge |= frame.merit(rows) - now > _JUMP * predicted
            if np.isfinite(rows).all():
                x, rows = yield from self._continued(model, metric, step, x, rows, allowed)
            ratio = (now - frame.merit(rows)) / predicted
            self._poor = 0 if ratio > _POOR else self._poor + bool(np.isfinite(ratio))
            if ratio > _GOOD:
                self.radius = max(self.radius, _GROWTH * length)
            elif ratio < _POOR:  # to the minimum of a parabola, within reason
                cut = np.clip(1 / (2 - ratio), *_SHRINKAGE) if ratio > -np.inf else _AFTER_NAN
                self.radius = length * cut
            if ratio > _SUFFICIENT:
                if (new := (yield from self._linearised(x, rows))) is not None:
                    return new
                self.radius = length * _AFTER_NAN
            if self._poor >= self._patience:
                self._poor, self._patience, self.gave_way = 0, _PATIENCE, True
                return None
            step = frame.solve(model, metric, self.radius, negligible)
        return None

    def _continued(
        self, model: Model, metric: Metric, step: Step, x: Floats, rows: Floats, allowed: float
    ) -> Asking[tuple[Floats, Floats]]:
        """The best of a trial point and of steps from it with an updated Jacobian.

        After a poor trial, the first such step is the second-order correction. Where a Jacobian
        costs n evaluations, up to n more follow for as long as they pay (Madsen 1975). They learn
        no curvature, so they are kept for steps in which the active rows hold most directions.
        """
        frame, best, base = self._frame, (x, rows), model
        trial = best
        now, predicted = frame.merit(model.rows), _predicted(step, metric)
        ratio, radius = (now - frame.merit(rows)) / predicted, self._length(model, step.d)
        is_held = np.sum(step.multipliers > NEGLIGIBLE) - 1 > x.size / 2
        count = x.size if is_held and frame.oracle.differenced.any() else int(ratio <= _POOR)
        for index in range(count):
            # A parabola's slope at the end of a step errs twice as much as its secant does.
            base = self._updated(base, metric, x, rows, 2 if index == 0 else 1)
            reach = 2 * radius if ratio > _GOOD else radius / 2
            more = frame.solve(base, metric, reach, NEGLIGIBLE * allowed)
            level = min(now, frame.merit(best[1]))
            expected = level - frame.merit(rows) + _predicted(more, metric)
            x = frame.moved(x, more.d)
            if (
                not expected > _POOR * (predicted if level == now else allowed)
                or (x == base.x).all()
            ):
                break
            rows = yield from frame.oracle.rows(x)
            ratio = (level - frame.merit(rows)) / expected
            if frame.merit(rows) < frame.merit(best[1]):
                best = x, rows
            if not ratio > _FAIR:
                break
            radius = max(radius, self._length(base, more.d))
        if now - frame.merit(best[1]) <= _GOOD * predicted:
            bent = yield from self._bent(model, metric, step, *trial, allowed)
            return min(best, bent, key=lambda found: frame.merit(found[1]))
        return best

    def _bent(
        self, model: Model, metric: Metric, step: Step, x: Floats, rows: Floats, allowed: float
    ) -> Asking[tuple[Floats, Floats]]:
        """The trial point, brought back to the floor of a curved valley.

        This is Fletcher's second-order correction, repeated for as long as it converges. Each gains
        an order in the step's length, and in a narrow valley one order is not enough.
        """
        frame, predicted = self._frame, _predicted(step, metric)
        now, length = frame.merit(model.rows), self._length(model, step.d)
        shortfall = lambda rows: frame.merit(rows) - now + predicted
        for _ in range(_MOST_CORRECTIONS):
            shifted = model._replace(rows=rows - model.jacobian @ (x - model.x))
            new = frame.solve(shifted, metric, self.radius, NEGLIGIBLE * allowed)
            is_correction = self._length(model, new.d - step.d) < _BEND * length
            if not (is_correction and shortfall(shifted.rows) - new.decrease < _GOOD * predicted):
                break
            before, there = shortfall(rows), frame.moved(model.x, new.d)
            if (after := shortfall(found := (yield from frame.oracle.rows(there)))) < before:
                x, rows = there, found
            if not _GOOD * predicted < after < _CONTRACTION * before:
                break
        return x, rows

    def _updated(self, old: Model, metric: Metric, x: Floats, rows: Floats, factor: int) -> Model:
        """Broyden's update along the step. Across it, the metric says how the gradient turns."""
        frame, d = self._frame, (x - old.x) / self._frame.unit
        residual, product = rows - old.rows - old.jacobian @ (x - old.x), metric.times(d)
        jacobian = old.jacobian + np.outer(factor * residual, d / (d @ d) / frame.unit)
        jacobian[: frame.count] += (product - factor / 2 * (product @ d) / (d @ d) * d) / frame.unit
        return Model(x, rows, jacobian)

    def _downhill(self, model: Model, probe: Floats, allowed: float) -> Asking[Model | None]:
        """Both ways along `probe`, each with a correction back onto the active rows."""
        frame, shortest = self._frame, self._length(model, probe)
        wanted = frame.merit(model.rows) - allowed
        metric = Metric.uniform(model.x.size, frame.stiffness(model) + allowed)
        for length in np.unique(np.geomspace(shortest, max(NEARBY, shortest), _DOWNHILL_LENGTHS))[
            ::-1
        ]:
            for sign in (1, -1):
                x = frame.moved(model.x, sign * length / shortest * probe)
                rows = yield from frame.oracle.rows(x)
                if np.inf > frame.merit(rows) >= wanted and rows.size > 1:
                    there = Model(x, rows, model.jacobian)
                    x = frame.moved(x, frame.solve(there, metric, length, NEGLIGIBLE * allowed).d)
                    rows = yield from frame.oracle.rows(x)
                if frame.merit(rows) < wanted and (new := (yield from self._linearised(x, rows))):
                    self.radius = float(length)
                    return new
        return None

    def _linearised(self, x: Floats, rows: Floats) -> Asking[Model | None]:
        model = yield from self._differences.linearise(x, rows)
        return model if np.isfinite(model.jacobian).all() else None

    def _length(self, model: Model, d: Floats) -> float:
        return float(np.max(np.abs(d) / self._frame.extent(model.x)))


def _predicted(step: Step, metric: Metric) -> float:
    return float(step.decrease - step.d @ metric.times(step.d) / 2)
