"""JAX's strict type promotion, and the precision of matrix products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx

METHODS = {
    "InteriorPoint": (mx.InteriorPoint(), "ineq eq bounds"),
    "banded": (mx.InteriorPoint(bandwidth=1), "ineq eq bounds"),
    "Smoothing": (mx.Smoothing(), "bounds"),
    "AdaptiveNCP": (mx.AdaptiveNCP(), "ineq"),
    "SubFeasible": (mx.SubFeasible(), "ineq"),
    "GradientProjection": (mx.GradientProjection(), "ineq"),
    "QPFree": (mx.QPFree(), ""),
}
CONSTRAINTS = {"ineq": lambda x, p: x - 3, "eq": lambda x, p: x[0] - p, "bounds": (-5, [5, None])}
X0 = np.ones(2, np.float32)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"):
        yield


def squares(x, p):
    return (x - p) ** 2


@pytest.mark.parametrize("name", METHODS)
def test_every_method_under_strict_promotion(name, strict):
    method, kinds = METHODS[name]
    options = {kind: CONSTRAINTS[kind] for kind in kinds.split()}
    solve = lambda: mx.solve(squares, X0, args=(2.0,), method=method, absolute=True, **options)
    assert jax.eval_shape(solve).x.dtype == np.float32


def test_the_other_entries_under_strict_promotion(strict):
    def calls(upper, mask):
        options = {"args": (2.0,), "bounds": (0, [upper, 5]), "absolute": mask, "history": True}
        best = mx.multistart(squares, [X0, X0], **options).best
        return mx.solve(squares, [np.float32(1), 2], warm_start=best, **options)

    assert jax.eval_shape(calls, 4, np.array([True, False])).x.dtype == np.float32


def test_compat_under_strict_promotion(strict):
    result = mx.compat.fminimax(lambda x: [x**2, (x - 2) ** 2, 0], 5)
    assert result.x == pytest.approx(1)


@pytest.mark.parametrize("name", ["InteriorPoint", "banded", "Smoothing"])
def test_derivatives_under_strict_promotion(name, strict):
    method, kinds = METHODS[name]
    options = {kind: CONSTRAINTS[kind] for kind in kinds.split()}
    solve = lambda p: mx.solve(squares, X0, args=(p,), method=method, **options).x
    assert jax.eval_shape(jax.jacrev(solve), np.float32(2)).dtype == np.float32


def test_strict_promotion_still_holds_for_the_users_function(strict):
    with pytest.raises(ValueError, match="implicit dtype promotion"):
        mx.solve(lambda x: x * jnp.arange(2), X0)


A = np.arange(49, dtype=np.float32).reshape(7, 7)


@jax.custom_jvp
def forward(x):
    return jnp.sin(A @ x)


forward.defjvp(lambda x, change: (forward(*x), forward(x[0] + 1) * (A @ change[0])))
reverse = jax.custom_vjp(lambda x: jnp.sin(A @ x))
reverse.defvjp(lambda x: (reverse(x), x), lambda x, change: (A.T @ (jnp.cos(A @ x) * change),))


@jax.jit
def plain(x):
    return jnp.convolve(A @ x, A[0], "same")


@pytest.mark.parametrize(
    ("function", "entry"),
    [
        (forward, "solve"),
        (reverse, "solve"),
        (plain, "solve"),
        (plain, "multistart"),
    ],
)
def test_every_product_is_lowered_at_full_precision(function, entry):
    def solution(p):
        fun = lambda x: function(x + p)
        if entry == "solve":
            return mx.solve(fun, A[0]).x
        return mx.multistart(fun, A).best.x

    jax.eval_shape(function, A[0])  # a trace at the default precision must not be reused
    text = jax.jit(jax.grad(lambda p: solution(p)[0])).lower(A[0]).as_text()
    products = [
        line for line in text.splitlines() if "dot_general" in line or "convolution" in line
    ]
    assert any("7x7xf32" in line for line in products)
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_float64_asks_for_no_precision_on_a_cpu_where_that_is_slow(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    basis = np.ones((200 + (backend == "cpu"), 12))  # so that no solver is shared
    with jax.enable_x64(True):
        solve = jax.jit(lambda x0: mx.solve(lambda x: basis @ x, x0, absolute=True).x)
        text = solve.lower(np.ones(12)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert {"HIGHEST" in line for line in products} == {backend == "gpu"}
