"""`InteriorPoint(bandwidth=b)`: its factorisation, its derivatives of chains, and whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import minimaxix as mx
from minimaxix._api.task import prepare
from minimaxix._kkt.declared import Declared
from minimaxix._linalg.banded import BandedFactor
from minimaxix._tracing.program import Layout


def chain(bandwidth):
    return mx.InteriorPoint(bandwidth=bandwidth)


def flat_problem(fun, x, **options):
    return prepare(fun, Layout.of(x), x.dtype, **options).problem(x)[0]


@jax.jit
def factor_and_solve(matrix, rows, right):
    band = jnp.stack([jnp.pad(jnp.diagonal(matrix, k), (0, k)) for k in range(3)])
    factor = BandedFactor.of(band, rows)
    return factor.is_valid, factor.solve(right)


def test_the_factor_is_valid_exactly_when_the_whole_matrix_is_positive_definite():
    rng, n, seen = np.random.default_rng(0), 12, set()
    for _ in range(200):
        upper = np.triu(np.tril(rng.normal(size=(n, n)), 2))
        band = upper + upper.T + 4 * np.eye(n)
        rows, right = 3 * rng.normal(size=(2, n)), rng.normal(size=n)
        whole = band + rows.T @ rows
        is_valid, solution = factor_and_solve(band, rows, right)
        assert is_valid == (np.linalg.eigvalsh(whole)[0] > 0)
        if is_valid:
            assert_allclose(whole @ solution, right, atol=1e-8)
        seen.add((bool(is_valid), bool(np.linalg.eigvalsh(band)[0] > 0)))
    assert seen == {(True, True), (True, False), (False, False)}


@pytest.mark.parametrize("corner", [[[1e-30, 0], [0, 1]], [[0, 1], [1, 0]]], ids=["idle", "zero"])
def test_dense_rows_make_up_for_a_pivot_that_vanishes(corner):
    rng, band = np.random.default_rng(0), np.eye(12)
    band[:2, :2] = corner
    rows, right = 0.1 * rng.normal(size=(2, 12)) + 3 * np.eye(2, 12), rng.normal(size=12)
    is_valid, solution = factor_and_solve(band, rows, right)
    assert is_valid
    assert_allclose(solution, np.linalg.solve(band + rows.T @ rows, right), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_are_found_in_any_order_and_where_entries_vanish(dtype):
    rng, n = np.random.default_rng(0), 800
    order = rng.permutation(n - 2)
    x = np.where(rng.random(n) < 0.4, 0, rng.normal(size=n)).astype(dtype)
    x[::7] = 1 + 4 * np.finfo(dtype).eps  # the slope of a component is then mostly rounding
    direction, weights = (jnp.asarray(rng.normal(size=size), dtype) for size in (n, 3 * n))

    @jax.jit
    def products(x):
        problem = flat_problem(
            lambda x: x * x - 2 * x,
            x,
            ineq=lambda x: (x[:-2] * x[2:] + jnp.sin(x[1:-1]) ** 2)[order],
            eq=lambda x: jnp.array([jnp.sum(x**3), x[0] - x[-1]]),
            absolute=np.arange(n) % 2 == 0,
        )
        model = Declared(2).system(problem, x, weights)
        found = model.push(direction), model.pull(weights), model.hessian_product(direction)
        exact = problem.jacobian_product(x, direction), problem.gradient(x, weights)
        return model.is_incomplete, found, (*exact, problem.hessian_product(x, weights, direction))

    too_narrow, found, exact = products(x)
    assert not too_narrow
    for ours, theirs in zip(found, exact, strict=True):
        assert_allclose(ours, theirs, atol=2000 * np.finfo(dtype).eps)


def test_local_rows_with_only_a_reverse_rule():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    @jax.jit
    def product(x):
        problem = flat_problem(lambda x: square(jnp.diff(x)), x)
        return Declared(1).system(problem, x, jnp.ones(49)).push(x)

    x = np.sin(np.arange(50.0))
    assert_allclose(product(x), 2 * np.diff(x) ** 2, atol=1e-12)


def test_any_coupling_beyond_the_band_is_noticed():
    n = 600

    @jax.jit
    def too_narrow(gap, in_row, in_hessian):
        x = jnp.ones(n)
        fun = lambda x: jnp.sum(x**2) + in_hessian * x[5] * x[5 + gap]
        problem = flat_problem(fun, x, ineq=lambda x: x.at[5].add(in_row * x[5 + gap]))
        return Declared(1).system(problem, x, jnp.ones(n + 1)).is_incomplete

    assert not too_narrow(1, 1.0, 1.0)
    for gap in (2, 3, 4, 6, 200, 512):
        for size in (1.0, -1.0, 1e-4):
            assert too_narrow(gap, size, 0.0) and too_narrow(gap, 0.0, size), (gap, size)


def test_a_bandwidth_that_is_too_small_fails_and_says_so():
    # The far entry has no effect on the solution, which is x = 0 and the start.
    fun = lambda x, far: jnp.sum(x**2) + far * x[0] * x[9]
    good, bad = (mx.solve(fun, jnp.zeros(40), args=(far,), method=chain(0)) for far in (0.0, 1.0))
    assert good.success
    assert bad.status == mx.Status.STALLED and "Raise bandwidth" in bad.message


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("jian_p7", np.float64), ("jian_p11", np.float32)])
def test_long_chains_with_sums_and_with_local_components(name, dtype):
    problem = mx.problems.get(name, 3000)
    sol = mx.solve(problem.fun, problem.x0.astype(dtype), method=chain(1), **problem.options)
    assert sol.success and sol.steps < 30 and sol.x.dtype == dtype
    assert_allclose(sol.value, problem.optimum, rtol=1e-7 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
def test_a_steering_problem_and_its_gradient_match_a_linear_program():
    # States and controls alternate. Keep both small, and move the state from p to 0.1.
    stages = 40

    def dynamics(x, p):
        state, control = x[0::2], x[1::2]
        steps = state[1:] - 0.98 * state[:-1] - control[:-1] / 20
        return jnp.concatenate([steps, jnp.array([state[0] - p, state[-1] - 0.1])])

    n = 2 * stages
    weights = np.tile([0.1, 1], stages)
    lower = np.full(n, -np.inf)
    lower[1:20:2] = -0.1  # the first controls are weak

    def value(p):
        options = {"eq": dynamics, "bounds": (lower, None), "absolute": True, "method": chain(2)}
        sol = mx.solve(lambda x, p: weights * x, jnp.zeros(n), args=(p,), **options)
        return jnp.array([sol.value, sol.x[stages]])

    def expected(p):
        rows, ones = jax.jit(jax.jacobian(dynamics))(np.zeros(n), p), np.ones((n, 1))
        found = linprog(
            np.eye(n + 1)[-1],
            np.block([[np.diag(weights), -ones], [-np.diag(weights), -ones]]),
            np.zeros(2 * n),
            np.pad(rows, ((0, 0), (0, 1))),
            np.append(np.zeros(stages - 1), [p, 0.1]),
            [*((low, None) for low in lower), (None, None)],
        )
        return found.x[[-1, stages]]

    gradient, found = jax.jit(jax.jacrev(lambda p: (value(p),) * 2, has_aux=True))(1.0)
    assert_allclose(found, expected(1.0), atol=1e-7)
    assert_allclose(gradient, (expected(1.001) - expected(0.999)) / 0.002, atol=1e-6)


@pytest.mark.slow
def test_a_derivative_above_the_dense_limit_takes_linear_memory():
    # The Hessian is singular along constants, which only the sums pin down. The two components
    # have equal weights, so x = (1 - p) (t - 1/2) / 2.
    n = 12_000
    t = np.linspace(0, 1, n)

    def point(p):
        def fun(x):
            energies = n * jnp.sum(jnp.diff(jnp.stack([x - t, x + p * t])) ** 2, axis=1)
            return energies + jnp.array([1, -1]) * jnp.mean(x)

        return mx.solve(fun, jnp.zeros(n), method=chain(1)).x

    compiled = jax.jit(lambda p: jax.jvp(point, (p,), (1.0,))).lower(0.5).compile()
    x, derivative = compiled(0.5)
    assert_allclose(x, (t - 0.5) / 4, atol=1e-6)
    assert_allclose(derivative, -(t - 0.5) / 2, atol=1e-6)
    assert compiled.memory_analysis().temp_size_in_bytes < 4000 * n


def test_wrong_settings_are_refused():
    for wrong in (1.5, True, "2"):
        with pytest.raises(TypeError, match="bandwidth must be an integer"):
            chain(wrong)
    for wrong in (-1, 65):
        with pytest.raises(ValueError, match="bandwidth must be from 0"):
            chain(wrong)
    halve = lambda x: lax.while_loop(lambda y: y[0] > 1, lambda y: y / 2, x)
    with pytest.raises(ValueError, match="reverse-mode"):
        mx.solve(halve, jnp.ones(3), method=chain(1))
