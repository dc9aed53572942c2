"""The set of a region, in coordinates u that run from -1 to 1 along each axis of its box.

After those of t, u has the variables that lift the kinks of `ineq`.
"""

from dataclasses import dataclass, replace
from itertools import count, islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.products import finite
from ..._linalg.stacks import join
from ..band.chart import Chart
from ..traced import Traced
from . import epigraph

# A start that stands for a vertex lies this far out, as a barrier needs some room.
_NEARLY = 0.98
# The kinks of `ineq` are sized at this many points of the box.
_PROBES = 32


class Cuts(NamedTuple):
    """The user's `ineq` and `eq`, as terms of the flat t."""

    ineq: Traced | None = None
    eq: Traced | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """Its rows are the inequalities, and then the equations.

    Attributes:
        span: Along each axis, about how far the set reaches in u.
        reaches: Those of the lifted kinks.
    """

    lower: Array
    upper: Array
    chart: Chart | None
    cuts: Cuts
    span: Array
    reaches: list[Array]

    @classmethod
    def of(cls, lower: Array, upper: Array, chart: Chart | None, cuts: Cuts) -> "Space":
        """Before anything is known of its span."""
        span = jnp.ones(lower.size + epigraph.sizes(cuts.ineq)[0], lower.dtype)
        space = cls(lower, upper, chart, cuts, span, [])
        points = jax.vmap(space._written)(space._scattered(jnp.int32(0), _PROBES))
        return replace(space, reaches=epigraph.reaches(cuts.ineq, points))

    @property
    def n_ineq(self) -> int:
        ineq = self.cuts.ineq
        return 0 if ineq is None else ineq.size + epigraph.sizes(ineq)[1]

    @property
    def n_eq(self) -> int:
        return 0 if self.cuts.eq is None else self.cuts.eq.size

    @property
    def n_barriers(self) -> int:
        return self.n_ineq + 2 * self.span.size

    @property
    def is_sound(self) -> Array:
        return jnp.all(jnp.isfinite(self._half) & (self._half >= 0))

    @property
    def _half(self) -> Array:
        return (self.upper - self.lower) / 2

    def point(self, u: Array) -> Array:
        exact = (self.lower + self.upper) / 2 + self._half * u[: self.lower.size]
        return exact + lax.stop_gradient(jnp.clip(exact, self.lower, self.upper) - exact)

    def unit(self, point: Array) -> Array:
        """The u of a point, just within the box."""
        inside = 1 - float(jnp.finfo(point.dtype).eps)
        return self._completed(jnp.clip(self._unit(point), -inside, inside))

    def rounding(self, u: Array) -> Array:
        """Of the point, in units of u."""
        origin = jnp.pad(self._unit(0 * self.lower), (0, u.size - self.lower.size))
        return float(jnp.finfo(u.dtype).eps) * (jnp.abs(u) + jnp.abs(origin))

    def rows(self, u: Array) -> Array:
        (ineq, eq), t = self.cuts, self._written(u)
        if ineq is None or not self.reaches:
            return self.written_rows(u)
        lifted = epigraph.rows(ineq, self.reaches, t, u[t.size :])
        return lifted if eq is None else jnp.concatenate([lifted, eq.guarded()(t)])

    def written_rows(self, u: Array) -> Array:
        """The user's own."""
        t = self._written(u)
        return join((term.guarded()(t) for term in self.cuts if term is not None), u.dtype)

    def scattered(self, first: Array, size: int) -> Array:
        """Points of the box, from the `first` of Richtmyer's sequence on. Half are vertices."""
        return jax.vmap(self._completed)(self._scattered(first, size))

    def _scattered(self, first: Array, size: int) -> Array:
        turns = np.sqrt(_primes(self.lower.size + 1)) % 1
        numbers = first.astype(np.uint32) + np.arange(1, size + 1, dtype=np.uint32)
        shares = numbers[:, None] * (turns * 2**32).astype(np.uint32)[None, :]  # it wraps around
        u = (shares >> 8).astype(self.lower.dtype) / 2**23 - 1
        return _NEARLY * jnp.where(u[:, :1] < 0, jnp.sign(u[:, 1:]), u[:, 1:])

    def _written(self, u: Array) -> Array:
        return self.chart(self.point(u)) if self.chart else self.point(u)

    def _unit(self, point: Array) -> Array:
        return finite((point - (self.lower + self.upper) / 2) / self._half)

    def _completed(self, u: Array) -> Array:
        lifted = epigraph.variables_at(self.cuts.ineq, self.reaches, self._written(u))
        return jnp.concatenate([u, jnp.clip(finite(lifted), -1 + 1e-6, _NEARLY)])


def _primes(size: int) -> list[int]:
    is_prime = lambda n: all(n % k for k in range(2, int(n**0.5) + 1))
    return list(islice(filter(is_prime, count(2)), size))
