"""The SQP method and its verdict. Black boxes of one shape share a compiled loop."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, rosen, rosen_der

import minimaxix as mx
from benchmarks import black_boxes, designs, generated, judge
from minimaxix import Status

CB2 = mx.problems.get("cb2").optimum


def cb2(x):
    return np.array([x[0] ** 2 + x[1] ** 4, np.sum((2 - x) ** 2), 2 * np.exp(x[1] - x[0])])


def cb2_jacobian(x):
    rise = 2 * np.exp(x[1] - x[0])
    return np.array([[2 * x[0], 4 * x[1] ** 3], 2 * (x - 2), [-rise, rise]])


def solve(fun, x0, jac=None, **options):
    """With bounds always, and three components, so that most tests compile nothing."""
    thrice = lambda f: f and (lambda x: np.resize(f(x), (3, 2)[: 1 + (f is jac)]))
    boxes = {k: mx.black_box(options.pop(k)) for k in ("ineq", "eq") if k in options}
    options = {"bounds": (-np.inf, np.inf)} | boxes | options
    return mx.solve(mx.black_box(thrice(fun), jac=thrice(jac)), np.array(x0, float), **options)


def rosenbrock(x, steepness=100):
    return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("factor", "offset", "units", "origin", "x0"),
    [
        *[(factor, 0, (1, 1), 0, (2, 2)) for factor in (1, 1e-20, 1e20)],
        *[(1, offset, (1, 1), 0, (2, 2)) for offset in (100, 1e5, -CB2)],
        *[(1, 0, units, 0, x0) for units in [(1e-9, 1e6), (1e7, 1e7)] for x0 in [(2, 2), (0, 0)]],
        (1, 0, (1, 1), 1e6, (2, 2)),
        *[(1, 0, (1, 1), 0, x0) for x0 in [(1e-12, 3), (1e3, 1e3), (-30, 5)]],
    ],
)
def test_units_and_starts_do_not_matter(exact, factor, offset, units, origin, x0):
    units = np.array(units)
    jac = (lambda y: factor * cb2_jacobian(y / units - origin) / units[None, :]) if exact else None
    with np.errstate(over="ignore"):
        fun = lambda y: factor * cb2(y / units - origin) + offset
        sol = solve(fun, (np.array(x0) + origin) * units, jac)
    assert sol.success
    assert (sol.value - offset) / factor == pytest.approx(CB2, abs=1e-6 if offset else 1e-7)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "optimum"),
    [
        (rosenbrock, [-1.2, 1], {}, 0),
        (lambda x: 1 + rosenbrock(x, 1e5), [-1.2, 1], {}, 1),
        (lambda x: 1 + (x[0] - x[1]) ** 2 + 1e-7 * (x[0] + x[1] - 200) ** 2, [1, 0], {}, 1),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], {}, 0),
        (lambda x: 5 + x[0] * x[1] + np.sum(x**4) / 4, [0, 0], {}, 4.5),
        (lambda x: np.array([x[0], -x[0]]) + np.cos(x[1]), [0, 0], {}, -1),
        (lambda x: -(x @ x), [0, 0], {"bounds": (-1, 1)}, -2),
        (lambda x: -x[0] * x[1], [0, 0], {"bounds": (0, 1)}, -1),
        (lambda x: x[0], [1, 0], {"eq": lambda x: x @ x - 1}, -1),
        (lambda x: x**2 * [1, 2], [1e-9, 0], {"eq": lambda x: x @ x - 1}, 2 / 3),
        (lambda x: x @ x, [1e-10, 1e-10], {"eq": lambda x: 1 - x[0]}, 1),
        (lambda x: 1 + (x - 1) @ (x - 1), [1e-20, 3], {}, 1),
        (lambda x: np.cos(x[0]) + x[1] ** 2, [1e-10, 1], {}, -1),
        (lambda x: np.sum(np.maximum(np.abs(x) - 1, 0) ** 2), [3, -2], {}, 0),
        (lambda x: 0.0, [2, 3], {"eq": lambda x: x @ x - 1}, 0),
        (np.sum, [3, 1], {"ineq": lambda x: 1e8 * (x @ x - 2)}, -2),
        (np.sum, [3, 1], {"ineq": lambda x: 1e-8 * (x @ x - 2)}, -2),
        (lambda x: 1 + (x[0] - 3) ** 2, [0, 5], {}, 1),
        (lambda x: 1 + (x @ x - 1) ** 2, [2, 1], {}, 1),
        (lambda x: np.sum((x - 1) ** 4), [3, -1], {}, 0),
        (lambda x: x @ x, [3, -1], {}, 0),
        (lambda x: [x @ x - 1, 0.0], [2, 3], {}, 0),
        (lambda x: np.sum(x - 2 * np.sqrt(x)), [0, 3], {"bounds": (0, np.inf)}, -2),
        (lambda x: [x[0] ** 2 + 1, -np.inf, x[1] ** 2], [2, 3], {}, 1),
        (cb2, [1, 2], {"bounds": (np.array([1, -9]), np.array([1, 9]))}, 2),
    ],
    ids=lambda value: None if callable(value) else "",
)
def test_valleys_saddles_and_degenerate_minima(fun, x0, options, optimum):
    sol = solve(fun, x0, **options)
    assert sol.success
    assert sol.value == pytest.approx(optimum, abs=1e-7)


def noisy(level, seed=0, fun=cb2):
    wobble = lambda x: np.random.default_rng(x.view(np.uint32) ^ seed).uniform(-1, 1, fun(x).shape)
    return lambda x: fun(x) + level * wobble(x)


def rounded(decimals, seed, fun=cb2):
    """The seed shifts the grid."""
    shift = np.sqrt(seed) % 1 / 10**decimals
    return lambda x: np.round(fun(x) + shift, decimals) - shift


def single(seed):
    shift = np.float32(seed / 10)
    return lambda x: cb2((x + shift).astype(np.float32) - shift)


@pytest.mark.parametrize("x0", [(2, 2), (0, 0), (-1, 3)])
@pytest.mark.parametrize(
    ("make", "jac", "accuracy", "seeds"),
    [
        (partial(noisy, 1e-11), None, 1e-7, 4),
        (partial(noisy, 1e-8), None, 3e-7, 4),
        (partial(noisy, 1e-5), None, 3e-4, 25),
        (partial(noisy, 1e-6), cb2_jacobian, 3e-5, 4),
        (single, None, 1e-5, 4),
        (partial(rounded, 6), None, 3e-5, 4),
    ],
    ids=["1e-11", "1e-8", "1e-5", "with jac", "float32", "six decimals"],
)
def test_noise_is_measured_and_allowed_for(make, jac, accuracy, seeds, x0):
    for seed in range(seeds):
        with np.errstate(over="ignore"):
            sol = solve(make(seed), x0, jac)
        assert sol.success, seed
        assert cb2(np.asarray(sol.x)).max() == pytest.approx(CB2, abs=accuracy), seed


def test_noise_does_not_turn_a_flat_minimum_into_a_kink():
    quartic = lambda x: 1 + np.sum((x - 1) ** 4)
    for seed in range(5):
        sol = solve(noisy(1e-6, seed, quartic), [3, -1], lambda x: 4 * (x - 1) ** 3)
        assert sol.success, seed
        assert quartic(np.asarray(sol.x)) == pytest.approx(1, abs=3e-5), seed


def test_noise_does_not_hide_a_kink():
    valley = lambda x: 1 + 100 * abs(x[0] + x[1]) + abs(x[0] - x[1] - 7)
    for seed in range(6):
        sol = solve(noisy(1e-5, seed, valley), [2.3, 3.1])
        assert not sol.success or sol.value == pytest.approx(1, abs=3e-4), seed


def test_a_rounded_constraint_is_met():
    for seed in range(12):
        sol = solve(rounded(5, seed, np.sum), [2, -1], eq=rounded(5, seed, lambda x: x @ x - 2))
        x = np.asarray(sol.x)
        assert sol.success, seed
        assert [x.sum(), x @ x] == pytest.approx([-2, 2], abs=3e-4), seed


@pytest.mark.parametrize(
    ("fun", "jac", "optimum"),
    [
        (noisy(1e-2), None, CB2),
        (lambda x: np.round(cb2(x), 2), None, 1.95),
        (lambda x: cb2(np.round(x, 1)), None, 2),
        (lambda x: 1 + np.round(x[0]) ** 2 + (x[1] - 1) ** 2, None, 1),
        (lambda x: 1 + np.sum(np.floor(x) ** 2), None, 1),
        (lambda x: 1 + 100 * abs(x[0] + x[1]) + abs(x[0] - x[1] - 7), None, 1),
        (lambda x: cb2(x).max(), None, CB2),
        (cb2, lambda x: -cb2_jacobian(x), CB2),
        (cb2, lambda x: 0 * cb2_jacobian(x), CB2),
        (cb2, lambda x: cb2_jacobian(x) * [[1, 1.3]], CB2),
        (lambda x: 1 + x @ x, lambda x: 2 * x - 1, 1),
    ],
    ids=lambda value: None if callable(value) else "",
)
@pytest.mark.parametrize("x0", [[2, -2], [2.3, 3.1], [0.6, 0.4]])
def test_no_false_success_on_a_broken_function(fun, jac, optimum, x0):
    sol = solve(fun, x0, jac)
    assert not sol.success or sol.value == pytest.approx(optimum, abs=1e-6)


def test_failures_say_why():
    assert solve(lambda x: 1.0, [2, 3]).status == Status.FLAT
    assert "noise" in solve(noisy(1e-3), [2, 2]).message
    upside_down = solve(cb2, [2, 2], lambda x: -cb2_jacobian(x))
    assert "disagrees" in upside_down.message
    assert upside_down.evaluations.values < 300  # not the thousands that max_steps allows
    assert solve(lambda x: [x[0], x[0] + x[1]], [1, 2]).status == Status.UNBOUNDED
    assert "fun is NaN" in solve(lambda x: np.nan, [1, 2]).message
    assert "x0 contains NaN" in solve(cb2, [np.nan, 2]).message
    wall = lambda x: (x - 1) @ (x - 1) if x[0] < 0.5 else np.nan
    assert "edge of the function's domain" in solve(wall, [0, 0]).message
    short = solve(cb2, [2, 2], max_steps=1)
    assert (short.status, short.steps) == (Status.MAX_STEPS, 1)
    assert short.value < 20


@pytest.mark.parametrize(
    ("options", "least"),
    [({"eq": lambda x: x @ x + 1}, 1), ({"eq": lambda x: x.sum() - 5, "bounds": (0, 1)}, 3)],
)
def test_infeasible_ends_at_the_least_violation(options, least):
    sol = solve(cb2, [0.7, 0.2], **options)
    assert sol.status == Status.INFEASIBLE
    assert sol.violation == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("start", [0, 2000])
def test_an_ill_conditioned_fit_is_solved_or_says_so(start):
    t = np.linspace(0, 1, 300)
    degree, target = 8 if start == 0 else 2, np.abs(t - 0.4)
    basis, level = np.polynomial.chebyshev.chebvander(2 * t - 1, degree), np.ones((t.size, 1))
    rows = np.block([[basis, -level], [-basis, -level]])
    best = linprog(np.eye(degree + 2)[-1], rows, np.r_[target, -target], bounds=(None, None)).fun
    errors = mx.black_box(lambda c: np.polyval(c, t + start) - target)
    sol = mx.solve(errors, np.zeros(degree + 1), absolute=True)
    assert sol.success or start
    assert not sol.success or sol.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("memory", [None, 5])
def test_many_bounded_variables(memory):
    """The components mirror each other, so the minimiser is the clipped midpoint."""
    rng, n = np.random.default_rng(0), 1000
    middle, weights = rng.uniform(-0.5, 1.5, n), 10 ** rng.uniform(-1, 1, n)
    shift = 0.1 * rng.normal(size=n) * (np.abs(middle - 0.5) < 0.5)

    def simulate(x):
        apart = np.stack([x - middle - shift, x - middle + shift])
        return apart**2 @ weights, 2 * apart * weights[None, :]

    box, method = mx.black_box(simulate, jac=True), mx.QuasiNewton(memory)
    sol = mx.solve(box, np.full(n, 0.2), bounds=(0, 1), method=method)
    assert sol.success
    assert sol.value == pytest.approx(simulate(np.clip(middle, 0, 1))[0].max(), rel=1e-7)
    assert np.all((sol.multipliers.lower > 0)[middle < -0.01])


def test_an_ill_conditioned_minimum_in_many_variables_is_certified():
    sol = mx.solve(mx.black_box(rosen, jac=rosen_der), np.full(150, 0.9))
    assert sol.success
    assert sol.value < 1e-10


def test_a_jax_function_is_solved_and_differentiated():
    def value(a):
        fun = lambda x, a: jnp.array([x**2, (x - a) ** 2])
        return mx.solve(fun, 5.0, args=(a,), method=mx.QuasiNewton()).value

    np.testing.assert_allclose(jax.value_and_grad(value)(3.0), [2.25, 1.5], rtol=1e-6)


def test_memory_is_checked():
    with pytest.raises(ValueError, match="memory must be a whole number"):
        mx.QuasiNewton(memory=0)


@pytest.mark.slow
@pytest.mark.parametrize("problem", mx.problems.cases("classic"), ids=lambda p: p.name)
def test_classic_problems_by_differences(problem):
    x, success, _ = black_boxes.ours(problem)
    if problem.name in ("gamma", "watson"):  # too ill-conditioned to be certified by differences
        assert not success or judge.is_solved(problem, x) or judge.is_stationary(problem, x)
    else:
        assert judge.is_solved(problem, x, success)


@pytest.mark.slow
@pytest.mark.parametrize("shape", generated.SHAPES[:4], ids=str)
def test_generated_problems(shape):
    """In units of all sizes. Even seeds take differences."""
    for seed, kind in product(range(10), ["nonconvex", "degenerate", "rescaled"]):
        rng = np.random.default_rng(
            [seed, generated.KINDS.index(kind), generated.SHAPES.index(shape)]
        )
        instance = generated.generate(rng, shape, kind)
        data, units = instance.data, instance.units
        fun, ineq, eq = (
            quadratics(data, units.variables, rows, factor, offset, seed % 2)
            for rows, factor, offset in zip(
                data.rows, (units.factor, units.ineq, units.eq), (units.offset, 0, 0), strict=True
            )
        )
        bounds = instance.lower * units.variables, instance.upper * units.variables
        sol = mx.solve(fun, instance.x0 * units.variables, ineq=ineq, eq=eq, bounds=bounds)
        outcome = generated.outcome(instance, sol.x / units.variables, sol.status)
        assert outcome in ("solved", "other local minimum"), (seed, kind)


def quadratics(data, unit, rows, factor, offset, is_exact):
    def simulate(y):
        apart = y / unit - data.centre
        d = apart + data.warp * np.sin(apart)
        values = factor * (rows.constant + rows.gradient @ d + rows.hessian @ d @ d / 2) + offset
        slopes = (rows.gradient + rows.hessian @ d) * (1 + data.warp * np.cos(apart)) / unit
        return (values, np.reshape(factor, (-1, 1)) * slopes) if is_exact else values

    return mx.black_box(simulate, jac=bool(is_exact)) if rows.constant.size else None


@pytest.mark.parametrize("design", designs.designs(), ids=lambda design: design.name)
def test_the_adjoints_of_the_benchmark_agree_with_differences(design):
    rng, h = np.random.default_rng(0), 1e-5
    x, direction = rng.uniform(0.3, 0.7, design.x0.size), rng.normal(size=design.x0.size)
    change = design.simulate(x + h * direction)[0] - design.simulate(x - h * direction)[0]
    np.testing.assert_allclose(design.simulate(x)[1] @ direction, change / (2 * h), 1e-4, 1e-8)


def test_a_kink_that_leads_downhill_is_no_success():
    # F falls along the line x0 + x1 = 0, to 1 at (3.5, -3.5).
    fun = lambda x: 1 + 100 * jnp.abs(x[0] + x[1]) + jnp.abs(x[0] - x[1] - 7)
    sol = mx.solve(fun, np.array([-1, 0.3]), method=mx.QuasiNewton())
    assert not sol.success or sol.value == pytest.approx(1, abs=1e-6)
