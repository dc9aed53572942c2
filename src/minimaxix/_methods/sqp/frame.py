"""The units of the variables and constraints, and the merit function in them."""

import numpy as np

from ..._host import Floats
from .curvature import Metric
from .oracle import Model, Oracle
from .subproblem import Step, merit, solve_subproblem

_RAISE = 10  # the factor by which the penalty rises
_MOST_RAISES = 8  # in one step: each costs a subproblem, and the next step can raise it further
# A step must gain all but this share of the feasibility that its linearisation allows.
_SHORTFALL = 0.1
_MARGIN = 3  # the penalty settles at this multiple of the multipliers, which makes it exact
_DRIFT = 100  # a constraint's unit is chosen again once it is off by this factor
# Multipliers this many times below the penalty are left over from the barrier, and count as zero.
_RESIDUE = 10**6
_REMAINING = 1e-6  # a step that leaves this share of the violation has not removed it
_INACTIVE = 1e-4  # a row with less than this share of the largest force is not active
_FAR = 1000  # a variable's unit grows once it must move this many units to matter


class Frame:
    """Steps and metrics are in units of `unit`; models and multipliers are in the user's.

    Attributes:
        unit: For each variable, a change of ordinary size.
        penalty: The weight in the merit function of the largest scaled violation.
        is_open: For each variable, whether a step may lower it, and whether one may raise it.
    """

    def __init__(self, oracle: Oracle, model: Model, least: Floats):
        self.oracle, self.count = oracle, oracle.count
        self.unit = np.maximum(_units(oracle, model), least)
        self._weights = np.ones(model.rows.size)
        self._weights[self.count :] = 1 / self._sizes(model, 1)
        self.penalty = _RAISE * (self.slope(model) or 1)
        self._relaxed_at: Floats | None = None
        self.is_open = np.ones((2, model.x.size), bool)

    def slope(self, model: Model) -> float:
        """The length of the highest component's gradient."""
        top = np.argmax(model.rows[: self.count])
        return float(np.linalg.norm(model.jacobian[top] * self.unit))

    def stiffness(self, model: Model) -> float:
        """A curvature that keeps a correction onto the active rows within a unit."""
        return self.slope(model) + self.penalty * (model.rows.size > self.count)

    def extent(self, x: Floats) -> Floats:
        """The size of each variable, in its unit."""
        return np.maximum(1, np.abs(x) / self.unit)

    def moved(self, x: Floats, d: Floats) -> Floats:
        """The point after a step: representable, within the bounds, and on those it reaches."""
        lower, upper = self.oracle.lower, self.oracle.upper
        new = (x + self.unit * d).astype(self.oracle.dtype).astype(float)
        new = np.where(d <= (lower - x) / self.unit, lower, new)
        return np.clip(np.where(d >= (upper - x) / self.unit, upper, new), lower, upper)

    def merit(self, rows: Floats) -> float:
        return merit(rows * self._weights, self.count, self.penalty)

    def violation(self, rows: Floats) -> float:
        return float((rows * self._weights)[self.count :].max(initial=0))

    def merit_noise(self, rows: Floats, noise: Floats, multipliers: Floats) -> float:
        """The noise in the merit function."""
        binding = (noise * self._weights * (rows > -noise))[self.count :].max(initial=0)
        return float(self.net(multipliers) @ noise + self.penalty * binding)

    def net(self, multipliers: Floats) -> Floats:
        """The same multipliers, less what the two sides of an equality cancel."""
        if not (pairs := self.oracle.pairs):
            return multipliers
        sides = multipliers[-2 * pairs :].reshape(2, pairs)
        return np.append(multipliers[: -2 * pairs], sides - sides.min(axis=0))

    def solve(self, model: Model, metric: Metric, radius: float, negligible: float) -> Step:
        """The subproblem, in a box of `radius` times each variable's size."""
        below, above = radius * self.extent(model.x) * self.is_open
        lower = np.maximum((self.oracle.lower - model.x) / self.unit, -below)
        upper = np.minimum((self.oracle.upper - model.x) / self.unit, above)
        rows, jacobian = model.rows * self._weights, model.jacobian * self.unit
        jacobian *= self._weights[:, None]
        step = solve_subproblem(
            rows, jacobian, self.count, self.penalty, metric, (lower, upper), negligible
        )
        return step._replace(multipliers=step.multipliers * self._weights)

    def steer(self, model: Model, metric: Metric, radius: float, negligible: float) -> Step:
        """`solve`, with the penalty raised as by Byrd, Nocedal and Waltz (2008)."""
        step, now = self.solve(model, metric, radius, negligible), self.violation(model.rows)
        if not self._is_elastic(step):
            return step
        mask = np.arange(model.rows.size) >= self.count
        constraints = Model(model.x, model.rows * mask, model.jacobian * mask[:, None])
        linear = Metric.uniform(model.x.size, negligible)
        least = self.solve(constraints, linear, radius, negligible)
        possible, is_inconsistent = now - least.violation, least.violation > _REMAINING * now > 0
        for _ in range(_MOST_RAISES):
            gain = now - step.violation
            is_enough = gain >= (1 - _SHORTFALL) * possible - 2 * negligible / self.penalty
            is_enough &= step.decrease >= _SHORTFALL * self.penalty * gain
            if not self._is_elastic(step) or (is_enough and is_inconsistent):
                break
            # Where F barely affects the step, the constraints' own curvature is what shortens it,
            # and that grows with the penalty.
            of_objective = self.slope(model) * np.linalg.norm(step.d)
            if self.penalty * gain > _DRIFT * of_objective or negligible > self.slope(model) > 0:
                break
            self.penalty *= _RAISE
            step = self.solve(model, metric, radius, negligible)
        return step

    def relax(self, model: Model, multipliers: Floats, is_noisy: bool) -> bool:
        """Drop a penalty that is far above its need, and would magnify noise. True if it was.

        Rounding leaves room for a generous penalty. Noisy constraints leave none, nor for units
        that have drifted, since the one penalty has to suit the constraint with the least weight.
        """
        if self._relaxed_at is model.x or model.rows.size == self.count:
            return False
        floor, excess = (1, _MARGIN) if is_noisy else (_RAISE, _DRIFT)
        old = self._weights[self.count :]
        new = 1 / self._sizes(model, 1 / old) if is_noisy else old
        need = np.sum(self.net(multipliers)[self.count :] / new)
        enough = float(max(_MARGIN * need, floor * self.slope(model)))
        if not self.penalty * np.max(old / new) > excess * enough > 0:
            return False
        self._weights[self.count :], self.penalty, self._relaxed_at = new, enough, model.x
        return True

    def normals(self, model: Model, multipliers: Floats) -> Floats:
        """Unit normals of the rows that carry these multipliers, and of the bounds that x is on."""
        jacobian, count = model.jacobian * self.unit, self.count
        forces = multipliers * np.linalg.norm(jacobian, axis=1)
        jacobian[:count] -= jacobian[np.argmax(multipliers[:count])]
        rows = jacobian[(forces > _INACTIVE * forces.max()) & jacobian.any(axis=1)]
        is_bound = (model.x == self.oracle.lower) | (model.x == self.oracle.upper)
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return np.vstack([rows, np.diag(1.0 * is_bound)])

    def _is_elastic(self, step: Step) -> bool:
        """Whether a step leaves a violation. Then the multipliers sum to the penalty."""
        return self._need(step.multipliers) > (1 - _SHORTFALL) * self.penalty

    def _need(self, multipliers: Floats) -> float:
        """The least penalty that is exact for these multipliers."""
        return float(np.sum((self.net(multipliers) / self._weights)[self.count :]))

    def review(self, model: Model, multipliers: Floats) -> None:
        """Follow the constraints' sizes, and let a penalty fall that is far above its need."""
        weights = self._weights[self.count :]
        wanted = 1 / self._sizes(model, 1 / weights)
        weights[:] = np.where(np.abs(np.log(wanted / weights)) > np.log(_DRIFT), wanted, weights)
        need = _MARGIN * self._need(multipliers)
        if self.penalty / _RESIDUE < need < self.penalty:
            self.penalty = max(need, self.penalty / 2)

    def _sizes(self, model: Model, otherwise: Floats | float) -> Floats:
        slopes = np.linalg.norm(model.jacobian[self.count :] * self.unit, axis=1)
        sizes = np.where(slopes > 0, np.maximum(slopes, model.rows[self.count :] / _FAR), 0)
        return np.where(sizes > 0, sizes, otherwise)


def _units(oracle: Oracle, model: Model) -> Floats:
    """The start's sizes, raised where a variable must move further to have the others' effect."""
    size, slopes = np.abs(model.x), np.abs(model.jacobian)
    highest = model.rows[: oracle.count].max()
    effects = np.maximum((slopes * size).max(axis=1), np.abs(model.rows))
    effects[: oracle.count] = max((slopes[: oracle.count] * size).max(), abs(highest))
    slopes[: oracle.count] *= (model.rows[: oracle.count] > highest - _FAR * effects[0])[:, None]
    sensitivity = (slopes[effects > 0] / effects[effects > 0, None]).max(axis=0, initial=0)
    needed = np.where(sensitivity > 0, 1 / sensitivity, 1)
    unit = np.maximum(size, np.where(needed < 1 / _RAISE, needed, np.maximum(1, needed / _FAR**2)))
    return np.minimum(unit, oracle.upper - oracle.lower)
