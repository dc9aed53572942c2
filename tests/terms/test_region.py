"""Bands that no grid covers: boxes of many dimensions, and parts of boxes."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import minimaxix as mx
from benchmarks import robust_designs, robust_linear

SLOPE = np.array([3.0, -1, 2, 0.5, -2.5])
ONES = np.ones(5)
SHAPE = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0] * np.logspace(0, -3, 5)
norm = np.linalg.norm
ball = lambda t: t @ t - 1

# The limits, the constraints, and the largest SLOPE @ t.
SETS = {
    "box": (-ONES, 2 * ONES, {}, 14.5),
    "ball": (-ONES, ONES, {"ineq": ball}, norm(SLOPE)),
    "budget": (-ONES, ONES, {"ineq": lambda t: jnp.abs(t).sum() - 2.5}, 6.5),
}
MORE_SETS = {
    "simplex": (0, ONES, {"eq": lambda t: t.sum() - 1}, 3),
    "ball as a norm": (-ONES, ONES, {"ineq": lambda t: jnp.linalg.norm(t) - 1}, norm(SLOPE)),
    "ball in a loose box": (-1e3, 1e3 * ONES, {"ineq": ball}, norm(SLOPE)),
    "ball without a box": (-np.inf, np.inf * ONES, {"ineq": ball}, norm(SLOPE)),
    "ball in small units": (
        -1e-9,
        1e-9 * ONES,
        {"ineq": lambda t: t @ t - 1e-18},
        1e-9 * norm(SLOPE),
    ),
    "sphere": (-ONES, ONES, {"eq": ball}, norm(SLOPE)),
    "shell": (-ONES, ONES, {"ineq": [ball, lambda t: 0.9 - t @ t]}, norm(SLOPE)),
    "flat ellipsoid": (
        -ONES,
        ONES,
        {"ineq": lambda t: ball(np.linalg.inv(SHAPE) @ t)},
        norm(SLOPE @ SHAPE),
    ),
    "simplex without upper limits": (0, np.inf * ONES, {"eq": lambda t: t.sum() - 1}, 3),
    "two largest": (0, ONES, {"ineq": lambda t: jax.lax.top_k(t, 2)[0].sum() - 1}, 3),
    "largest size": (-ONES, ONES, {"ineq": lambda t: jnp.abs(t).max() - 0.5}, 4.5),
    "groups": (
        -ONES,
        ONES,
        {"ineq": lambda t: jnp.linalg.norm(t[:2]) + jnp.linalg.norm(t[2:]) - 1},
        norm(SLOPE[2:]),
    ),
    "a fixed axis": (np.r_[0.5, -ONES[1:]], np.r_[0.5, ONES[1:]], {}, 7.5),
    "two balls": (
        -3,
        3 * ONES,
        {"ineq": lambda t: jnp.minimum(ball(t - 1), ball(t + 1))},
        2 + norm(SLOPE),
    ),
}


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", [*SETS, *slow(*MORE_SETS)])
def test_support_functions(name):
    lower, upper, cuts, support = (SETS | MORE_SETS)[name]
    band = mx.over(lambda x, t: (1 + (x - 1) ** 2) * (SLOPE @ t), lower, upper, **cuts)
    sol = mx.solve(band, 0.0)
    assert sol.success, sol.message
    assert sol.value == pytest.approx(support, rel=1e-7)
    (worst,) = sol.worst
    assert_allclose(worst.t @ SLOPE, support, rtol=1e-6)
    assert worst.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("size", [5, *slow(12)])
@pytest.mark.parametrize("kind", ["box", *slow("ball", "budget")])
def test_robust_linear_problems_agree_with_their_conic_counterparts(kind, size):
    problem = robust_linear.portfolio(kind, size, 0)
    sol = problem.solve()
    assert sol.success and sol.value == pytest.approx(problem.by_cvxpy(), rel=1e-6)


@pytest.mark.parametrize(
    "make", [robust_designs.ladder, *slow(robust_designs.coating, robust_designs.pulse)]
)
def test_sampling_finds_nothing_worse_in_a_design(make):
    design = make()
    sol = mx.solve(design.band(), design.x0, absolute=True, **design.options)
    assert sol.success
    assert sol.value == pytest.approx(design.worst_case(sol.x, 10**5, 10), rel=1e-6)
    assert sol.value < design.worst_case(design.x0, 10**4, 2)


@pytest.mark.slow
def test_a_low_peak_does_not_hold_x_back():
    """Complex outputs that are convex in t, so that the vertices are a problem of their own."""
    rng = np.random.default_rng(2)
    draw = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)
    a, b, c = draw(2, 5), 0.3 * draw(2, 6, 5), 2 * draw(2)
    fun = lambda x, t: (a + t @ b) @ (x + 0.3 * jnp.sin(2 * jnp.roll(x, 1))) - c
    sol = mx.solve(mx.over(fun, -1, np.ones(6)), np.zeros(5), absolute=True)
    vertices = np.array(list(product((-1.0, 1.0), repeat=6)))
    sizes = jax.jit(lambda x: jnp.abs(jax.vmap(fun, (None, 0))(x, vertices)).ravel())
    above = {"type": "ineq", "fun": lambda z: z[-1] - np.asarray(sizes(z[:-1]))}
    best = minimize(lambda z: z[-1], np.r_[sol.x, 9], constraints=above, tol=1e-12)
    assert sol.success and sol.value == pytest.approx(best.fun, rel=1e-7)


def farthest(radius, tilt, **options):
    """Along `tilt`, with x @ t <= 1 for all t in a ball around (0.1, ..., 0.1)."""
    band = mx.over(lambda x, t: x @ t - 1, -3, 3 * ONES, ineq=lambda t: ball((t - 0.1) / radius))
    return mx.solve(lambda x: 9 - tilt @ x, 0 * ONES, ineq=band, **options)


def farthest_by_formula(radius, tilt):
    """At the optimum `tilt` is a multiple of the worst t, which lies on the sphere."""
    a, b, c = tilt @ tilt, 0.1 * tilt.sum(), 0.05 - radius**2
    t = tilt * (b + jnp.sqrt(b * b - a * c)) / a
    return (t - 0.1) / ((t - 0.1) @ t), t


@pytest.mark.slow
def test_as_a_constraint_and_warm():
    sol = farthest(1.0, SLOPE)
    x, t = farthest_by_formula(1.0, SLOPE)
    assert sol.success and sol.violation <= 1e-8
    assert_allclose(sol.x, x, atol=1e-4)
    assert_allclose(sol.worst[0].t, t[None], atol=1e-4)
    warm = farthest(1.01, SLOPE + 0.01, warm_start=sol)
    assert warm.success and warm.steps < sol.steps
    assert_allclose(warm.x, farthest_by_formula(1.01, SLOPE + 0.01)[0], atol=1e-4)


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap():
    def solved(p):
        sol = farthest(p[0], p[1:])
        return sol.x, sol.worst[0].t[0]

    cases = np.array([[1.0, *SLOPE], [2.0, *SLOPE[::-1]]])
    found = jax.jit(jax.vmap(jax.jacrev(solved)))(cases)
    expected = jax.vmap(jax.jacrev(lambda p: farthest_by_formula(p[0], p[1:])))(cases)
    for own, exact in zip(found, expected, strict=True):
        assert_allclose(own, exact, atol=1e-4)


@pytest.mark.slow
def test_derivatives_on_a_face_of_a_budget():
    """With t in a budget, x @ t is its size times the largest |x|: at best all are the same."""

    def solved(p):
        band = mx.over(lambda x, t: x @ t, -p[1], p[1] * ONES, ineq=lambda t: abs(t).sum() - p[0])
        sol = mx.solve(band, ONES, eq=lambda x: jnp.r_[p[2], 1.2, 1, 1, 1] @ x - 1)
        return jnp.append(sol.x, sol.value)

    by_formula = lambda p: jnp.append(ONES, p[0]) / (p[2] + 4.2)
    p = np.array([2.0, 1, 0.8])
    assert_allclose(jax.jit(jax.jacfwd(solved))(p), jax.jacfwd(by_formula)(p), atol=1e-5)


def test_a_warm_start_leaves_a_face_that_no_longer_holds():
    def solve(pull, **options):
        fun = lambda x, t: 9 + x @ t + (x - pull) @ (x - pull) / 2
        return mx.solve(mx.over(fun, -1, ONES), ONES, **options)

    first = solve(SLOPE / 4)
    sol = solve(SLOPE / 2.5, warm_start=first)
    assert first.success and sol.success
    assert_allclose(first.x, 0, atol=1e-4)
    assert_allclose(sol.x, [0.2, 0, 0, 0, 0], atol=1e-3)


def test_it_is_deterministic_and_works_in_float32():
    band = mx.over(lambda x, t: 1 + (x - 1) @ t + x @ x / 9, -1, ONES, ineq=ball)
    first, second = (mx.solve(band, np.zeros(5, np.float32), compile=False) for _ in range(2))
    assert first.success and first.value == pytest.approx(1 + 5 / 9, rel=3e-4)
    assert first.x.dtype == np.float32 and np.array_equal(first.x, second.x)


@pytest.mark.slow
def test_more_points_find_a_narrow_peak():
    centre = np.array([0.3, -0.6, 0.1, 0.5])
    fun = lambda x, t: x**2 + t.sum() / 8 + 2 * jnp.exp(-jnp.sum((t - centre) ** 2) / 0.01)
    sol = mx.solve(mx.over(fun, -1, np.ones(4), points=20_000), 1.0)
    assert sol.success and sol.value == pytest.approx(2 + centre.sum() / 8, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "curve", [lambda t: 2 * (1 - jnp.cos(t)) / t**2, lambda t: jnp.log(1 + t) / t]
)
def test_cancellation_beside_an_end_is_no_worst_case(curve):
    sol = mx.solve(mx.over(lambda x, t: x**2 + curve(t[0]) - t[1:].sum(), 0, ONES), 1.0)
    assert sol.value == pytest.approx(1, rel=1e-6)


def test_the_plot_has_a_line_for_each_worst_scenario():
    sol = mx.solve(mx.over(lambda x, t: x - SLOPE @ t, -1, ONES), 1.0, absolute=True)
    lines = mx.plot.worst(sol, ax=Figure().add_subplot()).lines
    assert_allclose(
        [line.get_ydata() for line in lines], np.outer([-1, 1], np.sign(SLOPE)), atol=1e-6
    )


def test_an_empty_set():
    sol = mx.solve(mx.over(lambda x, t: x**2 + t.sum(), 0, ONES, ineq=lambda t: 6 - t.sum()), 1.0)
    assert sol.status == mx.Status.NONFINITE and "seems empty" in sol.message


@pytest.mark.slow
def test_nan_counts_only_within_the_set():
    solve = lambda room: mx.solve(
        mx.over(lambda x, t: x**2 + jnp.sqrt(room - t @ t) + t[0], -1, ONES, ineq=ball), 1.0
    )
    assert solve(1.0).value == pytest.approx(2**0.5) and solve(1.0).success
    assert solve(0.5).status == mx.Status.NONFINITE and "NaN or infinite at t" in solve(0.5).message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ineq": 3}, "ineq of mx.over must be a JAX function"),
        ({"eq": mx.black_box(ball)}, "eq of mx.over must be a JAX function"),
        ({"ineq": lambda x, t: t}, r"called as ineq\(t\)"),
        ({"ineq": lambda t: t @ t <= 1}, "truth values"),
        ({"points": [9] * 5}, "one such integer"),
    ],
)
def test_bad_sets(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mx.solve(mx.over(lambda x, t: x + t, -1, ONES, **options), 0.0)
