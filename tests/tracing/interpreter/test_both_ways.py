"""Each feature, compiled and interpreted: the known optimum, and results of the same types."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx

CB2, CHAIN = mx.problems.get("cb2"), mx.problems.get("jian_p7", 200)
T, ROOTS = np.linspace(-1, 1, 5001), np.exp(2j * np.pi * np.arange(3) / 3)
ANGLES = np.linspace(0, 2 * np.pi, 4000, endpoint=False)


def line(c, t=T):
    return c[0] + c[1] * t - t**2


def of_reference(problem, **options):
    return problem.fun, problem.x0, {**problem.options, **options}, problem.optimum


def spectrum(x):
    return jnp.linalg.eigvalsh(jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]))


def grid(u):
    """Each node is tied to its four neighbours, so no order gives a narrow band."""
    ties = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
    return 1 + ties + jnp.sum((u - 1) ** 2)


CONSTRAINED = {
    "ineq": lambda x: 1 - x["a"],
    "eq": lambda x: x["b"][0] - 2,
    "bounds": ({"a": None, "b": [None, 3]}, None),
    "history": True,
}
PUBLISHED = mx.QPFree, mx.SubFeasible, mx.GradientProjection, mx.AdaptiveNCP
METHODS = mx.QuasiNewton, mx.Smoothing, *PUBLISHED
POLYGON = {"ineq": lambda x: np.cos(ANGLES) * x[0] + np.sin(ANGLES) * x[1] - 1}
# The function, the start, the options and the optimum.
FEATURES = {
    "constraints, a pytree and the history": (
        lambda x: x["a"] ** 2 + x["b"] @ x["b"],
        {"a": 0.0, "b": np.zeros(2)},
        CONSTRAINED,
        14,
    ),
    "float32": (CB2.fun, np.float32(CB2.x0), {}, CB2.optimum),
    "many components": (line, np.zeros(2), {"absolute": True}, 0.5),
    "many inequalities": (lambda x: x[0], np.zeros(2), POLYGON, -1),
    "complex values": (lambda z: z - ROOTS, 0.3 + 0.2j, {"absolute": True}, 1),
    "eigenvalues": (spectrum, np.ones(2), {}, 1),
    "a band": (mx.over(line, -1, 1), np.zeros(2), {"absolute": True}, 0.5),
    "a chain": of_reference(CHAIN),
    "a declared bandwidth": of_reference(CHAIN, method=mx.InteriorPoint(bandwidth=1)),
    "a grid": (grid, np.zeros((30, 30)), {}, 1),
    "a black box": (mx.black_box(lambda x: [x**2, (x - 2) ** 2]), 5.0, {}, 1),
    **{method.__name__: of_reference(CB2, method=method()) for method in METHODS},
}


def assert_same_types(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (type(a), jax.typeof(a), a.sharding) == (type(b), jax.typeof(b), b.sharding)


QUICK = "constraints, a pytree and the history", "a black box", "QuasiNewton"


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FEATURES],
)
def test_feature(name):
    fun, x0, options, optimum = FEATURES[name]
    both = [mx.solve(fun, x0, **options, compile=compile) for compile in (False, True)]
    for sol in both:
        assert sol.success
        assert sol.value == pytest.approx(optimum, rel=1e-4 if name == "float32" else 1e-6)
    assert_same_types(*both)


def test_a_warm_start_from_the_other_way():
    fun = lambda x, p: jnp.array([x**2, (x - p) ** 2])
    sol = mx.solve(fun, 0.0, args=(2.0,), compile=False)
    for p, compile in [(2.1, True), (2.2, False)]:
        sol = mx.solve(fun, 0.0, args=(p,), warm_start=sol, compile=compile)
        assert sol.success and sol.x == pytest.approx(p / 2)


@pytest.mark.slow
def test_many_starts_and_their_failures():
    starts = np.array([[2, 2], [np.nan, 0], [-1, 0.5]])
    both = [mx.multistart(CB2.fun, starts, compile=compile) for compile in (False, True)]
    for result in both:
        assert result.solutions.success.tolist() == [True, False, True]
        assert result.best.value == pytest.approx(CB2.optimum)
    assert_same_types(*both)
    assert both[0].solutions.message == both[1].solutions.message


@pytest.mark.parametrize("compile", [False, True])
def test_an_error_in_a_black_box_keeps_the_best_point(compile):
    seen = []

    def simulate(x):
        if len(seen) == 6:
            raise OSError("the licence has run out")
        seen.append(max(x**4, (x - 2) ** 4))
        return [x**4, (x - 2) ** 4]

    with pytest.raises(OSError, match="licence") as caught:
        mx.solve(mx.black_box(simulate), 5.0, compile=compile)
    assert caught.value.solution.value in seen[1:]
