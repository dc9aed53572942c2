"""Mehrotra's predictor, the barrier parameter, the corrector and its second-order correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import System
from . import equalities, restoration
from .barrier import Barrier, Memory
from .newton import Direction, NewtonSystem
from .scaling import Scaled

# The gap shrinks at most this much in a step, or as much as it is small already if that is more.
_FASTEST_CENTRING = 1e-4
# It stays above this share of the decrease still to come, or the steps jam against the next kink,
_GAP_SHARE = 0.05
# but for that it rises at most so many times in a step.
_GAP_RISE = 10
# It aims at this share of what the check allows; if that was not enough, at the square of it.
_GAP_MARGIN = 0.01
# Below this share of the rounding of F, a gap means nothing.
_NOISE_SHARE = 0.1
# The fraction-to-boundary rule keeps this share of each slack, and less from this relative gap on.
_KEPT, _ENDGAME = 0.01, 0.1
# It keeps at least this power of the machine epsilon, so that the slack's square has digits left.
_LEAST_KEPT = 0.4
# Where the model is convex, a variable moves by at most this many units; elsewhere by one.
# Both grow with the trust that linear rows have earned.
_RADIUS = 2
# The rows count as linear as far as they stay within this share of their tangents' rise.
_LINEAR = 0.1
# A rise is the difference of two rounded values, so up to this many roundings it may be noise.
_NOISY_RISE = 2


class Predictor(NamedTuple):
    """The affine step, to a gap of zero, and what it says about the step to take."""

    affine: Direction
    primal: Array  # the share of it that the slacks allow
    dual: Array
    bending: Array  # the decrease that curvature still promises
    work: Array  # the square of its length in the barrier's metric
    centring: Array
    mu: Array  # the barrier parameter to aim for
    kept: Array  # the share of each slack that must remain
    radius: Array  # how far each variable may move
    overshoot: Array  # the affine step, in radii


class Arc(NamedTuple):
    """The path x + a corrector + a^2 second_order, along which to search."""

    corrector: Direction
    second_order: Direction
    trust: Array  # as in `Memory`


def to_boundary(fastest: Array, kept: Array | float) -> Array:
    """The largest step up to 1 that keeps a share of values that fall at most at this rate."""
    return 1 / jnp.maximum(fastest / (1 - kept), 1)


def fall_rates(values: Array, changes: Array) -> Array:
    return jnp.where(changes < 0, -changes / values, 0)


def predict(
    barrier: Barrier, system: System, newton: NewtonSystem, at: Scaled, memory: Memory
) -> Predictor:
    affine, duals = newton.toward(0.0, -at.elastic), at.iterate.duals
    primal = to_boundary(jnp.max(fall_rates(at.slacks, affine.slacks)), 0.0)
    dual = to_boundary(jnp.max(fall_rates(duals, affine.duals)), 0.0)
    predicted = jnp.sum((at.slacks + primal * affine.slacks) * (duals + dual * affine.duals))
    predicted = jnp.maximum(predicted, 0)
    work = jnp.sum(newton.weights * affine.slacks * affine.slacks)
    radius = jnp.where(newton.is_indefinite, memory.trust, _RADIUS * memory.trust) * at.scales.unit
    overshoot = jnp.max(jnp.abs(affine.x) / radius)
    bending = jnp.abs(jnp.sum(affine.x * system.bend(affine.x)))
    bending += jnp.sum(newton.damping * affine.x * affine.x)
    distance = (at.gap + bending) / at.seen.scale
    centring = jnp.maximum(
        jnp.minimum(predicted / at.gap, 1) ** 3, jnp.fmin(distance, _FASTEST_CENTRING)
    )
    to_come = _GAP_SHARE * primal**2 * bending
    if barrier.problem.n_eq:
        to_come = jnp.maximum(to_come, equalities.least_gap(newton, at, primal))
    wanted = jnp.maximum(centring * at.gap, jnp.minimum(to_come, _GAP_RISE * at.gap))
    allowed = _GAP_MARGIN * barrier.problem.tol * at.seen.scale
    enough = jnp.where(at.is_settled, _GAP_MARGIN * allowed, allowed) + _NOISE_SHARE * at.seen.noise
    mu = jnp.maximum(wanted, jnp.minimum(enough, at.gap)) / barrier.count
    kept = jnp.where(
        distance < _ENDGAME, jnp.clip(centring, barrier.problem.eps**_LEAST_KEPT, _KEPT), _KEPT
    )
    return Predictor(affine, primal, dual, bending, work, centring, mu, kept, radius, overshoot)


def correct(
    barrier: Barrier,
    system: System,
    newton: NewtonSystem,
    at: Scaled,
    memory: Memory,
    predictor: Predictor,
    force: Array,
) -> Arc:
    """The Newton step to the central path, and its second-order correction under `force`."""
    affine = predictor.affine
    corrector = newton.toward(
        predictor.mu, restoration.elastic_change(barrier, at, predictor.centring, predictor.mu)
    )
    # A predictor that is blocked early says little about the products at the end of the step.
    share = jnp.minimum(2 * jnp.minimum(predictor.primal, predictor.dual), 1)
    rises, trust = _rises(barrier, system, at, memory, predictor)
    second_order = newton.correction(affine.slacks * affine.duals * share, rises, force)
    # A correction longer than the step that it corrects is beyond its Taylor series.
    step, correction = (jnp.sum(newton.metric * d.x**2) for d in (corrector, second_order))
    is_pushed = jnp.max(jnp.abs(force)) > 0
    weight = jnp.where(is_pushed | (correction <= step), 1, step / correction)
    return Arc(corrector, jax.tree.map(lambda part: weight * part, second_order), trust)


def _rises(
    barrier: Barrier, system: System, at: Scaled, memory: Memory, predictor: Predictor
) -> tuple[Array, Array]:
    """How far the rows rise above their tangents along the predictor, for each unit of length.

    Also, for each variable, how many units away they stop being linear by that measure.
    """
    x, rows = at.iterate.x, at.seen.rows
    length = jnp.minimum(predictor.primal, 1 / predictor.overshoot)
    move = length * predictor.affine.x
    margins = [predictor.kept * slack for slack in barrier.bound_slacks(x)]
    probe = barrier.confine(x + jnp.where(jnp.isfinite(move), move, 0), margins)
    linear, slacks = system.push(probe - x), at.slacks[: rows.size]
    rises = barrier.problem.rows(probe) - rows - linear
    noise = at.seen.measures.row_noise
    bent, blurred, straight = (jnp.sum(jnp.abs(a) / slacks) for a in (rises, noise, linear))
    shown = _LINEAR * straight / (bent + blurred) * jnp.abs(move) / at.scales.unit
    # A move that shows no rise speaks for every variable, and against no trust that was earned.
    is_straight = bent <= _NOISY_RISE * blurred
    trust = jnp.where(is_straight, jnp.fmax(jnp.max(shown), memory.trust), jnp.fmax(shown, 1))
    rises = jnp.where(jnp.isfinite(bent / length), rises / length, 0)
    most = float(jnp.finfo(x.dtype).max) ** 0.5
    return jnp.pad(rises, (0, at.slacks.size - rows.size)), jnp.minimum(trust, most)
