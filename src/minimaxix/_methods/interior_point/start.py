"""The first iterate: centred from cold, or close to an earlier solution."""

import jax.numpy as jnp
from jax import Array

from ..._kkt.protocol import Linearise
from ..._linalg import staging
from ..._linalg.stacks import cut, join
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from . import perturbation
from .barrier import Barrier, Iterate, Memory
from .restoration import WIDEST_ELASTIC
from .scaling import natural_widths, units

# A cold start keeps this share of a unit, or of its interval, from each bound.
_MARGIN = 0.01
# Its epigraph slack is at least this share of the change in F over a unit move.
_LEAST_SLACK = 0.1
# A warm start takes the solution to have moved by this share of a unit.
_WARM_MOVE = 0.01


@staging.inlined
def first_iterate(
    barrier: Barrier, linearise: Linearise, x: Array, multipliers: Array | None
) -> Iterate:
    if multipliers is None:
        return _cold_start(barrier, linearise, x)
    return _warm_start(barrier, linearise, x, multipliers)


def first_evaluations(problem: Problem) -> Evaluations:
    return Evaluations(1 + problem.has_bounds, 1)


def first_memory(x: Array) -> Memory:
    zero = jnp.zeros((), x.dtype)
    return Memory(
        start=x,
        fallback=perturbation.first_fallback(x),
        direction=jnp.zeros_like(x),
        stretch=zero + 1,
        damping=zero,
        convexity=zero,
        trust=jnp.ones_like(x),
        least_variation=zero + jnp.inf,
        is_first=jnp.array(True),
        is_restoring=jnp.array(False),
    )


def _cold_start(barrier: Barrier, linearise: Linearise, x: Array) -> Iterate:
    """An iterate on the central path, with a gap of about the decrease that is within reach."""
    problem = barrier.problem
    system = linearise(problem, x, jnp.zeros(problem.n_rows, x.dtype))
    rows = system.rows
    f = barrier.split(rows)[0]
    top = jnp.max(f)
    is_present = f != problem.padding  # an absent component would make the spread enormous
    mean = jnp.sum(jnp.where(is_present, f, 0)) / jnp.sum(is_present, dtype=x.dtype)
    spread, on_top = jnp.where(jnp.any(is_present), top - mean, 0), (f == top).astype(x.dtype)
    slopes = system.pull_size(jnp.pad(on_top / jnp.sum(on_top), (0, barrier.n_constraints)))
    unit = units(x, x, slopes, 0.0, jnp.abs(top) + spread)
    change = jnp.sum(slopes * unit)
    slack = jnp.fmax(_LEAST_SLACK * change, jnp.fmin(change, spread))
    # A start with no slope says nothing about the scale, so fall back on the values.
    slack = jnp.where(slack > problem.eps * jnp.abs(top), slack, jnp.maximum(spread, jnp.abs(top)))
    slack = jnp.where((slack > 0) & jnp.isfinite(slack), slack, 1)
    if problem.has_bounds:
        x = barrier.confine(x, _margins(barrier, unit))
        rows = problem.rows(x)
        top = jnp.max(barrier.split(rows)[0])
    widths = natural_widths(barrier, rows, system.push_size(unit))
    elastic = jnp.maximum(barrier.violation(rows, widths), WIDEST_ELASTIC)
    iterate = Iterate(x, rows, slack, elastic, widths)
    inverse = 1 / barrier.slacks(iterate, rows, top)
    duals = barrier.only_present(inverse) / jnp.sum(barrier.split(inverse)[0])
    return iterate._replace(duals=duals)


def _warm_start(barrier: Barrier, linearise: Linearise, x: Array, multipliers: Array) -> Iterate:
    """An iterate with the old multipliers, and a gap as small as their residuals allow."""
    problem, eps = barrier.problem, barrier.problem.eps
    x = barrier.confine(x, _margins(barrier, jnp.zeros_like(x)))
    weights, of_ineq, of_eq = cut(multipliers, problem.n_components, problem.n_ineq)
    weights = jnp.maximum(weights, eps)
    weights /= jnp.sum(weights)
    of_constraints = jnp.maximum(join([of_ineq, of_eq, -of_eq]), 0)
    multipliers = join([weights, of_constraints])
    system = linearise(problem, x, multipliers)
    rows = system.rows
    multipliers = jnp.where(rows == problem.padding, 0, multipliers)  # an absent row has no gap
    (weights, of_constraints, _), residual = barrier.split(multipliers), system.pull(multipliers)
    f, g, _ = barrier.split(rows)
    slopes = system.pull_size(jnp.pad(weights, (0, g.size)))
    room = unit = units(x, x, slopes, 0.0, jnp.abs(jnp.max(f)))
    widths, slope = natural_widths(barrier, rows, system.push_size(unit)), jnp.sum(slopes * unit)

    of_bounds = []
    for rate, slack in zip(barrier.bound_rates(-residual), barrier.bound_slacks(x), strict=True):
        room = jnp.where(rate > 0, jnp.minimum(room, slack), room)
        of_bounds.append(jnp.maximum(rate, 0) * jnp.minimum(_WARM_MOVE * unit / slack, 1))
    gap = jnp.sum(weights * (jnp.max(f) - f)) + jnp.sum(of_constraints * jnp.abs(g))
    gap += _WARM_MOVE * jnp.sum(jnp.where(barrier.fixed, 0, jnp.abs(residual) * room))
    gap += _WARM_MOVE * slope * barrier.violation(rows, widths)  # it may have no multiplier yet
    mu = jnp.maximum(gap, eps * (slope + jnp.abs(jnp.max(f)))) / barrier.count
    mu = jnp.where((mu > 0) & jnp.isfinite(mu), mu, eps)

    if problem.has_bounds:
        pairs = zip(_margins(barrier, unit), of_bounds, strict=True)
        x = barrier.confine(x, [jnp.fmin(margin, mu / dual) for margin, dual in pairs])
        rows = problem.rows(x)
    elastic = jnp.clip(mu / jnp.fmax(jnp.sum(of_constraints * widths), slope), eps, WIDEST_ELASTIC)
    iterate = Iterate(x, join([multipliers, *of_bounds]), mu, elastic, widths)
    least = _WARM_MOVE * mu / barrier.slacks(iterate, rows, jnp.max(barrier.split(rows)[0]))
    return iterate._replace(duals=barrier.only_present(jnp.fmax(iterate.duals, least)))


def _margins(barrier: Barrier, unit: Array) -> list[Array]:
    problem = barrier.problem
    if problem.lower is not None and problem.upper is not None:
        unit = jnp.minimum(unit, problem.upper - problem.lower)
    return [_MARGIN * unit for bound in (problem.lower, problem.upper) if bound is not None]
