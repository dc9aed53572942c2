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
from .._host.call import Controls
from ._arrays import Floats, as_column, is_absent

_OPTIMSET_NAMES = {
    "MinAbsMax": "AbsoluteMaxObjectiveCount",
    "GoalsExactAchieve": "EqualityGoalCount",
    "MaxIter": "MaxIterations",
    "MaxFunEvals": "MaxFunctionEvaluations",
    "TolFun": "OptimalityTolerance",
    "TolCon": "ConstraintTolerance",
    "FinDiffType": "FiniteDifferenceType",
    "FinDiffRelStep": "FiniteDifferenceStepSize",
    "GradObj": "SpecifyObjectiveGradient",
    "GradConstr": "SpecifyConstraintGradient",
}
_DISPLAYS = ("off", "none", "iter", "notify", "final")
_LIMITS = ("MaxIterations", "MaxFunctionEvaluations")
_MOST = 2**31 - 1  # stands for MATLAB's Inf

# These are ignored: they tune MATLAB's own SQP method, or let it stop before it is optimal.
_IGNORED = """
    Algorithm CheckGradients DerivativeCheck Diagnostics FunctionTolerance FunValCheck Hessian
    LargeScale MaxSQPIter MeritFunction NoStopIfFlatInfeas PhaseOneTotalScaling RelLineSrchBnd
    RelLineSrchBndDuration StepTolerance TolConSQP TolX
    """.split()  # noqa: SIM905
_PLOTS = ("PlotFcn", "PlotFcns")
_HISTORY = "mx.solve(..., history=True) records each step for mx.plot"


@dataclass(frozen=True)
class Options:
    """The options of one call."""

    count: int  # how many leading objectives are two-sided
    count_name: str  # the option that sets it
    max_iterations: int
    max_evaluations: int
    optimality_tolerance: float
    constraint_tolerance: float
    display: str
    fun_has_gradients: bool
    nonlcon_has_gradients: bool
    output_functions: tuple[Any, ...]
    controls: Controls
    max_time: float
    workers: Any

    @property
    def max_steps(self) -> int:
        """The start takes one evaluation, and each step one more."""
        return min(self.max_iterations, max(self.max_evaluations - 1, 0))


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
        "FiniteDifferenceType": "forward",
        "FiniteDifferenceStepSize": None,
        "TypicalX": None,
        "DiffMinChange": 0,
        "DiffMaxChange": math.inf,
        "OutputFcn": (),
        "MaxTime": math.inf,
        "UseParallel": False,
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
    if any(name in values for name in _PLOTS):
        warn(f"options: PlotFcn draws nothing here; {_HISTORY}.")
    iterations, evaluations = (_whole(name, values, n) for name in _LIMITS)
    return Options(
        count=_whole(count_name, values, n),
        count_name=count_name,
        max_iterations=iterations,
        max_evaluations=evaluations,
        optimality_tolerance=_tolerance("OptimalityTolerance", values),
        constraint_tolerance=_tolerance("ConstraintTolerance", values),
        display=_display(values["Display"]),
        fun_has_gradients=_switch("SpecifyObjectiveGradient", values),
        nonlcon_has_gradients=_switch("SpecifyConstraintGradient", values),
        output_functions=_functions(values["OutputFcn"]),
        controls=_controls(values, n),
        max_time=_tolerance("MaxTime", values),
        workers=_workers(values["UseParallel"]),
    )


def _workers(value: Any) -> Any:
    """MATLAB's true means every core. What is no switch is the `workers` of a black box."""
    if isinstance(value, str):
        return -1 if value.lower() in ("on", "always") else None
    if isinstance(value, numbers.Real | np.bool_) and value in (0, 1):
        return -1 if value else None
    return value


def _controls(values: dict[str, Any], n: int) -> Controls:
    kind = str(values["FiniteDifferenceType"]).lower()
    if kind not in ("forward", "central"):
        raise ValueError(
            f"options: FiniteDifferenceType must be 'forward' or 'central'; got {kind!r}."
        )
    least, most = (_tolerance(name, values) for name in ("DiffMinChange", "DiffMaxChange"))
    if not (least <= most and most > 0):
        raise ValueError("options: DiffMaxChange must be above 0, and at least DiffMinChange.")
    relative, typical = (
        _sizes(name, values, n) for name in ("FiniteDifferenceStepSize", "TypicalX")
    )
    if relative is not None and typical is None:
        typical = np.ones(n)  # MATLAB's default, to which a given step refers
    return Controls(kind == "central", relative, typical, least, most)


def _sizes(name: str, values: dict[str, Any], n: int) -> Floats | None:
    value = values[name]
    if value is None or isinstance(value, str):  # optimoptions writes its defaults as text
        return None
    sizes = np.abs(as_column(f"options: {name}", value))
    if sizes.size not in (1, n) or not sizes.all():
        raise ValueError(f"options: {name} must be one number or {n}, none of them 0.")
    return np.broadcast_to(sizes, n)


def _functions(value: Any) -> tuple[Any, ...]:
    functions = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(map(callable, functions)):
        raise TypeError(
            "options: OutputFcn must be a function of (x, optimValues, state), or a list of them."
        )
    return functions


def _current_name(key: str, known: list[str]) -> str:
    names = {name.lower(): name for name in (*known, *_IGNORED, *_PLOTS)}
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


def _tolerance(name: str, values: dict[str, Any]) -> float:
    if not _is_number(value := values[name]) or not value >= 0:
        raise ValueError(f"options: {name} must be a number from 0 up; got {value!r}.")
    return float(value)


def _display(value: Any) -> str:
    level = str(value).lower().removesuffix("-detailed")
    if level not in _DISPLAYS:
        raise ValueError(f"options: Display must be one of {', '.join(_DISPLAYS)}; got {value!r}.")
    return level


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
