"""The papers' lemmas, checked in NumPy on every single step of seeded random problems."""

from types import SimpleNamespace

import numpy as np
import plane
import pytest

import minimaxix as mx
from minimaxix._methods.published.adaptive_ncp import fischer_burmeister, residual

ROUNDING = 1e-12


def both_forms(kind):
    return pytest.mark.parametrize(
        "method", [kind(), kind.as_published()], ids=["default", "printed"]
    )


def single_steps(method, constraints):
    """Each step that moves x, with F and the constraints before (index 0) and after (1)."""
    rng = np.random.default_rng(1)
    for _ in range(40):
        problem = plane.random_problem(rng, constraints)
        sol = plane.solve(problem, rng.uniform(-3, 3, 2), method)
        points = sol.history.x[: sol.steps + 1]
        f, c = problem.rows(points)
        for k in np.flatnonzero(np.any(points[1:] != points[:-1], axis=1)):
            pair = slice(k, k + 2)
            yield SimpleNamespace(problem=problem, x=points[pair], f=f[pair], c=c[pair])


@both_forms(mx.QPFree)
def test_hans_direction_descends(method):
    steps = list(single_steps(method, constraints=0))
    assert len(steps) > 200
    for step in steps:
        slopes = step.problem.gradients(step.x[0])[0] @ (step.x[1] - step.x[0])
        assert slopes[step.f[0].argmax()] < ROUNDING
        assert step.f[1].max() < step.f[0].max() + ROUNDING


@pytest.mark.parametrize(
    "method",
    [
        form
        for kind in (mx.GradientProjection, mx.SubFeasible)
        for form in (kind(), kind.as_published())
    ],
)
def test_a_feasible_point_stays_feasible_and_the_violation_falls_until_then(method):
    steps = list(single_steps(method, constraints=4))
    inside = [step for step in steps if step.c[0].max() <= 0]
    outside = [step for step in steps if step.c[0].max() > ROUNDING]
    assert len(inside) > 200 and len(outside) > 40
    for step in inside:
        assert step.c[1].max() <= ROUNDING
        assert step.f[1].max() < step.f[0].max() + ROUNDING
    if method != mx.SubFeasible():  # which measures each constraint in a unit of its own
        assert all(step.c[1].max() < step.c[0].max() for step in outside)


@both_forms(mx.SubFeasible)
def test_jians_count_of_satisfied_constraints_never_falls(method):
    counts = np.array([np.sum(step.c <= ROUNDING, axis=1) for step in single_steps(method, 4)])
    assert np.all(counts[:, 1] >= counts[:, 0])
    assert np.sum((counts[:, 0] > 0) & (counts[:, 0] < 4)) > 10  # the case that it is about


@pytest.mark.parametrize("seed", range(10))
def test_sus_residual_is_zero_exactly_at_kkt_points(seed):
    # Three components, then two constraints; rows 0, 1 and 3 are active.
    rng, layout = (
        np.random.default_rng(seed),
        SimpleNamespace(n_components=3, n_rows=5, n_eq=0, n=2, lower=None, upper=None),
    )
    t, weight = rng.normal(), rng.uniform(0.1, 0.9)
    mu = np.array([weight, 1 - weight, 0, rng.uniform(0.1, 2), 0])
    values = np.array([t, t, t - rng.uniform(0.1, 2), 0, -rng.uniform(0.1, 2)])
    unit = np.eye(5)

    def norm(values=values, gradient=(0.0, 0.0), t=t, mu=mu):
        return np.linalg.norm(residual(layout, values, np.array(gradient), t, mu))

    assert norm() < 1e-15
    broken = {
        "stationarity": norm(gradient=(0.0, 0.01)),
        "sum of weights": norm(mu=1.01 * mu),
        "t above F": norm(t=t + 0.01),
        "t below F": norm(t=t - 0.01),
        "feasibility": norm(values=np.where(unit[4], 0.01, values)),
        "complementarity": norm(mu=mu + 0.01 * unit[4]),
        "sign": norm(mu=np.where(unit[3], -0.01, mu)),
    }
    assert min(broken.values()) > 1e-3, broken


def test_the_fischer_burmeister_function_keeps_its_digits():
    h, mu = np.random.default_rng(0).normal(size=(2, 100))
    np.testing.assert_allclose(fischer_burmeister(h, mu), np.hypot(h, mu) + h - mu, atol=1e-14)
    # For mu far above |h| it tends to h, which the plain formula loses altogether.
    np.testing.assert_allclose(fischer_burmeister(np.array(1e-9), np.array(1e9)), 1e-9)
