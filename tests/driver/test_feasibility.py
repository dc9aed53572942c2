"""Infeasible, unbounded and singular constraints get the right status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import minimaxix as mx
from minimaxix import Status

CB2 = mx.problems.get("cb2")


@pytest.mark.slow
def test_small_integer_linear_programs_agree_with_highs():
    """Such data is full of ties, implied equalities, and empty or unbounded sets."""
    rng = np.random.default_rng(1)
    draw = lambda size, *shape: rng.integers(-size, size + 1, (200, *shape)).astype(float)
    bounds = rng.choice([-np.inf, 0, -1], (200, 4)), rng.choice([np.inf, 0, 1], (200, 4))
    data = draw(2, 6, 5), draw(1, 3, 5), draw(1, 1, 4), *bounds

    def solve(f, c, h, lower, upper):
        affine = lambda rows: lambda x: rows[:, :4] @ x + rows[:, 4]
        options = {"ineq": affine(c), "eq": lambda x: h @ x, "bounds": (lower, upper)}
        return mx.solve(affine(f), np.zeros(4), **options)

    sols, undecided = jax.device_get(jax.vmap(solve)(*data)), 0
    for status, value, f, c, h, lower, upper in zip(sols.status, sols.value, *data, strict=True):
        rows = np.block([[f[:, :4], -np.ones((6, 1))], [c[:, :4], np.zeros((3, 1))]])
        box, limits = [*zip(lower, upper, strict=True), (None, None)], -np.r_[f[:, 4], c[:, 4]]
        known = linprog(
            np.eye(5)[4], rows, limits, np.c_[h, 0], [0], box, options={"presolve": False}
        )
        if status in (Status.STALLED, Status.MAX_STEPS):
            undecided += 1
            continue
        assert (
            status == {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[known.status]
        )
        assert known.status or value == pytest.approx(known.fun, abs=1e-7)
    assert undecided <= 2


def two_discs(x):
    return jnp.array([(x[0] - 2) ** 2 + x[1] ** 2 - 1, (x[0] + 2) ** 2 + x[1] ** 2 - 1])


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"ineq": lambda x: jnp.array([1 - x[0], x[0]])}, 0.5),
        ({"ineq": two_discs}, 3),
        ({"eq": lambda x: x @ x + 1}, 1),
        ({"eq": lambda x: x[0] + x[1] - 5, "bounds": (0, 1)}, 3),
    ],
    ids=["half planes", "discs", "no root", "beyond the bounds"],
)
@pytest.mark.slow
def test_infeasible_ends_at_the_least_violation(options, least):
    starts = np.random.default_rng(0).uniform(-4, 4, (20, 2))
    sols = jax.vmap(lambda x0: mx.solve(CB2.fun, x0, **options))(starts)
    np.testing.assert_array_equal(sols.status, Status.INFEASIBLE)
    np.testing.assert_allclose(sols.violation, least, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_random_contradictions_under_a_linear_objective(kind):
    """The constraints' gradients sum to zero, so the least violation is their mean value."""
    rng = np.random.default_rng(6)
    slopes, normals = rng.normal(size=(100, 3, 4)), rng.normal(size=(100, 3, 4))
    normals -= normals.mean(axis=1, keepdims=True)
    least, offsets = 10 ** rng.uniform(-4, 1, 100), rng.normal(size=(100, 3))
    offsets += (least - offsets.mean(axis=1))[:, None]

    def solve(slopes, normals, offsets):
        return mx.solve(lambda x: slopes @ x, np.ones(4), **{kind: lambda x: normals @ x + offsets})

    slopes[:, 2] = -slopes[:, 0] - slopes[:, 1]  # so that F has a lower bound
    sols = jax.vmap(solve)(slopes, normals, offsets)
    np.testing.assert_array_equal(sols.status, Status.INFEASIBLE)
    np.testing.assert_allclose(sols.violation, least, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x: jnp.array([x[0], x[0] + x[1]]), {}),
        (lambda x: jnp.array([x[0], x[0] + x[1]]), {"eq": lambda x: x[0] - 3 * x[1] - 1}),
        (lambda x: x[1] ** 2 - x[0], {"bounds": (0, None)}),
        (lambda x: -(x @ x), {"ineq": lambda x: x[0] - x[1]}),
    ],
    ids=["linear", "along a line", "half bounded", "concave"],
)
def test_unbounded_is_seen_soon(fun, options):
    sol = mx.solve(fun, [1.0, 2.0], **options)
    assert sol.status == Status.UNBOUNDED
    assert sol.steps <= 60


HARD_CONSTRAINTS = {
    # The path passes x = 0, where the cubic's gradient vanishes and the duals grow huge.
    "through a singular point": (
        lambda x: 6 * x[0] - 5 * x[1],
        {"eq": lambda x: x[0] ** 3 - 8, "ineq": lambda x: x[1] ** 2 - 25},
        -13,
    ),
    "zero multiplier, no curvature": (
        lambda x: (x[0] - x[1]) ** 4,
        {"eq": lambda x: x[0] ** 3 + x[0] + x[1] - 3},
        0,
    ),
    "circle as a pair": (jnp.sum, {"ineq": lambda x: (x @ x - 2) * np.array([1, -1])}, -2),
    "level objective": (lambda x: 0.0, {"ineq": lambda x: [1 - x @ x, x[0] - x[1] + 2]}, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", HARD_CONSTRAINTS)
def test_hard_constraints_from_any_start(kind):
    fun, options, optimum = HARD_CONSTRAINTS[kind]
    starts = np.random.default_rng(4).uniform(-3, 3, (100, 2))
    sols = jax.vmap(lambda x0: mx.solve(fun, x0, **options))(starts)
    np.testing.assert_array_equal(sols.status, Status.CONVERGED)
    np.testing.assert_allclose(sols.value, optimum, atol=1e-6)


@pytest.mark.slow
def test_a_local_minimum_of_the_violation_ends_the_solve():
    """The example of Waechter and Biegler (2000), on which interior-point methods can jam."""
    eq = lambda x: jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5])
    solve = lambda x0: mx.solve(lambda x: x[0], x0, eq=eq, bounds=([None, 0, 0], None))
    sols = jax.vmap(solve)(np.random.default_rng(5).uniform(-3, 3, (50, 3)))
    assert set(sols.status.tolist()) == {Status.CONVERGED, Status.INFEASIBLE}
    np.testing.assert_allclose(sols.value[sols.success], 1, atol=1e-6)
    assert sols.violation[~sols.success].max() <= np.sqrt(3) / 2 + 1e-6
