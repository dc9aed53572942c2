"""Problems with enough components for the working set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import minimaxix as mx

T = np.linspace(-1, 1, 20_001)


def chebyshev_fit(t, **options):
    fun = lambda c, t: jnp.cos(jnp.arccos(t)[:, None] * jnp.arange(30)[None, :]) @ c - jnp.abs(t)
    return mx.solve(fun, np.zeros(30), args=(t,), absolute=True, **options)


def least_error(basis, target, **constraints):
    level = np.ones((len(basis), 1))
    rows, cost = np.block([[basis, -level], [-basis, -level]]), np.eye(basis.shape[1] + 1)[-1]
    return linprog(cost, rows, np.r_[target, -target], bounds=(None, None), **constraints).fun


@pytest.mark.slow
def test_a_fit_equioscillates_in_a_number_of_steps_that_barely_grows():
    coarse, fine = chebyshev_fit(T[::10]), chebyshev_fit(np.linspace(-1, 1, 100_001))
    basis = np.polynomial.chebyshev.chebvander(T[::10], 29)
    assert coarse.value == pytest.approx(least_error(basis, np.abs(T[::10])), rel=1e-6)
    assert fine.success
    signs = np.sign(fine.components[np.abs(fine.components) > fine.value * (1 - 1e-5)])
    assert np.count_nonzero(np.diff(signs)) >= 30  # which proves it best, by Chebyshev's theorem
    assert fine.steps <= 2 * coarse.steps


def test_unordered_data_with_an_equality_and_a_warm_start():
    rng = np.random.default_rng(0)
    basis, target = rng.normal(size=(3000, 6)), rng.normal(size=3000)

    def solve(total, **options):
        fun, eq = lambda c, _: basis @ c - target, lambda c, total: c.sum() - total
        return mx.solve(fun, np.zeros(6), args=(total,), eq=eq, absolute=True, **options)

    cold = solve(1.0)
    warm = solve(1.01, warm_start=cold)
    for sol, total in [(cold, 1), (warm, 1.01)]:
        optimum = least_error(basis, target, A_eq=[[1] * 6 + [0]], b_eq=[total])
        assert sol.success
        assert sol.value == pytest.approx(optimum, rel=1e-7)
    assert 2 * warm.steps <= cold.steps


@pytest.mark.parametrize("count", [12, 40, 300])
def test_few_rows_under_a_mask(count):
    rng, basis, target = np.random.default_rng(count), np.zeros((3000, 8)), np.zeros(3000)
    kept = slice(100, 100 + count)
    basis[kept], target[kept] = rng.normal(size=(count, 8)), rng.normal(size=count)
    sol = mx.solve(lambda c: basis @ c - target, np.zeros(8), absolute=True)
    assert sol.success
    assert sol.value == pytest.approx(least_error(basis[kept], target[kept]), rel=1e-7)


def test_a_rational_fit_has_the_known_error_and_no_pole():
    """Meinardus's estimate for exp by a ratio of cubics, 3! 3! / (2^6 6! 7!), is good to 1%."""
    fun = lambda c: jnp.polyval(c[:4], T) / (1 + T * jnp.polyval(c[4:], T)) - jnp.exp(T)
    sol = mx.solve(fun, np.zeros(7), absolute=True)
    assert sol.success
    assert sol.value == pytest.approx(36 / (64 * 720 * 5040), rel=0.01)


@pytest.mark.slow
def test_a_circle_around_points_that_all_lie_on_it():
    points = np.stack([np.cos(np.pi * T), np.sin(np.pi * T)])
    solve = lambda x0: mx.solve(lambda x: jnp.sum((points - x[:, None]) ** 2, axis=0), x0)
    sols = jax.vmap(solve)(np.array([[3.0, -2], [0, 0], [1e3, 1]]))
    assert sols.success.all()
    np.testing.assert_allclose(sols.value, 1, atol=1e-7)


def test_data_is_no_part_of_the_program_and_a_basis_is_built_once():
    program = jax.jit(chebyshev_fit).lower(T).as_text()
    assert program.count("stablehlo.cosine") == 1
    closed_over = jax.make_jaxpr(lambda: mx.solve(lambda c: c[0] + c[1] * T - T**2, [0, 0]))()
    (solver,) = [eqn for eqn in closed_over.eqns if eqn.params.get("name") == "_solve"]
    assert not any(np.size(constant) >= T.size for constant in solver.params["jaxpr"].consts)
    assert any(operand.aval.shape == T.shape for operand in solver.invars)


def lowest_corner(rows, limits):
    fun, ineq = lambda x, *_: x[-1], lambda x, rows, limits: rows @ x - limits
    return mx.solve(fun, np.zeros(6), args=(rows, limits), ineq=ineq)


def polytope(kind):
    rng = np.random.default_rng(1)
    if kind == "fit":  # ordered rows, from an infeasible start
        t = np.linspace(-1, 1, 2500)
        basis, level = np.vander(t, 5), -np.ones((t.size, 1))
        return np.block([[basis, level], [-basis, level]]), np.r_[np.abs(t), -np.abs(t)]
    rows, limits = rng.normal(size=(5000, 6)), 1 + rng.random(5000)
    if kind == "few":  # the sample is likely to miss all that matter
        rows[20:] *= np.sign(rows[20:, -1:]) * np.r_[np.zeros(5), 1]
    return rows, limits + (rows @ np.full(6, 3.0) if kind == "far" else 0)


@pytest.mark.parametrize("spread", [0, 9])
@pytest.mark.parametrize("kind", ["fit", "random", "few", "far"])
def test_many_inequalities_in_any_units(kind, spread):
    rows, limits = polytope(kind)
    units = 10 ** np.random.default_rng(2).uniform(-spread, spread / 3, len(rows))
    sol = lowest_corner(rows * units[:, None], limits * units)
    best = linprog(np.eye(6)[-1], rows, limits, bounds=(None, None))
    assert sol.success
    assert sol.value == pytest.approx(best.fun, rel=1e-6)
    assert np.max(rows @ sol.x - limits) < 1e-6
    np.testing.assert_allclose((sol.multipliers.ineq * units) @ rows, -np.eye(6)[-1], atol=1e-6)


def test_thousands_of_inequalities_that_are_all_active_or_mostly_masked():
    rows, limits = polytope("random")
    sol = lowest_corner(rows, rows @ np.full(6, 0.5))
    assert sol.success
    np.testing.assert_allclose(sol.x, 0.5, atol=1e-7)
    is_kept = rows[:, 0] + rows[:, 1] * rows[:, 2] * 9 > 15
    sol = lowest_corner(rows, np.where(is_kept, limits, np.inf))
    best = linprog(np.eye(6)[-1], rows[is_kept], limits[is_kept], bounds=(None, None))
    assert sol.success
    assert sol.value == pytest.approx(best.fun, rel=1e-6)


def test_one_inequality_in_thousands_makes_it_infeasible_or_not_finite():
    rows, limits = polytope("random")
    rows[1234], limits[1234] = -rows[77], -limits[77] - 1
    sol = lowest_corner(rows, limits)
    assert sol.status == mx.Status.INFEASIBLE
    assert sol.violation == pytest.approx(np.max(rows @ sol.x - limits))
    limits[1234] = np.nan
    assert lowest_corner(rows, limits).status == mx.Status.NONFINITE
