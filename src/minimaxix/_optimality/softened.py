"""The verdict on a problem with softened kinks. docs/accuracy.md says why it holds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model import softening
from .._model.problem import Problem
from .._terms.softening import Softness
from .exact import ExactVerdict
from .verdict import Assessment, Candidate

# The first-order error of a certified point is at most this many times the tolerance.
_FIRST_ORDER = 10
# What is left of the bias at the least softness then takes one part in this many of the accuracy.
_MARGIN = 4


class SoftenedVerdict(ExactVerdict):
    """The certificate of the softened problem, plus the bias. Its evidence is the softness."""

    def no_evidence(self, nothing: Assessment) -> Softness:
        return Softness(nothing.value, jnp.stack([nothing.x] * (1 + softening.PROBES)))

    def softness(self, seen: Candidate) -> Softness:
        return seen.evidence

    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        x, tol, view, softness = seen.x, problem.tol, problem.restricted(seen.chosen), seen.evidence
        blurs = softening.blurs_for(softness, softening.kink_sizes(problem, softness.points))
        point, spent = super().assess(softening.softened(problem, blurs), seen, is_last)
        exact, z = view.rows(x), point.multipliers
        value, violation = view.highest(x, exact), view.violation(x, exact)
        bias = softening.bias(view, point.rows, exact, z)
        scale = jnp.maximum(point.scale, rounding_scale(problem, softness.share, bias))
        bias += softening.fall_across_kinks(problem, blurs, softness, seen.chosen, x, z)
        error = point.error + bias / scale
        # Across a kink the curvature is 1 / width, which makes any slope look harmless to F.
        holds = point.is_optimal & (error <= tol) & (seen.error <= _FIRST_ORDER * tol)
        assert point.zero is not None
        zero = point.zero + jnp.where(violation <= point.violation, 0, jnp.nan)
        is_least = (value == 0) & (zero >= 0) & (violation == 0)  # of an F that is never negative
        return point._replace(
            rows=exact,
            value=value,
            violation=violation,
            zero=zero,
            scale=jnp.where(is_least, 0, scale),
            error=jnp.where(is_least, 0, error),
            is_optimal=holds | is_least,
            leads=jnp.where(is_least, jnp.nan, point.leads),  # type: ignore[arg-type]
        ), spent


def rounding_scale(problem: Problem, share: Array, bias: Array) -> Array | float:
    """A lifted kink gets no sharper than its rounding, so what bias is left then counts as that."""
    if not any(term.is_lifted for term in problem.terms):
        return 0.0
    return jnp.where(share <= softening.sharpest(problem), _MARGIN * bias / problem.tol, 0)
