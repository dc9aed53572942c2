"""Feasibility: how the elastic variable u falls to zero, and the restoration phase if it cannot."""

import jax.numpy as jnp
from jax import Array

from .barrier import Barrier, Memory
from .newton import NEGLIGIBLE_SHIFT, Direction, NewtonSystem
from .scaling import Scaled, penalty_multiplier

# u starts this far above the constraints, and its target is never larger.
WIDEST_ELASTIC = 0.1
# u misses its target rather than let the penalty multiplier grow by more than the first factor in a
# step. On an infeasible problem that happens at every step, so at saturation the second holds.
_PENALTY_GROWTH, _SATURATED_GROWTH = 100, 1e-3
# The penalty term is saturated once it exceeds the objective by this share of the digits.
_SATURATION = 0.8
# u falls to this share of what the check allows, in violation and in F.
_MARGIN = 0.01
# u aims at no more than this share of itself: after a blocked predictor, centring is near 1.
_SLOWEST_FALL = 0.5
# It may stay up to this many times the elastic slack; a larger u is mostly violation.
_ELASTIC_SLACKS = 10
# The weight of u in the merit function is this times the penalty multiplier, so that steps descend.
_PRICE_MARGIN = 1.5
# Restoration begins when the predictor cannot lower u by this share.
_LEAST_FALL = 0.01
# A change in the penalty term below this many times `tol` of it is no progress.
_NEGLIGIBLE_TOLS = 10
# With equalities and a blocked predictor, the gap is at least this many times the rise in F that
# reaching feasibility will cost.
_RISE_SHARE = 2
# From this share of the predictor on, Newton's method converges fast, and needs no such floor.
_NEARLY_FULL = 0.9
# With equalities, u aims at about gap / (this * price). As this exceeds `_RISE_SHARE`, the floor on
# the gap and the target for u lower each other from step to step.
_GAP_PER_COST = 2 * _RISE_SHARE
# A model that needs a shift has no minimum near, so the gap then keeps this share in a step.
_KEPT_GAP = 0.85


def least_gap(newton: NewtonSystem, point: Scaled, unblocked: Array) -> Array:
    """The floor on the gap under equalities, if the slacks allow this share of the predictor.

    An equality is two inequalities, 2u widths apart. If the gap is small against the cost of u, the
    iterate presses on one of them. With many curved ones, as in a trajectory, the steps then jam.
    """
    blocked = jnp.maximum(1 - unblocked / _NEARLY_FULL, 0)
    rise = _RISE_SHARE * blocked * point.price * point.violation
    kept = jnp.where(newton.shift > NEGLIGIBLE_SHIFT, _KEPT_GAP * point.gap, 0)
    return jnp.where(point.penalty_dominates, 0, jnp.maximum(rise, kept))  # none for restoration


def stiffness(barrier: Barrier, point: Scaled) -> Array:
    """The weight of the quadratic term that holds u to its target."""
    if not barrier.n_constraints:
        return jnp.ones_like(point.gap)
    slope = point.scales.slope
    weight = jnp.where(slope > 0, point.scales.weight, _SATURATED_GROWTH)
    is_saturated = point.penalty_term > weight * barrier.problem.eps**-_SATURATION
    usual = _PENALTY_GROWTH * point.penalty + slope
    return jnp.where(is_saturated, _SATURATED_GROWTH * point.penalty, usual) / point.elastic


def elastic_change(barrier: Barrier, point: Scaled, centring: Array, mu: Array) -> Array:
    """How to move u as the barrier parameter goes to `mu`: down with it, but no faster.

    Between two opposite constraints the duals are about mu / u, and duals that large make the
    line search take short steps along a curved constraint.
    """
    if not barrier.n_constraints:
        return jnp.zeros_like(mu)
    problem, estimate = barrier.problem, point.estimate
    widths, u = point.iterate.widths, point.elastic
    cost = point.scales.variation  # the gap at which the target for u would be 1
    if problem.n_eq:
        cost = jnp.maximum(cost, _GAP_PER_COST * point.price)
    most = jnp.maximum(_SLOWEST_FALL * u, _ELASTIC_SLACKS * point.iterate.elastic_slack)
    balanced = jnp.minimum(jnp.minimum(barrier.n_constraints * mu / cost, WIDEST_ELASTIC), most)
    balanced = jnp.where((point.scales.slope > 0) & ~point.is_settled, balanced, 0)

    tolerated, noise = estimate.tolerated, barrier.split(estimate.measures.row_noise)[1]
    allowed = jnp.min(jnp.where(tolerated > 0, tolerated / widths, jnp.inf))
    floor = _MARGIN * jnp.fmin(allowed, problem.tol * estimate.scale / point.price)
    rounding = jnp.min(jnp.where(noise > 0, noise / widths, problem.eps))
    floor = jnp.minimum(jnp.maximum(floor, rounding), u)

    target = jnp.maximum(jnp.minimum(centring, _SLOWEST_FALL) * u, jnp.maximum(balanced, floor))
    # A faster rise of u would turn the duals that press on it negative.
    return jnp.minimum(target - u, u * mu / point.mu / 2)


def penalty(barrier: Barrier, point: Scaled, step: Direction) -> Array:
    """A weight on u in the merit function, under which the Newton step descends."""
    if not barrier.n_constraints:
        return jnp.zeros_like(point.gap)
    new = point.penalty + penalty_multiplier(barrier, step.duals, point.iterate.widths)
    falling = jnp.maximum(_PRICE_MARGIN * new, point.penalty)
    return jnp.maximum(jnp.where(step.levels[1] > 0, new, falling), point.penalty / 2)


def is_needed(barrier: Barrier, point: Scaled, affine: Direction, so_far: Array) -> Array:
    """Restoration lasts from when a dominant penalty fails to lower u until x is feasible."""
    if not barrier.n_constraints:
        return so_far
    is_stuck = point.penalty_dominates & (affine.levels[1] > -_LEAST_FALL * point.elastic)
    is_violated = barrier.violation(point.estimate.rows, point.natural_widths) > barrier.problem.tol
    return is_violated & (is_stuck | so_far)


def is_cornered(barrier: Barrier, point: Scaled, memory: Memory, decrease: Array) -> Array:
    """Whether x is stationary for the violation: F, the gap and `decrease` are all negligible."""
    rest = point.scales.weight + decrease + point.gap
    return memory.is_restoring & (rest <= negligible(barrier, point))


def negligible(barrier: Barrier, point: Scaled) -> Array:
    """A change in the penalty term that is no progress towards feasibility."""
    return _NEGLIGIBLE_TOLS * barrier.problem.tol * point.penalty_term
