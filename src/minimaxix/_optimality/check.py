"""The one KKT check. docs/accuracy.md gives its formulas and the reasons for them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.products import probe, ratio
from .._linalg.stacks import join
from .._model.problem import Problem
from .report import DenseJacobian, Jacobian, ProbedJacobian, Report

# Rounding errors allowed for in one evaluation, in units of the machine epsilon.
_ROUNDINGS = 8


class Assessment(NamedTuple):
    """A point, its cleaned multipliers, and how far it is from a solution."""

    x: Array
    rows: Array
    multipliers: Array
    bound_multipliers: Array  # positive for an upper bound, negative for a lower one
    value: Array
    violation: Array
    error: Array
    infeasibility: Array  # the part of the error that comes from violated constraints
    nearly_feasible: Array  # whether a move of x by 1% could undo each violation
    scale: Array  # the size of a change in F that matters
    noise: Array  # the rounding error in F
    variation: Array  # zero if the weighted components have no slope or curvature
    chosen: Array | None = None  # the components that `rows` holds, if not all


def small(dtype: Any) -> float:
    """How far below 1 a size may be, and the check still resolve it to the tolerance."""
    return 1e-3 if jnp.finfo(dtype).bits == 64 else 1e-1


def typical_sizes(x0: Array) -> Array:
    """A start can only make the check stricter: sizes above 1 are not taken from it."""
    return jnp.clip(jnp.abs(x0), small(x0.dtype), 1)


def refined_sizes(problem: Problem, start: Assessment) -> Array:
    """A start near zero says nothing about sizes, but a small F there says that they are small."""
    floor = small(problem.dtype)
    share = jnp.abs(start.value) / start.variation
    is_telling = jnp.all(problem.typical <= floor) & (share > 0) & (share < 1)
    return jnp.where(is_telling, jnp.clip(jnp.abs(start.x), share * floor, floor), problem.typical)


class ValueScales(NamedTuple):
    variation: Array  # how much F varies as x moves by its size
    of_slopes: Array  # the change in F that matters
    of_gap: Array  # the same, but never inflated by a distant origin of x
    noise: Array


def value_scales(
    problem: Problem, x: Array, value: Array, slope: Array, curvature: Array
) -> ValueScales:
    size = grain = jnp.maximum(jnp.abs(x), problem.typical)
    for bound in (problem.lower, problem.upper):
        if bound is not None:  # a slope may have a pole there, as for log, which is no noise
            grain = jnp.where(jnp.abs(x - bound) < problem.tol * size, jnp.abs(x), grain)
    variation = jnp.sum((slope + curvature * size) * size)
    scale = jnp.clip(jnp.abs(value), small(value.dtype) * jnp.minimum(variation, 1), variation)
    rounding = _ROUNDINGS * float(jnp.finfo(value.dtype).eps)
    noise, near = rounding * (jnp.abs(value) + jnp.sum(slope * grain)), jnp.minimum(size, 1)
    cap = jnp.maximum(jnp.sum((slope + curvature * near) * near), 30 * noise / problem.tol)
    return ValueScales(variation, scale, jnp.minimum(scale, cap), noise)


def assess(problem: Problem, report: Report) -> Assessment:
    x, rows, tiny = report.x, report.rows, small(problem.dtype)
    rounding = _ROUNDINGS * float(jnp.finfo(problem.dtype).eps)
    size = jnp.maximum(jnp.abs(x), problem.typical)
    f, c, h = problem.split(rows)
    value, jacobian = jnp.max(f), _jacobian(problem, report)
    if report.highest is not None:
        value = jnp.maximum(value, report.highest)

    weights, of_constraints = _clean(problem, report.multipliers)
    slope = jacobian.pull_size(jnp.pad(weights, (0, of_constraints.size)))
    # Where the objective is level, zero multipliers prove optimality.
    of_constraints = jnp.where(jnp.any(slope != 0), of_constraints, 0)
    multipliers = jnp.concatenate([weights, of_constraints])
    curvature = _curvature(problem, report, multipliers, size)

    variation, scale, gap_scale, noise = value_scales(problem, x, value, slope, curvature)
    gap = jnp.sum(weights * (value - f)) - noise

    infeasibility, nearly_feasible, terms = jnp.zeros_like(value), jnp.array(True), slope
    if of_constraints.size:
        reach = jacobian.push_size(size)[f.size :]
        excess = jnp.concatenate([c, jnp.abs(h)])
        beyond = jnp.maximum(excess - rounding * reach, 0)
        infeasibility = jnp.max(ratio(beyond, jnp.minimum(reach, 10)))
        nearly_feasible = jnp.all(excess <= reach / 100)
        apart = jnp.maximum(jnp.abs(excess) - rounding * reach, 0)
        gap += jnp.sum(jnp.abs(of_constraints) * apart)
        terms = jacobian.pull_size(jnp.abs(multipliers))

    # The cap on the terms keeps huge multipliers that cancel from hiding a residual.
    yardstick = jnp.clip(terms, tiny * scale / jnp.maximum(size, 1), scale / (tiny * size))
    root = jnp.sqrt(curvature)
    yardstick += root * jnp.sqrt(scale)
    residual = jacobian.pull(multipliers)
    blur = rounding * (slope + root * jnp.sum(root * jnp.abs(x)))
    stationarity = ratio(jnp.maximum(jnp.abs(residual) - blur, 0), yardstick)

    bound_multipliers = jnp.zeros_like(x)
    if problem.has_bounds:
        # A residual that points at a bound may count as that bound's multiplier instead.
        distance = jnp.abs(x - _bound_against(problem, residual))
        cost = jnp.abs(residual) * jnp.maximum(distance - rounding * jnp.abs(x), 0)
        resolved = jnp.maximum(cost - noise / (2 * problem.n), 0)
        held = jnp.isfinite(distance) & (ratio(resolved, gap_scale) < stationarity)
        bound_multipliers = jnp.where(held, -residual, 0)
        stationarity = jnp.where(held, 0, stationarity)
        gap += jnp.sum(jnp.where(held, cost, 0))
        outside = jnp.maximum(jnp.abs(x - problem.clip(x)) - rounding * size, 0)
        infeasibility = jnp.maximum(infeasibility, jnp.max(outside / jnp.minimum(size, 10)))

    error = jnp.maximum(ratio(jnp.maximum(gap, 0), gap_scale), jnp.max(stationarity))
    error = jnp.maximum(error, infeasibility)
    # A sum, because a maximum may drop a NaN, and an infinite yardstick excuses anything.
    finite = jnp.isfinite(jnp.sum(0 * rows) + 0 * value + jnp.sum(0 * residual) + variation)
    return Assessment(
        x=x,
        rows=rows,
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        value=value,
        violation=problem.violation(x, rows),
        error=jnp.where(finite, error, jnp.nan),
        infeasibility=infeasibility,
        nearly_feasible=nearly_feasible,
        scale=gap_scale,
        noise=noise,
        variation=variation,
        chosen=report.chosen,
    )


def completed(problem: Problem, point: Assessment) -> Assessment:
    """`point` with all the components, where it holds only some."""
    if point.chosen is None:
        return point
    rows, (weights, *others) = problem.rows(point.x), problem.split(point.multipliers)
    f = problem.split(rows)[0]
    multipliers = join([jnp.zeros_like(f).at[point.chosen].add(weights), *others])
    return point._replace(rows=rows, multipliers=multipliers, value=jnp.max(f), chosen=None)


def active_components(problem: Problem, point: Assessment) -> Array:
    """The components that attain the maximum, as closely as the tolerance can tell."""
    f, weights = problem.split(point.rows)[0], problem.split(point.multipliers)[0]
    # The check bounds gap times weight, so a component with a small weight may lie lower.
    margin = 10 * jnp.clip(weights, problem.tol, jnp.sqrt(problem.tol) / 10)
    return point.value - f <= point.noise + margin * point.scale


def _jacobian(problem: Problem, report: Report) -> Jacobian:
    if report.jacobian is None:
        return ProbedJacobian(problem, report.x)
    return DenseJacobian(report.jacobian) if isinstance(report.jacobian, Array) else report.jacobian


def _clean(problem: Problem, multipliers: Array) -> tuple[Array, Array]:
    """Weights that are non-negative and sum to 1, and the constraints' multipliers to match."""
    weights, of_ineq, of_eq = problem.split(multipliers)
    # What a barrier leaves on idle components would give a constant one on top a false slope.
    residue = float(jnp.finfo(problem.dtype).eps) ** 0.8 * jnp.max(weights)
    weights = jnp.where(weights > residue, weights, 0)
    total = jnp.sum(weights)
    weights = jnp.where(total > 0, weights / total, 1 / weights.size)
    of_constraints = jnp.concatenate([jnp.maximum(of_ineq, 0), of_eq]) / total
    return weights, jnp.where(jnp.isfinite(of_constraints), of_constraints, 0)


def _curvature(problem: Problem, report: Report, multipliers: Array, size: Array) -> Array:
    curvature = report.curvature
    if curvature is None:
        direction = size * probe(problem.n, problem.dtype)
        curvature = problem.hessian_product(report.x, multipliers, direction) / size
    return jnp.where(jnp.isfinite(curvature), jnp.abs(curvature), 0)


def _bound_against(problem: Problem, residual: Array) -> Array:
    """For each variable, the bound that a descent along `-residual` would meet."""
    lower = -jnp.inf if problem.lower is None else problem.lower
    upper = jnp.inf if problem.upper is None else problem.upper
    return jnp.where(residual > 0, lower, upper).astype(residual.dtype)
