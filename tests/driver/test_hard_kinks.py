"""Kinks that cannot be lifted: a solve goes on with a nonsmooth method, and says where it ended."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import minimaxix as mx
from benchmarks import hard_kinks

DATA = np.random.default_rng(0).normal(size=(15, 4))
START = np.array([1.0, -2, 0.5])


def in_a_loop(x):
    """An exact fit in the 1-norm, plus 1, whose kinks are out of reach."""
    add = lambda total, row: (total + jnp.abs(row[:3] @ (x - 2)), None)
    return lax.scan(add, 1.0, DATA)[0]


def test_a_kink_in_a_loop_is_followed_to_the_minimum():
    sol = mx.solve(in_a_loop, START, history=True)
    assert sol.value == pytest.approx(1, abs=1e-7) and sol.value == in_a_loop(sol.x)
    assert sol.status == mx.Status.STALLED and "stopped at a kink" in sol.message
    assert sol.value == pytest.approx(np.nanmin(sol.history.value), abs=1e-12)


def test_constraints_and_bounds_hold_there():
    fun = lambda x: lax.scan(lambda total, u: (total + jnp.abs(u), None), 0.0, x - 2)[0]
    sol = mx.solve(fun, START, ineq=lambda x: x[0] + 2 * x[1] - 4, bounds=(None, [9, 9, 1.5]))
    assert sol.violation <= 1e-8 and sol.x[2] <= 1.5
    assert sol.value == pytest.approx(1 + 0.5, abs=1e-5)


def test_the_step_limit_holds():
    sol = mx.solve(in_a_loop, START, max_steps=120)
    assert sol.steps <= 120 and not sol.success


@pytest.mark.slow
def test_it_works_in_a_batch():
    sols = jax.jit(jax.vmap(lambda x0: mx.solve(in_a_loop, x0)))(np.stack([START, -START]))
    np.testing.assert_allclose(sols.value, 1, atol=1e-7)


def test_the_abscissa_of_a_damped_oscillator():
    # Critical damping puts both poles at -1, where the abscissa has no finite slope.
    poles = lambda damping: jnp.linalg.eigvals(jnp.array([[0, 1], [-1, -damping]])).real
    sol = mx.solve(poles, 0.3)
    assert sol.value == pytest.approx(-1, abs=1e-6) and sol.x == pytest.approx(2, abs=1e-5)


def test_stability_as_a_constraint_beside_a_band():
    # |H| = 1 / |i w + k| falls as the pole at -k moves away, and the other pole limits k to 3.
    poles = lambda k: jnp.linalg.eigvals(jnp.array([[-k, 1], [0, k - 3]])).real
    response = mx.over(lambda k, w: 1 / (1j * w + k), 0.0, 10.0)
    sol = mx.solve(response, 1.0, absolute=True, ineq=lambda k: poles(k) + 0.5)
    assert sol.success and sol.value == pytest.approx(1 / 2.5)


@pytest.mark.slow
def test_output_feedback_ends_as_low_as_plain_bfgs():
    plants = [hard_kinks.plant(seed) for seed in range(100, 112)]
    ours = [mx.solve(hard_kinks.abscissa, np.zeros((2, 2)), args=each).value for each in plants]
    assert np.sum(np.array(ours) <= list(map(hard_kinks.abscissa_by_plain_bfgs, plants))) >= 9
