"""The loop of levels.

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

from ..._linalg import staging
from ..._linalg.trees import select
from ..._model.problem import Problem
from ..._status import Status
from ..._terms.cones import FUN, with_images
from ..._terms.term import Term
from ..._tracing.program import flatten
from ..solution import BELOW_PEAK, History, Solution
from ..task import Task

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Components:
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
class Levels:
    """The task of every level.

    Attributes:
        of_caps: Which leaves of `task` are the caps.
        of_free: Which are the mask of the components that count in the maximum.
        is_list: Whether each entry of the user's `ineq` is a term of its own.
    """

    task: Task
    components: Components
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


def settle(solve: Callable[..., Solution], levels: Levels, x0: Any, resumed: Any) -> Solution:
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


def _next_level(solve: Callable[..., Solution], levels: Levels, old: _Progress) -> _Progress:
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


def _seems_zero(levels: Levels, point: Any) -> Array:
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


def _is_better(levels: Levels, before: Solution, new: Solution, is_free: Array) -> Array:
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


def _in_users_terms(levels: Levels, model: Problem, last: _Progress) -> Solution:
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
