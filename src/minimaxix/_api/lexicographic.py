"""Minimise the largest component, then the second largest, and so on.

Each *level* is one solve. The components that block it then get a *cap*: they leave the maximum,
and stay below the cap as inequalities. The caps are data, so one solver serves every level.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import staging
from .._linalg.trees import select
from .._methods.protocol import Method
from .._methods.published.qp_free import QPFree
from .._model.problem import Problem
from .._status import Status
from .._terms.complex import to_pairs
from .._terms.cones import FUN, with_images
from .._terms.term import Term
from .._tracing.program import Layout, flatten
from .._tracing.rules import is_staging
from .arrays import is_traced
from .black_boxes import BlackBoxes, attended, has_black_box
from .buffers import safe_for_later, wait_for
from .cache import compiled, tiered
from .functions import Functions
from .modules import variables_only
from .over import Over
from .solution import BELOW_PEAK, History, Solution
from .solve import _solve, solve_plainly
from .start import Start, read_start
from .task import Task, as_compile, prepare
from .terms import Reader, Separate, cones_for, has_own_terms

# A level may be off by its accuracy either way. A cap this many accuracies above it can be met.
_SLACK = 2
# Caps leave so little room that a level now and then ends in one of these ways.
_CRAMPED = Status.STALLED, Status.INFEASIBLE, Status.MAX_STEPS
# It is tried again this many times, each with this many times the slack. More would blur the peak.
_RETRIES, _WIDENING = 2, 4
# A level of zero has no slack to widen, so it then gets this share of the largest.
_LEAST_SHARE = 1e-3
# By duality, a component can fall by at most the level's accuracy over its weight. One with less
# than this share of the largest weight is left free, which at worst costs a level.
_BLOCKING = 0.01
# The weights sum to 1, unless those of f and -f cancel, as they do only at a level of zero.
_CANCELLED = 0.5
# A move by this share of x shows even a curvature, and is unlikely to leave the domain of fun.
_PROBE = 0.01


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
    levels = _Levels(
        task, components, _places(caps, task), _places(is_free, task), has_own_terms(ineq)
    )
    inputs = safe_for_later((levels, start.point, _resumed(warm_start, start)))
    if is_traced(inputs) or is_staging():
        solver, inputs = compiled(_settle, task, _solve), jax.tree.map(_without_derivative, inputs)
    else:
        solver = partial(tiered(_settle, task, solve_plainly), compile=compile)
    solution = attended(task, inputs, lambda: start.completed(solver(*inputs)))
    wait_for(solution.status)
    return solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Components:
    """The user's `fun`, traced once, and its `mirror` as in `Cones`."""

    term: Term
    mirror: Any

    def sizes(self, values: Array) -> Array:
        """What is ranked: the magnitude where `absolute` holds, and the value elsewhere."""
        return values if self.mirror is None else jnp.maximum(values, self.mirror * values)

    def excess(self, values: Array, caps: Array) -> Array:
        """The inequalities that hold the capped components. The others are absent."""
        if self.mirror is not None:
            caps = jnp.concatenate([caps, jnp.where(self.mirror < 0, caps, np.inf)])
        return jnp.where(caps < np.inf, with_images(values, self.mirror) - caps, -np.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Levels:
    """The task of every level.

    Attributes:
        of_caps: Which leaves of `task` are the caps.
        of_free: Which are the mask of the components that count in the maximum.
        is_list: Whether each entry of the user's `ineq` is a term of its own.
    """

    task: Task
    components: _Components
    of_caps: tuple[int, ...] = field(metadata={"static": True})
    of_free: tuple[int, ...] = field(metadata={"static": True})
    is_list: bool = field(metadata={"static": True})

    def capped(self, caps: Array, is_free: Array) -> Task:
        leaves, structure = jax.tree.flatten(self.task)
        new = dict.fromkeys(self.of_caps, caps) | dict.fromkeys(self.of_free, is_free)
        task = jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
        cones = task.model.cones
        if cones.mirrors[FUN] is not None:  # the image of an absent component would be +inf
            mirror = jnp.where(is_free, cones.mirrors[FUN], 1)
            cones = replace(cones, mirrors=(mirror, *cones.mirrors[1:]))
        return replace(task, model=replace(task.model, cones=cones))

    def sizes(self, point: Any) -> Array:
        return self.components.sizes(self.components.term(flatten(point, self.task.model.dtype)))


class _Progress(NamedTuple):
    solution: Solution  # of the levels so far, in the terms of their task
    floors: Array  # the level of each component; infinite for one that has none yet
    slacks: Array  # how far above that its cap was set
    widenings: Array  # how often that slack has been widened since
    is_idle: Array  # whether it is left out, as it seems to be zero everywhere
    retries: Array  # of this level
    is_done: Array


def _settle(solve: Callable[..., Solution], levels: _Levels, x0: Any, resumed: Any) -> Solution:
    model, count = levels.task.model, levels.components.term.size
    if resumed is not None:
        x0 = select(jnp.all(jnp.isfinite(flatten(resumed, model.dtype))), resumed, x0)
    zeros, none = jnp.zeros(count, model.dtype), jnp.zeros(count, bool)
    whole = replace(levels.capped(zeros + jnp.inf, ~none), max_steps=jnp.int32(0))
    solve = jax.jit(solve)  # so that its shapes and the loop share one trace
    nothing = jax.tree.map(jnp.zeros_like, solve.eval_shape(whole, x0, None))
    first = _Progress(
        replace(nothing, x=x0), zeros + jnp.inf, zeros, zeros, none, jnp.int32(0), jnp.array(False)
    )
    step = partial(_next_level, solve, levels)
    last = staging.while_loop(lambda progress: ~progress.is_done, step, first)
    return _in_users_terms(levels, whole.model, last)


def _next_level(solve: Callable[..., Solution], levels: _Levels, old: _Progress) -> _Progress:
    caps = old.floors + old.slacks * _WIDENING**old.widenings
    is_first, is_free = jnp.all(caps == jnp.inf), (caps == jnp.inf) & ~old.is_idle
    task = levels.capped(caps, is_free)
    # In a batch, a case that is done runs on until all are.
    task = replace(task, max_steps=jnp.where(old.is_done, 0, task.max_steps))
    with staging.as_usual():
        new = solve(task, old.solution.x, None)

    sizes = levels.sizes(new.x)
    is_idle = jnp.where(is_first, _seems_zero(levels, new.x), old.is_idle & (sizes == 0))
    is_void = jnp.any(old.is_idle & ~is_idle)  # one that was left out has moved after all
    is_blocking = new.success & ~is_void & _blocking(new, levels.components.mirror, is_free)
    is_left = is_free & ~is_blocking & ~is_idle & (sizes > -jnp.inf)
    is_cramped = jnp.any(new.status == np.array(_CRAMPED, np.int32))
    is_retried = is_cramped & ~is_first & (old.retries < _RETRIES)
    is_repeated = is_retried | (is_void & (new.status != Status.STOPPED))
    slacks = jnp.maximum(old.slacks, is_retried * _LEAST_SHARE * jnp.max(old.slacks))

    best = select(is_void | ~_is_better(levels, old.solution, new, is_free), old.solution, new)
    continued = _continued(old.solution, new, best, is_repeated)
    return _Progress(
        solution=select(is_first, new, continued),
        floors=jnp.where(is_blocking, new.value, old.floors),
        slacks=jnp.where(is_blocking, _SLACK * _accuracy(new, task.model.tol), slacks),
        widenings=jnp.minimum(old.widenings + (is_retried & (caps < jnp.inf)), _RETRIES),
        is_idle=is_idle & ~is_blocking,
        retries=jnp.where(is_retried, old.retries + 1, 0),
        is_done=~(is_repeated | (jnp.any(is_blocking) & jnp.any(is_left))),
    )


def _seems_zero(levels: _Levels, point: Any) -> Array:
    """The components that vanish around the point, as masked ones do.

    Such a level has neither a size nor a slope, so the solver could not tell when it is done.
    """
    model, term = levels.task.model, levels.components.term
    x = flatten(point, model.dtype)
    irregular = np.random.default_rng(0).uniform(-1, 1, x.size).astype(x.dtype)
    move = _PROBE * jnp.maximum(jnp.abs(x), 1) * irregular
    around = [term(model.clip(x + sign * move)) for sign in (-1, 0, 1)]
    return jnp.all(jnp.stack([*around, model.modes.jacobian_product(term, x, move)]) == 0, axis=0)


def _accuracy(solution: Solution, tol: Array) -> Array:
    return jnp.maximum(tol * jnp.abs(solution.value), solution._rounding)


def _blocking(level: Solution, mirror: Any, is_free: Array) -> Array:
    """The free components that cannot fall. One that is merely level with them may yet."""
    weights = jnp.where(is_free, jnp.abs(level.multipliers.components), 0)
    is_blocking = weights >= _BLOCKING * jnp.max(weights)
    is_blocking &= level.active | (weights == jnp.max(weights))
    if mirror is not None:
        is_blocking = jnp.where(jnp.sum(weights) < _CANCELLED, mirror < 0, is_blocking)
    return is_free & is_blocking


def _is_better(levels: _Levels, before: Solution, new: Solution, is_free: Array) -> Array:
    """Whether a level below the peak has found a point to go on from."""
    highest = jnp.max(jnp.where(is_free, levels.sizes(before.x), -jnp.inf))
    allowed = jnp.maximum(before.violation, _accuracy(before, levels.task.model.tol))
    is_lower = (new.violation <= allowed) & (new.value < highest)
    return new.success | (is_lower & (new.status != Status.UNBOUNDED))


def _continued(before: Solution, new: Solution, best: Solution, is_repeated: Array) -> Solution:
    """The solution so far, after the `new` level, at the point of the `best` of the two."""
    # The level began at a feasible point, so the user's constraints are not to blame.
    status = jnp.where(new.status == Status.INFEASIBLE, int(Status.STALLED), new.status)
    return replace(
        before,
        x=best.x,
        violation=best.violation,
        kkt_error=jnp.maximum(before.kkt_error, jnp.where(is_repeated, 0, new.kkt_error)),
        status=status,
        steps=before.steps + new.steps,
        history=before.history and _joined(before.history, before.steps, new),
        evaluations=jax.tree.map(jnp.add, before.evaluations, new.evaluations),
        _cause=new._cause + BELOW_PEAK * ~new.success,
    )


def _joined(history: History, steps: Array, level: Solution) -> History:
    """`history`, which has `steps`, and then as many steps of `level` as there is room for."""

    def join(old: Array, new: Array) -> Array:
        own = jnp.arange(len(old)) - steps
        is_new = (own > 0).reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(is_new, new[jnp.maximum(own, 0)], old)

    return jax.tree.map(join, history, level.history)


def _in_users_terms(levels: _Levels, model: Problem, last: _Progress) -> Solution:
    """The result, for the `model` without caps."""
    solution, term = last.solution, levels.components.term
    x, old = flatten(solution.x, model.dtype), solution.multipliers
    values = term(x)
    sizes = levels.components.sizes(values)
    value = jnp.max(sizes)
    # A cap may be this far above the peak's level, and a component a slack below it.
    reach = _SLACK * (_WIDENING**_RETRIES + 1) * _accuracy(solution, model.tol)
    active = (last.floors == solution.value) | (sizes >= value - reach)
    violation = solution.violation
    if not (model.searched or any(each.is_on_host for each in model.terms)):
        violation = model.violation(x, model.rows(x))  # without that of the caps
    of_ineq, bands = old.ineq[:-1], solution._bands
    if not levels.is_list:
        of_ineq = of_ineq[0] if of_ineq else None
        bands = tuple(replace(band, name="ineq") for band in bands)
    return replace(
        solution,
        components=term.result(x, values),
        value=value,
        violation=violation,
        multipliers=replace(old, components=term.unflatten(old.components), ineq=of_ineq),
        active=term.unflatten(active),
        _bands=bands,
        _rounding=jnp.where(solution.success, solution._rounding, 0),
    )


def _read_components(fun: Any, start: Start, args: Any, absolute: Any) -> _Components:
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
    return _Components(terms[0], cones_for(absolute, [terms], form, start.dtype).mirrors[FUN])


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
