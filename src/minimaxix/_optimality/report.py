"""What a method tells the loop after each step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from .._kkt.protocol import Jacobian
from .._model.evaluations import Evaluations
from .estimate import Estimate

_ONCE = Evaluations(values=1, jacobians=1)


class NewtonStep(NamedTuple):
    move: Array  # before any line search
    decrease: Array  # what the model promises along it, and the gap
    fraction: Array  # the share of it that was taken


@dataclass(frozen=True)
class Report:
    """The point at which a step began, and what the step learnt about it.

    It steers the loop and can keep a point from success. Only a `Verdict` grants that.

    Attributes:
        x: The point.
        rows: `problem.rows(x)`.
        multipliers: An estimate for each row. The check clips wrong signs, makes the components'
            weights sum to 1, and works out the multipliers of the bounds.
        jacobian: The Jacobian at x, if the step had it.
        curvature: The diagonal of the exact Hessian of the Lagrangian at x, if the step had it.
        stalled: The method cannot go on from x.
        infeasible: x locally minimises the violation.
        saddle: The step is leaving x along negative curvature, so x is no solution.
        status: Any other failure that the method has found.
        chosen: If the report covers only some rows, their indices, for `Problem.restricted`.
        estimate: The estimate of this point, if the step has made it already.
        evaluations: What the step evaluated; by default the values and their derivatives, once.
        evidence: What the method's `Verdict` needs besides.
        newton: From a method that has one, its Newton step from x.
    """

    x: Array
    rows: Array
    multipliers: Array
    jacobian: Array | Jacobian | None = None
    curvature: Array | None = None
    stalled: Array | bool = False
    infeasible: Array | bool = False
    saddle: Array | bool = False
    status: Array | None = None
    chosen: Array | None = None
    estimate: Estimate | None = None
    evaluations: Evaluations = _ONCE
    evidence: Any = None
    newton: NewtonStep | None = None
