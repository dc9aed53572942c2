"""The papers' lemmas, checked in NumPy on every single step of seeded random problems."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import plane
import pytest

import minimaxix as mx
from minimaxix._methods.common.rows import Model
from minimaxix._methods.published.adaptive_ncp import newton
from minimaxix._methods.published.adaptive_ncp.newton import PrimalDual, fischer_burmeister

ROUNDING = 1e-12
# Three components, then two constraints.
LAYOUT = SimpleNamespace(
    n_components=3, n_rows=5, n_eq=0, n=2, lower=None, upper=None, dtype=float, eps=2.0**-52
)


def both_forms(kind):
    return pytest.mark.parametrize(
        "method", [kind(), kind.as_published()], ids=["default", "printed"]
    )


@cache
def runs(method, constraints):
    rng = np.random.default_rng(1)
    cases = [(plane.random_problem(rng, constraints), rng.uniform(-3, 3, 2)) for _ in range(40)]
    return [(problem, plane.solve(problem, x, method, tol=1e-10)) for problem, x in cases]


def single_steps(method, constraints):
    """Each step that moves x, with F and the constraints before (index 0) and after (1)."""
    for problem, sol in runs(method, constraints):
        points = sol.history.x[: sol.steps + 1]
        f, c = problem.rows(points)
        for k in np.flatnonzero(np.any(points[1:] != points[:-1], axis=1)):
            pair = slice(k, k + 2)
            yield SimpleNamespace(problem=problem, x=points[pair], f=f[pair], c=c[pair])


@both_forms(mx.QPFree)
@pytest.mark.slow
def test_hans_direction_descends(method):
    steps = list(single_steps(method, constraints=0))
    assert len(steps) > 200
    for step in steps:
        slopes = step.problem.gradients(step.x[0])[0] @ (step.x[1] - step.x[0])
        assert slopes[step.f[0].argmax()] < ROUNDING
        assert step.f[1].max() < step.f[0].max() + ROUNDING
    assert sum(step.f[1].max() < step.f[0].max() - ROUNDING for step in steps) > 200


@pytest.mark.slow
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
    assert sum(step.f[1].max() < step.f[0].max() - ROUNDING for step in inside) > 200
    if method != mx.SubFeasible():  # which measures each constraint in a scale of its own
        assert all(step.c[1].max() < step.c[0].max() for step in outside)


@both_forms(mx.SubFeasible)
@pytest.mark.slow
def test_jians_count_of_satisfied_constraints_never_falls(method):
    counts = np.array([np.sum(step.c <= ROUNDING, axis=1) for step in single_steps(method, 4)])
    assert np.all(counts[:, 1] >= counts[:, 0])
    assert np.sum((counts[:, 0] > 0) & (counts[:, 0] < 4)) > 10  # the case that it is about


@pytest.mark.parametrize("kind", [mx.QPFree, mx.GradientProjection, mx.SubFeasible, mx.AdaptiveNCP])
@pytest.mark.slow
def test_the_iterates_end_at_a_stationary_point(kind):
    """Each paper's theorem of global convergence."""
    for problem, sol in runs(kind(), 0 if kind is mx.QPFree else 4):
        assert problem.rows(sol.x)[1].max() < 1e-6
        assert plane.stationarity(problem, sol.x, margin=1e-5) < 1e-3


def test_sus_two_directions_descend():
    """Lemma 3.3 for the objective, and Lemma 3.5 for the residual, whose slope is -2 |Phi_I|^2."""
    rng, in_t = np.random.default_rng(0), np.array([1, 1, 1, 0, 0])
    solve = jax.jit(lambda model, point: newton.solve(LAYOUT, model, np.eye(2), point, 1.0, 1e-9))
    for _ in range(30):
        (values, mu), gradients = rng.normal(size=(2, 5)), rng.normal(size=(5, 2))
        model = Model(np.zeros(2), values, gradients, np.ones(5), values, gradients)
        descent, full = jax.device_get(solve(model, PrimalDual(np.zeros(2), 0.0, mu)))
        assert 0 < descent.x @ descent.x <= -descent.t

        lengths = np.array([[0], [1e-7], [-1e-7]])
        h, mu = values + lengths * (gradients @ full.x - in_t * full.t), mu + lengths * full.mu
        here, ahead, behind = np.sum((np.hypot(h, mu) + h - mu) ** 2, axis=1)
        assert (ahead - behind) / 2e-7 == pytest.approx(-2 * here, rel=1e-4)


@pytest.mark.parametrize("newton_slope, slope", [(-3.0, -3.0), (-0.1, -0.6), (5.0, -0.6)])
def test_sus_blend_keeps_a_share_of_the_descent(newton_slope, slope):
    """The end of Lemma 3.3. No random run reaches the second case of rho_1."""
    remembered = SimpleNamespace(h_max=0.1, norms=[0.01])  # so that the switch is made
    descent, full = PrimalDual(0.0, -2.0, 0.0), PrimalDual(0.0, newton_slope, 0.0)
    blend = mx.AdaptiveNCP(descent_share=0.3)._blend(remembered, descent, full)
    assert blend.t == pytest.approx(slope)


@pytest.mark.slow
def test_sus_convergence_is_superlinear():
    """Theorem 4.2, at a solution with strict complementarity."""
    sol = plane.solve(plane.CB2_IN_DISC, (2, 3), mx.AdaptiveNCP(), tol=plane.NEVER)
    errors = np.linalg.norm(sol.history.x[: sol.steps + 1] - 0.5**0.5, axis=1)
    assert errors[-1] < 1e-10
    assert np.argmax(errors < 1e-10) - np.argmax(errors < 1e-2) <= 4  # halving would take 27


@pytest.mark.parametrize("seed", range(10))
def test_sus_residual_is_zero_exactly_at_kkt_points(seed):
    rng = np.random.default_rng(seed)  # rows 0, 1 and 3 will be active
    t, weight = rng.normal(), rng.uniform(0.1, 0.9)
    mu = np.array([weight, 1 - weight, 0, rng.uniform(0.1, 2), 0])
    values = np.array([t, t, t - rng.uniform(0.1, 2), 0, -rng.uniform(0.1, 2)])
    unit = np.eye(5)

    def norm(values=values, gradient=(0.0, 0.0), t=t, mu=mu):
        point = PrimalDual(np.zeros(2), t, mu)
        return np.linalg.norm(newton.residual(LAYOUT, values, np.array(gradient), point))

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
