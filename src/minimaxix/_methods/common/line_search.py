"""Backtracking along a direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.trees import select
from ..._model.problem import Problem
from .rows import Model, floored, one_sided
from .scaling import sizes

# A step goes at most this share of the way to a bound, where a derivative may be infinite.
_FRACTION_TO_BOUNDARY = 0.999
# No variable moves by more than this many times its size; a model says little about so far away.
# With exactly 2, halving the step would put a variable on zero, where symmetry makes saddles.
_LONGEST_STEP = 1.9


class Trial(NamedTuple):
    length: Array
    x: Array
    rows: Array  # the problem's own
    values: Array  # one-sided, and scaled like the model
    accepted: Array


def attempt(problem: Problem, model: Model, direction: Array, length: Array) -> Trial:
    """One evaluation, at that length along the direction; `accepted` if all is finite there."""
    step = length * direction
    if problem.has_bounds:
        step = jnp.clip(step, *(_FRACTION_TO_BOUNDARY * (b - model.x) for b in problem.bounds()))
    x = problem.clip(model.x + step)
    rows = problem.rows(x)
    finite = jnp.all(jnp.isfinite(rows)) & jnp.all(jnp.isfinite(x))
    return Trial(length, x, rows, floored(one_sided(problem, x, rows) / model.scales), finite)


def first_length(x: Array, direction: Array) -> Array:
    """1, or less if the step would be far longer than x itself."""
    return jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(direction) / sizes(x)))


def backtrack(
    problem: Problem,
    model: Model,
    direction: Array,
    accepts: Callable[[Trial], Array],
    factor: float,
    first: Array | float,
    shortest: float | None = None,
) -> tuple[Trial, Array]:
    """The first acceptable trial of the lengths `first * factor**j`, and how many were tried.

    The search ends at `shortest` times the first length, or by default once x no longer changes.
    If it fails, the trial is the model's own point, and is not `accepted`.
    """
    dtype, eps, first = problem.dtype, problem.eps, jnp.asarray(first, problem.dtype)
    if shortest is None:
        limit = eps / jnp.max(jnp.abs(direction) / (jnp.abs(model.x) + eps * problem.typical))
    else:
        limit = shortest * first
    usable = problem.live & jnp.all(jnp.isfinite(direction))
    Carry = tuple[Array, Trial, Array]

    def shorten(carry: Carry) -> Carry:
        length, _, tried = carry
        trial = attempt(problem, model, direction, length)
        return factor * length, trial._replace(accepted=trial.accepted & accepts(trial)), tried + 1

    no_step = Trial(jnp.zeros((), dtype), model.x, model.rows, model.values, jnp.array(False))
    _, last, tried = lax.while_loop(
        lambda carry: usable & ~carry[1].accepted & (carry[0] > limit),
        shorten,
        (first, no_step, jnp.int32(0)),
    )
    return select(last.accepted, last, no_step), tried
