"""Which rows and bounds hold a solution in place, judged without regard to units."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._model.problem import Problem
from .._optimality.check import Assessment
from .._optimality.report import Jacobian


class Model(Jacobian, Protocol):
    @property
    def curvature(self) -> Array:
        """The diagonal of the Hessian of the Lagrangian."""


class ActiveSet(NamedTuple):
    rows: Array  # which rows stay level with F, or at zero
    held: Array  # which variables move with a bound
    scale: Array  # a change in F that matters
    lengths: Array  # for each variable, a move that changes F by about that much, or less


def nearest_bounds(problem: Problem, point: Assessment) -> Array:
    """For each variable, the bound that presses on it, or else the nearer; infinite if none."""
    lower = jnp.full_like(point.x, -jnp.inf) if problem.lower is None else problem.lower
    upper = jnp.full_like(point.x, jnp.inf) if problem.upper is None else problem.upper
    pressure = point.bound_multipliers
    is_upper = jnp.where(pressure == 0, upper - point.x < point.x - lower, pressure > 0)
    bound = jnp.where(is_upper, upper, lower)
    return jnp.where(jnp.isfinite(bound), bound, jnp.inf)


def active_set(problem: Problem, point: Assessment, model: Model) -> ActiveSet:
    """A row or bound is active if its force exceeds its distance, both free of units.

    The KKT check bounds their product by the tolerance, so away from a kink they are far apart.
    """
    count, tol = problem.n_components, problem.tol
    scale = point.scale + point.noise / tol
    scale = jnp.where(scale > 0, scale, 1)
    is_component = jnp.arange(problem.n_rows) < count
    is_equality = jnp.arange(problem.n_rows) >= count + problem.n_ineq
    slacks = jnp.where(is_component, point.value, 0) - point.rows
    forces = jnp.abs(point.multipliers)

    resistance = model.pull_size(forces) + jnp.sqrt(scale) * jnp.sqrt(jnp.abs(model.curvature))
    natural, size = scale / resistance, jnp.maximum(jnp.abs(point.x), 1)
    # Where only the faint multipliers of inactive rows resist, the natural length is meaningless.
    slope = model.pull_size(jnp.where(is_component & (forces * scale > slacks), forces, 0))
    lengths = jnp.where(slope > 1e-3 * resistance, natural, jnp.minimum(natural, size))

    reach = model.push_size(lengths)
    reach = jnp.where(is_component, jnp.maximum(reach, scale), reach)
    share = jnp.minimum(forces * reach / scale, 1)
    rounding = 8 * float(jnp.finfo(problem.dtype).eps)
    blur = rounding * model.push_size(jnp.abs(point.x))
    rows = is_equality | (slacks <= jnp.maximum(share, tol / 10) * reach + blur)

    distance = jnp.abs(nearest_bounds(problem, point) - point.x)
    pressure = jnp.abs(point.bound_multipliers) * lengths / scale
    held = distance <= jnp.clip(pressure, tol / 10, 1) * lengths + rounding * jnp.abs(point.x)
    return ActiveSet(rows, held, scale, lengths)
