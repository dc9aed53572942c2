"""The inequalities that the barrier holds, and the state of the method.

Each has a slack and a dual, stacked in one vector of three parts:

    components    f_i(x) <= t    t is the level that the method lowers
    sides         g_j(x) <= u    g is (c, h, -h), scaled; the level u is driven to zero
    bounds        lower <= x <= upper

The two levels move with x, so every point within the bounds is interior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.stacks import cut, join
from ..._model.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Iterate:
    """A primal-dual point. The levels are kept as differences, which rounding does not blur."""

    x: Array
    rows: Array
    lift: Array  # t - max f
    headroom: Array  # u - max(0, max g)
    duals: Array
    scales: Array  # what turns (c, h, -h) into g


class Memory(NamedTuple):
    """What one step passes to the next, besides the iterate."""

    retreat: Array  # the point to fall back towards if the derivatives are not finite
    direction: Array  # the last Newton direction
    stretch: Array  # how far beyond the Newton step the last step went
    damping: Array  # the shift that the searches ask for
    convexity: Array  # the last shift that the inertia asked for
    proximity: Array  # the fading weight that keeps the first steps near the start
    least_variation: Array  # of the Lagrangian, which is about the objective's own
    precise: Array  # whether the Newton matrix needs a second factorisation
    settled: Array  # steps in a row with the gap below the tolerance
    kicks: Array  # pushes off saddle points so far
    levelled: Array  # whether the sides share one scale, to minimise the plain violation


class Barrier:
    """The layout of the slacks and duals of a problem."""

    def __init__(self, problem: Problem):
        self.problem = problem
        self.n_components = problem.n_components
        self.n_sides = problem.n_ineq + 2 * problem.n_eq
        candidates = (problem.lower, -1.0), (problem.upper, 1.0)
        self._bounds = [(bound, sign) for bound, sign in candidates if bound is not None]
        self.fixed: Array | bool = False
        if problem.lower is not None and problem.upper is not None:
            room = problem.upper - problem.lower
            self.fixed = jnp.isfinite(room) & (room <= 8 * self.eps * jnp.abs(problem.upper))
        self._finite = [jnp.isfinite(b) & ~jnp.asarray(self.fixed) for b, _ in self._bounds]
        general = self.n_components + self.n_sides
        self.count = sum((jnp.sum(f, dtype=problem.dtype) for f in self._finite), start=general)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.problem.dtype).eps)

    def split(self, stacked: Array) -> tuple[Array, Array, Array]:
        return cut(stacked, self.n_components, self.n_sides)

    def only_present(self, stacked: Array) -> Array:
        """`stacked`, with zeros for the bounds that are infinite or that fix their variable."""
        if not self._bounds:
            return stacked
        general = jnp.ones(self.n_components + self.n_sides, bool)
        return jnp.where(join([general, *self._finite]), stacked, 0)

    def sides(self, rows: Array, mirror: float = -1) -> Array:
        """(c, h, -h), from anything stacked like the problem's rows."""
        _, c, h = self.problem.split(rows)
        return join([c, h, mirror * h])

    def multipliers(self, duals: Array, scales: Array) -> Array:
        """One multiplier for each of the problem's rows."""
        weights, of_sides, _ = self.split(duals)
        of_ineq, above, below = cut(of_sides * scales, self.problem.n_ineq, self.problem.n_eq)
        return join([weights, of_ineq, above - below])

    def slacks(self, iterate: Iterate) -> Array:
        f, g = self.split_rows(iterate.rows, iterate.scales)
        of_components = iterate.lift + (jnp.max(f) - f)
        of_sides = iterate.headroom + (jnp.max(g, initial=0) - g)
        return join([of_components, of_sides, *self.bound_slacks(iterate.x)])

    def split_rows(self, rows: Array, scales: Array) -> tuple[Array, Array]:
        """f and g, from anything stacked like the problem's rows."""
        return rows[: self.n_components], scales * self.sides(rows)

    def bound_slacks(self, x: Array) -> list[Array]:
        pairs = zip(self._bounds, self._finite, strict=True)
        return [jnp.where(finite, sign * (bound - x), 1) for (bound, sign), finite in pairs]

    def bound_rates(self, dx: Array) -> list[Array]:
        """How fast a move along `dx` nears each bound."""
        pairs = zip(self._bounds, self._finite, strict=True)
        return [jnp.where(finite, sign * dx, 0) for (_, sign), finite in pairs]

    def per_variable(self, stacked: Array, signed: bool) -> Array | float:
        """The sum of each variable's entries for its bounds; if `signed`, upper minus lower."""
        parts = self.split(stacked)[2].reshape(len(self._bounds), self.problem.n)
        signs = (sign if signed else 1.0 for _, sign in self._bounds)
        return sum((sign * parts[index] for index, sign in enumerate(signs)), start=0.0)

    def confine(self, trial: Array, margins: list[Array]) -> Array:
        """`trial`, kept at least `margins` from the bounds, and never on one by rounding."""
        smallest = float(jnp.finfo(trial.dtype).tiny) ** 0.4
        for (bound, sign), finite, margin in zip(self._bounds, self._finite, margins, strict=True):
            edge = bound - sign * jnp.maximum(margin, self.eps * jnp.abs(bound) + smallest)
            trial = jnp.where(finite & (sign * (trial - edge) > 0), edge, trial)
        return self.problem.clip(trial) if len(self._bounds) == 2 else trial


def unit(x: Array) -> Array:
    """The length against which a move in each variable is long or short."""
    return jnp.maximum(jnp.abs(x), 1)


def natural_scales(barrier: Barrier, rows: Array, reach: Array) -> Array:
    """Scales under which each side and its change over a unit move are at most 1."""
    sizes = barrier.sides(reach + jnp.abs(rows), mirror=1)
    return jnp.where(jnp.isfinite(sizes) & (sizes > 0), 1 / sizes, 1)
