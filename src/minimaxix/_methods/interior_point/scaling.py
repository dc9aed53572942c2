"""The scaled iterate: the local scales of a step, and an iterate put back near the central path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import System
from ..._linalg.stacks import join
from ..._optimality.estimate import Estimate
from ..._terms.cones import FUN
from .barrier import Barrier, Iterate, Memory

# A start below this share of the move that changes F significantly is taken to stand for zero.
_TINY_START = 0.01
# Widths are renewed once one is off by this factor. Renewal at every step stops convergence.
_STALE_WIDTH = 4
# The least slack of a level, and the least dual, as shares of their values on the central path.
_LEAST_SLACK, _LEAST_DUAL = 0.1, 0.01
# An epigraph slack of this many times the change in F over a unit move is ample.
_AMPLE_SLACK = 10
# A penalty term of this many times `Scales.weight` makes the objective irrelevant to the step.
_DOMINANCE = 1e4


class Scales(NamedTuple):
    """The local sizes against which a step measures everything, so that units do not matter."""

    unit: Array  # for each variable, a long move
    slope: Array  # the change in F over a unit move, to first order
    stiffness: Array  # for each variable, the curvature that would match its slope
    variation: Array  # the change in F over a unit move, to second order
    least_variation: Array  # as in `Memory`
    is_amplitude: (
        Array | None
    )  # in a fit, whether each variable enters linearly while others do not

    @property
    def weight(self) -> Array:
        """The size of the objective's changes, for comparison with the penalty term."""
        return jnp.maximum(self.slope, self.least_variation)


class Scaled(NamedTuple):
    """The iterate that a step leaves from, and what every part of the step needs to know."""

    iterate: Iterate
    estimate: Estimate
    scales: Scales
    slacks: Array
    gap: Array
    mu: Array
    resolution: Array  # the gap below which the barrier problem is solved to the tolerance
    violation: Array  # in widths
    elastic: Array  # u
    penalty: Array  # the multiplier of u: the sum of the constraints' duals times their widths
    price: Array  # that sum with an equality's two duals netted: F's rise per unit fall of u
    natural_widths: Array

    @property
    def penalty_term(self) -> Array:
        """What the violation costs, in the units of F."""
        return self.penalty * self.violation

    @property
    def penalty_dominates(self) -> Array:
        return self.penalty_term > _DOMINANCE * self.scales.weight

    @property
    def is_settled(self) -> Array:
        return self.gap <= self.resolution


def scale(
    barrier: Barrier, system: System, iterate: Iterate, memory: Memory, estimate: Estimate
) -> Scaled:
    scales, natural = _local_scales(barrier, system, iterate, memory, estimate), iterate.widths
    if barrier.n_constraints:
        natural = natural_widths(barrier, estimate.rows, system.push_size(scales.unit))
        widths = _renewed_widths(iterate.widths, natural, barrier.split(estimate.rows)[1], memory)
        iterate = iterate._replace(widths=widths)
    violation = barrier.violation(estimate.rows, iterate.widths)
    iterate = _shrink_stale_gap(barrier, iterate, memory, estimate, scales)
    iterate = _recentre(barrier, iterate, estimate, scales)
    slacks = barrier.slacks(iterate, estimate.rows, estimate.value)
    gap = jnp.sum(slacks * iterate.duals)
    return Scaled(
        iterate=iterate,
        estimate=estimate,
        scales=scales,
        slacks=slacks,
        gap=gap,
        mu=gap / barrier.count,
        resolution=barrier.problem.tol * estimate.scale + estimate.noise,
        violation=violation,
        elastic=violation + iterate.elastic_slack,
        penalty=penalty_multiplier(barrier, iterate.duals, iterate.widths),
        price=penalty_multiplier(barrier, jnp.abs(estimate.multipliers), iterate.widths),
        natural_widths=natural,
    )


def units(
    x: Array, start: Array, slopes: Array, curvature: Array | float, least_change: Array
) -> Array:
    """The size of each variable. Near zero: that of the start, or a move that changes F enough."""
    change = least_change + jnp.sum((slopes + curvature * jnp.abs(x)) * jnp.abs(x))
    significant = change / (slopes + jnp.sqrt(curvature) * jnp.sqrt(change))
    significant = jnp.where(significant > 0, significant, jnp.inf)
    guess = jnp.minimum(significant, 1)
    usual = jnp.where(start == 0, guess, jnp.maximum(jnp.abs(start), _TINY_START * guess))
    return jnp.maximum(jnp.abs(x), jnp.minimum(usual, significant))


def natural_widths(barrier: Barrier, rows: Array, row_scales: Array) -> Array:
    """Widths under which each constraint and its change over a unit move are at most 1."""
    widths = barrier.split(row_scales + jnp.abs(rows))[1]
    return jnp.where(jnp.isfinite(widths) & (widths > 0), widths, 1)


def penalty_multiplier(barrier: Barrier, duals: Array, widths: Array) -> Array:
    return jnp.sum(barrier.split(duals)[1] * widths)


def _local_scales(
    barrier: Barrier, system: System, iterate: Iterate, memory: Memory, estimate: Estimate
) -> Scales:
    slopes, curvature = estimate.measures.slopes, estimate.measures.curvature
    least_change = jnp.abs(estimate.value) + iterate.epigraph_slack + estimate.measures.gap
    unit = units(iterate.x, memory.start, slopes, curvature, least_change)
    is_amplitude = None
    if barrier.problem.cones.mirrors[FUN] is not None:
        # The amplitudes of a fit may start decades too small. They are free to make up for the
        # error that no unit move explains; otherwise the curve's shape tries to, and is led astray.
        is_amplitude = (curvature == 0) & (slopes > 0) & jnp.any(curvature > 0)
        unexplained = estimate.value - jnp.sum(slopes * unit)
        unit = jnp.where(is_amplitude, jnp.maximum(unit, unexplained / slopes), unit)
    stiffness = (system.hessian_product_size(unit) + slopes) / unit
    slope, variation = jnp.sum(slopes * unit), jnp.sum(stiffness * unit * unit)
    over_one = jnp.sum(slopes + curvature)
    # Constraints may need a far longer move than F does, so a move of 1 counts too.
    least = jnp.fmin(jnp.maximum(variation, over_one), memory.least_variation)
    return Scales(unit, slope, stiffness, variation, least, is_amplitude)


def _renewed_widths(old: Array, natural: Array, constraints: Array, memory: Memory) -> Array:
    violation = jnp.max(constraints)
    is_common = memory.is_restoring & (violation > 0)
    new = jnp.where(is_common, violation, natural)
    is_stale = (new > _STALE_WIDTH * old) | (new < old / _STALE_WIDTH)
    is_stale |= is_common & (old != old[0])
    return jnp.where(jnp.any(is_stale), new, old)


def _shrink_stale_gap(
    barrier: Barrier, iterate: Iterate, memory: Memory, estimate: Estimate, scales: Scales
) -> Iterate:
    """After a stretched step, F may have fallen by far more than the gap has."""
    weights, *others = barrier.split(iterate.duals)
    below = estimate.measures.gap
    if barrier.n_constraints:
        below = jnp.sum(weights * barrier.split(estimate.measures.slacks)[0])
    ample = _AMPLE_SLACK * (scales.slope + below)
    is_stale = (memory.stretch > 1) & (ample > 0)
    shrink = jnp.where(is_stale, jnp.minimum(ample / iterate.epigraph_slack, 1), 1)
    duals = join([weights, *(shrink * part for part in others)])
    return iterate._replace(epigraph_slack=shrink * iterate.epigraph_slack, duals=duals)


def _recentre(barrier: Barrier, iterate: Iterate, estimate: Estimate, scales: Scales) -> Iterate:
    """Raise the slacks and duals that lie far below the central path."""
    slacks_of = lambda iterate: barrier.slacks(iterate, estimate.rows, estimate.value)
    mu = jnp.sum(slacks_of(iterate) * iterate.duals) / barrier.count
    slack = jnp.maximum(iterate.epigraph_slack, _LEAST_SLACK * mu)
    iterate = iterate._replace(epigraph_slack=slack)
    if barrier.n_constraints:
        penalty = penalty_multiplier(barrier, iterate.duals, iterate.widths)
        least = _LEAST_SLACK * mu / jnp.maximum(penalty, scales.slope)
        least += jnp.minimum(jnp.max(barrier.split(estimate.rows)[1] / iterate.widths), 0)
        iterate = iterate._replace(elastic_slack=jnp.maximum(iterate.elastic_slack, least))
    least = barrier.only_present(_LEAST_DUAL * mu / slacks_of(iterate))
    return iterate._replace(duals=jnp.maximum(iterate.duals, least))
