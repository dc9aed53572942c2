"""The derivative rule around the loop. docs/derivatives.md says what it promises."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._driver import Outcome, Settings, run_in_batch
from .._linalg.trees import select
from .._model.problem import Problem
from .._optimality.verdict import Assessment
from .._status import Status
from .._tracing.rules import full_precision
from .failures import nan_where_failed
from .solver import nearest_bounds
from .system import Family, Motion, point_motion


def solve_flat(settings: Settings, problem: Problem, x0: Array, max_steps: Array) -> Outcome:
    """Run the loop. The outcome can be differentiated, to any order, though the loop never is."""
    fixed, x0, max_steps = lax.stop_gradient((problem, x0, max_steps))
    return attach(settings, problem, run_in_batch(settings, fixed.hoisted(), x0, max_steps))


def attach(settings: Settings, problem: Problem, outcome: Outcome) -> Outcome:
    """`outcome`, which solves `problem`, with derivatives in its terms' data and bounds."""
    softness, solved = lax.stop_gradient(outcome.softness), outcome.status == Status.CONVERGED
    problem = problem.with_states(outcome.states)
    problem = problem.with_terms(term.at_softness(softness).reduced() for term in problem.terms)
    data = problem.groups, problem.lower, problem.upper
    rest = replace(problem, groups=(), lower=None, upper=None, warm_multipliers=None)
    rest, point = lax.stop_gradient((rest, outcome.point))
    motion = _identity(settings, data, rest, point, solved)
    return outcome._replace(point=point._replace(**motion._asdict()))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(
    settings: Settings, data: Any, rest: Problem, point: Assessment, solved: Array
) -> Motion:
    return Motion(point.x, point.rows, point.multipliers, point.bound_multipliers, point.value)


@partial(_identity.defjvp, symbolic_zeros=True)
def _identity_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Motion, Motion]:
    with full_precision(primals[1].dtype):  # the rule is traced later, outside the solver's setting
        return _with_motion(settings, primals, tangents)


def _with_motion(settings: Settings, primals: Any, tangents: Any) -> tuple[Motion, Motion]:
    data, rest, point, solved = primals
    # Through the rule again, so that the tangents below have derivatives of their own.
    result = _identity(settings, *primals)
    leaves, structure = jax.tree.flatten(data)
    given = dict(enumerate(jax.tree.leaves(tangents[0])))
    moving = [i for i, tangent in given.items() if _is_moving(tangent)]
    if not moving:
        return result, jax.tree.map(jnp.zeros_like, result)

    def family(values: list[Array]) -> Problem:
        new = dict(zip(moving, values, strict=True))
        merged = [new.get(index, leaf) for index, leaf in enumerate(leaves)]
        groups, lower, upper = jax.tree.unflatten(structure, merged)
        return replace(rest, groups=groups, lower=lower, upper=upper)

    values, changes = [jnp.asarray(leaves[i]) for i in moving], [given[i] for i in moving]
    # Selections on both sides of the linear map keep a failed solve's NaNs in, in either mode.
    gated = [jnp.where(solved, change, jnp.zeros_like(change)) for change in changes]
    guarded = select(solved, result, lax.stop_gradient(result))
    point = point._replace(**guarded._asdict())

    others = partial(point_motion, settings.method.linearise, family)
    # Outside `jit`, reverse mode would otherwise build the system even if nothing reads it.
    motion = jax.checkpoint(others, prevent_cse=False)(values, gated, point)
    motion = motion._replace(value=_envelope(family, values, gated, point))
    return result, nan_where_failed(solved, motion, values, changes)


def _envelope(
    family: Family, values: list[Array], changes: list[Array], point: Assessment
) -> Array:
    """The change in F is that in the Lagrangian, with x and the multipliers held still."""

    def lagrangian(values: list[Array]) -> tuple[Array, Array]:
        problem = family(values)
        return problem.lagrangian(point.x, point.multipliers), nearest_bounds(problem, point)

    of_rows, of_bounds = jax.jvp(lagrangian, (values,), (changes,))[1]
    return of_rows - jnp.sum(point.bound_multipliers * of_bounds)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
