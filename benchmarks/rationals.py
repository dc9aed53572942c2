"""Generated rational fits in the form p(t) / q(t) with q(0) = 1, from zero coefficients."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

import minimaxix as mx

TARGETS = [
    lambda xp, u: xp.exp(-u),
    lambda xp, u: xp.log1p(u),
    lambda xp, u: xp.sqrt(u + 0.1),
    lambda xp, u: xp.tanh(u / 2),
    lambda xp, u: xp.exp(-u / 2) * xp.cos(u / 3),
    lambda xp, u: xp.arctan(u - 1),
]


class Fit(NamedTuple):
    """Of a target of u = `rate` t, for t from 0 to `length`."""

    kind: int
    degree: int
    length: float
    rate: float

    def target(self, t):
        return TARGETS[self.kind](np, self.rate * t)

    def solve(self, **options):
        band = mx.over(_error, 0, self.length)
        args = np.array(self.kind), np.array(self.rate)
        return mx.solve(band, np.zeros(2 * self.degree + 1), args=args, absolute=True, **options)


def _error(c, t, kind, rate):
    above, below = jnp.split(c, [c.size // 2 + 1])
    target = lax.select_n(kind.astype(np.int32), *(each(jnp, rate * t) for each in TARGETS))
    return jnp.polyval(above, t) / jnp.polyval(jnp.append(below, 1), t) - target


def generated(seed):
    rng = np.random.default_rng(seed)
    length = 10 ** rng.uniform(0, 1.5)
    kind, degree = rng.integers(len(TARGETS)), rng.integers(3, 6)
    return Fit(int(kind), int(degree), length, rng.uniform(5, 30) / length)


def by_baryrat(fit):
    import baryrat

    best = baryrat.brasil(fit.target, (0, fit.length), fit.degree, tol=1e-5, maxiter=5000)
    t = np.linspace(0, 1, 100_001) ** 2 * fit.length
    return np.abs(best(t) - fit.target(t)).max()
