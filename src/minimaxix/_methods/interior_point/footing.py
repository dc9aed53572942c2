"""Where a step stands: the local sizes, and an iterate put back near the central path."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.stacks import join
from ..._optimality.check import value_scales
from .barrier import Barrier, Iterate, Memory, natural_scales, unit
from .newton import Model


class Gauges(NamedTuple):
    """The local sizes against which a step measures everything, so that units do not matter."""

    unit: Array
    slope: Array  # the change in F over a unit move, to first order
    stiffness: Array  # for each variable, the curvature that would match its slope
    variation: Array  # the change in F over a unit move, to second order
    weight: Array  # what the objective can set against the constraints' pressure
    scale: Array
    noise: Array
    reach: Array  # the change in each row over a unit move
    checked_reach: Array  # and as the KKT check measures it


class Footing(NamedTuple):
    """The iterate that a step leaves from, and what every part of the step needs to know."""

    iterate: Iterate
    gauges: Gauges
    slacks: Array
    gap: Array
    mu: Array
    resolution: Array  # the gap that counts as closed
    violation: Array  # the largest scaled side, or zero
    height: Array  # the level u
    load: Array  # the total dual that presses on u

    @property
    def pressure(self) -> Array:
        """What the violation costs, in the units of F."""
        return self.load * self.violation

    @property
    def dwarfs_objective(self) -> Array:
        return self.pressure > 1e4 * self.gauges.weight


def find_footing(barrier: Barrier, model: Model, iterate: Iterate, memory: Memory) -> Footing:
    gauges = _gauges(barrier, model, iterate, memory)
    iterate = _recentre(barrier, _rescale(barrier, iterate, memory, gauges), memory, gauges)
    slacks = barrier.slacks(iterate)
    gap = jnp.sum(slacks * iterate.duals)
    violation = jnp.max(barrier.split_rows(iterate.rows, iterate.scales)[1], initial=0)
    return Footing(
        iterate=iterate,
        gauges=gauges,
        slacks=slacks,
        gap=gap,
        mu=gap / barrier.count,
        resolution=barrier.problem.tol * gauges.scale + gauges.noise,
        violation=violation,
        height=violation + iterate.headroom,
        load=jnp.sum(barrier.split(iterate.duals)[1]),
    )


def rescaled_duals(barrier: Barrier, iterate: Iterate, scales: Array) -> Array:
    """The duals that give the same multipliers under other scales."""
    weights, of_sides, of_bounds = barrier.split(iterate.duals)
    return join([weights, of_sides * (iterate.scales / scales), of_bounds])


def normalised(barrier: Barrier, duals: Array) -> Array:
    weights, of_sides, of_bounds = barrier.split(duals)
    return join([weights / jnp.sum(weights), of_sides, of_bounds])


def _gauges(barrier: Barrier, model: Model, iterate: Iterate, memory: Memory) -> Gauges:
    problem, length = barrier.problem, unit(iterate.x)
    weights = barrier.split(iterate.duals)[0]
    slopes = model.pull_size(jnp.pad(weights, (0, problem.n_rows - weights.size)))
    stiffness = (model.bend_size(length) + slopes) / length
    value = jnp.max(iterate.rows[: weights.size])
    scales = value_scales(problem, iterate.x, value, slopes, jnp.abs(model.curvature))
    slope, variation = jnp.sum(slopes * length), jnp.sum(stiffness * length**2)
    weight = jnp.maximum(slope, jnp.minimum(variation, memory.least_variation))
    size = jnp.maximum(jnp.abs(iterate.x), problem.typical)
    reaches = model.push_size(length), model.push_size(size)
    return Gauges(
        length, slope, stiffness, variation, weight, scales.of_gap, scales.noise, *reaches
    )


def _rescale(barrier: Barrier, iterate: Iterate, memory: Memory, gauges: Gauges) -> Iterate:
    """Renew the scales of the sides once they are well out of date, keeping the multipliers."""
    if not barrier.n_sides:
        return iterate
    old, natural = iterate.scales, natural_scales(barrier, iterate.rows, gauges.reach)
    violation = jnp.max(barrier.sides(iterate.rows))
    levelled = memory.levelled & (violation > 0)
    new = jnp.where(levelled, 1 / violation, natural)
    outdated = jnp.any((new > 4 * old) | (new < old / 4)) | (levelled & jnp.any(old != old[0]))
    scales = jnp.where(outdated, new, old)
    return replace(iterate, scales=scales, duals=rescaled_duals(barrier, iterate, scales))


def _recentre(barrier: Barrier, iterate: Iterate, memory: Memory, gauges: Gauges) -> Iterate:
    """Raise the levels and duals that lie far below the central path."""
    f, g = barrier.split_rows(iterate.rows, iterate.scales)
    weights = barrier.split(iterate.duals)[0]
    # After stretched or shortened steps, F may have fallen by far more than the gap has.
    ample = 10 * (gauges.slope + jnp.sum(weights * (jnp.max(f) - f)))
    is_pressed = memory.levelled | (jnp.max(g, initial=0) > 10 * iterate.headroom)
    outgrown = (memory.stretch > 1) | (~is_pressed & (iterate.lift > 100 * gauges.variation))
    shrink = jnp.where(outgrown & (ample > 0), jnp.minimum(ample / iterate.lift, 1), 1)
    duals = join([weights, *(shrink * part for part in barrier.split(iterate.duals)[1:])])
    iterate = replace(iterate, lift=shrink * iterate.lift, duals=duals)

    mu = jnp.sum(barrier.slacks(iterate) * duals) / barrier.count
    iterate = replace(iterate, lift=jnp.maximum(iterate.lift, mu / 10))
    if barrier.n_sides:
        least = mu / 10 / jnp.maximum(jnp.sum(barrier.split(duals)[1]), gauges.slope)
        headroom = jnp.maximum(iterate.headroom, least + jnp.minimum(jnp.max(g), 0))
        iterate = replace(iterate, headroom=headroom)
    duals = jnp.maximum(duals, barrier.only_present(mu / 100 / barrier.slacks(iterate)))
    return replace(iterate, duals=normalised(barrier, duals))
