"""How soft the kinks of a problem are. Each term that has some has a pytree of their sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The points from which sizes are taken lie this share of each variable's size apart: near enough
# to stay within the functions' domain, and far enough for a difference in float32.
REACH = 1e-3
# A width stays this many machine epsilons clear of the rounding of its kink's argument.
SHARPEST = 4


class Softness(NamedTuple):
    """Each kink is rounded off over this `share` of its size at the first of the `points`."""

    share: Array
    points: Array

    def widths(self, sizes: Any) -> Any:
        def width(size: Array) -> Array:
            limits = jnp.finfo(size.dtype)
            share = jnp.maximum(self.share, SHARPEST * limits.eps).astype(size.dtype)
            return share * size + limits.tiny**0.5  # so that its square does not underflow

        return jax.tree.map(width, sizes)


class Blur(NamedTuple):
    """What a softened term is evaluated with.

    Attributes:
        widths: Like the sizes.
        duals: Estimates of the kinks' slopes, which then set the curvature.
        marks: Zeros like the sizes. The derivative in one is the weight of its kink, if x is on it.
    """

    widths: Any
    duals: Any = None
    marks: Any = None
