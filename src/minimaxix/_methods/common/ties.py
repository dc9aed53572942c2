"""Directions at a degenerate point, where the rows that are tied depend on each other.

The papers' lemmas assume that tied rows are independent. Where they are not, a row that the
factorisation dropped can rise, and block every step.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.products import matvec
from ..._linalg.trees import select
from ..._model.problem import Problem
from .rows import Model

_PROJECTIONS = 2000  # enough for a cone of descent directions about a degree wide
# Going past the boundary of each half-space ends the search much sooner. It converges below 2.
_OVER_RELAXATION = 1.5


def is_tied(model: Model, direction: Array, gaps: Array) -> Array:
    """The rows whose gap a step of sqrt(eps) times the direction could close."""
    slopes = jnp.linalg.norm(model.gradients, axis=1) * jnp.linalg.norm(direction)
    return gaps <= float(jnp.finfo(gaps.dtype).eps) ** 0.5 * slopes


def slack(sufficient_decrease: float, rates: Array) -> Array:
    """Half of what a row can lose of its rate of decrease and still meet Armijo's condition."""
    return (1 - sufficient_decrease) / 2 * rates


def project(
    problem: Problem, model: Model, direction: Array, gaps: Array, slopes: Array, slack: Array
) -> Array:
    """The direction, changed so that each tied row has at most the slope `slopes + slack`.

    This is the relaxation method of Agmon, Motzkin and Schoenberg. If it finds no such direction,
    the given one comes back.
    """
    norms = jnp.linalg.norm(model.gradients, axis=1)
    tied = is_tied(model, direction, gaps) & (norms > 0) & problem.live
    Carry = tuple[Array, Array, Array]

    def distances(d: Array) -> Array:
        return jnp.where(tied, (matvec(model.gradients, d) - slopes - slack) / norms, 0)

    def onto_farthest(carry: Carry) -> Carry:
        count, d, distance = carry
        j = jnp.argmax(distance)
        d -= (_OVER_RELAXATION * distance[j] + slack[j] / norms[j]) / norms[j] * model.gradients[j]
        return count + 1, d, distances(d)

    _, projected, distance = lax.while_loop(
        lambda carry: jnp.any(carry[2] > 0) & (carry[0] < _PROJECTIONS),
        onto_farthest,
        (jnp.int32(0), direction, distances(direction)),
    )
    return select(jnp.any(distance > 0), direction, projected)
