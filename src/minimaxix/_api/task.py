"""A checked call of `solve`: how it becomes a `Problem`, and how the outcome becomes a result."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._driver import Outcome, Settings
from .._host.call import Call
from .._methods import nonsmooth
from .._methods.interior_point import InteriorPoint
from .._methods.protocol import Method
from .._methods.sqp import QuasiNewton
from .._model.evaluations import Evaluations
from .._model.problem import Problem, typical_sizes
from .._optimality.measures import smallest_slack
from .._status import Status
from .._terms.complex import from_pairs
from .._terms.cones import FUN
from .._terms.term import Searched
from .._tracing.program import Layout, flatten
from .._tracing.rules import is_staging
from .arrays import is_traced
from .black_boxes import BlackBoxes, has_black_box, without_derivatives
from .bounds import as_bounds
from .solution import HAD_ABSOLUTE, History, Multipliers, Solution
from .start import Start
from .terms import Form, Reader, cones_for
from .warm_start import WarmStart

# Terms that search take several solves, and so do hard kinks. Each gets this many times the steps.
_MORE_STEPS = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """Everything about a solve but its start. The static fields key the compiled solver."""

    settings: Settings = field(metadata={"static": True})
    forms: tuple[Form, ...] = field(metadata={"static": True})
    model: Problem
    max_steps: Any

    def problem(self, x0: Any, warm_start: WarmStart | None = None) -> tuple[Problem, Array]:
        """The flat problem and the flat start."""
        x = flatten(x0, self.model.dtype)
        problem = replace(self.model, typical=typical_sizes(x), start=x, live=np.True_)
        return (problem.begun(x), x) if warm_start is None else warm_start.applied(problem, x)

    def solution(self, outcome: Outcome) -> Solution:
        problem = self.model.with_states(outcome.states)
        point, account = outcome.point, outcome.account
        cones, x, variables = problem.cones, point.x, problem.variables
        unpadded = lambda rows: jnp.where(rows == problem.padding, -jnp.inf, rows)
        parts = cones.outputs(unpadded(point.rows)), cones.folded(point.multipliers)
        active = cones.any_row(point.active)
        each = zip(problem.terms, *map(problem.by_term, (*parts, active)), strict=True)
        groups = [[next(each) for _ in group] for group in problem.groups]
        pairs = list(zip(self.forms, groups, strict=True))
        weights, of_ineq, of_eq = (f.tree([t.unflatten(z) for t, _, z, _ in g]) for f, g in pairs)
        history = None
        if (trail := account.trail) is not None:
            history = History(*trail[:3], variables.unflatten(trail.x))
        scale = lax.stop_gradient(point.scale)
        is_rounded = (outcome.status == Status.CONVERGED) & (scale > 2 * jnp.abs(point.value))
        is_rounded &= scale > smallest_slack(problem)  # less stands for an exact zero
        return Solution(
            x=variables.unflatten(x),
            components=self.forms[FUN].tree([term.result(x, f) for term, f, _, _ in groups[FUN]]),
            value=unpadded(point.value),
            violation=point.violation,
            multipliers=Multipliers(
                components=weights,
                ineq=of_ineq,
                eq=from_pairs(of_eq, self.forms[-1].flags),
                lower=variables.unflatten(_positive_part(-point.bound_multipliers)),
                upper=variables.unflatten(_positive_part(point.bound_multipliers)),
            ),
            active=self.forms[FUN].tree([term.unflatten(a) for term, _, _, a in groups[FUN]]),
            kkt_error=point.error,
            status=outcome.status,
            steps=account.steps,
            history=history,
            _cause=outcome.cause + HAD_ABSOLUTE * (cones.mirrors[FUN] is not None),
            evaluations=Evaluations(*account.evaluations),
            _bands=tuple(
                term.record(name, x, *own)
                for form, group in pairs
                for name, (term, *own) in zip(form.names(len(group)), group, strict=True)
                if isinstance(term, Searched)
            ),
            _rounding=jnp.where(is_rounded, lax.stop_gradient(problem.tol) * scale, 0),
        )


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
    functions, chosen = {"fun": fun, "ineq": ineq, "eq": eq}, _as_method(method)
    marked = [name for name, function in functions.items() if has_black_box(function)]
    may_be_first_order = method is None or isinstance(method, QuasiNewton)
    if marked and not may_be_first_order:
        raise ValueError(
            f"{marked[0]} is a black box, which lacks the derivatives that {type(method).__name__}"
            " and its check need. Leave method out, or use method=mx.QuasiNewton()."
        )
    tol = _as_tol(chosen.default_tol(dtype) if tol is None else tol, dtype)
    limit = _as_max_steps(chosen.default_max_steps(dtype) if max_steps is None else max_steps)
    for name, flag in {"history": history, "verbose": verbose}.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, and not traced; got {flag!r}.")
    if history and isinstance(limit, jax.core.Tracer):
        raise TypeError("With history=True, max_steps sets a shape, so it cannot be traced.")

    sides, boxes = as_bounds(bounds, variables, dtype, start), BlackBoxes(variables, args)
    if marked and start is not None:
        boxes.open(start, resumed, bounds)
    reader = Reader(variables, dtype, args, (lambda x: x) if start is None else start.whole, boxes)
    # In a list, since an iterator would take a function's StopIteration for its own end.
    groups, forms = zip(*[reader.group(*named) for named in functions.items()], strict=True)
    cones = cones_for(absolute, groups, forms[FUN], dtype)
    problem = Problem(groups, cones, *(boxes.bounds or sides), tol, variables, handle=boxes.handle)

    is_first_order = may_be_first_order and any(term.order < 2 for term in problem.terms)
    chosen = QuasiNewton() if is_first_order and method is None else chosen
    is_hosted = isinstance(chosen, QuasiNewton)
    if is_hosted and not (problem.handle or is_staging() or is_traced(problem)):
        handle = Call(is_staged=False).handle()  # so that Ctrl-C keeps the best point
        problem = replace(problem, handle=handle)
    problem = chosen._prepared(problem)
    chosen.check(problem)
    has_hard_kinks = chosen._is_relieved_at_kinks and nonsmooth.is_needed(problem)
    if max_steps is None:
        limit = _as_max_steps(limit * _MORE_STEPS ** (bool(problem.searched) + has_hard_kinks))
    length = int(limit) + 1 if history else None
    settings = Settings(chosen, length, bool(verbose), has_hard_kinks)
    task = Task(settings, forms, problem, limit)
    return without_derivatives(task) if is_first_order else task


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
    is_array = isinstance(value, Array | np.ndarray)
    return value.ndim == 0 if is_array else isinstance(value, numbers.Real)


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
