"""The search for the highest local maxima of a region.

Ascents start from the peaks that are known, and from fresh points. Each of those is the highest of
a few scattered ones: first for each output in turn, and then for whichever is the highest there.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.products import finite
from ..._linalg.trees import select
from ..band.grid import Curve
from .climb import Aim, Climber, brought_within, climb, climber, first_iterate
from .newton import Expansion, Iterate
from .space import Space

# Two ascents have found one peak if they differ by no more than this many times their gaps.
_SAME = 10
# Without a Hessian, only the distance tells peaks apart: this share of the span.
_NEAR = 0.02
# Forward differences step by this power of the machine epsilon, which allows for a little noise.
_STEP_EXPONENT = 0.45
# A secant update needs the cosine of its two vectors to be at least this.
_LEAST_COSINE = 1e-3


class Peaks(NamedTuple):
    """Local maxima, along a leading axis. One that is absent has a height of -inf."""

    u: Array
    pick: Array  # as in a band's
    at: Expansion  # its height is +inf where the function is NaN
    uncertainty: Array  # how much higher it may be, if the ascent did not end
    gap: Array  # how much higher it may be otherwise
    shoulder: Iterate


class Effort(NamedTuple):
    """Of a search, as in `WideOutline`. It makes `more` ascents while no peak is above `below`."""

    lanes: int
    group: int
    starts: int
    more: int
    below: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Landscape:
    """The function at one x, over u."""

    curve: Curve
    space: Space
    x: Array

    def height(self, u: Array, pick: Array) -> Array:
        return self.curve.height(self.x, self.space.point(u), pick)

    def outputs(self, u: Array) -> Array:
        return self.curve(self.x, self.space.point(u))

    @staging.traced_once
    def slope(self, u: Array, pick: Array) -> tuple[Array, Array]:
        """The gradient, and the height."""
        if self.curve.outline.has_slope:
            twice = lambda u: (self.height(u, pick),) * 2
            return self.curve.derivative(twice, of_x=True, has_aux=True)(u)
        length = float(jnp.finfo(u.dtype).eps) ** _STEP_EXPONENT * self.space.span
        steps = jnp.where(u > 0, -length, length)
        points = jnp.concatenate([u[None], u[None, :] + jnp.diag(steps)])
        heights = jax.vmap(self.height, (0, None))(points, pick)
        return (heights[1:] - heights[0]) / steps, heights[0]

    @staging.traced_once
    def derivatives(self, u: Array, pick: Array) -> Expansion:
        def both(u: Array) -> tuple[Array, tuple[Array, Array]]:
            slope, height = self.slope(u, pick)
            return slope, (height, slope)

        hessian, (height, slope) = self.curve.derivative(both, has_aux=True)(u)
        return Expansion(height, slope, hessian)

    def expansion(self, u: Array, pick: Array, old: Expansion, move: Array) -> Expansion:
        """Without derivatives, the Hessian is the symmetric rank-one update of the `old` one."""
        if self.curve.outline.has_slope:
            return self.derivatives(u, pick)
        slope, height = self.slope(u, pick)
        miss = slope - old.slope - old.hessian @ move
        product, eps = miss @ move, float(jnp.finfo(u.dtype).eps)
        is_sure = product**2 > _LEAST_COSINE**2 * (miss @ miss) * (move @ move)
        is_sure &= jnp.max(jnp.abs(move) / self.space.span) > eps ** (_STEP_EXPONENT / 2)
        update = jnp.where(is_sure, miss[:, None] * miss[None, :] / product, 0)
        return Expansion(height, slope, old.hessian + update)


def no_peaks(space: Space, points: Array, n_outputs: int) -> Peaks:
    def absent(u: Array) -> Peaks:
        nothing, no = jnp.full((), -jnp.inf, u.dtype), jnp.array(False)
        start = climber(first_iterate(space, u, space.span), nothing, no, no)
        return _as_peaks(start, jnp.zeros(n_outputs, u.dtype))

    return jax.vmap(absent)(points)


def _as_peaks(found: Climber, pick: Array) -> Peaks:
    return Peaks(found.top, pick, found.at, found.uncertainty, found.gap, found.shoulder)


def search(
    land: Landscape, known: Peaks, is_resumed: Array, aim: Aim, effort: Effort, drawn: Array
) -> tuple[Peaks, Array, Array]:
    """The peaks, the count of scattered points `drawn` so far, and whether it made all its ascents.

    Where `is_resumed`, the known peaks' shoulders have their multipliers.
    """
    curve, space = land.curve, land.space
    lanes, group = effort.lanes, effort.group
    n_known = jnp.sum(known.at.height > -jnp.inf, dtype=jnp.int32)
    n_sides = curve.outline.n_outputs + jnp.sum(curve.is_absolute, dtype=jnp.int32)
    usual = n_known + n_sides - 1 + effort.starts

    def add_batch(state: tuple[Array, Peaks]) -> tuple[Array, Peaks]:
        first, found = state
        numbers = first + np.arange(lanes, dtype=np.int32)
        is_known = numbers < n_known
        earlier = jax.tree.map(lambda part: part[jnp.minimum(numbers, n_known - 1)], known)
        points, is_found = brought_within(
            space, space.scattered(drawn + first * group, lanes * group)
        )
        values = jax.vmap(land.outputs)(points)
        grouped = (
            each.reshape(lanes, group, *each.shape[1:]) for each in (points, values, is_found)
        )
        given = numbers - n_known, *grouped
        u, pick, is_live = jax.vmap(partial(_highest, curve.is_absolute))(*given)
        u, pick = select(is_known[:, None], (earlier.shoulder.u, earlier.pick), (u, pick))

        def start(u: Array, pick: Array, old: Iterate, is_known: Array, is_live: Array) -> Climber:
            slope, height = land.slope(u, pick)
            gap = jnp.where(is_known, space.n_barriers * old.barrier, jnp.inf)
            iterate = select(is_known & is_resumed, old, first_iterate(space, u, slope, gap))
            height = jnp.where(is_live, jnp.where(jnp.isnan(height), jnp.inf, height), -jnp.inf)
            first = climber(iterate, height, is_known & is_resumed, is_live)
            return first._replace(shift=jnp.where(first.is_resumed, aim.shift, 0))

        starts = jax.vmap(start)(u, pick, earlier.shoulder, is_known, is_known | is_live)
        aims = jax.tree.map(lambda each: jnp.broadcast_to(each, (lanes,)), aim)
        tops = climb(space, land.height, land.expansion, pick, starts, aims)
        new = _as_peaks(tops, pick)
        return first + lanes, _merged(curve.outline.has_slope, space, found, new, is_known)

    def is_due(state: tuple[Array, Peaks]) -> Array:
        first, found = state
        return (first < usual) | (
            (first < usual + effort.more) & (found.at.height[0] <= effort.below)
        )

    none = known._replace(at=known.at._replace(height=jnp.full_like(known.gap, -jnp.inf)))
    made, peaks = staging.while_loop(is_due, add_batch, (jnp.int32(0), none))
    return peaks, drawn + made * group, made >= usual + effort.more


def _highest(
    is_absolute: Array, number: Array, points: Array, values: Array, is_found: Array
) -> tuple[Array, Array, Array]:
    """The start for the fresh ascent with this number, its pick, and whether there is one."""
    count = values.shape[1]
    exists = jnp.concatenate([jnp.ones(count, bool), is_absolute])
    is_own = exists & (jnp.cumsum(exists, dtype=number.dtype) - 1 == number)
    counts = is_found[:, None] & jnp.where(jnp.any(is_own), is_own, exists)[None, :]
    heights = jnp.nan_to_num(jnp.concatenate([values, -values], axis=1), nan=jnp.inf)
    point, side = jnp.divmod(jnp.argmax(jnp.where(counts, heights, -jnp.inf)), 2 * count)
    pick = jnp.where(np.arange(count) == side % count, jnp.where(side < count, 1, -1), 0)
    return points[point], pick.astype(values.dtype), jnp.any(is_found)


def misfits(space: Space, peaks: Peaks, points: Array, heights: Array, has_slope: bool) -> Array:
    """For each peak and point, about how much the function varies on the way between them.

    That is next to nothing on one peak, also where its top is a whole face of the set. `heights`
    has the same two axes.
    """
    apart = points[None, :, :] - peaks.u[:, None, :]
    at = Expansion(*map(finite, peaks.at))
    linear = jnp.abs(jnp.sum(apart * at.slope[:, None, :], axis=2))
    misfit = jnp.abs(at.height[:, None] - heights)
    if not has_slope:
        is_near = jnp.all(jnp.abs(apart) <= _NEAR * space.span[None, None, :], axis=2)
        return jnp.where(is_near, misfit, jnp.inf)
    return misfit + linear + jnp.sum(jnp.abs(apart * (apart @ at.hessian)), axis=2) / 2


@partial(staging.traced_once, static_argnums=0)
def _merged(has_slope: bool, space: Space, found: Peaks, new: Peaks, is_known: Array) -> Peaks:
    """The highest of both, each peak once: with its first shoulder, and its greatest height."""
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, new)
    room, order, heights = found.gap.size, jnp.arange(both.gap.size), both.at.height
    is_fresh, is_stuck = jnp.pad(~is_known, (room, 0)), both.uncertainty > 0
    misfit = misfits(space, both, both.u, heights[None, :], has_slope)
    # A fresh peak that is no higher than another adds nothing yet, and is mostly on the same ridge.
    is_loose = (is_fresh | is_stuck)[None, :]
    misfit = jnp.where(is_loose, jnp.abs(heights[:, None] - heights[None, :]), misfit)
    order += jnp.where(is_stuck, order.size, 0)
    is_same = misfit <= _SAME * (both.gap[:, None] + both.gap[None, :])
    is_same &= (both.pick @ both.pick.T > 0) & (order[:, None] < order[None, :])
    is_same &= jnp.isfinite(heights)[:, None]
    heights = jnp.maximum(heights, jnp.max(jnp.where(is_same, heights[None, :], -jnp.inf), axis=1))
    # An ascent that is stuck below another of its output has merely had a poor start.
    is_below = (both.pick @ both.pick.T > 0) & (heights[:, None] > heights[None, :])
    is_repeated = jnp.any(is_same | (is_below & is_stuck[None, :]), axis=0)
    heights, highest = lax.top_k(jnp.where(is_repeated, -jnp.inf, heights), room)
    kept = jax.tree.map(lambda part: part[highest], both)
    return kept._replace(at=kept.at._replace(height=heights))
