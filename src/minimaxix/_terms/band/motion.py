"""How the peaks of a band move with x and with the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .ascent import Kind, Peaks
from .grid import Curve


def moving_outputs(curve: Curve, x: Array, points: Array, peaks: Peaks) -> Array:
    """The outputs at `points`, of which the first are the peaks, with derivatives of any order."""
    values = jax.vmap(partial(curve, x))(points)
    if not curve.outline.has_slope:
        return values
    is_mobile, moved = _mobile_places((curve, x), peaks)
    return _led_by(is_mobile, jax.vmap(partial(curve, x))(moved), values)


def _led_by(is_mobile: Array, moving: Array, rest: Array) -> Array:
    count = len(moving)
    return jnp.concatenate([jnp.where(is_mobile[:, None], moving, rest[:count]), rest[count:]])


def places(curve: Curve, x: Array, points: Array, peaks: Peaks) -> Array:
    """`points`, with the derivatives of the peaks among them. Without those it costs nothing."""
    if not curve.outline.has_slope:
        return points
    return _places((curve, x), *lax.stop_gradient((points, peaks)))


@jax.custom_jvp
def _places(data: tuple[Curve, Array], points: Array, peaks: Peaks) -> Array:
    return points


@_places.defjvp
def _places_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, points, peaks = primals
    of_data = lambda data: _led_by(*_mobile_places(data, peaks), points)
    return jax.jvp(of_data, (data,), (tangents[0],))


def _mobile_places(data: tuple[Curve, Array], peaks: Peaks) -> tuple[Array, Array]:
    """Which peaks can move, and where they are."""
    curve, x = lax.stop_gradient(data)
    slopes = jax.vmap(lambda t, pick: curve.expansion(x, t, pick)[1])(peaks.t, peaks.pick)
    is_mobile = (peaks.height > -jnp.inf) & jnp.any(peaks.kinds != Kind.LOOSE, axis=1)
    is_mobile &= jnp.all(jnp.isfinite(slopes), axis=1)
    # The others are moved out of the way: an infinite slope times zero would spread as NaN.
    parked = peaks._replace(
        t=jnp.where(is_mobile[:, None], peaks.t, curve.scattered(1)),
        kinds=jnp.where(is_mobile[:, None], peaks.kinds, Kind.LOOSE),
    )
    return is_mobile, jax.vmap(partial(_place, data))(parked)


@jax.custom_jvp
def _place(data: tuple[Curve, Array], peak: Peaks) -> Array:
    return peak.t


@_place.defjvp
def _place_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The implicit function theorem, on the conditions that hold the peak in its place."""
    data, peak = primals
    t = _place(data, peak)  # through the rule again, for the higher derivatives
    conditions = partial(_conditions, peak)
    matrix = data[0].derivative(lambda t: conditions(t, data))(t)
    change = jax.jvp(partial(conditions, t), (data,), (tangents[0],))[1]
    return t, -jnp.sum(_inverse(matrix) * change[None, :], axis=1)


def _conditions(peak: Peaks, t: Array, data: tuple[Curve, Array]) -> Array:
    """For each axis, something that stays constant as the peak moves."""
    curve, x = data
    height = lambda t: curve.height(x, t, peak.pick)
    # A corner is where the two sides are equally high.
    span = jnp.where(peak.kinds == Kind.CORNER, peak.radius, 0)
    sides = jax.vmap(lambda step: height(t + step) - height(t - step))(jnp.diag(span))
    inner = jnp.where(peak.kinds == Kind.SMOOTH, curve.derivative(height)(t), sides)
    limit = jnp.where(peak.kinds == Kind.UPPER, curve.upper, 0)
    limit = jnp.where(peak.kinds == Kind.LOWER, curve.lower, limit)
    return jnp.where((peak.kinds == Kind.SMOOTH) | (peak.kinds == Kind.CORNER), inner, t - limit)


def _inverse(matrix: Array) -> Array:
    """By Gauss and Jordan. An axis whose condition repeats the earlier ones does not move."""
    size = len(matrix)
    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    lost = float(jnp.finfo(matrix.dtype).eps) ** 0.5 * jnp.abs(jnp.diagonal(matrix))
    for axis in range(size):
        is_kept = jnp.abs(table[axis, axis]) > lost[axis]
        row = jnp.where(is_kept, table[axis] / jnp.where(is_kept, table[axis, axis], 1), 0)
        table = (table - table[:, axis, None] * row[None, :]).at[axis].set(row)
    return table[:, size:]
