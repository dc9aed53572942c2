"""The adaptive QP-free method of Su, Liu and Lu (2023). Equation numbers are the paper's.

The method works on the epigraph: X = (x, t), and the rows h are f - t and the constraints.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from ..._linalg.products import gram, matvec, vecmat
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..common import curvature, rows, search, settings
from ..common.rows import Model
from ..protocol import Method

_LEAST_DELTA = 0.1  # a delta below 0, which (14) allows, would reward violation
_SHORTEST_STEP = 1e-8
_RESTARTS = 3  # failed searches in a row; by then a restart has nothing left to change
# A stale ceiling h_max can allow short steps for ever, so a run of them leads to a restart too.
_CRAWLS, _CRAWL_LENGTH = 5, 0.1
# Phi weighs values against multipliers of at most 1, so the values must stay of that order.
_LARGEST_SLOPE, _DRIFT = 10.0, 100.0


class Acceptance(NamedTuple):
    """What the nonmonotone test remembers."""

    delta: Array
    recent: Array  # the last few norms of Phi_I, newest first
    ceiling: Array  # h_max; infinite until it is first set
    iota: Array
    shrank: Array  # whether the last step met (10)


class State(NamedTuple):
    x: Array
    rows: Array
    t: Array
    mu: Array
    units: Array  # of the rows; t and mu go with them
    memory: curvature.Memory
    acceptance: Acceptance
    failures: Array  # searches in a row that found no step
    crawls: Array  # short steps in a row


class Move(NamedTuple):
    x: Array
    t: Array
    mu: Array


class Verdict(NamedTuple):
    """A trial point, and the tests that it meets."""

    t: Array
    mu: Array
    norm: Array  # of Phi_I
    shrinks: Array  # (10)
    descends: Array  # (11) and (12)


def fischer_burmeister(h: Array, mu: Array) -> Array:
    """Phi_I: zero exactly where h <= 0, mu >= 0 and h mu = 0."""
    radius, lead = jnp.hypot(h, mu), mu - h
    # The plain formula cancels when one of the two is far larger than the other.
    return jnp.where(lead > 0, 2 * h * (mu / (radius + lead)), radius - lead)


def residual(problem: Problem, values: Array, gradient: Array, t: Array, mu: Array) -> Array:
    """Phi of (8), given the one-sided rows and the gradient in x of the Lagrangian."""
    in_t = 1 - jnp.sum(mu[: problem.n_components], keepdims=True)
    return jnp.concatenate([gradient, in_t, fischer_burmeister(_epigraph(problem, values, t), mu)])


@dataclass(frozen=True, kw_only=True)
class AdaptiveNCP(Method):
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
    regularisation: float = 0.2
    regularisation_exponent: float = 2.5
    newton_weight: float = 0.5
    descent_share: float = 0.5
    switch_descent: float = 0.1
    switch_residual: float = 0.95
    residual_decrease: float = 0.9
    ceiling_decrease: float = 0.95
    sufficient_decrease: float = 0.1
    max_residual_weight: float = 2.0
    memory: int = 3
    backtrack_factor: float = 0.5

    patience: ClassVar[int] = 60

    def __post_init__(self) -> None:
        settings.check_choice(self, "hessian", "exact", "bfgs")
        settings.check_range(self, "regularisation", 0)
        settings.check_range(self, "regularisation_exponent", 1)
        settings.check_range(self, "max_residual_weight", _LEAST_DELTA, closed=True)
        settings.check_count(self, "memory")
        for share in (
            "newton_weight",
            "descent_share",
            "switch_descent",
            "switch_residual",
            "residual_decrease",
            "ceiling_decrease",
            "sufficient_decrease",
            "backtrack_factor",
        ):
            settings.check_range(self, share, 0, 1)

    def default_tol(self, dtype: Any) -> float:
        return 1e-7 if jnp.finfo(dtype).bits == 64 else 5e-5

    def default_max_steps(self, dtype: Any) -> int:
        return 1000

    def init(self, problem: Problem, x: Array) -> State:
        values, zero = problem.rows(x), jnp.zeros((), x.dtype)
        mu = rows.first_multipliers(problem, values)
        memory = curvature.first_memory(self.hessian, x, mu)
        # Units of zero make the first step begin as a restart does.
        return State(
            x, values, zero, mu, 0 * mu, memory, self._blank(zero), *jnp.zeros(2, jnp.int32)
        )

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        jacobian = problem.jacobian(state.x)
        model = rows.linearise(problem, state.x, state.rows, jacobian)
        metric = curvature.metric(problem, model, state.memory)
        state = self._restart_if_due(problem, model, state)
        model = model.measured_in(state.units)

        phi = residual(problem, model.values, vecmat(state.mu, model.gradients), state.t, state.mu)
        root = metric.root * jnp.sqrt(state.units[0])
        descent, newton = self._solve(problem, model, root, state, phi)
        trial, verdict = self._search(problem, model, state, phi, descent, newton)

        multipliers = rows.stacked(problem, state.memory.weights)
        stalled = ~trial.accepted & (state.failures + 1 >= _RESTARTS)
        report = Report(state.x, state.rows, multipliers, jacobian, metric.diagonal, stalled)
        return self._update(problem, model, metric, state, trial, verdict), report

    def _blank(self, norm: Array) -> Acceptance:
        one = jnp.ones_like(norm)
        delta = jnp.minimum(one, self.max_residual_weight)
        return Acceptance(delta, jnp.full(self.memory, norm), jnp.inf * one, one, jnp.array(True))

    def _restart_if_due(self, problem: Problem, model: Model, state: State) -> State:
        """Begin again from x after a failed search, a crawl, or a change in the scale of F."""
        is_component = rows.is_component(problem)
        units = rows.natural_units(model, is_component, largest=_LARGEST_SLOPE)
        drift = jnp.abs(jnp.log(units[0] / state.units[0]))
        due = (state.failures > 0) | (state.crawls >= _CRAWLS) | (drift > jnp.log(_DRIFT))
        values, mu = model.values / units, state.memory.weights * (units / units[0])
        t = jnp.max(values[: problem.n_components])
        norm = jnp.linalg.norm(fischer_burmeister(_epigraph(problem, values, t), mu))
        fresh = state._replace(
            t=t, mu=mu, units=units, acceptance=self._blank(norm), crawls=0 * state.crawls
        )
        return _select(due, fresh, state)

    def _solve(
        self, problem: Problem, model: Model, root: Array, state: State, phi: Array
    ) -> tuple[Move, Move]:
        """Systems (15) and (17). Eliminating lambda leaves one matrix of order n + 1."""
        n, mu, size = problem.n, state.mu, jnp.minimum(jnp.linalg.norm(phi), 1)
        eps = float(jnp.finfo(problem.dtype).eps)
        h = _epigraph(problem, model.values, state.t)
        # The other rows have zeta = 0 and phi = 0, so they would change nothing.
        working = (h >= 0) | (mu != 0)
        radius = jnp.hypot(h, mu)
        zeta = jnp.where(working, 1 + jnp.where(radius > 0, h / radius, 0.5**0.5), 0)
        v = jnp.where(radius > 0, mu / radius, 0.5**0.5) - 1

        # In the variables W^-1 x, the x block of B is the identity.
        in_t = -rows.is_component(problem).astype(problem.dtype)
        columns = jnp.concatenate([model.gradients @ root, in_t[:, None]], axis=1)
        # The floor keeps B from being lost in rounding beside the rows' terms.
        c = self.regularisation * size**self.regularisation_exponent
        c = jnp.maximum(c, eps**0.75 * jnp.sum(columns**2, axis=1) + eps)
        b = jnp.append(jnp.ones(n, problem.dtype), 1e-4 * size + eps)
        matrix = jnp.diag(b) + gram(columns, zeta / (c - v))

        grad_omega = jnp.append(jnp.zeros(n, problem.dtype), 1)
        offsets = jnp.stack([jnp.zeros_like(mu), phi[n + 1 :] / (c - v)])
        sides = -grad_omega[None, :] - (offsets + jnp.stack([0 * mu, mu])) @ columns
        d = cho_solve((jnp.linalg.cholesky(matrix), True), sides.T).T
        lambdas = (zeta / (c - v))[None, :] * (d @ columns.T) + offsets
        # (15) gives a multiplier and (17) an increment; both become increments.
        descent = Move(matvec(root, d[0, :n]), d[0, n], lambdas[0] - mu)
        return descent, Move(matvec(root, d[1, :n]), d[1, n], lambdas[1])

    def _blend(self, acceptance: Acceptance, descent: Move, newton: Move) -> Move:
        """The direction of Step 2.2."""
        gamma, ceiling = self.descent_share, acceptance.ceiling
        keeps_descent = jnp.where(
            newton.t <= gamma * descent.t, 1, (1 - gamma) * descent.t / (descent.t - newton.t)
        )
        switch = (-self.switch_descent * descent.t >= ceiling) & (
            acceptance.recent[0] <= self.switch_residual * ceiling
        )
        rho = jnp.where(switch, keeps_descent, self.newton_weight)
        return jax.tree.map(lambda a, b: (1 - rho) * a + rho * b, descent, newton)

    def _judge(
        self, problem: Problem, model: Model, state: State, move: Move, trial: search.Trial
    ) -> Verdict:
        alpha, old, m = trial.length, state.acceptance, problem.n_components
        mu = state.mu + alpha * move.mu
        # t follows the curvature of the components, which would otherwise force short steps.
        bend = (trial.values - model.values - matvec(model.gradients, trial.x - model.x))[:m]
        weights = rows.clipped(mu, rows.is_component(problem))[:m]
        t = state.t + alpha * move.t + weights @ bend
        norm = jnp.linalg.norm(fischer_burmeister(_epigraph(problem, trial.values, t), mu))
        shrinks = norm <= self.residual_decrease * jnp.max(old.recent)  # (10)
        bounded = norm <= jnp.maximum((old.iota + 1) / 2, self.ceiling_decrease) * old.ceiling
        change = t - state.t + old.delta * (norm**2 - old.recent[0] ** 2)  # in Theta of (9)
        noise = model.noise(jnp.argmax(model.values[:m]))
        falls = change <= noise - alpha * self.sufficient_decrease * old.recent[0]  # (12)
        return Verdict(t, mu, norm, shrinks | (norm <= noise), bounded & falls)

    def _search(
        self, problem: Problem, model: Model, state: State, phi: Array, descent: Move, newton: Move
    ) -> tuple[search.Trial, Verdict]:
        """Step 3: the Newton step if it shrinks Phi, or else backtracking along the blend."""
        full = search.attempt(problem, model, newton.x, search.safe_length(model.x, newton.x))
        verdict = self._judge(problem, model, state, newton, full)
        own = rows.stacked(problem, verdict.mu / model.units)
        gradient = problem.gradient(full.x, own) + vecmat(
            verdict.mu[problem.n_rows + problem.n_eq :],
            model.gradients[problem.n_rows + problem.n_eq :],
        )
        gradient = jnp.where(rows.is_free(problem), gradient, 0)
        new_phi = residual(problem, full.values, gradient, verdict.t, verdict.mu)
        shrinks = jnp.linalg.norm(new_phi) <= self.residual_decrease * jnp.linalg.norm(phi)  # (19)
        taken = full.accepted & shrinks & (verdict.shrinks | verdict.descends)

        blend = self._blend(state.acceptance, descent, newton)

        def accepts(trial: search.Trial) -> Array:  # (22), or (23) and (24)
            verdict = self._judge(problem, model, state, blend, trial)
            return verdict.shrinks | verdict.descends

        first = jnp.where(taken, 0, search.safe_length(model.x, blend.x))
        trial = search.backtrack(
            problem,
            model,
            state.rows,
            blend.x,
            accepts,
            self.backtrack_factor,
            first,
            _SHORTEST_STEP,
        )
        return _select(
            taken, (full, verdict), (trial, self._judge(problem, model, state, blend, trial))
        )

    def _update(
        self,
        problem: Problem,
        model: Model,
        metric: curvature.Metric,
        state: State,
        trial: search.Trial,
        verdict: Verdict,
    ) -> State:
        """Step 4."""
        old = state.acceptance
        trade = jnp.abs((state.t - verdict.t) / (old.recent[0] ** 2 - verdict.norm**2))
        sign = jnp.where(verdict.shrinks, jnp.where(verdict.descends, -1, 0), 1)  # (14), (13)
        delta = old.delta + sign * jnp.fmin(trade, self.max_residual_weight)
        recent = jnp.append(verdict.norm, old.recent[:-1])
        tightens = verdict.shrinks & ~old.shrank & (old.recent[0] > 0)
        acceptance = Acceptance(
            delta=jnp.clip(delta, _LEAST_DELTA, self.max_residual_weight),
            recent=recent,
            ceiling=jnp.where(tightens, old.recent[0], old.ceiling),
            iota=jnp.where(
                verdict.shrinks, jnp.fmin(jnp.max(recent) / jnp.max(old.recent), 1), old.iota
            ),
            shrank=verdict.shrinks,
        )

        failures = jnp.where(trial.accepted, 0, state.failures + 1)
        mu = jnp.where(trial.accepted, verdict.mu, state.mu)
        weights = rows.clipped(model.to_user(mu, 0), rows.is_component(problem))
        lost = (failures > 1) | ~jnp.any(weights[: problem.n_components] > 0)
        weights = jnp.where(lost, rows.top_only(problem, trial.rows), weights)
        memory = _select(
            trial.accepted,
            curvature.remember(model, weights, metric.estimate),
            curvature.first_memory(self.hessian, model.x, weights),
        )
        crawls = jnp.where(trial.length < _CRAWL_LENGTH, state.crawls + 1, 0)
        return State(
            trial.x, trial.rows, verdict.t, mu, state.units, memory, acceptance, failures, crawls
        )


def _epigraph(problem: Problem, values: Array, t: Array) -> Array:
    return values - jnp.where(rows.is_component(problem), t, 0)


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
