"""`mx.lexicographic` against closed forms, progressive filling and sequences of linear programs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import minimaxix as mx

lexicographic = partial(mx.lexicographic, compile=False)
close = partial(assert_allclose, rtol=0, atol=1e-5)
GROUND = np.array([9.0, 1.0, 2.0, 5.0, 2.0])


def water_filling(ground, volume):
    """The surface after pouring `volume` over columns of unit width."""
    level = np.min((volume + np.cumsum(np.sort(ground))) / np.arange(1, ground.size + 1))
    return np.maximum(ground, level)


def surface(x, ground, volume):
    return ground + x


def spilled(x, ground, volume):
    return jnp.sum(x) - volume


def poured(ground=GROUND, volume=4.0, fun=surface, dtype=float, **options):
    x0, args = np.ones(len(ground), dtype), (ground, volume)
    return lexicographic(fun, x0, args=args, eq=spilled, bounds=(0, None), **options)


def progressive_filling(routes, capacity):
    """All rates grow together, and those through a full link stop."""
    rates, grows = np.zeros(routes.shape[1]), np.ones(routes.shape[1], bool)
    while grows.any():
        users = routes @ grows
        rates += grows * np.min((capacity - routes @ rates)[users > 0] / users[users > 0])
        grows &= ~routes[capacity - routes @ rates < 1e-12].any(axis=0)
    return rates


def by_linear_programs(a, b, g, h, bounds):
    """The lexicographic minimum of `a x + b` under `g x <= h`, by the simplex method."""
    levels, n = np.full(b.size, np.nan), a.shape[1]
    while (free := np.isnan(levels)).any():
        rows = np.c_[np.r_[a, g], np.r_[-1.0 * free, 0 * h]]
        limits = np.r_[np.where(free, 0, levels) - b, h]
        found = linprog(np.eye(n + 1)[n], rows, limits, bounds=[*bounds, (None, None)])
        assert found.success
        levels[free & (found.ineqlin.marginals[: b.size] < -1e-7)] = found.fun
    return levels


def battery(load, power, capacity, **options):
    step = 168 / load.size
    return mx.lexicographic(
        lambda plan: load + plan["charge"],
        {"charge": np.zeros(load.size), "stored": np.full(load.size, capacity / 2)},
        eq=lambda plan: plan["stored"] - jnp.roll(plan["stored"], 1) - step * plan["charge"],
        bounds=({"charge": -power, "stored": 0}, {"charge": power, "stored": capacity}),
        **options,
    )


def week(count, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.2, count)
    load = 5 + 2 * np.sin(2 * np.pi * 7 * np.arange(count) / count) + noise
    load[count // 3] = 20
    return load


@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_water_filling(seed):
    random = np.random.default_rng(seed)
    ground, volume = random.normal(0, 3, 5), random.uniform(0.5, 8)
    sol = poured(ground, volume)
    assert sol.success
    close(sol.components, water_filling(ground, volume))


def test_the_solution_is_in_the_users_terms():
    sol = poured()
    assert type(sol) is mx.Solution and sol.success and sol.message.startswith("Converged")
    close(sol.components, [9, 3, 3, 5, 3])
    assert_allclose(sol.components, GROUND + sol.x, rtol=1e-15)
    assert sol.value == sol.components.max() and abs(sol.value - 9) <= 9 * 3e-8
    assert_array_equal(sol.active, [True, False, False, False, False])
    assert sol.kkt_error <= 1e-8 and sol.multipliers.ineq is None and sol.history is None
    close(sol.violation, abs(np.sum(sol.x) - 4), atol=1e-14)
    # Only the first column's ground moves the peak.
    close(sol.multipliers.components, [1, 0, 0, 0, 0])
    close(sol.multipliers.lower, [1, 0, 0, 0, 0])
    close(sol.multipliers.eq, 0)


@pytest.mark.parametrize("seed", range(4))
def test_fair_rates_agree_with_progressive_filling(seed):
    random = np.random.default_rng(seed)
    routes, capacity = 1.0 * (random.random((6, 10)) < 0.25), random.uniform(1, 10, 6)
    routes[random.integers(6, size=10), np.arange(10)] = 1
    over_capacity = lambda x: routes @ x - capacity
    sol = lexicographic(lambda x: -x, np.zeros(10), ineq=over_capacity, bounds=(0, None))
    assert sol.success and sol.multipliers.ineq.shape == (6,)
    close(sol.x, progressive_filling(routes, capacity))


def check_linear_problem(seed, absolute, compile):
    random = np.random.default_rng(seed)
    m, n = 9, 6
    a = random.normal(size=(m, n)) * (random.random((m, n)) < 0.4)
    b, g, h = random.normal(size=m), random.normal(size=(2, n)), random.uniform(0.5, 2, 2)
    if seed % 2:  # ties, constant components and levels of zero
        a, b, g, h = map(np.round, (a, b, g, h))
    mask = np.arange(m) < absolute
    options = {"ineq": lambda x: g @ x - h, "bounds": (-2, 2), "absolute": mask}
    sol = mx.lexicographic(lambda x: a @ x + b, np.zeros(n), compile=compile, **options)
    # Each component is a variable y, which is above f, and above -f where that counts.
    eye = np.eye(m)
    rows = np.r_[np.c_[a, -eye], np.c_[-a, -eye][mask], np.c_[g, np.zeros((2, m))]]
    bounds = [(-2, 2)] * n + [(None, None)] * m
    levels = by_linear_programs(np.c_[0 * a, eye], 0 * b, rows, np.r_[-b, b[mask], h], bounds)
    close(np.where(mask, np.abs(sol.components), sol.components), levels, atol=1e-3)
    return bool(sol.success)


@pytest.mark.parametrize("absolute", [0, 4, 9])
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_a_sequence_of_linear_programs(seed, absolute):
    assert check_linear_problem(seed, absolute, False)


@pytest.mark.slow
@pytest.mark.parametrize("absolute", [0, 4, 9])
def test_agrees_on_many_more(absolute):
    successes = [check_linear_problem(seed, absolute, True) for seed in range(100, 160)]
    # Every point is right, but two levels in a row at exactly zero may go uncertified.
    assert successes.count(False) <= 1


def test_a_component_that_is_only_level_with_the_peak_stays_free():
    # The peak is 1 whatever x is. A method that ends on a vertex leaves the second there too.
    fun = lambda x: jnp.array([1 + (x[0] - 3) ** 2, x[1], -x[1] - 4])
    for method in (mx.InteriorPoint(), mx.QuasiNewton()):
        sol = lexicographic(fun, np.array([3.0, 1.0]), method=method)
        assert sol.success
        close(sol.components, [1, -2, -2])


def test_a_component_that_is_zero_at_first_still_counts():
    fun = lambda x: jnp.array([9 + x[0] ** 2, 0 * x[1], 2 - x[1], jnp.maximum(x[1] - 1, 0) ** 2])
    sol = lexicographic(fun, np.array([0.0, 0.0]), bounds=(-4, 4))
    assert sol.success
    close(sol.x[1], (1 + 5**0.5) / 2)  # where 2 - x = (x - 1)^2


def test_a_week_is_flat_beside_its_spike_and_stays_sparse(capsys):
    load = week(168)
    sol = battery(load, 3.0, 40.0, verbose=True, compile=False)
    assert sol.success
    expected = np.where(load == 20, 17, (load.sum() - 17) / 167)
    close(sol.components, expected)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("step (banded)") == 2  # ties are held together


@pytest.mark.slow
@pytest.mark.parametrize("count", [168, 672])
def test_a_small_battery_has_many_levels(count):
    load, eye = week(count), np.eye(count)
    sol = battery(load, 3.0, 12.0)
    assert sol.success
    balance = np.c_[-168 / count * eye, eye - np.roll(eye, 1, 0)]
    rows, bounds = np.r_[balance, -balance], [(-3, 3)] * count + [(0, 12)] * count
    levels = by_linear_programs(np.c_[eye, 0 * eye], load, rows, np.zeros(2 * count), bounds)
    assert np.unique(levels).size > 10
    close(sol.components, levels, atol=1e-3)


def test_a_declared_bandwidth_keeps_a_budget_apart_from_the_caps():
    ground = np.r_[9, np.linspace(0, 1, 39)]
    options = {"bounds": (0, None), "method": mx.InteriorPoint(bandwidth=0)}
    sol = lexicographic(lambda x: ground + x, np.ones(40), ineq=lambda x: 60 - x.sum(), **options)
    assert sol.success
    close(sol.components, water_filling(ground, 60))


def test_the_functions_are_traced_once_and_new_data_needs_no_new_solver():
    calls = []

    class Counted(mx.InteriorPoint):
        def step(self, problem, state):
            calls.append("step")
            return super().step(problem, state)

    def fun(x, ground, volume):
        calls.append("fun")
        return ground + x

    assert poured(fun=fun, method=Counted()).success  # three levels
    once = calls.count("step")
    assert calls.count("fun") == 1
    close(poured(2 * GROUND, 1.0, fun, method=Counted()).components, [18, 3, 4, 10, 4])
    assert calls.count("fun") == 2 and calls.count("step") == once
    mx.solve(fun, np.ones(5), args=(GROUND, 4.0), bounds=(0, 1), method=Counted(), compile=False)
    assert calls.count("step") == 2 * once


def test_pytrees_lists_and_absent_components():
    fun = [lambda x: {"b": x["u"] + 4, "a": x["v"]}, lambda x: jnp.array([-jnp.inf, 2.0])]
    ineq = [lambda x: 3 - x["u"] - x["v"].sum(), lambda x: x["v"] - 9]
    sol = lexicographic(fun, {"u": 1.0, "v": np.ones(2)}, ineq=ineq, bounds=(0, None))
    assert sol.success
    close(sol.x["v"], [1.5, 1.5])
    close(sol.components[1], [-np.inf, 2])
    assert sol.active[0]["b"] and not sol.active[0]["a"].any()
    shapes = partial(jax.tree.map, np.shape)
    assert shapes(sol.multipliers.components) == shapes(sol.components)
    assert shapes(sol.multipliers.ineq) == [(), (2,)]


def test_complex_variables_and_components_count_by_their_modulus():
    fun = lambda z: jnp.array([z[0].real + 3, z[0].real - 3, z[1] - 1j, z[1] + 1j, z[0].imag])
    sol = lexicographic(fun, np.array([1 + 1j, 2 - 1j]), absolute=True)
    assert sol.success
    close(sol.components, [3, -3, -1j, 1j, 0], atol=1e-3)


def test_a_band_or_a_black_box_may_be_a_constraint():
    fun = lambda x: jnp.array([5 + x[0] ** 2, -x[1], -x[2]])
    disc = mx.over(lambda x, t: x[1] * jnp.cos(t) + x[2] * jnp.sin(t) - 1, 0.0, 1.5)
    for ineq in (disc, mx.black_box(lambda x: np.hypot(x[1], x[2]) - 1)):
        sol = lexicographic(fun, np.array([1.0, 0.1, 0.2]), ineq=ineq)
        assert sol.success and len(sol.worst) == (ineq is disc)
        close(sol.components, [5, -(0.5**0.5), -(0.5**0.5)])


def test_a_nonconvex_problem_stays_in_the_valley_of_its_start():
    # Both wells give a peak of 1, and the left one would give the lower second component.
    fun = lambda x: jnp.array([1 + (x**2 - 1) ** 2, x / 2])
    for start in (-2.0, 2.0):
        sol = lexicographic(fun, start)
        assert sol.success
        close(sol.components, [1, start / 4], atol=1e-3)


def test_float32():
    sol = poured(GROUND.astype(np.float32), dtype=np.float32)
    assert sol.success and sol.x.dtype == sol.value.dtype == np.float32
    close(sol.components, [9, 3, 3, 5, 3], atol=1e-2)


def test_the_history_runs_through_the_levels():
    sol = poured(history=True, max_steps=60)
    steps, history = int(sol.steps), sol.history
    assert history.value.shape == (61,) and sol.evaluations.hessians >= steps
    assert np.isfinite(history.value[: steps + 1]).all()
    assert np.isnan(history.value[steps + 1 :]).all()
    assert all(np.nanmin(np.abs(history.value - level)) < 1e-5 for level in (9, 5, 3))
    close(history.x[steps], sol.x)


def test_a_warm_start_replaces_x0():
    fun = lambda x: jnp.array([1 + (x**2 - 1) ** 2, x / 2])
    close(lexicographic(fun, 2.0, warm_start=lexicographic(fun, -2.0)).x, -1, atol=1e-3)


def test_a_failure_at_the_peak_is_that_of_solve():
    sol = poured(volume=-1.0)
    assert sol.status == mx.Status.INFEASIBLE and sol.message.startswith("The constraints")
    sol = poured(max_steps=1)
    assert sol.status == mx.Status.MAX_STEPS and sol.steps == 1


def test_a_failure_below_the_peak_keeps_the_peak_and_says_so():
    sol = lexicographic(lambda x: jnp.array([1 + x[0] ** 2, x[1]]), np.array([1.0, 0.0]))
    assert sol.status == mx.Status.UNBOUNDED
    assert sol.message.startswith("The peak is minimised, but") and "Add bounds" in sol.message
    close(sol.value, 1)


@pytest.mark.slow
def test_under_jit_and_vmap_each_case_has_its_own_levels():
    volumes = np.array([0.5, 4.0, 40.0, -1.0])
    sols = jax.jit(jax.vmap(lambda volume: poured(volume=volume)))(volumes)
    assert_array_equal(sols.success, [True, True, True, False])
    close(sols.components[:3], [water_filling(GROUND, volume) for volume in volumes[:3]])


def test_under_jit_the_program_has_the_shapes_of_a_plain_call():
    shapes = partial(jax.tree.map, lambda a: (a.shape, a.dtype))
    assert shapes(jax.eval_shape(lambda volume: poured(volume=volume), 4.0)) == shapes(poured())


def test_a_derivative_is_refused():
    by_args = lambda volume: poured(volume=volume).x[1]
    by_closure = lambda a: poured(fun=lambda x, ground, _: ground + a * x).x[1]
    by_bounds = lambda a: lexicographic(lambda x: x, np.ones(2), bounds=(a, None)).value
    for function in (by_args, by_closure, by_bounds, jax.jit(by_args)):
        with pytest.raises(TypeError, match="lexicographic has no derivative"):
            jax.grad(function)(4.0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fun": mx.over(lambda x, t: x * t, 0, 1)}, TypeError, "fun cannot take mx.over.*Sample"),
        ({"fun": [jnp.sin, mx.black_box(np.cos)]}, TypeError, "fun cannot be a black box"),
        ({"fun": lambda x: None}, TypeError, "fun returned None"),
        ({"ineq": 3.0}, TypeError, "ineq must be a function .* not float"),
        ({"method": mx.QPFree()}, ValueError, "method cannot be QPFree"),
        ({"args": [1.0]}, TypeError, "args must be a tuple"),
        ({"absolute": np.ones(3, bool)}, ValueError, "absolute must be .* shaped like"),
        ({"warm_start": np.ones(2)}, TypeError, "warm_start must be the Solution"),
    ],
)
def test_what_cannot_work_is_named(options, error, message):
    with pytest.raises(error, match=message):
        lexicographic(**{"fun": jnp.sin, "x0": np.ones(2), **options})


def test_a_warm_start_of_another_problem_is_refused():
    with pytest.raises(ValueError, match="warm_start comes from a batch or another problem"):
        lexicographic(jnp.sin, np.ones(2), warm_start=poured())


def test_an_absent_component_does_not_stall_a_level_start():
    fun = lambda x: jnp.array([3.0, x[0], x[1], -jnp.inf])
    between = lambda x: jnp.array([1 - x[0] - x[2], x[0] + x[2] - 2])
    sol = mx.solve(fun, np.array([1.0, 1.0, 0.0]), ineq=between, bounds=(-5, 5), compile=False)
    assert sol.success and sol.value == 3
