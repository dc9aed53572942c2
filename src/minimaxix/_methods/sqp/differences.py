"""Jacobians by differences, with a step for each variable, and the noise that sets the steps.

The noise is estimated as by More and Wild (2011), and again when a search fails, as by Berahas,
Byrd and Nocedal (2019).
"""

from itertools import product, starmap

import numpy as np

from ..._host import Floats
from ..._host.call import Controls
from .oracle import Asking, Model, Oracle, generic, inward, together

_ROUNDINGS = 2  # allowed for in one evaluation, in units of the machine epsilon
_RESOLVED = 100  # a change of this many times the noise has two good digits
_GROWTH = 100  # of a step that resolves nothing
_LONGEST = 0.25  # a step beyond this share of a variable's size is no longer local
_MOST_TRIES = 6  # five growths span ten decades, from a float64 step to beyond the longest
_SIMILAR = 4  # estimates of the noise within this factor lead to much the same steps
_LINEAR = 10  # the growth of a central step over which the rows showed no curvature
_TINY = 1e-3  # a start below this may stand for zero, and need not tell the variable's size
# A table of this many points, less a parabola, leaves five degrees of freedom for the noise.
_TABLE = 8
_SPACING = 1e-6  # of the table: a smooth function departs from a parabola by its cube
_PARABOLA, _QUARTIC = 3, 5  # their coefficients
_BETTER_FIT = 10  # on pure noise, a quartic beats a parabola by this in only 1 table of 2000
_LONE_JUMP = 30  # and a parabola with one jump beats it by this in only 1 table of 200 000
_JITTER_DIVISOR = 3  # nodes move by up to a third of their spacing, and so keep their order
# The best relative step is this root of the relative noise: it balances noise against truncation
# in a forward difference, a central one, and a difference of differences.
FORWARD, CENTRAL, NESTED = 2, 3, 4
# A forward step should change the rows by the square root of the noise. A change above this power
# of it has lost half of the slope's digits.
_OVERSHOOT_EXPONENT = 0.25


class Differences:
    """The Jacobian, from the problem where it has one and else from differences.

    Attributes:
        central: Whether the differences are of second order.
        noise: For each row, the noise last measured.
        steps: The last step in each variable.
        typical: For each variable, the size below which it counts as zero.
        was_widened: For each variable, whether its start proved to be far below that size.
    """

    def __init__(self, oracle: Oracle, x: Floats, stepping: Controls):
        self._oracle, self._stepping = oracle, stepping
        self.central, self.noise = stepping.central, np.zeros(oracle.differenced.size)
        self.typical = np.minimum(np.where(x == 0, 1, np.abs(x)), 1)
        self.typical = np.minimum(self.typical, oracle.upper - oracle.lower)
        if stepping.typical is not None:
            self.typical = np.abs(stepping.typical)
        self.steps, self._factors = np.zeros(x.size), np.ones(x.size)  # factors on the usual steps
        rows = oracle.differenced if oracle.differenced.any() else slice(None)
        self._precision = self._relative_noise = float(oracle.precision[rows].max())
        self._last: Floats | None = None
        self._is_calibrated, self.was_widened = False, np.zeros(x.size, bool)

    def rounding(self, model: Model) -> Floats:
        """The error of each row, from rounding and from the noise that was measured."""
        terms = np.abs(model.rows) + np.abs(model.jacobian) @ np.abs(model.x)
        return _ROUNDINGS * self._oracle.precision * terms + self.noise

    def usual_steps(self, x: Floats, order: int, is_adapted: bool = True) -> Floats:
        """The steps that balance noise against a term of this order in the Taylor series."""
        size, factors = np.maximum(np.abs(x), self.typical), self._factors if is_adapted else 1
        return size * np.minimum(self._relative_noise ** (1 / order) * factors, _LONGEST)

    def refine(self) -> bool:
        """Change to central differences, if that is a change."""
        if self.central or not self._oracle.differenced.any():
            return False
        self.central, self._factors = True, np.minimum(self._factors, 1)
        return True

    def linearise(self, x: Floats, rows: Floats, old: Floats | None = None) -> Asking[Model]:
        """`old` is an earlier Jacobian at x, of which only the differences are taken again."""
        jacobian = (yield from self._oracle.jacobian(x)) if old is None else old.copy()
        if (wanted := self._oracle.differenced).any():
            known = jacobian if self._last is None else self._last
            noise = self.rounding(Model(x, rows, known))[wanted] + np.finfo(float).tiny
            column = self._central if self.central else self._forward
            own = rows[wanted]
            columns = yield from together(column(x, own, noise, j) for j in range(x.size))
            jacobian[wanted] = np.reshape(columns, (x.size, own.size)).T
            self._last, self._is_calibrated = jacobian, True
        return Model(x, rows, jacobian)

    def forward(self, x: Floats, steps: Floats) -> Asking[Model]:
        """The model from exactly these steps, whose bias is then the same at nearby points."""
        rows, wanted = (yield from self._oracle.rows(x)), self._oracle.differenced
        jacobian = yield from self._oracle.jacobian(x)
        shifts = (self._shifted(x, j, steps[j]) for j in range(x.size if wanted.any() else 0))
        for j, (step, values) in enumerate((yield from together(shifts))):
            jacobian[wanted, j] = (values - rows[wanted]) / step
        return Model(x, rows, jacobian)

    def measure_noise(self, model: Model, weights: Floats, magnitude: float) -> Asking[bool]:
        """Measure the noise beside x, and say whether it changes the steps.

        `weights` combine the rows into one function, whose values are of about `magnitude`.
        """
        x, nodes = model.x, np.arange(1.0, _TABLE + 1)  # x is left out: a kink there is no noise
        # With even spacing, rounding might repeat itself from node to node.
        nodes = nodes + generic(_TABLE, 0) / _JITTER_DIVISOR
        size, rounding = np.maximum(np.abs(x), self.typical), self.rounding(model) - self.noise
        spacing = _SPACING * np.minimum(np.where(x == 0, 1, np.abs(x)), self.typical)
        spacing = np.maximum(spacing, _RESOLVED * self._precision * np.abs(x))
        found, is_flat = np.zeros(rounding.size), np.ones(rounding.size, bool)
        for attempt in range(_MOST_TRIES):
            span = np.minimum(spacing * _TABLE, _LONGEST * size)
            span = inward(self._oracle, x, span * generic(x.size, 1)) / nodes[-1]
            points = [self._within(x + node * span) for node in nodes]
            table = np.array((yield from together(map(self._oracle.rows, points))))
            if not np.isfinite(table).all():
                return False
            deviation = _deviation(nodes, table, _PARABOLA)
            if attempt:  # a widened table may show the function's own shape, which is no noise
                closer = _deviation(nodes, table, _QUARTIC)
                deviation = np.where(_BETTER_FIT * closer < deviation, closer, deviation)
            beside = _deviation_beside_jump(nodes, table)
            deviation = np.where(_LONE_JUMP * beside < deviation, beside, deviation)
            # A row that stays constant, or only starts to rise far away, has shown no noise.
            responds = is_flat & ~_is_flat(table)
            found[responds], is_flat = 2 * deviation[responds], is_flat & ~responds
            # Where any row is rough, the flat ones are likely to be rounded too coarsely to show.
            is_rough = np.any(np.maximum(found, deviation) > rounding)
            is_hidden = is_flat.any() and (is_rough or _is_flat(table @ weights))
            if not is_hidden or np.all(spacing * _TABLE >= _LONGEST * size):
                break
            spacing = spacing * _GROWTH
        before = weights @ (rounding + self.noise)
        self.noise = np.where(found > rounding, found, 0)
        after = weights @ (rounding + self.noise)
        share = weights @ self.noise / magnitude if magnitude > 0 else 0
        relative = max(self._precision, float(share))
        # The same noise calls for longer steps once the values have fallen, or other rows count.
        is_short = (relative / self._relative_noise) ** (1 / FORWARD) > _SIMILAR
        if before / _SIMILAR <= after <= _SIMILAR * before and not is_short:
            return False
        self._relative_noise = relative
        self._factors, self._is_calibrated = np.minimum(self._factors, 1), False
        return True

    def first_falls(self, model: Model, weights: Floats) -> Asking[tuple[Floats, float]]:
        """For each variable that has left the rows unchanged, how far they fall once they respond.

        A smooth function's first response is a tiny one. Rounded inputs and outputs jump. The
        second result is the largest fall that the rise of other rows does not make up for.
        """
        x, wanted, falls = model.x, self._oracle.differenced, np.zeros(model.x.size)
        net = 0.0
        if not (weights := weights * wanted).any():
            return falls, net
        is_component = (np.arange(wanted.size) < self._oracle.count) & wanted
        noise = _RESOLVED * weights @ self.rounding(model)
        is_flat = ~model.jacobian[is_component].any(axis=0) & is_component.any()
        is_tiny = self._is_tiny(x) & (weights @ np.abs(model.jacobian) * self.steps <= noise)
        longest = np.fmax(np.fmax(np.abs(x), self.typical), np.where(self._is_tiny(x), _TINY**2, 1))

        def look(j: int, sign: int) -> Asking[None]:
            nonlocal net
            length, change = self.steps[j], np.zeros(wanted.size)
            flat_weights = weights * (is_tiny[j] | (model.jacobian[:, j] == 0))
            while 0 < length < longest[j] and np.abs(change) @ flat_weights <= noise:
                length = min(length * _GROWTH, longest[j])
                point = self._within(x + sign * length * (np.arange(x.size) == j))
                point = self._within(point.astype(self._oracle.dtype).astype(float))
                change = (yield from self._oracle.rows(point)) - model.rows
            if (fall := np.maximum(-change, 0) @ flat_weights) > noise:
                falls[j], net = max(falls[j], fall), max(net, -change @ flat_weights)

        yield from together(starmap(look, product(np.flatnonzero(is_flat | is_tiny), (1, -1))))
        return falls, net

    def widen(self, x: Floats, suspects: np.ndarray) -> bool:
        """Give up the size of a start that was only meant as zero. True if there was one."""
        is_wrong = suspects & self._is_tiny(x) & ~self.was_widened
        self.typical[is_wrong] = np.minimum(self._oracle.upper - self._oracle.lower, 1)[is_wrong]
        self._factors[is_wrong], self.was_widened = 1, self.was_widened | is_wrong
        return bool(is_wrong.any())

    def _is_tiny(self, x: Floats) -> np.ndarray:
        return (np.maximum(np.abs(x), self.typical) < _TINY) & (self._stepping.typical is None)

    def _forward(self, x: Floats, rows: Floats, noise: Floats, j: int) -> Asking[Floats]:
        size, factor = max(abs(x[j]), self.typical[j]), self._factors[j]
        may_adapt, usual = self._stepping.relative is None, self._relative_noise ** (1 / FORWARD)
        too_much = self._relative_noise**_OVERSHOOT_EXPONENT
        known = 0 if self._last is None else self._last[self._oracle.differenced, j]
        for _ in range(_MOST_TRIES):
            step, values = yield from self._shifted(x, j, self._step(x, j, FORWARD))
            expected = noise * usual / self._relative_noise + np.abs(known * step)
            if np.abs(values - rows).max() > _GROWTH * expected.max():
                step, values = yield from self._beside_jump(x, rows, j, step, values)
            change = np.abs(values - rows)
            signal, share = np.max(change / noise), change.max() / np.abs(rows).max()
            if self._is_calibrated or not may_adapt:
                if self._factors[j] > 1 and signal > _RESOLVED / usual:
                    self._factors[j] /= _GROWTH
                break
            if signal < _RESOLVED and abs(step) < _LONGEST * size / 2:
                self._factors[j] *= _GROWTH
            elif signal < _RESOLVED:  # nothing depends on this variable here
                self._factors[j] = factor
                break
            elif x[j] == 0 and self._factors[j] == 1 and too_much < share < np.inf:
                # A start of 0 tells no size, but so large a change shows that it is far below 1.
                self.typical[j] *= max(usual / share, self._precision ** (1 / FORWARD))
            else:
                break
        self.steps[j] = abs(step)
        return (values - rows) / step

    def _central(self, x: Floats, rows: Floats, noise: Floats, j: int) -> Asking[Floats]:
        """The slope of the parabola through three points, which at a bound lie on one side."""
        lower, upper = self._oracle.lower[j], self._oracle.upper[j]
        for _ in range(_MOST_TRIES):
            step = min(self._step(x, j, CENTRAL), max(upper - x[j], x[j] - lower) / 2)
            a, near = yield from self._shifted(x, j, step)
            b, far = yield from self._shifted(x, j, -a if lower <= x[j] - a <= upper else 2 * a)
            if not np.isfinite(far).all() or a == b:  # one side is outside the function's domain
                b, far = yield from self._shifted(x, j, a / 2)
            first, second = (near - rows) / a, (far - rows) / b
            second_order = np.abs(first - second) * abs(a) / noise
            # At the best step the second-order term is this many times the noise.
            excess = second_order.max() * self._relative_noise ** (1 / CENTRAL)
            is_short = abs(a) <= _RESOLVED * self._precision * max(abs(x[j]), self.typical[j] ** 2)
            if self._stepping.relative is not None or is_short or not excess > _GROWTH**2:
                break
            self._factors[j] /= min(np.sqrt(excess), _GROWTH)
        has_room = abs(a) < _LONGEST * max(abs(x[j]), self.typical[j]) / _LINEAR
        has_room &= excess * _LINEAR**2 < 1  # or the longer step would be past the best one
        if second_order.max() < _RESOLVED and has_room:
            self._factors[j] *= _LINEAR  # the rows are linear as far as the noise lets one see
        self.steps[j] = abs(a)
        slope = first if a == b else (b * first - a * second) / (b - a)
        # No shorter step has removed the second-order term, so it may be a jump on one side.
        gentle, steep = np.sort(np.abs([first, second]), axis=0)
        is_jump = (second_order * self._relative_noise ** (1 / CENTRAL) > _GROWTH**2) & (
            steep > _SIMILAR * gentle
        )
        return np.where(is_jump, np.where(np.abs(first) == gentle, first, second), slope)

    def _beside_jump(
        self, x: Floats, rows: Floats, j: int, step: float, values: Floats
    ) -> Asking[tuple[float, Floats]]:
        """This step and its values, or those of the next interval if it changes the rows far less.

        A slope is the same in both, and a jump lies in one, as in Harten's ENO stencils.
        """
        other, found = yield from self._shifted(x, j, -step)
        if other * step > 0:  # there is no other side
            far, found = yield from self._shifted(x, j, 2 * step)
            other, found = far - step, rows + (found - values)
        is_jump = (
            _SIMILAR * np.abs((found - rows) / other).max() < np.abs((values - rows) / step).max()
        )
        return (other, found) if is_jump else (step, values)

    def _step(self, x: Floats, j: int, order: int) -> float:
        size, asked = max(abs(x[j]), self.typical[j]), self._stepping
        share = min(self._relative_noise ** (1 / order) * self._factors[j], _LONGEST)
        share = share if asked.relative is None else asked.relative[j]
        return float(np.clip(size * share, asked.least, asked.most))

    def _shifted(self, x: Floats, j: int, step: float) -> Asking[tuple[float, Floats]]:
        """The step taken, and the rows after it. It avoids the bounds, and NaN if it can."""
        oracle, point = self._oracle, x.copy()
        room = {1.0: oracle.upper[j] - x[j], -1.0: x[j] - oracle.lower[j]}
        sign = float(np.copysign(1, step))
        if room[sign] < abs(step) and room[-sign] > room[sign]:
            sign = -sign
        taken, values = step, np.full(oracle.differenced.sum(), np.nan)
        for length in (abs(step), abs(step) / _GROWTH):
            for side in (sign, -sign):
                point[j] = x[j] + side * max(length, self._precision * abs(x[j]))
                point[j] = self._within(point)[j]
                if point[j] != x[j]:
                    taken = point[j] - x[j]
                    values = (yield from oracle.rows(point.copy(), True))[oracle.differenced]
                    if np.isfinite(values).all():
                        return taken, values
        return taken, values

    def _within(self, x: Floats) -> Floats:
        if self._precision > np.finfo(float).eps:
            x = x.astype(self._oracle.dtype).astype(float)
        return np.clip(x, self._oracle.lower, self._oracle.upper)


def _deviation(nodes: Floats, table: Floats, coefficients: int) -> Floats:
    """For each column, the standard deviation about the nearest polynomial."""
    basis, changes = np.linalg.qr(np.vander(nodes, coefficients))[0], table - table[0]
    residuals = changes - basis @ (basis.T @ changes)
    return np.linalg.norm(residuals, axis=0) / np.sqrt(nodes.size - coefficients)


def _deviation_beside_jump(nodes: Floats, table: Floats) -> Floats:
    """The same about a parabola with one jump. Noise shows in every interval, and a jump in one."""
    deviations = []
    for gap in range(1, nodes.size):
        is_after = np.arange(nodes.size) >= gap
        basis = np.linalg.qr(np.column_stack([np.vander(nodes, _PARABOLA), is_after]))[0]
        changes = table - table[gap * is_after]  # or the jump's own rounding would pass for noise
        deviations.append(np.linalg.norm(changes - basis @ (basis.T @ changes), axis=0))
    return np.min(deviations, axis=0) / np.sqrt(nodes.size - _PARABOLA - 1)


def _is_flat(table: Floats) -> np.ndarray:
    """For each column, whether at least half of its values are repeats."""
    return np.sum(np.diff(np.sort(table, axis=0), axis=0) == 0, axis=0) >= _TABLE // 2
