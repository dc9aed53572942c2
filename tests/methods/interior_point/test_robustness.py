"""Units, starts, conditioning and degeneracy: the default method gives the right result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import minimaxix as mx
from minimaxix import Status

CB2 = mx.problems.get("cb2")
CB2_MINIMISER = np.array([1.139038, 0.899560])


def cb2_in_units(x0=CB2.x0, factor=1.0, offset=0.0, units=(1.0, 1.0)):
    fun = lambda y, factor, offset, units: factor * CB2.fun(y / units) + offset
    units = np.array(units)
    return mx.solve(fun, np.array(x0, float) * units, args=(factor, offset, units))


@pytest.mark.parametrize(
    ("factor", "offset", "units"),
    [
        *[(factor, 0.0, (1.0, 1.0)) for factor in (1e-30, 1e-8, 1e8, 1e30)],
        *[(1.0, offset, (1.0, 1.0)) for offset in (1e6, -1e6, -CB2.optimum)],
        *[(1.0, 0.0, units) for units in [(1e-3, 1e3), (1e3, 1e-3), (1e-3, 1e-3), (1e6, 1e6)]],
        (1e-8, 0.0, (1e-3, 1e3)),
    ],
)
def test_units_of_fun_and_x_do_not_matter(factor, offset, units):
    sol = cb2_in_units(factor=factor, offset=offset, units=units)
    assert sol.success
    assert (sol.value - offset) / factor == pytest.approx(CB2.optimum, abs=1e-6)
    np.testing.assert_allclose(sol.x / np.array(units), CB2_MINIMISER, atol=1e-3)
    assert sol.steps <= cb2_in_units().steps + 5


@pytest.mark.parametrize("origin", [2e3, 1e6])
def test_an_offset_with_a_distant_origin(origin):
    fun = lambda x, origin: CB2.fun(x - origin) + 1e6
    sol = mx.solve(fun, origin + np.array([1.3, 0.876]), args=(origin,))
    assert sol.success
    assert sol.value - 1e6 == pytest.approx(CB2.optimum, abs=1e-7)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_tiny_data_from_a_start_at_zero(dtype, accuracy):
    t = np.cos(np.linspace(0, np.pi, 13)).astype(dtype)
    sol = mx.solve(lambda c: jnp.polyval(c, t) - 1e-9 * t**3, np.zeros(3, dtype), absolute=True)
    assert sol.success
    assert 1e9 * sol.value == pytest.approx(0.25, rel=accuracy)


@pytest.mark.parametrize("pole", [0.0, 1.0])
def test_a_pole_is_no_minimum(pole):
    fun = lambda x, pole: jnp.log(x[0] - pole) + x[1] ** 2
    assert not mx.solve(fun, [2, 1], args=(pole,), bounds=([pole, None], None)).success


@pytest.mark.slow
def test_far_starts_on_a_cone():
    points = np.array([[0.0, 0], [2, 0], [1, 0.5]])
    solve = lambda x0: mx.solve(lambda x: jnp.linalg.norm(x[None, :] - points, axis=1), x0)
    sols = jax.vmap(solve)(10.0 ** np.arange(1, 8)[:, None] * np.ones((1, 2)))
    assert sols.success.all()
    np.testing.assert_allclose(sols.value, 1, atol=1e-7)


@pytest.mark.parametrize("scales", [(1e-8, 1e-8), (1e8, 1e8), (1e-6, 1e6), (1e6, 1e-6)])
def test_units_of_constraints_do_not_matter(scales):
    def solve(scales):
        return mx.solve(
            lambda x, _: jnp.array([x[0] + x[1] + x[2], x[0] - 5]),
            np.array([3.0, 1.0, -2.0]),
            args=(np.array(scales),),
            ineq=lambda x, scales: scales[0] * (x @ x - 6),
            eq=lambda x, scales: scales[1] * (x[2] - 2),
        )

    sol = solve(scales)
    assert sol.success
    np.testing.assert_allclose(sol.x, [-1, -1, 2], atol=1e-6)
    assert sol.steps <= solve((1.0, 1.0)).steps + 4


@pytest.mark.parametrize("x0", [(1e4, 1e4), (-1e4, -1e4), (1e8, -3), (0, 600), (1e-12, 0)])
def test_a_far_start_does_not_loosen_the_check(x0):
    sol = cb2_in_units(x0)
    assert sol.success
    assert sol.value == pytest.approx(CB2.optimum, abs=1e-7)


def test_a_fit_in_monomials_of_degree_12():
    t = np.linspace(0, 1, 200)
    target, basis = np.abs(t - 0.4), np.polynomial.chebyshev.chebvander(2 * t - 1, 12)
    level = np.ones((t.size, 1))
    program = linprog(
        np.eye(14)[-1],
        np.block([[basis, -level], [-basis, -level]]),
        np.concatenate([target, -target]),
        bounds=(None, None),
    )
    sol = mx.solve(lambda c: np.vander(t, 13) @ c - target, np.zeros(13), absolute=True)
    assert sol.success
    assert sol.value == pytest.approx(program.fun, abs=1e-6)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "optimum"),
    [
        (jnp.sin, np.pi / 2, {}, -1),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], {}, 0),
        (lambda x: jnp.array([x[0], -x[0]]) + jnp.cos(x[1]), [0, 0], {}, -1),
        (lambda x: x[0], [1, 0], {"eq": lambda x: x @ x - 1}, -1),
        (lambda x: -(x @ x), [0, 0], {"bounds": (-1, 1)}, -2),
        (lambda x: x**2 * np.array([1, 2]), [1e-9, 0], {"eq": lambda x: x @ x - 1}, 2 / 3),
    ],
    ids=["maximum", "saddle", "ridge", "top of a circle", "centre of a box", "of the violation"],
)
def test_leaves_a_maximum_or_saddle(fun, x0, options, optimum):
    sol = mx.solve(fun, x0, **options)
    assert sol.success
    assert sol.value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum(x[:, None] > jnp.arange(5.0)[None, :], axis=1),
        lambda x: jnp.round(x) ** 2,
        lambda x: jnp.where(x > 1, 1.0, 0.0),
    ],
    ids=["count", "round", "step"],
)
def test_no_derivative_information_is_flat(fun):
    sol = mx.solve(fun, [2.3, 3.1])
    assert sol.status == Status.FLAT
    assert "smooth measure" in sol.message


def test_a_level_start_in_a_box_is_flat():
    """The well lies outside the box, so F is level wherever the solve may look."""
    sol = mx.solve(lambda x: jnp.minimum((x - 7) ** 2, 1.0), [3.0, 2.0], bounds=(-5, 5))
    assert sol.status == Status.FLAT


def test_a_level_start_finds_a_well_in_sight():
    sol = mx.solve(lambda x: jnp.minimum(x**2, 1.0), [3.0, 2.0], bounds=(-5, 5))
    assert sol.success
    assert sol.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("fun", "x0", "bounds"),
    [
        (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0], None),
        (lambda x: -(x**2), 0, (0, 1)),
    ],
    ids=["at zero", "on a bound"],
)
def test_another_method_reports_the_saddle_that_it_stops_at(fun, x0, bounds):
    sol = mx.solve(fun, x0, bounds=bounds, method=mx.GradientProjection())
    assert sol.status == Status.STALLED
    assert "saddle" in sol.message


def test_a_floor_is_not_flat():
    sol = mx.solve(lambda x: jnp.array([x @ x - 1, 0.0]), [2.0, 3.0])
    assert sol.success
    assert sol.value == pytest.approx(0, abs=1e-8)


def test_a_constant_objective_asks_for_a_feasible_point():
    sol = mx.solve(lambda x: 0.0, [2.0, 3.0], eq=lambda x: x @ x - 1)
    assert sol.success
    assert sol.x @ sol.x == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "optimum"),
    [
        (lambda x: jnp.array([x[0] - jnp.log(x[0]), x[1] * jnp.log(x[1])]), 1),
        (lambda x: jnp.array([jnp.sqrt(x[0]) + (x[1] - 1) ** 2, x[0] - 1]), 0),
        (lambda x: jnp.sum(x - 2 * jnp.sqrt(x)), -2),
    ],
    ids=["log", "sqrt at its bound", "sqrt inside"],
)
def test_a_domain_that_ends_at_a_bound(fun, optimum):
    starts = np.array([[0.0, 0], [-1, -5], [3, 0], [100, 1e-9]])
    sols = jax.vmap(lambda x0: mx.solve(fun, x0, bounds=(0, None)))(starts)
    np.testing.assert_array_equal(sols.status, Status.CONVERGED)
    np.testing.assert_allclose(sols.value, optimum, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "starts", "optimum"),
    [
        (lambda x: x - jnp.log(x), [1e-6, 5, 1e4], 1),
        (lambda x: jnp.array([jnp.exp(jnp.exp(x)) - jnp.e, -x]), [-50, -3, 4], 0),
        (lambda x: jnp.sqrt(x**2) * 0 + (x - 1) ** 2, [0, -1, 3], 0),
    ],
    ids=["NaN", "overflow", "NaN derivative at one point"],
)
def test_a_trial_point_that_is_not_finite_cuts_the_step(fun, starts, optimum):
    sols = jax.vmap(lambda x0: mx.solve(fun, x0))(np.array(starts, float))
    np.testing.assert_array_equal(sols.status, Status.CONVERGED)
    np.testing.assert_allclose(sols.value, optimum, atol=1e-6)


@pytest.mark.slow
def test_a_bad_start_names_its_function_and_spares_the_batch():
    def solve(x0):
        fun = lambda x: jnp.array([x[0] - jnp.log(x[0]), x[1] ** 2])
        return mx.solve(fun, x0, ineq=lambda x: jnp.sqrt(x[1] + 2) - 3)

    good = np.array([[2.0, 1], [3, 0], [1, 1], [0.5, 2], [4, 4]])
    mixed = np.array([[2.0, 1], [-1, 0], [1, -3], [np.nan, 2], [4, 4]])
    clean, sols = jax.vmap(solve)(good), jax.vmap(solve)(mixed)
    np.testing.assert_array_equal(sols.status[1:4], Status.NONFINITE)
    np.testing.assert_array_equal(sols.steps[1:4], 0)
    np.testing.assert_array_equal(sols.x[::4], clean.x[::4])
    assert np.all(sols.success[::4])
    for culprit in ("fun is NaN", "ineq is NaN", "x0 contains NaN"):
        assert culprit in sols.message


def on_line(x):
    return x[0] + x[1] - 2


ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
DEGENERATE = {
    "repeated components": (lambda x: jnp.tile(CB2.fun(x), 3), {}, CB2.optimum),
    "redundant equalities": (CB2.fun, {"eq": lambda x: on_line(x) * np.array([1, 1, -3])}, 2),
    "equality as a pair": (CB2.fun, {"ineq": lambda x: on_line(x) * np.array([1, -1])}, 2),
    "one fixed": (CB2.fun, {"bounds": (np.array([1, -np.inf]), np.array([1, np.inf]))}, 2),
    "all fixed": (CB2.fun, {"bounds": (0, 0)}, 8),
    "unused variable": (lambda x: jnp.array([x[0] ** 2, (x[0] - 2) ** 2]), {}, 1),
    "empty": (CB2.fun, {"ineq": lambda x: jnp.zeros(0), "eq": lambda x: x[:0]}, CB2.optimum),
    "one component": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, {}, 0),
    "twelve active": (lambda x: (x[0] - np.cos(ANGLES)) ** 2 + (x[1] - np.sin(ANGLES)) ** 2, {}, 1),
    "idle constraint": (CB2.fun, {"ineq": lambda x: 0 * x[0], "eq": lambda x: 0.0}, CB2.optimum),
    "zero multiplier": (lambda x: x @ x + 1, {"ineq": lambda x: x[0], "bounds": (None, 0)}, 1),
    "cancellation": (lambda x: jnp.array([jnp.exp(x[0]) - 1 - x[0], 1 - jnp.cos(x[1])]), {}, 0),
    "masked": (
        lambda x: jnp.append(CB2.fun(x), -jnp.inf),
        {"ineq": lambda x: x - np.inf},
        CB2.optimum,
    ),
    "no curvature": (lambda x: jnp.sum(x**4), {}, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_problems(kind):
    fun, options, optimum = DEGENERATE[kind]
    starts = np.vstack([np.zeros(2), np.ones(2), np.random.default_rng(1).uniform(-3, 3, (30, 2))])
    sols = jax.vmap(lambda x0: mx.solve(fun, x0, **options))(starts)
    np.testing.assert_array_equal(sols.status, Status.CONVERGED)
    np.testing.assert_allclose(sols.value, optimum, atol=1e-6)
    assert sols.violation.max() <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "optimum"),
    [
        (lambda x: jnp.max(CB2.fun(x)), CB2.optimum),
        (lambda x: jnp.abs(x - 1) + x[::-1] / 9, 1 / 9),
    ],
    ids=["max", "abs"],
)
def test_a_kink_of_the_users_own_is_solved(fun, optimum):
    sols = jax.vmap(lambda x0: mx.solve(fun, x0))(np.random.default_rng(2).uniform(-3, 3, (8, 2)))
    assert sols.success.all()
    np.testing.assert_allclose(sols.value, optimum, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cb2", "rosen_suzuki", "jian_p3", "wong2"])
def test_float32(name):
    problem = mx.problems.get(name)
    starts = problem.x0 + np.random.default_rng(3).uniform(-1, 1, (50, problem.x0.size))
    solve = lambda x0: mx.solve(problem.fun, x0, **problem.options)
    sols = jax.vmap(solve)(starts.astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(sols)} == {"float32", "int32", "bool"}
    np.testing.assert_array_equal(sols.status, Status.CONVERGED)
    np.testing.assert_allclose(sols.value, problem.optimum, rtol=1e-4)
