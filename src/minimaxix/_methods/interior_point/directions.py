"""The predictor and the corrector: three solves with one factorisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.products import probe
from ..._linalg.stacks import join
from . import level
from .barrier import Barrier, Memory
from .footing import Footing
from .newton import NEGLIGIBLE_SHIFT, Direction, Model, NewtonSystem
from .search import to_boundary


class Regulariser(NamedTuple):
    """The diagonals that keep the Newton matrix positive definite."""

    metric: Array  # what a shift multiplies, and what measures a step
    proximal: Array
    anchor: Array


class Forecast(NamedTuple):
    """What Mehrotra's predictor, the Newton step to a zero gap, says about the step to take."""

    affine: Direction
    primal: Array  # the share of it that the slacks allow
    dual: Array
    bending: Array  # the decrease that curvature still promises
    centring: Array
    mu: Array  # the barrier parameter to aim for
    keep: Array  # the share of each slack that must remain
    radius: Array  # how far each variable may move


def regulariser(at: Footing, memory: Memory) -> Regulariser:
    gauges, area = at.gauges, at.gauges.unit**2
    # The barrier parameter gives a variable that nothing else weighs on a curvature.
    pull_back = jnp.where(gauges.variation > 0, jnp.minimum(at.mu, gauges.variation), at.mu) / area
    # At the end, curvature too weak to change F noticeably must not pass for a saddle.
    unnoticed = jnp.where(memory.settled > 0, at.resolution / NEGLIGIBLE_SHIFT, 0) / area
    # Once the duals outweigh the objective, only this keeps the barrier from pushing x far away.
    adrift = at.dwarfs_objective | (
        (at.pressure > 10 * gauges.weight) & (10 * at.gap > gauges.weight)
    )
    anchor = jnp.where(adrift & (gauges.slope > 0), 10 * at.mu, 0) / area
    metric = gauges.stiffness + pull_back + unnoticed
    return Regulariser(metric, memory.proximity * pull_back + anchor, anchor)


def predict(
    barrier: Barrier, model: Model, system: NewtonSystem, at: Footing, added: Regulariser
) -> Forecast:
    gauges, duals = at.gauges, at.iterate.duals
    affine = system.toward(0.0, -at.height)
    primal, dual = to_boundary(at.slacks, affine.slacks, 0.0), to_boundary(duals, affine.duals, 0.0)
    predicted = jnp.sum((at.slacks + primal * affine.slacks) * (duals + dual * affine.duals))
    bending = jnp.abs(jnp.sum(affine.x * model.bend(affine.x)))
    bending += jnp.sum((system.shift * added.metric + added.anchor) * affine.x**2)
    distance = (at.gap + bending) / gauges.scale
    centring = jnp.maximum(jnp.minimum(predicted / at.gap, 1) ** 3, jnp.fmin(distance, 1e-4))
    # A gap far below the decrease still to come would jam the steps against the next kink.
    # So would one below the price of the violation, once that blocks the predictor.
    price = jnp.where(at.dwarfs_objective, 0, (1 - primal) ** 4 * at.pressure)
    to_come = 0.05 * primal**2 * bending + price
    wanted = jnp.maximum(centring * at.gap, jnp.minimum(to_come, 10 * at.gap))
    # If a closed gap did not end the solve, the duals of idle rows may be what is left.
    enough = barrier.problem.tol * gauges.scale / jnp.where(at.gap <= at.resolution, 1e4, 100)
    floor = jnp.minimum(enough + gauges.noise / 5, at.gap)
    return Forecast(
        affine=affine,
        primal=primal,
        dual=dual,
        bending=bending,
        centring=centring,
        mu=jnp.maximum(wanted, floor) / barrier.count,
        keep=jnp.where(distance < 0.1, jnp.clip(centring, barrier.eps**0.4, 0.01), 0.01),
        # Where the model is not convex, its minimum says little, so go a unit at most.
        radius=jnp.where(system.indefinite, 1, 10) * gauges.unit,
    )


def correct(
    barrier: Barrier,
    system: NewtonSystem,
    at: Footing,
    metric: Array,
    forecast: Forecast,
    kick: Array,
) -> tuple[Direction, Direction]:
    """The Newton step to the central path, and its second-order correction.

    With `kick`, the correction also holds a push, which the nearly singular matrix turns along
    the direction of most negative curvature.
    """
    first = system.toward(forecast.mu, level.change(barrier, at, forecast.centring, forecast.mu))
    share = jnp.minimum(2 * jnp.minimum(forecast.primal, forecast.dual), 1)
    products = forecast.affine.slacks * forecast.affine.duals * share
    push = jnp.where(kick, system.shift / 10, 0) * metric * at.gauges.unit
    push *= probe(push.size, push.dtype)
    second = system.correction(products, _curving(barrier, system, at, forecast), push)
    # A correction longer than the step that it corrects is beyond its Taylor series.
    lengths = jnp.sum(metric * first.x**2), jnp.sum(metric * second.x**2)
    trust = jnp.where(kick | (lengths[1] <= lengths[0]), 1, lengths[0] / lengths[1])
    return first, jax.tree.map(lambda part: trust * part, second)


def _curving(barrier: Barrier, system: NewtonSystem, at: Footing, forecast: Forecast) -> Array:
    """How far the rows rise above their tangents along the predictor, for each unit of length."""
    iterate, dx = at.iterate, forecast.affine.x
    length = jnp.minimum(forecast.primal, jnp.min(forecast.radius / jnp.abs(dx)))
    margins = [forecast.keep * slack for slack in barrier.bound_slacks(iterate.x)]
    x = barrier.confine(iterate.x + jnp.where(jnp.isfinite(length * dx), length * dx, 0), margins)
    rise = join(barrier.split_rows(barrier.problem.rows(x) - iterate.rows, iterate.scales))
    curving = (rise - system.rates(x - iterate.x)[: rise.size]) / length
    curving = jnp.where(jnp.isfinite(jnp.sum(curving)), curving, 0)
    return jnp.pad(curving, (0, iterate.duals.size - rise.size))
