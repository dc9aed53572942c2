"""The one test for the active set, free of units."""

import jax.numpy as jnp
from jax import Array


def is_active(
    multipliers: Array, slacks: Array, row_scales: Array, scale: Array, tol: Array
) -> Array:
    """Whether each row or bound holds the solution in place: its force exceeds its distance.

    At a solution their product is within the tolerance, so they are far apart unless the problem
    is degenerate.

    Args:
        multipliers: Of either sign.
        slacks: Less their rounding.
        row_scales: How much each row changes over a move that changes F by `scale`.
        scale: A change in F that matters.
        tol: The tolerance. A row this near its limit is active whatever its multiplier.
    """
    force = jnp.fmin(jnp.abs(multipliers) * row_scales / scale, 1)
    return slacks <= jnp.maximum(force, tol) * row_scales
