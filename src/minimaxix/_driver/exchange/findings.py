"""The outcome of an exchange that has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import staging
from ..._model.ascent import Peaks
from ..._model.semi_infinite import Placed, Samples, SemiInfinite
from ..._optimality.active import is_active
from ..loop import Outcome
from ..status import Cause, Status
from .inspection import Sight
from .planning import Plan
from .samples import owned_rows

# The check bounds slack times weight, so a row with a small weight may lie this many times lower.
_LEEWAY = 10


class Findings(NamedTuple):
    """What the exchange leaves of a band."""

    points: Array  # the samples, to which the rows belong; first come the peaks
    peaks: Peaks
    picture: Array  # the outputs on a grid
    is_active: Array  # for each output at each sample


@staging.inlined
def conclude(
    problem: SemiInfinite,
    outcome: Outcome,
    plan: Plan,
    samples: list[Samples],
    sights: list[Sight],
    multipliers: Array,
) -> Outcome:
    """`outcome`, that of the last finite solve, carried over to the last point and its samples."""
    latest, bands = plan.latest, problem.bands()
    rows, active, findings = problem.sampled(samples).rows(latest.x), outcome.point.active, []
    for band, own, sight in zip(bands, samples, sights, strict=True):
        level = latest.value if band.in_fun else jnp.zeros_like(latest.value)
        found, of_band = _of_band(band, own.points, sight, level - rows, multipliers, problem.tol)
        active = active.at[band.rows].set(of_band, unique_indices=True)
        findings.append(found)
    point = outcome.point._replace(
        x=latest.x,
        rows=rows,
        multipliers=multipliers,
        value=jnp.maximum(latest.value, jnp.max(rows[: problem.n_components])),
        violation=jnp.maximum(latest.violation, problem.violation(latest.x, rows)),
        error=latest.error,
        active=active,
    )
    faults = [~band.curve.is_sound for band in bands]
    faults += [found.peaks.height[0] == jnp.inf for found in findings]
    nonfinite = [~jnp.all(jnp.isfinite(part)) for part in (latest.x, *problem.split(rows))]
    cause = jnp.where(plan.status == outcome.status, outcome.cause, Cause.NONE)
    gave_up = (plan.status == Status.STALLED) | (plan.status == Status.MAX_STEPS)
    cause = jnp.where(gave_up & plan.has_met_pole, Cause.POLE, cause)
    at_start = jnp.select(
        [nonfinite[0], jnp.any(jnp.stack(faults)), *nonfinite[1:]],
        [Cause.X0, Cause.BAND, Cause.FUN, Cause.INEQ, Cause.EQ],
        cause,
    )
    cause = jnp.where(plan.status == Status.NONFINITE, at_start, cause).astype(jnp.int32)
    return outcome._replace(point=point, status=plan.status, cause=cause, bands=findings)


def _of_band(
    band: Placed, points: Array, sight: Sight, slacks: Array, multipliers: Array, tol: Array
) -> tuple[Findings, Array]:
    """The findings, and which of the band's rows are active."""
    peaks, weights, room = sight.survey.peaks, multipliers[band.rows], band.curve.band.n_peaks
    is_placed = jnp.all(points[:room] == peaks.t, axis=1) | (peaks.height == jnp.inf)
    peaks = peaks._replace(height=jnp.where(is_placed, peaks.height, -jnp.inf))
    is_peak = jnp.pad(owned_rows(peaks, weights.shape[1]), ((0, len(points) - room), (0, 0)))
    if not band.in_fun:
        weights /= jnp.maximum(jnp.sum(weights), jnp.finfo(weights.dtype).tiny)
    notable = jnp.sqrt(tol) / _LEEWAY
    force, scale = jnp.clip(weights, 0, notable), _LEEWAY * sight.scale
    slacks = slacks[band.rows] - sight.noise
    active = is_active(force, slacks, scale, scale, jnp.minimum(tol, notable))
    active &= is_peak | (weights > notable)
    active &= (weights > notable) | ~_is_repeated(band, points, active & (weights > notable))
    by_output = jnp.any(active.reshape(len(points), -1, band.curve.band.n_outputs), axis=1)
    return Findings(points, peaks, sight.survey.picture, by_output), active


def _is_repeated(band: Placed, points: Array, is_held: Array) -> Array:
    """For each row, whether a held one lies at the same t: two searches may end on one peak."""
    # A peak is level, so its height fixes its place to only half the digits.
    blur = jnp.finfo(points.dtype).eps ** 0.5 * (band.curve.upper - band.curve.lower)
    is_near = jnp.all(jnp.abs(points[:, None, :] - points[None, :, :]) <= blur[None, None, :], 2)
    return is_near.astype(points.dtype) @ is_held.astype(points.dtype) > 0
