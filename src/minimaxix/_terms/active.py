"""The one test for the active set, free of units."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def is_active(multipliers: Any, slacks: Any, row_scales: Any, scale: Any, tol: Any) -> Any:
    """Whether each row or bound holds the solution in place: its force exceeds its distance.

    At a solution their product is within the tolerance, so they are far apart unless the problem
    is degenerate. NumPy slacks are tested in NumPy, since a callback must not call JAX.

    Args:
        multipliers: Of either sign.
        slacks: Less their rounding.
        row_scales: How much each row changes over a move that changes F by `scale`.
        scale: A change in F that matters.
        tol: The tolerance. A row this near its limit is active whatever its multiplier.
    """
    xp = np if isinstance(slacks, np.ndarray) else jnp
    force = xp.fmin(xp.abs(multipliers) * row_scales / scale, 1)
    return slacks <= xp.maximum(force, tol) * row_scales
