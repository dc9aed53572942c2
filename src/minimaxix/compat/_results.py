"""MATLAB's outputs, with its field names, and how a `Solution` becomes them."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._api.solution import HAD_ABSOLUTE, Solution
from .._status import Cause, Status
from ._arrays import Floats
from ._model import Model
from ._options import Options

# Scripts read any positive flag as success, so only a stall this near a solution earns a 4.
_NEARLY_OPTIMAL = 1e-4
_AT_LIMIT = "Stopped at the {} limit, at the best point seen. Raise {}."


@dataclass(frozen=True)
class Output:
    """MATLAB's `output` structure. The fields that are `None` are not recorded."""

    iterations: int
    constrviolation: float
    firstorderopt: float
    message: str
    algorithm: str = "interior-point"
    funcCount: int | None = None
    lssteplength: None = None
    stepsize: None = None


@dataclass(frozen=True)
class Lambda:
    """MATLAB's `lambda` structure: a vector of multipliers for each kind of constraint."""

    lower: Floats
    upper: Floats
    ineqlin: Floats
    eqlin: Floats
    ineqnonlin: Floats
    eqnonlin: Floats


class MinimaxResult(NamedTuple):
    """The six outputs of `fminimax`."""

    x: Any
    fval: Any
    maxfval: float
    exitflag: int
    output: Output
    lambda_: Lambda


class GoalResult(NamedTuple):
    """The six outputs of `fgoalattain`."""

    x: Any
    fval: Any
    attainfactor: float
    exitflag: int
    output: Output
    lambda_: Lambda


def solved(model: Model, sol: Solution) -> GoalResult:
    if isinstance(sol.status, jax.core.Tracer):
        raise TypeError("This call is being traced. Under jit, vmap or grad, use mx.solve.")
    status = Status(int(sol.status))  # comparing the array would compile a kernel
    if status == Status.NONFINITE:
        raise ValueError(re.sub(r"\b(in)?eq\b( or eq)?", "nonlcon", sol.message))
    x, violation, options = np.array(sol.x), float(sol.violation), model.options
    flag = _exitflag(status, float(sol.kkt_error), violation <= options.constraint_tolerance)
    message = _in_matlabs_words(sol.message, options)
    cause = int(sol._cause) % HAD_ABSOLUTE
    if cause == Cause.CALLBACK:
        flag, message = -1, "Stopped by an output function, at the best point seen."
    elif cause == Cause.MAX_TIME:
        flag, message = 0, _AT_LIMIT.format("time", "MaxTime")
    elif status == Status.MAX_STEPS and options.max_steps == options.max_iterations:
        message = _AT_LIMIT.format("iteration", "MaxIterations")
    elif status in (Status.MAX_STEPS, Status.STOPPED):
        flag, message = 0, _AT_LIMIT.format("evaluation", "MaxFunctionEvaluations")
    elif flag == -2 and status != Status.INFEASIBLE:
        message = (
            f"Stopped with a constraint violated by {violation:.1e}, more than"
            " ConstraintTolerance. Rescale the constraints, or try another start."
        )
    algorithm, calls = "interior-point", int(sol.evaluations.values)
    if model.sources is not None:
        algorithm, calls = "sqp", model.sources[0].calls
    output = Output(int(sol.steps), violation, float(sol.kkt_error), message, algorithm, calls)
    fval = model.objectives_at(np.array(sol.x, float)).reshape(model.fval_shape, order="F")
    return GoalResult(
        model.shaped(x)[()], fval[()], float(sol.value), flag, output, _multipliers(model, sol)
    )


def _in_matlabs_words(message: str, options: Options) -> str:
    """The advice of `solve` names its own arguments, and float64, which is in use already."""
    words = {
        "pass absolute=True": f"set {options.count_name}",
        " or use float64": "",
        "raise tol": "raise OptimalityTolerance",
        "kkt_error": "firstorderopt",
        "ineq means": "c means",
        "leave jac out": "remove the option that specifies it",
    }
    for ours, theirs in words.items():
        message = message.replace(ours, theirs)
    return message


def crossed_bounds(model: Model, at: int) -> GoalResult:
    """MATLAB documents this case: x is x0 and fval is empty."""
    message = f"The bounds leave no room for x[{at}]: lb is {model.lb[at]}, ub is {model.ub[at]}."
    nothing, output = np.zeros(0), Output(0, np.nan, np.nan, message)
    return GoalResult(model.x0[()], nothing, np.nan, -2, output, Lambda(*[nothing] * 6))


def _exitflag(status: Status, error: float, feasible: bool) -> int:
    if status == Status.MAX_STEPS:
        return 0
    if status == Status.UNBOUNDED:
        return -3  # fminimax has no flag for this; fmincon and linprog use -3
    if status == Status.INFEASIBLE or not feasible:
        return -2
    if status == Status.CONVERGED:
        return 1
    return 4 if status == Status.STALLED and error <= _NEARLY_OPTIMAL else 0


def _multipliers(model: Model, sol: Solution) -> Lambda:
    found = sol.multipliers
    ineqlin = np.zeros(model.b.size)
    ineqlin[np.isfinite(model.b)] = found.ineq[0]
    others = found.lower, found.upper, ineqlin, found.eq[0], found.ineq[1], found.eq[1]
    return Lambda(*map(np.array, others))
