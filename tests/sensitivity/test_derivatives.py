"""Derivatives of a solution, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import minimaxix as mx
from minimaxix._kkt.dense import DENSE_LIMIT


def cb2(x, p):
    a, b = x
    return jnp.array([p * (a**2 + b**4), (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def parabolas(x, p):
    """The solution is x = p / 2, with the value p^2 / 4."""
    return jnp.array([x**2, (x - p) ** 2])


def central(function, p, h=1e-4):
    p = np.asarray(p, float)
    steps = h * np.eye(p.size).reshape(-1, *p.shape)
    columns = [(function(p + step) - function(p - step)) / (2 * h) for step in steps]
    return np.stack(columns, axis=-1).reshape(np.shape(columns[0]) + p.shape)


def everything(p):
    """Two components, one by its negative side, an inequality, an equality and two bounds hold."""

    def fun(x):
        bowl = jnp.sum((x - jnp.array([1, 2, 1, 3, -2, 1])) ** 2)
        return jnp.array([p[0] * bowl, -jnp.sum(x**2) - 6 * jnp.exp(p[1] * x[5]), x[0] - 50])

    sol = mx.solve(
        fun,
        jnp.zeros(6),
        ineq=lambda x: jnp.array([x[0] ** 2 + x[1] ** 2 - p[2], x[2] - 40 * p[2]]),
        eq=lambda x: x[2] - p[3] * jnp.sin(x[0]),
        bounds=(jnp.full(6, -jnp.inf).at[4].set(-p[4]), jnp.full(6, 9.0).at[3].set(p[4] ** 2)),
        absolute=np.array([False, True, False]),
        tol=1e-11,
    )
    parts = sol.value, sol.x, sol.components, sol.multipliers
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(parts)]), sol


@pytest.mark.slow
def test_every_output_matches_central_differences_in_both_modes():
    p, solve = jnp.array([1.0, 0.9, 0.8, 0.5, 0.7]), jax.jit(everything)
    sol = solve(p)[1]
    held = sol.multipliers
    assert sol.success and held.components[0] > 0.01 and held.components[1] < -0.01
    assert min(held.ineq[0], abs(held.eq), held.lower[4], held.upper[3]) > 0.01
    both = lambda p: [mode(everything, has_aux=True)(p)[0] for mode in (jax.jacfwd, jax.jacrev)]
    expected = central(lambda p: solve(p)[0], p)
    for jacobian in jax.jit(both)(p):
        assert_allclose(jacobian, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [mx.AdaptiveNCP(), mx.SubFeasible(), mx.GradientProjection(), mx.QPFree(), mx.Smoothing()],
    ids=lambda method: type(method).__name__,
)
def test_other_methods_give_the_same_derivatives(method):
    def result(p, method=None, tol=None):
        sol = mx.solve(cb2, jnp.array([1.0, -0.1]), args=(p,), method=method, tol=tol)
        return jnp.append(sol.x, sol.value)

    derivative = jax.jit(jax.jacfwd(lambda p: result(p, method)))(1.0)
    assert_allclose(derivative, central(lambda p: result(p, tol=1e-11), 1.0), atol=1e-5)
    assert_allclose(derivative[2], 0.8404, atol=5e-5)


@pytest.mark.slow
def test_second_derivatives_under_vmap():
    # The bound holds y at q, which leaves x = p / 2 and F = p^2 / 4 + q^3, with q = p^2.
    def result(p):
        fun = lambda v: parabolas(v[0], jnp.sin(p)) + v[1] ** 3
        sol = mx.solve(fun, jnp.ones(2), bounds=(jnp.array([-jnp.inf, p**2]), None))
        return jnp.array([sol.value, sol.x[0]])

    exact = lambda p: jnp.array([jnp.sin(p) ** 2 / 4 + p**6, jnp.sin(p) / 2])
    p = jnp.linspace(0.6, 1.2, 4)
    found = jax.jit(jax.vmap(jax.hessian(result)))(p)
    assert_allclose(found, jax.vmap(jax.hessian(exact))(p), rtol=1e-5)


@pytest.mark.slow
def test_closed_over_integers_and_no_derivative_in_the_start():
    @jax.jit
    def value(table, x0, index):
        return mx.solve(lambda x: parabolas(x, table[index]), x0).value

    of_table, of_start = jax.grad(value, (0, 1))(jnp.array([1.0, 3.0]), 5.0, 1)
    assert_allclose(of_table, [0, 1.5], atol=1e-7)
    assert of_start == 0


@pytest.mark.slow
def test_gradient_through_a_scan_of_warm_starts():
    def total(path):
        def follow(previous, p):
            sol = mx.solve(parabolas, 0.0, args=(p,), warm_start=previous)
            return sol, sol.x + sol.value

        first = mx.solve(parabolas, 0.0, args=(path[0],))
        return jnp.sum(lax.scan(follow, first, path)[1])

    path = jnp.linspace(2, 2.1, 5)
    assert_allclose(jax.jit(jax.grad(total))(path), 0.5 + path / 2, atol=1e-6)


@pytest.mark.slow
def test_repeats_redundancy_a_fixed_and_a_free_variable():
    # x = p / 2, y = x^2, z = p, and w may be anywhere in [-5, 5].
    def result(p):
        def fun(v):
            pair = parabolas(v[0], p) + v[1] + v[2] ** 2 - v[0] ** 2
            return jnp.concatenate([pair, pair, 2 * pair[:1] - pair[1:] - 1])

        def eq(v):
            h = v[1] - v[0] ** 2
            return jnp.array([h, 2 * h, h * (2 + jnp.sin(v[0]))])

        lower, upper = (jnp.full(4, side).at[2].set(p) for side in (-jnp.inf, jnp.inf))
        ineq = lambda v: jnp.array([v[3] ** 2 - 25, v[3] - 7 * p])
        sol = mx.solve(fun, jnp.ones(4), eq=eq, ineq=ineq, bounds=(lower, upper))
        return jnp.append(sol.x, sol.value)

    derivative = jax.jit(jax.jacrev(result))(3.0)
    assert_allclose(derivative[np.array([0, 1, 2, 4])], [0.5, 1.5, 1, 7.5], atol=1e-5)
    assert abs(derivative[3]) < 100


@pytest.mark.slow
def test_units_do_not_matter():
    def result(p, of_f, of_c, of_x):
        fun = lambda x: of_f * cb2(x[:2] / of_x[:2], p) + of_f * (x[2] / of_x[2] - p) ** 2
        ineq = lambda x: of_c * (jnp.sum(x / of_x) - 2.5 * p)
        sol = mx.solve(fun, of_x * jnp.array([1, 0.5, 0.5]), ineq=ineq, tol=1e-7)
        return jnp.append(sol.x / of_x, sol.value / of_f)

    both = jax.jit(lambda p, *units: jax.jvp(lambda p: result(p, *units), (p,), (1.0,)))
    expected = central(lambda p: both(float(p), 1.0, 1.0, jnp.ones(3))[0], 1.0)
    for of_f, of_c, of_x in [
        (1e8, 1e-8, [1, 1, 1]),
        (1e-8, 1e8, [1, 1, 1]),
        (1.0, 1.0, [1e8, 1, 1e-4]),
        (1e-8, 1.0, [1e8, 1e8, 1e8]),
        (1e8, 1.0, [1e-8, 1e-8, 1e-8]),
    ]:
        assert_allclose(both(1.0, of_f, of_c, jnp.array(of_x, float))[1], expected, atol=1e-5)


@pytest.mark.slow
def test_float32():
    def result(p):
        sol = mx.solve(parabolas, jnp.float32(5), args=(p,), ineq=lambda x, p: x - p / 4)
        return jnp.array([sol.x, sol.value])

    derivative = jax.jit(jax.jacrev(result))(jnp.float32(2))
    assert derivative.dtype == jnp.float32
    assert_allclose(derivative, [1 / 4, 9 / 4], rtol=1e-3)


@pytest.mark.slow
def test_more_active_rows_than_the_system_has_room_for():
    # The best line through p t^2 on [0, 1] is p t - p / 8. Each point is there 400 times.
    t = jnp.repeat(jnp.linspace(0, 1, 9), 400)
    fit = lambda p: mx.solve(lambda c: c[0] + c[1] * t - p * t**2, jnp.zeros(2), absolute=True).x
    assert_allclose(jax.jit(jax.jacrev(fit))(2.0), [-1 / 8, 1], atol=1e-6)


@pytest.mark.slow
def test_a_failure_gives_nan_to_those_who_ask_and_to_nobody_else():
    def solve(p, shift):
        return mx.solve(lambda x: parabolas(x, p) * jnp.sqrt(shift), 1.0)

    shifts = jnp.array([1.0, -1.0])  # the second solve cannot start

    def outputs(p):
        sol = jax.vmap(solve, (None, 0))(p, shifts)
        masked = jnp.sum(jnp.where(sol.success, sol.value + sol.x, 0))
        return jnp.concatenate([sol.value, sol.x, masked[None]])

    modes = jax.jacfwd(outputs), jax.jacrev(outputs), jax.hessian(outputs)
    forward, reverse, second = jax.jit(lambda p: [mode(p) for mode in modes])(3.0)
    for first in (forward, reverse):
        assert_allclose(first, [1.5, np.nan, 0.5, np.nan, 2], atol=1e-6)
    assert_allclose(second, [0.5, np.nan, 0, np.nan, 0.5], atol=1e-6)


@pytest.mark.slow
def test_an_unfinished_solve_gives_nan():
    value = lambda p: mx.solve(cb2, jnp.array([1.0, -0.1]), args=(p,), max_steps=2).value
    found, gradient = jax.value_and_grad(value)(1.0)
    assert np.isfinite(found) and np.isnan(gradient)


def test_the_gradient_of_the_value_needs_no_linear_system():
    solve = lambda p: mx.solve(parabolas, 1.0, args=(p,))
    text = lambda output: jax.jit(jax.grad(lambda p: output(solve(p)))).lower(1.0).as_text()
    loops = lambda program: program.count("stablehlo.while")
    of_the_solve = loops(jax.jit(solve).lower(1.0).as_text())
    assert loops(text(lambda sol: sol.x)) > of_the_solve
    assert loops(text(lambda sol: sol.value)) == of_the_solve


@pytest.mark.slow
def test_above_the_dense_limit_derivatives_need_no_matrix():
    n = DENSE_LIMIT + 1

    def result(p):
        fun = lambda x: jnp.mean(parabolas(x, p), axis=1)
        sol = mx.solve(fun, jnp.zeros(n), method=mx.Smoothing())
        return jnp.array([sol.value, sol.x[0]])

    lowered = jax.jit(jax.jacrev(result)).lower(3.0)
    assert f"{n}x{n}" not in lowered.as_text()
    assert_allclose(lowered.compile()(3.0), [1.5, 0.5], rtol=1e-5)


@pytest.mark.slow
def test_functions_with_only_a_reverse_rule():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    def total(p):
        sol = mx.solve(lambda x: jnp.array([square(x), square(x - p)]), 1.0)
        return sol.value + sol.x

    assert_allclose(jax.jit(jax.grad(total))(3.0), 2, atol=1e-6)


@pytest.mark.slow
def test_optax_trains_a_parameter_through_the_solve():
    # The solution is x = p / 2, so the loss is least at p = 3.
    loss = lambda p: (mx.solve(parabolas, 0.0, args=(p,)).x - 1.5) ** 2
    optimizer = optax.adam(0.1)

    def update(carry, _):
        p, state = carry
        change, state = optimizer.update(jax.grad(loss)(p), state)
        return (optax.apply_updates(p, change), state), None

    start = jnp.array(1.0)
    (p, _), _ = lax.scan(update, (start, optimizer.init(start)), length=300)
    assert_allclose(p, 3, atol=1e-4)
