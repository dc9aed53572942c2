"""For the safeguards of the default method, problems that fail or crawl without them.

docs/methods/interior-point.md says which test answers for which safeguard.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx

CB2 = mx.problems.get("cb2")


def uniform(low, high, *shape):
    return np.random.default_rng(0).uniform(low, high, shape)


def solved(fun, starts, optimum, **options):
    sols = jax.vmap(lambda x0: mx.solve(fun, x0, **options))(np.array(starts, float))
    np.testing.assert_array_equal(sols.status, mx.Status.CONVERGED)
    np.testing.assert_allclose(sols.value, optimum, rtol=1e-6, atol=1e-12)
    return sols


@pytest.mark.slow
def test_a_double_exponential():
    fun = lambda x: jnp.array([jnp.exp(jnp.exp(x)) - jnp.e, -x]) + 1
    assert solved(fun, [-50, -3, 4, 5, 6, -1e6], 1).steps.mean() < 20


@pytest.mark.slow
def test_starts_of_any_size():
    starts = [(1e4, 1e4), (1e8, -3), (0, 600), (1e-200, 1e-200), (1e30, 1e30), (-300, 200)]
    solved(CB2.fun, starts, CB2.optimum, ineq=lambda x: -x[0] - 5)


@pytest.mark.slow
def test_variables_of_idle_components_stay_near():
    fun = lambda x: jnp.array([x[0] ** 2, (x[0] - 2) ** 2, -jnp.exp(x[1]), -(x[2] ** 2)])
    sols = solved(fun, uniform(-3, 3, 30, 3), 1)
    assert np.abs(sols.x).max() < 50
    assert sols.steps.mean() < 8.5


@pytest.mark.slow
def test_a_feasible_start_is_not_pushed_onto_a_plateau():
    t = np.array([0, 2, 4, 8, 14, 22, 34.0])
    curve = lambda p: p[0] + (0.49 - p[0]) * jnp.exp(-p[1] * t)
    misfit = lambda p: jnp.sum((curve(p) - curve([0.42, 1.3])) ** 2) + 1e-4
    starts = np.array([[0.4, 2]]) + np.array([[0.06, 5]]) * uniform(0, 1, 30, 2)
    options = {"ineq": lambda p: 0.09 + p[0] * p[1] - 0.49 * p[1], "bounds": ([0.4, -4], None)}
    solved(misfit, starts, 1e-4, **options)


@pytest.mark.slow
def test_a_saddle_beside_a_stiff_variable():
    fun = lambda x: 1 + 1e12 * (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2
    assert solved(fun, np.c_[uniform(-4, 4, 20), np.zeros(20)], 1).steps.mean() < 32


@pytest.mark.slow
def test_a_start_without_slope_or_curvature():
    solved(lambda x: jnp.sum(x**6 - x**4), np.zeros((1, 2)), -8 / 27)


@pytest.mark.slow
def test_a_thermistor_from_a_far_start():
    t = np.arange(50, 130, 5.0)
    curve = lambda p: p[0] * jnp.exp(p[1] / (t + p[2]))
    y = curve([0.0056, 6181, 345]) + 2 * (-1) ** np.arange(t.size)
    # The path is chaotic, so the result must not hang on the last digits of the start.
    starts = np.array([[2, 4e5, 2.5e4]]) * (1 + np.r_[0, np.logspace(-13, -3, 19)][:, None])
    solved(lambda p: curve(p) - y, starts, 2, absolute=True)


@pytest.mark.parametrize(
    ("model", "t", "best", "x0"),
    [
        (
            lambda p, t: p[0] * t ** p[1] * jnp.exp(-p[2] / t),
            (300, 400),
            [1e3, 1.5, 5e3],
            [1, 1, 1e3],
        ),
        (lambda p, t: p[0] * (t + p[1]) ** p[2], (1, 3), [500, 8, -2.5], [1, 1, -1]),
        (
            lambda p, t: p[0] * jnp.exp(p[1] * t + p[2] * t**2),
            (10, 12),
            [1e-3, 1.2, -0.04],
            [1, 0, 0],
        ),
    ],
    ids=["a rate of reaction", "a shifted power", "the flank of a bell"],
)
def test_curved_valleys_take_tens_of_steps(model, t, best, x0):
    t = np.linspace(*t, 21)
    noise = 1e-4 * np.max(exact := np.asarray(model(np.array(best), t)))
    y = exact + noise * (-1) ** np.arange(t.size)
    sol = mx.solve(lambda p: model(p, t) - y, x0, absolute=True)
    assert sol.success and sol.value == pytest.approx(noise, rel=1e-6)
    assert sol.steps < 100


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "least", "most"), [(np.float64, -20, 10), (np.float32, -8, 4)])
def test_peaks_of_any_height_from_a_start_of_one(dtype, least, most):
    u, heights = np.linspace(0, 1, 61, dtype=dtype), np.logspace(least, most, 16, dtype=dtype)
    bell = lambda p: p[0] * jnp.exp(-(((u - p[1]) / p[2]) ** 2))
    shape = bell([1, 0.5, 0.1]) + (0.01 * (-1) ** np.arange(u.size)).astype(dtype)
    x0 = np.array([1, 0.45, 0.15], dtype)
    sols = jax.vmap(lambda h: mx.solve(lambda p: bell(p) - h * shape, x0, absolute=True))(heights)
    np.testing.assert_array_equal(sols.status, mx.Status.CONVERGED)
    np.testing.assert_allclose(sols.value, 0.01 * heights, rtol=1e-3)


@pytest.mark.slow
def test_an_exponential_constraint_from_perturbed_starts():
    problem = mx.problems.get("tfi1")
    starts = problem.x0[None] * uniform(0.5, 1.5, 60, 3)
    assert solved(problem.fun, starts, problem.optimum, **problem.options).steps.mean() < 20


@pytest.mark.slow
def test_an_idle_component_that_falls_ever_faster():
    fun = lambda x: jnp.array([x[0] ** 2, (x[0] - 2) ** 2, -jnp.exp(x[1])])
    sols = jax.vmap(lambda x0: mx.solve(fun, x0))(uniform(-3, 30, 200, 2))
    np.testing.assert_allclose(sols.value[sols.success], 1, rtol=1e-6)
    assert np.mean(sols.success) > 0.9


@pytest.mark.slow
def test_an_inflection_of_the_violation_is_mostly_passed():
    starts = np.c_[uniform(-0.4, -0.1, 2000), np.ones(2000)]
    solve = lambda x0: mx.solve(lambda x: x[0] + x[1] ** 2, x0, ineq=lambda x: 1 - x[0] ** 9)
    sols = jax.vmap(solve)(starts)
    np.testing.assert_allclose(sols.value[sols.success], 1, rtol=1e-6)
    assert np.mean(sols.success) > 2 / 3
