"""Measure the Lagrangian's slope and curvature along the tangents of the active rows and bounds."""

from itertools import starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..._host import Floats
from ..._optimality.measures import NEARBY
from .curvature import Metric
from .differences import NESTED, Differences
from .frame import Frame
from .oracle import Asking, Model, generic, together

_SIGNAL = 300  # a probe aims at a second difference of at least this many times the noise,
_WINDOW = 30, 1000  # and is taken again if that comes out smaller or larger by these factors
_MOST_TRIES = 8  # at one probe: each costs evaluations, and a kink may never fit the window
_DEPENDENT = 0.05  # a probe is renewed if earlier ones explain all but this share of its curvature
# With values alone, k directions cost k (k + 3) / 2 evaluations; with gradients, k of them.
_ALL_DIRECTIONS = 40
_MOST_PRODUCTS = 100  # in one measurement, since each costs a Jacobian or two
# Products spent on directions that the gradient does not lead to, to find saddles.
_RANDOM_PRODUCTS, _RANDOM_DIFFERENCES = 8, 2
SECOND_DIFFERENCE = 4  # its weights 1, -2, 1 multiply the noise by this at most
_CUBIC = 0.1  # over a probe, a smooth function's third-order term is below this share of its second
_COLLINEAR = 1e-3  # the relative difference up to which two offsets count as equal
_NEARER = 0.03  # where the test for a kink looks, as a share of the probes' length
_SHORTER = 0.5  # a second probe's largest share of the first: extrapolation magnifies their noise
_LENGTH_RATIO = 4  # of two probes that test for a kink: the shorter is still above any noise
_KINK_EXPONENT = 1.5  # between a second difference's order at a kink, 1, and elsewhere, 2
_NEW = np.finfo(float).eps ** 0.5  # a smaller remainder of a vector has lost half its digits


class Measurement(NamedTuple):
    """Second-order information along the rows of `steps`, which are in the frame's units.

    Attributes:
        steps: The probes, which are nearly conjugate.
        curvature: `steps @ H @ steps.T`.
        errors: For each probe, how much more than the model says the rows change along it.
        remainder: The squared length of the gradient that a Newton step along the probes leaves.
        is_complete: Whether the probes span all the tangents.
        is_smooth: False if a nearer point contradicts the curvature.
        is_terraced: A probe found no change at all, where a longer one found a jump.
        has_jump: A second difference stayed large however short its probe, so it is no curvature.
    """

    steps: Floats
    curvature: Floats
    errors: Floats
    remainder: float
    is_complete: bool
    is_smooth: bool
    is_terraced: bool = False
    has_jump: bool = False


class _Probe(NamedTuple):
    """A step both ways, its second difference, and the error of the model's slopes along it."""

    step: Floats
    curvature: float  # step @ H @ step
    error: Floats


class Prober:
    """Probes around one point, for one set of multipliers.

    The tangents move only the variables in `free`, and are orthogonal to the rows of `normals`.
    """

    def __init__(
        self,
        frame: Frame,
        model: Model,
        multipliers: Floats,
        tangents: tuple[np.ndarray, Floats],
        noise: float,
        allowed: float,
    ):
        self._frame, self._model, self._multipliers = frame, model, multipliers
        (self._free, self._normals), self._noise = tangents, noise
        self._allowed, self._target = allowed, max(allowed, _SIGNAL * noise)
        oracle, x = frame.oracle, model.x
        self._room = np.minimum(x - oracle.lower, oracle.upper - x) / frame.unit
        self._longest = np.minimum(frame.extent(x), (oracle.upper - oracle.lower) / frame.unit)
        self._longest *= NEARBY
        self._found_jump = False

    def measure(self, metric: Metric, differences: Differences) -> Asking[Measurement]:
        dimension = self._free.sum() - len(self._normals)
        if dimension and (dimension > _ALL_DIRECTIONS or not self._frame.oracle.differenced.any()):
            found = yield from self._by_gradients(metric, differences, dimension)
        else:
            is_noisy = bool(differences.noise.any()) and self._target > self._allowed
            found = yield from self._by_values(metric, dimension, is_noisy)
        largest = np.abs(found.curvature.diagonal()).max(initial=0)
        has_jump = bool(largest > self._target * _WINDOW[1])
        return found._replace(is_smooth=found.is_smooth and not has_jump, has_jump=has_jump)

    def holds_further_out(
        self, found: Measurement, step: Floats, assumed: float, is_doubtful: bool
    ) -> Asking[bool]:
        """Whether second differences go on growing at least like a square beyond the probes.

        Within one probe, a kink can look like a stiff curvature, which would hide a slope along it.
        It shows in the stiffest probe, or else along the `step` that rests on `assumed` curvature.
        And a quartic can look like a kink. So if the measurement `is_doubtful`, all probes decide.
        """
        curvatures = np.abs(found.curvature.diagonal())
        order = _stiffest_first(found.steps, curvatures)[: None if is_doubtful else 1]
        order = order[curvatures[order] > SECOND_DIFFERENCE * self._noise]
        # A long probe is shortened, so that a sharp but smooth bend is not left far behind.
        shortened = np.clip(self._target, curvatures / _LENGTH_RATIO**2, curvatures)
        tests = [(found.steps[i], curvatures[i], shortened[i]) for i in order]
        if len(found.steps) > 1 and assumed > 0:
            tests.append((step, assumed, 0.0))
        is_cleared = found.is_smooth
        for probe, curvature, known in tests:
            expected = known or self._target
            probe = probe * np.sqrt(expected / curvature)
            if self._fitting(probe) < _LENGTH_RATIO**2:  # so weak a kink hides little
                continue
            if not (is_cleared := (yield from self._grows(probe, expected, known))):
                break
        return is_cleared

    def _grows(self, step: Floats, expected: float, known: float) -> Asking[bool]:
        """The second difference over `step` is `expected`, and at least `known`."""
        ratio = _LENGTH_RATIO**2
        far = abs((yield from self._probe(ratio * step))[0].curvature)
        if not abs(far / ratio**2 - expected) > _CUBIC * expected:
            return True
        # The kink may lie anywhere within the first probe, but is near the middle of longer ones.
        between = abs((yield from self._probe(_LENGTH_RATIO * step))[0].curvature)
        return self._is_square(max(between, known), far)

    def _by_values(self, metric: Metric, dimension: int, is_noisy: bool) -> Asking[Measurement]:
        """Gram-Schmidt in the measured curvature, so that a valley gets a probe of its own."""
        basis = np.zeros((dimension, self._free.size))
        if dimension:
            normals = np.vstack([self._normals[:, self._free], np.zeros(self._free.sum())])
            basis[:, self._free] = null_space(normals).T
        assumed, axes = np.linalg.eigh(basis @ metric.times(basis).T)
        steps, curvature = np.zeros_like(basis), np.zeros((dimension, dimension))
        errors = np.zeros((dimension, self._multipliers.size))
        lengths = np.sqrt(self._target / np.maximum(assumed[::-1], np.finfo(float).tiny))
        firsts = (axes.T[::-1] @ basis) * lengths[:, None]
        probes = yield from together(self._checked(step, dimension) for step in firsts)
        ready = 0
        for i, probe in enumerate(probes):
            if i == ready:
                ready = yield from self._mix_ahead([*steps[:i], *(p.step for p in probes[i:])], i)
            for attempt in range(1, _MOST_TRIES + 1):
                steps[i], curvature[i, i], errors[i] = probe
                mixed = yield from together(self._mixed(steps[i], step) for step in steps[:i])
                curvature[i, :i] = curvature[:i, i] = mixed
                shares = self._explained(curvature[: i + 1, : i + 1])
                if shares is None or attempt == _MOST_TRIES:
                    break
                step = (steps[i] - shares @ steps[:i]) / np.sqrt(_DEPENDENT)
                probe = yield from self._checked(step, dimension)
        if is_noisy and dimension:
            is_smooth = yield from self._is_quadratic(steps, curvature.diagonal())
        else:
            is_smooth = yield from self._is_smooth(steps, curvature, errors)
        return Measurement(steps, curvature, errors, 0, True, is_smooth, self._found_jump)

    def _mix_ahead(self, steps: list[Floats], first: int) -> Asking[int]:
        """Evaluate the next rows of mixed differences together, and return where they end.

        A probe that is renewed voids some, so they cost no more than a Jacobian does.
        """
        end = first + 1
        while end < len(steps) and sum(range(first, end + 1)) <= self._free.size:
            end += 1
        pairs = ((steps[i], steps[j]) for i in range(first, end) for j in range(i))
        yield from together(starmap(self._mixed, pairs))
        return end

    def _explained(self, curvature: Floats) -> Floats | None:
        """The mixture of earlier probes that accounts for the last one's curvature, if any does."""
        own, across = curvature[-1, -1], curvature[-1, :-1]
        if not (np.isfinite(curvature).all() and own > self._target / _WINDOW[0] and across.size):
            return None
        floor = self._target / _WINDOW[0] ** 2 * np.eye(across.size)
        shares = np.linalg.lstsq(curvature[:-1, :-1] + floor, across)[0]
        return shares if abs(own - shares @ across) < _DEPENDENT * own else None

    def _along(self, step: Floats) -> Asking[_Probe]:
        """The probe along `step` whose length resolves the curvature."""
        longest, shortest, was_flat = self._fitting(step), 0.0, False
        length, too_long = min(1.0, longest), np.inf
        for attempt in range(_MOST_TRIES):
            probe, rises = yield from self._probe(length * step)
            curvature, fall = abs(probe.curvature), -rises.min()
            if was_flat and max(curvature / _WINDOW[1] ** 2, fall / _WINDOW[0]) > self._target:
                self._found_jump = True
            was_flat = not (rises[0] or curvature)
            factor = np.sqrt(self._target / max(curvature, self._noise))
            if not np.isfinite(curvature):
                longest = length = length / _WINDOW[0]
            elif curvature < self._target / _WINDOW[0] and length < longest:
                limit = min(longest, np.sqrt(length * too_long))
                shortest, length = length, min(length * min(factor, _WINDOW[1]), limit)
            elif curvature > self._target * _WINDOW[1] and attempt < _MOST_TRIES - 2:
                too_long, length = length, max(length * factor, np.sqrt(shortest * length))
            else:
                break
        return probe

    def _checked(self, step: Floats, dimension: int) -> Asking[_Probe]:
        """The probe along `step`. Where it disputes the model's slope, a shorter one decides.

        Noise makes probes so long that the third-order term may be all that they find.
        Richardson's extrapolation removes it.
        """
        long = yield from self._along(step)
        curvature, mismatch = abs(long.curvature), abs(self._multipliers @ long.error)
        # A slope is worth a decrease of about its square over the curvature.
        if not (mismatch > self._noise and mismatch**2 > curvature * self._allowed / dimension):
            return long
        ratio = np.sqrt(self._target / max(curvature, self._target / _SHORTER**2))
        short, _ = yield from self._probe(ratio * long.step)
        if not np.isfinite(short.curvature):
            return long
        error = (short.error / ratio - ratio**2 * long.error) / (1 - ratio**2)
        if ratio < _SHORTER and abs(short.curvature) >= self._target / _WINDOW[0]:
            return short._replace(error=ratio * error)
        return long._replace(error=error)

    def _probe(self, step: Floats) -> Asking[tuple[_Probe, Floats]]:
        """The probe, and how much the Lagrangian rises ahead and behind."""
        centre = self._centre(step)
        offsets = centre, centre + step, centre - step
        middle, ahead, behind = yield from together(map(self._rows, offsets))
        curvature = float(self._multipliers @ (ahead - middle + (behind - middle)))
        rises = np.array([self._multipliers @ (rows - middle) for rows in (ahead, behind)])
        change = (ahead - behind) / 2
        if centre.any():  # the slope belongs to another point, so only `step`'s own part is known
            is_collinear = np.allclose(np.abs(centre), np.abs(step), _COLLINEAR, 0)
            change -= (centre @ step) / (step @ step) * (ahead - 2 * middle + behind)
            if not (is_collinear or np.count_nonzero(step) == 1):
                return _Probe(step, curvature, np.zeros_like(change)), rises
        linear = self._model.jacobian @ (self._frame.unit * step)
        return _Probe(step, curvature, change - linear), rises

    def _mixed(self, a: Floats, b: Floats) -> Asking[float]:
        centre, total = self._centre(np.abs(a) + np.abs(b)), np.zeros(self._multipliers.size)
        found = yield from together(self._rows(centre + offset) for offset in (a + b, a, b, 0 * a))
        for sign, rows in zip((1, -1, -1, 1), found, strict=True):
            total += sign * (rows - self._model.rows)
        return float(self._multipliers @ total)

    def _is_smooth(self, steps: Floats, curvature: Floats, errors: Floats) -> Asking[bool]:
        """Near a kink the function rises in proportion to the distance, and not to its square."""
        if not len(steps):
            return True
        mixture = _NEARER * generic(len(steps), 2)
        step = mixture @ steps
        centre = self._centre(step)
        middle = yield from self._rows(centre)
        change = (yield from self._rows(centre + step)) - middle
        if centre.any():
            behind = yield from self._rows(centre - step)
            rise = self._multipliers @ (change + behind - middle) / 2
        else:
            linear = self._model.jacobian @ (self._frame.unit * step) + mixture @ errors
            rise = self._multipliers @ (change - linear)
        expected = np.abs(mixture) @ np.abs(curvature) @ np.abs(mixture)
        # A long probe's slope is off by a third-order term, which is no kink.
        bias = np.abs(mixture) @ np.abs(errors @ self._multipliers)
        is_long = np.max(np.abs(steps) / self._longest) > _NEARER
        if abs(rise) <= 2 * expected + SECOND_DIFFERENCE * self._noise + bias * is_long:
            return True
        # Where F is zero, as a squared length is, its curvature may depend on the direction.
        if abs(self._frame.merit(self._model.rows)) > self._target:
            return False
        both = self._multipliers @ (change + (yield from self._rows(centre - step)) - middle)
        return bool(abs(both) <= expected / np.sqrt(_NEARER) + SECOND_DIFFERENCE * self._noise)

    def _is_quadratic(self, steps: Floats, diagonal: Floats) -> Asking[bool]:
        """The test for a kink where noise would hide it at a point much nearer than the probes."""
        stiffest = _stiffest_first(steps, diagonal)[0]
        step, curvature = steps[stiffest], diagonal[stiffest]
        is_small = curvature < self._target and self._fitting(step) >= _LENGTH_RATIO
        other, _ = yield from self._probe(step * (_LENGTH_RATIO if is_small else 1 / _LENGTH_RATIO))
        short, long = (curvature, other.curvature) if is_small else (other.curvature, curvature)
        return self._is_square(short, long)

    def _is_square(self, short: float, long: float) -> bool:
        """Whether the second differences at two lengths, `_LENGTH_RATIO` apart, show no kink."""
        smooth = abs(long) / _LENGTH_RATIO**_KINK_EXPONENT
        return not short > smooth + SECOND_DIFFERENCE * self._noise

    def _by_gradients(
        self, metric: Metric, differences: Differences, dimension: int
    ) -> Asking[Measurement]:
        """Lanczos' process from the gradient, and then from a vector that no symmetry hides."""
        frame, n = self._frame, self._free.size
        n_random = _RANDOM_DIFFERENCES if frame.oracle.differenced.any() else _RANDOM_PRODUCTS
        gradient = self._projected(self._multipliers @ self._model.jacobian * frame.unit)
        axes, products, lengths, errors = np.zeros((0, n)), np.zeros((0, n)), [], []
        vector, remainder, is_smooth = gradient, float(gradient @ gradient), True
        explorer, is_exploring = generic(n, 0), False
        while len(axes) < min(dimension, _MOST_PRODUCTS):
            axis = self._orthogonal(vector, axes)
            axis = self._orthogonal(generic(n, len(axes)), axes) if axis is None else axis
            assert axis is not None
            length, vector, error, fits = yield from self._product(axis, metric, differences)
            axes, products = np.vstack([axes, axis]), np.vstack([products, vector])
            lengths.append(length)
            errors.append(error)
            is_smooth, explorer = is_smooth and fits, vector if is_exploring else explorer
            small = (products @ axes.T + axes @ products.T) / 2
            if not np.isfinite(products).all():
                break
            newton = np.linalg.lstsq(small, axes @ gradient)[0]
            left = gradient - newton @ products
            left -= axes @ left @ axes
            least, remainder = float(np.linalg.eigvalsh(small)[0]), float(left @ left)
            if dimension <= _ALL_DIRECTIONS:
                continue
            is_far = newton @ (axes @ gradient) > _WINDOW[1] * self._target
            is_exploring = least < 0 or remainder <= least * self._target / _WINDOW[1]
            if is_far or (is_exploring and not n_random):
                break
            vector, n_random = (explorer, n_random - 1) if is_exploring else (left, n_random)
        steps, curvature = np.array(lengths)[:, None] * axes, small * np.outer(lengths, lengths)
        is_complete = len(axes) == dimension
        remainder *= not is_complete
        return Measurement(steps, curvature, np.array(errors), remainder, is_complete, is_smooth)

    def _product(
        self, axis: Floats, metric: Metric, differences: Differences
    ) -> Asking[tuple[float, Floats, Floats, bool]]:
        """A probe's length, the Hessian times `axis`, the slopes' error, and if all is smooth."""
        frame, is_exact = self._frame, not self._frame.oracle.differenced.any()
        assumed = float(np.sqrt(self._target / (axis @ metric.times(axis))))
        shorter = min(assumed, self._fitting(axis))
        for _ in range(_MOST_TRIES):
            length, step = shorter, shorter * axis
            centre = self._centre(step)
            start = self._model
            if centre.any() or not is_exact:
                start = yield from self._linearised(centre, differences)
            end = yield from self._linearised(centre + step, differences)
            product = self._multipliers @ (end.jacobian - start.jacobian) * frame.unit
            curvature = abs(float(product @ step))
            if np.isfinite(curvature + end.rows.sum()) and curvature <= self._target * _WINDOW[1]:
                break
            is_usable = 0 < curvature < np.inf
            shorter *= np.sqrt(self._target / curvature) if is_usable else 1 / _WINDOW[0]
        # The trapezoidal rule is exact for a quadratic, so what it leaves is the slopes' error.
        slopes = (start.jacobian + end.jacobian) @ (end.x - start.x) / 2
        error = end.rows - start.rows - slopes
        if not is_exact:
            error -= (self._model.jacobian - start.jacobian) @ (end.x - start.x)
        excess = abs(self._multipliers @ error) - SECOND_DIFFERENCE * self._noise
        if is_exact and excess > 0 and differences.noise.any():
            # Noise makes probes too long for that. Simpson's rule is exact for a quartic.
            middle = yield from self._linearised(centre + step / 2, differences)
            error -= 2 / 3 * (middle.jacobian @ (end.x - start.x) - slopes)
            excess = abs(self._multipliers @ error) - SECOND_DIFFERENCE * self._noise
        is_kinked = is_exact and excess > _CUBIC * curvature > self._target / _WINDOW[0]
        error *= excess > 0 and (is_exact or not centre.any())
        return length, self._projected(product / length), error, not is_kinked

    def _linearised(self, offset: Floats, differences: Differences) -> Asking[Model]:
        steps = differences.usual_steps(self._model.x, NESTED)
        return (yield from differences.forward(self._point(offset), steps))

    def _projected(self, vector: Floats) -> Floats:
        vector = np.where(self._free, vector, 0)
        return vector - self._normals @ vector @ self._normals

    def _orthogonal(self, vector: Floats, axes: Floats) -> Floats | None:
        """The unit tangent along the part of `vector` that is new, if more than rounding is."""
        before = np.linalg.norm(vector)
        for _ in range(2):  # twice is enough (Kahan)
            vector = self._projected(vector - axes @ vector @ axes)
        after = np.linalg.norm(vector)
        return vector / after if after > _NEW * before else None

    def _fitting(self, step: Floats) -> float:
        """The longest multiple of `step` that is still local."""
        return float(1 / np.max(np.abs(step) / self._longest))

    def _centre(self, step: Floats) -> Floats:
        """The least offset from x, about which `step` fits within the bounds both ways."""
        oracle, x = self._frame.oracle, self._model.x
        lacking = np.maximum(np.abs(step) - self._room, 0)
        return np.where(x - oracle.lower < oracle.upper - x, lacking, -lacking)

    def _point(self, offset: Floats) -> Floats:
        oracle = self._frame.oracle
        return np.clip(self._model.x + self._frame.unit * offset, oracle.lower, oracle.upper)

    def _rows(self, offset: Floats) -> Asking[Floats]:
        return (yield from self._frame.oracle.rows(self._point(offset)))


def _stiffest_first(steps: Floats, curvatures: Floats) -> np.ndarray:
    return np.argsort(-curvatures / np.sum(steps**2, axis=1), kind="stable")
