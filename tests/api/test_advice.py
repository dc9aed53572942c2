"""Each test meets a refusal or a failure, and then does what its message says."""

import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import minimaxix as mx
from tests.terms.test_pairs import P, problem


def methods_in(text):
    return [getattr(mx, name)() for name in re.findall(r"mx\.([A-Z]\w+)\(\)", text)]


def line_error(c, t):
    return c[0] + c[1] * t - t**2


def test_numpy_in_a_band():
    fun, lower, upper = lambda c, t: line_error(c, np.sqrt(t)), 0, 1
    with pytest.raises(TypeError) as refusal:
        mx.solve(mx.over(fun, lower, upper), [0, 0], absolute=True)
    advised = re.search(r"write (mx\.over.*)\.", str(refusal.value))[1]
    band = eval(advised, {"mx": mx, "fun": fun, "lower": lower, "upper": upper})
    sol = mx.solve(band, [0, 0], absolute=True)
    assert sol.success
    assert_allclose(sol.value, 1 / 8, rtol=1e-7)


def test_eigvals_beside_a_band():
    # The eigenvalues are c[1] - 1/2 +- i. With that slope, the best line misses t^2 by 9/32.
    poles = lambda c: jnp.linalg.eigvals(jnp.array([[c[1] - 0.5, 1], [-1, c[1] - 0.5]])).real
    given = {"fun": mx.over(line_error, 0, 1), "x0": [0, 0], "ineq": poles, "absolute": True}
    with pytest.raises(NotImplementedError) as refusal:
        mx.solve(**given, method=mx.InteriorPoint())
    (advised,) = methods_in(" ".join(refusal.value.__notes__))
    for method in (advised, None):
        sol = mx.solve(**given, method=method)
        assert sol.success
        assert_allclose(sol.value, 9 / 32, rtol=1e-7)


def test_a_black_box_in_a_band_under_a_method_that_needs_derivatives():
    band = mx.over(mx.black_box(line_error), 0, 1)
    with pytest.raises(ValueError, match="black box") as refusal:
        mx.solve(band, [0, 0], absolute=True, method=mx.InteriorPoint())
    (advised,) = methods_in(str(refusal.value))
    assert_allclose(mx.solve(band, [0, 0], absolute=True, method=advised).value, 1 / 8, rtol=1e-7)


def test_a_dense_method_on_a_large_sparse_problem():
    chain, x0 = lambda x: jnp.diff(x, prepend=0.0, append=1.0), np.zeros(11_999)
    with pytest.raises(ValueError, match="dense") as refusal:
        mx.solve(chain, x0, method=mx.QPFree())
    sol = mx.solve(chain, x0, method=methods_in(str(refusal.value))[0])
    assert_allclose(sol.value, 1 / 12_000, rtol=1e-7)


def spread(x):
    return jnp.linalg.eigvalsh(jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]))[1] + 0.3 * x[0]


def test_eigenvalues_that_meet():
    failed = mx.solve(spread, [2.0, 1.0], method=mx.QPFree(), max_steps=200)
    (advised,) = methods_in(failed.message)
    sol = mx.solve(spread, [2.0, 1.0], method=advised)
    assert sol.success and not failed.success
    assert_allclose(sol.value, 1, rtol=1e-7)


def test_eigenvalues_that_meet_beside_a_black_box():
    given = problem("black box", "spectrum")
    given["x0"] = given["x0"] | {"b": np.array([3.0, -1.0])}  # from some starts it succeeds
    failed, (box, values) = mx.solve(**given), given.pop("fun")
    advised = re.search(r"return (jax.*), which", failed.message)[1]
    rounded = lambda *given: eval(advised, {"jax": jax, "values": values(*given), "width": 1e-3})
    sol = mx.solve([box, rounded], **given)
    assert sol.success and not failed.success
    assert_allclose(sol.value, np.exp(P / 2), rtol=1e-3)


def test_the_default_method_does_not_advise_itself_for_eigenvalues_in_a_loop():
    failed = mx.solve(lambda x: jax.lax.map(spread, x[None]), [2.0, 1.0], max_steps=100)
    assert "outside any loop" in failed.message and not methods_in(failed.message)


@pytest.mark.parametrize("leaves", [False, True])
def test_only_a_method_that_stays_on_saddles_is_advised_to_change(leaves):
    @dataclass(frozen=True)
    class Still(mx.Method):
        leaves_saddles = leaves

        def init(self, flat, x):
            return x

        def step(self, flat, x):
            return x, self.Report(x, flat.rows(x), jnp.ones(1), stalled=True)

    well = lambda x: (x**2 - 1) ** 2
    advised = methods_in(mx.solve(well, 0.0, method=Still()).message)
    assert len(advised) == (not leaves)
    assert all(mx.solve(well, 0.0, method=method).value < 1e-12 for method in advised)


@pytest.mark.parametrize(
    ("result", "cure"),
    [
        (lambda Report, x, rows: Report(x, rows, rows), "the pair"),
        (lambda Report, x, rows: ((x, x), Report(x, rows, rows)), "the one from init"),
        (lambda Report, x, rows: (x[:1], Report(x, rows, rows)), "the one from init"),
        (lambda Report, x, rows: (x, Report(x[None], rows, rows)), r"x is flat.*\(2,\)"),
        (lambda Report, x, rows: (x, Report(x, rows, rows[:2])), r"multipliers.*\(4,\)"),
    ],
)
def test_what_a_method_returns_is_checked(result, cure):
    @dataclass(frozen=True)
    class Faulty(mx.Method):
        def init(self, flat, x):
            return x

        def step(self, flat, x):
            return result(self.Report, x, flat.rows(x))

    with pytest.raises(TypeError, match=f"Faulty.step must return .*{cure}"):
        mx.solve(lambda x: x, [1.0, 2.0], absolute=True, method=Faulty())
