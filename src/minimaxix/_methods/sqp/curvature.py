"""The Hessian model: SR1, or with limited memory damped BFGS, for the latest multipliers."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..._host import Floats

# Powell's damping: one update may lower the curvature along its step to this share, no further.
_DAMPING = 0.2
_LEAST_COSINE = 0.01  # between a step and its residual, for an SR1 update
# The pairs keep the change of every row's gradient while all of them fit in this many numbers.
_MOST_STORED = 4_000_000
_INDEPENDENT = 1e-4  # a unit normal adds a direction if this much of it is new


class Metric(NamedTuple):
    """A positive definite matrix: `values` along orthonormal `axes`, and `rest` across them."""

    axes: Floats
    values: Floats
    rest: float

    @classmethod
    def uniform(cls, n: int, value: float) -> "Metric":
        return cls(np.zeros((n, 0)), np.zeros(0), value)

    def times(self, vectors: Floats) -> Floats:
        """The product with a vector, or with each row of a matrix."""
        along = vectors @ self.axes
        if self.axes.shape[0] == self.axes.shape[1]:  # `rest` would only add its rounding
            return (along * self.values) @ self.axes.T
        return self.rest * vectors + (along * (self.values - self.rest)) @ self.axes.T

    def root(self) -> Floats:
        """The symmetric square root, as a dense matrix."""
        root = Metric(self.axes, np.sqrt(self.values), np.sqrt(self.rest))
        return root.times(np.eye(len(self.axes)))

    def diagonal(self) -> Floats:
        return np.abs(self.rest + self.axes**2 @ (self.values - self.rest))


class Secants:
    """The latest steps, and what each did to the gradients.

    A running matrix mixes the Lagrangians of all earlier multipliers, and never forgets its
    first scale. Replaying the updates costs no evaluation and has neither fault.
    """

    def __init__(self, memory: int):
        self._memory = memory
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=memory)

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, step: Floats, change: Floats, multipliers: Floats) -> None:
        """`change` is that of the Jacobian, or of the Lagrangian's gradient."""
        if change.ndim == 2 and change.size * self._memory > _MOST_STORED:
            change = multipliers @ change
        length = np.linalg.norm(step)
        if length > 0 and np.isfinite(change).all():
            self._pairs.append((step / length, change / length))

    def clear(self) -> None:
        self._pairs.clear()

    def metric(self, multipliers: Floats, fallback: float, normals: Callable[[], Floats]) -> Metric:
        """The model, in the span of the pairs. `fallback` stands in for unknown curvature.

        `normals` gives the normals of the active rows and bounds.
        """
        steps = np.array([step for step, _ in self._pairs])
        changes = np.array([y if y.ndim == 1 else multipliers @ y for _, y in self._pairs])
        count, n = steps.shape
        if 2 * count < n:
            # Variables that rest on their bounds would only inflate the curvature of the others.
            changes *= steps.any(axis=0)
            basis, small = qr(np.vstack([steps, changes]).T, mode="economic", check_finite=False)
            steps, changes = small.T[:count], small.T[count:]
        else:
            basis = np.eye(n)
        # Where no step has been, the latest step's curvature is assumed.
        rest = float(np.linalg.norm(changes[-1])) or fallback
        if self._memory < n and np.all((along := np.sum(steps * changes, axis=1)) > 0):
            rest *= rest / along[-1]  # y'y / s'y, which is far too stiff unless all is convex
        matrix = rest * np.eye(basis.shape[1])
        for step, change in zip(steps, changes, strict=True):
            (_sr1 if self._memory >= n else _bfgs)(matrix, step, change)
        if not np.isfinite(matrix).all():
            return Metric.uniform(n, fallback)
        values, axes = np.linalg.eigh(matrix)
        if values[0] < 0 and self._memory >= n:
            whole = Metric(basis @ axes, values, rest).times(np.eye(n))
            basis, matrix = _convexified(whole, normals())
            values, axes = np.linalg.eigh(matrix)
        values = np.maximum(np.abs(values), np.finfo(float).eps * max(np.abs(values).max(), rest))
        return Metric(basis @ axes, values, rest)


def _convexified(matrix: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis, and in it the matrix without its coupling of normals to tangents.

    At a solution the Lagrangian may well be concave across the active rows. To reflect those
    eigenvalues in the whole matrix would stiffen the tangents too, and convergence would be linear.
    """
    _, strengths, basis = np.linalg.svd(normals, full_matrices=False)
    rank = int(np.sum(strengths > _INDEPENDENT))
    matrix = basis @ matrix @ basis.T
    matrix[:rank, rank:] = matrix[rank:, :rank] = 0
    return basis.T, matrix


def _sr1(matrix: Floats, step: Floats, change: Floats) -> None:
    """Exact for a quadratic after n steps. Where it is unstable, Powell's update stands in."""
    residual = change - matrix @ step
    along = residual @ step
    if abs(along) > _LEAST_COSINE * np.linalg.norm(residual):
        matrix += np.outer(residual, residual / along)
    else:
        matrix += np.outer(residual, step) + np.outer(step, residual - along * step)


def _bfgs(matrix: Floats, step: Floats, change: Floats) -> None:
    product = matrix @ step
    assumed, found = step @ product, step @ change
    if not assumed > 0:
        return
    if found < _DAMPING * assumed:
        share = (1 - _DAMPING) * assumed / (assumed - found)
        change, found = share * change + (1 - share) * product, _DAMPING * assumed
    matrix += np.outer(change, change / found) - np.outer(product, product / assumed)
