"""Smooth stand-ins for a maximum, a norm and the sum of the k largest. docs/kinks.md has the idea.

Each replaces |u| by sqrt(u^2 + width^2), which is what a barrier on the epigraph comes to once the
epigraph's variable has been eliminated. The slope u / sqrt(u^2 + width^2) is then the kink's
multiplier. Newton's method overshoots on such a function, unless that multiplier is an unknown of
its own, the *dual*, as in Chan, Golub and Mulet (1999). That changes only the curvature.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import staging
from .products import finite

# This power of the largest number has a square that is finite, with room for sums.
_HUGE_EXPONENT = 0.45
# A dual keeps this share of its distance from the unit sphere, as in the fraction-to-boundary rule.
_KEPT = 0.1
# Halving an interval this often takes it from `_huge` down to any width that is in use.
_MOST_HALVINGS = 1000
# Newton's method mostly takes five steps, and bisection would take fewer than this.
_MOST_NEWTON_STEPS = 100


class Soft(NamedTuple):
    """What one kind of kink gives.

    Attributes:
        value: Smooth, and a little above the exact one.
        offset: u, which is zero at the kink, and is shaped like the dual.
        nearness: 1 at a kink, and falling with the square of the distance in widths.
    """

    value: Array
    offset: Array
    nearness: Array


@staging.traced_once
def larger(first: Array, second: Array, width: Array, dual: Array | None) -> Soft:
    """`maximum(first, second)`."""
    first, second = _bounded(first), _bounded(second)
    offset = (first - second) / 2
    value = jnp.where(offset >= 0, first, second) + _excess(offset, width)
    if dual is not None:
        fixed = lax.stop_gradient(offset)
        slope = fixed / _root(fixed, width) + _curvature(fixed, width, dual) * (offset - fixed)
        value = lax.stop_gradient(value) + _sloping(first, (1 + slope) / 2)
        value += _sloping(second, (1 - slope) / 2)
    return Soft(value, offset, _nearness(offset, width))


@staging.traced_once
def length(vector: Array, width: Array, dual: Array | None) -> Soft:
    """The norm along the first axis."""
    fixed = vector if dual is None else lax.stop_gradient(vector)
    value = root = jnp.sqrt(jnp.sum(fixed * fixed, axis=0) + width * width)
    if dual is not None:
        change = vector - fixed
        along, of_dual = (jnp.sum(each * change, axis=0) for each in (fixed / root[None], dual))
        value += along + (jnp.sum(change * change, axis=0) - of_dual * along) / (2 * root)
    return Soft(value, vector, lax.stop_gradient((width / root) ** 2))


@partial(staging.traced_once, static_argnums=1)
def largest(values: Array, k: int, width: Array, dual: Array | None, shift: Array | None) -> Soft:
    """The sum of the k largest along the first axis: the least of k t + sum(max(values - t, 0)).

    The best t moves with the values, which couples them all. Given a `shift` of zero, t moves with
    that instead. The Hessian then stays sparse, and eliminating the shift gives the true one.
    """
    values, width = _bounded(values), width[None]
    fixed = lax.stop_gradient(values)
    centre, level = lax.stop_gradient(_threshold(fixed, k, lax.stop_gradient(width)))
    curvature = _curvature(fixed - centre - level, lax.stop_gradient(width), dual)
    weights, is_free = finite(curvature / _total(curvature)), shift is not None
    shift = _total(weights * (values - fixed)) if shift is None else shift[None]
    offset = values - centre - level - shift
    total = _total(jnp.where(offset >= 0, offset, 0) + _excess(offset, width) / 2)
    value = k * centre + (k * (level + shift) + total)
    if dual is not None:
        here = lax.stop_gradient(offset)
        slopes, rises = (1 + here / _root(here, width)) / 2, curvature / 2 * (offset - here)
        slopes += (k - _total(slopes)) * weights
        value = lax.stop_gradient(value) + _total(_sloping(values, slopes + rises))
        value -= _sloping(shift, _total(rises)) if is_free else 0
    return Soft(value[0], offset, jnp.minimum(jnp.sum(_nearness(offset, width), axis=0), 1))


@staging.traced_once
def next_dual(offset: Array, change: Array, width: Array, dual: Array) -> Array:
    """Newton's step for the dual, as the offset moves by `change`. The first axis is a vector's."""
    root = jnp.sqrt(_total(offset * offset) + width * width)
    slope = offset / root
    new = finite(slope + (change - dual * _total(slope * change)) / root)
    size = jnp.sqrt(_total(new * new))
    room = 1 - _total(dual * finite(new / size))
    return new * jnp.minimum(finite((1 - _KEPT * room) / size), 1)


@jax.custom_jvp
def _sloping(argument: Array, slope: Array) -> Array:
    """Zero, with this slope. A Taylor polynomial would take several times the products."""
    return jnp.zeros_like(argument)


_sloping.defjvp(lambda primals, tangents: (_sloping(*primals), primals[1] * tangents[0]))


def _excess(offset: Array, width: Array) -> Array:
    """sqrt(u^2 + width^2) - |u|, without cancellation."""
    return width * (width / (_root(offset, width) + jnp.where(offset >= 0, offset, -offset)))


def _nearness(offset: Array, width: Array) -> Array:
    return lax.stop_gradient((width / _root(offset, width)) ** 2)


def _curvature(offset: Array, width: Array, dual: Array | None) -> Array:
    root = _root(offset, width)
    if dual is None:
        return (width / root) ** 2 / root
    misfit = jnp.maximum(jnp.abs(offset) - dual * offset, 0)
    return (_excess(offset, width) + misfit) / root / root


def _threshold(values: Array, k: int, width: Array) -> tuple[Array, Array]:
    """The t at which the slopes add up to k, as a centre and a small rest."""
    centre, below, above = _gap(values, k, width)
    centred, reach = values - centre, width * len(values) ** 0.5
    eps = float(jnp.finfo(values.dtype).eps)

    def improve(last: tuple[Array, ...]) -> tuple[Array, ...]:
        count, level, low, high, _ = last
        offset = centred - level
        root = _root(offset, width)
        share = width / root
        tails = _excess(offset, width) / root / 2
        surplus = _total(offset >= 0, values.dtype) - k
        surplus += _total(jnp.where(offset >= 0, -tails, tails))
        step = surplus / _total(share * share / root / 2)
        low, high = jnp.where(surplus > 0, level, low), jnp.where(surplus > 0, high, level)
        is_inside = (low <= level + step) & (level + step <= high)
        new = jnp.where(is_inside, level + step, (low + high) / 2)
        # The sum is off by the square of the step, which is to be lost in the rounding of a width.
        is_open = (jnp.abs(surplus * step) > eps * width) & (new != level)
        return count + 1, jnp.where(is_open | is_inside, new, level), low, high, jnp.any(is_open)

    limits = below - centre - reach, above - centre + reach
    first = jnp.int32(0), jnp.zeros_like(centre), *limits, jnp.array(True)
    goes_on = lambda last: last[-1] & (last[0] < _MOST_NEWTON_STEPS)
    return centre, staging.while_loop(goes_on, improve, first)[1]


def _gap(values: Array, k: int, width: Array) -> tuple[Array, Array, Array]:
    """A point between the k largest values and the rest, and values below and above it.

    Bisection on a count is several times as fast as XLA's sort.
    """
    least = lambda is_counted: jnp.min(values, 0, None, True, jnp.inf, is_counted)
    most = lambda is_counted: jnp.max(values, 0, None, True, -jnp.inf, is_counted)

    def halve(last: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, _ = last
        middle = (low + high) / 2
        surplus = _total(values > middle, jnp.int32) - k
        is_open = (high - low > width) & (low < middle) & (middle < high) & (surplus != 0)
        low, high = jnp.where(surplus < 0, low, middle), jnp.where(surplus > 0, high, middle)
        return count + 1, low, high, jnp.any(is_open)

    high = most(None)
    first = jnp.int32(0), jnp.minimum(least(values > -_huge(values)), high), high, jnp.array(True)
    goes_on = lambda last: last[-1] & (last[0] < _MOST_HALVINGS)
    _, low, high, _ = staging.while_loop(goes_on, halve, first)
    below, above = most(values <= low), jnp.minimum(least(values > high), most(None))
    return jnp.where(low == high, (below + above) / 2, high), below, above


def _root(offset: Array, width: Array) -> Array:
    return jnp.sqrt(offset * offset + width * width)


def _total(terms: Array, dtype: Any = None) -> Array:
    return jnp.sum(terms, axis=0, dtype=dtype, keepdims=True)


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** _HUGE_EXPONENT


def _bounded(values: Array) -> Array:
    """With a stand-in for -inf and other masks of a maximum, whose square is finite."""
    return jnp.where(values < -_huge(values), -_huge(values), values)
