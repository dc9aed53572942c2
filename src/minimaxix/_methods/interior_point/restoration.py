"""Feasibility: how the elastic variable u falls to zero, and the restoration phase if it cannot."""

import jax.numpy as jnp
from jax import Array

from . import equalities
from .barrier import Barrier, Memory
from .newton import Direction
from .scaling import Scaled, penalty_multiplier

# u starts this far above the constraints, and is never raised beyond it on purpose.
WIDEST_ELASTIC = 0.1
# The duals may grow so many times in a step before u gives way. On an infeasible problem they do
# so at every step, until the objective is lost in their rounding; then they barely grow.
_PENALTY_GROWTH, _SATURATED_GROWTH = 100, 1e-3
# The objective counts as lost once it keeps only the rest of this share of the digits.
_SATURATION = 0.8
# u falls to this share of what the check allows, in violation and in F.
_MARGIN = 0.01
# Where the predictor is blocked, centring alone would leave u where it is for ever.
_SLOWEST_FALL = 0.5
# A violation of this many times the elastic slack fills u, which must then fall.
_FILLING = 10
# The price of u exceeds the penalty multiplier by this factor, so that the step descends.
_PRICE_MARGIN = 1.5
# Restoration begins when the predictor cannot lower u by this share.
_STUCK = 0.01
# It ends as infeasible when all else is within this many tolerances of the penalty term.
_CORNERED = 10


def stiffness(barrier: Barrier, at: Scaled) -> Array:
    """How hard u is held to its target."""
    if not barrier.n_constraints:
        return jnp.ones_like(at.gap)
    slope = at.scales.slope
    weight = jnp.where(slope > 0, at.scales.weight, _SATURATED_GROWTH)
    is_saturated = at.penalty_term > weight * barrier.problem.eps**-_SATURATION
    growth = jnp.where(
        is_saturated, _SATURATED_GROWTH * at.penalty, _PENALTY_GROWTH * at.penalty + slope
    )
    return growth / at.elastic


def elastic_change(barrier: Barrier, at: Scaled, centring: Array, mu: Array) -> Array:
    """How to move u as the barrier parameter goes to `mu`: down with it, but no faster.

    Between two opposite constraints the duals are about mu / u, and duals that large make the
    line search cling to a curved constraint.
    """
    if not barrier.n_constraints:
        return jnp.zeros_like(mu)
    problem, widths = barrier.problem, at.iterate.widths
    cost = equalities.cost_of_room(at) if problem.n_eq else at.scales.variation
    balanced = jnp.minimum(barrier.n_constraints * mu / cost, WIDEST_ELASTIC)
    balanced = jnp.minimum(
        balanced, jnp.maximum(_SLOWEST_FALL * at.elastic, _FILLING * at.iterate.elastic_slack)
    )
    balanced = jnp.where((at.scales.slope > 0) & ~at.is_settled, balanced, 0)

    tolerated, noise = at.seen.tolerated, barrier.split(at.seen.measures.row_noise)[1]
    allowed = jnp.min(jnp.where(tolerated > 0, tolerated / widths, jnp.inf))
    enough = _MARGIN * jnp.fmin(allowed, problem.tol * at.seen.scale / at.price)
    rounding = jnp.min(jnp.where(noise > 0, noise / widths, problem.eps))
    enough = jnp.minimum(jnp.maximum(enough, rounding), at.elastic)

    target = jnp.maximum(
        jnp.minimum(centring, _SLOWEST_FALL) * at.elastic, jnp.maximum(balanced, enough)
    )
    # A faster rise of u would turn the duals that press on it negative.
    return jnp.minimum(target - at.elastic, at.elastic * mu / at.mu / 2)


def penalty(barrier: Barrier, at: Scaled, step: Direction) -> Array:
    """A price on u at which the Newton step descends."""
    if not barrier.n_constraints:
        return jnp.zeros_like(at.gap)
    new = at.penalty + penalty_multiplier(barrier, step.duals, at.iterate.widths)
    falling = jnp.maximum(_PRICE_MARGIN * new, at.penalty)
    return jnp.maximum(jnp.where(step.levels[1] > 0, new, falling), at.penalty / 2)


def is_needed(barrier: Barrier, at: Scaled, affine: Direction, so_far: Array) -> Array:
    """From when a great penalty fails to lower u, until the point is feasible after all."""
    if not barrier.n_constraints:
        return so_far
    is_stuck = at.dwarfs_objective & (affine.levels[1] > -_STUCK * at.elastic)
    is_violated = barrier.violation(at.seen.rows, at.natural_widths) > barrier.problem.tol
    return is_violated & (is_stuck | so_far)


def is_cornered(barrier: Barrier, at: Scaled, memory: Memory, bending: Array) -> Array:
    """Whether the objective no longer counts against a violation that no step can lower."""
    return memory.is_restoring & (at.scales.weight + bending + at.gap <= negligible(barrier, at))


def negligible(barrier: Barrier, at: Scaled) -> Array:
    """A change in the penalty term that is no progress towards feasibility."""
    return _CORNERED * barrier.problem.tol * at.penalty_term
