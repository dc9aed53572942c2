"""BFGS with a weak Wolfe search, for kinks that cannot be lifted (Lewis and Overton, 2013).

Its matrix learns a huge curvature across a kink, so its steps come to follow the kink. It descends
on F plus an exact penalty for the constraints, as in Curtis, Mitchell and Overton (2017). It has
no multipliers, and so nothing to certify: it only finds lower points.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._linalg.products import finite, identity, matvec, probe
from .._linalg.trees import select
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._optimality.estimate import Estimate
from .._optimality.report import Report
from .._optimality.verdict import Assessment, Candidate, Ending, Verdict, blank
from .._status import Cause
from .._terms.cones import EQ, FUN
from .._tracing.kinks import findings_of
from .protocol import Method

# Its matrix is dense, and it needs some steps for each variable.
_MOST_VARIABLES = 1000
# Armijo's share of the slope, and the share of it that may be left at the end of a step.
_ARMIJO, _WOLFE = 1e-4, 0.5
# Bisection has reached the rounding of a step after so many trials.
_TRIALS = 50
# On a kink the gradient need not point down, so it starts this share of each variable's size away.
NEAR = 1e-3
# A violation of a constraint's own size first costs this many times the change in F over x.
_FIRST_PENALTY = 3
# The penalty grows by this factor whenever so many steps in a row have ended outside.
_PENALTY_GROWTH, _STEPS_OUTSIDE = 2, 10


class _Point(NamedTuple):
    x: Array  # which may lie beyond the bounds
    rows: Array  # at the nearest point within them
    merit: Array
    gradient: Array


class State(NamedTuple):
    point: _Point
    inverse: Array  # of the Hessian model
    lengths: Array  # the size of each variable
    units: Array  # and of each row
    penalty: Array
    outside: Array  # steps in a row that have ended there


def is_needed(problem: Problem) -> bool:
    """Whether a minimum may lie on a kink that is not lifted, and this method can go there."""
    if problem.n > _MOST_VARIABLES or any(t.is_on_host or not t.order for t in problem.terms):
        return False
    for part, group in enumerate(problem.groups):
        is_absolute = part == EQ or (part == FUN and problem.cones.mirrors[FUN] is not None)
        for term in group:
            found = [findings_of(program, is_absolute) for program in term.programs]
            if any(own.has_hard or (own.has_rising and not term.is_lifted) for own in found):
                return True
    return False


@dataclass(frozen=True)
class NonsmoothBFGS(Method):
    """The driver goes on with this where a method has stopped at a kink."""

    patience: ClassVar[int] = 50  # progress comes in bursts

    def _verdict(self) -> Verdict:
        return _NoVerdict()

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        return Evaluations(3, 1)

    def init(self, problem: Problem, x: Array) -> State:
        return self.nudged(problem, x, jnp.asarray(NEAR, x.dtype), jnp.array(False))

    @staging.inlined
    def nudged(self, problem: Problem, x: Array, nudge: Array, is_bold: Array) -> State:
        """The first state, this share of each variable's size away from x.

        Its first trial moves x by its own size or, if `is_bold`, by the whole gradient.
        """
        # A variable at zero shows no size of its own.
        lengths = jnp.maximum(jnp.abs(x), jnp.where(jnp.any(x != 0), jnp.mean(jnp.abs(x)), 1))
        away = lambda share: problem.clip(x + share * lengths * probe(x.size, x.dtype))
        here, there = staging.map_loop(problem.rows, jnp.stack([x, away(NEAR)]))
        units = finite(jnp.abs(there - here)) / NEAR + finite(jnp.abs(here))
        change = units[jnp.argmax(here[: problem.n_components])]
        units, penalty = jnp.where(units > 0, units, 1), _FIRST_PENALTY * change
        point = _Point(x, here, change, x)
        state = State(point, identity(x.size, x.dtype), lengths, units, penalty, jnp.int32(0))
        point = _evaluate(problem, state, away(nudge))
        diagonal = lengths**2 / jnp.linalg.norm(lengths * point.gradient)
        return state._replace(point=point, inverse=jnp.diag(jnp.where(is_bold, 1, diagonal)))

    @staging.inlined
    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        old, inverse = state.point, state.inverse
        new, is_found, trials = _search(problem, state, -matvec(inverse, old.gradient))
        move, change = new.x - old.x, new.gradient - old.gradient
        curvature, image = jnp.sum(move * change), matvec(inverse, change)
        own = (1 + jnp.sum(change * image) / curvature) * move / 2 - image
        half = move[:, None] * own[None, :] / curvature
        inverse = jnp.where(is_found & (curvature > 0), inverse + half + half.T, inverse)

        seen = _estimate(problem, state)
        is_outside = _violation(problem, state, new.x, new.rows) > problem.tol
        outside = jnp.where(is_outside, jnp.where(is_found, state.outside + 1, _STEPS_OUTSIDE), 0)
        grows = (outside >= _STEPS_OUTSIDE) & (problem.eps * state.penalty < state.units[0])
        state = state._replace(point=new, inverse=inverse, outside=jnp.where(grows, 0, outside))
        if problem.is_constrained:
            stricter = state._replace(penalty=_PENALTY_GROWTH * state.penalty)
            renewed = lambda: stricter._replace(point=_evaluate(problem, stricter, new.x))
            state = staging.cond(grows, renewed, lambda: state)
        spent = Evaluations(trials + grows, trials + grows)
        given: dict[str, Any] = {
            "stalled": ~is_found & ~grows,
            "estimate": seen,
            "evaluations": spent,
        }
        return state, Report(seen.x, seen.rows, seen.multipliers, **given)


class _NoVerdict(Verdict):
    takes_any_point = False

    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        return blank(seen.x, seen.multipliers), jnp.int32(0)

    def conclude(
        self, problem: Problem, point: Assessment, ending: Ending
    ) -> tuple[Assessment, Array, Array]:
        return point, ending.status, jnp.int32(Cause.KINK)


def _violation(problem: Problem, state: State, x: Array, rows: Array) -> Array:
    """As a share of the constraints' sizes, with how far x lies beyond the bounds."""
    _, c, h = problem.split(rows / state.units)
    beyond = jnp.sum(jnp.abs(x - problem.clip(x)) / state.lengths) if problem.has_bounds else 0
    return jnp.max(jnp.concatenate([c, jnp.abs(h)]), initial=0) + beyond


def _evaluate(problem: Problem, state: State, x: Array) -> _Point:
    def merit(x: Array) -> tuple[Array, tuple[Array, Array]]:
        rows = problem.rows(problem.clip(x))
        total = jnp.max(rows[: problem.n_components])
        if problem.is_constrained:
            total += state.penalty * _violation(problem, state, x, rows)
        return total, (rows, total)

    derivative = jax.grad if problem.modes.reverse else jax.jacfwd
    gradient, (rows, total) = derivative(merit, has_aux=True)(x)
    return _Point(x, rows, total, gradient)


def _search(problem: Problem, state: State, direction: Array) -> tuple[_Point, Array, Array]:
    """By doubling and bisection. If it fails, the point is the furthest one that was low enough."""
    start, slope = state.point, jnp.sum(state.point.gradient * direction)

    def attempt(last: tuple[Any, ...]) -> tuple[Any, ...]:
        kept, _, count, length, short, long = last
        point = _evaluate(problem, state, start.x + length * direction)
        new_slope = jnp.sum(point.gradient * direction)
        is_low = (point.merit < start.merit + _ARMIJO * length * slope) & jnp.isfinite(new_slope)
        short, long = jnp.where(is_low, length, short), jnp.where(is_low, long, length)
        length = jnp.where(long < jnp.inf, (short + long) / 2, 2 * short)
        is_found = is_low & (new_slope >= _WOLFE * slope)
        return select(is_low, point, kept), is_found, count + 1, length, short, long

    one, goes_on = jnp.ones_like(slope), problem.live & (slope < 0)
    first = start, jnp.array(False), jnp.int32(0), one, 0 * one, jnp.inf * one
    return staging.while_loop(lambda t: goes_on & ~t[1] & (t[2] < _TRIALS), attempt, first)[:3]


def _estimate(problem: Problem, state: State) -> Estimate:
    x, rows, yes = problem.clip(state.point.x), state.point.rows, jnp.array(True)
    value, (_, c, h) = jnp.max(rows[: problem.n_components]), problem.split(rows)
    _, of_c, of_h = problem.split(jnp.minimum(state.units, 1))
    infeasibility = jnp.max(jnp.concatenate([c / of_c, jnp.abs(h) / of_h]), initial=0)
    return Estimate(
        x=x,
        rows=rows,
        multipliers=jnp.zeros_like(rows),
        value=value,
        noise=jnp.zeros_like(value),
        scale=jnp.abs(value),
        error=1 + 0 * value,
        infeasibility=infeasibility,
        violation=problem.violation(x, rows),
        is_nearly_feasible=infeasibility <= problem.tol,
        descent=-jnp.sum(state.point.gradient * x),
        is_sloped=yes,
        is_finite=jnp.isfinite(value),
    )
