"""Bands. The tests of each group share one compiled solver."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import linprog

import minimaxix as mx

DEGREE = 8
TARGETS = {
    "power": lambda t, p: t ** (DEGREE + 1),
    "corner": lambda t, p: jnp.abs(t - p),
    "cusp": lambda t, p: jnp.sqrt(jnp.abs(t - p)),
    "spike": lambda t, p: jnp.exp(-(((t - p) / 4e-4) ** 2)),
    "jump": lambda t, p: jnp.where(t < p, 0.0, 1.0),
    "pole": lambda t, p: 1 / (t - p) ** 2,
    "hole": lambda t, p: jnp.sqrt((t - p) ** 2 - 1e-6),
    "ripples": lambda t, p: jnp.sin(p * t) * jnp.exp(t),
    "lone": lambda t, p: jnp.where(t == 1, 1.0, p),
    "exact": lambda t, p: p * t**2 - 1 / 3,
}


@jax.jit
def _fit(kind, p, lower, upper, max_steps):
    error = lambda c, t: jnp.polyval(c, t) - jax.lax.switch(kind, list(TARGETS.values()), t, p)
    band = mx.over(error, lower, upper)
    return mx.solve(band, np.zeros(DEGREE + 1), absolute=True, max_steps=max_steps)


def fit(name, p=0.0, lower=-1.0, upper=1.0, max_steps=2000):
    return _fit(list(TARGETS).index(name), p, lower, upper, max_steps)


def true_error(sol, name, p):
    t = np.r_[np.linspace(-1, 1, 1_000_001), p, np.nextafter(p, -1)].clip(-1, 1)
    return np.max(np.abs(np.polyval(sol.x, t) - TARGETS[name](t, p)))


@pytest.mark.slow
def test_chebyshevs_polynomial_is_the_least_and_touches_at_its_extrema():
    sol = fit("power")
    (worst,) = sol.worst
    assert sol.success
    assert sol.value == pytest.approx(2.0**-DEGREE, rel=1e-8)
    np.testing.assert_allclose(worst.t, -np.cos(np.linspace(0, np.pi, DEGREE + 2)), atol=1e-7)
    np.testing.assert_allclose(worst.values, np.sign(worst.weights) * sol.value, rtol=1e-7)
    assert np.abs(worst.weights).sum() == pytest.approx(1)
    np.testing.assert_allclose(worst.weights @ np.vander(worst.t, DEGREE + 1), 0, atol=1e-7)
    expected = np.polyval(sol.x, worst.samples) - worst.samples ** (DEGREE + 1)
    np.testing.assert_allclose(sol.components, expected, atol=1e-14)
    assert sol.active.sum() == DEGREE + 2


@pytest.mark.parametrize(
    ("name", "p"),
    [("corner", 0.0), ("corner", 0.3217), ("cusp", -1.0), ("cusp", 0.1234), ("ripples", 300.0)],
)
@pytest.mark.slow
def test_the_value_is_true_and_the_error_alternates(name, p):
    sol = fit(name, p)
    assert sol.success
    assert true_error(sol, name, p) <= sol.value * (1 + 1e-8)
    # By de la Vallée Poussin's theorem, no polynomial errs by less than the least of these.
    errors = np.polyval(sol.x, sol.worst[0].t) - TARGETS[name](sol.worst[0].t, p)
    assert np.count_nonzero(np.diff(np.sign(errors))) >= DEGREE + 1
    np.testing.assert_allclose(np.abs(errors), sol.value, rtol=1e-5)


@pytest.mark.parametrize(("name", "p"), [("spike", 0.2371), ("jump", 0.2371)])
def test_a_feature_between_the_nodes_costs_half_its_height(name, p):
    sol = fit(name, p)
    assert sol.success
    assert true_error(sol, name, p) <= sol.value * (1 + 1e-8)
    assert sol.value == pytest.approx(0.5, abs=2e-3)


def test_an_exact_fit_and_a_band_of_one_point():
    for sol in fit("exact", 0.7), fit("corner", 0.0, 0.5, 0.5):
        assert sol.success
        assert sol.value < 1e-14


@pytest.mark.parametrize("max_steps", [0, 3, 9])
def test_a_failure_reports_the_true_value_of_its_point(max_steps):
    sol = fit("corner", 0.3217, max_steps=max_steps)
    assert sol.status == mx.Status.MAX_STEPS
    assert sol.steps == max_steps
    assert sol.value == pytest.approx(true_error(sol, "corner", 0.3217), rel=1e-8)
    assert sol.value <= 1.3217


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (("pole", 0.2371), "The band fun, from -1 to 1, is NaN or infinite at t = 0.2371"),
        (("hole", 0.2371), "The band fun, from -1 to 1, is NaN or infinite at t = 0.23"),
        (("power", 0.0, 1.0, -1.0), "The band fun, from 1 to -1, has its limits reversed"),
        (("power", 0.0, 0.0, np.nan), "The band fun, from 0 to nan, has a limit that is not"),
        (("power", 0.0, 0.0, np.inf), "The band fun, from 0 to inf, is NaN or infinite at t"),
    ],
)
def test_a_faulty_band_is_named(case, words):
    sol = fit(*case)
    assert sol.status == mx.Status.NONFINITE
    assert words in sol.message


@pytest.mark.parametrize("rest", [0.0, 1e-3])
def test_a_lone_value_is_no_pole(rest):
    sol = fit("lone", rest)
    assert sol.status != mx.Status.NONFINITE and "pole" not in sol.message
    assert sol.value == pytest.approx((1 - rest) / 2, rel=1e-6)


@pytest.mark.parametrize(
    "k", [11.0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 17))]
)
def test_a_spike_of_rounding_is_no_pole(k):
    """The Chebyshev coefficients of this entire function fall to rounding before the last."""
    error = lambda c, t, k: jnp.cos(jnp.arange(61) * jnp.arccos(t)) @ c - jnp.sin(k * t * t)
    sol = mx.solve(mx.over(error, -1, 1), np.zeros(61), args=(float(k),), absolute=True)
    assert sol.value < 1e-11 and "pole" not in sol.message


def test_the_picture_is_the_error_curve_with_its_extrema():
    sol = fit("power")
    lines = {line.get_gid(): line for line in mx.plot.components(sol, ax=Figure().gca()).lines}
    t, error = lines["components"].get_data()
    np.testing.assert_allclose(error, np.polyval(sol.x, t) - t ** (DEGREE + 1), atol=1e-13)
    np.testing.assert_array_equal(lines["active"].get_xdata(), sol.worst[0].t)
    with pytest.raises(ValueError, match="band must index the 1"):
        mx.plot.worst(sol, 1)


def three_problems(p):
    """Three problems, whose values add up to F.

    x[:2] is the lowest point along (1, p0) of a disc of radius p1, given by its tangents: a smooth
    peak that no other constraint pins. x[2] is above a tent with its top at p2. The last
    is the highest of a rising function, up to the limit p3.
    """
    tangents = lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - p[1]
    tent = lambda x, t: t**2 - 3 * jnp.abs(t - p[2]) - x[2]
    ineq = [mx.over(tangents, 0, 6), mx.over(tent, 0, 1)]
    fun = mx.over(lambda x, t: x[0] + p[0] * x[1] + x[2] + jnp.exp(t) + jnp.sqrt(t), 0, p[3])
    sol = mx.solve(fun, np.zeros(3), ineq=ineq)
    return jnp.r_[sol.value, sol.x, [worst.t[0] for worst in sol.worst]]


def their_solution(p):
    norm, angle = jnp.hypot(1, p[0]), jnp.pi + jnp.arctan(p[0])
    value = -p[1] * norm + p[2] ** 2 + jnp.exp(p[3]) + jnp.sqrt(p[3])
    return jnp.r_[value, -p[1] / norm, -p[0] * p[1] / norm, p[2] ** 2, p[3], angle, p[2]]


P = np.array([2.0, 1.5, 0.4321, 0.8])


@pytest.mark.slow
@pytest.mark.timeout(480)  # it compiles three solvers and their derivatives
def test_derivatives_follow_a_smooth_peak_a_corner_and_a_limit():
    both = lambda f: jax.jacrev(lambda p: (f(p),) * 2, has_aux=True)
    found, expected = jax.jit(both(three_problems))(P), jax.jit(both(their_solution))(P)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-7)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-6)


@pytest.mark.slow
def test_second_derivatives_of_the_point():
    def point(p):
        tangents = lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1
        return mx.solve(lambda x: x[0] + p * x[1], np.zeros(2), ineq=mx.over(tangents, 0, 6)).x

    twice = lambda f: jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(f))))(np.array([0.5, 2.0]))
    expected = twice(lambda p: -jnp.array([1, p]) / jnp.hypot(1, p))
    np.testing.assert_allclose(twice(point), expected, atol=1e-5)


def ratio(c, t):
    return jnp.polyval(c[:5], t) / (1 + t * jnp.polyval(c[5:], t))


@jax.jit
def rational_fit(start, rate, upper):
    """Of exp(-rate t / 20), or without a rate of sqrt(t)."""
    target = lambda t: jnp.where(rate > 0, jnp.exp(-rate * t / 20), jnp.sqrt(t))
    band = mx.over(lambda c, t: ratio(c, t) - target(t), 0, upper)
    return mx.solve(band, start, absolute=True, history=True)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.1, 1.0])
def test_the_rational_fit_of_sqrt_whose_extrema_crowd_towards_zero(start):
    sol = rational_fit(np.full(9, start), 0.0, 1.0)
    assert sol.success
    assert sol.value == pytest.approx(7.3657e-4, abs=1e-8)  # Varga, Ruttan and Carpenter, 1993
    t = np.linspace(0, 1, 200_001) ** 4
    assert np.abs(ratio(sol.x, t) - np.sqrt(t)).max() <= sol.value * (1 + 1e-8)
    assert len(sol.worst[0].t) == 10
    np.testing.assert_array_equal(sol.history.x[sol.steps], sol.x)
    assert np.isfinite(sol.history.value).sum() == sol.steps + 1


@pytest.mark.slow
def test_fits_that_stray_into_poles_find_their_way_back():
    """Where they stray hangs on the last digits of the data."""
    statuses = []
    for rate, nudge in product((0.0, 15.0, 20.0, 25.0, 30.0), 1e-13 * np.arange(8)):
        sol = rational_fit(np.zeros(9), rate, 20 * (1 + nudge))
        t = np.linspace(0, 20, 200_001)
        error = np.abs(
            ratio(sol.x, t) - np.exp(-rate * t / 20) if rate else ratio(sol.x, t) - t**0.5
        )
        assert sol.value == pytest.approx(error.max(), rel=1e-2)
        assert sol.value < 0.01 if sol.success else "pole" in sol.message
        statuses.append(int(sol.status))
    assert statuses.count(mx.Status.CONVERGED) >= 38 and mx.Status.NONFINITE not in statuses


def test_a_box_with_vector_outputs_and_a_mask():
    """A plane for a quadratic on a cube. An error upwards counts three times."""

    def errors(c, t, bowl):
        error = c[0] + c[1:] @ t - bowl * t @ t - t[0] * t[1] / 2
        return {"both": error, "above": 3 * error}

    ticks = np.linspace(0, 1, 25)
    t = np.stack(np.meshgrid(ticks, ticks, ticks), -1).reshape(-1, 3)
    basis = np.c_[np.ones(len(t)), t]
    solve = partial(mx.solve, mx.over(errors, 0, np.ones(3)), np.zeros(4))
    sol = solve(args=(1.0,), absolute={"both": True, "above": False})
    target, level = (t**2).sum(1) + t[:, 0] * t[:, 1] / 2, -np.ones((len(t), 1))
    rows = np.block([[3 * basis, level], [-basis, level]])
    best = linprog(np.eye(5)[-1], rows, np.r_[3 * target, -target], bounds=(None, None))
    assert sol.success
    assert sol.value == pytest.approx(best.fun, rel=1e-7)  # the grid holds the extrema
    worst = sol.worst[0]
    np.testing.assert_allclose(worst.t[worst.outputs == 0], [[0.5, 0.5, 0.5]], atol=1e-6)
    assert mx.plot.worst(sol, ax=Figure().gca()).get_xlabel() == "t[0]"


@pytest.mark.slow
def test_peaks_on_ridges_that_follow_no_axis():
    """The fit of a kink has its largest errors on the kink."""
    kinks = [
        lambda t: jnp.abs(t[0] - 0.3 * t[1]),
        lambda t: jnp.abs(t[0] ** 2 + 2 * t[1] ** 2 - 0.7),
        lambda t: jnp.maximum(jnp.sin(3 * t[0] + 1), t[0] * t[1]),
    ]
    basis = lambda t: jnp.stack([t[0] ** i * t[1] ** j for i in range(4) for j in range(4 - i)], -1)
    error = lambda c, t, kind: basis(t) @ c - jax.lax.switch(kind, kinks, t)
    band = mx.over(error, -np.ones(2), 1)
    solve = jax.jit(lambda kind: mx.solve(band, np.zeros(10), args=(kind,), absolute=True))
    s = np.linspace(-1, 1, 100_001)
    crests = [(0.3 * s, s), (0.7**0.5 * np.cos(4 * s), 0.35**0.5 * np.sin(4 * s))]
    crests.append((s + 1e-9, np.clip(np.sin(3 * s + 1 + 3e-9) / (s + 1e-9), -1, 1)))
    grid = np.reshape(np.meshgrid(s[::250], s[::250]), (2, -1))
    for kind, crest in enumerate(crests):
        sol = solve(kind)
        assert sol.success
        assert np.abs(error(sol.x, np.c_[grid, np.clip(crest, -1, 1)], kind)).max() <= sol.value * (
            1 + 2e-8
        )
        # No polynomial does better even on the samples alone.
        t = sol.worst[0].samples.T
        rows, level, target = np.asarray(basis(t)), -np.ones((t.shape[1], 1)), kinks[kind](t)
        rows = np.block([[rows, level], [-rows, level]])
        best = linprog(np.eye(11)[-1], rows, np.r_[target, -target], bounds=(None, None))
        assert sol.value == pytest.approx(best.fun, rel=1e-5)


# The objective, the constraint over [0, 1], and the optimum or the status. The first three are
# Tanaka, Fukushima and Ibaraki's, under their names in CUTEst.
quadratic = lambda x, t: x[0] + x[1] * t + x[2] * t**2
bump = lambda t: jnp.exp(-(((t - 0.4321) / 5e-4) ** 2))
PROGRAMS = {
    "TFI1": (
        lambda x: x @ x,
        lambda x, t: x[0] + x[1] * jnp.exp(x[2] * t) + jnp.exp(2 * t) - 2 * jnp.sin(4 * t),
        5.334687,
    ),
    "TFI2": (
        lambda x: x[0] + x[1] / 2 + x[2] / 3,
        lambda x, t: jnp.tan(t) - quadratic(x, t),
        0.649042,
    ),
    "TFI3": (lambda x: jnp.exp(x).sum(), lambda x, t: 1 / (1 + t**2) - quadratic(x, t), 4.301184),
    "bounded between the samples": (
        lambda x: x[1:] @ x[1:] - x[0],
        lambda x, t: x[0] * bump(t) - 1,
        -1,
    ),
    "optimum of zero": (
        lambda x: x[1] + x[2] ** 2,
        lambda x, t: (x[0] - 0.3) ** 2 - (x[0] - t) ** 2 - x[1],
        0,
    ),
    "infeasible": (lambda x: x @ x, lambda x, t: bump(t) + x[0] ** 2 - 0.5, mx.Status.INFEASIBLE),
    "unbounded": (lambda x: x[0], lambda x, t: x[1] * t - 1, mx.Status.UNBOUNDED),
}


@jax.jit
def _program(index, unit):
    objectives, constraints, _ = zip(*PROGRAMS.values(), strict=True)
    band = mx.over(lambda x, t: unit * jax.lax.switch(index, constraints, x, t), 0, 1)
    return mx.solve(lambda x: jax.lax.switch(index, objectives, x), np.ones(3), ineq=band)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("name", PROGRAMS)
def test_semi_infinite_programs(name, unit):
    sol, (_, constraint, expected) = _program(list(PROGRAMS).index(name), unit), PROGRAMS[name]
    violation = max(float(constraint(np.asarray(sol.x), np.linspace(0, 1, 100_001)).max()), 0)
    assert sol.violation / unit == pytest.approx(violation, abs=1e-9)
    if isinstance(expected, mx.Status):
        assert sol.status == expected
    else:
        assert sol.success
        assert sol.value == pytest.approx(expected, abs=1e-6)
        assert violation <= 1e-8


def test_a_filter_of_101_taps_has_the_ripple_that_pm_remez_finds():
    gain = lambda c, f: jnp.cos(2 * np.pi * f * np.arange(51)) @ c
    bands = [mx.over(lambda c, f: gain(c, f) - 1, 0, 0.2), mx.over(gain, 0.2 + 4 / 101, 0.5)]
    sol = mx.solve(bands, np.zeros(51), absolute=True)
    assert sol.success
    assert sol.value == pytest.approx(3.36815854e-04, rel=1e-6)
    assert sum(len(worst.t) for worst in sol.worst) == 52


def test_many_starts_in_single_precision_on_a_published_problem():
    """Problem 2 of Coope and Watson (Math. Program. 32, 1985), which has two local minima."""
    fun = lambda x: x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2
    ineq = mx.over(lambda x, t: (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1], 0, 1)
    starts = np.array([[-1, -1], [-1, 2], [-0.5, -2], [1, 2]], np.float32)
    result = mx.multistart(fun, starts, ineq=ineq)
    assert result.solutions.success.all()
    assert result.best.value.dtype == np.float32
    assert result.best.value == pytest.approx(0.194466, abs=2e-4)
    assert result.solutions.violation.max() < 2e-4
    assert result.solutions.worst[0].t.shape[0] == 4


@pytest.mark.slow
def test_a_warm_start_follows_the_peaks():
    def solve(upper, start):
        band = mx.over(lambda c, t: jnp.polyval(c, t) - t**5, 0, upper)
        return mx.solve(band, np.zeros(5), absolute=True, warm_start=start)

    blank = jax.tree.map(lambda a: np.ones(a.shape, a.dtype), jax.eval_shape(solve, 1.0, None))
    first = solve(1.0, blank)
    second = solve(1.01, first)
    assert second.success
    assert second.value == pytest.approx(2 * (1.01 / 4) ** 5, rel=1e-8)
    assert second.steps < first.steps


def largest_gain(p):
    """At the optimum the two singular values meet, at the top of a peak."""
    matrix = lambda x, t: jnp.array([[p + x[0], x[1]], [x[1], 2 - x[0]]]) * jnp.sin(t)
    return mx.solve(mx.over(lambda x, t: jnp.linalg.norm(matrix(x, t), 2), 1, 2), np.ones(2))


@pytest.mark.slow
def test_a_spectral_norm_is_solved_and_differentiated():
    sol = largest_gain(1.0)
    assert sol.success
    assert sol.value == pytest.approx(1.5, rel=1e-7)
    # Both singular values are (p + 2) / 2, at x = (1 - p / 2, 0).
    slopes = jax.jacrev(lambda p: jnp.append((sol := largest_gain(p)).x, sol.value))(1.0)
    assert slopes.tolist() == pytest.approx([-0.5, 0, 0.5], abs=1e-5)


line = lambda c, t: c[0] + c[1] * t


@pytest.mark.parametrize(
    ("build", "kind", "words"),
    [
        (lambda: mx.over(jnp.add, 1, 0), ValueError, r"mx.over\(add, 1, 0\) has its limits rev"),
        (lambda: mx.over(line, [0, 1], [1, 0]), ValueError, "reversed"),
        (lambda: mx.over(line, np.inf, np.inf), ValueError, "inf, inf.* not finite"),
        (lambda: mx.over(line, np.nan, 1), ValueError, "not finite"),
        (lambda: mx.over(line, [0, 0], [1, 1, 1]), ValueError, "vectors of one length"),
        (lambda: mx.over(line, 0, 1j), TypeError, "upper of mx.over must be a real"),
        (lambda: mx.over(line, None, 1), TypeError, "lower of mx.over must be a real"),
        (lambda: mx.over(line, 0, 1, points=1), ValueError, "points"),
        (lambda: mx.over(line, 0, 1, points=[0.1, 0.2]), ValueError, "points"),
        (lambda: mx.plot.landscape(mx.over(line, 0, 1), (0, 1), (0, 1)), TypeError, "no mx.over"),
        (lambda: mx.over([line], 0, 1), TypeError, "one function"),
        (lambda: mx.over(mx.over(line, 0, 1), 0, 1), TypeError, "does not nest"),
        (lambda: mx.solve(jnp.sum, [0, 0], eq=mx.over(line, 0, 1)), TypeError, "eq cannot take"),
        (lambda: mx.solve(mx.over(lambda c: c, 0, 1), [0, 0]), TypeError, r"fun\(x, t, \*args\)"),
    ],
)
def test_mistakes(build, kind, words):
    with pytest.raises(kind, match=words):
        build()
