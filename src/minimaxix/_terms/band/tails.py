"""Peaks of an interval that are too narrow to make a local maximum on its grid.

A high difference of the values all but removes the smooth background, and leaves a peak's tails.
Finer and finer grids around the largest difference then lead to the peak itself.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.products import finite
from .grid import Domain

# At 16 cells for each ripple, a difference of this order leaves 2e-6 of the background.
_ORDER = 8
# A difference stands out if it is this many times those beyond its own stencil.
_STANDS_OUT = 4
# So many are followed, each through this many grids, of which each has 8 times finer cells.
_FOLLOWED, _ZOOMS, _FINER = 8, 4, 8


def follow_tails(
    domain: Domain, evaluate: Callable[[Array], Array], t: Array, values: Array, prominence: Array
) -> tuple[Array, Array, Array]:
    """Starts for ascents, their reach and their signs. `t` is the grid, and `values` are on it."""
    centre, cell, output, is_live = _anomalies(t[:, 0], values, prominence)
    # The peak lies within a cell, and its differences need a margin.
    ticks = np.arange(-_FINER - _ORDER // 2, _FINER + _ORDER // 2 + 1).astype(t.dtype)
    is_own = np.arange(values.shape[1])[None, :] == output[:, None]

    def zoom(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, centre, cell, _ = state
        points = centre[:, None] + ticks[None, :] * (cell / _FINER)[:, None]
        seen = jnp.where(is_own[:, None, :], evaluate(domain.clip(points[..., None])), 0)
        differences = _differences(jnp.sum(seen, axis=2).T)
        best = jnp.argmax(jnp.nan_to_num(jnp.abs(differences), nan=jnp.inf), axis=0)
        lanes = np.arange(_FOLLOWED)
        return count + 1, points[lanes, best + _ORDER // 2], cell / _FINER, differences[best, lanes]

    start = jnp.int32(0), centre, cell, jnp.zeros_like(cell)
    is_due = lambda state: (state[0] < _ZOOMS) & jnp.any(is_live)
    _, centre, cell, bump = staging.while_loop(is_due, zoom, start)
    is_dip = (bump[:, None] < 0) & domain.is_absolute[None, :]
    signs = jnp.where(is_own & is_live[:, None], jnp.where(is_dip, -1, 1), 0).astype(t.dtype)
    return domain.clip(centre[:, None]), cell[:, None], signs


def _differences(values: Array) -> Array:
    """Central ones along the first axis, positive at a peak."""
    count = len(values) - _ORDER
    weights = [(-1) ** k * math.comb(_ORDER, k) / 2**_ORDER for k in range(_ORDER + 1)]
    return sum((weight * values[k : k + count] for k, weight in enumerate(weights)), 0 * values[:1])


@staging.traced_once
def _anomalies(t: Array, values: Array, prominence: Array) -> tuple[Array, Array, Array, Array]:
    """Their nodes, the cells there, their outputs, and whether there is one."""
    sizes = jnp.abs(finite(_differences(values)))
    padded = jnp.pad(sizes, ((_ORDER, _ORDER), (0, 0)))
    beside = lambda *shifts: jnp.max(
        jnp.stack([padded[_ORDER + k : _ORDER + k + len(sizes)] for k in shifts]), axis=0
    )
    is_anomaly = (sizes >= beside(-1, 1)) & (sizes > _STANDS_OUT * beside(-_ORDER, -5, 5, _ORDER))
    scores = jnp.where(is_anomaly & (sizes > prominence), sizes, 0)
    highest, places = lax.top_k(jnp.max(scores, axis=1), _FOLLOWED)
    nodes = places + _ORDER // 2
    return t[nodes], (t[nodes + 1] - t[nodes - 1]) / 2, jnp.argmax(scores[places], 1), highest > 0
