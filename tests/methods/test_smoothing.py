"""The entropy method. Compiling dominates, so most cases are arguments of a few programs."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params

import minimaxix as mx
from benchmarks.smoothing import group_losses, worst_group_fit

INF = np.inf
CB2 = mx.problems.get("cb2")


# Two unconstrained variables, or two with bounds.

FUNCTIONS = {
    "cb2": lambda x: CB2.fun(x),
    "unbounded": lambda x: jnp.array([x[0], x[0] + x[1], x[0]]),
    "sine": lambda x: jnp.full(3, jnp.sin(x[0])),
    "log": lambda x: jnp.full(3, 1000 * x[0] - jnp.log(x[0]) + (x[1] - 3) ** 2),
}
seen = []


@jax.jit
def solve_plain(x0, index, unit, offset, bounds):
    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return unit * jax.lax.switch(index, list(FUNCTIONS.values()), x) + offset

    return mx.solve(fun, x0, bounds=bounds, method=mx.Smoothing())


def plain(name, x0, unit=1.0, offset=0.0, lower=(-INF, -INF), upper=(INF, INF)):
    x0, lower, upper = np.array([x0, lower, upper], float)
    seen.clear()
    solution = solve_plain(x0, list(FUNCTIONS).index(name), unit, offset, (lower, upper))
    jax.effects_barrier()
    return solution


@pytest.mark.parametrize(("unit", "offset"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
@pytest.mark.slow
def test_the_units_of_f_do_not_matter(unit, offset):
    solution = plain("cb2", CB2.x0, unit, offset)
    assert solution.success
    assert np.max(CB2.fun(solution.x)) == pytest.approx(CB2.optimum, abs=1e-5)
    assert solution.steps <= plain("cb2", CB2.x0).steps + 4


def test_a_far_start():
    solution = plain("cb2", [1e4, 1e4])
    assert solution.success
    assert solution.value == pytest.approx(CB2.optimum, abs=1e-6)


def test_unbounded():
    solution = plain("unbounded", [1, 1])
    assert solution.status == mx.Status.UNBOUNDED
    assert solution.steps < 30


def test_it_leaves_a_start_on_a_maximum():
    solution = plain("sine", [np.pi / 2, 0])
    assert solution.success
    assert solution.value == pytest.approx(-1)


def test_it_survives_trial_points_outside_the_domain():
    solution = plain("log", [1, 0])
    assert np.min(seen, axis=0)[0] < 0
    assert solution.success
    assert solution.value == pytest.approx(1 + np.log(1000))


@pytest.mark.parametrize("x0", [[0, 0], [-5, 9], [1, 2]])
def test_evaluations_stay_within_the_bounds(x0):
    solution = plain("log", x0, lower=[0, 0], upper=[INF, 2])
    assert solution.success
    assert solution.value == pytest.approx(2 + np.log(1000))
    assert solution.multipliers.upper[1] == pytest.approx(2, abs=1e-4)
    assert np.min(seen) >= 0
    assert np.max(seen, axis=0)[1] <= 2


def test_equal_bounds_fix_a_variable():
    solution = plain("log", [1, 0], lower=[0, 1], upper=[1, 1])
    assert solution.success
    assert solution.x[1] == 1
    assert solution.value == pytest.approx(5 + np.log(1000))


# Minimise max(-x0, -x1) on the unit ball, in the plane x2 = height, and with x0 >= least. At
# height 0.6 the optimum is x0 = x1 = sqrt(0.32), and stationarity gives the multipliers.

ROOT = np.sqrt(0.32)
LANES = {  # the start, the units of ineq and eq, the height, least, and the unit of f
    "plain": [0, 0, 0, 1, 1, 0.6, -9, 1],
    "rescaled": [0, 0, 0, 1e6, 1e-6, 0.6, -9, 1],
    "far": [300, -200, 100, 1, 1, 0.6, -9, 1],
    "level": [4, 3, 2, 1, 1, 0.6, 0.7, 0],
    "infeasible": [0, 0, 0, 1, 1, 0, 2, 1],
    "level and infeasible": [0, 0, 0, 1, 1, 0, 2, 0],
    "nan": [np.nan, 0, 0, 1, 1, 0.6, -9, 1],
}


@cache
def batch():
    def solve(lane):
        return mx.solve(
            lambda x: -lane[7] * x[:2],
            lane[:3],
            ineq=lambda x: lane[3] * jnp.array([x @ x - 1, lane[6] - x[0]]),
            eq=lambda x: lane[4] * (x[2] - lane[5]),
            method=mx.Smoothing(),
        )

    solutions = jax.jit(jax.vmap(solve))(np.array(list(LANES.values())))
    return {
        name: jax.tree.map(lambda a, i=i: a[i], jax.device_get(solutions))
        for i, name in enumerate(LANES)
    }


@pytest.mark.parametrize("lane", ["plain", "rescaled", "far"])
@pytest.mark.slow
def test_constraints_and_their_multipliers_under_vmap(lane):
    solution, (ineq_unit, eq_unit) = batch()[lane], LANES[lane][3:5]
    assert solution.success
    assert solution.x == pytest.approx([ROOT, ROOT, 0.6], abs=1e-5)
    assert solution.multipliers.components == pytest.approx([0.5, 0.5], abs=1e-5)
    assert solution.multipliers.ineq * ineq_unit == pytest.approx([0.25 / ROOT, 0], abs=1e-5)
    assert solution.multipliers.eq * eq_unit == pytest.approx(-0.3 / ROOT, abs=1e-5)


@pytest.mark.slow
def test_a_level_objective_asks_for_a_feasible_point():
    solution = batch()["level"]
    assert solution.success
    assert np.linalg.norm(solution.x) <= 1 + 1e-6
    assert solution.x[0] >= 0.7 - 1e-6
    assert solution.x[2] == pytest.approx(0.6, abs=1e-6)


def test_failed_lanes_say_why():
    assert batch()["level and infeasible"].status == mx.Status.INFEASIBLE
    assert batch()["infeasible"].status == mx.Status.INFEASIBLE
    assert 1 < batch()["infeasible"].x[0] < 2
    assert batch()["nan"].status == mx.Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_finely_sampled_absolute_fit(dtype, accuracy):
    problem = mx.problems.get("oet1")
    solve = jax.jit(lambda x: mx.solve(problem.fun, x, **problem.options, method=mx.Smoothing()))
    solution = solve(problem.x0.astype(dtype))
    assert solution.success
    assert solution.x.dtype == dtype
    assert solution.value == pytest.approx(problem.optimum, abs=accuracy)


@pytest.mark.slow
def test_other_optimizers_see_the_pytree():
    # The rate of SGD is far too large on purpose.
    parts = {"adam": optax.adam(0.05), "sgd": optax.sgd(30.0)}
    by_name = optax.partition(parts, {"value": "adam", "grad": "sgd"})
    method = mx.Smoothing(optax.chain(optax.clip_by_global_norm(10.0), by_name))
    fun = lambda p: CB2.fun(jnp.array([p["value"], p["grad"]]))
    solution = jax.jit(lambda p: mx.solve(fun, p, method=method))({"value": 2.0, "grad": 2.0})
    assert solution.success
    assert solution.value == pytest.approx(CB2.optimum, abs=1e-6)


@pytest.mark.slow
def test_a_worst_group_fit_beyond_the_dense_limit():
    start, data, weights = worst_group_fit(features=11, outputs=1000, samples=8)
    solve = lambda start, data: mx.solve(group_losses, start, args=data, method=mx.Smoothing())
    solution = jax.jit(solve)(start, data)
    assert solution.success
    assert np.max(group_losses(solution.x, *data)) == pytest.approx(1, abs=1e-6)
    assert solution.multipliers.components == pytest.approx(weights, abs=1e-4)


def test_no_array_has_two_long_axes():
    def solve(x):
        functions = {"ineq": lambda x: x[1:] - x[:-1], "eq": lambda x: x[::2], "bounds": (-1, 1)}
        return mx.solve(jnp.sin, x, **functions, absolute=True, method=mx.Smoothing())

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
            for inner in jaxprs_in_params(equation.params):
                yield from sizes(inner)

    n = 100_000
    assert 10 * n <= max(sizes(jax.make_jaxpr(solve)(np.zeros(n)).jaxpr)) <= 20 * n


def test_equal_settings_share_a_compilation():
    adam = optax.adam(0.1)
    assert len({mx.Smoothing(), mx.Smoothing(), mx.Smoothing(adam), mx.Smoothing(adam)}) == 2


@pytest.mark.parametrize("optimizer", [optax.adam, "adam", 0.1])
def test_a_bad_optimizer_is_refused(optimizer):
    with pytest.raises(TypeError, match="optimizer must be an optax optimizer"):
        mx.Smoothing(optimizer)


def between_two_points(optimizer):
    fun = lambda x: jnp.array([x @ x, (x - 2) @ (x - 2)])
    return mx.solve(fun, np.array([5.0, -3, 4]), method=mx.Smoothing(optimizer))


def test_an_optimizer_that_reads_the_value():
    solution = between_two_points(optax.polyak_sgd())
    assert solution.success and solution.value == pytest.approx(3, rel=1e-6)


def test_an_optimizer_that_needs_more_than_it_is_given_is_refused():
    with pytest.raises(TypeError, match=r"update of optimizer failed.*optax\.lookahead"):
        between_two_points(optax.lookahead(optax.sgd(0.1), 5, 0.5))
