"""The linearised KKT conditions on the active set.

With e marking the active components, and the held variables moved with their bounds:

    H dx + J' dz  = -(the change in the gradient of the Lagrangian)
         - e' dz  = 0
    J dx - e dF   = -(the change in the active rows)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kkt.protocol import Linearise
from .._model.problem import Problem
from .._optimality.verdict import Assessment
from .solver import active_set_solver, nearest_bounds, split

# The problem as a function of those of its arrays that are being differentiated.
Family = Callable[[list[Array]], Problem]


class Motion(NamedTuple):
    """The parts of a solution that have derivatives, or those derivatives."""

    x: Array
    rows: Array
    multipliers: Array
    bound_multipliers: Array
    value: Array


def point_motion(
    linearise: Linearise,
    family: Family,
    values: list[Array],
    changes: list[Array],
    point: Assessment,
) -> Motion:
    """How the solution moves as `values` move by `changes`."""
    problem, x, multipliers = family(values), point.x, point.multipliers
    active, solve = active_set_solver(linearise, *lax.stop_gradient((problem, point)))
    levels = jnp.asarray(problem.is_component, x.dtype)
    free = jnp.concatenate([~active.held, jnp.ones(1, bool), active.rows])
    masked = lambda flat: jnp.where(free, flat, 0)

    def conditions(values: list[Array], x: Array) -> tuple[Array, Array]:
        problem = family(values)
        return problem.gradient(x, multipliers), problem.rows(x)

    def response(dx: Array, dz: Array) -> tuple[Array, Array]:
        curving = problem.hessian_product(x, multipliers, dx)
        return curving + problem.gradient(x, dz), problem.jacobian_product(x, dx)

    # One flat vector, because JAX cannot transpose a solve whose right side has a constant leaf.
    def pack(dx: Array, level: Array, dz: Array) -> Array:
        return masked(jnp.concatenate([dx, level[None], dz]))

    def matrix(flat: Array) -> Array:
        dx, level, dz = split(problem, masked(flat))
        of_gradient, of_rows = response(dx, dz)
        return pack(of_gradient, -jnp.sum(levels * dz), of_rows - levels * level)

    if problem.has_bounds:
        of_bounds = jax.jvp(lambda v: nearest_bounds(family(v), point), (values,), (changes,))[1]
        carried = jnp.where(active.held, of_bounds, 0)
        of_gradient, of_rows = jax.jvp(conditions, (values, x), (changes, carried))[1]
    else:
        carried = jnp.zeros_like(x)
        of_gradient, of_rows = jax.jvp(lambda v: conditions(v, x), (values,), (changes,))[1]
    right = pack(-of_gradient, jnp.zeros((), x.dtype), -of_rows)
    # Only `matrix` is differentiated for higher derivatives, so `solve` may decide on ranks.
    inverse = lambda _, flat: masked(solve(masked(flat)))
    solution = lax.custom_linear_solve(matrix, right, inverse, symmetric=True)
    dx, level, dz = split(problem, masked(solution))
    more_gradient, more_rows = response(dx, dz)
    of_bound_multipliers = jnp.where(active.held, -of_gradient - more_gradient, 0)
    return Motion(carried + dx, of_rows + more_rows, dz, of_bound_multipliers, level)
