"""The problem as the papers write it: components, and constraints that are all `<= 0`.

These *one-sided* rows are f, c, h, -h, lower - x and x - upper, in that order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import matvec
from ..._model.problem import Problem

_BALANCE = 100.0  # multipliers that vanish must not take the constraints' units with them


class Model(NamedTuple):
    """The one-sided rows at x and their gradients, each divided by its unit."""

    x: Array
    values: Array
    gradients: Array
    units: Array

    def measured_in(self, units: Array) -> "Model":
        change = self.units / units
        values = floored(self.values * change)
        return Model(self.x, values, self.gradients * change[:, None], units)

    def to_user(self, multipliers: Array, objective: Array | int = 0) -> Array:
        """Multipliers of these rows, as those in the user's units, given a row of the objective."""
        return multipliers * (self.units[objective] / self.units)

    def noise(self, row: Array) -> Array:
        """The rounding error to expect in one row."""
        terms = jnp.abs(self.values[row]) + jnp.sum(jnp.abs(self.gradients[row] * self.x))
        return 2 * jnp.finfo(self.x.dtype).eps * terms


def floored(values: Array) -> Array:
    """Rows padded with a huge negative number must stay finite in a small unit."""
    return jnp.maximum(values, -(float(jnp.finfo(values.dtype).max) ** 0.5))


def linearise(problem: Problem, x: Array, rows: Array, jacobian: Array) -> Model:
    """The model in the user's units. A variable that its bounds fix has no gradient."""
    parts = [jacobian, -problem.split(jacobian)[2]]
    for sign, _, present in _bounds(problem):
        parts.append(jnp.diag(jnp.where(present, sign, 0).astype(x.dtype)))
    gradients = jnp.where(is_free(problem)[None, :], jnp.concatenate(parts), 0)
    values = one_sided(problem, x, rows)
    return Model(x, values, gradients, jnp.ones_like(values))


def one_sided(problem: Problem, x: Array, rows: Array) -> Array:
    """The one-sided rows. A missing bound is the constant -1, which never binds."""
    parts = [rows, -problem.split(rows)[2]]
    for sign, bound, present in _bounds(problem):
        parts.append(jnp.where(present, sign * (x - bound), -1))
    return jnp.concatenate(parts)


def count(problem: Problem) -> int:
    """The number of one-sided rows."""
    return problem.n_rows + problem.n_eq + problem.n * len(_bounds(problem))


def is_component(problem: Problem) -> Array:
    return jnp.arange(count(problem)) < problem.n_components


def is_free(problem: Problem) -> Array:
    if problem.lower is None or problem.upper is None:
        return jnp.ones(problem.n, bool)
    return jnp.broadcast_to(problem.lower < problem.upper, (problem.n,))


def stacked(problem: Problem, multipliers: Array) -> Array:
    """One-sided multipliers, stacked like the problem's own rows. Those of bounds drop out."""
    negated = multipliers[problem.n_rows : problem.n_rows + problem.n_eq]
    return multipliers[: problem.n_rows] - jnp.pad(negated, (problem.n_rows - problem.n_eq, 0))


def clipped(multipliers: Array, is_objective: Array) -> Array:
    """Multipliers without their negative entries, and with component weights that sum to 1."""
    positive = jnp.maximum(multipliers, 0)
    total = jnp.sum(jnp.where(is_objective, positive, 0))
    return positive / jnp.where(total > 0, total, 1)


def top_only(problem: Problem, rows: Array) -> Array:
    """The multipliers that put all the weight on the largest component."""
    top = jnp.argmax(rows[: problem.n_components])
    return (jnp.arange(count(problem)) == top).astype(rows.dtype)


def first_multipliers(problem: Problem, rows: Array) -> Array:
    """Those of the warm start, if there is one and they are usable."""
    cold, warm = top_only(problem, rows), problem.warm_multipliers
    if warm is None:
        return cold
    warm = jnp.concatenate([warm, -problem.split(warm)[2]])
    warm = clipped(jnp.pad(warm, (0, cold.size - warm.size)), is_component(problem))
    usable = jnp.all(jnp.isfinite(warm)) & jnp.any(warm[: problem.n_components] > 0)
    return jnp.where(usable, warm, cold)


def sizes(x: Array) -> Array:
    """For each variable, the length of a long step."""
    return jnp.maximum(jnp.abs(x), 1)


def natural_units(
    model: Model, is_objective: Array, falls: Array | None = None, largest: float = 100.0
) -> Array:
    """One unit for the whole objective and one for each constraint; 1 for rows of ordinary size.

    The papers add multipliers to function values, and use radii near 1. That suits an objective
    that a long step changes by 1 to `largest`, under constraints that change no faster than it
    does, so that their multipliers are not small. A row outside its range is brought to the edge.

    Args:
        model: The model, in the user's units.
        is_objective: The rows whose maximum is minimised.
        falls: For each row, how far it can fall before its curvature turns it up again.
        largest: The upper end of the objective's range.
    """
    variation = matvec(jnp.abs(model.gradients), sizes(model.x))
    top = jnp.argmax(jnp.where(is_objective, model.values, -jnp.inf))
    of_top = variation[top] if falls is None else jnp.minimum(variation[top], falls[top])
    unit = _unit(of_top, 1, largest)
    level = jnp.maximum(variation[top] / unit, 1)
    return jnp.where(is_objective, unit, _unit(variation, level / 1000, level))


def balanced(problem: Problem, model: Model, weights: Array) -> Model:
    """The model with all constraints rescaled by one factor, so that their multipliers are near 1.

    A step closes about the share lambda_j of gap j: small multipliers crawl, and large ones
    overshoot. An infeasible point is left alone, since its multipliers say little.
    """
    is_constraint = ~is_component(problem)
    multipliers = jnp.where(is_constraint, weights * (model.units / model.units[0]), 0)
    mean = jnp.sum(multipliers**2) / jnp.sum(multipliers)
    usable = (mean > 0) & ~jnp.any(is_constraint & (model.values > 0))
    factor = jnp.where(usable & is_constraint, jnp.clip(1 / mean, 1 / _BALANCE, _BALANCE), 1)
    return model.measured_in(model.units * factor)


def _unit(size: Array, low: Array | float, high: Array | float) -> Array:
    """The unit in which `size` lies between `low` and `high`, or 1 if it is too near zero."""
    return jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size / jnp.clip(size, low, high), 1)


def _bounds(problem: Problem) -> list[tuple[int, Array, Array]]:
    """For each side that has bounds: its sign, the bounds, and which of them are rows."""
    sides = ((-1, problem.lower), (1, problem.upper))
    return [
        (sign, bound, jnp.isfinite(bound) & is_free(problem))
        for sign, bound in sides
        if bound is not None
    ]
