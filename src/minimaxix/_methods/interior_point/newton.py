"""The Newton system of the barrier problem: one factorisation, several right-hand sides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt.inertia import correct_inertia
from ..._kkt.protocol import Form, System
from ..._linalg.stacks import join
from .barrier import Barrier, Memory
from .scaling import Scaled

# Shifts are multiples of the metric. Below this one, negative curvature is taken for rounding.
NEGLIGIBLE_SHIFT = 1e-5
# Inertia correction, as in Waechter and Biegler (2006): the first shift, its growth, its decay
# from one step to the next, and where to give up.
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFT_DECAY, _LARGEST_SHIFT = 1e-3, 4, 3, 1e10
# While the penalty term dominates F, a proximal term of this many times mu keeps x from drifting.
_RESTORATION_PROXIMAL = 10
# If x grows beyond its start, F is rounded more coarsely. The model counts that this many times,
# and more between these numbers of variables, as the rounding of a sum grows with their root.
_ROUNDING_PENALTY, _FEW, _MANY = 8, 10, 40


class Direction(NamedTuple):
    """A change in x, in the levels (t, or t and u), and in every slack and dual."""

    x: Array
    levels: Array
    slacks: Array
    duals: Array


class NewtonSystem:
    """The linearised conditions `slack * dual = target` and stationarity, factored.

    Attributes:
        metric: The diagonal that a shift multiplies, and that measures a step.
        shift: The multiple of the metric that made the matrix positive definite.
        damping: The diagonal that regularises the matrix: the shift and the proximal terms.
        is_indefinite: Whether the matrix needed more shift than the line searches asked for.
        is_valid: False if no shift would do, as when a derivative is NaN.
    """

    def __init__(
        self,
        barrier: Barrier,
        system: System,
        point: Scaled,
        memory: Memory,
        on_u: Array,
        live: Array,
        is_needless: Array | bool,
    ):
        self._barrier, self._point, self._on_u = barrier, point, on_u
        problem, scales, mu = barrier.problem, point.scales, point.mu
        self.weights = point.iterate.duals / point.slacks
        # The barrier parameter gives a curvature to a variable that has none of its own.
        barrier_term = jnp.where(scales.variation > 0, jnp.minimum(mu, scales.variation), mu)
        # A metric that is isotropic in the units follows curved valleys best. Once the gap is
        # closed, each variable has its own, so that a stiff one hides no other's saddle.
        isotropic = scales.variation / problem.n / scales.unit**2
        # Curvature too weak to change F over a unit move then needs only a negligible shift.
        own = scales.stiffness + point.resolution / NEGLIGIBLE_SHIFT / scales.unit**2
        self.metric = jnp.where(point.is_settled, own, isotropic) + barrier_term / scales.unit**2
        # The barrier pushes away a variable that only inactive rows use. A proximal term of equal
        # strength limits that to a unit a step, or to as far as the rows are linear.
        is_shared = problem.n > problem.n_rows  # the total force on all variables is only the gap
        strength = barrier_term * (problem.n_rows / problem.n) if is_shared else barrier_term
        proximal = strength / memory.trust**2
        if barrier.n_constraints:
            may_drift = point.penalty_dominates & (scales.slope > 0)
            proximal += jnp.where(may_drift, _RESTORATION_PROXIMAL * mu, 0)
        proximal /= scales.unit**2
        # Large terms that cancel raise F by their rounding, so growth of x is penalised.
        times = _ROUNDING_PENALTY * (min(max(problem.n, _FEW), _MANY) / _FEW) ** 0.5
        rounding = times * problem.eps * point.estimate.measures.slopes
        rounding *= rounding / point.gap
        x = point.iterate.x
        self._force = rounding * (jnp.clip(memory.start, jnp.minimum(x, 0), jnp.maximum(x, 0)) - x)
        diagonal = barrier.per_variable(self.weights, signed=False) + proximal + rounding
        if barrier.fixed is not False:
            diagonal += jnp.where(barrier.fixed, problem.eps**-2, 0) * self.metric

        ties, anchors = [jnp.asarray(problem.is_component, problem.dtype)], [jnp.zeros_like(on_u)]
        if barrier.n_constraints:
            ties.append(jnp.pad(point.iterate.widths, (barrier.n_components, 0)))
            anchors.append(on_u)
        form = Form(self.weights[: problem.n_rows], jnp.stack(ties), jnp.stack(anchors), diagonal)
        first = jnp.where(memory.convexity > 0, memory.convexity / _SHIFT_DECAY, _FIRST_SHIFT)
        first = jnp.where(point.is_settled, jnp.minimum(first, NEGLIGIBLE_SHIFT), first)
        first = jnp.maximum(first, problem.eps)
        raised = lambda shift: jnp.maximum(_SHIFT_GROWTH * shift, first)
        self._factor, self.shift = correct_inertia(
            system, form, self.metric, memory.damping, raised, _LARGEST_SHIFT, live, is_needless
        )
        self.is_indefinite, self.is_valid = self.shift > memory.damping, self._factor.is_definite
        self.damping = self.shift * self.metric + proximal + rounding

    def toward(self, target: Array | float, u_change: Array) -> Direction:
        """The Newton step to `slack * dual = target` and to u changed as asked, if it can be."""
        point, on_levels = self._point, [-jnp.ones_like(self._on_u)]
        if self._barrier.n_constraints:
            on_levels.append(self._on_u * u_change - point.penalty)
        duals = self._barrier.only_present(target / point.slacks)
        step = self._solve(duals, jnp.stack(on_levels), self._force)
        return step._replace(duals=step.duals - point.iterate.duals)

    def correction(self, products: Array | float, rises: Array, force: Array) -> Direction:
        """The step that cancels second-order errors in `slack * dual` and in the rows."""
        on_levels = jnp.zeros(1 + bool(self._barrier.n_constraints), force.dtype)
        duals = (self._point.iterate.duals * rises - products) / self._point.slacks
        step = self._solve(duals, on_levels, force)
        return step._replace(slacks=step.slacks - rises)

    def _solve(self, duals: Array, on_levels: Array, force: Array | float) -> Direction:
        """The step, given what the duals would become if no slack changed."""
        barrier, problem = self._barrier, self._barrier.problem
        on_x = jnp.zeros_like(self.metric) + force - barrier.per_variable(duals, signed=True)
        move = self._factor.solve(on_x, on_levels, -duals[: problem.n_rows])
        slacks = -join([move.rows, *barrier.bound_rates(move.x)])
        return Direction(move.x, move.levels, slacks, duals - self.weights * slacks)
