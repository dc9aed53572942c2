"""The Newton system of the barrier problem: one factorisation, several right-hand sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.stacks import join
from .banded import BandedModel
from .barrier import Barrier, Iterate, Memory
from .dense import DenseModel, Stiffness

Model = DenseModel | BandedModel

# Shifts are relative to the metric. Below this one, negative curvature is taken for rounding.
NEGLIGIBLE_SHIFT = 1e-5
_FIRST_SHIFT = 1e-3
_LARGEST_SHIFT = 1e10


class Direction(NamedTuple):
    """A change in x, in the two levels, and in every slack and dual."""

    x: Array
    t: Array
    u: Array
    slacks: Array
    duals: Array


class NewtonSystem:
    """The linearised conditions `slack * dual = target` and stationarity, levels eliminated.

    Attributes:
        shift: The multiple of the metric that made the matrix positive definite.
        indefinite: Whether the matrix needed more of it than the damping gave.
        is_valid: False if no shift would do, as when a derivative is NaN.
    """

    def __init__(
        self,
        barrier: Barrier,
        model: Model,
        iterate: Iterate,
        slacks: Array,
        level_stiffness: Array,
    ):
        self._barrier, self._model, self._scales = barrier, model, iterate.scales
        self._slacks, self._duals = slacks, iterate.duals
        self._stiffness = iterate.duals / slacks
        of_components, of_sides, _ = barrier.split(self._stiffness)
        self._level_stiffness = level_stiffness
        self._totals = jnp.sum(of_components), jnp.sum(of_sides) + level_stiffness
        none_f, none_g = jnp.zeros_like(of_components), jnp.zeros_like(of_sides)
        mean_component = self._pull(join([of_components, none_g])) / self._totals[0]
        mean_side = jnp.zeros_like(mean_component)
        if barrier.n_sides:
            mean_side = self._pull(join([none_f, of_sides])) / self._totals[1]
        parts = Stiffness(
            of_components, mean_component, of_sides, iterate.scales, level_stiffness, mean_side
        )
        self._matrix = model.newton_matrix(barrier, parts)

    def factor(self, metric: Array, proximal: Array, memory: Memory, live: Array) -> None:
        """Raise the shift until a Cholesky factor exists: failure is the test of inertia."""
        barrier = self._barrier
        base = barrier.per_variable(self._stiffness, signed=False) + proximal
        base += jnp.where(barrier.fixed, barrier.eps**-2, 50 * barrier.eps) * metric
        # Near the end, damping would hide a saddle, and an old shift would feign one.
        settled = memory.settled > 0
        first = jnp.where(settled, jnp.minimum(memory.damping, NEGLIGIBLE_SHIFT), memory.damping)
        resume = jnp.where(memory.convexity > 0, memory.convexity / 3, _FIRST_SHIFT)

        def attempt(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            _, _, shift = carry
            following = jnp.maximum(4 * shift, jnp.maximum(resume, barrier.eps))
            stop_by = settled & (shift < NEGLIGIBLE_SHIFT)
            following = jnp.where(stop_by, jnp.minimum(following, NEGLIGIBLE_SHIFT), following)
            return self._matrix.factor(base + shift * metric), shift, following

        def failed(carry: tuple[Any, Array, Array]) -> Array:
            factor, shift, _ = carry
            return (shift < 0) | (live & ~factor.is_valid & (shift < _LARGEST_SHIFT))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._matrix.factor, base))
        factor, self.shift, _ = lax.while_loop(
            failed, attempt, (blank, -jnp.ones_like(first), first)
        )
        self.indefinite, self.is_valid = self.shift > first, factor.is_valid
        sharpen = lambda factor: self._matrix.sharpen(factor, base + self.shift * metric)
        self._blunt_factor = factor
        self._factor = repeat(jnp.where(live & memory.precise, 1, 0), sharpen, factor)

    def toward(self, target: Array | float, u_change: Array) -> Direction:
        """The Newton step to `slack * dual = target` and to u changed as asked, if it can be."""
        of_sides = self._barrier.split(self._duals)[1]
        pull = self._barrier.only_present(target / self._slacks)
        step = self._solve(pull, -1, self._level_stiffness * u_change - jnp.sum(of_sides), 0)
        return step._replace(duals=step.duals - self._duals)

    def correction(self, products: Array, curving: Array, push: Array | float) -> Direction:
        """The step that cancels second-order errors in `slack * dual` and in the rows."""
        step = self._solve((self._duals * curving - products) / self._slacks, 0, 0, push)
        return step._replace(slacks=step.slacks - curving)

    def refine(self, duals: Array) -> Array:
        """Duals with a smaller residual of stationarity, at the same x."""
        # The sharp factor would go far along nearly null directions, and the rounding error of
        # so long a move is what spoils the duals.
        none, push = jnp.zeros_like(duals), -self._residual(duals)
        return duals + self._solve(none, 0, 0, push, self._blunt_factor).duals

    def needs_precision(self, step: Direction) -> Array:
        """Whether the jitter of the factorisation took a noticeable part in `step`."""
        work = self.work(step) + jnp.abs(jnp.sum(step.x * self._model.bend(step.x)))
        return jnp.sum(self._matrix.jitter * step.x**2) > 1e-4 * work

    def work(self, step: Direction) -> Array:
        return jnp.sum(self._stiffness * step.slacks * step.slacks)

    def rates(self, dx: Array) -> Array:
        """How fast a move along `dx` raises each component and side, and nears each bound."""
        f, g = self._barrier.split_rows(self._model.push(dx), self._scales)
        return join([f, g, *self._barrier.bound_rates(dx)])

    def _solve(
        self, pull: Array, on_t: Any, on_u: Any, push: Array | float, factor: Any = None
    ) -> Direction:
        barrier, factor = self._barrier, self._factor if factor is None else factor
        pull_f, pull_g, pull_b = barrier.split(pull)
        stiff_f, stiff_g, _ = barrier.split(self._stiffness)
        # The levels' own changes if x stood still.
        t = (jnp.sum(pull_f) + on_t) / self._totals[0]
        u = (jnp.sum(pull_g) + on_u) / self._totals[1]
        at_rest = join([pull_f - stiff_f * t, pull_g - stiff_g * u, pull_b])
        dx = factor.solve(push - self._residual(at_rest))
        rate_f, rate_g, rate_b = barrier.split(self.rates(dx))
        t += jnp.sum(stiff_f * rate_f) / self._totals[0]
        u += jnp.sum(stiff_g * rate_g) / self._totals[1]
        slacks = join([t - rate_f, u - rate_g, -rate_b])
        return Direction(dx, t, u, slacks, pull - self._stiffness * slacks)

    def _pull(self, duals: Array) -> Array:
        return self._model.pull(self._barrier.multipliers(duals, self._scales))

    def _residual(self, duals: Array) -> Array:
        return self._pull(duals) + self._barrier.per_variable(duals, signed=True)


def repeat(count: Array, function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` `count` times. Unlike a `cond`, it is free under `vmap` if none need it."""
    body = lambda carry: (carry[0] - 1, function(carry[1]))
    return lax.while_loop(lambda carry: carry[0] > 0, body, (count, value))[1]
