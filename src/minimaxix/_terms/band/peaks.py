"""The search for the highest local maxima of a band.

Every local maximum of every output on a grid starts an ascent. The fine search also starts from
the peaks that are known, from where tails lead, and from ladders: points whose distances from a
centre shrink geometrically, as those of the peaks do that crowd towards a singularity.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import staging
from ..._linalg.products import finite
from ..._linalg.trees import select
from .ascent import Kind, Peaks, ascend
from .grid import Curve, Domain, insets
from .tails import follow_tails

# Ascents that run side by side. All wait for the slowest, and idle ones cost as much.
_BATCH = 16
# A ladder spans 13 decades, from a share of the band that the grid still resolves.
_RUNGS, _RATIO, _LONGEST_RUNG = 72, 1.5, 1 / 128
# So many of the sharpest peaks get ladders, and so do the ends of an interval.
_LADDERS = 3
# The share of the allowed error that the search may take for itself.
ACCURACY = 0.01
# It need not resolve less than this share of the rounding of F, which the verdict allows anyway.
NOISE_SHARE = 0.25
# On a ladder, a local maximum of less than this many times the accuracy is taken for rounding.
_PROMINENT = 100
# The most points at a time, which bounds the memory.
_CHUNK = 2**14
# With fewer cells than this for each variable, a picture needs more nodes to show the ripples.
_FEW_CELLS = 32


class Survey(NamedTuple):
    """What a search finds."""

    peaks: Peaks  # the highest first
    picture: Array  # the outputs on a part of the grid; only from a fine search
    size: Array  # the largest magnitude on the grid


class _Starts(NamedTuple):
    t: Array
    reach: Array
    signs: Array  # for each output, 0 unless an ascent is to start here


def no_survey(curve: Curve) -> Survey:
    outline, zero = curve.outline, jnp.zeros((), curve.lower.dtype)
    sides = (cells // _picture_stride(curve) + 1 for cells in outline.cells(True))
    return Survey(_no_peaks(curve), jnp.full((*sides, outline.n_outputs), zero), zero)


def _no_peaks(curve: Curve) -> Peaks:
    outline, dtype = curve.outline, curve.lower.dtype
    zeros = lambda *shape: jnp.zeros((outline.n_peaks, *shape), dtype)
    axes = zeros(outline.dimension)
    t, whitening = axes + curve.lower[None, :], zeros(outline.dimension, outline.dimension)
    kinds, height, pick = axes.astype(jnp.int32), zeros() - jnp.inf, zeros(outline.n_outputs)
    return Peaks(t, pick, height, zeros(), kinds, axes, axes, whitening)


def _picture_stride(curve: Curve) -> int:
    """Every so many nodes of the fine grid are kept, to draw the curve."""
    outline = curve.outline
    is_coarse = outline.cells(True)[0] < _FEW_CELLS * outline.n_variables
    return 2 if outline.dimension == 1 and is_coarse else 4


def search(
    curve: Curve, x: Array, known: Peaks, is_fine: Array, tol: Array, scale: Array, noise: Array
) -> Survey:
    """The peaks at x, to `tol` times `scale`, or their own size if less, plus `noise`."""
    outline, stride = curve.outline, _picture_stride(curve)
    coarse, fine = outline.cells(False), outline.cells(True)
    kept = (slice(None, None, stride),) * outline.dimension

    accuracy_for = lambda size: ACCURACY * tol * jnp.fmin(scale, size) + NOISE_SHARE * noise

    def finely() -> tuple[_Starts, Array, Array, Array]:
        values, signs = _on_grid(curve, x, fine)
        prominence = _PROMINENT * accuracy_for(_size(values))
        picks = jnp.where(known.height[:, None] > -jnp.inf, known.pick, 0)
        starts = [_Starts(known.t, known.reach, picks), _on_ladders(curve, x, known, prominence)]
        if outline.dimension == 1:
            given = partial(_evaluate, curve, x), curve.domain.grid(fine), values, prominence
            starts.append(_Starts(*follow_tails(curve.domain, *given)))
        extra = jax.tree.map(lambda *parts: jnp.concatenate(parts), *starts)
        return extra, jnp.concatenate([extra.signs, signs]), values[kept], _size(values)

    def coarsely() -> tuple[_Starts, Array, Array, Array]:
        extra, room, picture, _ = jax.tree.map(jnp.zeros_like, jax.eval_shape(finely))
        values, signs = _on_grid(curve, x, coarse)
        signs = lax.dynamic_update_slice(room, signs, (len(extra.t), 0))
        return extra, signs, picture, _size(values)

    finely = staging.traced_once(finely)  # so that its two uses share one trace
    extra, signs, picture, size = staging.cond(is_fine, finely, coarsely)
    accuracy = accuracy_for(size)
    signs = signs.ravel()
    rank = jnp.cumsum(signs != 0, dtype=jnp.int32)

    def add_batch(state: tuple[Array, Peaks]) -> tuple[Array, Peaks]:
        first, found = state
        t, pick, reach, is_live = _batch(curve.domain, extra, signs, rank, first, is_fine)
        return first + _BATCH, _merged(found, ascend(curve, x, t, pick, reach, accuracy, is_live))

    start = jnp.int32(0), _no_peaks(curve)
    peaks = staging.while_loop(lambda state: state[0] < rank[-1], add_batch, start)[1]
    return Survey(peaks, picture, size)


@staging.traced_once
def _batch(
    domain: Domain, extra: _Starts, signs: Array, rank: Array, first: Array, is_fine: Array
) -> tuple[Array, Array, Array, Array]:
    """For the starts from the `first` on: t, the output, the reach, and whether there is one."""
    count, wanted = domain.outline.n_outputs, first + np.arange(_BATCH, dtype=np.int32)
    with staging.as_usual():  # it is a loop
        place = jnp.minimum(jnp.searchsorted(rank, wanted, side="right"), rank.size - 1)
    point, output = jnp.divmod(place, count)
    pick = signs[place][:, None] * (np.arange(count)[None, :] == output[:, None])
    t, reach = _cells(domain, jnp.maximum(point - len(extra.t), 0), is_fine)
    is_extra = (point < len(extra.t))[:, None]
    t, reach = select(is_extra, (extra.t[point], extra.reach[point]), (t, reach))
    return t, pick, reach, wanted < rank[-1]


def _size(values: Array) -> Array:
    return jnp.max(finite(jnp.abs(values)))


def _evaluate(curve: Curve, x: Array, points: Array) -> Array:
    flat, at_each = points.reshape(-1, points.shape[-1]), jax.vmap(partial(curve, x))
    if (chunks := math.ceil(len(flat) / _CHUNK)) == 1:
        values = at_each(flat)
    else:
        filled = jnp.pad(flat, ((0, -len(flat) % chunks), (0, 0)), mode="edge")
        values = staging.map_loop(at_each, filled.reshape(chunks, -1, flat.shape[1]))
        values = values.reshape(len(filled), -1)[: len(flat)]
    return values.reshape(*points.shape[:-1], -1)


@partial(staging.traced_once, static_argnames="axes")
def _signs_of_maxima(domain: Domain, values: Array, axes: range, prominence: Array | None) -> Array:
    """For each point and output, the sign with which it is a local maximum, or 0."""
    is_absolute = jnp.broadcast_to(domain.is_absolute, values.shape)
    signs = jnp.where(is_absolute & (values < 0), -1, 1).astype(values.dtype)
    # NaN counts as infinitely high, so that it is found and reported.
    heights = lambda values: jnp.where(jnp.isnan(values), jnp.inf, signs * values)
    own = heights(values)
    is_peak = own > -jnp.inf
    for axis in axes:
        index = lax.broadcasted_iota(jnp.int32, values.shape, axis)
        before, after = (heights(jnp.roll(values, shift, axis)) for shift in (1, -1))
        is_first, is_last = index == 0, index == values.shape[axis] - 1
        if prominence is None:  # of a level stretch, the first point stands for all
            is_peak &= (is_first | (own > before)) & (is_last | (own >= after))
        else:
            is_peak &= ~is_first & ~is_last & (own > before) & (own >= after)
            is_peak &= own > jnp.minimum(before, after) + prominence
    return jnp.where(is_peak, signs, 0).reshape(-1, values.shape[-1])


def _on_grid(curve: Curve, x: Array, cells: tuple[int, ...]) -> tuple[Array, Array]:
    values = _evaluate(curve, x, curve.domain.grid(cells))
    return values, _signs_of_maxima(curve.domain, values, range(len(cells)), None)


def _cells(domain: Domain, points: Array, is_fine: Array) -> tuple[Array, Array]:
    """The nodes with these flat indices, and half the distances to their nearer neighbours."""

    def on(cells: tuple[int, ...]) -> Array:
        shares = insets(cells, domain.lower.dtype)
        places = jnp.stack(jnp.unravel_index(points, [count + 1 for count in cells]), axis=1)
        # Neighbours are nearer towards the end, and an end has only one.
        index = np.arange(len(shares))[:, None]
        distances = np.minimum(index, np.array(cells) - index)
        inner = np.abs(np.take_along_axis(shares, np.abs(distances.clip(0) - 1), axis=0))
        table = np.stack([shares, np.abs(np.abs(shares) - inner) / 2])
        return jnp.asarray(table)[:, places, np.arange(len(cells))[None, :]]

    cells = domain.outline.cells
    share, reach = jnp.where(is_fine, on(cells(True)), on(cells(False)))
    return jax.vmap(domain.nodes)(share), reach * domain.width[None, :]


def _on_ladders(curve: Curve, x: Array, known: Peaks, prominence: Array) -> _Starts:
    points, reach = _ladders(curve.domain, known)
    signs = _signs_of_maxima(curve.domain, _evaluate(curve, x, points), range(2, 3), prominence)
    return _Starts(points.reshape(reach.shape), reach, signs)


@staging.traced_once
def _ladders(domain: Domain, known: Peaks) -> tuple[Array, Array]:
    """The rungs, and the reach of each."""
    dimension, dtype = domain.outline.dimension, domain.lower.dtype
    is_inner = (known.t > domain.lower[None, :]) & (known.t < domain.upper[None, :])
    breadth = jnp.where(is_inner | (dimension > 1), known.radius / domain.width[None, :], jnp.inf)
    breadth = jnp.where(known.height > -jnp.inf, jnp.nanmin(breadth, axis=1), jnp.inf)
    centres = known.t[lax.top_k(-breadth, _LADDERS)[1]]
    rungs = _LONGEST_RUNG * _RATIO ** -np.arange(_RUNGS)
    both_ways = np.r_[-rungs, rungs[::-1]]
    # Indices: centre, axis, rung, t.
    offsets = (both_ways[None, :, None] * np.eye(dimension)[:, None, :]).astype(dtype)
    points = centres[:, None, None, :] + offsets[None] * domain.width[None, None, None, :]
    lengths = np.broadcast_to(np.abs(both_ways).astype(dtype), points.shape[:-1])
    if dimension == 1:  # the ends share one: down to the lower, and up from the upper
        ends = np.r_[rungs, -rungs[::-1]].astype(dtype)
        ends = jnp.where(ends > 0, domain.lower, domain.upper) + ends * domain.width
        points = jnp.concatenate([points, ends.reshape(1, 1, -1, 1)])
        lengths = np.concatenate([lengths, lengths[:1]])
    reach = lengths.reshape(-1, 1) * domain.width[None, :] * ((1 - 1 / _RATIO) / 2)
    return domain.clip(points), reach


@staging.traced_once
def _merged(found: Peaks, new: Peaks) -> Peaks:
    """The highest of both, each peak once."""
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, new)
    room, order = found.height.size, jnp.arange(both.height.size)
    radius = both.radius
    if radius.shape[1] > 1:  # a corner may be a ridge, along which ascents end far apart
        radius = jnp.where(both.kinds == Kind.CORNER, jnp.maximum(radius, both.reach), radius)
    radius = jnp.minimum(radius[:, None, :], radius[None, room:, :])
    is_same = jnp.all(jnp.abs(both.t[:, None, :] - new.t[None, :, :]) <= radius, axis=2)
    is_same &= jnp.any(both.pick[:, None, :] * new.pick[None, :, :] > 0, axis=2)
    is_same &= order[:, None] < order[None, room:]
    is_lower = both.height[:, None] < new.height[None, :]
    is_repeated = jnp.any(is_same & is_lower, axis=1)
    is_repeated |= jnp.pad(jnp.any(is_same & ~is_lower, axis=0), (room, 0))
    heights, highest = lax.top_k(jnp.where(is_repeated, -jnp.inf, both.height), room)
    return jax.tree.map(lambda part: part[highest], both)._replace(height=heights)
