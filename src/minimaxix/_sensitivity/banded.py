"""The linearised KKT conditions of a chain, in memory linear in n.

Stiff springs in place of the active rows give a banded matrix that is regular even if the rows
are dependent. Its factor preconditions an iteration on the true system.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._methods.interior_point.banded import BandedModel
from .._methods.interior_point.banded_matrix import BandedFactor, BandedNewtonMatrix, Springs
from .._model.problem import Problem
from .._optimality.check import Assessment
from .active import ActiveSet, active_set
from .dense import Unknowns

# The directions that the iteration keeps. It needs one for each mode that the springs barely hold.
_DIRECTIONS = 30


def banded_solver(
    problem: Problem, point: Assessment, bandwidth: int
) -> tuple[ActiveSet, Callable[[Unknowns], Unknowns]]:
    """The active set, and a map to a solution of the system, or to NaN if it finds none."""
    model = BandedModel.at(problem, point.x, point.multipliers, bandwidth)
    active, eps = active_set(problem, point, model), float(jnp.finfo(problem.dtype).eps)
    scale, n = active.scale, problem.n
    levels = (jnp.arange(problem.n_rows) < problem.n_components).astype(problem.dtype)
    lengths = jnp.where(active.held, 0, active.lengths)
    reach = model.push_size(lengths) + levels * scale
    per_row = jnp.where(active.rows & (reach > 0), 1 / reach, 0)
    # This stiffness leaves half the digits to the rows and half to the curvature.
    weights = eps**-0.5 * scale * per_row * per_row
    matrix = BandedNewtonMatrix(
        model, Springs(weights, levels[None, :], jnp.zeros_like(scale)[None])
    )
    metric = scale / active.lengths / active.lengths
    factor = _factor(matrix, jnp.where(active.held, eps**-2, 0) * metric, metric)
    # In these units, every entry of a residual counts alike.
    units = jnp.concatenate([lengths / scale, jnp.ones(1, scale.dtype), per_row])

    def split(flat: Array) -> Unknowns:
        return flat[:n], flat[n], flat[n + 1 :]

    def product(flat: Array) -> Array:
        dx, level, dz = split(flat)
        parts = model.bend(dx) + model.pull(dz), -jnp.sum(levels * dz)[None]
        return units * jnp.concatenate([*parts, model.push(dx) - levels * level])

    def precondition(residual: Array) -> Array:
        on_x, on_level, offsets = split(jnp.where(units > 0, residual / units, 0))
        tension = weights * offsets
        on_level -= jnp.sum(levels * tension)
        dx, level = factor.bordered_solve(on_x + model.pull(tension), on_level[None])
        dx = jnp.where(active.held, 0, dx)
        return jnp.concatenate([dx, level, weights * (model.push(dx) - levels * level) - tension])

    def solve(right: Unknowns) -> Unknowns:
        scaled = units * jnp.concatenate([right[0], right[1][None], right[2]])
        # The system itself is no more accurate than the point.
        goal = jnp.clip(point.error, 100 * eps, eps**0.5)
        return split(_minimal_residual(product, precondition, scaled, goal))

    return active, solve


def _factor(matrix: BandedNewtonMatrix, base: Array, metric: Array) -> BandedFactor:
    """The factor with the least shift that gives one. A shift only slows the iteration."""

    def attempt(carry: tuple[BandedFactor, Array]) -> tuple[BandedFactor, Array]:
        return matrix.factor(base + carry[1] * metric), 100 * carry[1]

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(matrix.factor, base))
    first = jnp.asarray(jnp.finfo(base.dtype).eps ** 0.75, base.dtype)
    return lax.while_loop(lambda c: ~c[0].is_valid & (c[1] < 1e4), attempt, (blank, first))[0]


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
    return size * jnp.where(error <= jnp.finfo(right.dtype).eps ** 0.3 * norm, solution, jnp.nan)
