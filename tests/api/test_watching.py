"""`callback`, `max_time` and Ctrl-C."""

import _thread
import signal
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx
from minimaxix._host import call

slow = pytest.mark.slow
ROSEN_SUZUKI = mx.problems.get("rosen_suzuki")
BAND = mx.over(lambda c, t: c[0] + c[1] * t + jnp.exp(c[2] * t) - jnp.cos(3 * t), 0, 1)
BALL = mx.over(lambda x, t: jnp.sum((x - t) ** 4), [-1] * 4, [1] * 4, ineq=lambda t: t @ t - 1)


def as_numpy(x):
    return np.array([x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2])


def on_a_hard_kink(x):
    return jnp.abs(x[0] - 1) + jnp.sin(jnp.abs(x[1] - 2 * jnp.abs(x[0]) + 1))


def with_method(method):
    return {"fun": ROSEN_SUZUKI.fun, "x0": ROSEN_SUZUKI.x0, "method": method}


CASES = {
    "default": with_method(None),
    "quasi-Newton": with_method(mx.QuasiNewton()),
    "black box": {"fun": mx.black_box(as_numpy), "x0": [5.0, -3.0]},
    "band": {"fun": BAND, "x0": np.ones(3), "absolute": True},
    "lifted kinks": {"fun": lambda x: jnp.abs(x - np.arange(3)).sum() + x @ x, "x0": np.ones(3)},
    "hard kink": {"fun": on_a_hard_kink, "x0": [3.0, 4.0]},
}
SLOW_CASES = {
    "compiled": with_method(None) | {"compile": True},
    "region": {"fun": BALL, "x0": np.arange(4.0)},
    "smoothing": with_method(mx.Smoothing()),
    "QP-free": with_method(mx.QPFree()),
    "projection": with_method(mx.GradientProjection()),
    "sub-feasible": with_method(mx.SubFeasible()),
    "NCP": with_method(mx.AdaptiveNCP()),
}
EVERY = [*CASES, *(pytest.param(name, marks=slow) for name in SLOW_CASES)]


@pytest.mark.parametrize("name", EVERY)
def test_the_callback_hears_of_each_step_and_can_stop_at_any(name):
    options, records = {"compile": False, "history": True} | (CASES | SLOW_CASES)[name], []
    sol = mx.solve(**options, callback=records.append)
    steps = int(sol.steps)
    assert [record.steps for record in records] == [*range(1, steps + 1)]
    assert records[0].value == sol.history.value[1]
    np.testing.assert_array_equal(records[0].x, sol.history.x[1])
    for last in sorted({1, steps // 2, steps - 1, steps} - {0}):
        stopped = mx.solve(**options, callback=lambda record, last=last: record.steps == last)
        assert stopped.status == mx.Status.STOPPED and stopped.steps == last
        assert "callback" in stopped.message
        if not sol.worst:  # where a step's value is that on the samples
            seen = np.asarray(stopped.history.value[: last + 1])
            assert stopped.value <= seen.min() + 1e-12 * np.abs(seen).min()


def test_a_stopped_band_has_its_true_value():
    sol = mx.solve(**CASES["band"], callback=lambda record: record.steps == 3)
    grid = jax.vmap(lambda t: BAND.fun(sol.x, t))(np.linspace(0, 1, 20_001))
    assert sol.value == pytest.approx(np.abs(grid).max(), rel=1e-6)


def test_short_runs_on_a_simulated_band_add_up():
    error = lambda c, t: c[0] + c[1] * t + np.exp(c[2] * t) - np.cos(3 * t)
    band, sol, t = mx.over(mx.black_box(error), 0, 1, points=30), None, np.linspace(0, 1, 999)
    errors = [np.abs(error(np.ones(3), t)).max()]
    for _ in range(2):
        options = {"warm_start": sol, "callback": lambda record: True, "compile": False}
        sol = mx.solve(band, np.ones(3), absolute=True, **options)
        errors.append(np.abs(error(np.asarray(sol.x), t)).max())
        assert sol.value == pytest.approx(errors[-1], rel=1e-5)
    assert sol.status == mx.Status.STOPPED and errors[0] > errors[1] > errors[2]


def test_a_stop_at_an_infeasible_start_keeps_its_values():
    limit = mx.black_box(lambda x: x[0] - 1)
    sol = mx.solve(**CASES["black box"], ineq=limit, max_time=0)
    assert (sol.value, sol.violation) == (106, 4)


def test_the_record_is_like_x0_and_comes_on_the_callers_thread():
    def stop(record):
        seen.append((record, threading.current_thread()))
        raise StopIteration

    seen, fun = [], lambda p: (p["a"] - 1) ** 4 + jnp.abs(p["z"] - 1j) ** 2
    sol = mx.solve(
        fun, {"a": 3.0, "z": np.ones(2, complex)}, ineq=lambda p: 9 - p["a"], callback=stop
    )
    ((record, thread),) = seen
    assert thread is threading.current_thread() and sol.status == mx.Status.STOPPED
    assert record.value == pytest.approx(float(fun(record.x).max()))
    assert record.violation == pytest.approx(max(9 - record.x["a"], 0))


@pytest.mark.parametrize("name", ["default", "black box"])
def test_an_error_in_the_callback_carries_the_best_point(name):
    with pytest.raises(ZeroDivisionError) as caught:
        mx.solve(**CASES[name], callback=lambda record: 0 / (record.steps - 2))
    assert caught.value.solution.status == mx.Status.STOPPED and caught.value.solution.steps == 2


@pytest.fixture
def clock(monkeypatch):
    """Time passes only where a test says so."""
    clock = SimpleNamespace(now=0.0)
    stand_in = SimpleNamespace(monotonic=lambda: clock.now)
    monkeypatch.setattr(call, "time", stand_in)
    monkeypatch.setattr("minimaxix._api.watching.time", stand_in)
    return clock


@pytest.mark.parametrize("name", ["default", "band"])
def test_the_time_limit_ends_the_step_in_which_it_passes(name, clock):
    tick = lambda record: setattr(clock, "now", clock.now + 1)
    sol = mx.solve(**CASES[name], callback=tick, max_time=2.5)
    assert sol.status == mx.Status.STOPPED and sol.steps == 3 and "max_time" in sol.message
    assert mx.solve(**CASES[name], max_time=1, warm_start=sol).success


def test_no_simulation_begins_after_the_time_limit(clock):
    def simulate(x):
        clock.now += 1
        values.append(as_numpy(x).max())
        return as_numpy(x)

    values = []
    sol = mx.solve(mx.black_box(simulate), [5.0, -3.0], max_time=7.5)
    assert sol.status == mx.Status.STOPPED and sol.evaluations.values == len(values) == 8
    assert sol.value == min(values)


@pytest.mark.parametrize("name", ["default", "quasi-Newton", "black box", "band"])
def test_without_any_time_the_start_is_returned(name):
    sol = mx.solve(**CASES[name], max_time=0)
    assert sol.status == mx.Status.STOPPED and np.isfinite(sol.value)
    np.testing.assert_array_equal(sol.x, CASES[name]["x0"])


def test_many_starts_and_many_levels_are_watched_as_a_whole():
    count = iter(range(3, -1, -1))
    fun, starts = lambda x: jnp.cosh(x - 1), np.linspace(3, 5, 4)
    result = mx.multistart(fun, starts, callback=lambda record: not next(count))
    assert np.all(result.solutions.status == mx.Status.STOPPED)
    np.testing.assert_array_equal(result.solutions.steps, [4, 0, 0, 0])
    np.testing.assert_array_equal(result.solutions.x[1:], starts[1:])
    assert np.isnan(result.solutions.value[1:]).all() and result.best.steps == 4

    steps, load = [], np.array([9.0, 1, 2])
    options = {"eq": lambda x: x.sum() - 3, "bounds": (0, None)}
    solve = lambda callback: mx.lexicographic(
        lambda x: load + x, np.ones(3), callback=callback, **options
    )
    sol = solve(lambda record: steps.append(record.steps))
    assert sol.success and steps == [*range(1, int(sol.steps) + 1)]
    stopped = solve(lambda record: record.steps == steps[-2])
    assert stopped.status == mx.Status.STOPPED and stopped.value == pytest.approx(9)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
@pytest.mark.parametrize("option", [{"callback": print}, {"max_time": 10}])
def test_a_transformation_refuses_them(transform, option):
    value = lambda p: mx.solve(lambda x: (x - p) ** 2, 0.0, **option).value
    with pytest.raises(TypeError, match=f"{next(iter(option))} does not work under jit"):
        transform(value)(np.ones(2))


@pytest.mark.parametrize(
    "option", [{"callback": 3}, {"max_time": -1}, {"max_time": "1"}, {"max_time": np.nan}]
)
def test_bad_settings_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must be"):
        mx.solve(jnp.cosh, 1.0, **option)


class Endless(mx.Method):
    """F falls at every step, for two thousand million of them."""

    def init(self, problem, x):
        return x

    def step(self, problem, x):
        return x - 1, self.Report(x, problem.rows(x), jnp.ones(1))


ENDLESS = {"fun": lambda x: x, "x0": 0.0, "method": Endless(), "tol": 1e-14}


@contextmanager
def ctrl_c_soon():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        (timer := threading.Timer(1, _thread.interrupt_main)).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            yield caught
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)


@slow
def test_ctrl_c_reaches_a_loop_that_was_compiled_on_the_way():
    options = ENDLESS | {"fun": lambda x: 2 * x}
    mx.solve(**options, max_steps=30_000)
    with ctrl_c_soon() as caught:
        mx.solve(**options, max_steps=2**31 - 1)
    assert caught.value.solution.steps > 30_000


@slow
@pytest.mark.parametrize("count", [1, 9])
def test_ctrl_c_ends_every_start(count):
    options = {"method": Endless(), "tol": 1e-14, "compile": True}
    mx.multistart(ENDLESS["fun"], np.zeros(count), **options, max_steps=1)
    with ctrl_c_soon() as caught:
        mx.multistart(ENDLESS["fun"], np.zeros(count), **options, max_steps=2**31 - 1)
    result = caught.value.solution
    assert np.all(result.solutions.status == mx.Status.STOPPED)
    assert result.best.value == -result.solutions.steps.max() < 0


@pytest.mark.parametrize(
    "options",
    [
        {"compile": False},
        {"compile": True},
        {"compile": False, "verbose": True},
        pytest.param({"compile": True, "verbose": True}, marks=slow),
    ],
    ids=str,
)
def test_ctrl_c_ends_a_solve_with_its_best_point(options):
    """If the loop did not hear it, this would run into the test's time-out."""
    mx.solve(**ENDLESS, **options, max_steps=1)
    threads = threading.active_count()
    with ctrl_c_soon() as caught:
        mx.solve(**ENDLESS, **options, max_steps=2**31 - 1)
    sol = caught.value.solution
    assert sol.status == mx.Status.STOPPED and sol.steps > 0 and sol.value == -sol.steps
    while threading.active_count() > threads:
        time.sleep(0.01)
