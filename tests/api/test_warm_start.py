"""Resuming from an earlier solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx

GRID = np.linspace(0, 1, 41)
JIAN_P3, CB2 = mx.problems.get("jian_p3"), mx.problems.get("cb2")
FAMILIES = {
    "unconstrained": {"fun": lambda x, p: CB2.fun(x).at[0].multiply(p), "x0": CB2.x0},
    "inequalities": {
        "fun": lambda x, p: JIAN_P3.fun(x),
        "x0": JIAN_P3.x0,
        "ineq": lambda x, p: JIAN_P3.ineq(p * x),
    },
    "equality and bounds": {
        "fun": lambda x, p: jnp.sum((x - p * np.arange(4)) ** 2) + x[1:3] * np.array([1, 0.7]),
        "x0": np.ones(4),
        "eq": lambda x, p: x @ x - 4 * p,
        "bounds": (0.5, 1.5),
    },
    "a zero multiplier": {
        "fun": lambda x, p: (x - p * np.arange(4)) ** 2 + x[::-1] + x[1] ** 4,
        "x0": np.ones(4),
        "eq": lambda x, p: x @ x - 4 * p,
        "bounds": (0.5, 1.5),
    },
    "fit": {
        "fun": lambda c, p: jnp.polyval(c, GRID) - jnp.exp(p * GRID),
        "x0": np.zeros(4),
        "absolute": True,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_a_path_in_a_scan_takes_at_most_half_the_steps(kind):
    solve = lambda p, previous=None: mx.solve(**FAMILIES[kind], args=(p,), warm_start=previous)
    path = 1.01 ** np.arange(21)
    cold = jax.vmap(solve)(path)
    first = jax.tree.map(lambda leaf: leaf[0], cold)
    _, warm = jax.lax.scan(lambda previous, p: (solve(p, previous),) * 2, first, path)
    assert warm.success.all()
    np.testing.assert_allclose(warm.value, cold.value, rtol=1e-6)
    assert warm.steps[0] <= 1
    # Without strict complementarity, Newton's method needs one more step.
    assert 2 * (warm.steps[1:] - (kind == "a zero multiplier")).sum() <= cold.steps[1:].sum()


def test_a_useless_warm_start_still_solves():
    solve = lambda p, **options: mx.solve(**FAMILIES["inequalities"], args=(p,), **options)
    for previous in (solve(30.0), solve(-0.05), solve(np.nan), solve(1.0, max_steps=2)):
        sol = solve(1.0, warm_start=previous)
        assert sol.success
        assert sol.value == pytest.approx(JIAN_P3.optimum, abs=1e-6)


def test_a_solution_of_another_problem_is_refused():
    previous = mx.solve(**FAMILIES["inequalities"], args=(1.0,))
    with pytest.raises(ValueError, match="warm_start comes from a batch or another problem"):
        mx.solve(JIAN_P3.fun, JIAN_P3.x0, warm_start=previous)


def test_a_warm_start_with_an_absent_component():
    fun = lambda x, a: jnp.array([(x - a) ** 2, (x + 1) ** 2, -jnp.inf])
    sol = mx.solve(fun, 0.0, args=(2.0,), warm_start=mx.solve(fun, 0.0, args=(1.0,)))
    assert sol.success and sol.value == pytest.approx(1.5**2)


SHARED = {
    "plain": FAMILIES["equality and bounds"],
    "band": {"fun": mx.over(lambda c, t, p: c - p * t, 0, 1), "x0": 0.0, "absolute": True},
    "region": {
        "fun": mx.over(
            lambda x, t, p: (x - p * t[0]) ** 2, [0, 0], [1, 1], ineq=lambda t: t @ t - 1
        ),
        "x0": 0.0,
    },
}


@pytest.mark.parametrize(
    ("kind", "compile"),
    [
        ("band", False),
        pytest.param("region", False, marks=pytest.mark.slow),
        pytest.param("plain", True, marks=pytest.mark.slow),
    ],
)
def test_a_warm_start_is_neither_traced_nor_compiled_again(kind, compile, caplog):
    solve = lambda p, **options: mx.solve(**SHARED[kind], args=(p,), compile=compile, **options)
    with jax.log_compiles():
        cold, first = solve(1.0, history=True), caplog.text
        caplog.clear()
        warm = solve(1.01, history=True, warm_start=cold)
    assert "solve_plainly" in first and "solve_plainly" not in caplog.text
    assert warm.success and warm.steps < cold.steps
