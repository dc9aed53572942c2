"""Which points of a band the next finite problem gets, and with which multipliers.

Up to half of the places go to the peaks, as many to earlier points that mattered, and the rest
stay on a grid. A place that is not needed returns to that grid, its *home*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.trees import select
from ..._model.ascent import Kind, Peaks
from ..._model.band import Domain
from ..._model.semi_infinite import Samples
from ..status import RUNNING, Status
from .inspection import Sight
from .planning import Plan

# A sample this close to the height of its peak, as a share of the scale, is the same constraint.
# Kept, it would share the multiplier, and x would be no more accurate than their distance.
_SHADOW = 1e-3
# In units of a peak's radius, the distance within which a home would do the same harm.
_CROWDED = 30
# A multiplier below this share of the band's largest is what a barrier leaves on an idle row.
_IDLE = 1e-5
# The merit of a point falls by this factor in each round in which it is idle,
_FADING = 0.25
# and that of a new peak starts here.
_FIRST_MERIT = 1e-3
# A sample further from a peak than this many cells is not in its shadow, however high it is.
_NEAR = 2


class Pool(NamedTuple):
    """A band's samples, and for those that can move, how much each has mattered lately."""

    samples: Samples
    merits: Array


def first_pool(domain: Domain, x: Array, points: Array | None) -> Pool:
    zeros = [jnp.zeros(shape, x.dtype) for shape in Samples.shapes(domain.band)[1:]]
    homes = domain.homes()
    points = (
        homes if points is None else jnp.where(jnp.isfinite(points), domain.clip(points), homes)
    )
    return Pool(Samples(points, *zeros), jnp.zeros(2 * domain.band.n_peaks, x.dtype))


def owned_rows(peaks: Peaks, count: int) -> Array:
    """For each peak, which of the `count` rows at its t it is a peak of."""
    owns = jnp.concatenate([peaks.pick > 0, peaks.pick < 0], axis=1)[:, :count]
    return owns & (peaks.height > -jnp.inf)[:, None]


@staging.traced_once
def exchanged(
    domain: Domain, old: Pool, heights: Array, weights: Array, sight: Sight, plan: Plan, tol: Array
) -> tuple[Pool, Array]:
    """The pool for `plan`, and its multipliers.

    `heights` and `weights` are the rows at the old samples and their multipliers, a line for each.
    """
    points, peaks, room = old.samples.points, sight.survey.peaks, domain.band.n_peaks
    weights, owns = _without_copies(domain, weights), owned_rows(peaks, weights.shape[1])
    nearest, distance = _nearest_peaks(domain, points, peaks, owns)
    is_last = plan.status != RUNNING
    is_sharp = jnp.any(peaks.kinds != Kind.LOOSE, axis=1)
    has_peak = is_sharp[nearest] & (distance < jnp.inf)
    is_level = peaks.height[nearest] - heights <= _SHADOW * sight.scale
    # After a round without progress even these stay, as cutting planes: slower, but sure.
    # So they do beside a corner in a box: it may move along a ridge, which no lever foresees.
    is_foreseen = jnp.all(peaks.kinds != Kind.CORNER, axis=1) | (domain.band.dimension == 1)
    may_leave = is_last | ((plan.idle == 0) & is_foreseen[nearest])
    is_shadowed = has_peak & (distance <= _NEAR) & is_level & may_leave
    is_shadowed |= distance == 0

    shares = weights / jnp.maximum(jnp.max(weights), jnp.finfo(weights.dtype).tiny)
    merits = jnp.max(jnp.where(is_shadowed | (shares < _IDLE), 0, shares), axis=1)[: 2 * room]
    faded = jnp.where(jnp.any(is_shadowed, axis=1)[: 2 * room], 0, _FADING * old.merits)
    merits, sources = lax.top_k(jnp.maximum(merits, faded), room)
    merits = jnp.concatenate([jnp.where(peaks.height > -jnp.inf, _FIRST_MERIT, 0 * merits), merits])
    homes, taken = _homes_clear_of(domain, peaks), jnp.concatenate([peaks.t, points[sources]])
    new = homes.at[: 2 * room].set(jnp.where(merits[:, None] > 0, taken, homes[: 2 * room]))

    # A multiplier follows its peak, as a guess. At the end it moves only where it has to.
    is_kept = jnp.all(new == points, axis=1) & (jnp.arange(len(new)) >= 2 * room)
    is_kept = is_kept.at[sources].set(merits[room:] > 0)[:, None]
    moves = is_shadowed | (has_peak & ~is_last) | (~is_kept & (distance < jnp.inf))
    stays = jnp.where(moves | ~is_kept, 0, weights)
    gathered = jnp.zeros(room, weights.dtype).at[nearest].add(jnp.where(moves, weights, 0))
    of_peaks = jnp.where(owns, gathered[:, None], 0)
    moved = jnp.concatenate([of_peaks, stays[sources], stays[2 * room :]])

    # Where the top of the band is level, its peaks are accidents, and the samples tell more.
    is_flat = ~is_sharp[0] & (peaks.height[0] - jnp.max(heights) <= tol * sight.scale)
    new, moved = select(
        is_flat & (plan.status == Status.CONVERGED), (points, weights), (new, moved)
    )
    levers = jnp.where(plan.is_newton, sight.levers, 0)
    return Pool(Samples(new, peaks.pick, levers, plan.latest.x), merits), moved


def _nearest_peaks(domain: Domain, points: Array, peaks: Peaks, owns: Array) -> tuple[Array, Array]:
    """For each row at each point, the nearest of its own peaks, and how many cells away it is."""
    apart = jnp.abs(points[:, None, :] - peaks.t[None, :, :])
    density = jnp.asarray(domain.band.cells(False), points.dtype) / domain.width
    distances = jnp.max(jnp.where(apart > 0, apart * density[None, None, :], 0), axis=2)
    distances = jnp.where(owns.T[None, :, :], distances[:, None, :], jnp.inf)
    return jnp.argmin(distances, axis=2), jnp.min(distances, axis=2)


def _homes_clear_of(domain: Domain, peaks: Peaks) -> Array:
    homes, radius = domain.homes(), jnp.minimum(_CROWDED * peaks.radius, peaks.reach)
    is_near = jnp.all(jnp.abs(homes[:, None, :] - peaks.t[None, :, :]) <= radius[None], axis=2)
    is_crowded = jnp.any(is_near & (peaks.height > -jnp.inf)[None, :], axis=1)
    return jnp.where(is_crowded[:, None], domain.scattered(len(homes)), homes)


def _without_copies(domain: Domain, weights: Array) -> Array:
    """Under a mask, an output that is not absolute has two equal rows. The first gets all."""
    if weights.shape[1] == domain.band.n_outputs:
        return weights
    direct, mirrored = jnp.split(weights, 2, axis=1)
    copies = jnp.where(domain.is_absolute[None, :], 0, mirrored)
    return jnp.concatenate([direct + copies, mirrored - copies], axis=1)
