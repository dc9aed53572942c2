"""What is still growing where an infinite axis is cut off, and so has no worst case before that."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .chart import chart_of
from .grid import Curve

# Multiples of the distance from the end of a chart. With each, t falls to an eighth. Noise or a
# wave rises steadily through so many only once in 40 000 times.
_RUNGS = 2.0 ** np.arange(8)
# Rises that shrink more slowly than this from rung to rung are a logarithm's, and have no sum.
_UNDIMINISHED = 0.99


def endless_growth(
    curve: Curve,
    x: Array,
    top: Array,
    pick: Array,
    tol: Array,
    scale: Array,
    noise: Array,
    is_box: bool = True,
) -> tuple[Array, Array] | None:
    """Whether an output goes on to pass the highest peak, and where; `None` without a chart.

    It looks from that peak, `top`, along each axis. Unless the set `is_box`, an end of an axis may
    lie outside it, and counts only if the peak is there.
    """
    if (chart := chart_of(curve.function)) is None:
        return None
    is_own = np.tile(np.eye(top.size, dtype=bool), (2, 1))
    ends = jnp.repeat(jnp.stack([curve.lower, curve.upper]), top.size, axis=0)
    is_far = jax.vmap(chart.is_at_infinity)(ends) & is_own
    is_there = is_far & chart.is_at_infinity(top)[None, :] & (ends * top[None, :] > 0)
    is_far = is_far if is_box else is_there
    ends, rungs = jnp.where(is_far & ~is_there, ends, top[None, :]), _RUNGS.astype(x.dtype)

    def along(end: Array, is_far: Array) -> Array:
        ladder = jnp.sign(end)[None, :] + rungs[:, None] * (end - jnp.sign(end))[None, :]
        return jax.vmap(curve, (None, 0))(x, jnp.where(is_far[None, :], ladder, end[None, :]))

    values = jax.vmap(along, out_axes=1)(ends, is_far)  # by rung, end and output
    # At the peak itself a notable rise is enough, whatever its course.
    own = jnp.sum(jnp.where(pick[None, :] == 0, 0, pick[None, :] * (values[0] - values[1])), axis=1)
    is_endless = jnp.any(is_there, axis=1) & (own > jnp.sqrt(tol) * scale + noise)

    images = jnp.where(curve.is_absolute[None, None, :], -values, 0)
    heights, allowed = jnp.concatenate([values, images], axis=2), tol * scale + noise
    rises = heights[:-1] - heights[1:]
    # Aitken's extrapolation, with the quickest decay that any rung shows.
    decay = jnp.min(rises[:-1] / rises[1:], axis=0)
    limit = heights[0] + jnp.where(decay < _UNDIMINISHED, rises[0] * decay / (1 - decay), jnp.inf)
    is_steady = jnp.all(rises > 0, axis=0) & (rises[0] > allowed)
    passes = limit > jnp.maximum(curve.height(x, top, pick), heights[0]) + allowed
    is_endless |= jnp.any(is_steady & passes, axis=1)
    return jnp.any(is_endless), jnp.where(jnp.any(is_endless), ends[jnp.argmax(is_endless)], top)
