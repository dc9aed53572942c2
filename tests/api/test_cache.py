"""The key of a compiled solver covers all that changes the answer, and the cache keeps no data."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reading import rows_at, task_of
from test_released_interface import Descent

import minimaxix as mx
from minimaxix._api.cache import CAPACITY, compiled


def differs_at(order, factor, reverse=False):
    """exp, but for its derivative of this order, which is `factor` times too large."""
    if order == 0:
        return lambda a: factor * jnp.exp(a)
    slope = differs_at(order - 1, factor, reverse)
    if reverse:
        function = jax.custom_vjp(jnp.exp)
        function.defvjp(lambda a: (jnp.exp(a), a), lambda a, change: (slope(a) * change,))
    else:
        function = jax.custom_jvp(jnp.exp)
        function.defjvp(lambda a, change: (jnp.exp(a[0]), slope(a[0]) * change[0]))
    return function


def program_of(fun, depth):
    """The program of `fun(x, a)`, in a call that is differentiated `depth` times in a."""
    found = []

    def call(a):
        found.append(task_of(fun, 1.0, args=(a,)).model.programs[0])
        return a

    for _ in range(depth):
        call = jax.grad(call)
    call(1.0)
    return found[0]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("order", "depth", "of_args"),
    [(1, 0, False), (2, 0, False), (1, 1, True), (2, 1, True), (3, 2, False), (3, 2, True)],
)
def test_the_key_covers_each_rule_that_a_call_can_need(order, depth, of_args, reverse):
    def key(factor):
        rule = differs_at(order, factor, reverse)
        return program_of(lambda x, a: x * rule(a if of_args else x) + a, depth)

    first = key(np.array([1.0]).sum())
    assert first == key(np.array([1.0]).sum())
    assert first != key(np.array([5.0]).sum())


def test_the_key_covers_arrays_in_rules_and_settings_in_functions():
    def with_rule(weights):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, change: (x[0], jnp.sum(weights * change[0])))
        return task_of(function, 1.0).model.programs

    assert with_rule(np.ones(50)) == with_rule(np.ones(50)) != with_rule(np.arange(50.0))

    def with_setting(flag):
        def noisy(x):
            with jax.threefry_partitionable(flag):
                return x + jax.random.bits(jax.random.key(0), 3)

        return task_of(noisy, 1.0).model.programs

    assert with_setting(True) == with_setting(True) != with_setting(False)


def test_a_custom_root_is_keyed_on_its_equation_its_solver_and_its_tangent():
    def key(power=3, steps=30, factor=1.0):
        newton = lambda f, y: jax.lax.fori_loop(0, steps, lambda _, y: y - f(y) / (3 * y**2 + 1), y)
        tangent = lambda g, y: factor * y / g(1.0)
        root = lambda x: jax.lax.custom_root(lambda y: y**power + y - x, x, newton, tangent)
        return task_of(root, 1.0).model.programs

    assert key() == key()
    assert key() not in (key(power=5), key(steps=20), key(factor=2.0))


@pytest.mark.slow
def test_a_changed_rule_changes_the_derivative_of_the_solution():
    def slope(factor):
        rule = differs_at(2, factor)  # x solves exp(x) = a, so its slope is 1 / rule''(x)
        return jax.grad(lambda a: mx.solve(lambda x: rule(x) - a * x, 0.0).x)(1.0)

    np.testing.assert_allclose([slope(1.0), slope(2.0)], [1, 0.5], rtol=1e-6)


@pytest.mark.parametrize(
    "through",
    [
        lambda f: f,
        jax.jit,
        lambda f: lambda x: jax.lax.fori_loop(0, 1, lambda i, y: jax.jit(f)(y), x),
    ],
    ids=["closure", "jit", "jit in a loop"],
)
def test_a_program_holds_no_data(through):
    def program_and_data(value):
        data = jnp.full(100, value)
        fun = through(lambda x: jnp.sum(x * data))
        assert rows_at(fun, 1.0) == 100 * value
        return task_of(fun, 1.0).model.programs, weakref.ref(data)

    (first, data), (second, _) = program_and_data(1.0), program_and_data(2.0)
    gc.collect()
    assert first == second and data() is None


@pytest.mark.slow  # the check collects garbage after every trace
def test_no_tracer_is_kept():
    def values(a):
        fun = lambda x: [jax.jit(lambda x: x - a)(x), jax.nn.softplus(-x * a)]
        return mx.solve(fun, 1.0, method=Descent()).value, mx.multistart(
            fun, np.ones(2), method=Descent()
        ).best.value

    with jax.checking_leaks():
        assert jax.eval_shape(values, 2.0)[0].shape == ()


def evaluate(task, x):
    problem, x = task.problem(x)
    return problem.rows(x)


def test_the_least_recent_solver_is_freed_whatever_the_thread():
    task_for = lambda k: task_of(lambda x: x + float(k), 0.0)
    client = jax.devices()[0].client

    def run(k):
        return float(compiled(evaluate, task := task_for(k))(task, 0.0)[0])

    def executables_after(numbers):
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(run, numbers)) == list(numbers)
        gc.collect()
        return len(client.live_executables())

    full = executables_after(range(CAPACITY))
    solvers = [weakref.ref(compiled(evaluate, task_for(k))) for k in range(CAPACITY)]
    executables_after([0])  # by itself, or a new solver could overtake it
    assert executables_after(range(CAPACITY, CAPACITY + 8)) <= full
    assert [k for k, solver in enumerate(solvers) if solver() is None] == list(range(1, 9))
