"""Derivatives of the terms along given directions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import staging
from .._linalg.products import finite
from .._terms.derivatives import Modes
from .._terms.term import outputs_of


def along(groups: Any, x: Array, folded: list[Array], direction: Array) -> tuple[Any, Any, Array]:
    """The outputs of each group, and the slopes of those and of the Lagrangian's gradient.

    `folded` has, for each group, one multiplier for each of its outputs.
    """

    def with_gradient(x: Array, folded: list[Array]) -> tuple[list[Array], Array]:
        outputs, pull = jax.vjp(lambda x: [outputs_of(group, x) for group in groups], x)
        return outputs, pull(folded)[0]

    if Modes.of(program for group in groups for term in group for program in term.programs).forward:
        (outputs, _), slopes = jax.jvp(lambda x: with_gradient(x, folded), (x,), (direction,))
        return outputs, *slopes
    _, pull, outputs = jax.vjp(lambda *a: with_gradient(*a)[::-1], x, folded, has_aux=True)
    curvature, slopes = pull(direction)
    return outputs, slopes, curvature


# These two take the terms alone, so that more of their uses share a trace.
@staging.traced_once
def along_each(groups: Any, x: Array, folded: list[Array], directions: Array) -> Any:
    # The outputs are the same for all, but `vmap` cannot tell once they have passed a `new_ref`.
    outputs, *derivatives = jax.vmap(partial(along, groups, x, folded))(directions)
    return [each[0] for each in outputs], *derivatives


def curvature_along_each(*arguments: Any) -> Array:
    return finite(along_each(*arguments)[2])


def mended(function: Callable[[Array], Array], x: Array, jacobian: Array) -> Array:
    """Forward mode for each column that reverse mode has lost, as in the idle side of a `where`."""

    def mend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobian, is_lost = state
        is_next = jnp.arange(x.size) == jnp.argmax(is_lost)
        column = finite(jax.jvp(function, (x,), (is_next.astype(x.dtype),))[1])
        return jnp.where(is_next[None, :], column[:, None], jacobian), is_lost & ~is_next

    is_lost = ~jnp.all(jnp.isfinite(jacobian), axis=0) & jnp.all(jnp.isfinite(function(x)))
    return staging.while_loop(lambda state: jnp.any(state[1]), mend, (jacobian, is_lost))[0]
