"""From a point of a grid up to its local maximum in t.

Newton's method finds a smooth peak in a few steps. Beside it runs a compass search, which needs no
derivative, and so also finds a corner, a cusp, the edge of a jump, or a pole.
"""

from enum import IntEnum
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .band import Curve
from .ridge import along_ridge

# Enough to halve a cell down to the rounding of t, with a few moves between the halvings.
_MOST_STEPS = 400
# After this many moves in a row the peak is not within the stencil, which then doubles.
_STREAK = 3
# Newton's step may cover this many cells. A longer one could land on the next peak.
_LONGEST_STEP = 4
# Differences of height below this many times the accuracy do not shape a peak.
_NEGLIGIBLE = 100
# What still grows by this factor as the last half of the digits of t are found is a pole.
_POLE_GROWTH = 10
# A stencil that has been halved twice at a limit has found nothing higher inside.
_SHRUNK = 4
# A corner lies within a few of the last stencils, so peaks this many stencils apart are one.
_CORNER_RADIUS = 8
# A stencil of this many roundings of t cannot be halved to any purpose.
_FINEST = 4


class Kind(IntEnum):
    """What holds a peak in its place along one axis."""

    LOOSE = 0  # nothing that has a derivative: the function is level there, or jumps
    SMOOTH = 1
    CORNER = 2
    LOWER = 3
    UPPER = 4


class Peaks(NamedTuple):
    """Local maxima in t, along a leading axis. One that is absent has a height of -inf."""

    t: Array
    pick: Array  # for each output, 0 unless the peak is its own; then -1 for its mirror image
    height: Array  # +inf where the function is NaN, or has a pole
    doubt: Array  # how much higher the peak may be, if the ascent did not end
    kinds: Array  # for each axis
    radius: Array  # for each axis, the distance within which points are as high
    reach: Array  # for each axis, the stencil with which the ascent began
    whitening: Array  # W, with W'W the inverse of minus the Hessian on the smooth axes


class _Climber(NamedTuple):
    t: Array
    height: Array
    stencil: Array
    streak: Array
    steps: Array
    is_done: Array
    spread: Array  # the most by which the stencil's heights differ from the centre's
    shoulder: Array  # their size, when half the digits of t were known
    slope: Array
    kinds: Array
    whitening: Array


def ascend(
    curve: Curve, x: Array, t: Array, pick: Array, reach: Array, accuracy: Array, is_live: Array
) -> Peaks:
    """The peak above t, to within `accuracy` in height. `reach` is the spacing of the grid."""
    dimension, eps = t.size, float(jnp.finfo(t.dtype).eps)
    axes = np.eye(dimension)
    diagonals = [d for d in product((-1, 0, 1), repeat=dimension) if np.count_nonzero(d) > 1]
    compass = np.vstack([axes, -axes, *diagonals]).astype(t.dtype)

    def climb(old: _Climber) -> _Climber:
        own, slope, hessian = curve.expansion(x, old.t, pick)
        own = jnp.where(jnp.isnan(own), jnp.inf, own)
        old = old._replace(height=jnp.where(old.steps == 0, own, old.height))
        kinds, whitening = _shape(curve, old.t, slope, hessian, accuracy)
        whitened = _times(whitening, jnp.where(kinds == Kind.SMOOTH, slope, 0))
        step = _times(whitening.T, whitened)
        limit = _LONGEST_STEP * jnp.maximum(old.stencil, reach)
        step /= jnp.max(jnp.where(limit > 0, jnp.abs(step) / limit, 0), initial=1)
        newton = jnp.where(kinds == Kind.UPPER, curve.upper, old.t + step)
        newton = jnp.where(kinds == Kind.LOWER, curve.lower, newton)
        around = old.t[None, :] + compass * old.stencil[None, :]
        if dimension > 1 and curve.band.has_slope:
            around = jnp.concatenate([around, along_ridge(curve, x, old.t, pick, old.stencil)])
        trials = curve.clip(jnp.concatenate([newton[None, :], around]))
        heights = jax.vmap(lambda t: curve.height(x, t, pick))(trials)
        heights = jnp.where(jnp.isnan(heights), jnp.inf, heights)

        best, gain = jnp.argmax(heights), jnp.max(heights) - old.height
        is_wide = jnp.any(old.stencil >= eps**0.5 * jnp.maximum(jnp.abs(old.t), eps * curve.width))
        beside = jnp.where(jnp.all(trials == old.t[None, :], axis=1), 0, jnp.abs(heights))[1:]
        is_settled = jnp.all(kinds != Kind.LOOSE) & (jnp.sum(whitened**2) <= 2 * accuracy)
        is_level = old.height - jnp.min(heights[1:]) <= accuracy
        is_finest = jnp.all(old.stencil <= eps / 2 * jnp.maximum(jnp.abs(old.t), eps * curve.width))
        is_done = (gain <= accuracy) & (is_settled | is_level | is_finest)
        # At the top the slope places the peak better than the heights can.
        best = jnp.where(is_done & is_settled & (heights[0] >= old.height - accuracy), 0, best)
        moves = (gain > 0) | (is_done & is_settled & (best == 0))
        is_far = (gain > accuracy) & ((best > 0) | jnp.any(jnp.abs(step) > old.stencil))
        streak = jnp.where(is_far, old.streak + 1, 0)
        growth = jnp.where(is_far, jnp.where(streak >= _STREAK, 2, 1), 0.5).astype(t.dtype)
        height = jnp.where(moves, heights[best], old.height)
        return _Climber(
            t=jnp.where(moves, trials[best], old.t),
            height=height,
            stencil=_resized(old.stencil, growth, curve.width),
            streak=streak,
            steps=old.steps + 1,
            is_done=is_done | (height == jnp.inf),
            spread=jnp.max(jnp.abs(heights[1:] - old.height)),
            shoulder=jnp.where(is_wide & (gain <= 0), jnp.max(beside), old.shoulder),
            slope=slope,
            kinds=kinds,
            whitening=whitening,
        )

    none = jnp.int32(0)
    unknown, slope = jnp.full((), jnp.inf, t.dtype), jnp.zeros_like(t)
    kinds, whitening = jnp.zeros(dimension, jnp.int32), jnp.zeros_like(axes, t.dtype)
    start = _Climber(
        t, -unknown, reach, none, none, ~is_live, unknown, unknown, slope, kinds, whitening
    )
    top = lax.while_loop(lambda at: ~at.is_done & (at.steps < _MOST_STEPS), climb, start)
    return _described(curve, top, pick, reach, accuracy)


def _resized(stencil: Array, growth: Array, width: Array) -> Array:
    """Only the longest sides shrink: a lopsided stencil would crawl along an oblique ridge."""
    if stencil.size == 1:
        return jnp.minimum(growth * stencil, width)
    longest = jnp.max(jnp.where(width > 0, stencil / width, 0))
    return jnp.minimum(jnp.maximum(growth, 1) * stencil, jnp.minimum(growth * longest, 1) * width)


def _described(curve: Curve, top: _Climber, pick: Array, reach: Array, accuracy: Array) -> Peaks:
    eps, negligible = float(jnp.finfo(top.t.dtype).eps), _NEGLIGIBLE * accuracy
    # Along a smooth axis Newton's step has nothing left to gain. At a corner the slope stays.
    is_stationary = jnp.sum((top.whitening * top.slope[None, :]) ** 2, axis=0) <= negligible
    is_inner = (top.t > curve.lower) & (top.t < curve.upper)
    is_smooth = (top.kinds == Kind.SMOOTH) & is_stationary & is_inner
    is_steep = jnp.abs(top.slope) * curve.width > _NEGLIGIBLE * negligible
    kinds = jnp.where(is_smooth, Kind.SMOOTH, jnp.where(is_steep, Kind.CORNER, Kind.LOOSE))
    # A peak on a limit stays there even if its slope is infinite, or unknown.
    is_held = ~is_inner & (is_steep | ~(top.stencil >= reach / _SHRUNK))
    kinds = jnp.where(is_held | (~is_inner & (top.kinds >= Kind.LOWER)), Kind.LOWER, kinds)
    is_upper = (top.t >= curve.upper) & ((curve.width > 0) | (top.slope > 0))
    kinds = jnp.where((kinds == Kind.LOWER) & is_upper, Kind.UPPER, kinds).astype(jnp.int32)

    whitening = jnp.where(jnp.all(is_smooth == (top.kinds == Kind.SMOOTH)), top.whitening, 0)
    of_parabola = jnp.sqrt(2 * negligible * jnp.sum(top.whitening**2, axis=0))
    radius = jnp.where(is_smooth, of_parabola, _CORNER_RADIUS * top.stencil)
    radius = jnp.where(
        kinds >= Kind.LOWER, jnp.fmin(negligible / jnp.abs(top.slope), radius), radius
    )
    rounding = eps * jnp.maximum(jnp.abs(top.t), eps * curve.width)
    is_finest = jnp.all(top.stencil <= _FINEST * rounding)
    is_pole = is_finest & (top.height > _POLE_GROWTH * top.shoulder)
    height = jnp.where(is_pole, jnp.inf, top.height)
    doubt = jnp.where(top.is_done, 0, _MOST_STEPS * top.spread)
    return Peaks(top.t, pick, height, doubt, kinds, radius, reach, whitening)


def _shape(
    curve: Curve, t: Array, slope: Array, hessian: Array, accuracy: Array
) -> tuple[Array, Array]:
    """The kind of each axis as Newton's method sees it, and the whitening of the smooth ones."""
    distance = jnp.where(slope > 0, curve.upper - t, t - curve.lower)
    is_held = (jnp.abs(slope) * distance <= accuracy) & (jnp.abs(slope) * curve.width > accuracy)
    is_held &= distance <= curve.width * float(jnp.finfo(t.dtype).eps) ** 0.5
    is_held |= curve.width == 0
    # Curvature that moves the height by next to nothing over the whole band places no peak.
    faintest = _NEGLIGIBLE**2 * accuracy / curve.width**2
    is_usable = ~is_held & jnp.isfinite(slope) & jnp.isfinite(jnp.diagonal(hessian))
    matrix = -jnp.where(jnp.isfinite(hessian), hessian, 0)
    rows: list[Array] = []
    is_smooth = []
    for axis, row in enumerate(jnp.eye(t.size, dtype=t.dtype)):  # Gram and Schmidt's process
        for earlier in rows:
            row = row - jnp.sum(earlier * matrix[axis]) * earlier
        pivot = jnp.sum(row * _times(matrix, row))
        is_smooth.append(is_usable[axis] & (pivot > faintest[axis]))
        rows.append(jnp.where(is_smooth[-1], row * lax.rsqrt(pivot), 0))
    kinds = jnp.where(jnp.stack(is_smooth), Kind.SMOOTH, Kind.LOOSE)
    kinds = jnp.where(is_held, jnp.where(slope > 0, Kind.UPPER, Kind.LOWER), kinds)
    return kinds.astype(jnp.int32), jnp.stack(rows)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)
