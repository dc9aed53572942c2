"""Polynomial fits to data in raw units: offsets, SI magnitudes, and the monomial basis.

The optimum comes from HiGHS on a centred and scaled basis, or is the size of alternating noise.
"""

from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.optimize import linprog

import minimaxix as mx

POINTS = 41
DEGREES = (1, 2, 3, 5, 8)
KINDS = ("smooth", "alternating")
# A fit is resolvable if the rounding of F at the optimum is below this share of it.
RESOLVABLE = 0.01
# A success is false if F exceeds the optimum by more than so many tolerances and roundings,
TOLERANCES, ROUNDINGS = 10, 4
# or, whatever its rounding, by half, unless both are zero to the tolerance of the data.
WORST = 1.5


class Fit(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    x0: np.ndarray
    optimum: float
    rounding: float


def best_polynomial(t, y, degree):
    """The least largest error, and the coefficients that reach it, highest power first."""
    t, y = np.asarray(t, float), np.asarray(y, float)
    basis = np.polynomial.chebyshev.chebvander(2 * (t - t.min()) / np.ptp(t) - 1, degree)
    rough = np.linalg.lstsq(basis, y)[0]
    unit = np.abs(rest := y - basis @ rough).max()
    rows = np.c_[np.r_[basis, -basis], -np.ones(2 * t.size)]
    found = linprog(np.eye(degree + 2)[-1], rows, np.r_[rest, -rest] / unit, bounds=(None, None))
    return unit * found.fun, _monomials(rough + unit * found.x[:-1], t)


def _monomials(coefficients, t):
    return Chebyshev(coefficients, [t.min(), t.max()]).convert(kind=Polynomial).coef[::-1]


def rounding_of(coefficients, t, y):
    terms = np.polyval(np.abs(coefficients).astype(float), np.abs(t).astype(float))
    return float(np.finfo(t.dtype).eps * np.max(terms + np.abs(y)))


def generate(rng, degree, kind, dtype):
    digits, decades = (16, 12) if dtype == np.float64 else (7, 4)
    span = 10 ** (rng.uniform(-1, 1) * min(decades, 2 * decades / degree))
    # Up to offsets at which the precision has long given out, but the points are still apart.
    offset = rng.choice([0, 1, 1, -1]) * 10 ** rng.uniform(
        -1, min(1.2 * digits / degree, digits - 3)
    )
    t = (span * (offset + (np.arange(POINTS) + rng.uniform(-0.3, 0.3, POINTS)) / POINTS)).astype(
        dtype
    )
    u = (t.astype(float) - t.min()) / np.ptp(t.astype(float))
    unit, level = (
        10 ** (1.3 * rng.uniform(-decades, decades)),
        rng.choice([0, 10 ** rng.uniform(-1, 3)]),
    )
    if kind == "smooth":
        wave = np.sin(rng.uniform(1, 2 + degree) * u + rng.uniform(0, 6)) + rng.normal() * np.exp(
            -3 * u
        )
        y = (unit * (level + wave + rng.choice([0, 0.01]) * rng.normal(size=POINTS))).astype(dtype)
        optimum, best = best_polynomial(t, y, degree)
    else:
        series = unit * (rng.normal(size=degree + 1) + level * (np.arange(degree + 1) == 0))
        optimum = unit * 10 ** rng.uniform(-0.8 * digits, 0)
        y = (Chebyshev(series)(2 * u - 1) + optimum * (-1) ** np.arange(POINTS)).astype(dtype)
        best = _monomials(series, t.astype(float))
    x0 = np.zeros(degree + 1) if rng.random() < 0.8 else best * rng.uniform(0, 2, degree + 1)
    return Fit(t, y, x0.astype(dtype), optimum, rounding_of(best, t, y))


def errors(c, t, y):
    return jnp.polyval(c, t) - y


@jax.jit
@jax.vmap
def solve_batch(x0, t, y):
    sol = mx.solve(errors, x0, args=(t, y), absolute=True)
    return sol.x, sol.status, sol.steps


def outcome(fit, x, status, accuracy=None):
    """One of "solved", "refused" and "false"."""
    if status != mx.Status.CONVERGED:
        return "false" if status in (mx.Status.UNBOUNDED, mx.Status.INFEASIBLE) else "refused"
    wide = lambda a: np.asarray(a, np.longdouble)
    value = np.max(np.abs(np.polyval(wide(x), wide(fit.t)) - wide(fit.y)))
    accuracy = accuracy or TOLERANCES * mx.InteriorPoint().default_tol(fit.t.dtype)
    allowed = fit.optimum * (1 + accuracy) + ROUNDINGS * rounding_of(x, fit.t, fit.y)
    is_sound = value <= max(WORST * fit.optimum, accuracy * np.abs(fit.y).max())
    return "solved" if value <= allowed and is_sound else "false"


def draw(degree, kind, dtype, count, seed):
    rng = np.random.default_rng([seed, degree, KINDS.index(kind)])
    return [generate(rng, degree, kind, dtype) for _ in range(count)]


def solve_all(fits):
    t, y, x0, *_ = map(np.stack, zip(*fits, strict=True))
    return jax.device_get(solve_batch(x0, t, y))


def tally(fits, xs, statuses):
    """How often each pair (whether the fit is resolvable, its outcome) occurs."""
    return Counter(
        (fit.rounding < RESOLVABLE * fit.optimum, outcome(fit, x, status))
        for fit, x, status in zip(fits, xs, statuses, strict=True)
    )
