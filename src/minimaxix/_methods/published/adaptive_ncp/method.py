"""Algorithm A, corrected."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._linalg.products import matvec, vecmat
from ...._linalg.trees import select
from ...._model.evaluations import Evaluations
from ...._model.problem import Problem
from ...._optimality.report import Report
from ...common import curvature, line_search, rows
from ...common.base import PublishedMethod, report
from ...common.curvature import Metric
from ...common.line_search import Trial
from ...common.rows import Model
from ...common.scaling import row_scales
from ...common.settings import number
from . import newton
from .acceptance import LEAST_DELTA, Acceptance, Verdict
from .newton import PrimalDual

# Convergence is superlinear, so it can afford more digits and needs fewer steps than the others.
_TOL_FLOAT64, _TOL_FLOAT32, _MAX_STEPS = 1e-7, 5e-5, 1000
_SHORTEST_STEP = 1e-8  # of the first; mu moves even where x does not, so x cannot end the search
_MOST_FAILURES = 3  # failed searches in a row; by then a restart has nothing left to change
# A stale h_max can allow short steps for ever, so a run of them leads to a restart too.
_MOST_SHORT_STEPS, _SHORT_STEP = 5, 0.1
# Phi weighs values against multipliers of at most 1, so the values must stay of that order.
_LARGEST_VARIATION = 10.0
_LARGEST_DRIFT = 100.0  # of the scale of F; a new scale costs a restart, so it should be rare


class State(NamedTuple):
    point: PrimalDual
    rows: Array
    scales: Array  # of the rows; t and mu go with them
    secant: curvature.Secant
    acceptance: Acceptance
    failures: Array  # searches in a row that found no step
    short_steps: Array  # in a row


@dataclass(frozen=True, kw_only=True)
class AdaptiveNCP(PublishedMethod):
    """Newton's method on the Fischer-Burmeister form of the KKT conditions (Su, Liu and Lu 2023).

    It takes every kind of constraint and any start, and needs neither a penalty nor a filter.
    Its iterates are infeasible and F does not fall at every step. The printed algorithm cannot
    take a step, so this is a corrected one; docs/methods/adaptive-ncp.md lists the changes.

    Attributes:
        hessian: `"exact"`, from JAX and made positive definite, or Powell's damped `"bfgs"`.
        regularisation: c. The matrix is regularised by `c * min(1, |Phi|)**tau`.
        regularisation_exponent: tau.
        newton_weight: gamma_3, the usual weight of the Newton direction in the search direction.
        descent_share: gamma, the share of the first direction's descent that is kept when that
            weight is chosen for descent instead.
        switch_descent: gamma_1. That happens once this times the descent reaches h_max,
        switch_residual: gamma_2, and the residual is below this times h_max.
        residual_decrease: theta, the factor by which a step must shrink the residual, unless it
            lowers the objective.
        ceiling_decrease: theta_1. A step of that second kind must stay below this times h_max,
        sufficient_decrease: theta_2, and lower the objective by this times the residual.
        max_residual_weight: The upper limit on delta, the residual's weight in that objective.
        memory: How many past residuals the nonmonotone test takes the largest of.
        backtrack_factor: The factor by which a rejected step shrinks.

    Examples:
        >>> import minimaxix as mx
        >>> problem = mx.problems.get("su_p2")
        >>> sol = mx.solve(problem.fun, problem.x0, ineq=problem.ineq, method=mx.AdaptiveNCP())
        >>> bool(sol.success), round(float(sol.value), 3)
        (True, 0.027)
    """

    hessian: curvature.Hessian = "exact"
    regularisation: float = number(0.2)
    regularisation_exponent: float = number(2.5, low=1)
    newton_weight: float = number(0.5, high=1)
    descent_share: float = number(0.5, high=1)
    switch_descent: float = number(0.1, high=1)
    switch_residual: float = number(0.95, high=1)
    residual_decrease: float = number(0.9, high=1)
    ceiling_decrease: float = number(0.95, high=1)
    sufficient_decrease: float = number(0.1, high=1)
    max_residual_weight: float = number(2.0, low=LEAST_DELTA, closed=True)
    memory: int = 3
    backtrack_factor: float = number(0.5, high=1)

    _default_tols = _TOL_FLOAT64, _TOL_FLOAT32
    _takes_equalities = True

    def default_max_steps(self, dtype: Any) -> int:
        return _MAX_STEPS

    def init(self, problem: Problem, x: Array) -> State:
        """Step 0. Scales of zero make the first step set t and the rest, as a restart does."""
        values, zero, none = problem.rows(x), jnp.zeros((), x.dtype), jnp.int32(0)
        mu = rows.first_multipliers(problem, values)
        secant = curvature.first_secant(self.hessian, x, mu)
        acceptance = Acceptance.first(zero, self.memory, self.max_residual_weight)
        return State(PrimalDual(x, zero, mu), values, 0 * mu, secant, acceptance, none, none)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        model = rows.linearise(problem, state.point.x, state.rows)
        metric = curvature.metric(problem, model, state.secant)
        state = self._restart_if_due(problem, model, state)
        model, point = model.rescaled(state.scales), state.point
        gradient = vecmat(point.mu, model.gradients)
        phi = jnp.linalg.norm(newton.residual(problem, model.values, gradient, point))

        # Steps 1 and 2: two systems on the working set, and the blend of their directions.
        size = jnp.minimum(phi, 1)
        c = self.regularisation * size**self.regularisation_exponent
        descent, full = newton.solve(problem, model, metric.whitening(model), point, size, c)
        blend = self._blend(state.acceptance, descent, full)
        # Step 3.1: the Newton step, if it shrinks Phi.
        full_step = self._newton_step(problem, model, state, full, phi)
        # Step 3.2: otherwise, the nonmonotone line search.
        judge = lambda trial: self._judge(problem, model, state, blend, trial)
        accepts = lambda trial: judge(trial).is_acceptable  # (22), or (23) and (24)
        first = jnp.where(full_step.trial.accepted, 0, line_search.first_length(model.x, blend.x))
        trial, tried = line_search.backtrack(
            problem, model, blend.x, accepts, self.backtrack_factor, first, _SHORTEST_STEP
        )
        verdict = select(full_step.trial.accepted, full_step, judge(trial))
        # Step 4: the update. B follows in the next step, which has the new gradients.
        new = self._update(problem, model, metric, state, verdict)

        # Step 3.1 took the rows and a gradient of the Lagrangian.
        used = Evaluations(tried + 1, 2, metric.hessians)
        stalled = new.failures >= _MOST_FAILURES
        return new, report(problem, model, state.secant.weights, used, stalled=stalled)

    def _restart_if_due(self, problem: Problem, model: Model, state: State) -> State:
        """Begin again from x after a failed search, short steps, or a change in the scale of F."""
        scales = row_scales(model, rows.is_component(problem), largest=_LARGEST_VARIATION)
        has_drifted = jnp.abs(jnp.log(scales[0] / state.scales[0])) > jnp.log(_LARGEST_DRIFT)
        due = (state.failures > 0) | (state.short_steps >= _MOST_SHORT_STEPS) | has_drifted
        values, mu = model.values / scales, state.secant.weights * (scales / scales[0])
        point = PrimalDual(model.x, jnp.max(values[: problem.n_components]), mu)
        norm = jnp.linalg.norm(newton.complementarity(problem, values, point))
        acceptance = Acceptance.first(norm, self.memory, self.max_residual_weight)
        fresh = state._replace(
            point=point, scales=scales, acceptance=acceptance, short_steps=jnp.int32(0)
        )
        return select(due, fresh, state)

    def _blend(self, old: Acceptance, descent: PrimalDual, full: PrimalDual) -> PrimalDual:
        """The direction of Step 2.2. The slope of the objective along a direction is its t."""
        gamma = self.descent_share
        keeps_descent = (1 - gamma) * descent.t / (descent.t - full.t)
        rho1 = jnp.where(full.t <= gamma * descent.t, 1, keeps_descent)
        is_steep = -self.switch_descent * descent.t >= old.h_max
        is_near = old.norms[0] <= self.switch_residual * old.h_max
        rho = jnp.where(is_steep & is_near, rho1, self.newton_weight)
        return jax.tree.map(lambda a, b: (1 - rho) * a + rho * b, descent, full)

    def _newton_step(
        self, problem: Problem, model: Model, state: State, direction: PrimalDual, phi: Array
    ) -> Verdict:
        length = line_search.first_length(model.x, direction.x)
        trial = line_search.attempt(problem, model, direction.x, length)
        verdict = self._judge(problem, model, state, direction, trial)
        mu = verdict.point.mu
        gradient = problem.gradient(trial.x, rows.stacked(problem, mu / model.scales))
        gradient += vecmat(jnp.where(rows.is_bound(problem), mu, 0), model.gradients)
        gradient = jnp.where(rows.is_free(problem), gradient, 0)
        new_phi = jnp.linalg.norm(newton.residual(problem, trial.values, gradient, verdict.point))
        shrinks = new_phi <= self.residual_decrease * phi  # (19)
        accepted = trial.accepted & shrinks & verdict.is_acceptable
        return verdict._replace(trial=trial._replace(accepted=accepted))

    def _judge(
        self, problem: Problem, model: Model, state: State, direction: PrimalDual, trial: Trial
    ) -> Verdict:
        alpha, old, m = trial.length, state.acceptance, problem.n_components
        mu = state.point.mu + alpha * direction.mu  # (21)
        # A second-order correction of t, since the components' curvature would force short steps.
        remainders = trial.values - model.values - matvec(model.gradients, trial.x - model.x)
        weights = rows.clipped(mu, rows.is_component(problem))
        t = state.point.t + alpha * direction.t + weights[:m] @ remainders[:m]
        point = PrimalDual(trial.x, t, mu)
        norm = jnp.linalg.norm(newton.complementarity(problem, trial.values, point))

        rounding, last = model.rounding(jnp.argmax(model.values[:m])), old.norms[0]
        shrinks = norm <= self.residual_decrease * jnp.max(old.norms)  # (10)
        bounded = norm <= jnp.maximum((old.iota + 1) / 2, self.ceiling_decrease) * old.h_max  # (11)
        change = t - state.point.t + old.delta * (norm**2 - last**2)  # in Theta of (9)
        descends = change <= rounding - alpha * self.sufficient_decrease * last  # (12)
        return Verdict(trial, point, norm, shrinks | (norm <= rounding), bounded & descends)

    def _update(
        self, problem: Problem, model: Model, metric: Metric, state: State, verdict: Verdict
    ) -> State:
        trial = verdict.trial
        point = select(trial.accepted, verdict.point, state.point)  # (25), (26)
        acceptance = state.acceptance.updated(state.point.t, verdict, self.max_residual_weight)
        failures = jnp.where(trial.accepted, 0, state.failures + 1)
        short_steps = jnp.where(trial.length < _SHORT_STEP, state.short_steps + 1, 0)

        # A first restart keeps the multipliers, and a second forgets them too.
        weights = rows.clipped(model.unscaled(point.mu), rows.is_component(problem))
        are_lost = (failures > 1) | ~jnp.any(weights[: problem.n_components] > 0)
        weights = select(are_lost, rows.on_leader(problem, trial.rows), weights)
        secant = select(
            trial.accepted,
            curvature.secant(model, weights, metric.estimate),
            curvature.first_secant(self.hessian, model.x, weights),
        )
        return State(point, trial.rows, state.scales, secant, acceptance, failures, short_steps)
