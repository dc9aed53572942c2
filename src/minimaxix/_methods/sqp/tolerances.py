"""What can be resolved at a point, and what does not matter there."""

from typing import NamedTuple

import numpy as np

from ..._host import Floats
from .differences import Differences
from .frame import Frame
from .oracle import Model

NOISE_MARGIN = 4  # two noisy values cannot show a decrease below this many times the noise
_ZERO_MARGIN = 100  # F is zero once it is within this many times the effect of rounding x
_TINY = 1e-150  # stands for zero where it divides
_LARGEST_ROW_SCALE = 10  # no constraint may be violated by more than this many times `tol`


class Tolerances(NamedTuple):
    """All in the units of F, but for `errors` and `infeasibility`.

    Attributes:
        weights: The multipliers of the rows.
        curvature: What curvature adds to the Lagrangian over a step of ordinary size.
        first_value: F at the start.
    """

    frame: Frame
    differences: Differences
    model: Model
    weights: Floats
    curvature: float
    first_value: float
    tol: float

    def errors(self) -> Floats:
        """For each row: its noise, and the effect of rounding x to the working precision."""
        model, eps = self.model, np.finfo(self.frame.oracle.dtype).eps
        return self.differences.rounding(model) + eps * np.abs(model.jacobian) @ np.abs(model.x)

    def noise(self) -> float:
        """In the Lagrangian."""
        return float(self.weights @ self.differences.rounding(self.model))

    def blur(self) -> float:
        """The noise in the merit function."""
        return self.frame.merit_noise(self.model.rows, self.errors(), self.weights)

    def zero(self) -> float:
        """The effect on F of rounding an x of ordinary size if F is about that small; else tiny."""
        frame, weights = self.frame, self.weights
        size = np.minimum(self.differences.typical, frame.unit)
        slopes = weights @ np.abs(self.model.jacobian) @ size
        precision = weights @ frame.oracle.precision / weights.sum()
        eps = np.fmax(precision / _ZERO_MARGIN, np.finfo(float).eps)
        level = float(eps * (slopes + self.curvature))
        return _TINY + level * (abs(frame.merit(self.model.rows)) <= _ZERO_MARGIN * level)

    def row_scale(self, weights: Floats) -> float:
        """What a change of each variable by its size does to these rows, to first order."""
        sizes = self.frame.extent(self.model.x) * self.frame.unit
        return float(weights @ np.abs(self.model.jacobian) @ sizes)

    def allowed(self) -> float:
        """The decrease of the merit function that does not matter."""
        frame, rows = self.frame, self.model.rows
        value = float(rows[: frame.count].max())
        # A constant that is added to F must not loosen the verdict.
        local = self.row_scale(self.weights) + self.curvature
        variation = max(local, abs(value - self.first_value))
        size = min(abs(value), variation) + frame.penalty * frame.violation(rows)
        return self.tol * size + NOISE_MARGIN * self.blur() + _ZERO_MARGIN * self.zero()

    def excess(self) -> Floats:
        """For each row, the violation that its errors do not explain."""
        is_constraint = np.arange(self.weights.size) >= self.frame.count
        return np.maximum(self.model.rows - NOISE_MARGIN * self.errors(), 0) * is_constraint

    def infeasibility(self) -> float:
        """The largest violation, relative to the size of its constraint."""
        size = np.maximum(np.abs(self.model.x), self.frame.unit)
        row_scales = np.minimum(np.abs(self.model.jacobian) @ size, _LARGEST_ROW_SCALE)
        return float(np.max(self.excess() / (row_scales + _TINY)))
