"""Narrow valleys: no false success, and no right answer refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import minimaxix as mx
from benchmarks import curves, valleys

T = np.linspace(0, 1, 41)
SIGNS = (-1.0) ** np.arange(T.size)


def assert_solved(sol, optimum, rel=1e-6, abs=0.0):
    assert sol.success, sol.message
    assert sol.value == pytest.approx(optimum, rel=rel, abs=abs)


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


@pytest.mark.parametrize(
    ("unit", "span", "x0"),
    [(6e-12, 1, [1, 2, 0]), (1e-15, 1, [1, 1, 1]), (0.1, 1, [-1, -0.2, 1]), (1, 1e5, [1, 1, 1])],
    ids=["picoamperes", "below the start's rounding", "beyond infinity", "on a plateau"],
)
def test_a_decay_from_a_start_of_order_one(unit, span, x0):
    y = unit * (np.exp(-2.5 * T) + 0.3 + 0.02 * SIGNS)
    sol = mx.solve(decay, np.array(x0, float), args=(span * T, y), absolute=True)
    assert_solved(sol, 0.02 * unit)


def relaxation(p, t, y):
    return p[0] * jnp.exp(-t / p[1]) + p[2] - y


@pytest.mark.parametrize("span", [1e-9, 1e-12])
def test_a_time_constant_that_f_does_not_feel_at_the_start(span):
    y = 3 * np.exp(-5 * T) + 1 + 0.01 * SIGNS
    assert_solved(mx.solve(relaxation, np.ones(3), args=(span * T, y), absolute=True), 0.01)


@pytest.mark.parametrize("span", [5e-3, 1e-5])
def test_a_sum_of_squares_that_runs_off_to_a_straight_line(span):
    y = 3 * np.exp(-5 * T) + 1 + 0.01 * SIGNS
    optimum = 2 * least_squares(lambda p: p[0] * np.exp(-T / p[1]) + p[2] - y, [3, 0.2, 1]).cost
    squares = lambda p, t, y: jnp.sum(relaxation(p, t, y) ** 2)
    assert_solved(mx.solve(squares, np.ones(3), args=(span * T, y)), optimum)


@pytest.mark.slow
def test_no_limit_on_the_steps_leaves_a_success_on_a_plateau():
    y = 3 * np.exp(-5 * T) + 1 + 0.01 * SIGNS
    given = {"args": (5e-8 * T, y), "absolute": True, "compile": True}
    solutions = [mx.solve(relaxation, [0.5, 2, 3], max_steps=k, **given) for k in range(1, 90)]
    assert solutions[-1].success
    for sol in solutions:
        assert sol.status == mx.Status.MAX_STEPS or sol.value == pytest.approx(0.01)


def test_a_function_that_loops_longer_as_x_grows_is_not_called_far_away():
    def remainder(rate):
        advance = lambda state: (state[0] + 1, state[1] / 2)
        return jax.lax.while_loop(lambda state: state[0] < jnp.abs(rate), advance, (0.0, 1.0))[1]

    fun = lambda x: jnp.exp(-x[0] * T) - np.exp(-T) + 0.01 * SIGNS + remainder(x[1])
    assert_solved(mx.solve(fun, [2.0, 60], absolute=True), 0.01)


def test_jitter_at_an_exact_zero_does_not_use_up_the_steps():
    sol = mx.solve(lambda x: (x[0] * x[1] * x[2] - 1) ** 2, [1.0, 2, 3])
    assert_solved(sol, 0, abs=1e-28)
    assert sol.steps < 50


@pytest.mark.parametrize(
    ("name", "index"), [("logarithm in SI units", 2138), ("rank-deficient fit", 861)]
)
def test_a_valley_that_seems_closed_and_a_fit_whose_variables_have_bloated(name, index):
    case = valleys.draw(name, index + 1, 2026)[index]
    sol = mx.solve(valleys.FAMILIES[name].fun, case.x0, args=case.args, absolute=True)
    assert_solved(sol, case.optimum)


@pytest.mark.slow
def test_a_variable_whose_curvature_overflows_is_not_taken_for_settled():
    t = np.linspace(-174914, -174639, 41, dtype=np.float32)
    cubic = lambda c, y: jnp.polyval(c, t) - y
    for tilt in np.linspace(0, 2, 40):
        y = np.float32(1.7e-3 + 1e-4 * (2 * T - tilt) ** 2)
        sol = mx.solve(cubic, np.zeros(4, np.float32), args=(y,), absolute=True, compile=True)
        assert not sol.success or sol.value < 1e-5  # a parabola fits exactly


def test_rounding_that_overflows_excuses_nothing():
    fit = curves.draw("Arrhenius", "far", np.float32, 200, 5813)[89]
    model, single = curves.CURVES["Arrhenius"][0], np.float32
    errors = lambda x: single(fit.unit) * model(x / single(fit.units), single(curves.U)) - fit.y
    sol = mx.solve(errors, fit.x0, absolute=True)
    assert not sol.success or sol.value < 2 * fit.optimum


@pytest.mark.slow
def test_a_slope_that_overflows_is_not_taken_for_zero():
    fit, rng = curves.draw("Arrhenius", "far", np.float32, 1485, 2)[-1], np.random.default_rng(0)
    near_pole = fit.units * [-6.4e-6, 1.284, -0.08, 0.36]  # F is about 1e32 times the data
    fits = [fit._replace(x0=np.float32(near_pole * rng.normal(1, 0.02, 4))) for _ in range(40)]
    counts = curves.tally(fits, *curves.solve_all(fits)[:2])
    assert counts["other local minimum"]
    assert not counts["false"]


@pytest.mark.slow
def test_the_growth_of_redundant_variables_buys_no_success():
    # Compiled, this fit of rank 2 ends with terms 600 000 times as large as the data.
    cases = valleys.draw("exact fit", 223, 52361)[-1:]
    assert not valleys.tally(cases, valleys.solve_all("exact fit", cases))["false"]


@pytest.mark.parametrize(("seed", "index"), [(40961, 4614), (77023, 3492)])
@pytest.mark.slow
def test_a_slope_whose_square_overflows_is_not_taken_for_zero(seed, index):
    # On the way, an amplitude of zero multiplies exp(400).
    cases = valleys.draw(name := "charging, time too", index + 1, seed)[-1:]
    assert not valleys.tally(cases, valleys.solve_all(name, cases))["false"]


@pytest.mark.slow
def test_the_allowance_for_a_set_of_minima_hides_no_slope_along_a_concave_valley():
    # Far out the curve is a straight line, and F falls by 3e-5 of itself as all four shrink.
    drawn = curves.draw("Arrhenius", "far", np.float64, 1915, 3)
    fits = [drawn[index] for index in (470, 494, 1421, 1914)]
    assert not curves.tally(fits, *curves.solve_all(fits)[:2])["false"]


@jax.jit
def around_a_tilted_ring(stiffness, tilt):
    """From starts that are away from the top of the floor. The minimum is about 1, at (-1, 0)."""
    ring = lambda x: 1 + stiffness * (x @ x - 1) ** 2 + tilt * (x[0] + 1)
    angle, radius = np.random.default_rng(0).uniform([0.5, 0.5], [2.5, 2], (30, 2)).T
    starts = (radius * [np.cos(angle), np.sin(angle)]).T
    return jax.vmap(lambda x0: mx.solve(ring, x0))(starts)


@pytest.mark.parametrize("stiffness", [1e2, 1e4, 1e6])
@pytest.mark.slow
def test_the_curvature_beside_the_floor_of_a_curved_valley_hides_no_slope(stiffness):
    sol = around_a_tilted_ring(stiffness, 1e-5)
    assert np.all(~sol.success | (sol.value < 1 + 1e-7))


def test_a_curved_valley_within_one_component_is_followed_in_tens_of_steps():
    sol = around_a_tilted_ring(1e3, 1e-2)
    assert np.all(sol.success & (sol.value < 1 + 1e-7))
    assert np.median(sol.steps) < 100


def test_a_lead_that_no_step_is_left_for_is_no_success():
    y, x0 = np.exp(-2.5 * T) + 0.02 * SIGNS, np.array([1.0, 1, 1])
    sol = mx.solve(decay, x0, args=(1e5 * T, y), absolute=True, history=True)
    on_plateau = np.argmax(sol.history.x[:, 1] < 0.01) - 1
    early = mx.solve(decay, x0, args=(1e5 * T, y), absolute=True, max_steps=on_plateau)
    assert early.status == mx.Status.MAX_STEPS
    assert early.value == pytest.approx(np.min(sol.history.value[: on_plateau + 1]))


@pytest.mark.parametrize("unit", [30, 1e8])
def test_data_far_above_the_start_does_not_drive_a_pole_into_it(unit):
    y = unit * (T / (0.4 + T) + 1e-3 * SIGNS)
    sol = mx.solve(lambda p, y: p[0] * T / (p[1] + T) - y, [1.2, 1.5], args=(y,), absolute=True)
    assert_solved(sol, 1e-3 * unit)


@pytest.mark.parametrize("stiffness", [1e6, 1e9, 1e13])
def test_a_saddle_in_a_stiff_valley(stiffness):
    fun = lambda x, s: s * (x[0] - x[1]) ** 2 + jnp.cos(x[0] + x[1]) + 2
    assert_solved(mx.solve(fun, np.zeros(2), args=(stiffness,)), 1)


def test_a_complex_fit_is_as_good_as_in_an_orthonormal_basis():
    z = np.exp(0.1j * np.linspace(0, 1, 60))
    local = np.linalg.qr(np.vander((z - z.mean()) / 0.05, 6))[0]
    rest = np.exp(2 * z) - local @ (local.conj().T @ np.exp(2 * z))
    weights = np.ones(z.size)
    for _ in range(300):  # Lawson's iteration
        root = np.sqrt(weights)
        errors = np.abs(rest - local @ np.linalg.lstsq(root[:, None] * local, root * rest)[0])
        weights *= errors / (weights @ errors)
    sol = mx.solve(
        lambda c: np.vander(z, 6) @ c - np.exp(2 * z), np.zeros(6, complex), absolute=True
    )
    assert_solved(sol, errors.max(), rel=1e-2)


@pytest.mark.parametrize("width", [3, 12, 300])
def test_an_exact_fit_with_many_redundant_variables(width):
    basis = np.cos(2 * np.pi * np.linspace(1500, 1500 + width, 120)[:, None] / 24000 * range(41))
    sol = mx.solve(lambda a, basis: basis @ a - 1, np.zeros(41), args=(basis,), absolute=True)
    assert_solved(sol, 0, abs=1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_an_exact_fit_of_a_matrix(seed):
    rng = np.random.default_rng(seed)
    terms, truth = rng.normal(size=(3, 4, 3)), rng.normal(size=3)
    misfit = lambda x, terms, target: jnp.linalg.svdvals(jnp.tensordot(x, terms, 1) - target)
    sol = mx.solve(misfit, np.zeros(3), args=(terms, np.tensordot(truth, terms, 1)))
    assert_solved(sol, 0, abs=1e-12)


def test_a_quartic_minimum_on_a_surface():
    cost = lambda x: (x[0] - 2 * x[1]) ** 2 + (x[1] - x[2]) ** 4
    sol = mx.solve(cost, [3.0, 2, 0], eq=lambda x: x[0] * x[1] + x[2] ** 3 - 3)
    assert_solved(sol, 0, abs=1e-20)


def test_an_objective_that_its_own_constraint_holds_up():
    weight = lambda x: 40 * x[0] * x[1] ** 2 / x[2] + 15 * x[2] * x[3] / x[0] + 20 / (x[1] * x[3])
    limits = lambda x: jnp.stack([500 - weight(x), x[0] / x[1] + x[2] * x[3] / 9 - 2])
    assert_solved(mx.solve(weight, np.full(4, 6.0), ineq=limits, bounds=(0.1, 10)), 500)


def test_a_circle_far_from_the_start():
    """From afar the points look like two, and F falls by a billionth for each unit towards them."""
    angle = np.arange(360) * np.pi / 180
    ring = (25 + 0.002 * np.cos(3 * angle))[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    deviation = lambda p, points: jnp.linalg.norm(points - p[None, :2], axis=1) - p[2]
    for centre in [412.3, -837.2], [-300, 120], [90, 700]:
        sol = mx.solve(deviation, np.zeros(3), args=(ring + centre,), absolute=True)
        assert_solved(sol, 0.002, rel=1e-3)


def test_a_curved_valley_takes_tens_of_steps():
    t = np.arange(50, 130, 5.0)
    curve = lambda p: p[0] * jnp.exp(p[1] / (t + p[2]))
    y = curve([0.0056, 6181, 345]) + 2 * SIGNS[: t.size]
    sol = mx.solve(lambda p: curve(p) - y, [2, 4e5, 2.5e4], absolute=True)
    assert_solved(sol, 2)
    assert sol.steps < 100


def test_the_message_gives_the_accuracy_where_rounding_limits_it():
    fit = lambda offset: mx.solve(lambda c, y: c - y, 0.0, args=(offset + SIGNS,), absolute=True)
    assert "rounding" not in fit(0).message
    sol = fit(1e12)
    accuracy = float(sol.message.split("about ")[1].split()[0])
    assert_solved(sol, 1, abs=accuracy)
    assert np.spacing(1e12) <= accuracy <= 20 * np.spacing(1e12)
    assert f"{accuracy:.0e}" in jax.tree.map(lambda *a: np.stack(a), fit(0), sol).message


@pytest.mark.slow
@pytest.mark.parametrize("name", valleys.FAMILIES)
def test_generated_valleys_get_no_false_verdict(name):
    cases = valleys.draw(name, 100, 7)
    counts = valleys.tally(cases, valleys.solve_all(name, cases))
    assert counts["false"] == 0
    assert counts["solved"] >= 90


@pytest.mark.parametrize("level", [1.0, 0.25, -64.0])
@pytest.mark.parametrize("spread", [0, 2.0**-30])
def test_leads_along_a_line_of_zeros_end_at_the_origin(level, spread):
    """Each lead has less rounding than the last, all the way down to underflow."""
    sol = mx.solve(lambda x: 4 * x - x.sum(), level + spread * np.arange(4))
    assert sol.success and abs(sol.value) <= 1e-13 and sol.steps < 15
