"""The interface of `solve`: what it takes, what it returns, and when it compiles."""

import subprocess
import sys
from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import minimaxix as mx
from minimaxix import Status

CB2 = mx.problems.get("cb2")


def test_every_field_against_a_closed_form():
    """Level with 2a = -b on a + b + c = 1, while c and d press on their limits."""
    sol = mx.solve(
        lambda x: {"pair": jnp.array([2 * x["a"], -x["b"]]) + x["d"][0], "low": x["d"][1] - 50},
        {"a": 0.0, "b": 0.0, "c": 0.0, "d": np.array([5.0, 5.0])},
        ineq=lambda x: (x["c"] - 2, x["a"] - 40),
        eq=lambda x: x["a"] - x["b"] + x["c"] - 5,
        bounds=({"a": None, "b": None, "c": None, "d": 1}, None),
    )
    close = lambda actual, wanted: chex.assert_trees_all_close(actual, wanted, atol=1e-6)
    assert sol.success
    close((sol.x["a"], sol.x["b"], sol.x["c"], sol.x["d"][0]), (1.0, -2.0, 2.0, 1.0))
    close((sol.value, sol.violation, sol.components["pair"]), (3.0, 0.0, np.array([3.0, 3.0])))
    close(sol.multipliers.components, {"pair": np.array([1 / 3, 2 / 3]), "low": 0.0})
    close((sol.multipliers.ineq, sol.multipliers.eq), ((2 / 3, 0.0), -2 / 3))
    close(sol.multipliers.lower, {"a": 0.0, "b": 0.0, "c": 0.0, "d": np.array([1.0, 0.0])})
    close(sol.multipliers.upper["d"], np.zeros(2))
    assert sol.active["pair"].all()
    assert not sol.active["low"]
    assert sol.kkt_error <= 1e-8
    assert sol.history is None


def test_absolute_gives_the_chebyshev_polynomial():
    t = np.cos(np.linspace(0, np.pi, 13))
    sol = mx.solve(lambda c: t**3 - jnp.polyval(c, t), np.zeros(3), absolute=True)
    np.testing.assert_allclose(sol.x, [0, 0.75, 0], atol=1e-7)
    np.testing.assert_array_equal(np.flatnonzero(sol.active), [0, 4, 8, 12])
    weights = sol.multipliers.components[::4]
    np.testing.assert_allclose(weights, np.array([1, -2, 2, -1]) / 6, atol=1e-6)


def test_a_mask_and_a_list_of_functions():
    fun = [lambda x: x - 4, lambda x: x - 10, lambda x: x - 1]
    sol = mx.solve(fun, 0, absolute=[True, False, False])
    np.testing.assert_allclose([sol.x, sol.value], [2.5, 1.5], atol=1e-7)
    np.testing.assert_allclose(sol.components, [-1.5, -7.5, 1.5], atol=1e-7)


@pytest.mark.parametrize(
    ("x0", "shape", "dtype"),
    [
        (3, (), "float64"),
        ([1, 2], (2,), "float64"),
        (np.array([1, 2]), (2,), "float64"),
        ([[1, 2.5], [3, 4]], (2, 2), "float64"),
        (np.ones(2, np.float32), (2,), "float32"),
    ],
)
def test_x0_sets_shape_and_precision(x0, shape, dtype):
    sol = mx.solve(lambda x: [x**2, (x - np.float64(2)) ** 2], x0)
    assert (sol.x.shape, sol.x.dtype, sol.value.dtype) == (shape, dtype, dtype)
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, atol=1e-4)


def test_64_bit_mode_off():
    with jax.enable_x64(False):
        sol = mx.solve(CB2.fun, CB2.x0)
        assert sol.success
        assert sol.value.dtype == np.float32
        assert float(sol.value) == pytest.approx(CB2.optimum, rel=1e-4)


def test_one_argument_and_scipys_bounds_have_their_obvious_meaning():
    sol = mx.solve(lambda x, p: (x - p) ** 2, np.zeros(2), args=3.0, bounds=Bounds(-1, 1))
    np.testing.assert_allclose(sol.x, 1, atol=1e-6)


def test_an_integer_in_args_may_be_a_size():
    assert mx.solve(lambda x, n: (x - jnp.arange(n)) ** 2, 0.0, args=(5,)).x == pytest.approx(2)


def test_no_evaluation_crosses_a_bound():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return CB2.fun(x)

    lower, upper = np.array([1.5, -1]), np.array([2, 0.25])
    for x0 in ([-9, 9], lower, upper):
        sol = mx.solve(
            fun, np.array(x0, float), bounds=(lower, upper), eq=lambda x: x[0] - 7 * x[1]
        )
        assert sol.success
    jax.effects_barrier()
    assert len(seen) > 20
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def test_functions_with_one_mode_of_differentiation():
    def looped_square(x):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] ** 2), (0, x))[1]

    square = jax.custom_vjp(looped_square)  # as in an ODE solver
    square.defvjp(lambda x: (square(x), x), lambda x, cotangent: (2 * x * cotangent,))

    for power in (square, looped_square):
        sol = mx.solve(lambda x, power=power: power(x - np.array([0, 2])), 5.0)
        assert sol.success
        assert sol.x == pytest.approx(1, abs=1e-6)


def test_a_failure_returns_the_best_point_of_its_history():
    spiral = mx.problems.get("spiral")
    sol = mx.solve(spiral.fun, spiral.x0, max_steps=12, history=True)
    assert (sol.status, sol.steps) == (Status.MAX_STEPS, 12)
    assert "Raise max_steps" in repr(sol)
    assert sol.value == sol.history.value.min()
    np.testing.assert_array_equal(sol.x, sol.history.x[sol.history.value.argmin()])
    np.testing.assert_allclose(sol.history.value, jax.vmap(spiral.fun)(sol.history.x).max(axis=1))


@pytest.mark.slow
def test_verbose_prints_the_history_under_jit(capsys):
    sol = jax.jit(lambda x0: mx.solve(CB2.fun, x0, history=True, verbose=True))(CB2.x0)
    jax.effects_barrier()
    header, *lines = capsys.readouterr().out.splitlines()
    assert {len(line) for line in lines} == {len(header)}
    printed = np.array([line.split() for line in lines], float)
    np.testing.assert_array_equal(printed[:, 0], np.arange(sol.steps + 1))
    np.testing.assert_allclose(printed[:, 1], sol.history.value[: sol.steps + 1], rtol=1e-8)
    assert np.isnan(sol.history.value[sol.steps + 1 :]).all()
    assert "CONVERGED" in repr(sol)
    assert "1.952224" in repr(sol)


VERBOSE_SCRIPT = """
import jax, numpy as np, minimaxix as mx
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("starts",))
with jax.enable_x64(True):
    options = {"method": mx.QuasiNewton(), "verbose": True, "max_steps": 0}
    mx.multistart(lambda x: x**2 + 1 / 3, np.array([1.0, 2]), mesh=mesh, **options)
jax.effects_barrier()
"""


@pytest.mark.slow
def test_verbose_on_several_devices_prints_every_digit_within_enable_x64():
    printed = subprocess.check_output([sys.executable, "-c", VERBOSE_SCRIPT], text=True)
    assert "1.333333333e+00" in printed and "4.333333333e+00" in printed


@dataclass(frozen=True)
class Counted(mx.InteriorPoint):
    """The default method, which logs each time that the solver is traced."""

    def init(self, problem, x):
        TRACES.append(problem.n)
        return super().init(problem, x)


TRACES = []


def test_new_values_and_fresh_lambdas_do_not_compile_again():
    TRACES.clear()
    for x0, p in [
        (1.0, 2.0),
        (5, np.float64(4)),
        (np.float64(-1), 6.0),
        (jnp.array(2.0), jnp.array(8.0)),
    ]:
        data = np.array([0, p])
        sol = mx.solve(lambda x, p, d=data: (x - d - p) ** 2, x0, args=(p,), method=Counted())
        assert sol.x == pytest.approx(1.5 * float(p), abs=1e-6)
    assert len(TRACES) == 1


def test_a_changed_closure_gives_the_new_answer():
    shift, data = 0.0, np.array([0.0, 2.0])
    fun = lambda x: (x - shift - data) ** 2
    assert mx.solve(fun, 5.0).x == pytest.approx(1, abs=1e-6)
    shift = 3.0
    assert mx.solve(fun, 5.0).x == pytest.approx(4, abs=1e-6)
    data[1] = 6
    assert mx.solve(fun, 5.0).x == pytest.approx(6, abs=1e-6)


def test_a_method_of_ones_own_is_judged_by_the_shared_check():
    @dataclass(frozen=True)
    class Descent(mx.Method):
        rate: float

        def init(self, problem, x):
            return x

        def step(self, problem, x):
            weights = jnp.ones(1)
            report = self.Report(x, problem.rows(x), weights)
            return x - self.rate * problem.gradient(x, weights), report

    fun = lambda x: (x - 3) ** 2 + 1
    assert mx.solve(fun, 0.0, method=Descent(0.3)).x == pytest.approx(3, abs=1e-6)
    assert mx.solve(fun, 0.0, method=Descent(0.0)).status == Status.STALLED
