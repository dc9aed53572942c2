"""Which points of a band the next finite problem gets, and with which multipliers.

The first places go to the peaks, as many to earlier points that mattered, and the rest stay on a
grid. A place that is not needed returns to that grid. Arrays have a row for each sample, and a
column for each output.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.trees import select
from ..active import is_active
from ..term import Advice, Round
from .ascent import Kind, Peaks
from .grid import Domain
from .measures import Findings

# A sample this close to the height of its peak, as a share of the scale, is the same constraint.
# Kept, it would share the multiplier, and x would be no more accurate than their distance.
DUPLICATE = 1e-3
# A sample further from a peak than this many cells is no duplicate of it, however high it is.
_NEAR = 2
# In units of a peak's radius, the distance within which a point of the grid would do that harm.
_CROWDED = 30
# A multiplier below this share of the band's largest is what a barrier leaves on an idle row.
IDLE = 1e-5
# A new peak starts with this importance, which falls by this factor in each idle round.
FIRST_IMPORTANCE, FADING = 1e-3, 0.25
# The check bounds slack times weight, so a row with a small weight may lie this many times lower.
_LEEWAY = 10


class Samples(NamedTuple):
    """Where a band is sampled. The first points are its peaks at the point `anchor`.

    As x moves, so does a smooth peak. It ends up higher than the function at its old place by the
    *rise* `|factor (x - anchor)|^2 / 2`. With that added to its row, the exchange is Newton's
    method.
    """

    points: Array
    picks: Array  # as in `Peaks`
    rise_factors: Array
    anchor: Array  # of the variables that the band depends on
    importance: Array  # for the points that can move, how much each has mattered lately

    def rise(self, variables: Array) -> Array:
        rise = jnp.sum((self.rise_factors @ (variables - self.anchor)) ** 2, axis=1) / 2
        return jnp.pad(self.picks * rise[:, None], ((0, len(self.points) - len(rise)), (0, 0)))


def first_samples(domain: Domain, earlier: Array | None) -> Samples:
    outline, points = domain.outline, domain.first_samples()
    if earlier is not None:
        points = jnp.where(jnp.isfinite(earlier), domain.clip(earlier), points)
    peaks, n = outline.n_peaks, outline.n_variables
    shapes = (peaks, outline.n_outputs), (peaks, outline.dimension, n), (n,), (2 * peaks,)
    return Samples(points, *(jnp.zeros(shape, points.dtype) for shape in shapes))


@staging.traced_once
def exchanged(
    domain: Domain, old: Samples, found: Findings, solved: Round, advice: Advice
) -> tuple[Samples, Array]:
    """The next samples, anchored at `solved.x`, and their multipliers."""
    points, peaks, room = old.points, found.survey.peaks, domain.outline.n_peaks
    pressure = jnp.where(solved.multipliers == 0, solved.outputs, solved.multipliers)
    sides = jnp.where(solved.is_absolute & (pressure < 0), -1, 1).astype(points.dtype)
    heights, weights = sides * solved.outputs, jnp.abs(solved.multipliers)
    nearest, distance = _nearest_peaks(domain, points, sides, peaks)
    is_sharp = jnp.any(peaks.kinds != Kind.LOOSE, axis=1)
    if not domain.outline.has_slope:  # then only the compass tells, and no rise replaces a sample
        is_sharp |= advice.is_last & jnp.any(peaks.radius < peaks.reach, axis=1)
    has_peak = is_sharp[nearest] & (distance < jnp.inf)
    is_level = peaks.height[nearest] - heights <= DUPLICATE * found.scale
    # After a round without progress even duplicates stay, as cutting planes: slower, but sure.
    # So they do beside a corner in a box, which may move along a ridge as no rise foresees.
    is_foreseen = jnp.all(peaks.kinds != Kind.CORNER, axis=1) | (domain.outline.dimension == 1)
    may_leave = advice.is_last | (advice.is_progressing & is_foreseen[nearest])
    is_duplicate = (has_peak & (distance <= _NEAR) & is_level & may_leave) | (distance == 0)

    shares = weights / jnp.maximum(jnp.max(weights), jnp.finfo(weights.dtype).tiny)
    shares = jnp.max(jnp.where(is_duplicate | (shares < IDLE), 0, shares), axis=1)[: 2 * room]
    faded = jnp.where(jnp.any(is_duplicate, axis=1)[: 2 * room], 0, FADING * old.importance)
    of_kept, sources = lax.top_k(jnp.maximum(shares, faded), room)
    of_new = jnp.where(peaks.height > -jnp.inf, FIRST_IMPORTANCE, 0 * of_kept)
    importance = jnp.concatenate([of_new, of_kept])
    grid, taken = _grid_clear_of(domain, peaks), jnp.concatenate([peaks.t, points[sources]])
    new = grid.at[: 2 * room].set(jnp.where(importance[:, None] > 0, taken, grid[: 2 * room]))

    # A multiplier follows its peak, as a guess. At the end it moves only where it has to.
    is_kept = jnp.all(new == points, axis=1) & (jnp.arange(len(new)) >= 2 * room)
    is_kept = is_kept.at[sources].set(of_kept > 0)[:, None]
    moves = is_duplicate | (has_peak & ~advice.is_last) | (~is_kept & (distance < jnp.inf))
    stays = jnp.where(moves | ~is_kept, 0, solved.multipliers)
    gathered = jnp.zeros(room, weights.dtype).at[nearest].add(jnp.where(moves, weights, 0))
    moved = jnp.concatenate([peaks.pick * gathered[:, None], stays[sources], stays[2 * room :]])

    # Where the top of the band is level, its peaks are accidents, and the samples tell more.
    is_flat = ~is_sharp[0] & (peaks.height[0] - jnp.max(heights) <= solved.tol * found.scale)
    new, moved = select(is_flat & advice.is_converged, (points, solved.multipliers), (new, moved))
    factors = jnp.where(advice.is_newton, found.rise_factors, 0)
    return Samples(new, peaks.pick, factors, solved.x, importance), moved


def active_samples(
    points: Array, picks: Array, width: Array, noise: Array, scale: Array, solved: Round
) -> Array:
    """Which outputs hold the solution in place, each peak once. The first points are peaks."""
    weights, tol = jnp.abs(solved.multipliers), solved.tol
    is_peak = jnp.pad(picks != 0, ((0, len(points) - len(picks)), (0, 0)))
    slacks = -jnp.where(solved.is_absolute, jnp.abs(solved.outputs), solved.outputs) - noise
    if solved.level is None:
        weights /= jnp.maximum(jnp.sum(weights), jnp.finfo(weights.dtype).tiny)
    else:
        slacks += solved.level
    notable, scale = jnp.sqrt(tol) / _LEEWAY, _LEEWAY * scale
    active = is_active(jnp.minimum(weights, notable), slacks, scale, scale, jnp.fmin(tol, notable))
    is_held = active & (weights > notable)
    # Two searches may end on one peak, whose height fixes its place to only half the digits.
    blur = jnp.finfo(points.dtype).eps ** 0.5 * width
    is_near = jnp.all(jnp.abs(points[:, None, :] - points[None, :, :]) <= blur[None, None, :], 2)
    is_repeated = is_near.astype(points.dtype) @ is_held.astype(points.dtype) > 0
    return is_held | (active & is_peak & ~is_repeated)


def _nearest_peaks(
    domain: Domain, points: Array, sides: Array, peaks: Peaks
) -> tuple[Array, Array]:
    """For each output at each point, the nearest of its peaks, and how many cells away it is."""
    apart = jnp.abs(points[:, None, :] - peaks.t[None, :, :])
    density = jnp.asarray(domain.outline.cells(False), points.dtype) / domain.width
    distances = jnp.max(jnp.where(apart > 0, apart * density[None, None, :], 0), axis=2)
    picks = jnp.where((peaks.height > -jnp.inf)[:, None], peaks.pick, 0)
    distances = jnp.where(sides[:, :, None] * picks.T[None] > 0, distances[:, None, :], jnp.inf)
    return jnp.argmin(distances, axis=2), jnp.min(distances, axis=2)


def _grid_clear_of(domain: Domain, peaks: Peaks) -> Array:
    grid, radius = domain.first_samples(), jnp.minimum(_CROWDED * peaks.radius, peaks.reach)
    is_near = jnp.all(jnp.abs(grid[:, None, :] - peaks.t[None, :, :]) <= radius[None], axis=2)
    is_crowded = jnp.any(is_near & (peaks.height > -jnp.inf)[None, :], axis=1)
    return jnp.where(is_crowded[:, None], domain.scattered(len(grid)), grid)
