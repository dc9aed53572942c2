"""Backtracking along a direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.products import matvec
from ..._model.problem import Problem
from .rows import Model, floored, one_sided, sizes

# A step goes at most this share of the way to a bound, where a derivative may be infinite.
_TO_BOUND = 0.999
# No variable moves by more than this many times its size; a model says little about so far away.
# With exactly 2, halving the step would put a variable on zero, where symmetry makes saddles.
_REACH = 1.9
_PROJECTIONS = 2000  # enough for a cone of descent directions about a degree wide


class Trial(NamedTuple):
    length: Array
    x: Array
    rows: Array  # the problem's own
    values: Array  # one-sided, in the model's units
    accepted: Array


def attempt(problem: Problem, model: Model, direction: Array, length: Array) -> Trial:
    """The point at that length along the direction; `accepted` unless a row is not finite."""
    step = length * direction
    if problem.lower is not None:
        step = jnp.maximum(step, _TO_BOUND * (problem.lower - model.x))
    if problem.upper is not None:
        step = jnp.minimum(step, _TO_BOUND * (problem.upper - model.x))
    x = problem.clip(model.x + step)
    rows = problem.rows(x)
    finite = jnp.all(jnp.isfinite(rows)) & jnp.all(jnp.isfinite(x))
    return Trial(length, x, rows, floored(one_sided(problem, x, rows) / model.units), finite)


def safe_length(x: Array, direction: Array) -> Array:
    """1, or less if the step would be far longer than x itself."""
    return jnp.minimum(1, _REACH / jnp.max(jnp.abs(direction) / sizes(x)))


def is_tied(model: Model, direction: Array, gaps: Array) -> Array:
    """The rows whose gap even a very short step along the direction could close."""
    reach = jnp.linalg.norm(model.gradients, axis=1) * jnp.linalg.norm(direction)
    return gaps <= jnp.finfo(gaps.dtype).eps ** 0.5 * reach


def mend(
    problem: Problem, model: Model, direction: Array, gaps: Array, promised: Array, slack: Array
) -> Array:
    """The direction, changed if need be so that each tied row has the slope promised for it.

    The papers' lemmas assume that tied rows are independent. Where they are not, a row that the
    filter dropped can rise and block every step. Successive projections (Agmon, Motzkin and
    Schoenberg) then bring every slope to within `slack` of the promise, if that is possible.
    """
    norms = jnp.linalg.norm(model.gradients, axis=1)
    tied = is_tied(model, direction, gaps) & (norms > 0) & problem.live

    def excess(d: Array) -> Array:
        return jnp.where(tied, (matvec(model.gradients, d) - promised - slack) / norms, 0)

    def project(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, d, over = carry
        j = jnp.argmax(over)
        # Going well past the boundary of the half-space ends the search much sooner.
        d -= (1.5 * over[j] + slack[j] / norms[j]) / norms[j] * model.gradients[j]
        return count + 1, d, excess(d)

    _, mended, over = lax.while_loop(
        lambda carry: jnp.any(carry[2] > 0) & (carry[0] < _PROJECTIONS),
        project,
        (jnp.int32(0), direction, excess(direction)),
    )
    return jnp.where(jnp.any(over > 0), direction, mended)


def backtrack(
    problem: Problem,
    model: Model,
    rows: Array,
    direction: Array,
    accepts: Callable[[Trial], Array],
    factor: float,
    first: Array | float,
    shortest: float | None = None,
) -> Trial:
    """The first acceptable trial of the lengths `first * factor**j`, or else the model's point.

    The search ends at `shortest` times the first length, or by default once x no longer changes.
    """
    dtype, first = problem.dtype, jnp.asarray(first, problem.dtype)
    if shortest is None:
        eps = jnp.finfo(dtype).eps
        reach = jnp.max(jnp.abs(direction) / (jnp.abs(model.x) + eps * problem.typical))
        limit = eps / reach
    else:
        limit = shortest * first
    usable = problem.live & jnp.all(jnp.isfinite(direction))

    def shorten(carry: tuple[Array, Trial]) -> tuple[Array, Trial]:
        trial = attempt(problem, model, direction, carry[0])
        return factor * carry[0], trial._replace(accepted=trial.accepted & accepts(trial))

    stay = Trial(jnp.zeros((), dtype), model.x, rows, model.values, jnp.array(False))
    _, last = lax.while_loop(
        lambda carry: usable & ~carry[1].accepted & (carry[0] > limit), shorten, (first, stay)
    )
    return Trial(*(jnp.where(last.accepted, *pair) for pair in zip(last, stay, strict=True)))
