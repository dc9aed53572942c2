"""The first iterate: centred from cold, or close to an earlier solution."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import probe
from ..._optimality.report import Jacobian
from .barrier import Barrier, Iterate, Memory, natural_scales, unit

# The level u starts this far above the sides, and is never raised beyond it on purpose.
WIDEST_LEVEL = 0.1

Differentiate = Callable[[Array], Jacobian]


def first_iterate(barrier: Barrier, differentiate: Differentiate, x: Array) -> Iterate:
    if barrier.problem.warm_multipliers is None:
        return cold_start(barrier, differentiate, x)
    return warm_start(barrier, differentiate, x, barrier.problem.warm_multipliers)


def cold_start(barrier: Barrier, differentiate: Differentiate, x: Array) -> Iterate:
    """An iterate on the central path, with a gap of about the decrease that is within reach."""
    x = barrier.confine(x, _margins(barrier, x))
    rows = barrier.problem.rows(x)
    reach = differentiate(x).push_size(unit(x))
    scales = natural_scales(barrier, rows, reach)
    f, g = barrier.split_rows(rows, scales)
    top, spread = jnp.max(f), jnp.max(f) - jnp.mean(f)
    of_top = jnp.max(jnp.where(f == top, reach[: f.size], 0))
    lift = jnp.fmax(of_top / 10, jnp.fmin(of_top, spread))
    # A start with no slope says nothing about the scale, so fall back on the values.
    lift = jnp.where(lift > barrier.eps * jnp.abs(top), lift, jnp.maximum(spread, jnp.abs(top)))
    lift = jnp.where((lift > 0) & jnp.isfinite(lift), lift, 1)
    headroom = jnp.max(g, initial=WIDEST_LEVEL)
    inverse = 1 / barrier.slacks(Iterate(x, rows, lift, headroom, rows, scales))
    duals = barrier.only_present(inverse) / jnp.sum(barrier.split(inverse)[0])
    return Iterate(x, rows, lift, headroom, duals, scales)


def warm_start(
    barrier: Barrier, differentiate: Differentiate, x: Array, multipliers: Array
) -> Iterate:
    """An iterate with the old multipliers, and a gap as small as their residuals allow."""
    problem = barrier.problem
    margins = _margins(barrier, x)
    x = barrier.confine(x, [0 * margin for margin in margins])
    rows, jacobian = problem.rows(x), differentiate(x)
    scales = natural_scales(barrier, rows, jacobian.push_size(unit(x)))
    f, g = barrier.split_rows(rows, scales)
    weights = jnp.maximum(multipliers[: f.size], barrier.eps)
    weights /= jnp.sum(weights)
    of_sides = jnp.maximum(barrier.sides(multipliers), 0) / scales

    residual = jacobian.pull(multipliers)
    pressures = [jnp.maximum(rate, 0) for rate in barrier.bound_rates(-residual)]
    room, of_bounds = unit(x), []
    for pressure, slack in zip(pressures, barrier.bound_slacks(x), strict=True):
        room = jnp.where(pressure > 0, jnp.minimum(room, slack), room)
        of_bounds.append(pressure * jnp.minimum(unit(x) / (100 * slack), 1))
    gap = jnp.sum(weights * (jnp.max(f) - f)) + jnp.sum(of_sides * jnp.abs(g))
    gap += jnp.sum(jnp.where(barrier.fixed, 0, jnp.abs(residual) * room)) / 100
    slope = jnp.sum(jacobian.pull_size(jnp.pad(weights, (0, rows.size - f.size))) * unit(x))
    gap += slope * jnp.max(g, initial=0) / 100  # a side that was slack has no multiplier yet
    mu = jnp.maximum(gap, barrier.eps * (slope + jnp.abs(jnp.max(f)))) / barrier.count
    mu = jnp.where((mu > 0) & jnp.isfinite(mu), mu, barrier.eps)

    if margins:
        x = barrier.confine(
            x, [jnp.fmin(m, mu / z) for m, z in zip(margins, of_bounds, strict=True)]
        )
        rows = problem.rows(x)
    headroom = jnp.clip(mu / jnp.fmax(jnp.sum(of_sides), slope), barrier.eps, WIDEST_LEVEL)
    duals = jnp.concatenate([weights, of_sides, *of_bounds])
    iterate = Iterate(x, rows, mu, headroom, duals, scales)
    duals = barrier.only_present(jnp.fmax(duals, mu / 100 / barrier.slacks(iterate)))
    return Iterate(x, rows, mu, headroom, duals, scales)


def first_memory(x: Array) -> Memory:
    zero, no, none = jnp.zeros((), x.dtype), jnp.array(False), jnp.int32(0)
    return Memory(
        retreat=x + 1e-2 * unit(x) * probe(x.size, x.dtype),
        direction=jnp.zeros_like(x),
        stretch=zero + 1,
        damping=zero,
        convexity=zero,
        proximity=zero + 1e-2,
        least_variation=zero + jnp.inf,
        precise=no,
        settled=none,
        kicks=none,
        levelled=no,
    )


def _margins(barrier: Barrier, x: Array) -> list[Array]:
    """One percent of each variable's unit, or of its interval if that is shorter."""
    problem = barrier.problem
    length = unit(x)
    if problem.lower is not None and problem.upper is not None:
        length = jnp.minimum(length, problem.upper - problem.lower)
    return [length / 100 for bound in (problem.lower, problem.upper) if bound is not None]
