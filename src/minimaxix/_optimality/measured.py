"""The verdict where there is no Hessian.

Curvature then has to be probed with further evaluations, which the method also learns from. So the
certificate is worked out beside the method, on the host, and arrives as the evidence of a report.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.problem import Problem
from .._status import Cause
from .verdict import Assessment, Candidate, Ending, Verdict, first_of


class MeasuredVerdict(Verdict):
    takes_any_point = False

    def no_evidence(self, nothing: Assessment) -> Assessment:
        return nothing

    def assess(self, problem: Problem, seen: Candidate, is_last: Array) -> tuple[Assessment, Any]:
        return seen.evidence, jnp.int32(0)

    def conclude(
        self, problem: Problem, point: Assessment, ending: Ending
    ) -> tuple[Assessment, Array, Array]:
        cause = ending.latest.evidence.cause
        if any(term.is_softenable for term in problem.terms):
            is_smooth = all(term.order == 2 for term in problem.terms)
            spectrum = Cause.SPECTRUM if is_smooth else Cause.FIRST_ORDER_SPECTRUM
            cause = first_of({spectrum: cause == Cause.KINK}, cause)
        return point, ending.status, cause
