"""Narrow valleys: SI units, ill-conditioned variables, complex fits, and fits that are exact.

Each family draws problems whose optimum is known by construction or from a linear program.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from scipy.stats import ortho_group

import minimaxix as mx

from .raw_fits import ROUNDINGS, TOLERANCES

EPS, POINTS = np.finfo(float).eps, 33
U, SIGNS = np.linspace(0, 1, POINTS), (-1.0) ** np.arange(POINTS)
ACCURACY = TOLERANCES * mx.InteriorPoint().default_tol(float)
NEARBY = 1e-3


class Case(NamedTuple):
    x0: np.ndarray
    args: tuple
    optimum: float
    rounding: float  # of F at the optimum
    is_local_minimum: Callable | None = None  # of x and F, where there may be others


class Family(NamedTuple):
    fun: Callable
    draw: Callable
    absolute: bool = True


# Curves in SI units. The data is a curve plus alternating noise, whose size is the optimum.


def _curve(model, powers, decades_of_time):
    """`powers` has, for each parameter, the powers of the units of y and of t that it carries."""

    def draw(rng):
        unit, span = 10 ** rng.uniform(-15, 9), 10 ** (decades_of_time * rng.uniform(-1, 1))
        truth = rng.uniform(1, 3, len(powers)) * [unit**a * span**b for a, b in powers]
        noise, t = unit * 10 ** rng.uniform(-5, -2), span * U
        y = np.asarray(model(truth, t)) + noise * SIGNS
        x0, rounding = rng.uniform(0.5, 2, len(powers)), 4 * EPS * np.abs(y).max()
        return Case(x0, (t, y), noise, rounding, partial(_is_strict_minimum, model, t, y))

    return Family(lambda p, t, y: model(p, t) - y, draw)


def _is_strict_minimum(model, t, y, p, value):
    """The curves are linear but for p[1]. With that a little off, the best fit must be worse.

    So a point on a plateau, or far out in a valley, does not count.
    """

    def least(factor):
        units = np.insert(np.eye(len(p) - 1), 1, factor * p[1], axis=1)
        basis = np.stack([model(unit, t) for unit in units], axis=1)
        if not np.isfinite(basis).all() or not np.abs(basis).max(axis=0).all():
            return -np.inf
        basis /= np.abs(basis).max(axis=0)
        rows = np.c_[np.r_[basis, -basis], -np.ones(2 * POINTS)]
        fit = linprog(np.eye(len(p))[-1], rows, np.r_[y, -y] / value, bounds=(None, None))
        return fit.fun if fit.success else -np.inf

    return least(1) > 1 - ACCURACY and min(least(1 - NEARBY), least(1 + NEARBY)) > 1 + ACCURACY


_LEVEL, _RATE, _TIME = (1, 0), (0, -1), (0, 1)
_CURVES = {
    "decay": (lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [_LEVEL, _RATE, _LEVEL]),
    "charging": (lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), [_LEVEL, _RATE]),
    "saturation": (lambda p, t: p[0] * t / (p[1] + t), [_LEVEL, _TIME]),
    "tanh": (lambda p, t: p[0] * jnp.tanh(p[1] * t) + p[2], [_LEVEL, _RATE, _LEVEL]),
    "logarithm": (lambda p, t: p[0] * jnp.log1p(p[1] * t) + p[2], [_LEVEL, _RATE, _LEVEL]),
}


# Known problems in variables that are rotated and scaled: x = matrix @ y + centre.


def _mixing(rng, n, decades):
    """A matrix with a condition of up to so many decades, half in rotations and half in units."""
    total, share = rng.uniform(0, decades), rng.choice([0, rng.random(), 1])
    spread = lambda width: 10 ** (width * (rng.permutation(n) / (n - 1) - rng.random()))
    left, right = ortho_group.rvs(n, 2, rng)
    return left * spread(share * total) @ right * spread((1 - share) * total)


def _disguised(fun, start, solution, optimum):
    def draw(rng):
        matrix, x0 = _mixing(rng, len(start), 12), start + rng.normal(size=len(start)) / 10
        terms = np.abs(matrix) @ np.abs(np.linalg.solve(matrix, solution - x0)) + np.abs(x0)
        rounding = EPS * np.max(np.abs(slopes()) @ terms)
        return Case(np.zeros(len(start)), (matrix, x0), optimum, rounding)

    slopes = cache(lambda: np.asarray(jax.jacfwd(fun)(np.array(solution, float))))
    return Family(lambda y, matrix, centre: fun(matrix @ y + centre), draw, absolute=False)


def _cb3(x):
    return jnp.stack([x[0] ** 4 + x[1] ** 2, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])])


def _rosen_suzuki(x):
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    parts = squares @ x**2 + linear @ x - np.array([0, 8, 10, 5])
    return parts[0] + 10 * parts.at[0].set(0)


def _two_bowls(x):
    return jnp.stack([jnp.sum(jnp.cosh(x - 1)), jnp.sum(jnp.cosh(x + 1))])


def _saddle(y, rotation, stiffness, bend):
    """Stationary at zero, where the floor of the valley has its highest point, 3."""
    x = rotation @ y
    return jnp.sum(stiffness * (x[1:] - bend * x[0] ** 2) ** 2) + jnp.cos(x[0]) + 2


def _draw_saddle(is_curved, rng):
    stiffness = 10 ** rng.uniform(0, 8 if is_curved else 14, 2)
    args = ortho_group.rvs(3, 1, rng), stiffness, is_curved * rng.uniform(-0.1, 0.1, 2)
    return Case(np.zeros(3), args, 1, 4 * EPS)


# Linear fits.

TERMS = 6


def _draw_complex(rng):
    """Errors of one size, whose phases a positive weighting makes orthogonal to the basis."""
    z = np.exp(1j * (rng.uniform(0, 6) + 10 ** rng.uniform(-1.5, 0.5) * U))
    basis, truth = np.vander(z, TERMS), rng.normal(size=(TERMS, 2)) @ [1, 1j]
    local = np.linalg.qr(np.vander((z - z.mean()) / np.abs(z - z.mean()).max(), TERMS))[0]
    dual = rng.normal(size=(POINTS, 2)) @ [1, 1j]
    dual -= local @ (local.conj().T @ dual)
    size = 10 ** rng.uniform(-10, -1)
    y = basis @ truth + size * dual / np.abs(dual)
    return Case(np.zeros(TERMS, complex), (basis, y), size, 4 * EPS * np.abs(truth).sum())


def _draw_redundant(is_exact, rng):
    """The columns are mixtures of fewer polynomials, or as many."""
    rank = rng.integers(1, TERMS + 1)
    polynomials = np.polynomial.chebyshev.chebvander(2 * U - 1, rank - 1)
    basis = polynomials @ _mixing(rng, TERMS, 4)[:rank] * 10 ** rng.uniform(-6, 6)
    truth = rng.normal(size=TERMS) / np.abs(basis).max(axis=0) * 10 ** rng.uniform(-9, 9)
    terms = np.max(np.abs(basis) @ np.abs(truth))
    noise = 0 if is_exact else terms * 10 ** rng.uniform(-8, -1)
    return Case(np.zeros(TERMS), (basis, basis @ truth + noise * SIGNS), noise, 4 * EPS * terms)


def _product(p, y):
    """Only the product of two parameters matters, and the sum of two others."""
    return p[0] * p[1] * jnp.exp(-(p[2] + p[3]) * U) + p[4] - y


_product_slopes = jax.jit(jax.jacfwd(_product))


def _draw_product(is_exact, rng):
    truth, noise = rng.uniform(0.5, 2, 5), 0 if is_exact else 10 ** rng.uniform(-8, -2)
    y = np.asarray(_product(truth, 0)) + noise * SIGNS
    terms = np.abs(_product_slopes(truth, y)) @ truth + np.abs(y)
    return Case(rng.uniform(0.5, 2, 5), (y,), noise, EPS * terms.max())


def _linear(c, basis, y):
    return basis @ c - y


FAMILIES = {
    **{f"{name} in SI units": _curve(*entry, 0.5) for name, entry in _CURVES.items()},
    **{f"{name}, time too": _curve(*entry, 6) for name, entry in _CURVES.items()},
    "CB3, rotated": _disguised(_cb3, [2, 2], [1, 1], 2),
    "Rosen-Suzuki, rotated": _disguised(_rosen_suzuki, [0] * 4, [0, 1, 2, -1], -44),
    "two bowls, rotated": _disguised(_two_bowls, [1, 2, -1, 0, 3], [0] * 5, 5 * np.cosh(1)),
    "saddle in a straight valley": Family(_saddle, partial(_draw_saddle, False), absolute=False),
    "saddle in a curved valley": Family(_saddle, partial(_draw_saddle, True), absolute=False),
    "complex fit on an arc": Family(_linear, _draw_complex),
    "rank-deficient fit": Family(_linear, partial(_draw_redundant, False)),
    "exact fit": Family(_linear, partial(_draw_redundant, True)),
    "redundant curve": Family(_product, partial(_draw_product, False)),
    "exact redundant curve": Family(_product, partial(_draw_product, True)),
}
OUTCOMES = ("solved", "other local minimum", "refused", "false")


def draw(name, count, seed):
    rng = np.random.default_rng([seed, *name.encode()])
    return [FAMILIES[name].draw(rng) for _ in range(count)]


@cache
def _solver(fun, absolute):
    return jax.jit(jax.vmap(lambda x0, args: mx.solve(fun, x0, args=args, absolute=absolute)))


def solve_all(name, cases):
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(case[:2] for case in cases))
    family = FAMILIES[name]
    return jax.device_get(_solver(family.fun, family.absolute)(*stacked))


def outcome(case, x, value, status):
    """The rounding that excuses a success is that at the optimum, not at the point returned."""
    if status != mx.Status.CONVERGED:
        return "false" if status in (mx.Status.UNBOUNDED, mx.Status.INFEASIBLE) else "refused"
    allowed = ACCURACY * abs(case.optimum) + ROUNDINGS * case.rounding
    if value <= case.optimum + allowed:
        return "solved"
    is_local = case.is_local_minimum is not None and case.is_local_minimum(x, value)
    return "other local minimum" if is_local else "false"


def tally(cases, solutions):
    return Counter(map(outcome, cases, solutions.x, solutions.value, solutions.status))
