"""The sub-feasible method of Jian, Ma and Zhang (2023). Equation numbers are the paper's."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import matvec
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..common import curvature, rows, search, settings, working_set
from ..common.rows import Model
from ..protocol import Method

_PUBLISHED_STOP = 1e-5  # on rho


class State(NamedTuple):
    x: Array
    rows: Array
    memory: curvature.Memory
    epsilon: Array
    rho: Array  # of the last step


class Position(NamedTuple):
    """Where each row stands."""

    top: Array  # l
    others: Array  # the components but l
    violation: Array  # phi
    gaps: Array  # f-bar


class Direction(NamedTuple):
    d: Array
    multipliers: Array  # of the first system, with the leader's
    total: Array  # their sum, without the leader's
    rho: Array


@dataclass(frozen=True, kw_only=True)
class SubFeasible(Method):
    """Quasi-strongly sub-feasible directions by two linear systems (Jian, Ma and Zhang 2023).

    It takes inequalities and bounds, and any start. The number of satisfied constraints never
    falls, and from the first feasible point on, x stays feasible and F falls.
    docs/methods/sub-feasible.md gives the equations.

    Attributes:
        hessian: `"exact"`, from JAX and made positive definite, or Powell's damped `"bfgs"`.
        sufficient_decrease: alpha, the share of the predicted fall that a step must achieve.
        backtrack_factor: beta, the factor by which a rejected step shrinks.
        correction_weight: sigma, the weight of the second system's direction.
        step_exponent: xi. The direction is scaled by this power of the optimality measure rho.
        violation_weight: r, how hard the direction pushes against a violation.
        working_radius: epsilon, the largest gap at which a row is taken into account.
        rules: `"published"` leaves out the corrections to the rules; see `as_published`.

    Examples:
        >>> import minimaxix as mx
        >>> problem = mx.problems.get("jian_p3")
        >>> sol = mx.solve(problem.fun, problem.x0, ineq=problem.ineq, method=mx.SubFeasible())
        >>> bool(sol.success), round(float(sol.value), 1)
        (True, -44.0)
    """

    hessian: curvature.Hessian = "exact"
    sufficient_decrease: float = 0.5
    backtrack_factor: float = 0.5
    correction_weight: float = 0.19
    step_exponent: float = 0.01
    violation_weight: float = 12.0
    working_radius: float = 10.0
    rules: Literal["corrected", "published"] = "corrected"

    patience: ClassVar[int] = 60

    def __post_init__(self) -> None:
        settings.check_choice(self, "hessian", "exact", "bfgs")
        settings.check_range(self, "sufficient_decrease", 0, 1)
        settings.check_range(self, "backtrack_factor", 0, 1)
        settings.check_range(self, "correction_weight", 0, 0.5)
        settings.check_range(self, "step_exponent", 0)
        settings.check_range(self, "violation_weight", 0)
        settings.check_range(self, "working_radius", 0)
        settings.check_choice(self, "rules", "corrected", "published")

    @classmethod
    def as_published(cls) -> "SubFeasible":
        """The printed rules, parameters and stopping test."""
        return cls(hessian="bfgs", rules="published")

    def check(self, problem: Problem) -> None:
        settings.refuse_equalities(self, problem)
        super().check(problem)

    def default_tol(self, dtype: Any) -> float:
        return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4

    def default_max_steps(self, dtype: Any) -> int:
        return 2000

    def init(self, problem: Problem, x: Array) -> State:
        values = problem.rows(x)
        weights = rows.first_multipliers(problem, values)
        memory = curvature.first_memory(self.hessian, x, weights, scaled=self.rules == "corrected")
        radius = jnp.asarray(self.working_radius, x.dtype)
        return State(x, values, memory, radius, radius)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        jacobian = problem.jacobian(state.x)
        model = rows.linearise(problem, state.x, state.rows, jacobian)
        metric = curvature.metric(problem, model, state.memory)
        if self.rules == "corrected":
            units = rows.natural_units(model, rows.is_component(problem), metric.falls(model))
            model = rows.balanced(problem, model.measured_in(units), state.memory.weights)

        at, root = _position(problem, model), metric.root * jnp.sqrt(model.units[0])
        system, epsilon = self._factorise(problem, model, at, root, state)
        direction = self._direction(model, at, root, system)
        trial = self._search(problem, model, at, state.rows, direction)

        multipliers = model.to_user(direction.multipliers)
        memory = curvature.remember(
            model, rows.clipped(multipliers, rows.is_component(problem)), metric.estimate
        )
        stalled = ~trial.accepted
        if self.rules == "published":
            stalled |= direction.rho < _PUBLISHED_STOP
        multipliers = rows.stacked(problem, multipliers)
        report = Report(state.x, state.rows, multipliers, jacobian, stalled=stalled)
        return State(trial.x, trial.rows, memory, epsilon, direction.rho), report

    def _factorise(
        self, problem: Problem, model: Model, at: Position, root: Array, state: State
    ) -> tuple[working_set.System, Array]:
        """The matrix (2.10) on the working set, and the next epsilon."""
        near = at.gaps <= jnp.minimum(state.epsilon, state.rho)  # (2.2)-(2.4)
        near = near.at[at.top].set(False) & problem.live
        columns = working_set.differences(model.gradients, at.top, at.others)  # (2.6)
        slots = working_set.capacity(problem)
        shifts, epsilon = at.gaps, state.epsilon
        if self.rules == "published":
            pivots = working_set.choose(columns, jnp.zeros_like(shifts), at.gaps, near, slots)
            large = jnp.sum(pivots.log_determinants()) >= jnp.log(epsilon)
            regular = large & (pivots.size == jnp.sum(near & jnp.any(columns != 0, axis=1)))
            shifts = jnp.where(regular, 0, shifts)  # (2.7)
            epsilon = jnp.where(regular, epsilon, epsilon / 2)  # (2.37)
        return working_set.factorise(columns @ root, shifts, at.gaps, near, slots), epsilon

    def _direction(
        self, model: Model, at: Position, root: Array, system: working_set.System
    ) -> Direction:
        gradient, sigma = model.gradients[at.top] @ root, self.correction_weight
        d0, first = system.solve(-gradient, jnp.zeros_like(at.gaps))  # (2.15)
        multipliers, total = working_set.with_leader(first, at.top, at.others), jnp.sum(first)
        omega = jnp.sum(jnp.maximum(-first, first * at.gaps))  # (2.16)
        omega_bar = jnp.maximum(-multipliers[at.top], 0)
        rho = jnp.abs(gradient @ d0) + omega + omega_bar**2 + at.violation
        rho /= 1 + jnp.abs(total)  # (2.17)
        damping = rho**self.step_exponent
        mu = jnp.where(first < 0, -1, at.gaps) - rho + jnp.where(at.others, omega_bar, 0)
        mu = damping * mu - self.violation_weight * at.violation  # (2.19)
        d1, _ = system.solve(jnp.zeros_like(gradient), mu)  # (2.18)
        d = (1 - sigma) * damping * d0 + sigma * d1  # (2.20)
        return Direction(matvec(root, d), multipliers, total, rho)

    def _search(
        self, problem: Problem, model: Model, at: Position, own: Array, direction: Direction
    ) -> search.Trial:
        alpha, sigma, r = self.sufficient_decrease, self.correction_weight, self.violation_weight
        rho, phi, m = direction.rho, at.violation, problem.n_components
        damping = rho**self.step_exponent
        # Along d, tied components have at most the slope rise - fall, and tied constraints -push.
        fall, rise = sigma * rho * damping, sigma * phi * (damping + r * direction.total)  # (2.23)
        push = fall + sigma * r * phi  # (2.25)
        d, first, noise = direction.d, jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype)
        if self.rules == "corrected":
            is_component = rows.is_component(problem)
            promised = jnp.where(is_component, rise - fall, -push)
            slack = (1 - alpha) / 2 * jnp.where(is_component, fall, push)
            # Dependent ties can make the two promises contradict each other. While x is
            # infeasible, the constraints then keep theirs, and F may rise as fast as it does.
            yields = is_component & (phi > 0)
            d = search.mend(problem, model, d, jnp.where(yields, jnp.inf, at.gaps), promised, slack)
            tied = yields & search.is_tied(model, d, at.gaps)
            rise = jnp.max(matvec(model.gradients, d) + fall, where=tied, initial=rise)
            first, noise = search.safe_length(model.x, d), model.noise(at.top)

        def accepts(trial: search.Trial) -> Array:
            t, f, c = trial.length, trial.values[:m], trial.values[m:]
            ceiling = jnp.maximum(0, phi - alpha * t * push)
            enters = (phi > 0) & (t == first) & jnp.all(c <= 0)
            low = jnp.max(f) <= model.values[at.top] + t * (rise - alpha * fall) + noise  # (2.34)
            nearer = jnp.all(c <= ceiling)  # (2.35)
            keeps_count = jnp.sum(c <= 0) >= jnp.sum(model.values[m:] <= 0)  # (2.36)
            return enters | (low & nearer & keeps_count)

        return search.backtrack(problem, model, own, d, accepts, self.backtrack_factor, first)


def _position(problem: Problem, model: Model) -> Position:
    values, is_component = model.values, rows.is_component(problem)
    top, others = working_set.leader(values, is_component)
    violation = jnp.max(values[problem.n_components :], initial=0)
    level = jnp.where(is_component, values[top], jnp.where(values > 0, violation, 0))
    return Position(top, others, violation, level - values)  # (2.8)
