"""Kinks that the solver lifts. Expected values are closed forms, or from HiGHS and SLSQP."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import sparse
from scipy.optimize import linprog, minimize

import minimaxix as mx
from benchmarks import compositions

norm, relu = jnp.linalg.norm, jax.nn.relu
DATA = np.array([0.3, -1.2, 2.5, 0.9, 4.0, -0.4, 1.7])
TARGET = np.array([3.0, -0.2, 0.5, -2.0])


def lasso(x, target, price):
    return jnp.sum((x - target) ** 2) / 2 + price * jnp.abs(x).sum()


def shrunk(target, price):
    return np.sign(target) * np.maximum(np.abs(target) - price, 0)


def lowest(cost, rows, limits, bounds=(None, None), **more):
    found = linprog(cost, rows, limits, bounds=bounds, **more)
    assert found.success
    return found.fun


def least_absolute_error(basis, y):
    (m, n), eye = basis.shape, sparse.eye(len(y))
    rows = sparse.block_array([[basis, -eye], [-basis, -eye]])
    return lowest(np.r_[np.zeros(n), np.ones(m)], rows, np.r_[y, -y])


near = lambda x: jnp.sum((x - TARGET) ** 2) / 2
CLOSED_FORMS = {
    "median": (lambda x: jnp.abs(x[0] - DATA).sum(), np.abs(DATA - 0.9).sum()),
    "midrange": (lambda x: jnp.abs(x[0] - DATA).max(), 2.6),
    "lasso": (partial(lasso, target=TARGET, price=1), 4.145),
    "norm at zero": (lambda x: near(x) + 4 * norm(x), 6.645),
    "modulus at zero": (lambda x: near(x) + 4 * jnp.abs(x[0] + 1j * x[1]), 4.52),
    "largest size at zero": (lambda x: near(x) + 6 * norm(x, jnp.inf), 6.645),
    "peak charge": (lambda x: near(x) + 3.5 * x.max(), (9 + 0.25) / 2),
    "range": (lambda x: near(x) + jnp.ptp(x), 1 + 3),
    "sorted": (lambda x: near(x) + jnp.sort(x)[-2:].sum(), 2.5 + 0.0225),
    "masked": (lambda x: near(x) + jnp.where(TARGET < 1, x, -jnp.inf).max(), 0.0225),
    "masked by a number": (lambda x: near(x) + jnp.where(TARGET < 1, x, -1e30).max(), 0.0225),
    "open clip": (lambda x: near(x) + jnp.clip(x, 0, jnp.inf).sum(), 2.5 + 0.125),
    "curved": (lambda x: 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2 + 1, 1),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    fun, optimum = CLOSED_FORMS[name]
    for x0 in (np.zeros(4), np.array([-5.0, 7, 0.1, 30])):
        sol = mx.solve(fun, x0)
        assert sol.success, sol.message
        assert sol.value == pytest.approx(optimum, abs=1e-7)
        assert sol.value == pytest.approx(float(fun(sol.x)), abs=1e-14)


@pytest.mark.parametrize("fun", [lambda x: norm(x, 1), lambda x: norm(x - 1, 1) - x.sum() / 2 + 2])
def test_an_optimum_of_zero(fun):
    sol = mx.solve(fun, TARGET)
    assert sol.success and abs(sol.value) < 1e-12


@pytest.mark.parametrize(("of_x", "of_f"), [(1e-9, 1), (1e7, 1e-12), (1e-4, 1e10)])
def test_units_do_not_matter(of_x, of_f):
    fun = lambda x, of_x, of_f: of_f * lasso(x / of_x, TARGET, 1)
    sol = mx.solve(fun, np.zeros(4), args=(float(of_x), float(of_f)))
    assert sol.success
    np.testing.assert_allclose(sol.x / of_x, shrunk(TARGET, 1), atol=1e-4)


def test_float32():
    sol = mx.solve(lasso, np.zeros(4, np.float32), args=(TARGET.astype(np.float32), 1.0))
    assert sol.success and sol.x.dtype == np.float32
    assert sol.value == pytest.approx(4.145, rel=1e-4)


def test_a_constraint_with_kinks_and_its_multiplier():
    sol = mx.solve(near, np.zeros(4), ineq=lambda x: norm(x, 1) - 3)
    assert sol.success and norm(sol.x, 1) <= 3 + 1e-7
    np.testing.assert_allclose(sol.x, shrunk(TARGET, 1), atol=1e-6)
    assert sol.multipliers.ineq == pytest.approx(1, abs=1e-6)


def test_a_constraint_without_an_inside():
    sol = mx.solve(near, np.ones(4), ineq=lambda x: relu(x).sum())
    assert sol.success and sol.value == pytest.approx((9 + 0.25) / 2, rel=1e-6)


def test_failures_keep_their_status():
    impossible = mx.solve(near, np.ones(4), ineq=lambda x: norm(x, 1) + 1)
    assert impossible.status == mx.Status.INFEASIBLE
    assert mx.solve(lambda x: norm(x, 1) - 2 * x[0], np.ones(4)).status == mx.Status.UNBOUNDED


def test_cvar_agrees_with_its_linear_program():
    returns = 0.01 * np.random.default_rng(0).standard_t(5, (400, 6)) + 0.001
    rows = sparse.hstack([-returns, -np.ones((400, 1)), -sparse.eye(400)])
    cost, total = np.r_[np.zeros(6), 1, np.full(400, 1 / 20)], np.r_[np.ones(6), np.zeros(401)]
    bounds = [(0, None)] * 6 + [(None, None)] + [(0, None)] * 400
    optimum = lowest(cost, rows, np.zeros(400), bounds, A_eq=total[None], b_eq=[1])
    cvar = lambda w: lax.top_k(-returns @ w, 20)[0].mean()
    sol = mx.solve(cvar, np.ones(6) / 6, eq=lambda w: w.sum() - 1, bounds=(0, None))
    assert sol.success and sol.value == pytest.approx(optimum, rel=1e-7)


def test_roundness_agrees_with_its_epigraph():
    rng, angles = np.random.default_rng(2), np.linspace(0, 5, 40)
    points = np.c_[np.cos(angles), np.sin(angles)] * rng.uniform(0.97, 1.03, (40, 1)) + [2, 1]
    radii = lambda centre: np.linalg.norm(points - centre, axis=1)
    between = {"type": "ineq", "fun": lambda v: np.r_[v[2] - radii(v[:2]), radii(v[:2]) - v[3]]}
    by_hand = minimize(lambda v: v[2] - v[3], [2, 1, 2, 0], constraints=between, tol=1e-12)
    sol = mx.solve(lambda centre: jnp.ptp(norm(points - centre[None], axis=1)), points.mean(axis=0))
    assert sol.success and sol.value == pytest.approx(by_hand.fun, rel=1e-7)


def test_a_weight_of_the_wrong_sign_changes_no_answer():
    sol = mx.solve(lasso, TARGET, args=(TARGET, -0.1))
    assert sol.success
    np.testing.assert_allclose(sol.x, TARGET + 0.1 * np.sign(TARGET), atol=1e-4)


def test_no_success_where_a_falling_kink_meets_a_rising_one():
    # Zero is a minimum of the smoothed kinks, but on its left F falls, as 0.1 x + x^2 does.
    fun = lambda x, w: jnp.abs(x) - x / 2 + w * relu(-x) + x * x + 1
    for x0 in (0.0, 1e-9, 1e-3, 0.5, 20.0):
        sol = mx.solve(fun, x0, args=(-1.6,))
        assert not sol.success or sol.value == pytest.approx(0.9975)


def test_a_warm_start_saves_steps():
    rng = np.random.default_rng(3)
    basis, y = rng.normal(size=(200, 8)), rng.normal(size=200)
    solve = partial(mx.solve, lambda c, y: norm(basis @ c - y, 1), np.zeros(8))
    moved = y + 1e-4 * rng.normal(size=200)
    cold, warm = solve(args=(moved,)), solve(args=(moved,), warm_start=solve(args=(y,)))
    assert warm.success and warm.steps < cold.steps
    assert warm.value == pytest.approx(least_absolute_error(basis, moved), rel=1e-7)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def solved(price):
        sol = mx.solve(lasso, jnp.zeros(4), args=(TARGET, price))
        return jnp.append(sol.x, sol.value)

    prices = np.array([0.1, 1.0, 2.5])
    found, slopes = jax.jit(jax.vmap(lambda p: jax.jvp(solved, (p,), (1.0,))))(prices)
    x = shrunk(TARGET, prices[:, None])
    np.testing.assert_allclose(found[:, :4], x, atol=1e-6)
    np.testing.assert_allclose(slopes, np.c_[-np.sign(x), np.abs(x).sum(axis=1)], atol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_peak_is_its_multipliers():
    value = lambda data: mx.solve(lambda x: jnp.abs(x - data).max(), 0.0).value
    np.testing.assert_allclose(jax.grad(value)(DATA), [0, -0.5, 0, 0, 0.5, 0, 0], atol=1e-6)


def test_kinks_within_and_beside_a_band():
    # The sum of the two sizes is largest at an end of the band, where it is |a - 1| + |b| + |a|.
    fun = lambda x, t: jnp.abs(x[0] - t) + jnp.abs(x[1] * t) + jnp.abs(x[0]) / 2 + (x[1] - 0.3) ** 2
    sol = mx.solve(mx.over(fun, 0.0, 1.0), np.ones(2), ineq=lambda x: norm(x, 1) - 0.25)
    assert sol.success and sol.value == pytest.approx(0.75 + 0.125 + 0.09, rel=1e-6)


def test_many_components_with_kinks():
    t = np.linspace(-1, 1, 3001)
    sol = mx.solve(lambda x: (x[0] - t) ** 2 + 3 * jnp.abs(x[0] - 0.25), np.zeros(1))
    assert sol.success and sol.value == pytest.approx(1.25**2)


def test_kinks_around_eigenvalues():
    matrix = lambda x: jnp.array([[2 + x[0], x[1]], [x[1], 2 - x[0]]])
    fun = lambda x: jnp.linalg.eigvalsh(matrix(x))[-1] + jnp.abs(x - 1).sum() / 2
    sol = mx.solve(fun, np.array([3.0, -2]))
    assert sol.success and sol.value == pytest.approx(3)


@pytest.mark.slow
def test_a_peak_charge_stays_sparse(capsys):
    n = 336
    load, price = 2 + np.sin(np.arange(n) / 3.8) + np.sin(np.arange(n) ** 2.0) / 3, np.ones(n)
    price[::5] = 1.4
    drawn = lambda stored: load + jnp.diff(stored, prepend=0.0)
    bill = lambda s: price @ drawn(s) + 30 * drawn(s).max() + norm(drawn(s) - load, 1) / 20
    sol = mx.solve(bill, np.zeros(n), bounds=(0, 4), verbose=True)
    flows, eye, ones = sparse.eye(n) - sparse.eye(n, k=-1), sparse.eye(n), np.ones((n, 1))
    rows = sparse.block_array([[flows, -eye, None], [-flows, -eye, None], [flows, None, -ones]])
    cost, bounds = np.r_[price @ flows, np.full(n, 0.05), 30], [(0, 4)] * n + [(0, None)] * (n + 1)
    optimum = price @ load + lowest(cost, rows, np.r_[np.zeros(2 * n), -load], bounds)
    assert sol.success and sol.value == pytest.approx(optimum, rel=1e-7)
    assert "banded" in capsys.readouterr().out


@pytest.mark.slow
def test_total_variation_of_a_long_step():
    # Each half moves towards the other by the price over its length.
    y = np.repeat([0.0, 1.0], 10_000)
    sol = mx.solve(lambda x: jnp.sum((x - y) ** 2) / 2 + 100 * norm(jnp.diff(x), 1), 0 * y)
    assert sol.success
    np.testing.assert_allclose(sol.x, np.repeat([0.01, 0.99], 10_000), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 212))
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # at a tolerance of 1e-9
def test_generated_compositions_agree_with_cvxpy(seed):
    problem = compositions.composition(seed)
    fun, ineq = (f and partial(f, compositions.JAX) for f in (problem.fun, problem.ineq))
    for case in range(3):
        data = problem.draw(np.random.default_rng([seed, case]))
        sol = mx.solve(fun, np.zeros(problem.n), args=(data,), ineq=ineq)
        assert sol.success, problem.description
        assert sol.value == pytest.approx(compositions.by_cvxpy(problem, data), rel=1e-6)


IN_THE_BOX = {
    "rectifiers": lambda x: relu(x - 1).sum(),
    "a zero among the entries": lambda x: jnp.append(x - 1, 0).max(),
    "distance from a clip": lambda x: jnp.abs(x - jnp.clip(x, -5, 1)).sum(),
    "logarithm": lambda x: jnp.log1p(relu(x - 1)),
    "norm": lambda x: norm(relu(x - 1)) + relu(x[0] - 9),
}


@pytest.mark.parametrize("name", IN_THE_BOX)
def test_a_constraint_that_is_zero_wherever_it_holds(name):
    for target, optimum in [(TARGET / 4, 1), (TARGET, 1 + 2)]:
        fun = lambda x, target: 1 + jnp.sum((x - target) ** 2) / 2
        sol = mx.solve(fun, np.zeros(4), args=(target,), ineq=lambda x, _: IN_THE_BOX[name](x))
        assert sol.success and sol.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("fun", [lambda x, w: relu(x - 1).sum(), lambda x, w: w @ relu(x - 1)])
def test_a_hinge_that_comes_to_rest_at_zero(fun):
    sol = mx.solve(fun, TARGET, args=(np.ones(4),))
    assert sol.success and sol.value == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_least_number_as_a_mask(dtype):
    target, least = TARGET.astype(dtype), np.finfo(dtype).min
    fun = lambda x: jnp.sum((x - target) ** 2) / 2 + jnp.where(target < 1, x, least).max() + 1
    sol = mx.solve(fun, np.zeros(4, dtype))
    assert sol.success and sol.value == pytest.approx(1.0225, rel=1e-4)


def test_a_circle_that_holds_all_the_others():
    centres, radii = np.array([[1.0, 2], [0, 2], [2, 3]]), np.array([5, 1, 2])
    sol = mx.solve(lambda x: norm(centres - x[None], axis=1) + radii, np.zeros(2))
    assert sol.success and sol.value == pytest.approx(5)


def test_a_large_penalty_that_is_idle_costs_few_steps():
    sol = mx.solve(lambda x: 1 + near(x) + 1e14 * relu(x - 5).sum(), np.zeros(4))
    assert sol.success and sol.value == pytest.approx(1) and sol.steps < 30
