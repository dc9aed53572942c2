"""The way off a plateau, where a variable has saturated and its derivatives say nothing.

Slope and curvature can only vouch for a variable that the rows respond to. Any other is moved by
its whole size. If the rows then change far more than the model says, bisection looks for their
first response: a rise is the wall of a minimum, and a fall is a point to go on from.
"""

import numpy as np

from ..._host import Floats
from ..._optimality.measures import NEARBY
from .certificate import NEGLIGIBLE, Certificate
from .curvature import Metric
from .oracle import Asking, Model
from .tolerances import Tolerances

_SURPRISE = 10  # a change of this many times the model's is more than a higher-order term
# Enough to find a slope a thousandth as wide as the plateau before it. Each costs an evaluation.
_MOST_HALVINGS = 10
_WALL_POINTS = 3  # two rises can have a parabola's ratio by chance


def way_down(here: Tolerances, certificate: Certificate) -> Asking[tuple[Floats, Floats] | None]:
    """A point beyond a plateau that is lower by more than is allowed, and its rows."""
    frame, model, allowed = here.frame, certificate.model, here.allowed()
    extent = frame.extent(model.x)
    slopes = np.abs(model.jacobian) * frame.unit * extent
    # Where no row has a slope, a long probe's curvature may be the wall beyond a plateau.
    is_sloped = np.max(np.abs(here.model.jacobian) * frame.unit * extent, axis=0) > allowed
    responses = (here.weights @ slopes + certificate.metric.diagonal() * extent**2) * is_sloped
    # Halfway, in digits, between a change that does not matter and one as large as F.
    is_saturated = responses <= allowed / np.sqrt(here.tol)
    for direction in _directions(here, is_saturated):
        expected = _SURPRISE * responses @ np.abs(direction) + allowed
        if found := (yield from _first_fall(here, direction * extent, expected)):
            return found
    return None


def _directions(here: Tolerances, is_saturated: np.ndarray) -> list[Floats]:
    """Each variable both ways. Exact slopes keep their signs on a plateau, so all move at once."""
    if here.frame.oracle.differenced.any():
        indices = np.arange(is_saturated.size)
        return [sign * (indices == j) for j in indices[is_saturated] for sign in (1.0, -1.0)]
    downhill = -np.sign(here.weights @ here.model.jacobian)
    guesses = (1, -1) if np.any(is_saturated & (downhill == 0)) else (1,)
    return [np.where(downhill == 0, guess, downhill) * is_saturated for guess in guesses]


def _first_fall(
    here: Tolerances, step: Floats, expected: float
) -> Asking[tuple[Floats, Floats] | None]:
    """Bisection between a share of `step` that leaves the Lagrangian level, and one beyond."""
    frame, model, allowed = here.frame, here.model, here.allowed()
    step = (frame.moved(model.x, step) - model.x) / frame.unit
    if not step.any():
        return None
    level, beyond, share, changes = 0.0, 1.0, 1.0, []
    for _ in range(1 + _MOST_HALVINGS):
        x = frame.moved(model.x, share * step)
        rows = yield from frame.oracle.rows(x)
        change = float(here.weights @ (rows - model.rows))
        if change < -allowed and (found := (yield from _balanced(here, x, rows))):
            return found
        if share == 1 and here.weights @ np.abs(rows - model.rows) <= expected:
            return (yield from _further(here, step, change))
        changes.append(change)
        if not level and _is_wall(np.array(changes)):
            return None
        # A fall too slight to survive the balancing is only the first sign of a slope further on.
        is_level = -_SURPRISE * allowed <= change <= allowed and share < 1
        level, beyond = (share, beyond) if is_level else (level, share)
        share = (level + beyond) / 2
    return None


def _further(here: Tolerances, step: Floats, change: float) -> Asking[tuple[Floats, Floats] | None]:
    """Where a slight but steady fall would matter, if the start has understated a size."""
    linear = here.weights @ here.model.jacobian @ (here.frame.unit * step)
    is_steady = abs(change - linear) < -change / _SURPRISE
    if not (is_steady and _SURPRISE * here.noise() < -change <= here.allowed()):
        return None
    x = here.frame.moved(here.model.x, step * _SURPRISE * here.allowed() / -change)
    return (yield from _balanced(here, x, (yield from here.frame.oracle.rows(x))))


def _is_wall(rises: Floats) -> bool:
    """Whether rises at halved distances shrink as a parabola's do, with no plateau before them."""
    if rises.size < _WALL_POINTS or not np.all(rises > 0):
        return False
    orders = np.log2(rises[:-1] / rises[1:])[1 - _WALL_POINTS :]
    return bool(np.all(np.abs(orders - 2) < 1))


def _balanced(here: Tolerances, x: Floats, rows: Floats) -> Asking[tuple[Floats, Floats] | None]:
    """The point, if it is lower. The other variables may have to level the active rows first."""
    frame, allowed = here.frame, here.allowed()
    wanted = frame.merit(here.model.rows) - allowed
    if np.inf > frame.merit(rows) >= wanted:
        metric = Metric.uniform(x.size, frame.stiffness(here.model) + allowed)
        step = frame.solve(
            Model(x, rows, here.model.jacobian), metric, NEARBY, NEGLIGIBLE * allowed
        )
        x = frame.moved(x, step.d)
        rows = yield from frame.oracle.rows(x)
    return (x, rows) if frame.merit(rows) < wanted else None
