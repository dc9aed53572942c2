"""A step along a sharp ridge in a box, on which a compass search would stop short of the top.

Across the ridge the height is the lesser of two smooth functions. Their tangent planes meet in
the crest, and the shortest mean of their gradients leads up along it (Wolfe's steepest ascent).
"""

import jax
import jax.numpy as jnp
from jax import Array

from .grid import Curve


def along_ridge(curve: Curve, x: Array, t: Array, pick: Array, stencil: Array) -> Array:
    """Two points to try, a stencil away: one anywhere, and one on the faces on which t lies."""
    height = lambda t: (curve.height(x, t, pick),) * 2
    # Indices: side, axis, t. The unit of length along each axis is its stencil.
    points = curve.clip(t[None, None, :] + jnp.stack([jnp.diag(stencil), -jnp.diag(stencil)]))
    slopes, heights = jax.vmap(jax.vmap(curve.derivative(height, has_aux=True)))(points)
    planes = heights + jnp.sum(slopes * (t[None, None, :] - points), axis=2)  # at t
    slopes *= stencil[None, None, :]

    def step(is_free: Array) -> Array:
        free = jnp.where(is_free[None, None, :], slopes, 0)
        jumps = jnp.sum((free[0] - free[1]) ** 2, axis=1)
        across = jnp.argmax(jnp.where(is_free, jumps, 0))
        (first, second), (own, other) = free[:, across], planes[:, across]
        normal = (first - second) / jumps[across]
        uphill = first - jnp.sum(first * (first - second)) * normal
        return (other - own) * normal + uphill / jnp.linalg.norm(uphill)

    is_inner = (t > curve.lower) & (t < curve.upper)
    steps = jax.vmap(step)(jnp.stack([jnp.ones_like(is_inner), is_inner]))
    return t[None, :] + jnp.where(jnp.isfinite(steps), steps, 0) * stencil[None, :]
