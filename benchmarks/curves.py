"""Nonlinear fits in raw units, from near and far starts.

The data is a curve plus alternating noise, whose size is thus a local optimum. Any other success
is tested by steps of a linear program in the curve's natural units, which share no code with us.
"""

from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import minimaxix as mx

from .raw_fits import ROUNDINGS, TOLERANCES

POINTS = 33
U = np.linspace(0, 1, POINTS)
# Each curve of u in [0, 1], and the box from which its four parameters are drawn.
CURVES = {
    "two exponentials": (
        lambda p, u: p[0] * jnp.exp(-p[1] * u) + p[2] * jnp.exp(-p[3] * u),
        [(0.5, 2), (0.5, 2), (0.5, 2), (6, 15)],
    ),
    "peak": (
        lambda p, u: p[0] * jnp.exp(-(((u - p[1]) / p[2]) ** 2)) + p[3],
        [(0.5, 2), (0.3, 0.7), (0.08, 0.25), (0.05, 1)],
    ),
    "rational": (
        lambda p, u: (p[0] + p[1] * u) / (1 + p[2] * u + p[3] * u * u),
        [(0.1, 1), (4, 10), (0.5, 2), (3, 10)],
    ),
    "logistic growth": (
        lambda p, u: p[0] / (1 + jnp.exp(p[1] - p[2] * u)) + p[3],
        [(0.5, 2), (2, 5), (6, 12), (0.05, 1)],
    ),
    "Arrhenius": (
        lambda p, u: p[0] * jnp.exp(p[1] / (u + p[2]) - 6) + p[3],
        [(0.1, 1), (8, 14), (1.5, 2.5), (0.05, 1)],
    ),
}
# The factor by which each parameter of a start may be off.
STARTS = {"near": 1.3, "far": 10}


class Fit(NamedTuple):
    curve: int
    x0: np.ndarray
    y: np.ndarray
    units: np.ndarray  # of the parameters
    unit: np.ndarray  # of the data
    optimum: float


def errors(x, curve, y, units, unit):
    models = [lambda p, model=model: model(p, U.astype(p.dtype)) for model, _ in CURVES.values()]
    return unit * jax.lax.switch(curve, models, x / units) - y


def draw(name, start, dtype, count, seed):
    curve, (model, box) = list(CURVES).index(name), CURVES[name]
    rng, fits = np.random.default_rng([seed, curve, list(STARTS).index(start)]), []
    decades, digits = (12, 8) if dtype == np.float64 else (5, 3)
    for _ in range(count):
        truth, units = rng.uniform(*np.transpose(box)), 10 ** rng.uniform(-decades, decades, 4)
        unit, noise = 10 ** rng.uniform(-decades, decades), 10 ** rng.uniform(-digits, -1.5)
        y = unit * (np.asarray(model(truth, U)) + noise * (-1) ** np.arange(POINTS))
        x0 = units * truth * STARTS[start] ** rng.uniform(-1, 1, 4)
        fits.append(Fit(curve, *(np.asarray(a, dtype) for a in (x0, y, units, unit)), unit * noise))
    return fits


@jax.jit
@jax.vmap
def solve_batch(curve, x0, y, units, unit):
    sol = mx.solve(errors, x0, args=(curve, y, units, unit), absolute=True)
    return sol.x, sol.status, sol.steps


def solve_all(fits):
    return jax.device_get(solve_batch(*list(map(np.stack, zip(*fits, strict=True)))[:-1]))


@jax.jit
def _natural(p, curve, y):
    function = lambda p: errors(p, curve, y, 1.0, 1.0)
    return function(p), jax.jacfwd(function)(p)


def outcome(fit, x, status, accuracy=None):
    """One of "solved", "other local minimum", "refused" and "false"."""
    if status != mx.Status.CONVERGED:
        return "false" if status in (mx.Status.UNBOUNDED, mx.Status.INFEASIBLE) else "refused"
    p, y = np.asarray(x, float) / fit.units, fit.y / np.float64(fit.unit)
    r, jacobian = map(np.asarray, _natural(p, fit.curve, y))
    accuracy = accuracy or TOLERANCES * mx.InteriorPoint().default_tol(fit.y.dtype)
    value, terms = np.abs(r).max(), np.abs(jacobian) @ np.abs(p) + np.abs(y)
    allowed = accuracy * value + ROUNDINGS * np.finfo(fit.y.dtype).eps * terms.max()
    if value <= fit.optimum / fit.unit + allowed:
        return "solved"
    slopes = np.nan_to_num(jacobian) * np.abs(p) / value
    rows = np.c_[np.r_[slopes, -slopes], -np.ones(2 * POINTS)]
    for radius in 10.0 ** np.arange(-6, -1):
        box = [(-radius, radius)] * 4 + [(None, None)]
        step = linprog(np.eye(5)[4], rows, np.r_[-r, r] / value, bounds=box).x
        if (
            step is not None
            and np.abs(_natural(p + np.abs(p) * step[:4], fit.curve, y)[0]).max() < value - allowed
        ):
            return "false"
    return "other local minimum"


def tally(fits, xs, statuses):
    return Counter(map(outcome, fits, xs, statuses))
