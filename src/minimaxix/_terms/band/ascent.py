"""From a point of a grid up to its local maximum in t.

Newton's method finds a smooth peak in a few steps. Beside it runs a compass search, which needs no
derivative, and so also finds a corner, a cusp, the edge of a jump, or a pole.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial, wraps
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.trees import select
from .grid import Curve, Domain
from .ridge import along_ridge

# Enough to halve a cell down to the rounding of t, with a few moves between the halvings.
_MOST_STEPS = 400
# After this many moves in a row the peak is not within the stencil, which then doubles.
_STREAK = 3
# Newton's step may cover this many cells. A longer one could land on the next peak.
_LONGEST_STEP = 4
# Differences of height below this many times the accuracy do not shape a peak.
_NEGLIGIBLE = 100
# What still grows by this factor as the last half of the digits of t are found is a pole, if it has
# made half that growth half way. A spike of rounding, or a lone value, has no such shoulder.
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
    uncertainty: Array  # how much higher the peak may be, if the ascent did not end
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
    flanks: Array  # their largest sizes until half the digits of t were known, and three quarters
    slope: Array
    kinds: Array
    whitening: Array


class _Proposal(NamedTuple):
    """The points that a climber is to try, and what Newton's method makes of the one it is at."""

    trials: Array  # Newton's, and then those of the compass
    step: Array
    decrement: Array  # twice the rise that Newton's step promises
    slope: Array
    kinds: Array
    whitening: Array


def _for_each_climber(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(domain, accuracy, ...)` on a batch, traced once for all bands of one size."""

    @staging.traced_once
    @wraps(function)
    def batched(domain: Domain, accuracy: Array, *batches: Any) -> Any:
        return jax.vmap(partial(function, domain, accuracy))(*batches)

    return batched


def ascend(
    curve: Curve, x: Array, t: Array, pick: Array, reach: Array, accuracy: Array, is_live: Array
) -> Peaks:
    """The peak above each t, to within `accuracy` in height. `reach` is the spacing of the grid."""
    domain, heights_at = curve.domain, jax.vmap(partial(curve.height, x), (0, None))

    def climb(old: _Climber) -> _Climber:
        own, slope, hessian = jax.vmap(partial(curve.expansion, x))(old.t, pick)
        proposal = _proposal(domain, accuracy, old, slope, hessian, reach)
        if curve.outline.dimension > 1 and curve.outline.has_slope:
            more = jax.vmap(partial(along_ridge, curve, x))(old.t, pick, old.stencil)
            trials = jnp.concatenate([proposal.trials, curve.clip(more)], axis=1)
            proposal = proposal._replace(trials=trials)
        heights = jax.vmap(heights_at)(proposal.trials, pick)
        return _moved(domain, accuracy, old, own, proposal, heights)

    start = _first_climber(domain, accuracy, t, reach, is_live)
    top = staging.while_loop(lambda at: jnp.any(_is_climbing(at)), climb, start)
    return _described(domain, accuracy, top, pick, reach)


def _is_climbing(at: _Climber) -> Array:
    return ~at.is_done & (at.steps < _MOST_STEPS)


@_for_each_climber
def _first_climber(
    domain: Domain, accuracy: Array, t: Array, reach: Array, is_live: Array
) -> _Climber:
    none, unknown, slope = jnp.int32(0), jnp.full((), jnp.inf, t.dtype), jnp.zeros_like(t)
    kinds, whitening = jnp.zeros(t.size, jnp.int32), jnp.zeros((t.size, t.size), t.dtype)
    flanks = jnp.zeros(2, t.dtype)
    return _Climber(
        t, -unknown, reach, none, none, ~is_live, unknown, flanks, slope, kinds, whitening
    )


@_for_each_climber
def _proposal(
    domain: Domain, accuracy: Array, at: _Climber, slope: Array, hessian: Array, reach: Array
) -> _Proposal:
    axes = np.eye(at.t.size)
    diagonals = [d for d in product((-1, 0, 1), repeat=at.t.size) if np.count_nonzero(d) > 1]
    compass = np.vstack([axes, -axes, *diagonals]).astype(at.t.dtype)
    kinds, whitening = _shape(domain, at.t, slope, hessian, accuracy)
    whitened = _times(whitening, jnp.where(kinds == Kind.SMOOTH, slope, 0))
    step = _times(whitening.T, whitened)
    limit = _LONGEST_STEP * jnp.maximum(at.stencil, reach)
    step /= jnp.max(jnp.where(limit > 0, jnp.abs(step) / limit, 0), initial=1)
    newton = jnp.where(kinds == Kind.UPPER, domain.upper, at.t + step)
    newton = jnp.where(kinds == Kind.LOWER, domain.lower, newton)
    around = at.t[None, :] + compass * at.stencil[None, :]
    trials = domain.clip(jnp.concatenate([newton[None, :], around]))
    return _Proposal(trials, step, jnp.sum(whitened**2), slope, kinds, whitening)


@_for_each_climber
def _moved(
    domain: Domain, accuracy: Array, old: _Climber, own: Array, proposal: _Proposal, heights: Array
) -> _Climber:
    """The climber after a step, given its `own` height and those of the trials."""
    trials, step, decrement, slope, kinds, whitening = proposal
    eps = float(jnp.finfo(old.t.dtype).eps)
    own, heights = (jnp.where(jnp.isnan(a), jnp.inf, a) for a in (own, heights))
    own = jnp.where(old.steps == 0, own, old.height)
    best, gain = jnp.argmax(heights), jnp.max(heights) - own
    size = jnp.maximum(jnp.abs(old.t), eps * domain.width)
    is_wide = jnp.stack([jnp.any(old.stencil >= eps**digits * size) for digits in (0.5, 0.75)])
    is_finest = jnp.all(old.stencil <= eps / 2 * size)
    beside = jnp.where(jnp.all(trials == old.t[None, :], axis=1), 0, jnp.abs(heights))[1:]
    is_settled = jnp.all(kinds != Kind.LOOSE) & (decrement <= 2 * accuracy)
    is_level = own - jnp.min(heights[1:]) <= accuracy
    is_done = (gain <= accuracy) & (is_settled | is_level | is_finest)
    # At the top the slope places the peak better than the heights can.
    best = jnp.where(is_done & is_settled & (heights[0] >= own - accuracy), 0, best)
    moves = (gain > 0) | (is_done & is_settled & (best == 0))
    is_far = (gain > accuracy) & ((best > 0) | jnp.any(jnp.abs(step) > old.stencil))
    streak = jnp.where(is_far, old.streak + 1, 0)
    growth = jnp.where(is_far, jnp.where(streak >= _STREAK, 2, 1), 0.5).astype(old.t.dtype)
    height = jnp.where(moves, heights[best], own)
    new = _Climber(
        t=jnp.where(moves, trials[best], old.t),
        height=height,
        stencil=_resized(old.stencil, growth, domain.width),
        streak=streak,
        steps=old.steps + 1,
        is_done=is_done | (height == jnp.inf),
        spread=jnp.max(jnp.abs(heights[1:] - own)),
        flanks=jnp.maximum(old.flanks, jnp.where(is_wide & (gain <= 0), jnp.max(beside), 0)),
        slope=slope,
        kinds=kinds,
        whitening=whitening,
    )
    return select(_is_climbing(old), new, old)


def _resized(stencil: Array, growth: Array, width: Array) -> Array:
    """Only the longest sides shrink: a lopsided stencil would crawl along an oblique ridge."""
    if stencil.size == 1:
        return jnp.minimum(growth * stencil, width)
    longest = jnp.max(jnp.where(width > 0, stencil / width, 0))
    return jnp.minimum(jnp.maximum(growth, 1) * stencil, jnp.minimum(growth * longest, 1) * width)


@_for_each_climber
def _described(domain: Domain, accuracy: Array, top: _Climber, pick: Array, reach: Array) -> Peaks:
    eps, negligible = float(jnp.finfo(top.t.dtype).eps), _NEGLIGIBLE * accuracy
    # Along a smooth axis Newton's step has nothing left to gain. At a corner the slope stays.
    is_stationary = jnp.sum((top.whitening * top.slope[None, :]) ** 2, axis=0) <= negligible
    is_inner = (top.t > domain.lower) & (top.t < domain.upper)
    is_smooth = (top.kinds == Kind.SMOOTH) & is_stationary & is_inner
    is_steep = jnp.abs(top.slope) * domain.width > _NEGLIGIBLE * negligible
    kinds = jnp.where(is_smooth, Kind.SMOOTH, jnp.where(is_steep, Kind.CORNER, Kind.LOOSE))
    # A peak on a limit stays there even if its slope is infinite, or unknown.
    is_held = ~is_inner & (is_steep | ~(top.stencil >= reach / _SHRUNK))
    kinds = jnp.where(is_held | (~is_inner & (top.kinds >= Kind.LOWER)), Kind.LOWER, kinds)
    is_upper = (top.t >= domain.upper) & ((domain.width > 0) | (top.slope > 0))
    kinds = jnp.where((kinds == Kind.LOWER) & is_upper, Kind.UPPER, kinds).astype(jnp.int32)

    whitening = jnp.where(jnp.all(is_smooth == (top.kinds == Kind.SMOOTH)), top.whitening, 0)
    of_parabola = jnp.sqrt(2 * negligible * jnp.sum(top.whitening**2, axis=0))
    radius = jnp.where(is_smooth, of_parabola, _CORNER_RADIUS * top.stencil)
    radius = jnp.where(
        kinds >= Kind.LOWER, jnp.fmin(negligible / jnp.abs(top.slope), radius), radius
    )
    rounding = eps * jnp.maximum(jnp.abs(top.t), eps * domain.width)
    is_finest = jnp.all(top.stencil <= _FINEST * rounding)
    foot, shoulder = top.flanks
    is_pole = is_finest & (top.height > _POLE_GROWTH * foot)
    is_pole &= (foot > 0) & (shoulder > _POLE_GROWTH**0.5 * foot)
    height = jnp.where(is_pole, jnp.inf, top.height)
    uncertainty = jnp.where(top.is_done, 0, _MOST_STEPS * top.spread)
    return Peaks(top.t, pick, height, uncertainty, kinds, radius, reach, whitening)


def _shape(
    domain: Domain, t: Array, slope: Array, hessian: Array, accuracy: Array
) -> tuple[Array, Array]:
    """The kind of each axis as Newton's method sees it, and the whitening of the smooth ones."""
    distance = jnp.where(slope > 0, domain.upper - t, t - domain.lower)
    is_held = (jnp.abs(slope) * distance <= accuracy) & (jnp.abs(slope) * domain.width > accuracy)
    is_held &= distance <= domain.width * float(jnp.finfo(t.dtype).eps) ** 0.5
    is_held |= domain.width == 0
    # Curvature that moves the height by next to nothing over the whole band places no peak.
    least_pivot = _NEGLIGIBLE**2 * accuracy / domain.width**2
    is_usable = ~is_held & jnp.isfinite(slope) & jnp.isfinite(jnp.diagonal(hessian))
    matrix = -jnp.where(jnp.isfinite(hessian), hessian, 0)
    rows: list[Array] = []
    is_smooth = []
    for axis, row in enumerate(jnp.eye(t.size, dtype=t.dtype)):  # Gram and Schmidt's process
        for earlier in rows:
            row = row - jnp.sum(earlier * matrix[axis]) * earlier
        pivot = jnp.sum(row * _times(matrix, row))
        is_smooth.append(is_usable[axis] & (pivot > least_pivot[axis]))
        rows.append(jnp.where(is_smooth[-1], row * lax.rsqrt(pivot), 0))
    kinds = jnp.where(jnp.stack(is_smooth), Kind.SMOOTH, Kind.LOOSE)
    kinds = jnp.where(is_held, jnp.where(slope > 0, Kind.UPPER, Kind.LOWER), kinds)
    return kinds.astype(jnp.int32), jnp.stack(rows)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)
