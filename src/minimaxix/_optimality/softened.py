"""The verdict on a problem with softened kinks. docs/accuracy.md says why it holds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._model import softening
from .._model.problem import Problem
from .._terms.cones import FUN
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
        blurs = softening.blurs_for(softness, softening.kink_sizes(problem, softness))
        point, spent = super().assess(softening.softened(problem, blurs), seen, is_last)
        exact, z = view.rows(x), point.multipliers
        value, violation = view.highest(x, exact), view.violation(x, exact)
        bias = softening.bias(view, point.rows, exact, z)
        scale = jnp.maximum(point.scale, rounding_scale(view, softness.share, point.rows, exact))
        bias += softening.fall_across_kinks(problem, blurs, softness, seen.chosen, x, z)
        error = point.error + bias / scale
        # Across a kink the curvature is 1 / width, which makes any slope look harmless to F.
        holds = point.is_optimal & (error <= tol) & (seen.error <= _FIRST_ORDER * tol)
        assert point.zero is not None
        zero = point.zero + jnp.where(violation <= point.violation, 0, jnp.nan)
        # A softened F has no minimum where the exact one has come to rest at zero.
        is_least = (value == 0) & (violation == 0)
        is_least &= (zero >= 0) | _is_level(problem, x, softness.points)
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


def rounding_scale(problem: Problem, share: Array, soft: Array, exact: Array) -> Array:
    """A lifted kink gets no sharper than its rounding, so what it then adds to F counts as that."""
    is_sharpest = (share <= softening.sharpest(problem)) & (share < problem.eps)
    left = softening.bias_of_value(problem, soft, exact)
    return jnp.where(is_sharpest, _MARGIN * left / problem.tol, 0)


def _is_level(problem: Problem, x: Array, points: Array) -> Array | bool:
    """Whether F is zero on both sides of x, towards each of the nearby `points`."""
    if not any(term.is_lifted for term in problem.groups[FUN]):
        return False
    moves = points[1:] - points[:1]
    ends = x[None, :] + jnp.concatenate([moves, -moves])
    value = lambda end: jnp.max(problem.rows(problem.clip(end))[: problem.n_components])
    return jnp.all(staging.map_loop(value, ends) == 0)
