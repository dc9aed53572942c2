"""The generalised gradient projection of Ma, Zhang and Liu (2017), with its equation numbers."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import vecmat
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
    radius: Array
    searching: Array  # the last step was looking for a feasible point


class Roles(NamedTuple):
    """Which rows a step minimises the maximum of, and which it keeps at most zero."""

    objective: Array
    constraint: Array
    top: Array  # l
    others: Array  # the objective rows but l


class Direction(NamedTuple):
    d: Array
    multipliers: Array  # mu, with the leader's
    gaps: Array
    rho: Array
    rate: Array  # varrho: F and the active constraints fall at least this fast


@dataclass(frozen=True, kw_only=True)
class GradientProjection(Method):
    """Feasible descent along an explicit projection of the gradient (Ma, Zhang and Liu 2017).

    It takes inequalities and bounds, and forms no Hessian. From an infeasible start it first
    minimises the largest inequality; from the first feasible point on, x stays feasible and F
    falls. docs/methods/gradient-projection.md gives the equations.

    Attributes:
        sufficient_decrease: alpha, the share of the predicted fall that a step must achieve.
        backtrack_factor: beta, the factor by which a rejected step shrinks.
        working_radius: epsilon, the largest gap at which a row is taken into account.
        gap_exponent: p. This power of a row's gap weakens its part in the projection.
        step_exponent: xi. The direction is scaled by this power of the optimality measure rho.
        rules: `"published"` leaves out the corrections to the rules; see `as_published`.

    Examples:
        >>> import minimaxix as mx
        >>> problem, method = mx.problems.get("jian_p3"), mx.GradientProjection()
        >>> sol = mx.solve(problem.fun, problem.x0, ineq=problem.ineq, method=method)
        >>> bool(sol.success), round(float(sol.value), 1)
        (True, -44.0)
    """

    sufficient_decrease: float = 0.4
    backtrack_factor: float = 0.4
    working_radius: float = 7.0
    gap_exponent: float = 1.0
    step_exponent: float = 0.01
    rules: Literal["corrected", "published"] = "corrected"

    patience: ClassVar[int] = 100

    def __post_init__(self) -> None:
        settings.check_range(self, "sufficient_decrease", 0, 1)
        settings.check_range(self, "backtrack_factor", 0, 1)
        settings.check_range(self, "working_radius", 0)
        settings.check_range(self, "gap_exponent", 1, closed=True)
        settings.check_range(self, "step_exponent", 0)
        settings.check_choice(self, "rules", "corrected", "published")

    @classmethod
    def as_published(cls) -> "GradientProjection":
        """The printed rules, parameters and stopping test."""
        return cls(step_exponent=0.2, rules="published")

    def check(self, problem: Problem) -> None:
        settings.refuse_equalities(self, problem)
        super().check(problem)

    def default_tol(self, dtype: Any) -> float:
        return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4

    def default_max_steps(self, dtype: Any) -> int:
        return 150 if self.rules == "published" else 5000

    def init(self, problem: Problem, x: Array) -> State:
        values = problem.rows(x)
        no_scale = jnp.zeros((), x.dtype)
        memory = curvature.Memory(x, rows.top_only(problem, values), jnp.zeros_like(x), no_scale)
        return State(x, values, memory, jnp.asarray(self.working_radius, x.dtype), jnp.array(False))

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        jacobian = problem.jacobian(state.x)
        model = rows.linearise(problem, state.x, state.rows, jacobian)
        searching = jnp.any(problem.split(state.rows)[1] > 0)
        roles, afresh = _roles(problem, model, searching), searching != state.searching
        scale = jnp.ones((), problem.dtype)
        if self.rules == "corrected":
            first = jnp.min(curvature.first_guess(model, roles.objective))
            fitted = curvature.spectral_scale(model, state.memory)
            scale = jnp.where(afresh | (state.memory.estimate == 0), first, fitted)
            fall = jnp.sum(model.gradients**2, axis=1) / scale
            model = model.measured_in(rows.natural_units(model, roles.objective, fall))

        radius = jnp.where(afresh, self.working_radius, state.radius)
        stretch = jnp.sqrt(model.units[roles.top] / scale)
        direction = self._direction(problem, model, roles, radius, stretch)
        trial = self._search(problem, model, roles, state.rows, direction)

        multipliers = model.to_user(direction.multipliers, roles.top)
        weights = rows.clipped(multipliers, roles.objective)
        stalled = ~trial.accepted
        if self.rules == "published":
            stalled |= ~searching & (direction.rho < _PUBLISHED_STOP)
        infeasible = (
            state.searching & searching & _is_least(problem, model, roles, direction, trial)
        )
        multipliers = jnp.where(searching, rows.top_only(problem, state.rows), multipliers)
        multipliers = rows.stacked(problem, multipliers)
        report = Report(
            state.x, state.rows, multipliers, jacobian, stalled=stalled, infeasible=infeasible
        )
        memory = curvature.remember(model, weights, scale)
        radius = jnp.minimum(self.working_radius, direction.rate)  # (5)
        return State(trial.x, trial.rows, memory, radius, searching), report

    def _direction(
        self, problem: Problem, model: Model, roles: Roles, radius: Array, stretch: Array
    ) -> Direction:
        """The direction (16), worked out for the variables x / stretch."""
        gaps = jnp.where(roles.objective, model.values[roles.top], 0) - model.values
        near = (roles.others | roles.constraint) & (gaps <= radius) & problem.live  # (4)
        gradients = stretch * model.gradients
        columns = working_set.differences(gradients, roles.top, roles.others)  # (9)
        shifts = jnp.where(near, gaps, 0) ** self.gap_exponent  # (10)
        slots = working_set.capacity(problem)
        system = working_set.factorise(columns, shifts, gaps, near, slots)

        projected, mu = system.solve(-gradients[roles.top], jnp.zeros_like(gaps))  # -Pg, and (15)
        multipliers = working_set.with_leader(mu, roles.top, roles.others)
        omega = jnp.sum(jnp.maximum(-mu, mu * shifts))  # (14)
        omega_bar = jnp.maximum(-multipliers[roles.top], 0)
        rho = projected @ projected + omega + omega_bar**2  # (13)
        damping = rho**self.step_exponent
        rate = rho * damping / (1 + jnp.sum(jnp.abs(mu)))  # (17)
        v = jnp.where(mu < 0, -1, shifts) + jnp.where(roles.others, omega_bar, 0)  # (18)
        correction, _ = system.solve(jnp.zeros_like(projected), damping * v - rate)
        d = damping * projected + correction  # (16)
        return Direction(stretch * d, multipliers, gaps, rho, rate)

    def _search(
        self, problem: Problem, model: Model, roles: Roles, own: Array, direction: Direction
    ) -> search.Trial:
        d, first, noise = direction.d, jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype)
        if self.rules == "corrected":
            gaps = jnp.where(roles.objective | roles.constraint, direction.gaps, jnp.inf)
            rates = jnp.full_like(gaps, direction.rate)  # Lemma 2
            slack = (1 - self.sufficient_decrease) / 2 * rates
            d = search.mend(problem, model, d, gaps, -rates, slack)
            first, noise = search.safe_length(model.x, d), model.noise(roles.top)

        def accepts(trial: search.Trial) -> Array:
            fall = self.sufficient_decrease * trial.length * direction.rate
            lower = trial.values <= model.values[roles.top] - fall + noise  # (21)
            feasible = trial.values <= 0  # (22)
            return jnp.all((lower | ~roles.objective) & (feasible | ~roles.constraint))

        return search.backtrack(problem, model, own, d, accepts, self.backtrack_factor, first)


def _roles(problem: Problem, model: Model, searching: Array) -> Roles:
    """Until x is feasible, the method minimises the largest inequality within the bounds."""
    is_component = rows.is_component(problem)
    is_bound = jnp.arange(is_component.size) >= problem.n_rows
    objective = jnp.where(searching, ~is_component & ~is_bound, is_component)
    constraint = jnp.where(searching, is_bound, ~is_component)
    return Roles(objective, constraint, *working_set.leader(model.values, objective))


def _is_least(
    problem: Problem, model: Model, roles: Roles, direction: Direction, trial: search.Trial
) -> Array:
    """Whether the violation has stopped falling, at a point where it is stationary."""
    violation = model.values[roles.top]
    weights = rows.clipped(direction.multipliers, roles.objective)
    slope = jnp.abs(vecmat(weights, model.gradients)) @ rows.sizes(model.x)
    stationary = slope + weights @ direction.gaps <= jnp.sqrt(problem.tol) * violation
    reached = jnp.max(jnp.where(roles.objective, trial.values, -jnp.inf))
    return stationary & (violation - reached <= model.noise(roles.top))
