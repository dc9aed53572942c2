"""The method of Jian, Ma and Zhang (2023), Algorithm 2.1, with its equation numbers."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import matvec
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..common import curvature, line_search, linear_system, rows, ties
from ..common.base import PUBLISHED_TOL, PublishedMethod, report
from ..common.line_search import Trial
from ..common.linear_system import Factorisation
from ..common.rows import Model
from ..common.scaling import balanced
from ..common.settings import number
from ..common.working_set import Ranking, complementarity, rank_rows


class State(NamedTuple):
    x: Array
    rows: Array
    secant: curvature.Secant
    epsilon: Array
    rho: Array  # of the last step


class Direction(NamedTuple):
    d: Array
    lambda0: Array  # without the leader's
    rho: Array


@dataclass(frozen=True, kw_only=True)
class SubFeasible(PublishedMethod):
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
    sufficient_decrease: float = number(0.5, high=1)
    backtrack_factor: float = number(0.5, high=1)
    correction_weight: float = number(0.19, high=0.5)
    step_exponent: float = number(0.01)
    violation_weight: float = number(12.0)
    working_radius: float = number(10.0)
    rules: Literal["corrected", "published"] = "corrected"

    @classmethod
    def as_published(cls) -> "SubFeasible":
        """The printed rules, parameters and stopping test."""
        return cls(hessian="bfgs", rules="published")

    def init(self, problem: Problem, x: Array) -> State:
        """Step 0."""
        values = problem.rows(x)
        weights = rows.first_multipliers(problem, values)
        secant = curvature.first_secant(self.hessian, x, weights, scaled=self.rules == "corrected")
        epsilon = jnp.asarray(self.working_radius, x.dtype)
        return State(x, values, secant, epsilon, epsilon)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        model = rows.linearise(problem, state.x, state.rows)
        metric = curvature.metric(problem, model, state.secant)
        is_component = rows.is_component(problem)
        if self.rules == "corrected":
            model = metric.scaled(model, is_component)
            model = balanced(problem, model, state.secant.weights)
        phi = jnp.max(model.values[problem.n_components :], initial=0)  # for the gaps of (2.8)
        ranking = rank_rows(model.values, is_component, jnp.where(model.values > 0, phi, 0))

        # Step 1: the working set, by (2.2) to (2.4).
        working = ranking.within(jnp.minimum(state.epsilon, state.rho)) & problem.live
        # Step 2: the matrix (2.10), and the search direction.
        columns, gaps, epsilon = ranking.columns(model.gradients), ranking.gaps, state.epsilon
        diagonal, slots = gaps, linear_system.capacity(problem)  # (2.6)
        if self.rules == "published":
            pivots = linear_system.choose(columns, jnp.zeros_like(gaps), gaps, working, slots)
            has_full_rank = pivots.size == jnp.sum(working & jnp.any(columns != 0, axis=1))
            regular = has_full_rank & (jnp.sum(pivots.log_determinants()) >= jnp.log(epsilon))
            diagonal = jnp.where(regular, 0, gaps)  # (2.7)
            epsilon = jnp.where(regular, epsilon, epsilon / 2)  # (2.37)
        whitening = metric.whitening(model)
        system = linear_system.factorise(columns @ whitening, diagonal, gaps, working, slots)
        direction = self._direction(model, ranking, phi, whitening, system)
        # Step 3: the line search.
        trial, tried = self._line_search(problem, model, ranking, phi, direction)
        # Step 4: the update. H follows in the next step, which has the new gradients.
        estimate = model.unscaled(ranking.completed(direction.lambda0))
        weights = rows.clipped(estimate, is_component)
        secant = curvature.secant(model, weights, metric.estimate)
        new = State(trial.x, trial.rows, secant, epsilon, direction.rho)

        stalled = ~trial.accepted
        if self.rules == "published":
            stalled |= direction.rho < PUBLISHED_TOL
        used = Evaluations(tried, 1, metric.hessians)
        return new, report(problem, model, estimate, used, stalled=stalled)

    def _direction(
        self, model: Model, ranking: Ranking, phi: Array, whitening: Array, system: Factorisation
    ) -> Direction:
        gradient, sigma = model.gradients[ranking.leader] @ whitening, self.correction_weight
        # Substep 2.1.
        d0, lambda0 = system.solve(-gradient, jnp.zeros_like(ranking.gaps))  # (2.15)
        # Substep 2.2.
        error, targets = complementarity(ranking, lambda0, ranking.gaps)  # (2.16)
        rho = (jnp.abs(gradient @ d0) + error + phi) / (1 + jnp.abs(jnp.sum(lambda0)))  # (2.17)
        damping = rho**self.step_exponent
        mu = damping * (targets - rho) - self.violation_weight * phi  # (2.19)
        # Substep 2.3.
        d1, _ = system.solve(jnp.zeros_like(gradient), mu)  # (2.18)
        d = (1 - sigma) * damping * d0 + sigma * d1  # (2.20)
        return Direction(matvec(whitening, d), lambda0, rho)

    def _line_search(
        self, problem: Problem, model: Model, ranking: Ranking, phi: Array, direction: Direction
    ) -> tuple[Trial, Array]:
        alpha, sigma, r = self.sufficient_decrease, self.correction_weight, self.violation_weight
        m, damping = problem.n_components, direction.rho**self.step_exponent
        # Along d, tied components have at most the slope ascent - descent, by (2.23), and tied
        # constraints -restoration, by (2.25).
        descent = sigma * direction.rho * damping
        ascent = sigma * phi * (damping + r * jnp.sum(direction.lambda0))
        restoration = descent + sigma * r * phi
        d, first, rounding = direction.d, jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype)
        if self.rules == "corrected":
            is_component = rows.is_component(problem)
            slopes = jnp.where(is_component, ascent - descent, -restoration)
            slack = ties.slack(alpha, jnp.where(is_component, descent, restoration))
            # Dependent ties can make the two bounds contradict each other. While x is
            # infeasible, only the constraints' bound is kept, and the search allows for F's rise.
            is_exempt = is_component & (phi > 0)
            gaps = jnp.where(is_exempt, jnp.inf, ranking.gaps)
            d = ties.project(problem, model, d, gaps, slopes, slack)
            tied = is_exempt & ties.is_tied(model, d, ranking.gaps)
            ascent = jnp.max(matvec(model.gradients, d) + descent, where=tied, initial=ascent)
            first, rounding = line_search.first_length(model.x, d), model.rounding(ranking.leader)

        def accepts(trial: Trial) -> Array:
            t, f, c = trial.length, trial.values[:m], trial.values[m:]
            becomes_feasible = (phi > 0) & (t == first) & jnp.all(c <= 0)
            highest = model.values[ranking.leader] + t * (ascent - alpha * descent) + rounding
            is_low = jnp.max(f) <= highest  # (2.34)
            is_nearer = jnp.all(c <= jnp.maximum(0, phi - alpha * t * restoration))  # (2.35)
            keeps_count = jnp.sum(c <= 0) >= jnp.sum(model.values[m:] <= 0)  # (2.36)
            return becomes_feasible | (is_low & is_nearer & keeps_count)

        return line_search.backtrack(problem, model, d, accepts, self.backtrack_factor, first)
