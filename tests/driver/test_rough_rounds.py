"""Early rounds of a search are solved roughly, which saves steps and costs no accuracy."""

import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx
from minimaxix._driver import planning


def test_a_rough_round_is_no_success_even_if_its_samples_miss_nothing():
    """The worst cases are the ends, which the first samples hold."""
    sol = mx.solve(mx.over(lambda c, t: c - jnp.exp(t), 0, 1), 0.0, absolute=True)
    assert sol.success and sol.value == pytest.approx((np.e - 1) / 2, rel=1e-8)
    assert sol.active.sum() == 2


def test_rough_rounds_reach_chebyshevs_error_in_fewer_steps(monkeypatch):
    def solve(degree):
        error = lambda c, t: jnp.cos(np.arange(degree + 1) * jnp.arccos(t)) @ c - 1 / (t - 1.1)
        sol = mx.solve(mx.over(error, -1, 1), np.zeros(degree + 1), absolute=True)
        assert sol.success
        assert sol.value == pytest.approx((1.1 - 0.21**0.5) ** degree / 0.21, rel=1e-7)
        return sol.evaluations.hessians

    rough = solve(16)
    monkeypatch.setattr(planning, "_FORCING", 0.0)
    assert rough < solve(15)  # a smaller problem, which has a solver of its own


def test_a_solve_that_is_cut_off_after_any_step_keeps_its_best_point():
    error = lambda c, t: sum(c[k] * t**k for k in range(5)) - jnp.exp(t) * jnp.sin(3 * t)
    given = {"ineq": lambda c: jnp.array([c[1] - 2.5, c[0] - 50]), "absolute": True}
    band = mx.over(error, -1, 1)
    sols = [mx.solve(band, np.zeros(5), max_steps=k, compile=False, **given) for k in range(7, 13)]
    for sol in sols:
        assert sol.violation <= 1e-8 and sol.value < 0.2  # at the start it is 1.8
        assert not np.any(sol.multipliers.lower) and not np.any(sol.multipliers.upper)
