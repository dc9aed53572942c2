"""One step of the interior-point method. docs/methods/interior-point.md explains its parts."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._optimality.check import small
from ..._optimality.report import Report
from . import level
from .barrier import Barrier, Iterate, Memory
from .directions import Forecast, correct, predict, regulariser
from .footing import Footing, find_footing, normalised, rescaled_duals
from .newton import NEGLIGIBLE_SHIFT, Direction, Model, NewtonSystem, repeat
from .search import Arc, Trial, search, to_boundary

# A point that draws the method back after this many pushes is a degenerate minimum.
_KICKS = 3

Tree = TypeVar("Tree")


def step(
    barrier: Barrier, model: Model, arrived: Iterate, memory: Memory
) -> tuple[Iterate, Memory, Report]:
    at = find_footing(barrier, model, arrived, memory)
    memory = memory._replace(settled=jnp.where(at.gap <= at.resolution, memory.settled + 1, 0))
    live = barrier.problem.live & jnp.isfinite(jnp.sum(0 * arrived.rows))
    differentiable = jnp.isfinite(jnp.sum(at.gauges.reach) + at.gauges.variation)

    added = regulariser(at, memory)
    system = NewtonSystem(barrier, model, at.iterate, at.slacks, level.stiffness(barrier, at))
    system.factor(added.metric, added.proximal, memory, live & differentiable)
    forecast = predict(barrier, model, system, at, added)
    saddle = (system.shift > NEGLIGIBLE_SHIFT) & (memory.kicks < _KICKS)
    kick = saddle & system.indefinite & _is_arrested(barrier, system, at, forecast)
    first, second = correct(barrier, system, at, added.metric, forecast, kick)

    # Derivatives that are not finite, or all zero at the start, may be so at this point alone.
    blind = (at.gauges.variation == 0) & _may_look_around(barrier, memory)
    aside = blind | ~differentiable
    still = jax.tree.map(jnp.zeros_like, first)
    first = _select(aside, still._replace(x=(memory.retreat - arrived.x) / 2), first)
    iterate = _select(differentiable, at.iterate, arrived)
    at = at._replace(iterate=iterate, slacks=barrier.slacks(iterate))
    arc = _arc(barrier, at, forecast, first, _select(aside, still, second), aside)
    stretch = jnp.where(aside, 1, _stretch(memory, first.x, added.metric, arc.length))
    arc = arc._replace(stretch=stretch, forced=kick | aside)
    trial = search(barrier, iterate, at.slacks, arc, live & (system.is_valid | aside))

    # The duals of a step carry its rounding error, which an ill-conditioned K magnifies.
    refinements = jnp.where(live & (memory.settled > 2) & system.is_valid, 3, 0)
    duals = repeat(refinements, system.refine, rescaled_duals(barrier, arrived, iterate.scales))
    report = Report(
        x=iterate.x,
        rows=iterate.rows,
        multipliers=barrier.multipliers(duals, iterate.scales),
        jacobian=model,
        curvature=model.curvature,
        stalled=~trial.accepted & (aside | ~(system.shift < 1e6)),
        infeasible=memory.levelled & _is_cornered(barrier, at, forecast) & ~saddle,
        saddle=saddle | blind | _may_hide_a_maximum(barrier, at, memory),
    )
    # A step cut far back to its radius does nothing for feasibility. Damped, it fits as a whole.
    runaway = jnp.any(jnp.abs(first.x) > 100 * forecast.radius) & (at.violation > 0.01)
    damping = _damping(memory.damping, system.shift, trial, runaway & ~memory.levelled)
    memory = memory._replace(
        retreat=jnp.where(differentiable, iterate.x, memory.retreat),
        direction=first.x,
        stretch=jnp.where(trial.accepted, trial.fraction, 0),
        damping=jnp.where(aside, 0, damping),
        convexity=jnp.where(system.indefinite, system.shift, memory.convexity),
        proximity=memory.proximity / 10,
        least_variation=jnp.fmin(memory.least_variation, at.gauges.variation),
        precise=memory.precise | system.needs_precision(forecast.affine),
        kicks=memory.kicks + (kick | blind),
        levelled=level.seems_infeasible(barrier, at, forecast.affine, memory.levelled),
    )
    return _move(barrier, iterate, arc, trial), memory, report


def _arc(
    barrier: Barrier,
    at: Footing,
    forecast: Forecast,
    first: Direction,
    second: Direction,
    aside: Array,
) -> Arc:
    length = to_boundary(at.slacks, first.slacks + second.slacks, forecast.keep)
    penalty = jnp.where(aside, 0, level.penalty(barrier, at, first))
    return Arc(
        first=first,
        second=second,
        length=jnp.minimum(length, jnp.min(forecast.radius / jnp.abs(first.x + second.x))),
        stretch=jnp.ones_like(length),
        keep=forecast.keep,
        mu=jnp.where(aside, 0, forecast.mu),
        penalty=penalty,
        surcharge=jnp.fmax(at.gauges.slope - penalty, 0),
        slope=first.t + penalty * first.u - forecast.mu * jnp.sum(first.slacks / at.slacks),
        # The last term stands for constants that cancel inside the functions, as in exp(x) - 1.
        noise=at.gauges.noise + barrier.eps * (8 * penalty + at.gauges.scale / small(length.dtype)),
        forced=aside,
    )


def _is_arrested(barrier: Barrier, system: NewtonSystem, at: Footing, forecast: Forecast) -> Array:
    """Whether Newton's step has nothing left to gain."""
    tol, gain = barrier.problem.tol, forecast.bending + system.work(forecast.affine)
    is_level = (at.gauges.slope == 0) & (at.violation <= tol)
    return is_level | (gain <= 100 * (at.resolution + tol * at.pressure))


def _is_cornered(barrier: Barrier, at: Footing, forecast: Forecast) -> Array:
    """Whether the objective no longer counts against a violation that no step can lower."""
    return at.gauges.weight + forecast.bending + at.gap <= 10 * barrier.problem.tol * at.pressure


def _may_hide_a_maximum(barrier: Barrier, at: Footing, memory: Memory) -> Array:
    """In the first steps, while the gap is wide, the barrier's curvature can outweigh F's."""
    wide = at.gap > jnp.sqrt(barrier.problem.tol) * at.gauges.scale + at.gauges.noise
    return wide & (at.gauges.variation > 0) & (memory.proximity > 1e-8)


def _may_look_around(barrier: Barrier, memory: Memory) -> Array:
    at_start = jnp.all(memory.direction == 0) & (memory.kicks == 0)
    return at_start & (not barrier.n_sides and not barrier.problem.programs[0].rounds)


def _stretch(memory: Memory, dx: Array, metric: Array, length: Array) -> Array:
    """Double the step while Newton keeps repeating itself, as it does on exp and high powers."""
    old = memory.direction
    overlap, old_size = jnp.sum(metric * dx * old), jnp.sum(metric * old**2)
    parallel = (overlap / old_size) * (overlap / jnp.sum(metric * dx**2)) > 0.98
    repeating = parallel & (overlap > 0.6 * old_size) & (length > 0.5) & (memory.stretch >= 1)
    return jnp.where(repeating, 2 * memory.stretch, 1)


def _damping(damping: Array, shift: Array, trial: Trial, runaway: Array) -> Array:
    """Levenberg's rule: more damping after a short step, less after a full one."""
    eased = jnp.where(damping > 1e-8, damping / 10, 0)
    after_success = jnp.where(trial.fraction < 0.3, shift, eased)
    after_success = jnp.where(trial.fraction < 0.1, jnp.maximum(4 * shift, 1e-4), after_success)
    after_success = jnp.where(runaway, jnp.maximum(after_success, 1), after_success)
    return jnp.where(trial.accepted, after_success, jnp.maximum(100 * shift, 1e-2))


def _move(barrier: Barrier, iterate: Iterate, arc: Arc, trial: Trial) -> Iterate:
    change = arc.first.duals + arc.second.duals
    duals = iterate.duals + to_boundary(iterate.duals, change, arc.keep) * change
    duals = normalised(barrier, duals)
    moved = Iterate(trial.x, trial.rows, trial.lift, trial.headroom, duals, iterate.scales)
    return _select(trial.accepted, moved, iterate)


def _select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
