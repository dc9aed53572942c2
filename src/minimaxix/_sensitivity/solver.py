"""Solve the linearised KKT conditions on the active set, with any kind of KKT system.

Heavy weights in place of the active rows give a matrix that is regular even if the rows are
dependent: the augmented Lagrangian's. Its factor preconditions an iteration on the true system.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kkt.inertia import correct_inertia
from .._kkt.protocol import Factor, Form, Linearise, System
from .._linalg.batches import case_by_case
from .._model.problem import Problem
from .._optimality.measures import measure
from .._optimality.verdict import Assessment
from .._terms.active import is_active

# The directions that the iteration keeps. It needs one for each mode that the weights barely hold.
_DIRECTIONS = 30
# A shift only slows the iteration, so it grows fast, and gives up once it outweighs all curvature.
_SHIFT_GROWTH, _LARGEST_SHIFT = 100, 100
# Below this share of a variable's terms, its slope comes from the small multipliers of idle rows.
_NEGLIGIBLE = 1e-3
# The iteration aims no lower than this many machine epsilons.
_ROUNDINGS = 100
# Powers of the machine epsilon. The weights leave half the digits to the rows, half to curvature,
_WEIGHT_EXPONENT = -0.5
# and a held variable outweighs even them by more than all the digits, so that it does not move.
_HELD_EXPONENT = -2
# The first shift is above the rounding of the curvature, and too small to slow the iteration.
_FIRST_SHIFT_EXPONENT = 0.75
# The iteration aims at half the digits or more, however rough the point is.
_GOAL_EXPONENT = 0.5
# It may fall short of that by rounding. A residual above this power counts as no solution.
_FAILURE_EXPONENT = 0.3


class ActiveSet(NamedTuple):
    rows: Array  # which rows stay level with F, or at zero
    held: Array  # which variables move with a bound
    scale: Array  # a change in F that matters
    lengths: Array  # for each variable, a move that changes F by about that much, or less


def nearest_bounds(problem: Problem, point: Assessment) -> Array:
    """For each variable, the bound that has a multiplier, or else the nearer; infinite if none."""
    lower, upper = problem.bounds()
    multipliers = point.bound_multipliers
    is_upper = jnp.where(multipliers == 0, upper - point.x < point.x - lower, multipliers > 0)
    bound = jnp.where(is_upper, upper, lower)
    return jnp.where(jnp.isfinite(bound), bound, jnp.inf)


def active_set_solver(
    linearise: Linearise, problem: Problem, point: Assessment
) -> tuple[ActiveSet, Callable[[Array], Array]]:
    """The active set, and a map to a solution of the system, or to NaN if it finds none."""
    system = linearise(problem, point.x, point.multipliers)
    active = _active_set(problem, point, system)
    levels = jnp.asarray(problem.is_component, problem.dtype)
    lengths = jnp.where(active.held, 0, active.lengths)
    row_scales = system.push_size(lengths) + levels * active.scale
    per_row = jnp.where(active.rows & (row_scales > 0), 1 / row_scales, 0)
    weights = problem.eps**_WEIGHT_EXPONENT * active.scale * per_row * per_row
    metric = active.scale / active.lengths / active.lengths
    held = jnp.where(active.held, problem.eps**_HELD_EXPONENT * metric, 0)
    form = Form(weights, levels[None, :], jnp.zeros(1, problem.dtype), held)
    # Batched LAPACK calls could deadlock with others, such as those of a second derivative.
    factor = case_by_case(_definite_factor, system, form, metric)
    # In these units, every entry of a residual counts alike.
    units = jnp.concatenate([lengths / active.scale, jnp.ones(1, problem.dtype), per_row])

    def product(flat: Array) -> Array:
        dx, level, dz = split(problem, flat)
        parts = system.hessian_product(dx) + system.pull(dz), -jnp.sum(levels * dz)[None]
        return units * jnp.concatenate([*parts, system.push(dx) - levels * level])

    def precondition(residual: Array) -> Array:
        on_x, on_level, offsets = split(problem, jnp.where(units > 0, residual / units, 0))
        move = factor.solve(on_x, on_level[None], weights * offsets)
        dx = jnp.where(active.held, 0, move.x)
        return jnp.concatenate([dx, move.levels, weights * (move.rows - offsets)])

    # The system itself is no more accurate than the point.
    goal = jnp.clip(point.error, _ROUNDINGS * problem.eps, problem.eps**_GOAL_EXPONENT)
    return active, lambda right: _minimal_residual(product, precondition, units * right, goal)


def split(problem: Problem, flat: Array) -> tuple[Array, Array, Array]:
    """The changes in x, in F and in the multipliers; or the right-hand sides that match them."""
    return flat[: problem.n], flat[problem.n], flat[problem.n + 1 :]


def _active_set(problem: Problem, point: Assessment, system: System) -> ActiveSet:
    x, z, tol = point.x, point.multipliers, problem.tol
    at = measure(problem, x, point.rows, z, system, system.curvature, point.value)
    # Where F has an offset, or is near zero, its own size says nothing about its changes.
    near = jnp.minimum(jnp.abs(x), 1)
    least = _NEGLIGIBLE * jnp.sum((at.slopes + at.curvature * near) * near)
    size = jnp.maximum(jnp.abs(x), problem.typical)
    most = jnp.sum((at.slopes + at.curvature * size) * size)
    scale = jnp.clip(point.scale, least, most) + at.noise / tol
    scale = jnp.where(scale > 0, scale, 1)
    natural = at.lengths(scale)
    slopes = system.pull_size(jnp.where(problem.is_component & (z * scale > at.slacks), z, 0))
    is_felt = slopes * natural > _NEGLIGIBLE * scale
    lengths = jnp.where(is_felt, natural, jnp.minimum(natural, jnp.maximum(jnp.abs(x), 1)))

    row_scales = system.push_size(lengths) + jnp.where(problem.is_component, scale, 0)
    rows = is_active(z, jnp.maximum(at.slacks - at.row_noise, 0), row_scales, scale, tol)
    rows |= jnp.arange(problem.n_rows) >= problem.n_rows - problem.n_eq
    distance = jnp.abs(nearest_bounds(problem, point) - x) - problem.eps * jnp.abs(x)
    held = is_active(point.bound_multipliers, distance, lengths, scale, tol)
    return ActiveSet(rows, held, scale, lengths)


def _definite_factor(system: System, form: Form, metric: Array) -> Factor:
    """The factor with the least shift that gives one."""
    first = jnp.asarray(jnp.finfo(metric.dtype).eps ** _FIRST_SHIFT_EXPONENT, metric.dtype)
    raised = lambda shift: _SHIFT_GROWTH * shift
    return correct_inertia(system, form, metric, first, raised, _LARGEST_SHIFT)[0]


def _minimal_residual(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    goal: Array,
) -> Array:
    """Generalised conjugate residuals, until the residual is `goal` times `right`."""
    size = jnp.max(jnp.abs(right))
    right = right / jnp.where(size > 0, size, 1)
    norm = jnp.linalg.norm(right)

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, residual, moves, images = carry
        move = precondition(residual)
        image = product(move)
        overlaps = images @ image
        move, image = move - overlaps @ moves, image - overlaps @ images
        length = jnp.linalg.norm(image)
        move, image = move / length, image / length
        share = image @ residual
        solution, residual = solution + share * move, residual - share * image
        return count + 1, solution, residual, moves.at[count].set(move), images.at[count].set(image)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _DIRECTIONS) & (jnp.linalg.norm(carry[2]) > goal * norm)

    blank = jnp.zeros((_DIRECTIONS, right.size), right.dtype)
    start: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(right), right, blank, blank
    solution = lax.while_loop(unfinished, extend, start)[1]
    error = jnp.linalg.norm(right - product(solution))
    is_solved = error <= jnp.finfo(right.dtype).eps ** _FAILURE_EXPONENT * norm
    return size * jnp.where(is_solved, solution, jnp.nan)
