"""Read a dict of MATLAB's option names."""

import difflib
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._api.arrays import warn
from ._arrays import is_absent

_OPTIMSET_NAMES = {
    "MinAbsMax": "AbsoluteMaxObjectiveCount",
    "GoalsExactAchieve": "EqualityGoalCount",
    "MaxIter": "MaxIterations",
    "MaxFunEvals": "MaxFunctionEvaluations",
    "TolFun": "OptimalityTolerance",
    "TolCon": "ConstraintTolerance",
    "GradObj": "SpecifyObjectiveGradient",
    "GradConstr": "SpecifyConstraintGradient",
}
_DISPLAYS = ("off", "none", "iter", "notify", "final")
_MOST = 2**31 - 1  # stands for MATLAB's Inf

# These tune differences, MATLAB's own SQP method, or stops short of the optimality conditions.
_HARMLESS = """
    Algorithm CheckGradients DerivativeCheck Diagnostics DiffMaxChange DiffMinChange FinDiffRelStep
    FinDiffType FiniteDifferenceStepSize FiniteDifferenceType FunctionTolerance FunValCheck
    LargeScale MaxSQPIter MeritFunction RelLineSrchBnd RelLineSrchBndDuration StepTolerance
    TolConSQP TolX TypicalX UseParallel
    """.split()  # noqa: SIM905
_PLOTS = ("PlotFcn", "PlotFcns")
_HISTORY = "mx.solve(..., history=True) records each step for mx.plot"
# These would stop the solver, so to ignore them would give another result.
_REFUSED = {"OutputFcn": _HISTORY, "MaxTime": "a compiled solve has no clock; set MaxIterations"}


@dataclass(frozen=True)
class Options:
    """The options of one call.

    Attributes:
        count: How many leading objectives are two-sided.
        count_name: The option that sets it.
        max_steps: The limit on steps.
        limit_name: The option that sets it.
    """

    count: int
    count_name: str
    max_steps: int
    limit_name: str
    optimality_tolerance: float
    constraint_tolerance: float
    display: str
    fun_has_gradients: bool
    nonlcon_has_gradients: bool


def read_options(options: Any, count_name: str, n: int) -> Options:
    """Check `options`, for `n` variables and the solver whose own option is `count_name`."""
    # MATLAB's defaults, but for OptimalityTolerance, where two more digits cost about one more
    # step, and for MaxFunctionEvaluations, which is there to limit differences.
    values: dict[str, Any] = {
        count_name: 0,
        "MaxIterations": 400,
        "MaxFunctionEvaluations": math.inf,
        "OptimalityTolerance": 1e-8,
        "ConstraintTolerance": 1e-6,
        "Display": "final",
        "SpecifyObjectiveGradient": False,
        "SpecifyConstraintGradient": False,
    }
    if not (is_absent(options) or isinstance(options, Mapping)):
        raise TypeError(
            f"options must be a dict such as {{'MaxIterations': 100}}, not"
            f" {type(options).__name__}. It comes last: pass it as options=..."
        )
    known = list(values)
    for key, value in ({} if is_absent(options) else options).items():
        if not is_absent(value):
            values[_current_name(str(key), known)] = value
    for name, reason in _REFUSED.items():
        if name in values and values[name] != math.inf:
            raise ValueError(f"options: {name!r} is not supported: {reason}. Remove it.")
    if any(name in values for name in _PLOTS):
        warn(f"options: PlotFcn draws nothing here; {_HISTORY}.")
    limits = {
        "MaxIterations": _whole("MaxIterations", values, n),
        # The start takes one evaluation, and each step one more.
        "MaxFunctionEvaluations": max(_whole("MaxFunctionEvaluations", values, n) - 1, 0),
    }
    limit_name = min(limits, key=limits.__getitem__)
    return Options(
        count=_whole(count_name, values, n),
        count_name=count_name,
        max_steps=limits[limit_name],
        limit_name=limit_name,
        optimality_tolerance=_tolerance("OptimalityTolerance", values["OptimalityTolerance"]),
        constraint_tolerance=_tolerance("ConstraintTolerance", values["ConstraintTolerance"]),
        display=_display(values["Display"]),
        fun_has_gradients=_switch("SpecifyObjectiveGradient", values),
        nonlcon_has_gradients=_switch("SpecifyConstraintGradient", values),
    )


def _current_name(key: str, known: list[str]) -> str:
    names = {name.lower(): name for name in (*known, *_HARMLESS, *_PLOTS, *_REFUSED)}
    names |= {old.lower(): new for old, new in _OPTIMSET_NAMES.items() if new in known}
    if key.lower() in names:
        return names[key.lower()]
    close = difflib.get_close_matches(key.lower(), names, n=1, cutoff=0.8)
    cure = f"Did you mean {names[close[0]]!r}?" if close else "Remove it."
    raise ValueError(f"options: {key!r} is not one of {', '.join(known)}. {cure}")


def _whole(name: str, values: dict[str, Any], n: int) -> int:
    value = values[name]
    if match := re.fullmatch(r"(\d+) *\* *numberofvariables", str(value).lower()):
        value = int(match[1]) * n  # as optimset writes its defaults
    if not _is_number(value) or not value >= 0 or (math.isfinite(value) and value % 1):
        raise ValueError(f"options: {name} must be a whole number from 0 up; got {value!r}.")
    return int(min(value, _MOST))


def _switch(name: str, values: dict[str, Any]) -> bool:
    value = values[name]
    if isinstance(value, str) and value.lower() in ("on", "off"):
        return value.lower() == "on"
    if not isinstance(value, numbers.Real | np.bool_) or value not in (0, 1):
        raise ValueError(f"options: {name} must be True, False, 'on' or 'off'; got {value!r}.")
    return bool(value)


def _tolerance(name: str, value: Any) -> float:
    if not _is_number(value) or not value >= 0:
        raise ValueError(f"options: {name} must be a number from 0 up; got {value!r}.")
    return float(value)


def _display(value: Any) -> str:
    level = str(value).lower().removesuffix("-detailed")
    if level not in _DISPLAYS:
        raise ValueError(f"options: Display must be one of {', '.join(_DISPLAYS)}; got {value!r}.")
    return level


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
