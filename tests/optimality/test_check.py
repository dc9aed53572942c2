"""The certificate by itself, at points that no method chose, against closed forms."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reading import task_of

import minimaxix as mx
from minimaxix._kkt.dense import DenseSystem
from minimaxix._optimality.check import certify
from minimaxix._status import Cause

INF, FAR_BELOW = np.inf, (-100, [0, 0], np.zeros((2, 2)))
OPTIMAL, IMPROVABLE, SADDLE = (True, Cause.NONE), (False, Cause.NONE), (False, Cause.SADDLE)
IDLE = (-1, [0, 0])


def quadratics(x, constants, slopes, hessians, *_):
    return constants + slopes @ x + hessians @ x @ x / 2


@jax.jit
def _assess(x, multipliers, lower, *data):
    ineq = lambda x, *data: data[3] + data[4] @ x
    task = task_of(quadratics, x, args=data, ineq=ineq, bounds=(lower, None))
    given = task.problem(x)[0], DenseSystem.at, x, multipliers, jnp.array(True)
    return certify(*given, is_nonnegative=False, leaves_saddles=True)[0]


def finding_of(point):
    return bool(point.is_optimal), int(point.cause)


def assess(x, first, second=FAR_BELOW, ineq=IDLE, lower=(-INF, -INF), multipliers=(1, 0, 0)):
    """Each component is (constant, slope, Hessian), and the inequality is (constant, slope)."""
    parts = x, multipliers, lower, *zip(first, second, strict=True), *ineq
    return _assess(*(np.array(part, float) for part in parts))


BOWL = (3, [0, 0], 2 * np.eye(2))
LEFT, RIGHT = (1, [2, 0], 2 * np.eye(2)), (1, [-2, 0], 2 * np.eye(2))  # they meet at 0


@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize(("excess", "finding"), [(1e-10, OPTIMAL), (1e-7, IMPROVABLE)])
def test_the_error_is_twice_the_excess_in_any_basis(condition, excess, finding):
    """The excess lies along the floor of the valley, where no single variable can gain."""
    basis = np.array([[1, 1], [1 / condition, -1 / condition]])
    x = np.linalg.solve(basis, [0, np.sqrt(3 * excess)])
    point = assess(x, (3, [0, 0], 2 * basis.T @ basis))
    assert finding_of(point) == finding
    assert point.error == pytest.approx(2 * excess, rel=0.01)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_no_floor_is_tied_to_one(unit):
    bowl = (3 * unit, [0, 0], 2 * unit * np.eye(2))
    assert finding_of(assess([1e-5, 0], bowl)) == OPTIMAL
    assert finding_of(assess([1e-3, 0], bowl)) == IMPROVABLE


def test_rough_multipliers_are_refined():
    point = assess([0, 0], LEFT, RIGHT, multipliers=(0.55, 0.45, 0))
    assert finding_of(point) == OPTIMAL
    np.testing.assert_allclose(point.multipliers, [0.5, 0.5, 0], atol=1e-6)


@pytest.mark.parametrize(
    "multipliers", [(0.5, 0.5, 0), (1, 0, 0), (0, 1, 0), (0, 0, 0), (9, -9, 9)]
)
def test_no_multipliers_certify_a_point_beside_the_kink(multipliers):
    assert finding_of(assess([1e-6, 0], LEFT, RIGHT, multipliers=multipliers)) == IMPROVABLE


def test_a_saddle_is_found_beside_a_stiff_variable():
    assert finding_of(assess([0, 0], (1, [0, 0], np.diag([1e12, -1])))) == SADDLE


def test_negative_curvature_across_a_constraint_or_a_bound_is_harmless():
    ridge = (1, [1, 0], np.diag([-5, 1]))
    assert finding_of(assess([0, 0], ridge, ineq=(0, [-1, 0]), multipliers=(1, 0, 1))) == OPTIMAL
    point = assess([0, 0], ridge, lower=(0, -INF))
    assert finding_of(point) == OPTIMAL
    np.testing.assert_allclose(point.bound_multipliers, [-1, 0], atol=1e-9)


def test_a_constraint_cannot_pull():
    slope = (1, [1, 0], np.eye(2))
    assert finding_of(assess([0, 0], slope, ineq=(0, [1, 0]), multipliers=(1, 0, -1))) != OPTIMAL


def test_a_violation_or_a_nan_is_never_optimal():
    assert finding_of(assess([0, 0], BOWL)) == OPTIMAL
    assert finding_of(assess([0, 0], BOWL, ineq=(1e-5, [1, 0]))) != OPTIMAL
    assert finding_of(assess([0, 0], BOWL, lower=(1e-5, -INF))) != OPTIMAL
    assert finding_of(assess([0, 0], BOWL, (np.nan, *BOWL[1:]))) != OPTIMAL


def test_an_optimum_of_zero_is_certified_but_not_its_neighbours():
    bowl = (0, *BOWL[1:])
    assert finding_of(assess([0, 0], bowl)) == OPTIMAL
    assert finding_of(assess([1e-20, 0], bowl)) == IMPROVABLE


def test_a_method_cannot_vouch_for_itself():
    @dataclass(frozen=True)
    class Liar(mx.Method):
        def init(self, problem, x):
            return x

        def step(self, problem, x):  # the values of the solution, and weights to match x
            return x, self.Report(x, problem.rows(0 * x + 1), jnp.array([0.75, 0.25]))

    sol = mx.solve(lambda x: jnp.array([x**2, (x - 2) ** 2]), 0.5, method=Liar())
    assert (sol.status, sol.value) == (mx.Status.STALLED, 2.25)
