"""For each kind of site: its value, its soft value, its size and its next dual."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import soft_kinks
from ..._linalg.products import finite
from ..._tracing.kinks import Kind, Site
from ..softening import REACH


def exact(site: Site, argument: Any) -> Array:
    if site.kind == Kind.PAIR:
        first, second = argument  # at a tie, the slope of one side shows a way down from a ridge
        return jnp.where((first < second) | jnp.isnan(second), second, first)
    if site.kind == Kind.NORM:
        return jnp.sqrt(jnp.sum(argument * argument, axis=0))
    if site.k == 1:
        return jnp.max(argument, axis=0)
    return jnp.sum(lax.top_k(jnp.moveaxis(argument, 0, -1), site.k)[0], axis=-1)


def soft(site: Site, argument: Any, width: Array, dual: Any, shift: Any) -> soft_kinks.Soft:
    if site.kind == Kind.PAIR:
        return soft_kinks.larger(argument[0], argument[1], width, dual)
    if site.kind == Kind.NORM:
        return soft_kinks.length(argument, width, dual)
    shift = None if shift is None else shift.astype(width.dtype)
    return soft_kinks.largest(argument, site.k, width, dual, shift)


def size(site: Site, arguments: Any) -> Array:
    """From its argument at each of the `Softness.points`: its value, plus how much x moves it."""
    changes = lambda each: finite(jnp.abs(each[1:] - each[:1])) / REACH
    if site.kind == Kind.PAIR:
        value = jnp.maximum(arguments[0][0], arguments[1][0])
        change = jnp.max(changes(arguments[0]) + changes(arguments[1]), axis=0) / 2
    elif site.kind == Kind.NORM:
        value, change = exact(site, arguments[0]), exact(site, jnp.max(changes(arguments), axis=0))
    else:
        value = jnp.max(arguments[0], axis=0)
        change = jnp.mean(jnp.max(changes(arguments), axis=0), axis=0)
    total = finite(jnp.abs(value)) + change
    # The entries below the k largest each add a little, which grows with the root of their number.
    total *= (site.k / site.shape[0]) ** 0.5 if site.kind == Kind.TOP else 1
    return total + jnp.finfo(total.dtype).tiny ** 0.5


def most_excess(site: Site, argument: Any, size: Array, share: Array) -> Array:
    """How far the soft value may lie above the exact one nearby, for each unit of `share`."""
    if site.kind == Kind.TOP:
        return size * (site.k * (site.shape[0] - site.k)) ** 0.5
    if site.slope:
        return size
    # A size is never level, so what it exceeds far from its kink is all that matters there.
    width = share.astype(size.dtype) * size
    return size * width / jnp.maximum(exact(site, argument) + width, jnp.finfo(size.dtype).tiny)


def next_dual(site: Site, offset: Array, change: Array, width: Array, dual: Array) -> Array:
    if site.kind == Kind.NORM:
        return soft_kinks.next_dual(offset, change, width[None], dual)
    width = width[None] if site.kind == Kind.TOP else width
    return soft_kinks.next_dual(offset[None], change[None], width[None], dual[None])[0]
