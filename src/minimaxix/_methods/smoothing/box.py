"""Bounds by a change of variables, which any unconstrained optimizer can work with.

x = z away from the bounds. Within `zone` of one, x follows a parabola in z whose vertex lies on
the bound. An active bound is then an ordinary smooth minimum in z, and no z maps outside.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._model.problem import Problem

# `release` moves x by at most zone / this. That is little, but dx/dz is already a tenth there.
_RELEASE_DIVISOR = 100


class Box(NamedTuple):
    lower: Array
    upper: Array
    zone: Array

    @classmethod
    def of(cls, problem: Problem, zone: Array) -> "Box":
        lower, upper = problem.bounds()
        return cls(lower, upper, jnp.clip((upper - lower) / 2, 0, zone))

    def point(self, z: Array) -> tuple[Array, Array]:
        """x and dx/dz."""
        lower, upper, zone = self
        first, last = lower - zone, upper + zone
        sign = jnp.where((z < first) | (z > last), -1, 1)
        z = jnp.where(z < first, 2 * first - z, jnp.where(z > last, 2 * last - z, z))
        rise = jnp.where(zone > 0, jnp.clip((z - first) / (2 * zone), 0, 1), 0)
        fall = jnp.where(zone > 0, jnp.clip((last - z) / (2 * zone), 0, 1), 0)
        x = jnp.where(fall < 1, upper - zone * fall**2, z)
        x = jnp.where(rise < 1, lower + zone * rise**2, x)
        return jnp.clip(x, lower, upper), sign * jnp.minimum(rise, fall)

    def preimage(self, x: Array) -> Array:
        lower, upper, zone = self
        z = jnp.where(upper - x < zone, upper + zone - 2 * jnp.sqrt(zone * (upper - x)), x)
        return jnp.where(x - lower < zone, lower - zone + 2 * jnp.sqrt(zone * (x - lower)), z)

    def inside(self, x: Array) -> Array:
        """`x`, at least a zone away from each bound."""
        return jnp.clip(x, self.lower + self.zone, self.upper - self.zone)

    def release(self, x: Array, descent: Array) -> Array:
        """`x`, moved off the bounds that `descent` points away from: z has no slope on them."""
        margin = jnp.clip(descent, -self.zone / _RELEASE_DIVISOR, self.zone / _RELEASE_DIVISOR)
        x = jnp.where(margin > 0, jnp.maximum(x, self.lower + margin), x)
        return jnp.where(margin < 0, jnp.minimum(x, self.upper + margin), x)
