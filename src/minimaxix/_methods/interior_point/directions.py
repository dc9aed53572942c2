"""Mehrotra's predictor, the barrier parameter, the corrector and its second-order correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import System
from . import restoration
from .barrier import Barrier, Memory
from .newton import Direction, NewtonSystem
from .scaling import Scaled

# The centring parameter is at least this, or the relative gap if that is smaller.
_FASTEST_CENTRING = 1e-4
# The gap stays above this share of the decrease to come, or the steps jam against the next kink,
_GAP_SHARE = 0.05
# but it grows by at most this factor in a step to get there.
_GAP_RISE = 10
# It aims at this share of what the check allows; if that was not enough, at the square of it.
_GAP_MARGIN = 0.01
# Below this share of the rounding of F, a gap means nothing.
_NOISE_SHARE = 0.1
# The fraction-to-boundary rule keeps this share of each slack, and less from this relative gap on.
_KEPT, _SMALL_GAP = 0.01, 0.1
# It keeps at least this power of the machine epsilon, so that the slack's square has digits left.
_LEAST_KEPT = 0.4
# Where the model is convex, a variable moves by at most this many units; elsewhere by one.
# Both are multiplied by `Memory.trust`, which grows where the rows prove linear.
_RADIUS = 2
# The rows count as linear while they depart from their tangents by this share of the change.
_LINEAR = 0.1
# A rise is the difference of two rounded values, so up to this many roundings it may be noise.
_NOISY_RISE = 2


class Predictor(NamedTuple):
    """The affine step, to a gap of zero, and what it says about the step to take."""

    affine: Direction
    primal: Array  # the share of it that the slacks allow
    dual: Array
    curvature: Array  # |d'Hd| with the damping, for this step d: about the decrease to come
    centring: Array
    mu: Array  # the barrier parameter to aim for
    kept: Array  # the share of each slack that must remain
    radius: Array  # how far each variable may move


class Arc(NamedTuple):
    """The path x + a corrector + a^2 second_order, along which to search."""

    corrector: Direction
    second_order: Direction
    trust: Array  # as in `Memory`


def to_boundary(values: Array, changes: Array, kept: Array | float) -> Array:
    """The largest step up to 1 along `changes` that keeps this share of each value."""
    fastest = jnp.max(jnp.where(changes < 0, -changes / values, 0))
    return 1 / jnp.maximum(fastest / (1 - kept), 1)


def predict(
    barrier: Barrier, system: System, newton: NewtonSystem, point: Scaled, memory: Memory
) -> Predictor:
    affine, duals = newton.toward(0.0, -point.elastic), point.iterate.duals
    primal = to_boundary(point.slacks, affine.slacks, 0.0)
    dual = to_boundary(duals, affine.duals, 0.0)
    predicted = jnp.sum((point.slacks + primal * affine.slacks) * (duals + dual * affine.duals))
    units = jnp.where(newton.is_indefinite, memory.trust, _RADIUS * memory.trust)
    curvature = jnp.abs(jnp.sum(affine.x * system.hessian_product(affine.x)))
    curvature += jnp.sum(newton.damping * affine.x * affine.x)
    distance = (point.gap + curvature) / point.estimate.scale
    mehrotra = jnp.minimum(jnp.maximum(predicted, 0) / point.gap, 1) ** 3
    centring = jnp.maximum(mehrotra, jnp.fmin(distance, _FASTEST_CENTRING))
    least_gap = _GAP_SHARE * primal**2 * curvature
    if barrier.problem.n_eq:
        least_gap = jnp.maximum(least_gap, restoration.least_gap(newton, point, primal))
    wanted = jnp.maximum(centring * point.gap, jnp.minimum(least_gap, _GAP_RISE * point.gap))
    allowed = _GAP_MARGIN * barrier.problem.tol * point.estimate.scale
    allowed = jnp.where(point.is_settled, _GAP_MARGIN * allowed, allowed)
    floor = allowed + _NOISE_SHARE * point.estimate.noise
    mu = jnp.maximum(wanted, jnp.minimum(floor, point.gap)) / barrier.count
    least_kept = barrier.problem.eps**_LEAST_KEPT
    kept = jnp.where(distance < _SMALL_GAP, jnp.clip(centring, least_kept, _KEPT), _KEPT)
    return Predictor(affine, primal, dual, curvature, centring, mu, kept, units * point.scales.unit)


def correct(
    barrier: Barrier,
    system: System,
    newton: NewtonSystem,
    point: Scaled,
    memory: Memory,
    predictor: Predictor,
    force: Array,
) -> Arc:
    """The Newton step to the central path, and its second-order correction under `force`."""
    affine, mu, centring = predictor.affine, predictor.mu, predictor.centring
    corrector = newton.toward(mu, restoration.elastic_change(barrier, point, centring, mu))
    # A predictor that is blocked early says little about the products at the end of the step.
    share = jnp.minimum(2 * jnp.minimum(predictor.primal, predictor.dual), 1)
    rises, trust = _rises(barrier, system, point, memory, predictor)
    second_order = newton.correction(affine.slacks * affine.duals * share, rises, force)
    # A correction longer than the step that it corrects is unreliable, so it is shortened.
    step, correction = (jnp.sum(newton.metric * d.x**2) for d in (corrector, second_order))
    has_force = jnp.max(jnp.abs(force)) > 0
    weight = jnp.where(has_force | (correction <= step), 1, step / correction)
    return Arc(corrector, jax.tree.map(lambda part: weight * part, second_order), trust)


def _rises(
    barrier: Barrier, system: System, point: Scaled, memory: Memory, predictor: Predictor
) -> tuple[Array, Array]:
    """How far the rows rise above their tangents along the predictor, for each unit of length.

    Also, for each variable, how many units away they stop being linear by that measure.
    """
    x, rows = point.iterate.x, point.estimate.rows
    overshoot = jnp.max(jnp.abs(predictor.affine.x) / predictor.radius)
    length = jnp.minimum(predictor.primal, 1 / overshoot)
    move = length * predictor.affine.x
    trial = barrier.advance(x, x + jnp.where(jnp.isfinite(move), move, 0), predictor.kept)
    linear, slacks = system.push(trial - x), point.slacks[: rows.size]
    rises = barrier.problem.rows(trial) - rows - linear
    noise = point.estimate.measures.row_noise
    curved, noisy, tangent = (jnp.sum(jnp.abs(a) / slacks) for a in (rises, noise, linear))
    reach = _LINEAR * tangent / (curved + noisy) * jnp.abs(move) / point.scales.unit
    # If the rows are linear to within noise, all variables gain the longest range, and none loses.
    is_linear = curved <= _NOISY_RISE * noisy
    trust = jnp.where(is_linear, jnp.fmax(jnp.max(reach), memory.trust), jnp.fmax(reach, 1))
    rises = jnp.where(jnp.isfinite(curved / length), rises / length, 0)
    most = float(jnp.finfo(x.dtype).max) ** 0.5
    return jnp.pad(rises, (0, point.slacks.size - rows.size)), jnp.minimum(trust, most)
