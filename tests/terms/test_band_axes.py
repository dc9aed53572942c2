"""Intervals that are infinite or span decades, 0/0 at their ends, narrow peaks and poles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import linprog, minimize_scalar

import minimaxix as mx
from benchmarks import rationals


def half_range(curve, lower, upper, **options):
    """The best constant misses a curve by half its range."""
    return mx.solve(mx.over(lambda c, t: c - curve(t), lower, upper), 0.0, absolute=True, **options)


def by_linprog(basis, target):
    level = -np.ones((len(target), 1))
    rows, cost = np.block([[basis, level], [-basis, level]]), np.eye(basis.shape[1] + 1)[-1]
    return linprog(cost, rows, np.r_[target, -target], bounds=(None, None)).fun


@pytest.mark.parametrize("frequency", [1e-6, 1.0, 1e9])
def test_a_resonance_on_a_half_line(frequency):
    gain = lambda t: jnp.abs(1 / (1 - (t / frequency) ** 2 + 0.02j * t / frequency))
    sol = half_range(gain, 0, np.inf)
    assert sol.success and sol.value == pytest.approx(25 / (1 - 1e-4) ** 0.5, rel=1e-7)
    assert sol.worst[0].t[0] == pytest.approx(frequency * (1 - 2e-4) ** 0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("curve", "lower", "upper", "expected"),
    [
        (lambda t: t / (1 + (t - 3) ** 2), -np.inf, np.inf, 10**0.5 / 2),
        (lambda t: t * t * jnp.exp(t), -np.inf, -1, 2 * np.exp(-2)),
        (lambda t: t**20 / (1 + t**20), 0, np.inf, 0.5),  # it overflows on the way to its limit
    ],
)
def test_infinite_limits(curve, lower, upper, expected):
    sol = half_range(curve, lower, upper)
    assert sol.success and sol.value == pytest.approx(expected, rel=1e-7)


def with_tail(x, t, peak, wave, logarithm, power):
    tail = wave * jnp.sin(t) + logarithm * jnp.log1p(t) - power * (1 + t) ** -0.25
    return 1 + x**2 + peak * jnp.exp(-t) + tail


def solve_with_tail(*weights):
    return mx.solve(mx.over(with_tail, 0, np.inf), 1.0, args=tuple(map(float, weights)))


@pytest.mark.parametrize("weights", [(0, 0, 1, 0), (100, 0, 1, 0), (0, 0, 1e-5, 0), (0, 0, 0, 1)])
def test_what_grows_for_ever_has_no_worst_case(weights):
    sol = solve_with_tail(*weights)
    assert sol.status == mx.Status.NONFINITE and "from 0 to inf" in sol.message
    assert "e+17" in sol.message  # the far end, and not the peak


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(100, 1, 0, 0), (100, 0, 0, 1), (100, 0, -1, 0)])
def test_a_tail_that_stays_below_the_peak_does_not_count(weights):
    sol = solve_with_tail(*weights)
    assert sol.success and sol.value == pytest.approx(101 - weights[3], rel=1e-7)


@pytest.mark.slow
def test_growth_along_one_axis_of_a_region():
    fun = lambda x, t: x**2 + 100 * jnp.exp(-t[0]) + jnp.log1p(t[0]) - t[1:] @ t[1:]
    limits = [0, -1, -1, -1], [np.inf, 1, 1, 1]
    assert mx.solve(mx.over(fun, *limits), 1.0).status == mx.Status.NONFINITE
    cut = mx.solve(mx.over(fun, *limits, ineq=lambda t: t[0] - 5), 1.0)
    assert cut.success and cut.value == pytest.approx(100)


@pytest.mark.parametrize("lower", [0, 1e-3])
def test_a_fit_over_many_decades(lower):
    basis = lambda t: (1 + t) ** 0.5 / (1 + t / np.logspace(-1, 8, 12))
    sol = mx.solve(mx.over(lambda c, t: c @ basis(t) - 1, lower, 1e7), np.zeros(12), absolute=True)
    t = np.r_[lower, np.geomspace(1e-3, 1e7, 5000)]
    assert sol.success and sol.steps < 100
    assert sol.value == pytest.approx(by_linprog(basis(t[:, None]), 0 * t + 1), rel=1e-3)


@pytest.mark.slow
def test_derivatives_in_the_limits_of_bent_axes():
    value = lambda limits: half_range(lambda t: 1 / jnp.log(2 + t), *limits).value
    assert jax.grad(value)(np.array([1.0, 1e4])) == pytest.approx(
        [-1 / (6 * np.log(3) ** 2), 1 / (2 * 10_002 * np.log(10_002) ** 2)], rel=1e-5
    )
    value = lambda lower: half_range(lambda t: 1 / t, lower, np.inf).value
    assert jax.grad(value)(2.0) == pytest.approx(-1 / 8)


def test_a_black_box_on_a_half_line():
    band = mx.over(mx.black_box(lambda c, t: c - t * np.exp(-t)), 0, np.inf)
    sol = mx.solve(band, 0.0, absolute=True)
    assert sol.success and sol.value == pytest.approx(0.5 / np.e, rel=1e-6)


@pytest.mark.parametrize(
    ("target", "accuracy"), [(jnp.log1p, 1e-9), (lambda t: jnp.log(1 + t), 1e-7)]
)
@pytest.mark.parametrize("side", [1, -1])
def test_a_relative_error_where_the_target_is_zero(target, accuracy, side):
    """The second target loses half its digits to its own rounding there."""
    error = lambda c, t: side * t * jnp.polyval(c, side * t) / target(side * t) - 1
    sol = mx.solve(mx.over(error, *sorted([0, side])), np.zeros(4), absolute=True)
    t = np.linspace(1e-12, 1, 20_001)
    # In these units the absolute tolerance of HiGHS does not matter.
    best = by_linprog(1e4 * np.vander(t, 4) * (t / np.log1p(t))[:, None], 0 * t + 1e4) / 1e4
    assert sol.success and sol.value == pytest.approx(best, abs=accuracy)


@pytest.mark.parametrize(
    "curve", [lambda t: jnp.sin(t) / t**2, lambda t: 0 * jnp.sqrt(t - 0.01) / (1 + t)]
)
def test_an_end_without_a_limit_is_a_fault(curve):
    assert half_range(curve, 0, 1).status == mx.Status.NONFINITE


def test_the_tails_of_a_narrow_peak_lead_to_it():
    def error(c, t, place, height):
        return jnp.polyval(c, t) - jnp.sin(9 * t) - height / (1 + ((t - place) / 1e-5) ** 2)

    for place, height in zip(np.random.default_rng(5).random(4), [0.1, -0.1] * 2, strict=True):
        sol = mx.solve(mx.over(error, 0, 1), np.zeros(12), args=(place, height), absolute=True)
        down = lambda u: -abs(error(sol.x, place + 1e-5 * u, place, height))  # noqa: B023
        top = -minimize_scalar(down, bounds=(-1, 1)).fun
        assert sol.success and 0.049 < sol.value == pytest.approx(top, rel=1e-6)


# The least errors are baryrat's.
@pytest.mark.parametrize(("seed", "least"), [(28, 1.55e-7), (33, 1.32e-4)])
def test_a_rational_fit_from_zeros_keeps_clear_of_poles(seed, least):
    sol = rationals.generated(seed).solve()
    assert sol.success and sol.value == pytest.approx(least, rel=5e-3)


def test_a_denominator_may_change_its_sign_where_that_is_harmless():
    """The zero of t - c has to enter the band, from beyond its end."""
    error = lambda c, t: (
        1 / (1 + (1 / (t - c)) ** 2) - (t - 0.5) ** 2 / (1 + (t - 0.5) ** 2) + t / 9
    )
    sol = mx.solve(mx.over(error, 0, 1), -0.3, absolute=True)
    t = np.linspace(0, 1, 10_000)
    best = minimize_scalar(lambda c: np.abs(error(c, t)).max(), bounds=(0.3, 0.7))
    assert sol.success and sol.value == pytest.approx(best.fun, rel=1e-3)


def test_a_tiny_lower_limit_does_not_shorten_a_half_line():
    sol = half_range(lambda t: t / (1 + t), 1e-18, np.inf)
    assert sol.success and sol.value == pytest.approx(0.5, rel=1e-7)


def test_an_end_that_diverges_slowly_is_a_fault():
    sol = half_range(lambda t: 1e4 - jnp.log(t) * jnp.sin(t) / t, 0, 1)
    assert sol.status == mx.Status.NONFINITE


def test_the_plot_of_a_half_line_spends_no_room_on_negative_t():
    ax = mx.plot.worst(half_range(lambda t: t / (1 + t), 0, np.inf), ax=Figure().add_subplot())
    assert ax.get_xscale() == "symlog" and -100 < ax.get_xlim()[0] <= 0
