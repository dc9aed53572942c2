"""Counts of the work that a solve asks of the user's functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Evaluations(NamedTuple):
    """How often the functions were evaluated, by the method and by the check together.

    `fun`, `ineq` and `eq` at one point count as one evaluation.

    Attributes:
        values: Of their values.
        jacobians: Of their first derivatives, or of a product with them.
        hessians: Of the second derivatives of the Lagrangian, or of a product with them.
    """

    values: Array | int = 0
    jacobians: Array | int = 0
    hessians: Array | int = 0

    def packed(self) -> Array:
        """The counts as one array, in which form the loop sums them."""
        return jnp.stack([jnp.asarray(count, jnp.int32) for count in self])
