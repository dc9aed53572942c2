"""The verdict where there is no Hessian.

Curvature then has to be probed with further evaluations, which the method also learns from. So the
certificate is worked out beside the method, on the host, and arrives as the evidence of a report.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.trees import select
from .._model.problem import Problem
from .._status import Cause, Status
from .verdict import Assessment, Candidate, Ending, Verdict, first_of


class Evidence(NamedTuple):
    """A report's point, and the lowest feasible one so far, which may be a trial or a probe."""

    point: Assessment
    lowest_x: Array
    lowest_rows: Array  # NaN if there is none


class MeasuredVerdict(Verdict):
    takes_any_point = False

    def no_evidence(self, nothing: Assessment) -> Evidence:
        return Evidence(nothing, nothing.x, nothing.rows)

    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        return seen.evidence.point, jnp.int32(0)

    def conclude(
        self, problem: Problem, point: Assessment, ending: Ending
    ) -> tuple[Assessment, Array, Array]:
        latest, x, rows = ending.latest.evidence
        value, violation, cause = problem.highest(x, rows), problem.violation(x, rows), latest.cause
        is_better = jnp.where(ending.returned.is_feasible, value < point.value, ~jnp.isnan(value))
        lowest = point._replace(x=x, rows=rows, value=value, violation=violation)
        point = select(is_better & (ending.status != Status.CONVERGED), lowest, point)
        if any(term.is_softenable for term in problem.terms):
            is_smooth = all(term.order == 2 for term in problem.terms)
            spectrum = Cause.SPECTRUM if is_smooth else Cause.FIRST_ORDER_SPECTRUM
            cause = first_of({spectrum: cause == Cause.KINK}, cause)
        return point, ending.status, cause
