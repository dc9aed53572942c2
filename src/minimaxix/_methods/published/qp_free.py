"""The QP-free method of Han, Jian and Zhang (2014), Algorithm A, with its equation numbers."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.products import matvec
from ..._linalg.trees import select
from ..._model.evaluations import Evaluations
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..common import curvature, line_search, linear_system, rows, ties
from ..common.base import PUBLISHED_TOL, PublishedMethod, report
from ..common.line_search import Trial
from ..common.rows import Model
from ..common.settings import number
from ..common.working_set import Ranking, rank_rows

# A column with less than this share of its length orthogonal to the rest gets a huge multiplier.
_INDEPENDENCE = 1e-2
_HALVINGS = 10  # of zeta in Remark 5, which sets no limit; by then the columns hardly change
# Working components that fall at less than this share of the leader's rate jam the search.
_LEAST_ETA = 0.01
_RADIUS_IN_DECREASES = 3  # a component that many predicted decreases below F will not bind soon
_TIE_SLACK = 0.5  # alpha is below a half, so a tied row with half the slope still meets (29)


class State(NamedTuple):
    x: Array
    rows: Array
    secant: curvature.Secant
    epsilon: Array
    zeta: Array  # the bound that (23) puts on the next zeta
    unit_eta: Array  # zeta has become too small, and every eta is 1 from now on
    was_short: Array  # the last step met stopping rule (b)


class Direction(NamedTuple):
    d: Array
    multipliers: Array  # of (LS1), with the leader's
    eta: Array
    zeta: Array  # the bound on the next one
    needs_halving: Array  # the case of Remark 5


@dataclass(frozen=True, kw_only=True)
class QPFree(PublishedMethod):
    """Descent by two linear systems with one matrix, and no QP (Han, Jian and Zhang 2014).

    It takes no constraints. F falls at every step. docs/methods/qp-free.md gives the equations.

    Attributes:
        hessian: `"exact"`, from JAX and made positive definite, or Powell's damped `"bfgs"`.
        sufficient_decrease: alpha, the share of the predicted fall that a step must achieve.
        backtrack_factor: beta, the factor by which a rejected step shrinks.
        working_radius: epsilon, the largest gap below F at which a component is taken into account.
        rules: `"published"` leaves out the corrections to the rules; see `as_published`.

    Examples:
        >>> import minimaxix as mx
        >>> problem = mx.problems.get("han_p1")
        >>> sol = mx.solve(problem.fun, problem.x0, method=mx.QPFree())
        >>> bool(sol.success), round(float(sol.value), 3)
        (True, 1.952)
    """

    hessian: curvature.Hessian = "exact"
    sufficient_decrease: float = number(0.2, high=0.5)
    backtrack_factor: float = number(0.6, high=1)
    working_radius: float = number(1.2)
    rules: Literal["corrected", "published"] = "corrected"

    @classmethod
    def as_published(cls) -> "QPFree":
        """The printed rules, parameters and stopping test."""
        return cls(hessian="bfgs", rules="published")

    def check(self, problem: Problem) -> None:
        if problem.is_constrained:
            given = {"ineq": problem.n_ineq, "eq": problem.n_eq, "bounds": problem.has_bounds}
            raise ValueError(
                f"QPFree cannot take {' or '.join(name for name in given if given[name])}: it is"
                " for problems without constraints. Use method=mx.InteriorPoint() or"
                f" mx.{'AdaptiveNCP' if problem.n_eq else 'SubFeasible'}()."
            )
        super().check(problem)

    def init(self, problem: Problem, x: Array) -> State:
        """Step 0."""
        f, no = problem.rows(x), jnp.array(False)
        weights = rows.first_multipliers(problem, f)
        secant = curvature.first_secant(self.hessian, x, weights, scaled=self.rules == "corrected")
        epsilon, zeta = jnp.asarray([self.working_radius, jnp.inf], x.dtype)
        return State(x, f, secant, epsilon, zeta, no, no)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        model = rows.linearise(problem, state.x, state.rows)
        metric = curvature.metric(problem, model, state.secant)
        is_component = rows.is_component(problem)
        if self.rules == "corrected":
            model = metric.scaled(model, is_component)
        ranking = rank_rows(model.values, is_component)

        # Step 1: the epsilon-active set.
        members, epsilon, rho = self._pivoting_operation(problem, model, ranking, state)
        # Step 2: zeta, by (23).
        zeta = jnp.minimum(rho, state.zeta)
        # Steps 3 and 4: the two linear systems.
        whitening = metric.whitening(model)
        direction = _direction(problem, model, ranking, members, whitening, zeta, state.unit_eta)
        # Step 5: the line search.
        trial, tried = self._line_search(problem, model, ranking, members, direction)
        # Step 6: the update. H follows in the next step, which has the new gradients.
        weights = rows.clipped(direction.multipliers, is_component)
        secant = curvature.secant(model, weights, metric.estimate)

        if self.rules == "published":
            unit_eta, is_short = state.unit_eta, jnp.linalg.norm(trial.x - state.x) <= PUBLISHED_TOL
            vanishes = jnp.linalg.norm(direction.d) <= PUBLISHED_TOL  # stopping rule (a)
            stalled = ~trial.accepted | vanishes | state.was_short
        else:  # the paper can only ever lower epsilon and eta
            gradient = model.gradients[ranking.leader]
            decrease = jnp.abs(gradient @ direction.d)
            epsilon = jnp.minimum(self.working_radius, _RADIUS_IN_DECREASES * decrease)
            is_jammed = (direction.zeta * jnp.linalg.norm(gradient) < _LEAST_ETA) | ~trial.accepted
            unit_eta, is_short = state.unit_eta | is_jammed, state.was_short
            stalled = ~trial.accepted & state.unit_eta
        new = State(trial.x, trial.rows, secant, epsilon, direction.zeta, unit_eta, is_short)
        used = Evaluations(tried, 1, metric.hessians)
        return new, report(problem, model, direction.multipliers, used, stalled=stalled)

    def _pivoting_operation(
        self, problem: Problem, model: Model, ranking: Ranking, state: State
    ) -> tuple[Array, Array, Array]:
        """The nearly active components that have independent columns, epsilon, and rho."""
        gaps, epsilon, differences = ranking.gaps, state.epsilon, ranking.columns(model.gradients)
        norms = jnp.linalg.norm(model.gradients, axis=1)
        near = ranking.within(epsilon) & problem.live  # (16)
        independence = 0.0
        if self.rules == "corrected":
            independence = _INDEPENDENCE
            # To keep a near copy of the leader constant would keep the leader from falling.
            near &= state.unit_eta | (jnp.linalg.norm(differences, axis=1) > independence * norms)
        columns = select(state.unit_eta, differences, model.gradients)
        slots, zero = linear_system.capacity(problem, problem.n), jnp.zeros_like(gaps)
        pivots = linear_system.choose(columns, zero, gaps, near, slots, independence, by_gap=True)
        members = pivots.spread(jnp.ones((), gaps.dtype), gaps) > 0
        logs = jnp.where(members, pivots.spread(pivots.log_determinants(), gaps), -jnp.inf)
        if self.rules == "published":
            # The pivots come by gap, so they give the determinant for every smaller epsilon too.
            def too_wide(epsilon: Array) -> Array:  # Step (iii)
                inside = near & (gaps <= epsilon)
                return jnp.any(inside) & (jnp.sum(jnp.where(inside, logs, 0)) < jnp.log(epsilon))

            epsilon = lax.while_loop(too_wide, lambda epsilon: epsilon / 2, epsilon)
            members &= gaps <= epsilon
        # (14), in logarithms, since its numerator can underflow and its denominator overflow.
        log_determinant = jnp.sum(jnp.where(members, logs - 2 * jnp.log(norms), 0))
        log_norm = jnp.log(jnp.linalg.norm(model.gradients[ranking.leader]))
        log_denominator = jnp.logaddexp(jnp.sum(members, dtype=gaps.dtype) + log_norm, 0)
        return members, epsilon, jnp.exp(log_determinant - log_denominator)

    def _line_search(
        self, problem: Problem, model: Model, ranking: Ranking, members: Array, direction: Direction
    ) -> tuple[Trial, Array]:
        d, first, rounding = direction.d, jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype)
        rates = matvec(model.gradients, d)
        if self.rules == "published":
            slope = jnp.max(jnp.where(ranking.gaps == 0, rates, -jnp.inf))  # (12)
        else:
            # Components just below the maximum fall at only eta times the leader's rate.
            least_eta = jnp.min(direction.eta, where=members, initial=1)
            tied = members & (ranking.gaps == 0)
            slope = jnp.max(jnp.where(tied, rates, -jnp.inf))
            slope = jnp.maximum(slope, least_eta * rates[ranking.leader])
            slopes = jnp.full_like(rates, slope)
            d = ties.project(problem, model, d, ranking.gaps, slopes, _TIE_SLACK * jnp.abs(slopes))
            first, rounding = line_search.first_length(model.x, d), model.rounding(ranking.leader)

        def accepts(trial: Trial) -> Array:  # (29)
            change = self.sufficient_decrease * trial.length * jnp.minimum(slope, 0)
            return jnp.max(trial.values) <= model.values[ranking.leader] + change + rounding

        return line_search.backtrack(problem, model, d, accepts, self.backtrack_factor, first)


def _direction(
    problem: Problem,
    model: Model,
    ranking: Ranking,
    members: Array,
    whitening: Array,
    zeta: Array,
    unit_eta: Array,
) -> Direction:
    gradients, norms = model.gradients @ whitening, jnp.linalg.norm(model.gradients, axis=1)
    leader, _, gaps = ranking
    slots, zero = linear_system.capacity(problem, problem.n), jnp.zeros_like(gaps)

    def solve(zeta: Array) -> Direction:
        eta = jnp.where(members, jnp.where(unit_eta, 1, zeta * norms), 0)
        columns = ranking.columns(gradients, eta)  # (17)
        system = linear_system.factorise(columns, zero, gaps, members, slots)  # (25)
        d0, lambda0 = system.solve(-gradients[leader], zero)  # Step 3: (24)
        completed = ranking.completed(lambda0, eta)
        v = jnp.where(lambda0 < 0, lambda0, lambda0 * gaps)  # (27)
        targets = select(unit_eta, _gap_targets(system, lambda0, completed[leader], gaps), v)
        d, lambda1 = system.solve(-gradients[leader], targets)  # Step 4: (26)
        d0, d = matvec(whitening, d0), matvec(whitening, d)
        needs_halving = (jnp.linalg.norm(d) <= PUBLISHED_TOL) & (jnp.sum(eta * lambda1) > 1)  # (28)
        bound = jnp.minimum(zeta, jnp.linalg.norm(d0) + jnp.linalg.norm(v))  # (23)
        return Direction(d, completed, eta, bound, needs_halving & ~unit_eta)

    # Remark 5: where d vanishes but the leader's multiplier is negative, halve zeta and repeat.
    blank = Direction(jnp.zeros_like(model.x), zero, zero, zeta, jnp.array(True))
    return lax.while_loop(
        lambda carry: problem.live & carry[2].needs_halving & (carry[0] <= _HALVINGS),
        lambda carry: (carry[0] + 1, carry[1] / 2, solve(carry[1])),
        (jnp.int32(0), zeta, blank),
    )[2]


def _gap_targets(
    system: linear_system.Factorisation, lambda0: Array, of_leader: Array, gaps: Array
) -> Array:
    """What takes the place of (27) once every eta is 1.

    Each gap closes, but no further than would bring its multiplier to zero; for a negative
    multiplier that means opening. If the leader's is negative, the others may all pass it.
    """
    # Raising v_j by this much lowers lambda_j by 1; see (34).
    stiffness = 1 / jnp.sum(system.inverse**2, axis=1)
    least = jnp.min(jnp.where(system.pivots.filled, stiffness, 1))
    v = jnp.minimum(gaps, lambda0 * system.pivots.spread(stiffness, gaps))
    return v + least * jnp.maximum(-of_leader, 0)
