"""Minimise the largest component, then the second largest, and so on."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._host.workers import releasing_workers
from ..._methods.protocol import Method
from ..._methods.published.qp_free import QPFree
from ..._terms.complex import to_pairs
from ..._terms.cones import FUN
from ..._tracing.program import Layout, flatten
from ..._tracing.rules import is_staging
from ..arrays import is_traced
from ..black_boxes import BlackBoxes, has_black_box
from ..buffers import safe_for_later, wait_for
from ..cache import compiled, tiered
from ..functions import Functions
from ..modules import variables_only
from ..over import Over
from ..solution import Solution
from ..solve import _solve, solve_plainly
from ..start import Start, read_start
from ..task import Task, as_compile, prepare
from ..terms import Reader, Separate, cones_for, has_own_terms
from ..watching import Watching, attended, interruptible
from .levels import Components, Levels, settle


@releasing_workers
def lexicographic(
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
    """Minimise the largest component of `fun(x)`, then the second largest, and so on.

    `solve` leaves open whatever lies below the peak. This settles it, with one solve for each
    *level*: it holds the components that cannot fall any further, and minimises the largest of the
    rest. On a convex problem that gives the lexicographic minimum. On any other, each level is a
    local minimum, given those above it. It works under `jit` and `vmap`, and refuses `grad`.

    Args:
        fun: As for `solve`, but neither a `black_box` nor an `over`.
        x0: As for `solve`.
        args: As for `solve`.
        ineq: As for `solve`.
        eq: As for `solve`.
        bounds: As for `solve`.
        absolute: As for `solve`. Those components are ranked by their magnitudes.
        method: As for `solve`. It must take inequalities.
        tol: For each level. Later levels may raise it by a few times `tol` of its size.
        max_steps: For each attempt at a level. One below the peak gets up to three.
        warm_start: An earlier solution, whose point replaces `x0`. Every level is solved again.
        history: Whether to record the first `max_steps` steps, level after level. Its `value` is
            the largest component that is not yet held.
        verbose: Whether to print a table of steps for each level.
        compile: As for `solve`.
        callback: As for `solve`. `steps` counts through all levels, and `value` is as in `history`.
        max_time: For all levels together.

    Returns:
        The solution, whose `value` is the largest component and whose `multipliers` are those of
        that peak. `steps` and `evaluations` count all levels, and `kkt_error` is their largest.
        It is a `success` only if every level is; if not, it holds the best point seen.

    Examples:
        >>> import jax.numpy as jnp, minimaxix as mx
        >>> load = jnp.array([9.0, 1.0, 2.0])  # add 3 units of work to these
        >>> total = lambda x: jnp.sum(x) - 3
        >>> sol = mx.lexicographic(lambda x: load + x, jnp.ones(3), eq=total, bounds=(0, None))
        >>> bool(sol.success), [round(float(f), 2) for f in sol.components]
        (True, [9.0, 3.0, 3.0])
    """
    watching, count = Watching.of(callback, max_time), itertools.count(1)
    if callback is not None:
        watching = watching._replace(
            callback=lambda step: callback(replace(step, steps=next(count)))
        )
    start, compile = read_start("x0", x0), as_compile(compile)
    if isinstance(method, QPFree):
        raise ValueError(
            "method cannot be QPFree here: it takes no constraints, and each level is held by some."
            " Leave method out, or use mx.SubFeasible()."
        )
    components = _read_components(fun, start, args, absolute)
    # Each level replaces these. As they are, they hide nothing from the search for sparsity.
    caps = jax.device_put(np.full(components.term.size, np.inf, start.dtype))
    is_free = jax.device_put(np.full(components.term.size, True))
    values = lambda x: components.term(_flat(x, start))
    entries: Any = [] if ineq is None else ineq if has_own_terms(ineq) else [ineq]
    task = prepare(
        lambda x, *_: jnp.where(is_free, values(x), -np.inf),
        Layout.of(start.point),
        start.dtype,
        start,
        warm_start,
        args=args,
        ineq=Separate([*entries, lambda x, *_: components.excess(values(x), caps)]),
        eq=eq,
        bounds=bounds,
        absolute=components.mirror is not None and components.mirror < 0,
        method=method,
        tol=tol,
        max_steps=max_steps,
        history=history,
        verbose=verbose,
    )
    resumed = _resumed(warm_start, start)
    is_plain = not (is_traced((task, components, start.point, resumed)) or is_staging())
    task = watching.reporting(task, start, is_plain)
    task = interruptible(task, start.point) if is_plain else task
    levels = Levels(
        task, components, _places(caps, task), _places(is_free, task), has_own_terms(ineq)
    )
    inputs = safe_for_later((levels, start.point, resumed))
    if is_plain:
        solver = tiered(settle, task, solve_plainly).ready(inputs, compile)
    else:
        solver, inputs = compiled(settle, task, _solve), jax.tree.map(_without_derivative, inputs)
    solution = attended(task, inputs, lambda: start.completed(solver(*inputs)))
    wait_for(solution.status)
    return solution


def _read_components(fun: Any, start: Start, args: Any, absolute: Any) -> Components:
    if any(isinstance(f, Over) for f in (fun if isinstance(fun, list | tuple) else [fun])):
        raise TypeError(
            "fun cannot take mx.over here: a band has no second largest value. Sample it, with"
            " jax.vmap over a grid of t; or use mx.solve for the peak alone."
        )
    if has_black_box(fun):
        raise TypeError(
            "fun cannot be a black box here. Write it with jax.numpy; or make its outputs further"
            " variables y, with fun returning y and ineq=mx.black_box(g), where g returns f(x) - y."
        )
    if isinstance(args, list):
        raise TypeError("args must be a tuple: tuple(args) for several, or (args,) for one list.")
    args, variables = args if type(args) is tuple else (args,), Layout.of(start.point)
    reader = Reader(variables, start.dtype, args, start.whole, BlackBoxes(variables, args))
    terms, form = reader.group("fun", fun)
    return Components(terms[0], cones_for(absolute, [terms], form, start.dtype).mirrors[FUN])


def _places(array: Array, task: Task) -> tuple[int, ...]:
    places = tuple(place for place, leaf in enumerate(jax.tree.leaves(task)) if leaf is array)
    assert places, "An array that a function closes over must become a leaf of the task."
    return places


def _flat(x: Any, start: Start) -> Array:
    """The reverse of `start.whole`, as one vector."""
    variables = x if start.partition is None else start.partition.split(x)[0]
    return flatten(to_pairs(variables), start.dtype)


def _resumed(warm_start: Any, start: Start) -> Any:
    """The point alone. The multipliers are those of one level, and all levels share a solver."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be the Solution of an earlier solve, not {type(warm_start).__name__}."
            " To start from a point, pass it as x0."
        )
    point, wanted = to_pairs(variables_only(warm_start).x), Layout.of(start.point)
    if (shapes := Layout.of(point).shapes) != wanted.shapes:
        raise ValueError(
            f"warm_start comes from a batch or another problem: its x has the shapes {shapes}, not"
            f" {wanted.shapes}. Pass one solution of this problem, or leave warm_start out."
        )
    return wanted.structure.unflatten(a.astype(start.dtype) for a in jax.tree.leaves(point))


def _without_derivative(leaf: Any) -> Any:
    is_moving = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return _undifferentiable(leaf) if is_moving else leaf


@jax.custom_jvp
def _undifferentiable(array: Any) -> Any:
    return array


@_undifferentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "mx.lexicographic has no derivative. For that of the peak, use the value of mx.solve; for"
        " the rest, take differences of whole solves. If no derivative is meant, apply"
        " jax.lax.stop_gradient to x0, args, bounds and what the functions close over."
    )
