"""Which points of a region the next finite problem gets, and with which multipliers.

The first places go to the shoulders, twice as many to peaks and earlier points that mattered, and
the rest to points that never move. A place that is not needed gets one of those too.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import staging
from ..band.exchange import DUPLICATE, FADING, FIRST_IMPORTANCE, IDLE
from ..term import Advice, Round
from .search import Peaks, misfits
from .space import Space


class Samples(NamedTuple):
    u: Array
    importance: Array  # for the places after the shoulders, how much each has mattered lately
    fixed: Array


@partial(staging.traced_once, static_argnums=0)
def exchanged(
    has_slope: bool,
    space: Space,
    old: Samples,
    peaks: Peaks,
    scale: Array,
    solved: Round,
    advice: Advice,
) -> tuple[Samples, Array]:
    """The next samples, and their multipliers."""
    room, dtype = len(peaks.u), peaks.u.dtype
    is_present = peaks.at.height > -jnp.inf
    picks = jnp.where(is_present[:, None], peaks.pick, 0)
    # A point on the top of a peak would share the multiplier that the peak's model is to get.
    is_modelled = advice.is_converged | (advice.is_modelled & advice.is_progressing & has_slope)
    misfit = misfits(space, peaks, old.u, picks @ solved.outputs.T, has_slope)
    is_near = misfit <= jnp.where(is_modelled & has_slope, DUPLICATE * scale, peaks.gap[:, None])
    is_duplicate = jnp.any(is_near & is_present[:, None], axis=0)

    weights = jnp.abs(solved.multipliers)
    shares = jnp.max(weights, axis=1)[: 3 * room] / (jnp.max(weights) + jnp.finfo(dtype).tiny)
    faded = jnp.pad(FADING * old.importance, (room, 0))
    of_old = jnp.where(is_duplicate[: 3 * room], 0, jnp.fmax(shares * (shares >= IDLE), faded))
    below = jnp.diagonal(misfits(space, peaks, peaks.shoulder.u, peaks.at.height[:, None], True))
    is_apart = ~is_modelled | (below > DUPLICATE * scale)
    of_new = jnp.where(is_present & is_apart & has_slope, FIRST_IMPORTANCE, 0).astype(dtype)
    importance, sources = lax.top_k(jnp.concatenate([of_old, of_new]), 2 * room)
    leading = peaks.shoulder.u if has_slope else peaks.u
    taken = jnp.concatenate([leading, jnp.concatenate([old.u[: 3 * room], peaks.u])[sources]])
    is_taken = jnp.concatenate([is_present, importance > 0])

    # The lowest sample stands in for a fixed point that is on a peak, or that may be.
    heights = jnp.max(jnp.where(solved.is_absolute, jnp.abs(solved.outputs), solved.outputs), 1)
    is_home = jnp.all(old.u == old.fixed, axis=1)
    is_barred = jnp.where(is_home, is_duplicate, is_modelled)
    fixed = jnp.where(is_barred[:, None], old.u[jnp.argmin(heights)][None, :], old.fixed)
    new = fixed.at[: 3 * room].set(jnp.where(is_taken[:, None], taken, fixed[: 3 * room]))

    # A multiplier stays with its point, or goes to the nearest peak of its output.
    is_kept = jnp.zeros(4 * room, bool).at[sources].set(importance > 0)[: 3 * room]
    is_kept &= (jnp.arange(3 * room) >= room) | (advice.is_last & ~is_modelled) | (not has_slope)
    is_kept = jnp.concatenate([is_kept, jnp.all(new == old.u, axis=1)[3 * room :]])[:, None]
    stays = jnp.where(is_kept, solved.multipliers, 0)
    distances = jnp.sum(((old.u[:, None] - leading[None]) / space.span[None, None]) ** 2, axis=2)
    is_own = solved.multipliers[:, :, None] * picks.T[None] > 0
    nearest = jnp.argmin(jnp.where(is_own, distances[:, None, :], jnp.inf), axis=2)
    moves = ~is_kept & jnp.any(is_own, axis=2)
    gathered = jnp.zeros(room, dtype).at[nearest].add(jnp.where(moves, weights, 0))
    of_kept = jnp.pad(stays[: 3 * room], ((0, room), (0, 0)))[sources]
    moved = jnp.concatenate([picks * gathered[:, None], of_kept, stays[3 * room :]])
    return Samples(new, importance, old.fixed), moved
