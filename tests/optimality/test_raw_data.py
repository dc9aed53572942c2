"""Data as it is measured: offsets, SI units, monomials, and optima near the rounding."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx
from benchmarks import curves, raw_fits
from benchmarks.raw_fits import best_polynomial

U = np.linspace(0, 1, 61)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def fit(t, y, degree, dtype=np.float64):
    t, y = t.astype(dtype), y.astype(dtype)
    sol = mx.solve(raw_fits.errors, np.zeros(degree + 1, dtype), args=(t, y), absolute=True)
    return sol, best_polynomial(t, y, degree)[0]


@pytest.mark.parametrize(
    ("degree", "dtype"),
    [(2, np.float64), (2, np.float32), slow(1, np.float32), slow(5, np.float64)],
)
@pytest.mark.slow
def test_random_fits_get_no_false_verdict(degree, dtype):
    fits = [fit for kind in raw_fits.KINDS for fit in raw_fits.draw(degree, kind, dtype, 150, 7)]
    counts = raw_fits.tally(fits, *raw_fits.solve_all(fits)[:2])
    assert counts[True, "false"] == counts[False, "false"] == 0
    assert counts[True, "solved"] >= 0.97 * (counts[True, "solved"] + counts[True, "refused"]) > 100
    assert counts[False, "refused"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("start", "least"), [("near", 100), ("far", 80)])
def test_random_curves_get_no_false_verdict(start, least, dtype):
    fits = [fit for name in curves.CURVES for fit in curves.draw(name, start, dtype, 20, 7)]
    counts = Counter(map(curves.outcome, fits, *curves.solve_all(fits)[:2]))
    assert counts["false"] == 0
    assert counts["solved"] >= least


@pytest.mark.parametrize(
    ("t", "y", "degree", "dtype", "accuracy"),
    [
        (1.7e9 + 86_400 * U, 20 + 5 * np.sin(2.5 * U), 2, np.float64, 1e-4),
        (5.4e6 + 1e3 * U, 300 + 80 * np.sin(4 * U), 3, np.float64, 1e-2),
        (1000 * U, np.sqrt(1000 * U + 50), 4, np.float32, 1e-3),
    ],
    ids=["Unix time", "metres", "float32"],
)
def test_an_ill_conditioned_fit_is_solved(t, y, degree, dtype, accuracy):
    sol, best = fit(t, y, degree, dtype)
    assert sol.success
    assert sol.value == pytest.approx(best, rel=accuracy)


def test_no_success_where_rounding_hides_the_optimum():
    t = np.linspace(0, 1, 50, dtype=np.float32)
    basis, target = np.vander(2000 + 20 * t, 4).astype(np.float32), np.sin(3 * t)
    sol = mx.solve(lambda c: basis @ c - target, np.zeros(4, np.float32), absolute=True)
    assert not sol.success
    assert "Centre" in sol.message and "float64" in sol.message


@pytest.mark.slow
def test_no_success_where_float32_terms_cancel_beyond_the_tolerance():
    # On this interval the monomial terms are some 10 000 times the size of their sum.
    t, rng, fits = np.linspace(-4, 1.1, 41, dtype=np.float32), np.random.default_rng(0), []
    for optimum in np.geomspace(5e-3, 3e-2, 300):
        curve = np.polynomial.Chebyshev(rng.normal(size=9), [t[0], t[-1]])(t.astype(float))
        y = (curve + optimum * (-1) ** np.arange(41)).astype(np.float32)
        fits.append(raw_fits.Fit(t, y, np.zeros(9, np.float32), optimum, np.nan))
    results = zip(fits, *raw_fits.solve_all(fits)[:2], strict=True)
    assert "false" not in {raw_fits.outcome(*result) for result in results}


def test_a_fit_beyond_the_precision_still_returns_a_good_point():
    t, y = 1000 + 100 * U, 800 * np.exp(-3 * U)
    sol, _ = fit(t, y, 10)
    assert not sol.success
    assert sol.value < best_polynomial(t, y, 6)[0]


@pytest.mark.slow
def test_a_tiny_optimum_on_a_fine_grid():
    t = np.linspace(-1, 1, 100_001)
    basis = np.polynomial.chebyshev.chebvander(t, 10)
    sol = mx.solve(lambda c: basis @ c - np.exp(t), np.zeros(11), absolute=True)
    assert sol.success
    assert sol.value == pytest.approx(best_polynomial(t[::20], np.exp(t[::20]), 10)[0], rel=1e-3)


def test_squared_magnitudes_far_below_one():
    """Dolph and Chebyshev's array, with side lobes at -140 dB."""
    n, level = 12, 1e-7
    edge = np.cosh(np.arccosh(1 / level) / (n - 1))
    phases = np.outer(2 * np.arccos(np.cos(np.linspace(0, np.pi, 221)) / edge), np.arange(n))
    power = lambda w: (np.cos(phases) @ w) ** 2 + (np.sin(phases) @ w) ** 2
    sol = mx.solve(power, np.full(n, 1 / n), eq=lambda w: w.sum() - 1)
    assert sol.success
    assert sol.value == pytest.approx(level**2, rel=1e-4)


def disguises(rng, dtype, count):
    """Matrices and shifts for x, and units for f. Each changes one of the three."""
    decades, digits = (12, 6) if dtype == np.float64 else (4, 2)
    turn = lambda: np.linalg.qr(rng.normal(size=(4, 4)))[0]
    for _ in range(count):
        units = np.diag(10 ** rng.uniform(-decades, decades, 4))
        yield units, np.zeros(4), 10 ** rng.uniform(-decades, decades)
        yield np.eye(4), 10 ** rng.uniform(0, digits, 4), 1.0
        yield (
            turn() * np.logspace(0, -rng.uniform(0, digits), 4)[None, :] @ turn(),
            np.zeros(4),
            1.0,
        )


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize("name", ["rosen_suzuki", slow("davidon2")])
@pytest.mark.slow
def test_units_shifts_and_mixing_change_neither_verdict_nor_value(name, dtype):
    problem = mx.problems.get(name)
    matrices, shifts, units = map(
        np.array, zip(*disguises(np.random.default_rng(0), dtype, 30), strict=True)
    )
    starts = shifts + np.linalg.solve(matrices, problem.x0)

    def solve(x0, matrix, shift, unit):
        sol = mx.solve(lambda y: unit * problem.fun(matrix @ (y - shift)), x0)
        slopes = jnp.abs(jax.jacfwd(problem.fun)(matrix @ (sol.x - shift)))
        return sol, jnp.finfo(dtype).eps * jnp.max(slopes @ jnp.abs(matrix) @ jnp.abs(sol.x))

    sols, rounding = jax.vmap(solve)(*(a.astype(dtype) for a in (starts, matrices, shifts, units)))
    np.testing.assert_array_equal(sols.status, mx.Status.CONVERGED)
    allowed = (1e-7 if dtype == np.float64 else 1e-4) * abs(problem.optimum) + 4 * rounding
    np.testing.assert_array_less(np.abs(sols.value / units - problem.optimum), allowed)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.array([x[0] + x[1], x[0] - x[1], -x[0]]),
        lambda x: jnp.array([x @ x, x[0] ** 4]),
        lambda x: (x * np.array([3, 7], x.dtype) - 1) ** 2,
        lambda x: jnp.linalg.norm(x) ** 2,
    ],
    ids=["corner", "bowl", "away from the origin", "without a derivative"],
)
def test_an_optimum_of_zero_succeeds(fun, dtype):
    starts = np.random.default_rng(0).uniform(-3, 3, (20, 2)).astype(dtype)
    sols = jax.vmap(lambda x0: mx.solve(fun, x0))(starts)
    np.testing.assert_array_equal(sols.status, mx.Status.CONVERGED)
    np.testing.assert_allclose(sols.value, 0, atol=100 * np.finfo(dtype).eps ** 2)
