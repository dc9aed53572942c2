"""Problems with eigenvalues or singular values: solve a softened one, and sharpen it on the way.

An optimum usually lies where such values meet and have no derivatives. docs/accuracy.md says how
the certificate of the softened problem, plus the bias of softening, serves the problem itself.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kkt.protocol import System
from .._linalg.products import ratio
from .._model.evaluations import Evaluations
from .._model.problem import Problem
from .._model.subset import Subset
from .._optimality.check import Assessment, Finding, certify
from .._optimality.estimate import Estimate
from .._optimality.report import Report
from .._tracing.rewriting import has_spectra, spectral_sizes
from .protocol import Method

# The softness is the width as a share of a matrix's largest entry. It starts here,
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
    """`method` itself, unless the problem has spectra and the method can follow their change."""
    is_needed = method._follows_changes and any(map(has_spectra, problem.programs))
    return Continuation(method) if is_needed else method


def _softened_at(problem: Problem, x: Array, softness: Array) -> Problem:
    """The problem with widths that suit its matrices at x."""
    least = jnp.finfo(x.dtype).tiny ** 0.5  # for a zero matrix; its square does not underflow
    return replace(problem, widths=tuple(softness * size + least for size in _sizes(problem, x)))


@dataclass(frozen=True)
class Continuation(Method):
    """`inner` on a softened problem, which sharpens whenever its bias is the larger error."""

    inner: Method

    @property
    def patience(self) -> int:  # type: ignore[override]
        return 2 * self.inner.patience

    def linearise(self, problem: Problem, x: Array, multipliers: Array) -> System:
        return self.inner.linearise(problem, x, multipliers)

    def chosen_count(self, problem: Problem) -> int | None:
        return self.inner.chosen_count(problem)

    def _system(self) -> tuple[str, str]:
        return self.inner._system()

    def initial_evaluations(self, problem: Problem) -> Evaluations:
        return self.inner.initial_evaluations(problem)

    def init(self, problem: Problem, x: Array) -> State:
        # A matrix of zeros shows no size until the first step has been taken.
        sizes = [jnp.where(size > 0, size, 1) for size in _sizes(problem, x)]
        softness = _first_softness(problem, x, sizes)
        widths = tuple(softness * size for size in sizes)
        return State(self.inner.init(replace(problem, widths=widths), x), softness, widths)

    def step(self, problem: Problem, state: State) -> tuple[State, Report]:
        inner, report = self.inner.step(replace(problem, widths=state.widths), state.inner)
        point, tol, x = report.estimate, problem.tol, report.x
        subset = Subset.of(problem, report.chosen)
        exact, count = subset.rows(x), subset.n_rows
        value = jnp.max(exact[: subset.n_components])
        bias = _bias(subset, point.rows[:count], exact, point.multipliers[:count])
        bias = ratio(bias, _BIAS_SHARE * (point.scale + 2 * point.noise / tol))
        bias = jnp.maximum(bias, _hidden_violation(subset, point, exact) * tol / _BIAS_SHARE)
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
            measures=point.measures._replace(value=value),
            violation=subset.violation(x, exact),
        )
        report = replace(
            report,
            estimate=point,
            stalled=report.stalled & ~can_sharpen,
            infeasible=report.infeasible & ~can_sharpen,
            evaluations=report.evaluations._replace(values=report.evaluations.values + 1),
        )
        return State(inner, softness, widths), report

    def _softening_widths(
        self, state: State, problem: Problem, x: Array
    ) -> tuple[Array, ...] | None:
        return _softened_at(problem, x, state.softness).widths

    def _certificate(
        self, state: State, estimated: Array, problem: Problem, *given: Array
    ) -> tuple[Assessment, Array]:
        """The certificate of the softened problem, plus the bias. It holds the exact rows."""
        x, tol = given[0], problem.tol
        soft = _softened_at(problem, x, state.softness)
        if isinstance(soft, Subset):
            soft = replace(soft, whole=replace(soft.whole, widths=soft.widths))
        point, passes = certify(soft, self.linearise, *given)
        exact = problem.rows(x)
        bias = _bias(problem, point.rows, exact, point.multipliers) / point.scale
        error = point.error + bias
        # Across a kink the curvature is 1 / width, which makes any slope look harmless to F.
        holds = (error <= tol) & (estimated <= _FIRST_ORDER * tol)
        is_refuted = (point.finding == Finding.OPTIMAL) & ~holds
        return point._replace(
            rows=exact,
            value=problem.highest(x, exact),
            violation=problem.violation(x, exact),
            error=error,
            finding=jnp.where(is_refuted, jnp.int32(Finding.IMPROVABLE), point.finding),
        ), passes


def _sizes(problem: Problem, x: Array) -> list[Array]:
    pairs = zip(problem.programs, problem.constants, strict=True)
    return [spectral_sizes(program, constants, x) for program, constants in pairs]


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
        soft = replace(problem, widths=tuple(softness * size for size in sizes)).rows(x)
        bias = largest(jnp.nan_to_num(jnp.abs(soft - exact), nan=jnp.inf, posinf=jnp.inf))
        has_fallen = jnp.all(bias <= last[1] / 2 + rounding) & jnp.all(last[1] < jnp.inf)
        return softness, bias, has_fallen | (softness < _SHARPEST * problem.eps)

    first = jnp.asarray(_SOFTEST / _SHARPENING, x.dtype), jnp.inf + rounding, jnp.array(False)
    return lax.while_loop(lambda last: ~last[2], sharpen, first)[0] / _SHARPENING
