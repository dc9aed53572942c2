"""The gradient projection of Ma, Zhang and Liu (2017), Algorithm A, with its equation numbers."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import vecmat
from ..._linalg.trees import select
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..common import curvature, line_search, linear_system, rows, ties
from ..common.base import PUBLISHED_TOL, PublishedMethod, report
from ..common.line_search import Trial
from ..common.rows import Model
from ..common.scaling import row_scales, sizes
from ..common.settings import number
from ..common.working_set import Ranking, complementarity, rank_rows

_PUBLISHED_MAX_STEPS = 150  # the paper's own limit
_MAX_STEPS = 5000  # without curvature, a narrow valley takes thousands


class State(NamedTuple):
    x: Array
    rows: Array
    secant: curvature.Secant
    radius: Array
    was_phase_one: Array


class Phase(NamedTuple):
    """Which rows a step minimises the maximum of, and which it keeps at most zero."""

    is_one: Array  # x is infeasible
    objective: Array
    constraint: Array


@dataclass(frozen=True, kw_only=True)
class GradientProjection(PublishedMethod):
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

    sufficient_decrease: float = number(0.4, high=1)
    backtrack_factor: float = number(0.4, high=1)
    working_radius: float = number(7.0)
    gap_exponent: float = number(1.0, low=1, closed=True)
    step_exponent: float = number(0.01)
    rules: Literal["corrected", "published"] = "corrected"

    patience: ClassVar[int] = 100  # a first-order method zigzags for longer

    @classmethod
    def as_published(cls) -> "GradientProjection":
        """The printed rules, parameters and stopping test."""
        return cls(step_exponent=0.2, rules="published")

    def default_max_steps(self, dtype: Any) -> int:
        return _PUBLISHED_MAX_STEPS if self.rules == "published" else _MAX_STEPS

    def init(self, problem: Problem, x: Array) -> State:
        """Step 0."""
        values, unknown = problem.rows(x), jnp.zeros((), x.dtype)
        weights = rows.on_leader(problem, values)
        secant = curvature.Secant(x, weights, jnp.zeros_like(x), unknown)
        return State(x, values, secant, jnp.asarray(self.working_radius, x.dtype), jnp.array(False))

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        model, phase = rows.linearise(problem, state.x, state.rows), _phase(problem, state.rows)
        is_new_phase = phase.is_one != state.was_phase_one
        hessian = jnp.ones((), problem.dtype)  # H is this times the identity
        if self.rules == "corrected":
            model, hessian = _scaled(model, phase, state.secant, is_new_phase)
        # A row that has no part in this phase gets an infinite gap.
        ranking = rank_rows(model.values, phase.objective, jnp.where(phase.constraint, 0, jnp.inf))
        leader, _, gaps = ranking
        whitening = jnp.sqrt(model.scales[leader] / hessian)

        # Step 1: the working set (4), the projection, and the identification functions.
        radius = jnp.where(is_new_phase, self.working_radius, state.radius)
        working, gradients = ranking.within(radius) & problem.live, whitening * model.gradients
        diagonal = jnp.where(working, gaps, 0) ** self.gap_exponent  # (10)
        columns, slots = ranking.columns(gradients), linear_system.capacity(problem)
        system = linear_system.factorise(columns, diagonal, gaps, working, slots)
        projected, mu = system.solve(-gradients[leader], jnp.zeros_like(diagonal))  # (8), (15)
        error, v = complementarity(ranking, mu, diagonal)  # (14), (18)
        rho = projected @ projected + error  # (13)
        damping = rho**self.step_exponent
        varrho = rho * damping / (1 + jnp.sum(jnp.abs(mu)))  # (17)
        # Step 2: the direction (16). With a zero first side, the system applies Q' to the second.
        correction, _ = system.solve(jnp.zeros_like(projected), damping * v - varrho)
        d = whitening * (damping * projected + correction)
        # Step 3: the line search. F and the active constraints fall at least at the rate varrho.
        trial, tried = self._line_search(problem, model, phase, ranking, d, varrho)
        # Step 4: the update.
        mu = ranking.completed(mu)
        estimate = model.unscaled(mu, leader)
        secant = curvature.secant(model, rows.clipped(estimate, phase.objective), hessian)
        radius = jnp.minimum(self.working_radius, varrho)  # (5)
        new = State(trial.x, trial.rows, secant, radius, phase.is_one)

        stalled = ~trial.accepted
        if self.rules == "published":
            stalled |= ~phase.is_one & (rho < PUBLISHED_TOL)
        is_least = _is_least_violation(problem, model, phase, ranking, mu, trial)
        infeasible, used = phase.is_one & ~is_new_phase & is_least, Evaluations(tried, 1)
        estimate = select(phase.is_one, rows.on_leader(problem, state.rows), estimate)
        return new, report(problem, model, estimate, used, stalled=stalled, infeasible=infeasible)

    def _line_search(
        self, problem: Problem, model: Model, phase: Phase, ranking: Ranking, d: Array, rate: Array
    ) -> tuple[Trial, Array]:
        first, rounding = jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype)
        if self.rules == "corrected":
            rates = jnp.full_like(ranking.gaps, rate)  # Lemma 2
            slack = ties.slack(self.sufficient_decrease, rates)
            d = ties.project(problem, model, d, ranking.gaps, -rates, slack)
            first, rounding = line_search.first_length(model.x, d), model.rounding(ranking.leader)

        def accepts(trial: Trial) -> Array:
            decrease = self.sufficient_decrease * trial.length * rate
            is_low = trial.values <= model.values[ranking.leader] - decrease + rounding  # (21)
            is_feasible = trial.values <= 0  # (22)
            return jnp.all((is_low | ~phase.objective) & (is_feasible | ~phase.constraint))

        return line_search.backtrack(problem, model, d, accepts, self.backtrack_factor, first)


def _phase(problem: Problem, values: Array) -> Phase:
    """Phase one minimises the largest inequality within the bounds, until x is feasible."""
    is_component, is_bound = rows.is_component(problem), rows.is_bound(problem)
    is_one = jnp.any(problem.split(values)[1] > 0)
    roles = select(is_one, (~is_component & ~is_bound, is_bound), (is_component, ~is_component))
    return Phase(is_one, *roles)


def _scaled(
    model: Model, phase: Phase, last: curvature.Secant, is_new_phase: Array
) -> tuple[Model, Array]:
    """The scaled model, and the multiple of the identity that stands for H."""
    first = jnp.min(curvature.first_diagonal(model, phase.objective))
    fitted = curvature.barzilai_borwein(model, last)
    hessian = jnp.where(is_new_phase | (last.estimate == 0), first, fitted)
    decrements = jnp.sum(model.gradients**2, axis=1) / hessian
    return model.rescaled(row_scales(model, phase.objective, decrements)), hessian


def _is_least_violation(
    problem: Problem, model: Model, phase: Phase, ranking: Ranking, mu: Array, trial: Trial
) -> Array:
    """Whether the violation has stopped falling, at a point where it is stationary."""
    violation, weights = model.values[ranking.leader], rows.clipped(mu, phase.objective)
    slope = jnp.abs(vecmat(weights, model.gradients)) @ sizes(model.x)
    gap = weights @ jnp.where(weights > 0, ranking.gaps, 0)
    # Near a minimum the value errs by the square of the slope.
    is_stationary = slope + gap <= jnp.sqrt(problem.tol) * violation
    reached = jnp.max(jnp.where(phase.objective, trial.values, -jnp.inf))
    return is_stationary & (violation - reached <= model.rounding(ranking.leader))
