"""A checked call of `solve`: how it becomes a `Problem`, and how the outcome becomes a result."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._driver.loop import Outcome, Settings
from .._methods.interior_point import InteriorPoint, with_structure
from .._methods.protocol import Method
from .._model.evaluations import Evaluations
from .._model.problem import Problem, typical_sizes
from .._tracing.program import Layout, Program, flatten
from .black_boxes import find_black_boxes, method_for, with_first_order
from .bounds import as_bounds
from .complex import to_pairs
from .extended import Extensions
from .modules import variables_only
from .over import STEPS_WITH_BANDS, check_takes_bands, has_band, mirror_for, trace_with_bands
from .solution import HAD_ABSOLUTE, History, Multipliers, Solution
from .start import Start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """Everything about a solve but its start. The static fields key the compiled solver."""

    settings: Settings = field(metadata={"static": True})
    programs: tuple[Program, Program, Program] = field(metadata={"static": True})
    constants: Any
    lower: Any
    upper: Any
    mirror: Any
    tol: Any
    max_steps: Any
    simulation: Any = None
    extensions: Extensions | None = field(default=None, metadata={"static": True})

    def problem(self, x0: Any, warm_start: Solution | None = None) -> tuple[Problem, Array]:
        """The flat problem and the flat start."""
        dtype = self.tol.dtype
        x = flatten(x0, dtype)
        typical, multipliers = typical_sizes(x), None
        if warm_start is not None:
            resumed = flatten(warm_start.x, dtype)
            x = jnp.where(jnp.all(jnp.isfinite(resumed)), resumed, x)
            multipliers = self._stack(warm_start.multipliers, dtype)
        return self._problem(typical, multipliers, warm_start), x

    def solution(self, outcome: Outcome) -> Solution:
        point, variables = outcome.point, self.programs[0].variables
        fun, ineq, eq = (program.output for program in self.programs)
        problem = self._problem(point.x, None)
        weights, of_ineq, of_eq = problem.split(point.multipliers)
        unpadded = lambda rows: jnp.where(rows == problem.padding, -jnp.inf, rows)
        history = None
        if (trail := outcome.trail) is not None:
            points = jax.vmap(variables.unflatten)(trail.x)
            history = History(trail.value, trail.violation, trail.kkt_error, points)
        solution = Solution(
            x=variables.unflatten(point.x),
            components=fun.unflatten(unpadded(point.rows[: fun.size])),
            value=unpadded(point.value),
            violation=point.violation,
            multipliers=Multipliers(
                components=fun.unflatten(problem.signed(weights)),
                ineq=ineq.unflatten(of_ineq),
                eq=eq.unflatten(of_eq),
                lower=variables.unflatten(_positive_part(-point.bound_multipliers)),
                upper=variables.unflatten(_positive_part(point.bound_multipliers)),
            ),
            active=fun.unflatten(
                jnp.any(point.active[: problem.n_components].reshape(-1, fun.size), axis=0)
            ),
            kkt_error=point.error,
            status=outcome.status,
            steps=outcome.steps,
            history=history,
            _cause=outcome.cause if self.mirror is None else outcome.cause + HAD_ABSOLUTE,
            evaluations=Evaluations(*outcome.evaluations),
        )
        return self.extensions.solution(solution, problem, outcome) if self.extensions else solution

    def _problem(self, typical: Any, multipliers: Any, warm_start: Any = None) -> Problem:
        data = self.constants, self.lower, self.upper, self.mirror
        rest = typical, self.tol, multipliers, np.True_
        plain = Problem(self.programs, *data, *rest, simulation=self.simulation)  # type: ignore[arg-type]
        return self.extensions.problem(plain, warm_start) if self.extensions else plain

    def _stack(self, multipliers: Multipliers, dtype: Any) -> Array:
        weights = flatten(multipliers.components, dtype)
        if self.mirror is not None:
            weights = jnp.maximum(jnp.concatenate([weights, -weights]), 0)
        return jnp.concatenate([weights, flatten((multipliers.ineq, multipliers.eq), dtype)])


def _positive_part(x: Array) -> Array:
    return x * (x > 0) + 0.0  # a product passes on a NaN derivative; the sum clears -0.0


def prepare(
    fun: Any,
    variables: Layout,
    dtype: Any,
    start: Start | None = None,
    resumed: Any = None,
    *,
    args: Any = (),
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    absolute: Any = False,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: Any = False,
    verbose: Any = False,
) -> Task:
    """Check the arguments of `solve` and trace its functions. Nothing is compiled yet."""
    if isinstance(args, list):
        raise TypeError("args must be a tuple: tuple(args) for several, or (args,) for one list.")
    args = args if type(args) is tuple else (args,)
    is_default, functions = method is None, {"fun": fun, "ineq": ineq, "eq": eq}
    method = method_for(functions, _as_method(method), is_default)
    tol = _as_tol(method.default_tol(dtype) if tol is None else tol, dtype)
    limit = method.default_max_steps(dtype) if max_steps is None else max_steps
    if has_band(fun) or has_band(ineq):
        check_takes_bands(method)
        limit = STEPS_WITH_BANDS * limit if max_steps is None else limit
    max_steps = _as_max_steps(limit)
    for name, flag in {"history": history, "verbose": verbose}.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, and not traced; got {flag!r}.")
    if history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With history=True, max_steps sets a shape, so it cannot be traced.")

    lower, upper = as_bounds(bounds, variables, dtype, start)
    whole = (lambda x: x) if start is None else start.whole
    boxes = find_black_boxes(functions, variables, start, resumed, bounds, args)
    each = (
        trace_with_bands(name, boxes.replaced(name), variables, dtype, boxes.args_of(name), whole)
        for name in functions
    )
    traces, banded = zip(*each, strict=True)
    programs, constants, _, complex_ = zip(*traces, strict=True)
    mirror = mirror_for(absolute, traces[0], banded[0], dtype)
    extensions = Extensions(banded, complex_) if any(banded + complex_) else None
    settings = Settings(method, int(max_steps) + 1 if history else None, bool(verbose))
    task = Task(
        settings, programs, constants, lower, upper, mirror, tol, max_steps, None, extensions
    )
    task = task if any(banded) else with_first_order(task, boxes, is_default)
    problem = task._problem(jax.ShapeDtypeStruct((variables.size,), dtype), None)
    method = with_structure(task.settings.method, problem)
    method.check(problem)
    if method is task.settings.method:
        return task
    return replace(task, settings=replace(task.settings, method=method))


def as_warm_start(warm_start: Any, task: Task) -> Solution:
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be the Solution of an earlier solve, not {type(warm_start).__name__}."
            " To start from a point, pass it as x0."
        )
    warm_start = to_pairs(variables_only(warm_start))
    old = warm_start.multipliers
    given = {"x0": warm_start.x, "fun": old.components, "ineq": old.ineq, "eq": old.eq}
    wanted = [task.programs[0].variables, *(program.output for program in task.programs)]
    for (name, tree), layout in zip(given.items(), wanted, strict=True):
        if (shapes := Layout.of(tree).shapes) != layout.shapes:
            raise ValueError(
                f"warm_start comes from a batch or another problem: its {name} has the shapes"
                f" {shapes}, not {layout.shapes}. To reuse the point alone, pass its x as x0."
            )
    bands = sum(len(b.bands) for b in task.extensions.banded if b) if task.extensions else 0
    if len(warm_start._bands) != bands:
        raise ValueError("warm_start has other bands. To reuse the point alone, pass its x as x0.")
    return warm_start


def as_compile(compile: Any) -> bool | None:
    if compile is not None and not isinstance(compile, bool | np.bool_):
        raise TypeError(f"compile must be True, False or None, and not traced; got {compile!r}.")
    return None if compile is None else bool(compile)


def _as_method(method: Any) -> Method:
    if method is None:
        return InteriorPoint()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write mx.{method.__name__}().")
    if not isinstance(method, Method):
        raise TypeError(f"method must be an mx.Method such as mx.InteriorPoint(), not {method!r}.")
    if type(method).__hash__ is None:
        raise TypeError("method must be hashable: declare it with @dataclass(frozen=True).")
    return method


def _is_number(value: Any) -> bool:
    return (
        value.ndim == 0
        if isinstance(value, Array | np.ndarray)
        else isinstance(value, numbers.Real)
    )


def _as_tol(tol: Any, dtype: Any) -> Any:
    if isinstance(tol, jax.core.Tracer) and tol.ndim == 0:
        return tol.astype(dtype)
    if not _is_number(tol) or not 0 < tol < 1:
        raise ValueError(f"tol must be a number between 0 and 1, or None; got {tol!r}.")
    return np.asarray(tol, dtype)


def _as_max_steps(max_steps: Any) -> Any:
    if isinstance(max_steps, jax.core.Tracer) and max_steps.ndim == 0:
        return max_steps.astype(jnp.int32)
    if not _is_number(max_steps) or not 0 <= max_steps < 2**31 or max_steps % 1:
        raise ValueError(f"max_steps must be a whole number from 0 up, or None; got {max_steps!r}.")
    return np.asarray(max_steps, np.int32)
