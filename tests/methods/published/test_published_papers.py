"""A selection of each paper's own cases. The benchmarks run them all."""

from functools import cache

import jax
import numpy as np
import plane
import pytest

import minimaxix as mx
from benchmarks import judge

slow = pytest.mark.slow  # whatever compiles a solver of its own

QP_FREE, PROJECTION = mx.QPFree(), mx.GradientProjection()
SUB_FEASIBLE, NCP = mx.SubFeasible(), mx.AdaptiveNCP()


@cache
def solver(method, name, n=None):
    problem = mx.problems.get(name, n)
    return problem, jax.jit(lambda x: mx.solve(problem.fun, x, method=method, **problem.options))


def solved(method, name, n=None):
    problem, solve = solver(method, name, n)
    sol = solve(problem.x0)
    assert sol.success, sol
    assert judge.is_solved(problem, sol.x, tol=1e-4), sol
    return sol


@pytest.mark.parametrize(
    "problem, start", [(plane.CB2, (1, -0.01)), (plane.CB3, (0.01, 0.01)), (plane.MADSEN, (3, 1))]
)
@pytest.mark.slow
def test_han_in_two_variables(problem, start):
    assert problem.is_solved(plane.solve(problem, start, QP_FREE))


@slow
@pytest.mark.parametrize(
    "method, name, n",
    [
        (QP_FREE, "han_p3", None),
        (QP_FREE, "han_p5", None),
        (PROJECTION, "ma_p8", None),
        (PROJECTION, "ma_p11", None),
        (NCP, "su_p1", 8),
        (NCP, "su_p2", 4),
    ],
)
def test_own_cases(method, name, n):
    solved(method, name, n)


@slow
@pytest.mark.parametrize(
    "name, n, printed_steps", [("jian_p3", None, 31), ("jian_p8", 50, 113), ("jian_p6", 100, 128)]
)
def test_jian_takes_fewer_steps_than_printed(name, n, printed_steps):
    assert solved(SUB_FEASIBLE, name, n).steps < printed_steps


@slow
def test_jian_on_maxq_where_active_rows_outnumber_the_variables():
    solved(SUB_FEASIBLE, "jian_p11", 50)


@slow
@pytest.mark.parametrize(
    "method, name",
    [(QP_FREE, "han_p3"), (PROJECTION, "jian_p3"), (SUB_FEASIBLE, "jian_p3"), (NCP, "jian_p3")],
)
def test_rosen_suzuki_from_random_starts(method, name):
    problem, solve = solver(method, name, None)
    sols = [solve(start) for start in plane.random_starts(200, 4)]
    points, successes = np.array([s.x for s in sols]), np.array([s.success for s in sols])
    assert judge.solved_fraction(problem, points, successes, tol=1e-4) >= 0.95
    assert judge.is_solved(problem, points[successes], tol=1e-4).all()


@slow
def test_hans_jam_on_maxq_is_a_stall_and_the_default_cures_it():
    problem, solve = solver(mx.QPFree.as_published(), "makela3")
    jammed = solve(problem.x0)
    assert jammed.status == mx.Status.STALLED
    assert jammed.value > 100  # the optimum is 0
    solved(QP_FREE, "makela3")


@slow
def test_adaptive_ncp_takes_equalities_bounds_and_absolute_values():
    # The least max |x_i| on x + 2y + 3z = 6 with z <= 0.5 has x = y = 1.5.
    sol = mx.solve(
        lambda x: -x,
        np.array([3.0, -2.0, 0.0]),
        eq=lambda x: x[0] + 2 * x[1] + 3 * x[2] - 6,
        bounds=(None, np.array([np.inf, np.inf, 0.5])),
        absolute=True,
        method=NCP,
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, [1.5, 1.5, 0.5], atol=1e-5)
    np.testing.assert_allclose(sol.multipliers.components, [-1 / 3, -2 / 3, 0], atol=1e-5)
    np.testing.assert_allclose(sol.multipliers.eq, -1 / 3, atol=1e-5)
    np.testing.assert_allclose(sol.multipliers.upper, [0, 0, 1], atol=1e-5)
