"""Where the function is NaN at an end of a band but has a limit there, as 0/0 may, that counts.

The end is then moved inwards, to where the function comes nearest to its limit before its own
rounding takes over.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import staging
from ..._linalg.products import probe
from .chart import chart_of
from .grid import Curve

# Without one of these, a function does not become NaN at a single point.
_INDETERMINATE = "div", "log", "log1p", "pow", "rsqrt", "pure_callback", "io_callback"
# The distances at which it is tried, as shares of the width. No power of 2, which rounds too well.
_RUNGS = 0.1 * 3.7 ** -np.arange(54)
# The values have a limit if they come this near to each other, as a share of their size.
_SETTLED = 1e-3
# A cancelling 1 - cos(t) is zero up to about the root of the machine epsilon; this many times that
# is no part of the band in its own right. On an infinite axis, this share lies beyond t = 1e6.
_LOST, _LOST_IF_INFINITE = 16, 1e-2
_ROUNDINGS = 8
# At x = 0 a model is often constant. Moved by this share of its size, it shows its rounding.
_NUDGE = 1e-2


def insets_of(curve: Curve, x: Array) -> Array:
    """How far to move the lower limits, and the upper ones."""
    function, none = curve.function, jnp.zeros((2, curve.outline.dimension), x.dtype)
    is_suspect = any(program.uses(*_INDETERMINATE) for program in function.programs)
    if not (is_suspect or function.is_on_host or chart_of(function)):
        return none
    is_undefined = jnp.any(jnp.isnan(_values(curve, x, np.zeros(1))), axis=(1, 2))
    moved = lambda: jnp.where(is_undefined, _shares(curve, x), 0).reshape(none.shape)
    shares = staging.cond(jnp.any(is_undefined) & curve.is_sound, moved, lambda: none)
    return jax.lax.stop_gradient(jnp.where(shares > 0, shares * curve.width[None, :], 0))


def _values(curve: Curve, x: Array, shares: np.ndarray) -> Array:
    """Indices: the end, the share of the width away from it, and the output."""
    dimension, shares = curve.outline.dimension, shares.astype(x.dtype)
    ticks = jax.vmap(jax.vmap(curve.nodes))(np.stack([shares, -shares])[..., None])
    is_own = np.eye(dimension, dtype=bool)[None, :, None, :]
    points = jnp.where(is_own, ticks[:, None], curve.scattered(1)[None, None])
    values = jax.vmap(lambda t: curve(x, t))(points.reshape(-1, dimension))
    return values.reshape(2 * dimension, len(shares), -1)


def _shares(curve: Curve, x: Array) -> Array:
    eps, chart = float(jnp.finfo(x.dtype).eps), chart_of(curve.function)
    lost = jnp.tile(jnp.where(chart.is_infinite, _LOST_IF_INFINITE, 0), 2) if chart else 0
    lost = jnp.maximum(lost, _LOST * eps**0.5)
    rungs = _RUNGS.astype(x.dtype)

    def at(x: Array) -> Array:
        values = _values(curve, x, rungs)
        sizes = jax.lax.cummax(jnp.abs(values), axis=1)[:, :-1] + jnp.finfo(x.dtype).tiny
        changes = jnp.max(jnp.abs(values[:, 1:] - values[:, :-1]) / sizes, axis=2)
        changes = jnp.maximum(changes, _ROUNDINGS * eps)
        following = jnp.pad(changes[:, 1:], ((0, 0), (0, 1)), constant_values=jnp.inf)
        # Where no rounding has set in, the last rung has to show the limit itself.
        allowed = jnp.where(following < jnp.inf, _SETTLED, _LOST * eps**0.5)
        is_best = (changes <= allowed) & ~(following <= changes)
        gap = jnp.max(jnp.where(jnp.any(jnp.isnan(values), axis=2), rungs[None, :], 0), axis=1)
        return jnp.where(gap <= lost, jnp.max(jnp.where(is_best, rungs[None, 1:], 0), axis=1), 0)

    nudged = x + _NUDGE * probe(x.size, x.dtype) * jnp.where(x == 0, 1, x)
    own, beside = jax.vmap(at)(jnp.stack([x, nudged]))
    return jnp.where(beside > 0, beside, own)
