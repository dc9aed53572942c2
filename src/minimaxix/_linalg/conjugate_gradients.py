"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import staging

# The iteration ends once a step adds less than this share to the energy x'b.
_SETTLED = 1e-8


class _State(NamedTuple):
    left: Array
    x: Array
    residual: Array
    direction: Array
    size: Array
    is_cut_short: Array


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    most: int,
    suffices: Callable[[Array], Array | bool] = lambda x: False,
) -> tuple[Array, Array]:
    """Solve `times(x) = right` in at most `most` steps, or none if `precondition` `suffices`.

    If the steps run out, the second result is the preconditioned square of the last residual.
    """

    def conjugate(old: _State, descent: Array) -> _State:
        size = jnp.sum(old.residual * descent)
        direction = descent + size / old.size * old.direction
        image = times(direction)
        length = size / jnp.sum(direction * image)
        # The matrix may be indefinite where the preconditioner is not.
        usable = (length > 0) & (length < jnp.inf)
        length = jnp.where(usable, length, (old.left == most).astype(length.dtype))
        x = old.x + length * direction
        going = usable & (length * size > _SETTLED * jnp.sum(x * right))
        left = jnp.where(going, old.left - 1, 0)
        return _State(left, x, old.residual - length * image, direction, size, going)

    def direct(old: _State, descent: Array) -> _State:
        return old._replace(left=0 * old.left, x=descent)

    # Both kinds of solve share one loop, so that the preconditioner is compiled once.
    def advance(old: _State) -> _State:
        descent = precondition(old.residual)
        return staging.cond((old.left == most) & suffices(descent), direct, conjugate, old, descent)

    zeros = jnp.zeros_like(right)
    start = _State(
        jnp.int32(most), zeros, right, zeros, jnp.ones((), right.dtype), jnp.array(False)
    )
    last = staging.while_loop(lambda state: state.left > 0, advance, start)
    return last.x, jnp.where(last.is_cut_short, last.size, 0)
