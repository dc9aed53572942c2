"""Continuation for terms with kinks: solve a softened problem, and sharpen it on the way.

An optimum usually lies on such a kink, as where eigenvalues meet or an `abs` is zero. The softness
plays the part of a barrier parameter: it follows the decrease that is still to come.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import staging
from .._linalg.products import ratio
from .._methods.protocol import Method
from .._model import softening
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._model.softening import SOFTEST, blurs_for, kink_sizes, sharpest, softened, softness_at
from .._optimality.estimate import Estimate
from .._optimality.report import NewtonStep, Report
from .._optimality.softened import SoftenedVerdict, rounding_scale
from .._optimality.verdict import Verdict
from .._terms.softening import REACH, SHARPEST, Blur, Softness

# The softness falls by this factor, from which Newton's method recovers in a few steps.
_SHARPENING = 0.25
# With duals it recovers from this one, or from its square if the last fall has cost nothing.
_WITH_DUALS = 0.1
# Lifted kinks start at this from an earlier solution, and grow softer if it has moved far.
_WARM = 1e-4
# The softened problem counts as solved once the decrease to come is this share of the bias.
_SOLVED = 0.5
# A step that is cut, though it promises this many times the bias, has jammed against the kinks.
# The softness then rises by this factor.
_JAMMED, _SOFTENING = 10, 3
# The bias may take this share of the tolerance.
_BIAS_SHARE = 0.5
# Rows that differ by this many machine epsilons are equal.
_ROUNDINGS = 100


class State(NamedTuple):
    inner: Any
    softness: Softness
    blurs: list[Blur]
    expected: Array  # the bias once x has followed the last change of the softness


def with_continuation(method: Method, problem: Problem) -> Method:
    """`method` itself, unless a term has kinks to soften and the method can follow their change."""
    is_needed = method._follows_changes and any(term.is_softenable for term in problem.terms)
    return Continuation(method) if is_needed else method


@dataclass(frozen=True)
class Continuation(Method):
    """`inner` on a softened problem, which sharpens whenever its bias is the larger error."""

    inner: Method

    @property
    def patience(self) -> int:  # type: ignore[override]
        return 2 * self.inner.patience

    def chosen_count(self, problem: Problem) -> int | None:
        return self.inner.chosen_count(problem)

    def _system(self, problem: Problem) -> tuple[str, str]:
        return self.inner._system(problem)

    def _verdict(self) -> Verdict:
        return SoftenedVerdict(self.inner.linearise, self.inner.leaves_saddles, softens=True)

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        return self.inner.initial_evaluations(problem)

    def init(self, problem: Problem, x: Array) -> State:
        is_warm = problem.is_warm & any(term.is_lifted for term in problem.terms)
        most = softness_at(problem, x, jnp.where(is_warm, _WARM, SOFTEST).astype(x.dtype))
        # A matrix of zeros shows no size until the first step has been taken.
        sizes = jax.tree.map(lambda a: jnp.where(a > 0, a, 1), kink_sizes(problem, most))
        softness = _first_softness(problem, most, sizes)
        blurs = blurs_for(softness, sizes)
        each = zip(problem.terms, blurs, strict=True)
        blurs = [blur._replace(duals=term.first_duals(x, blur)) for term, blur in each]
        inner = self.inner.init(softened(problem, blurs), x)
        return State(inner, softness, blurs, jnp.zeros_like(softness.share))

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        inner, report = self.inner.step(softened(problem, state.blurs), state.inner)
        return _followed(problem, state._replace(inner=inner), report)


@staging.inlined
def _followed(problem: Problem, state: State, report: Report) -> tuple[State, Report]:
    """The state with new widths and duals, and the report in terms of the exact problem."""
    point, tol, x, share = report.estimate, problem.tol, report.x, state.softness.share
    assert point is not None
    view = problem.restricted(report.chosen)
    exact, z = view.rows(x), point.multipliers[: view.n_rows]
    bias = softening.bias(view, point.rows[: view.n_rows], exact, z)
    rounding = rounding_scale(view, share, point.rows, exact)
    scale = jnp.maximum(point.scale + 2 * point.noise / tol, rounding)
    bias += softening.fall_across_kinks(problem, state.blurs, state.softness, report.chosen, x, z)
    hidden = _hidden_violation(view, point, exact) * tol
    bias = jnp.maximum(ratio(bias, scale), hidden)
    # Biases can cancel at a point, so theirs being small does not show that the width is.
    bias = jnp.maximum(bias / _BIAS_SHARE, share**2)

    blurs, factor = state.blurs, jnp.where(point.error <= bias, _SHARPENING, 1)
    if report.newton is not None and any(term.is_lifted for term in problem.terms):
        each = zip(softened(problem, blurs).terms, blurs, strict=True)
        blurs = [b._replace(duals=term.duals_after(x, report.newton.move)) for term, b in each]
        newton = report.newton._replace(decrease=report.newton.decrease / (_BIAS_SHARE * scale))
        factor = _factor(point, newton, bias, jnp.maximum(bias, state.expected), tol)
    is_soft = ~(bias <= tol)
    can_sharpen = is_soft & (share > sharpest(problem))
    factor = jnp.where(report.stalled | report.infeasible, jnp.minimum(factor, _SHARPENING), factor)
    new = jnp.clip(jnp.where(is_soft, factor, 1) * share, sharpest(problem), 1)
    # In the end the widths stand still, and so does the solution.
    is_renewed = can_sharpen | ~(point.error <= jnp.sqrt(tol))
    points = jnp.where(is_renewed, softness_at(problem, x, new).points, state.softness.points)
    softness = Softness(new, points)
    known = lambda size, width: jnp.where(size > 0, size, (width / share).astype(size.dtype))
    sizes = jax.tree.map(known, kink_sizes(problem, softness), [b.widths for b in blurs])
    blurs = [b._replace(widths=softness.widths(own)) for b, own in zip(blurs, sizes, strict=True)]
    expected = jnp.where(new < share, bias, state.expected) * new / share

    violation = view.violation(x, exact)
    is_hardly_softened = jnp.abs(point.violation - violation) <= jnp.sqrt(tol) * violation
    point = point._replace(
        error=jnp.maximum(point.error, bias),
        value=jnp.max(exact[: view.n_components]),
        violation=violation,
        infeasibility=jnp.where(violation == 0, 0, jnp.maximum(point.infeasibility, hidden)),
    )
    return State(state.inner, softness, blurs, expected), replace(
        report,
        estimate=point,
        evidence=state.softness,
        stalled=report.stalled & ~can_sharpen,
        infeasible=report.infeasible & (is_hardly_softened | ~can_sharpen),
        evaluations=report.evaluations._replace(values=report.evaluations.values + 1),
    )


def _factor(point: Estimate, newton: NewtonStep, bias: Array, expected: Array, tol: Array) -> Array:
    """For the softness of lifted kinks. Their duals make Newton's own forecast reliable."""
    _, decrease, fraction = newton
    is_solved = (decrease <= _SOLVED * jnp.minimum(expected, 1)) & (fraction >= 1)
    is_solved &= point.infeasibility <= expected
    is_solved |= (point.error <= bias) & (bias < SOFTEST)  # a larger error is no measure
    sharpening = jnp.clip(decrease / (_SOLVED * bias), _WITH_DUALS**2, _WITH_DUALS)
    sharpening = jnp.fmax(sharpening, _SHARPENING * jnp.minimum(tol / bias, 1))
    is_jammed = (fraction < 1) & (fraction * decrease > _JAMMED * expected)
    return jnp.where(is_solved, sharpening, jnp.where(is_jammed, _SOFTENING, 1))


def _hidden_violation(problem: Problem, soft: Estimate, exact: Array) -> Array:
    """How much more the exact constraints are violated, as a share of what is tolerated."""

    def violations(rows: Array) -> Array:
        _, c, h = problem.split(rows[: exact.size])
        return jnp.concatenate([jnp.maximum(c, 0), jnp.abs(h)])

    noise = violations(soft.measures.row_noise)
    hidden = jnp.maximum(violations(exact) - violations(soft.rows) - noise, 0)
    return jnp.max(ratio(hidden, soft.tolerated[: hidden.size]), initial=0)


def _first_softness(problem: Problem, most: Softness, sizes: list[Any]) -> Softness:
    """The largest, up to `most`, from which the bias falls with the width.

    More could carry a small eigenvalue across the pole of a logarithm or a quotient. Nor
    may it drown F, as the kinks of a large penalty would.
    """
    points = most.points
    x = points[0]
    exact, enough = problem.rows(x), jnp.array(jnp.inf, x.dtype)
    if any(term.is_lifted for term in problem.terms):
        values = jnp.max(staging.map_loop(problem.rows, points)[:, : problem.n_components], axis=1)
        enough = jnp.abs(values[0]) + jnp.max(jnp.abs(values - values[0])) / REACH
    largest = lambda rows: jnp.stack([jnp.max(part, initial=0) for part in problem.split(rows)])
    rounding = _ROUNDINGS * problem.eps * largest(jnp.abs(exact))

    def sharpen(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share = _SHARPENING * last[0]
        soft = softened(problem, blurs_for(Softness(share, points), sizes)).rows(x)
        bias = largest(jnp.nan_to_num(jnp.abs(soft - exact), nan=jnp.inf, posinf=jnp.inf))
        has_fallen = jnp.all(bias <= last[1] / 2 + rounding) & jnp.all(last[1] < jnp.inf)
        has_fallen &= ~(last[1][0] > enough) | (enough == 0)
        return share, bias, has_fallen | (share < SHARPEST * problem.eps)

    first = most.share / _SHARPENING, jnp.inf + rounding, jnp.array(False)
    return Softness(lax.while_loop(lambda last: ~last[2], sharpen, first)[0] / _SHARPENING, points)
