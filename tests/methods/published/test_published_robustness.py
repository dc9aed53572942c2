"""Random starts, degenerate problems, odd scales, and problems that have no solution."""

from dataclasses import replace

import numpy as np
import plane
import pytest
from plane import BFGS, CB2, DEFAULTS, DISC, PUBLISHED, Plane, label

import minimaxix as mx

FREE = {"cb2": CB2, "cb3": plane.CB3, "maxq": plane.MAXQ, "linear": plane.LINEAR}
CONSTRAINED = {
    "disc": plane.CB2_IN_DISC,
    "corner": plane.CB2_IN_CORNER,
    "box": plane.CB2_IN_BOX,
    "ellipse": plane.MAXQ_IN_ELLIPSE,
}


def each(methods):
    """Slow are the forms that no other quick test compiles."""
    marks = lambda method: [pytest.mark.slow] * (method in BFGS[:2])
    cases = [pytest.param(method, marks=marks(method), id=label(method)) for method in methods]
    return pytest.mark.parametrize("method", cases)


def convex(method):
    return FREE if isinstance(method, mx.QPFree) else FREE | CONSTRAINED


@each(DEFAULTS)
@pytest.mark.slow
def test_random_starts(method):
    for name, problem in convex(method).items():
        sols = plane.solve_each(problem, plane.random_starts(200), method)
        solved = problem.is_solved(sols)
        assert solved.mean() >= 0.95, name
        assert np.array_equal(solved, sols.success), name


@each(BFGS)
@pytest.mark.slow
def test_bfgs(method):
    for name, problem in convex(method).items():
        sols = plane.solve_each(problem, plane.random_starts(20), method)
        assert problem.is_solved(sols).all(), name


@each(DEFAULTS + BFGS)
@pytest.mark.slow
def test_duplicated_rows_and_exact_ties(method, request):
    if method == mx.SubFeasible(hessian="bfgs"):
        reason = "from one start it stalls nine roundings above an optimum of zero"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    # MAXQ is tied on both diagonals. At (1, 1) all of CB2 is, and the disc is violated too.
    starts = [(a, sign * a) for a in (0, 0.5, 1, 2, -1) for sign in (1, -1)]
    for name, problem in convex(method).items():
        fits = name not in ("linear", "corner")  # twice their rows would overflow the table
        for form in (problem, plane.doubled(problem)) if fits else (problem,):
            assert form.is_solved(plane.solve_each(form, starts, method)).all(), name


@each(DEFAULTS + BFGS)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.slow
def test_the_units_of_fun_do_not_matter(method, factor):
    problems = [CB2] if isinstance(method, mx.QPFree) else [CB2, plane.CB2_IN_DISC]
    for problem in (problem.times(factor) for problem in problems):
        sols = plane.solve_each(problem, plane.random_starts(5), method)
        assert problem.is_solved(sols, unit=factor).all()


@each(PUBLISHED)
@pytest.mark.slow
def test_the_printed_stopping_tests_give_no_false_success(method):
    starts, small, large = plane.random_starts(5), CB2.times(1e-8), CB2.times(1e8)
    # In small units the printed test holds at once, far from the solution.
    sols = plane.solve_each(small, starts, method)
    assert np.all((sols.status == mx.Status.STALLED) & (sols.steps == 0))
    assert np.all(sols.value > 1.1 * small.optimum)
    sols = plane.solve_each(large, starts, method)
    assert np.all(sols.value < large.rows(starts)[0].max(axis=1))
    assert np.array_equal(large.is_solved(sols, unit=1e8), sols.success)
    assert CB2.is_solved(plane.solve_each(CB2, starts, method, tol=1e-2), tol=1e-1).all()


@pytest.mark.slow
@each(DEFAULTS)
def test_float32_under_vmap(method):
    for name, problem in convex(method).items():
        sols = plane.solve(problem, plane.random_starts(40), method, np.float32)
        assert sols.x.dtype == sols.value.dtype == sols.history.value.dtype == np.float32
        solved = problem.is_solved(sols, tol=1e-3)
        assert solved.mean() >= 0.95, name
        assert np.array_equal(solved, sols.success), name


@pytest.mark.slow
@each(DEFAULTS)
def test_a_bad_start_costs_a_batch_nothing(method):
    starts = plane.random_starts(40)
    clean = plane.solve(CB2, starts, method, np.float32)
    assert CB2.is_solved(clean, tol=1e-3).mean() >= 0.95
    starts[3] = np.nan
    spoilt = plane.solve(CB2, starts, method, np.float32)
    assert spoilt.status[3] == mx.Status.NONFINITE
    np.testing.assert_array_equal(np.delete(spoilt.x, 3, 0), np.delete(clean.x, 3, 0))


@pytest.mark.slow
@each(DEFAULTS + BFGS + PUBLISHED)
def test_honest_status(method):
    assert plane.solve(CB2, (np.nan, 1), method).status == mx.Status.NONFINITE

    wave = Plane([{"sin": 1, "yy": 1}], -1.0)
    from_crest = plane.solve(wave, (np.pi / 2, 0), method)
    assert wave.is_solved(from_crest) or from_crest.status == mx.Status.STALLED
    assert plane.solve(wave, (1.5, 0), method).value == pytest.approx(-1, abs=1e-4)

    slide = Plane([{"x": 1}, {"x": 2, "yy": 1}])
    sols = plane.solve_each(slide, plane.random_starts(3), method)
    assert not sols.success.any() and np.all(sols.value < -10)
    assert method in PUBLISHED or np.all(sols.status == mx.Status.UNBOUNDED)


@each([m for m in DEFAULTS + BFGS + PUBLISHED if not isinstance(m, mx.QPFree)])
@pytest.mark.parametrize(
    "constraints",
    [
        [DISC, {"x": -1, "one": 2}],
        [{"xx": 1, "yy": 1, "one": 1}],
        [{"x": 1, "one": 1}, {"x": -1, "one": 1}],
    ],
)
@pytest.mark.slow
def test_infeasible_constraints(method, constraints):
    sols = plane.solve_each(replace(CB2, constraints=constraints), plane.random_starts(2), method)
    assert not sols.success.any()
    assert np.all(sols.violation > 0.5)
    assert method != mx.GradientProjection() or np.all(sols.status == mx.Status.INFEASIBLE)

    # Relaxed until they admit the free minimum, the same constraints stop nothing.
    relaxed = replace(CB2, constraints=[row | {"one": row["one"] - 4} for row in constraints])
    sols = plane.solve_each(relaxed, plane.random_starts(2), method)
    np.testing.assert_allclose(sols.value, CB2.optimum, atol=1e-3)
    assert np.all(sols.violation == 0)


@each(DEFAULTS)
@pytest.mark.slow
def test_a_nan_trial_is_a_rejected_step(method):
    # 10x - log(1 + x) is least at x = -0.9, just inside its domain.
    problem = Plane([{"x": 10, "log": -1, "yy": 1}], np.log(10) - 9)
    assert problem.is_solved(plane.solve(problem, (2, 1), method))


@each(DEFAULTS[1:])
@pytest.mark.slow
def test_a_variable_fixed_by_its_bounds(method):
    problem = replace(plane.CB2_IN_BOX, lower=(0.5, -9))
    assert problem.is_solved(plane.solve_each(problem, plane.random_starts(5), method)).all()


@each(DEFAULTS)
@pytest.mark.slow
def test_history(method):
    problem = CB2 if isinstance(method, mx.QPFree) else plane.CB2_IN_DISC
    sol = plane.solve(problem, (2, 3), method)
    history, end = sol.history, sol.steps + 1
    assert history.x.shape == (plane.MAX_STEPS + 1, 2)
    np.testing.assert_array_equal(history.x[[0, sol.steps]], [(2, 3), sol.x])
    f, c = problem.rows(history.x[:end])
    np.testing.assert_allclose(history.value[:end], f.max(1), rtol=1e-12)
    np.testing.assert_allclose(history.violation[:end], c.max(1, initial=0), atol=1e-12)
    assert history.kkt_error[sol.steps] == sol.kkt_error < history.kkt_error[: sol.steps].min()
    assert np.isnan(history.value[end:]).all()
