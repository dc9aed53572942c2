"""A change of variable that makes an infinite axis, or one of many decades, an ordinary one.

Such an axis is *bent*: its coordinate s runs from -1 to 1. Along any other, s is t itself.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.program import Layout
from ..term import Term, Wrapper

# Beyond this ratio of its limits, an even grid would have few nodes in the lowest decades.
_MANY_DECADES = 1e3
# A limit of zero has no size. Beside another of at least this, the decades are taken from 1 up.
_FAR_FROM_ZERO = 1e5
# By the bytes of a float, how far from 1 the s of an infinite axis ends: at t = 1e12 or 1e18.
_CUT_OFF = {4: 2e-4, 8: 2e-6}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """From the flat s to the flat t. On NumPy's arrays it does not call JAX.

    Attributes:
        is_even: Whether t leaves the finite end of a half-line evenly, and not decade by decade.
    """

    lower: Array
    upper: Array
    is_even: bool = field(metadata={"static": True})

    @property
    def is_infinite(self) -> Any:
        is_open = (self.lower == -np.inf) | (self.upper == np.inf)
        return is_open & (self.lower < self.upper)

    @property
    def is_bent(self) -> Any:
        is_positive = (self.lower > 0) & (self.upper / _MANY_DECADES >= self.lower)
        is_negative = (self.upper < 0) & (self.lower / _MANY_DECADES <= self.upper)
        is_long = (self.lower == 0) & (self.upper >= _FAR_FROM_ZERO)
        is_long |= (self.upper == 0) & (self.lower <= -_FAR_FROM_ZERO)
        return (self.is_infinite | is_positive | is_negative | is_long) & (self.lower < self.upper)

    @property
    def limits(self) -> tuple[Array, Array]:
        """Those of s."""
        xp, dtype = self._module(), self.lower.dtype
        end = lambda limit: xp.where(xp.isinf(limit), 1 - _CUT_OFF[dtype.itemsize], 1).astype(dtype)
        lower = xp.where(self.is_bent, -end(self.lower), self.lower)
        return lower, xp.where(self.is_bent, end(self.upper), self.upper)

    def __call__(self, s: Any) -> Array:
        xp, is_bent, is_infinite = self._module(s), self.is_bent, self.is_infinite
        # An axis that stretches towards the negative is the mirror image of one that does not.
        is_mirrored = xp.abs(self.lower) > xp.abs(self.upper)
        near = xp.where(is_mirrored, -self.upper, self.lower)
        far = xp.where(is_mirrored, -self.lower, self.upper)
        is_line, is_wide = is_infinite & xp.isinf(near), is_bent & ~is_infinite
        own = xp.where(is_mirrored, -s, s)

        # Each branch gets harmless values where it does not apply, which keeps derivatives finite.
        ray, start = xp.where(is_infinite, own, 0), xp.where(is_infinite & ~is_line, near, 0)
        v = xp.where(is_line, ray / xp.where(is_line, 1 + ray, 1), 1 + ray) / (1 - ray)
        beyond = v**3 + xp.where(is_line | self.is_even, v, 0)
        endless = start + xp.maximum(xp.abs(start), 1) * beyond
        wide = _geometric(
            xp, *(xp.where(is_wide, a, b) for a, b in [(own, 0), (near, 1), (far, 9)])
        )
        t = xp.where(is_infinite, endless, wide)
        return xp.where(is_bent, xp.where(is_mirrored, -t, t), s)

    def is_at_infinity(self, s: Array) -> Array:
        """For each axis."""
        (lower, upper), margin = self.limits, _CUT_OFF[self.lower.dtype.itemsize]
        is_lowest, is_highest = s <= lower + margin, s >= upper - margin
        return ((self.lower == -np.inf) & is_lowest) | ((self.upper == np.inf) & is_highest)

    def _module(self, *others: Any) -> Any:
        return jnp if any(isinstance(a, Array) for a in (self.lower, self.upper, *others)) else np


def _geometric(xp: Any, s: Array, near: Array, far: Array) -> Array:
    """The lower half of s takes t through the decades, and the upper half evenly to `far`."""
    decades = xp.log(far / xp.where(near > 0, near, 1))
    softplus = lambda s: xp.logaddexp(0, decades * s)
    first, last = softplus(-1), softplus(1)
    share = (softplus(s) - first) / (last - first)
    return xp.where(s < 0, near + share * (far - near), far - (1 - share) * (far - near))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Charted(Wrapper):
    """A function of (x, t) as one of (x, s). It is evaluated only through `at`."""

    chart: Chart

    @property
    def layout(self) -> Layout:
        return self.inner.layout

    def leaves(self, x: Array) -> list[Array]:
        return self.inner.leaves(x)

    def at(self, t: Any) -> Any:
        return self.inner.at(self.chart(t.ravel()).reshape(t.shape))


def chart_of(term: Term) -> Chart | None:
    return term.chart if isinstance(term, Charted) else None
