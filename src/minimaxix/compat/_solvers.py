"""The two entry points. Minimax is goal attainment with goals of zero and weights of one."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._api.solve import solve
from .._api.watching import Step
from .._host.workers import releasing_workers
from ._arrays import Floats, as_column
from ._model import Model, read_model
from ._observer import Observer
from ._ordinary import as_black_boxes
from ._results import GoalResult, MinimaxResult, crossed_bounds, solved


@releasing_workers
def fminimax(
    fun: Callable[[Any], Any],
    x0: Any,
    A: Any = None,
    b: Any = None,
    Aeq: Any = None,
    beq: Any = None,
    lb: Any = None,
    ub: Any = None,
    nonlcon: Any = None,
    options: Mapping[str, Any] | None = None,
) -> MinimaxResult:
    """Minimise `max(fun(x))`, with the arguments and outputs of MATLAB's `fminimax`.

    `[]` or `None` stands for an absent argument. Vectors may be rows or columns.

    Args:
        fun: Maps x, shaped like `x0`, to an array or a list of objectives. It may be any Python;
            if it is written with `jax.numpy`, JAX supplies its derivatives.
        x0: The start: a number, a vector or a matrix.
        A: The matrix of `A @ x <= b`. It acts on the elements of x in column-major order.
        b: The right side of those inequalities.
        Aeq: The matrix of `Aeq @ x == beq`.
        beq: The right side of those equalities.
        lb: Lower bounds. A short one leaves the other variables free, with a warning.
        ub: Upper bounds, likewise.
        nonlcon: Maps x to `(c, ceq)`, for `c <= 0` and `ceq == 0`. Either may be `[]`.
        options: A dict with any of `AbsoluteMaxObjectiveCount`, `MaxIterations`,
            `MaxFunctionEvaluations`, `OptimalityTolerance`, `ConstraintTolerance`, `Display`,
            `OutputFcn`, `MaxTime`, `UseParallel`, and those for gradients and differences.
            MATLAB's options that cannot change the solution are accepted too.

    Returns:
        The named tuple `(x, fval, maxfval, exitflag, output, lambda_)`. `exitflag` is 1 at a
            solution, 4 at a stall near one, 0 for any other stop short of one, -1 if an output
            function stopped it, -2 if no feasible point was found,
            and -3 if the problem is unbounded.

    Raises:
        ValueError: If sizes disagree, an option is unknown, or a function is not finite at `x0`.
        TypeError: If an argument is of the wrong kind.

    Examples:
        >>> import jax.numpy as jnp, minimaxix as mx
        >>> x, fval, *_ = mx.compat.fminimax(lambda x: [jnp.sin(x), jnp.cos(x)], 1)
        Converged: the optimality conditions hold to the tolerance.
        >>> print(f"{x:.4f}")
        0.7854
    """
    with jax.enable_x64(True):
        linear = A, b, Aeq, beq, lb, ub
        model = read_model(fun, x0, linear, nonlcon, options, "AbsoluteMaxObjectiveCount")
        result = _attain(model, np.zeros(model.n_objectives), np.ones(model.n_objectives))
    maxfval = float(np.max(result.fval)) if np.size(result.fval) else np.nan
    return MinimaxResult(result.x, result.fval, maxfval, *result[3:])


@releasing_workers
def fgoalattain(
    fun: Callable[[Any], Any],
    x0: Any,
    goal: Any,
    weight: Any,
    A: Any = None,
    b: Any = None,
    Aeq: Any = None,
    beq: Any = None,
    lb: Any = None,
    ub: Any = None,
    nonlcon: Any = None,
    options: Mapping[str, Any] | None = None,
) -> GoalResult:
    """Minimise `max((fun(x) - goal) / weight)`, as MATLAB's `fgoalattain` does.

    Args:
        fun: Maps x, shaped like `x0`, to an array or a list of objectives.
        x0: The start: a number, a vector or a matrix.
        goal: One goal for each objective.
        weight: One weight for each objective. A positive one asks for an objective below its
            goal, and a negative one above. Zero makes `fun(x)[i] <= goal[i]` a hard constraint.
        A: As for `fminimax`.
        b: As for `fminimax`.
        Aeq: As for `fminimax`.
        beq: As for `fminimax`.
        lb: As for `fminimax`.
        ub: As for `fminimax`.
        nonlcon: As for `fminimax`.
        options: As for `fminimax`, but with `EqualityGoalCount`, the number of leading
            objectives to bring near their goals from either side, in place of
            `AbsoluteMaxObjectiveCount`.

    Returns:
        The named tuple `(x, fval, attainfactor, exitflag, output, lambda_)`. `attainfactor` is
            the minimum found; it is negative if every weighted goal is exceeded.

    Raises:
        ValueError: As for `fminimax`, and if every weight is zero.
        TypeError: As for `fminimax`.
    """
    with jax.enable_x64(True):
        linear = A, b, Aeq, beq, lb, ub
        model = read_model(fun, x0, linear, nonlcon, options, "EqualityGoalCount")
        if model.options.count > (m := model.n_objectives):  # fminimax clamps its count instead
            raise ValueError(
                f"options: EqualityGoalCount must be at most {m}, the number of objectives."
            )
        goal, weight = as_column("goal", goal), as_column("weight", weight)
        for name, given in {"goal": goal, "weight": weight}.items():
            if given.size != m:
                raise ValueError(
                    f"{name} must have one element for each objective: {m}, not {given.size}."
                )
        if not weight.any():
            raise ValueError(
                "weight is all zeros, which leaves nothing to minimise. Make one nonzero."
            )
        return _attain(model, goal, weight)


def _attain(model: Model, goal: Floats, weight: Floats) -> GoalResult:
    is_crossed = (model.lb > model.ub) | (model.lb == np.inf) | (model.ub == -np.inf)
    crossed = np.flatnonzero(is_crossed).tolist()
    result = crossed_bounds(model, crossed[0]) if crossed else _solve(model, goal, weight)
    jax.effects_barrier()  # the iteration table comes first
    display = model.options.display
    if display in ("final", "iter") or (display == "notify" and result.exitflag <= 0):
        print(result.output.message)
    return result


def _solve(model: Model, goal: Floats, weight: Floats) -> GoalResult:
    options = model.options
    # An objective with a weight is soft. One without is a constraint.
    soft, two_sided = weight != 0, np.arange(goal.size) < options.count

    def excess(x: Array, chosen: Any) -> Array:
        return (model.objectives(x) - goal)[chosen] if chosen.any() else x[:0]

    def attainment(fval: Floats) -> float:
        shares = (fval - goal)[soft] / weight[soft]
        return float(np.max(np.where(two_sided[soft], np.abs(shares), shares)))

    # solve has one tolerance, and may leave a violation of ten times that.
    constrained = model.b.size or model.beq.size or model.nonlcon is not None or not soft.all()
    tol = min(
        options.optimality_tolerance, options.constraint_tolerance / 10 if constrained else np.inf
    )
    functions = {
        "fun": lambda x: excess(x, soft) / weight[soft],
        "ineq": lambda x: (*model.inequalities(x), excess(x, ~soft & ~two_sided)),
        "eq": lambda x: (*model.equalities(x), excess(x, ~soft & two_sided)),
    }
    if model.sources is not None:
        functions = as_black_boxes(model, goal, weight)
    observer = Observer(model, attainment) if options.output_functions else None
    sol = solve(
        functions["fun"],
        model.x0.ravel("F"),
        ineq=functions["ineq"],
        eq=functions["eq"],
        bounds=tuple(side if np.isfinite(side).any() else None for side in (model.lb, model.ub)),
        absolute=two_sided[soft],
        tol=float(np.clip(tol, np.finfo(float).eps, 0.5)),
        max_steps=options.max_steps,
        verbose=options.display == "iter",
        callback=observer,
        max_time=options.max_time,
    )
    result = solved(model, sol)
    if observer is not None:
        measures = float(sol.value), float(sol.violation), int(sol.steps), float(sol.kkt_error)
        observer.finish(Step(sol.x, *measures, int(sol.evaluations.values)))
    return result
