"""The problem as the papers write it: components, and constraints that are all `<= 0`.

These *one-sided* rows are f, c, h, -h, lower - x and x - upper, in that order. Each has a
multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.trees import select
from ..._model.problem import Problem

_ROUNDINGS = 2  # a test of decrease compares two values, and each has been rounded


class Model(NamedTuple):
    """The linear model of the one-sided rows at x, each divided by its scale."""

    x: Array
    values: Array
    gradients: Array
    scales: Array
    rows: Array  # the problem's own, unscaled
    jacobian: Array  # of those

    def rescaled(self, scales: Array) -> "Model":
        change = self.scales / scales
        values, gradients = floored(self.values * change), self.gradients * change[:, None]
        return self._replace(values=values, gradients=gradients, scales=scales)

    def unscaled(self, multipliers: Array, objective: Array | int = 0) -> Array:
        """Multipliers of these rows, as those of the user's, given a row of the objective."""
        return multipliers * (self.scales[objective] / self.scales)

    def rounding(self, row: Array) -> Array:
        """The rounding error to expect in the change of one row."""
        terms = jnp.abs(self.values[row]) + jnp.sum(jnp.abs(self.gradients[row] * self.x))
        return _ROUNDINGS * float(jnp.finfo(self.x.dtype).eps) * terms


def linearise(problem: Problem, x: Array, rows: Array) -> Model:
    """The unscaled model, for one Jacobian. A variable that its bounds fix has no gradient."""
    jacobian = problem.jacobian(x)
    parts = [jacobian, -problem.split(jacobian)[2]]
    for sign, _, present in _bounds(problem):
        parts.append(jnp.diag(jnp.where(present, sign, 0).astype(x.dtype)))
    gradients = jnp.where(is_free(problem)[None, :], jnp.concatenate(parts), 0)
    values = one_sided(problem, x, rows)
    return Model(x, values, gradients, jnp.ones_like(values), rows, jacobian)


def one_sided(problem: Problem, x: Array, rows: Array) -> Array:
    """The one-sided rows. A missing bound is the constant -1, which never binds."""
    parts = [rows, -problem.split(rows)[2]]
    for sign, bound, present in _bounds(problem):
        parts.append(jnp.where(present, sign * (x - bound), -1))
    return jnp.concatenate(parts)


def floored(values: Array) -> Array:
    """A floor under rows padded with a huge negative number, so that their squares stay finite."""
    return jnp.maximum(values, -(float(jnp.finfo(values.dtype).max) ** 0.5))


def count(problem: Problem) -> int:
    """The number of one-sided rows."""
    return problem.n_rows + problem.n_eq + problem.n * len(_bounds(problem))


def is_component(problem: Problem) -> Array:
    return jnp.arange(count(problem)) < problem.n_components


def is_bound(problem: Problem) -> Array:
    return jnp.arange(count(problem)) >= problem.n_rows + problem.n_eq


def is_free(problem: Problem) -> Array:
    if problem.lower is None or problem.upper is None:
        return jnp.ones(problem.n, bool)
    return jnp.broadcast_to(problem.lower < problem.upper, (problem.n,))


def first_multipliers(problem: Problem, rows: Array) -> Array:
    """Those of the warm start, if there is one and they are usable."""
    cold, warm = on_leader(problem, rows), problem.warm_multipliers
    if warm is None:
        return cold
    warm = jnp.concatenate([warm, -problem.split(warm)[2]])
    warm = clipped(jnp.pad(warm, (0, cold.size - warm.size)), is_component(problem))
    usable = jnp.all(jnp.isfinite(warm)) & jnp.any(warm[: problem.n_components] > 0)
    return select(usable & problem.is_warm, warm, cold)


def on_leader(problem: Problem, rows: Array) -> Array:
    """The multipliers that put all the weight on the largest component."""
    leader = jnp.argmax(rows[: problem.n_components])
    return (jnp.arange(count(problem)) == leader).astype(rows.dtype)


def clipped(multipliers: Array, is_objective: Array) -> Array:
    """Multipliers without their negative entries, and with component weights that sum to 1."""
    positive = jnp.maximum(multipliers, 0)
    total = jnp.sum(jnp.where(is_objective, positive, 0))
    return positive / jnp.where(total > 0, total, 1)


def stacked(problem: Problem, multipliers: Array) -> Array:
    """One-sided multipliers, stacked like the problem's own rows. Those of bounds drop out."""
    negated = multipliers[problem.n_rows : problem.n_rows + problem.n_eq]
    return multipliers[: problem.n_rows] - jnp.pad(negated, (problem.n_rows - problem.n_eq, 0))


def _bounds(problem: Problem) -> list[tuple[int, Array, Array]]:
    """For each side that has bounds: its sign, the bounds, and which of them are rows."""
    sides = ((-1, problem.lower), (1, problem.upper))
    return [
        (sign, bound, jnp.isfinite(bound) & is_free(problem))
        for sign, bound in sides
        if bound is not None
    ]
