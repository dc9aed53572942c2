"""The inequalities that the barrier holds, and the state of the method.

Each has a slack and a dual, stacked in one vector of three parts:

    components     f_i(x) <= t              t is the epigraph variable, which the method lowers
    constraints    g_j(x) <= width_j * u    g is (c, h, -h); the elastic variable u falls to zero
    bounds         lower <= x <= upper

The two *levels* t and u move with x, so every point within the bounds is interior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.stacks import cut, join
from ..._model.problem import Problem
from ..._optimality.measures import smallest_slack

# Bounds within this many machine epsilons of each other fix their variable.
_TOUCHING = 8


class Iterate(NamedTuple):
    """A primal-dual point. The levels are stored as differences, which keep their digits."""

    x: Array
    duals: Array
    epigraph_slack: Array  # t - max f
    elastic_slack: Array  # u - max(0, max g / width)
    widths: Array
    tried: Any = None  # with working sets, the last trial point and `all_outputs` there


class Memory(NamedTuple):
    """What one step passes to the next, besides the iterate."""

    start: Array
    fallback: Array  # the point to go back towards if the derivatives are not finite
    direction: Array  # the last Newton direction
    stretch: Array  # the last step as a multiple of Newton's; zero if it was rejected
    damping: Array  # the shift that the line searches ask for
    convexity: Array  # the last shift that the inertia asked for
    trust: Array  # for each variable, over how many units the rows have proved nearly linear
    least_variation: Array  # the least `Scales.variation` so far, which estimates F's own
    is_first: Array
    is_restoring: Array  # whether the constraints share one width, to minimise the violation


class Barrier:
    """The layout of the slacks and duals of a one-sided problem."""

    def __init__(self, problem: Problem):
        self.problem = problem
        self.n_components = problem.n_components
        self.n_constraints = problem.n_ineq + problem.n_eq
        self.fixed: Array | bool = False
        if problem.lower is not None and problem.upper is not None:
            room, least = problem.upper - problem.lower, _TOUCHING * problem.eps
            self.fixed = jnp.isfinite(room) & (room <= least * jnp.abs(problem.upper))
        # For each side that has bounds: the bounds, their sign, and which of them have a slack.
        self._bounds = [
            (bound, sign, jnp.isfinite(bound) & ~jnp.asarray(self.fixed))
            for bound, sign in ((problem.lower, -1.0), (problem.upper, 1.0))
            if bound is not None
        ]
        present = (jnp.sum(finite, dtype=problem.dtype) for _, _, finite in self._bounds)
        self.count = sum(present, start=problem.n_rows)

    def split(self, stacked: Array) -> tuple[Array, Array, Array]:
        return cut(stacked, self.n_components, self.n_constraints)

    def only_present(self, stacked: Array) -> Array:
        """`stacked`, with zeros for the bounds that are infinite or that fix their variable."""
        if not self._bounds:
            return stacked
        of_bounds = (finite for _, _, finite in self._bounds)
        return jnp.where(join([jnp.ones(self.problem.n_rows, bool), *of_bounds]), stacked, 0)

    def multipliers(self, duals: Array) -> Array:
        """One for each row. An equality has the net of its two duals, on the row of h."""
        weights, of_ineq, of_eq = self.problem.split(duals[: self.problem.n_rows])
        above, below, _ = cut(of_eq, len(of_eq) // 2, len(of_eq) // 2)
        return join([weights, of_ineq, above - below, jnp.zeros_like(below)])

    def violation(self, rows: Array, widths: Array) -> Array:
        """The least elastic variable under which all constraints hold."""
        return jnp.max(self.split(rows)[1] / widths, initial=0)

    def slacks(self, iterate: Iterate, rows: Array, value: Array) -> Array:
        f, g, _ = self.split(rows)
        below = self.violation(rows, iterate.widths) - g / iterate.widths
        of_constraints = iterate.widths * (iterate.elastic_slack + below)
        of_components = iterate.epigraph_slack + (value - f)
        return join([of_components, of_constraints, *self.bound_slacks(iterate.x)])

    def bound_slacks(self, x: Array) -> list[Array]:
        return [jnp.where(finite, sign * (bound - x), 1) for bound, sign, finite in self._bounds]

    def bound_rates(self, dx: Array) -> list[Array]:
        """How fast a move along `dx` nears each bound."""
        return [jnp.where(finite, sign * dx, 0) for _, sign, finite in self._bounds]

    def per_variable(self, stacked: Array, signed: bool) -> Array | float:
        """The sum of each variable's entries for its bounds; if `signed`, upper minus lower."""
        parts = self.split(stacked)[2].reshape(len(self._bounds), self.problem.n)
        signs = (sign if signed else 1.0 for _, sign, _ in self._bounds)
        return sum((sign * parts[index] for index, sign in enumerate(signs)), start=0.0)

    def confine(self, trial: Array, margins: list[Array]) -> Array:
        """`trial`, kept at least `margins` from the bounds, and never on one by rounding."""
        eps, smallest = self.problem.eps, smallest_slack(self.problem)
        for (bound, sign, finite), margin in zip(self._bounds, margins, strict=True):
            rounding = eps / 2 * jnp.abs(bound) * (1 + eps) + smallest
            edge = bound - sign * jnp.maximum(margin, rounding)
            trial = jnp.where(finite & (sign * (trial - edge) > 0), edge, trial)
        return self.problem.clip(trial) if len(self._bounds) == 2 else trial

    def advance(self, x: Array, target: Array, kept: Array | float) -> Array:
        """`target`, but with at least the share `kept` of the slack that x has to each bound."""
        return self.confine(target, [kept * slack for slack in self.bound_slacks(x)])
