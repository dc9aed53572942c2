"""Objectives and constraints for any number of variables, after Karmitsa (2007).

Each objective is a maximum of sums, as Jian (2023) uses them, and not Karmitsa's sum of maxima.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array


def maxq(x: Array) -> Array:
    return jnp.square(x)


def lq(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.array([jnp.sum(-a - b), jnp.sum(-a - b + a**2 + b**2 - 1)])


def cb3(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    terms = a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)
    return jnp.array([jnp.sum(term) for term in terms])


def crescent(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    q = a**2 + (b - 1) ** 2 - 1
    return jnp.array([jnp.sum(b + q), jnp.sum(b - q)])


def _broyden(x: Array, curvature: float, offset: float) -> Array:
    x = jnp.asarray(x)
    return (3 - curvature * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:] + offset


broyden1 = partial(_broyden, curvature=2, offset=1)
broyden2 = partial(_broyden, curvature=2, offset=2.5)
ufo20 = partial(_broyden, curvature=0.5, offset=1)


def shifted(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.square(a) + jnp.square(b) + a * b - 2 * a - 2 * b + 1


def centred(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.square(a) + jnp.square(b) + a * b - 1


def centred_sum(x: Array) -> Array:
    return jnp.sum(centred(x), keepdims=True)
