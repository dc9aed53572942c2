"""The main entry point."""

from collections.abc import Callable
from typing import Any

from .._driver import run
from .._host.workers import releasing_workers
from .._methods.protocol import Method
from .._sensitivity import solve_flat
from .._tracing.program import Layout
from .._tracing.rules import is_staging
from .arrays import is_traced
from .buffers import safe_for_later, wait_for
from .cache import compiled, tiered
from .functions import Functions
from .solution import Solution
from .start import read_start
from .task import Task, as_compile, prepare
from .warm_start import WarmStart
from .watching import Watching, attended, interruptible


@releasing_workers
def solve(
    fun: Functions,
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    ineq: Functions | None = None,
    eq: Functions | None = None,
    bounds: Any = None,
    absolute: Any = False,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    verbose: bool = False,
    compile: bool | None = None,
    callback: Callable[[Any], Any] | None = None,
    max_time: float | None = None,
) -> Solution:
    """Minimise `max(fun(x))` subject to `ineq(x) <= 0`, `eq(x) == 0` and `bounds`.

    It works under `jit`, `vmap` and `grad`. Wrong shapes, types and settings raise at once;
    anything that depends on values comes back as a status.

    Args:
        fun: The components: `f(x, *args)` returning a scalar, an array or a pytree of arrays, or
            a list of such functions. Write them with `jax.numpy`; JAX supplies the derivatives.
            Mark any other code with `black_box`. `over` makes one that counts for a whole band.
        x0: The start: a scalar, an array, a list of numbers or any pytree. Its float type sets
            the working precision. Of an Equinox module, the floating arrays are the variables.
        args: Further arguments of all the functions. New values of arrays and floats need no
            new compilation. Integers, flags, enums and text mean what they mean in Python.
        ineq: Like `fun`; every output must be at most zero.
        eq: Like `fun`; every output must be zero.
        bounds: `(lower, upper)`, each `None`, a scalar or shaped like `x0`; or SciPy's list
            of one pair for each variable. `None` and infinite entries are free.
        absolute: `True` minimises `max(abs(fun(x)))`; a boolean mask does so for some components.
            Complex components need it, and count by their modulus.
        method: The method and its settings; by default `InteriorPoint()`, or `QuasiNewton()`
            if a function has no second derivative.
        tol: The bound on `kkt_error` for success; by default the method's own.
        max_steps: The limit on iterations; by default the method's own.
        warm_start: An earlier solution, whose point and multipliers replace `x0`.
        history: Whether to record F, the violation, the error and x at each step.
        verbose: Whether to print a line for each step.
        compile: How a plain call on a CPU runs. `True` compiles first, which takes seconds.
            `False` runs the same program in NumPy. By default it starts in NumPy, and compiles once
            the work pays for that. Under `jit`, `vmap` or `grad`, and on a GPU, it has no effect.
        callback: Called after each step with a record that has `x`, `value`, `violation` and
            `steps`. A true result or `StopIteration` ends the solve as `STOPPED`.
        max_time: Seconds from this call, after which the solve ends as `STOPPED`. Neither of these
            two works under `jit`, `vmap` or `grad`.

    Returns:
        The solution, or after a failure the best point seen. Check its `success`. Ctrl-C raises
        `KeyboardInterrupt` as usual, with the best point as its `.solution`.

    Examples:
        >>> import jax.numpy as jnp, minimaxix as mx
        >>> sol = mx.solve(lambda x: jnp.array([x**2, (x - 2) ** 2]), 5.0)
        >>> bool(sol.success), round(float(sol.x), 3), round(float(sol.value), 3)
        (True, 1.0, 1.0)
    """
    watching = Watching.of(callback, max_time)
    start, compile = read_start("x0", x0), as_compile(compile)
    task = prepare(
        fun,
        Layout.of(start.point),
        start.dtype,
        start,
        warm_start,
        args=args,
        ineq=ineq,
        eq=eq,
        bounds=bounds,
        absolute=absolute,
        method=method,
        tol=tol,
        max_steps=max_steps,
        history=history,
        verbose=verbose,
    )
    is_plain = not (is_traced((task, start.point, warm_start)) or is_staging())
    task, warm = watching.reporting(task, start, is_plain), None
    if warm_start is not None:
        warm = WarmStart.of(warm_start, task.model, is_plain)
    try:
        if is_plain:
            task = interruptible(task, start.point)
            inputs = task, start.point, warm or WarmStart.none(task.model)
            solver = tiered(solve_plainly, task).ready(inputs, compile)
        else:
            solver, inputs = compiled(_solve, task), safe_for_later((task, start.point, warm))
        solution = attended(task, inputs, lambda: start.completed(solver(*inputs)))
    except NotImplementedError as error:
        error.add_note(
            "The solver needs first and second derivatives of fun, ineq and eq. Replace the"
            " operation that lacks them, or give it a rule with jax.custom_jvp; or use"
            " method=mx.QuasiNewton(), which needs only the first."
        )
        raise
    wait_for(solution.status)
    return solution


def solve_plainly(task: Task, x0: Any, warm_start: WarmStart | None) -> Solution:
    """`_solve` without its rules for `vmap` and `grad`, which take time to trace."""
    problem, x = task.problem(x0, warm_start)
    return task.solution(run(task.settings, problem.hoisted(), x, task.max_steps))


def _solve(task: Task, x0: Any, warm_start: WarmStart | None) -> Solution:
    problem, x = task.problem(x0, warm_start)
    return task.solution(solve_flat(task.settings, problem, x, task.max_steps))
