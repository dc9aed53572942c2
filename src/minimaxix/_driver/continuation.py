"""Continuation for terms with kinks: solve a softened problem, and sharpen it on the way.

An optimum usually lies on such a kink, as where eigenvalues meet. docs/accuracy.md says how the
certificate of the softened problem, plus the bias of softening, serves the problem itself.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.products import ratio
from .._methods.protocol import Method
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._optimality.estimate import Estimate
from .._optimality.exact import ExactVerdict
from .._optimality.report import Report
from .._optimality.verdict import Assessment, Candidate, Verdict
from .._terms.term import widths_for

# The softness is the width as a share of the size of a kink's argument. It starts here,
_SOFTEST = 0.1
# falls by this factor, from which Newton's method recovers in a few steps,
_SHARPENING = 0.25
# and stays this many machine epsilons clear of the rounding of the eigenvalues.
_SHARPEST = 4
# The bias may take this share of the tolerance.
_BIAS_SHARE = 0.5
# The first-order error of a certified point is at most this many times the tolerance.
_FIRST_ORDER = 10
# Rows that differ by this many machine epsilons are equal.
_ROUNDINGS = 100


class State(NamedTuple):
    inner: Any
    softness: Array
    widths: tuple[Array, ...]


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
        return _SoftenedVerdict(self.inner.linearise, self.inner.leaves_saddles, softens=True)

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        return self.inner.initial_evaluations(problem)

    def init(self, problem: Problem, x: Array) -> State:
        # A matrix of zeros shows no size until the first step has been taken.
        sizes = [jnp.where(size > 0, size, 1) for size in _sizes(problem, x)]
        softness = _first_softness(problem, x, sizes)
        widths = tuple(softness * size for size in sizes)
        return State(self.inner.init(_softened(problem, widths), x), softness, widths)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        inner, report = self.inner.step(_softened(problem, state.widths), state.inner)
        point, tol, x = report.estimate, problem.tol, report.x
        view = problem.restricted(report.chosen)
        exact, count = view.rows(x), view.n_rows
        value = jnp.max(exact[: view.n_components])
        bias = _bias(view, point.rows[:count], exact, point.multipliers[:count])
        bias = ratio(bias, _BIAS_SHARE * (point.scale + 2 * point.noise / tol))
        bias = jnp.maximum(bias, _hidden_violation(view, point, exact) * tol / _BIAS_SHARE)
        # Biases can cancel at a point, so theirs being small does not show that the width is.
        bias = jnp.maximum(bias, state.softness**2)

        sharpest = _SHARPEST * problem.eps
        can_sharpen = ~(bias <= tol) & (state.softness > sharpest)
        is_due = can_sharpen & ((point.error <= bias) | report.stalled | report.infeasible)
        softness = jnp.maximum(jnp.where(is_due, _SHARPENING, 1) * state.softness, sharpest)
        widths = tuple(
            jnp.where(size > 0, softness * size, width * (softness / state.softness))
            for size, width in zip(_sizes(problem, x), state.widths, strict=True)
        )
        point = point._replace(
            error=jnp.maximum(point.error, bias),
            value=value,
            violation=view.violation(x, exact),
        )
        report = replace(
            report,
            estimate=point,
            evidence=state.softness,
            stalled=report.stalled & ~can_sharpen,
            infeasible=report.infeasible & ~can_sharpen,
            evaluations=report.evaluations._replace(values=report.evaluations.values + 1),
        )
        return State(inner, softness, widths), report


class _SoftenedVerdict(ExactVerdict):
    """The certificate of the softened problem, plus the bias. Its evidence is the softness."""

    def no_evidence(self, nothing: Assessment) -> Array:
        return nothing.value

    def softness(self, seen: Candidate) -> Array:
        return seen.evidence

    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        x, tol, view = seen.x, problem.tol, problem.restricted(seen.chosen)
        widths = (widths_for(seen.evidence, sizes) for sizes in _sizes(problem, x))
        point, spent = super().assess(_softened(problem, widths), seen, is_last)
        exact = view.rows(x)
        error = point.error + _bias(view, point.rows, exact, point.multipliers) / point.scale
        # Across a kink the curvature is 1 / width, which makes any slope look harmless to F.
        holds = (error <= tol) & (seen.error <= _FIRST_ORDER * tol)
        violation = view.violation(x, exact)
        return point._replace(
            rows=exact,
            value=view.highest(x, exact),
            violation=violation,
            zero=point.zero + jnp.where(violation <= point.violation, 0, jnp.nan),  # type: ignore[operator]
            error=error,
            is_optimal=point.is_optimal & holds,
        ), spent


def _sizes(problem: Problem, x: Array) -> list[Array]:
    return [term.kink_sizes(x) for term in problem.terms]


def _softened(problem: Problem, widths: Iterable[Array]) -> Problem:
    each = zip(problem.terms, widths, strict=True)
    return problem.with_terms(term.softened(own) for term, own in each)


def _bias(problem: Problem, soft: Array, exact: Array, multipliers: Array) -> Array:
    """How much softening changes F or the Lagrangian."""
    count = problem.n_components
    on_top = jnp.abs(jnp.max(soft[:count]) - jnp.max(exact[:count]))
    return jnp.maximum(on_top, jnp.sum(jnp.abs(multipliers * (soft - exact))))


def _hidden_violation(problem: Problem, soft: Estimate, exact: Array) -> Array:
    """How much more the exact constraints are violated, as a share of what is tolerated."""

    def violations(rows: Array) -> Array:
        _, c, h = problem.split(rows[: exact.size])
        return jnp.concatenate([jnp.maximum(c, 0), jnp.abs(h)])

    noise = violations(soft.measures.row_noise)
    hidden = jnp.maximum(violations(exact) - violations(soft.rows) - noise, 0)
    return jnp.max(ratio(hidden, soft.tolerated[: hidden.size]), initial=0)


def _first_softness(problem: Problem, x: Array, sizes: list[Array]) -> Array:
    """The largest from which the bias falls with the width.

    More could carry a small eigenvalue across the pole of a logarithm or a quotient.
    """
    exact = problem.rows(x)
    largest = lambda rows: jnp.stack([jnp.max(part, initial=0) for part in problem.split(rows)])
    rounding = _ROUNDINGS * problem.eps * largest(jnp.abs(exact))

    def sharpen(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        softness = _SHARPENING * last[0]
        soft = _softened(problem, (softness * size for size in sizes)).rows(x)
        bias = largest(jnp.nan_to_num(jnp.abs(soft - exact), nan=jnp.inf, posinf=jnp.inf))
        has_fallen = jnp.all(bias <= last[1] / 2 + rounding) & jnp.all(last[1] < jnp.inf)
        return softness, bias, has_fallen | (softness < _SHARPEST * problem.eps)

    first = jnp.asarray(_SOFTEST / _SHARPENING, x.dtype), jnp.inf + rounding, jnp.array(False)
    return lax.while_loop(lambda last: ~last[2], sharpen, first)[0] / _SHARPENING
