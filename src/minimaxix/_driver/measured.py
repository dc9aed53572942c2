"""The loop for a method whose verdict rests on measured curvature, where there is no Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.stacks import cut, join
from .._methods.sqp.oracle import Ending
from .._methods.sqp.session import Record
from .._model.problem import Problem
from .._optimality.check import Assessment, Finding
from .status import Cause, Status
from .verbose import print_step

_MEANINGS = {
    Ending.NOT_YET: (Status.STALLED, Cause.NONE),
    Ending.CONVERGED: (Status.CONVERGED, Cause.NONE),
    Ending.INFEASIBLE: (Status.INFEASIBLE, Cause.NONE),
    Ending.FLAT: (Status.FLAT, Cause.NONE),
    Ending.NONFINITE: (Status.NONFINITE, Cause.DERIVATIVE),
    Ending.STALLED: (Status.STALLED, Cause.NONE),
    Ending.NOISY: (Status.STALLED, Cause.NOISE),
    Ending.KINKED: (Status.STALLED, Cause.KINK),
    Ending.MISMATCHED: (Status.STALLED, Cause.JACOBIAN),
    Ending.WALLED: (Status.STALLED, Cause.EDGE),
    Ending.STOPPED: (Status.STOPPED, Cause.NONE),
    Ending.MAX_STEPS: (Status.MAX_STEPS, Cause.NONE),
    Ending.UNBOUNDED: (Status.UNBOUNDED, Cause.NONE),
    Ending.CROSSED: (Status.INFEASIBLE, Cause.CROSSED_BOUNDS),
    Ending.NO_START: (Status.NONFINITE, Cause.X0),
}


def run_measured(settings: Any, problem: Problem, x0: Array, max_steps: Array) -> tuple[Any, ...]:
    """The assessment, the status, its cause, the steps, the counts and the trail."""
    method, unknown = settings.method, jnp.full((), jnp.nan, x0.dtype)
    trail = None
    if settings.history_length is not None:
        column = jnp.full(settings.history_length, unknown)
        trail = column, column, column, jnp.full((column.size, x0.size), unknown)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, ending, steps, trail = carry
        state, record = method.step(problem, state)
        point, steps = _assessed(problem, record), steps + 1
        entry = point.value, point.violation, record.error, record.x
        if trail is not None:
            trail = jax.tree.map(lambda column, item: column.at[steps].set(item), trail, entry)
        if settings.verbose:
            print_step(ending == Ending.NOT_YET, steps, *entry[:3])
        return state, record.ending, steps, trail

    first = method.init(problem, problem.clip(x0), max_steps), jnp.int32(0), jnp.int32(-1), trail
    state, _, steps, trail = lax.while_loop(lambda c: c[1] == Ending.NOT_YET, advance, first)
    record = method.finish(problem, state)
    point = _assessed(problem, record)
    status, cause = jnp.array([_MEANINGS[ending] for ending in Ending], jnp.int32)[record.ending]
    parts = zip((Cause.FUN, Cause.INEQ, Cause.EQ), problem.split(point.rows), strict=True)
    for culprit, part in reversed(list(parts)):
        is_guilty = (record.ending == Ending.NONFINITE) & ~jnp.all(jnp.isfinite(part))
        cause = jnp.where(is_guilty, jnp.int32(culprit), cause)
    return point, status, cause, steps, record.evaluations, trail


def _assessed(problem: Problem, record: Record) -> Assessment:
    f, c, h = cut(record.outputs, problem.programs[0].output.size, problem.n_ineq)
    f = f if problem.mirror is None else jnp.concatenate([f, problem.mirror * f])
    padded = lambda part: jnp.where(part == -jnp.inf, problem.padding, part)
    rows = join([padded(f), padded(c), h])
    finding = jnp.where(record.ending == Ending.CONVERGED, Finding.OPTIMAL, Finding.IMPROVABLE)
    return Assessment(
        x=record.x,
        rows=rows,
        multipliers=record.multipliers,
        bound_multipliers=record.bound_multipliers,
        value=jnp.max(padded(f)),
        violation=problem.violation(record.x, rows),
        error=record.error,
        scale=record.scale,
        variation=record.scale,
        active=record.active,
        finding=finding.astype(jnp.int32),
    )
