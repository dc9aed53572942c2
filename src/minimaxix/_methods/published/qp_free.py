"""The QP-free method of Han, Jian and Zhang (2014). Equation numbers are the paper's."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.products import matvec
from ..._model.problem import Problem
from ..._optimality.report import Report
from ..common import curvature, rows, search, settings, working_set
from ..common.rows import Model
from ..protocol import Method

# A column with less than this share of its length new would get a huge multiplier.
_INDEPENDENCE = 1e-2
_VANISHED = 1e-5  # the paper's test for d = 0, and for a step of length 0
_HALVINGS = 10  # of zeta in Remark 5, which sets no limit
# Working components that fall at less than this share of the leader's rate jam the search.
_LEAST_ETA = 0.01
_FALLS = 3  # a component further below F than this many predicted falls is left out


class State(NamedTuple):
    x: Array
    rows: Array
    memory: curvature.Memory
    radius: Array  # epsilon
    zeta: Array  # the bound that (23) puts on the next zeta
    coupled: Array  # zeta has faded, and every eta is 1 from now on
    settled: Array  # the last step met stopping rule (b)


class Working(NamedTuple):
    """The result of the pivoting operation."""

    top: Array  # j_k
    gaps: Array
    members: Array
    radius: Array
    rho: Array


class Direction(NamedTuple):
    d: Array
    multipliers: Array  # of the first system, with the leader's
    shares: Array  # eta
    zeta: Array  # the bound on the next one
    stuck: Array  # the case of Remark 5


@dataclass(frozen=True, kw_only=True)
class QPFree(Method):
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
    sufficient_decrease: float = 0.2
    backtrack_factor: float = 0.6
    working_radius: float = 1.2
    rules: Literal["corrected", "published"] = "corrected"

    patience: ClassVar[int] = 60

    def __post_init__(self) -> None:
        settings.check_choice(self, "hessian", "exact", "bfgs")
        settings.check_range(self, "sufficient_decrease", 0, 0.5)
        settings.check_range(self, "backtrack_factor", 0, 1)
        settings.check_range(self, "working_radius", 0)
        settings.check_choice(self, "rules", "corrected", "published")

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

    def default_tol(self, dtype: Any) -> float:
        return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4

    def default_max_steps(self, dtype: Any) -> int:
        return 2000

    def init(self, problem: Problem, x: Array) -> State:
        f, no = problem.rows(x), jnp.array(False)
        weights = rows.first_multipliers(problem, f)
        memory = curvature.first_memory(self.hessian, x, weights, scaled=self.rules == "corrected")
        radius, zeta = jnp.asarray([self.working_radius, jnp.inf], x.dtype)
        return State(x, f, memory, radius, zeta, no, no)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        jacobian, is_component = problem.jacobian(state.x), rows.is_component(problem)
        model = rows.linearise(problem, state.x, state.rows, jacobian)
        metric = curvature.metric(problem, model, state.memory)
        if self.rules == "corrected":
            model = model.measured_in(rows.natural_units(model, is_component, metric.falls(model)))

        working = self._pivot(problem, model, state)
        root, gradient = metric.root * jnp.sqrt(model.units[0]), model.gradients[working.top]
        direction = _direction(problem, model, root, working, state)
        trial = self._search(problem, model, working, state.rows, direction)

        radius, coupled, settled = working.radius, state.coupled, state.settled
        if self.rules == "corrected":
            radius = jnp.minimum(self.working_radius, _FALLS * jnp.abs(gradient @ direction.d))
            coupled |= ~trial.accepted | (direction.zeta * jnp.linalg.norm(gradient) < _LEAST_ETA)
            stalled = ~trial.accepted & state.coupled
        else:
            short = jnp.linalg.norm(direction.d) <= _VANISHED  # stopping rule (a)
            settled = jnp.linalg.norm(trial.x - state.x) <= _VANISHED  # and (b)
            stalled = ~trial.accepted | short | state.settled

        weights = rows.clipped(direction.multipliers, is_component)
        memory = curvature.remember(model, weights, metric.estimate)
        report = Report(state.x, state.rows, direction.multipliers, jacobian, stalled=stalled)
        return State(trial.x, trial.rows, memory, radius, direction.zeta, coupled, settled), report

    def _pivot(self, problem: Problem, model: Model, state: State) -> Working:
        """The pivoting operation, which finds near-active components with independent columns."""
        top, others = working_set.leader(model.values, rows.is_component(problem))
        gaps, radius = model.values[top] - model.values, state.radius
        norms = jnp.linalg.norm(model.gradients, axis=1)
        differences = working_set.differences(model.gradients, top, others)
        near = others & (gaps <= radius) & problem.live  # (16)
        independence = 0.0
        if self.rules == "corrected":
            independence = _INDEPENDENCE
            # Holding a copy of the leader level would hold the leader level too.
            near &= state.coupled | (jnp.linalg.norm(differences, axis=1) > independence * norms)
        pivots = working_set.choose(
            jnp.where(state.coupled, differences, model.gradients),
            jnp.zeros_like(gaps),
            gaps,
            near,
            working_set.capacity(problem, problem.n),
            independence=independence,
            by_gap=True,
        )
        members = pivots.spread(jnp.ones((), gaps.dtype), gaps) > 0
        logs = jnp.where(members, pivots.spread(pivots.log_determinants(), gaps), -jnp.inf)
        if self.rules == "published":
            # The pivots come by gap, so they give the determinant for every smaller radius too.
            def too_wide(radius: Array) -> Array:  # Step (iii)
                inside = near & (gaps <= radius)
                return jnp.any(inside) & (jnp.sum(jnp.where(inside, logs, 0)) < jnp.log(radius))

            radius = lax.while_loop(too_wide, lambda radius: radius / 2, radius)
            members &= gaps <= radius
        log_det = jnp.sum(jnp.where(members, logs - 2 * jnp.log(norms), 0))
        size = jnp.sum(members, dtype=gaps.dtype)
        rho = jnp.exp(log_det - jnp.logaddexp(size + jnp.log(norms[top]), 0))  # (14)
        return Working(top, gaps, members, radius, rho)

    def _search(
        self, problem: Problem, model: Model, working: Working, f: Array, direction: Direction
    ) -> search.Trial:
        rates = matvec(model.gradients, direction.d)
        slope = jnp.max(jnp.where(working.gaps == 0, rates, -jnp.inf))  # (12)
        d, first, noise = direction.d, jnp.ones((), problem.dtype), jnp.zeros((), problem.dtype)
        if self.rules == "corrected":
            # Components just below the maximum fall at only eta times the leader's rate.
            least = jnp.min(jnp.where(working.members, direction.shares, 1), initial=1)
            tied = working.members & (working.gaps == 0)
            slope = jnp.max(jnp.where(tied, rates, least * rates[working.top]))
            slope = jnp.maximum(slope, least * rates[working.top])
            promised = jnp.full_like(rates, slope)
            d = search.mend(problem, model, d, working.gaps, promised, jnp.abs(promised) / 2)
            first, noise = search.safe_length(model.x, d), model.noise(working.top)

        def accepts(trial: search.Trial) -> Array:  # (29)
            fall = self.sufficient_decrease * trial.length * jnp.minimum(slope, 0)
            return jnp.max(trial.values) <= model.values[working.top] + fall + noise

        return search.backtrack(problem, model, f, d, accepts, self.backtrack_factor, first)


def _direction(
    problem: Problem, model: Model, root: Array, working: Working, state: State
) -> Direction:
    """The two linear systems, in the variables W^-1 x."""
    top, gaps, members = working.top, working.gaps, working.members
    gradients, norms = model.gradients @ root, jnp.linalg.norm(model.gradients, axis=1)
    slots, zero = working_set.capacity(problem, problem.n), jnp.zeros_like(gaps)

    def solve(zeta: Array) -> Direction:
        shares = jnp.where(members, jnp.where(state.coupled, 1, zeta * norms), 0)
        columns = working_set.differences(gradients, top, shares)  # (17)
        system = working_set.factorise(columns, zero, gaps, members, slots)  # (25)
        d0, first = system.solve(-gradients[top], zero)  # (24)
        multipliers = working_set.with_leader(first, top, shares)
        v = jnp.where(first < 0, first, first * gaps)  # (27)
        closing = _closing(system, first, multipliers[top], gaps)
        d, second = system.solve(-gradients[top], jnp.where(state.coupled, closing, v))  # (26)
        d0, d = matvec(root, d0), matvec(root, d)
        stuck = (jnp.linalg.norm(d) <= _VANISHED) & (jnp.sum(shares * second) > 1)  # (28)
        bound = jnp.minimum(zeta, jnp.linalg.norm(d0) + jnp.linalg.norm(v))  # (23)
        return Direction(d, multipliers, shares, bound, stuck & ~state.coupled)

    # Remark 5: where d vanishes but the leader's multiplier is negative, halve zeta and repeat.
    zeta = jnp.minimum(working.rho, state.zeta)  # (23)
    blank = Direction(jnp.zeros_like(model.x), zero, zero, zeta, jnp.array(True))
    return lax.while_loop(
        lambda carry: problem.live & carry[1].stuck & (carry[0] <= _HALVINGS),
        lambda carry: (carry[0] + 1, solve(jnp.ldexp(zeta, -carry[0]))),
        (jnp.int32(0), blank),
    )[1]


def _closing(system: working_set.System, first: Array, leading: Array, gaps: Array) -> Array:
    """What takes the place of (27) once every eta is 1.

    Each gap closes, but no further than would bring its multiplier to zero; for a negative
    multiplier that means opening. If the leader's is negative, the others may all pass it.
    """
    # Raising v_j by this much lowers lambda_j by 1; see (34).
    stiffness = 1 / jnp.sum(system.inverse**2, axis=1)
    least = jnp.min(jnp.where(system.pivots.filled, stiffness, 1))
    v = jnp.minimum(gaps, first * system.pivots.spread(stiffness, gaps))
    return v + least * jnp.maximum(-leading, 0)
