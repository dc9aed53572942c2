"""The verdict without second derivatives: a bound on the decrease, from measured curvature.

A quasi-Newton matrix is a guess in every direction that no step has explored, so it only proposes
a solution. The bound takes no curvature from it. Along the tangents of the active rows, slope and
curvature are measured; across them, the curvature is taken as zero.
"""

from typing import NamedTuple

import numpy as np

from ..._host import Floats
from ..._optimality.measures import NEARBY
from .curvature import Metric
from .differences import FORWARD, Differences
from .frame import Frame
from .oracle import Asking, Model, generic, inward
from .probing import SECOND_DIFFERENCE, Measurement, Prober
from .subproblem import Step

# A force or a mismatch is significant if it is this many times its expected error.
_SIGNIFICANT = 10
_AUDIT = 4  # the length of the step that tests the Jacobian, in steps of the differences
NEGLIGIBLE = 1e-3  # of the allowed decrease


class Certificate(NamedTuple):
    """What the measurements say about a point.

    Attributes:
        bound: On the decrease of the merit function nearby; infinite if none could be found.
        model: The model, with the measured slopes.
        metric: The measured curvature, with its negative part made positive.
        step: The subproblem's solution for these two.
        measurement: The probes.
        downhill: A step of negative curvature, if there is one.
    """

    bound: float
    model: Model
    metric: Metric
    step: Step
    measurement: Measurement
    downhill: Floats | None = None


class Audit(NamedTuple):
    """A test of the Jacobian against the values at one more point.

    Attributes:
        error: Of the Lagrangian's gradient, as a length in the frame's units.
        is_suspect: Whether that is more than the known noise and curvature explain.
        is_disputed: Whether, moreover, it lies mostly in rows that come with their derivatives.
        is_useless: Whether it is suspect, and a Jacobian of zero would have done as well.
    """

    error: float
    is_suspect: bool
    is_disputed: bool = False
    is_useless: bool = False


def audit(
    frame: Frame, differences: Differences, model: Model, weights: Floats, metric: Metric
) -> Asking[Audit]:
    oracle, x = frame.oracle, model.x
    lengths = differences.steps if oracle.differenced.any() else differences.usual_steps(x, FORWARD)
    point = x + inward(oracle, x, _AUDIT * lengths * generic(x.size, seed=3))
    if oracle.precision.max() > np.finfo(float).eps:
        point = point.astype(oracle.dtype).astype(float)
    point = np.clip(point, oracle.lower, oracle.upper)
    rows, d = (yield from oracle.rows(point)), (point - x) / frame.unit
    if not (np.isfinite(rows).all() and d.any()):
        return Audit(0, False)
    mismatches = weights * np.abs(rows - model.rows - model.jacobian @ (point - x))
    mismatch = mismatches.sum()
    noise = weights @ differences.rounding(model) * (1 + _AUDIT * np.sqrt(x.size))
    change = weights @ np.abs(rows - model.rows)
    is_flat = not change and weights @ np.abs(model.jacobian) @ np.abs(point - x) > noise
    is_suspect = bool(mismatch > _SIGNIFICANT * (noise + d @ metric.times(d)) or is_flat)
    error = max(mismatch, noise) / np.linalg.norm(d) * np.sqrt(x.size)
    is_disputed = is_suspect and bool(mismatches[~oracle.differenced].sum() > mismatch / 2)
    return Audit(error, is_suspect, is_disputed, is_suspect and bool(mismatch >= change > 0))


def certify(
    frame: Frame,
    differences: Differences,
    model: Model,
    metric: Metric,
    step: Step,
    error: float,
    noise: float,
    allowed: float,
) -> Asking[Certificate]:
    """`step` solves the subproblem for `metric`. `error` is that of the gradient."""
    multipliers = frame.net(step.multipliers)
    tangents = _tangents(frame, model, metric, step, error, allowed)
    prober = Prober(frame, model, multipliers, tangents, noise, allowed)
    found = yield from prober.measure(metric, differences)
    lengths = np.linalg.norm(found.steps, axis=1)  # beside a jump, a probe can shrink to nothing
    if not (
        np.isfinite(found.curvature).all() and np.isfinite(found.errors).all() and all(lengths)
    ):
        return Certificate(np.inf, model, metric, step, found)

    flat = NEGLIGIBLE * allowed / np.sum(frame.extent(model.x) ** 2)
    measured, downhill = Metric.uniform(model.x.size, flat), None
    if len(found.steps):
        duals = np.linalg.pinv(found.steps / lengths[:, None]) / lengths
        model = model._replace(jacobian=model.jacobian + (duals @ found.errors).T / frame.unit)
        values, mixtures = np.linalg.eigh(found.curvature)
        # Exact gradients resolve curvature far below the noise of the values.
        threshold = SECOND_DIFFERENCE * noise * frame.oracle.differenced.any()
        threshold += np.sqrt(frame.oracle.precision.max()) * np.abs(values).max()
        if values[0] < -threshold:
            downhill = mixtures[:, 0] @ found.steps
        root = duals @ mixtures * np.sqrt(np.maximum(np.abs(values) - threshold, 0))
        axes, roots, _ = np.linalg.svd(root, full_matrices=False)
        values = roots**2 + flat
        measured = Metric(axes, values, flat if found.is_complete else float(values.min()))
    step = frame.solve(model, measured, NEARBY, NEGLIGIBLE * allowed)
    bound = step.most
    if not found.is_complete:  # directions that no probe reached get the least curvature found
        reach, square = NEARBY * np.linalg.norm(frame.extent(model.x)), found.remainder
        bound += min(square / (2 * measured.rest), np.sqrt(square) * reach)
    if bound <= allowed and not found.has_jump and len(found.steps):
        along = step.d @ duals @ found.steps  # the step's part in the tangents
        is_doubtful, assumed = downhill is not None or not found.is_smooth, measured.times(along)
        is_smooth = yield from prober.holds_further_out(found, along, along @ assumed, is_doubtful)
        found = found._replace(is_smooth=is_smooth)
    return Certificate(bound, model, measured, step, found, downhill)


def _tangents(
    frame: Frame, model: Model, metric: Metric, step: Step, error: float, allowed: float
) -> tuple[np.ndarray, Floats]:
    """Which variables are free, and an orthonormal basis of the active rows' normals."""
    oracle, count = frame.oracle, frame.count
    jacobian, multipliers = model.jacobian * frame.unit, step.multipliers
    gradient, residual = multipliers @ jacobian, metric.times(step.d)
    # The barrier leaves a force on rows and bounds that are only near; this is above it.
    residue = np.sqrt(NEGLIGIBLE * allowed * metric.diagonal().max()) + NEGLIGIBLE * allowed
    threshold = _SIGNIFICANT * (error + np.linalg.norm(residual) + residue)
    distance = np.where(gradient > 0, model.x - oracle.lower, oracle.upper - model.x) / frame.unit
    each = _SIGNIFICANT * (error / np.sqrt(gradient.size) + np.abs(residual) + residue)
    free = ~((np.abs(gradient) > each) & (np.abs(gradient) * distance <= allowed))
    jacobian[:count] -= multipliers[:count] @ jacobian[:count]
    forces = multipliers[:, None] * jacobian * free
    forces = forces[np.linalg.norm(forces, axis=1) > threshold / _SIGNIFICANT]
    _, strengths, normals = np.linalg.svd(forces, full_matrices=False)
    return free, normals[strengths > threshold] * free
