"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import staging

# The iteration ends once a step adds less than this share to the energy x'b.
_LEAST_GAIN = 1e-8


class _State(NamedTuple):
    steps_left: Array
    x: Array
    residual: Array
    direction: Array
    rho: Array  # r'M^-1 r
    is_cut_short: Array


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    most: int,
    suffices: Callable[[Array], Array | bool],
) -> tuple[Array, Array]:
    """Solve `times(x) = right` in at most `most` steps.

    If `suffices(precondition(right))`, that is the solution. The second result is zero, unless the
    steps run out: then it is r'M^-1 r, for the last residual r and the preconditioner M.
    """

    def conjugate(old: _State, descent: Array) -> _State:
        rho = jnp.sum(old.residual * descent)
        direction = descent + rho / old.rho * old.direction
        image = times(direction)
        length = rho / jnp.sum(direction * image)
        # The matrix may be indefinite where the preconditioner is not.
        usable = (length > 0) & (length < jnp.inf)
        length = jnp.where(usable, length, (old.steps_left == most).astype(length.dtype))
        x = old.x + length * direction
        going = usable & (length * rho > _LEAST_GAIN * jnp.sum(x * right))
        steps_left = jnp.where(going, old.steps_left - 1, 0)
        return _State(steps_left, x, old.residual - length * image, direction, rho, going)

    def direct(old: _State, descent: Array) -> _State:
        return old._replace(steps_left=0 * old.steps_left, x=descent)

    # Both kinds of solve share one loop, so that the preconditioner is compiled once.
    def advance(old: _State) -> _State:
        descent = precondition(old.residual)
        is_exact = (old.steps_left == most) & suffices(descent)
        return staging.cond(is_exact, direct, conjugate, old, descent)

    zeros, one = jnp.zeros_like(right), jnp.ones((), right.dtype)
    start = _State(jnp.int32(most), zeros, right, zeros, one, jnp.array(False))
    last = staging.while_loop(lambda state: state.steps_left > 0, advance, start)
    return last.x, jnp.where(last.is_cut_short, last.rho, 0)
