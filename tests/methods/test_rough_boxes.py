"""`QuasiNewton` on penalties, jumps, plateaus and SI units. The optima are by construction."""

import jax
import numpy as np
import pytest

import minimaxix as mx
from benchmarks import black_boxes, rough_boxes
from minimaxix import Status
from minimaxix._methods.sqp.differences import _deviation_beside_jump

CENTRE = np.array([2.0, 2.0, 0.5])


def solve(fun, x0, jac=None, bounds=(-np.inf, np.inf), **options):
    """The solution, and the lowest F that was seen. One shape shares one compiled loop."""
    seen = []

    def simulate(x):
        seen.append(np.max(values := np.resize(fun(x), rough_boxes.COMPONENTS)))
        return values

    rows = jac and (lambda x: np.tile(jac(x), (rough_boxes.COMPONENTS, 1)))
    box = mx.black_box(simulate, jac=rows)
    return mx.solve(box, np.array(x0, float), bounds=bounds, **options), np.nanmin(seen)


def bowl(x):
    return 1 + (x - CENTRE) @ (x - CENTRE)


def outcome(family, seed, index):
    box = rough_boxes.draw(family, index + 1, seed)[index]
    sol = rough_boxes.solve(box)
    return rough_boxes.outcome(box, sol.x, sol.status)


@pytest.mark.parametrize("family", rough_boxes.FAMILIES)
def test_each_family_is_solved(family):
    assert rough_boxes.tally(rough_boxes.draw(family, 2, seed=1)) == {"solved": 2}


def test_the_judge_knows_a_false_success():
    for family in rough_boxes.FAMILIES:
        (box,) = rough_boxes.draw(family, 1, seed=1)
        assert rough_boxes.outcome(box, box.x0, Status.CONVERGED) == "false"


@pytest.mark.parametrize("penalty", [1e3, 1e30, np.nan])
def test_a_start_on_the_edge_of_a_penalty(penalty):
    sol, _ = solve(lambda x: penalty if x[0] > 3 else bowl(x), [3, 1, 1])
    assert sol.success
    assert sol.value == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("penalty", [1e6, 1e30])
def test_a_start_within_a_penalty_does_not_make_f_pass_for_zero(penalty):
    sol, _ = solve(lambda x: penalty if x[0] < 1.01 else bowl(x), [1, 1, 1])
    assert sol.success
    assert sol.value == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.slow
def test_a_kink_does_not_pass_for_the_curvature_of_a_minimum(has_gradient):
    rng = np.random.default_rng(3)
    for _ in range(10):
        normal = rng.normal(size=3) * 10 ** rng.uniform(0, 3)
        fun = lambda x, a=normal: bowl(x) + abs(a @ (x - CENTRE))
        jac = lambda x, a=normal: 2 * (x - CENTRE) + np.sign(a @ (x - CENTRE)) * a
        sol, _ = solve(fun, rng.uniform(-3, 3, 3), jac if has_gradient else None, max_steps=60)
        assert not sol.success or sol.value == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_a_kink_is_found_beside_a_stiffer_smooth_direction():
    fun = lambda x: 1 + abs(x[0] - x[1]) + 1e6 * (x[1] - x[2]) ** 2 + (x.sum() - 3) ** 2
    kink, stiff = np.array([1, -1, 0]), np.array([0, 1, -1])
    jac = lambda x: np.sign(kink @ x) * kink + 2e6 * (stiff @ x) * stiff + 2 * (x.sum() - 3)
    for x0 in np.random.default_rng(0).normal(size=(20, 3)).round(1):
        sol, _ = solve(fun, x0, jac, max_steps=60)
        assert not sol.success or sol.value == pytest.approx(1, abs=1e-7)


def test_a_quartic_minimum_is_no_kink():
    rng = np.random.default_rng(0)
    for _ in range(12):
        axes = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(1, 5, (3, 1))
        fun = lambda x, axes=axes: 1 + np.sum((axes @ (x - CENTRE)) ** [4, 4, 2])
        sol, _ = solve(fun, rng.uniform(-3, 3, 3))
        assert sol.success
        assert sol.value == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("height", [30, 1e10])
@pytest.mark.parametrize("x0", [[-1, 0.3, 2], [0.2, -3, 0]])
def test_an_edge_that_blocks_the_way_is_no_minimum(height, x0):
    sol, lowest = solve(lambda x: bowl(x) + height * (x[0] + x[1] > 1), x0, max_steps=150)
    assert not sol.success or sol.value == pytest.approx(5.5, abs=1e-6)  # at (0.5, 0.5, 0.5)
    assert sol.success or sol.value == lowest
    assert "Jacobian" not in sol.message


def test_an_edge_along_an_axis_is_followed_and_named():
    sol, lowest = solve(lambda x: 1e6 if x[0] > 1 else bowl(x), [0, 0, 0])
    assert sol.status == Status.STALLED
    assert "jumps" in sol.message
    assert sol.value == lowest == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("max_steps", [1, 2, 5])
def test_the_step_limit_returns_the_lowest_point_seen(max_steps):
    sol, lowest = solve(lambda x: np.sum(np.cosh(x - CENTRE)), [9, -4, 3], max_steps=max_steps)
    assert sol.status == Status.MAX_STEPS
    assert sol.value == lowest


def test_minus_infinity_is_no_optimum():
    with np.errstate(divide="ignore"):
        sol, _ = solve(lambda x: np.log(x[0]), [1, 1, 1], bounds=(0, 2))
    assert sol.status == Status.UNBOUNDED


def test_one_jump_is_not_noise():
    nodes, noise = np.arange(8.0), np.random.default_rng(0).normal(size=8)
    table = np.column_stack([nodes**2 + 1e6 * (nodes > 2), nodes**2 + noise])
    jump, noisy = _deviation_beside_jump(nodes, table)
    assert jump < 1e-12
    assert 0.1 < noisy < 10


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("slope", [16, 64])
def test_a_saturated_variable_is_brought_back(slope, exact):
    project, wanted = lambda x: np.tanh(slope * (x - 0.5)), np.array([0.8, -0.3, 0.1])
    jac = lambda x: 2 * (project(x) - wanted) * slope / np.cosh(slope * (x - 0.5)) ** 2
    fun = lambda x: 1 + np.sum((project(x) - wanted) ** 2)
    sol, _ = solve(fun, [0.99, 0.02, 0.52], jac if exact else None, bounds=(0, 1))
    assert sol.success
    assert sol.value == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("index", [8, 15, 92])
def test_a_step_onto_a_plateau_is_no_success(index):
    assert outcome("saturating variables", 2, index) == "solved"


def test_a_probe_that_vanishes_at_the_edge_of_a_penalty_raises_no_error():
    assert outcome("penalty", 77023, 17) != "false"


def test_a_variable_without_any_effect_is_no_obstacle():
    sol, _ = solve(lambda x: 1 + (x[0] - 2) ** 2, [0, 1, 1])
    assert sol.success
    assert sol.value == pytest.approx(1, abs=1e-7)


def test_rounding_at_zero_is_no_terrace():
    x, success, _ = black_boxes.ours(mx.problems.get("kiwcresc"))
    assert success
    np.testing.assert_allclose(x, 0, atol=1e-6)


def test_a_narrow_curved_valley_is_followed():
    assert outcome("decay in SI units", 1, 40) == "solved"


@pytest.mark.parametrize(
    ("family", "index"),
    [
        ("penalty, from its edge", 13),  # the start is rounded into the penalty
        ("saturating variables", 6),  # a probe reaches across the plateau
        ("decay in SI units", 26),  # the amplitude is a million times its start
        ("decay in SI units", 27),
    ],
)
def test_in_float32(family, index):
    with jax.enable_x64(False):
        assert outcome(family, 3, index) == "solved"
