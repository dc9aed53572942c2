"""`multistart` on one device: order, ranking, chunks, transformations and the progress bar."""

import _thread
import sys
import threading
from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import minimaxix as mx
from minimaxix import Status


def tilted_well(x, tilt=0.25):
    """Two minima, and no value beyond 5."""
    return (x**2 - 1) ** 2 + tilt * x + 0 * jnp.sqrt(5 - x)


LOW, _, HIGH = np.sort(np.roots([4, 0, -4, 0.25]))
STARTS = np.array([1.2, 9, -1.1, 0.9, np.nan, 1.0, -0.8])


def test_solutions_keep_their_order_and_best_is_the_lowest_success():
    result = mx.multistart(tilted_well, STARTS)
    np.testing.assert_array_equal(result.solutions.success, STARTS < 5)
    np.testing.assert_allclose(result.solutions.x[STARTS < 5], [HIGH, LOW, HIGH, HIGH, LOW], 1e-6)
    assert result.best.x == pytest.approx(LOW)
    minima = [(float(solution.x), count) for solution, count in result.distinct()]
    assert minima == [(pytest.approx(LOW), 2), (pytest.approx(HIGH), 3)]
    assert len(result.distinct(tol=3)) == 1
    assert "5 CONVERGED, 2 NONFINITE" in repr(result)


def test_without_a_success_best_is_the_least_bad():
    result = mx.multistart(tilted_well, STARTS, max_steps=0)
    assert (result.best.status, result.best.x) == (Status.MAX_STEPS, -1.1)
    assert result.distinct() == []


def test_without_a_feasible_point_best_is_the_nearest():
    result = mx.multistart(tilted_well, STARTS, max_steps=0, ineq=lambda x: 2 - x)
    assert result.best.x == 1.2


TRACES = []


@dataclass(frozen=True)
class Counted(mx.InteriorPoint):
    def init(self, problem, x):
        TRACES.append(problem.n)
        return super().init(problem, x)


def test_one_compilation_serves_any_number_of_starts():
    fun = lambda x: [(x["a"] - 1) ** 2 + x["b"] @ x["b"], (x["a"] + 1) ** 2]
    for count in (1, 7, 1000):
        rng = np.random.default_rng(count)
        starts = {"a": rng.normal(size=count), "b": rng.normal(size=(count, 2))}
        result = mx.multistart(
            fun, starts, batch_size=16, method=Counted(), history=True, compile=True
        )
        np.testing.assert_allclose(result.solutions.value, np.ones(count), atol=1e-7)
        np.testing.assert_array_equal(result.solutions.history.x["b"][:, 0], starts["b"])
    assert len(TRACES) == 1


def test_a_list_of_starts_and_minima_far_from_the_origin():
    starts = [np.array([x]) for x in (1999.0, 1999.2, 2001)]
    result = mx.multistart(lambda x: tilted_well(2 * (x - 2000)), starts)
    assert [count for _, count in result.distinct()] == [2, 1]


@pytest.mark.slow
def test_jit_gives_the_same_result():
    traced = jax.jit(lambda: mx.multistart(tilted_well, STARTS, batch_size=3))()
    plain = mx.multistart(tilted_well, STARTS, compile=True)
    np.testing.assert_array_equal(traced.solutions.status, plain.solutions.status)
    np.testing.assert_allclose(traced.solutions.x, plain.solutions.x)
    chex.assert_trees_all_close(traced.best, plain.best, atol=1e-12)


@pytest.mark.slow
def test_best_is_differentiable_though_other_starts_fail():
    def best(tilt):
        solution = mx.multistart(tilted_well, STARTS, args=(tilt,)).best
        return jnp.stack([solution.value, solution.x])

    np.testing.assert_allclose(jax.jacrev(best)(0.25), [LOW, -1 / (12 * LOW**2 - 4)], rtol=1e-6)


@pytest.mark.slow
def test_threads_inherit_the_precision():
    with jax.enable_x64(False):
        result = mx.multistart(tilted_well, np.linspace(-2, -0.5, 300), compile=True)
        assert result.solutions.x.dtype == np.float32
        assert [count for _, count in result.distinct()] == [300]


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.slow
def test_the_bar_shows_the_count_solved_and_the_best_value(compile, capsys):
    mx.multistart(tilted_well, STARTS, progress=True, compile=compile)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "7/7" in last
    assert f"solved=5, best={tilted_well(LOW):.6g}"[:-1] in last


def test_a_second_call_starts_at_full_pace_and_keeps_the_order(monkeypatch):
    monkeypatch.setattr("minimaxix._api.multistart.host._LONGEST", 1e6)  # whatever the clock says
    starts, counts = np.linspace(-2, 2, 3000), []
    mx.multistart(tilted_well, starts[:2], compile=True)
    first = mx.multistart(tilted_well, starts)
    record = lambda self, solutions: counts.append(solutions.value.size)
    monkeypatch.setattr("minimaxix._api.multistart.progress.ProgressBar.add", record)
    second = mx.multistart(tilted_well, starts[::-1])
    assert sum(counts) == starts.size and counts[0] > 1
    np.testing.assert_allclose(second.solutions.x[::-1], first.solutions.x, atol=1e-6)


@pytest.mark.slow
def test_ctrl_c_leaves_the_remaining_starts_unsolved(monkeypatch):
    counts = []

    def interrupt_once(self, solutions):
        counts.append(solutions.value.size)
        if len(counts) == 4:
            _thread.interrupt_main()

    monkeypatch.setattr("minimaxix._api.multistart.progress.ProgressBar.add", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        mx.multistart(tilted_well, np.linspace(-2, 2, 3_000_000))
    for thread in threading.enumerate():
        if thread.name.startswith("minimaxix"):
            thread.join()
    assert sum(counts) < 1_500_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": 1.0}, "starts .*leading axis"),
        ({"starts": (np.ones(3), np.ones(4))}, "starts .*one length"),
        ({"starts": np.ones((0, 2))}, "starts is empty"),
        ({"batch_size": 0}, "batch_size must be a positive integer"),
        ({"mesh": 4}, "mesh must be .*make_mesh"),
        ({"progress": "yes"}, "progress must be True or False"),
        ({"warm_start": None}, "takes no warm_start"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mx.multistart(**{"fun": tilted_well, "starts": STARTS, **changes})


def test_progress_explains_what_it_needs(monkeypatch):
    with pytest.raises(ValueError, match="does not work under jit"):
        jax.jit(lambda starts: mx.multistart(tilted_well, starts, progress=True))(STARTS)
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        mx.multistart(tilted_well, STARTS, progress=True)


@pytest.mark.slow
def test_in_lockstep_slow_starts_are_solved_again(monkeypatch):
    monkeypatch.setattr("minimaxix._api.multistart.chunk.FUSES_LOOPS", False)
    monkeypatch.setattr("minimaxix._api.multistart.host._FIRST_LIMIT", 1)
    cb2 = mx.problems.get("cb2")
    starts = np.random.default_rng(0).uniform(-3, 3, (20, 2))
    solutions = mx.multistart(cb2.fun, starts, batch_size=8, compile=True).solutions
    assert solutions.success.all() and solutions.steps.max() > 5
    np.testing.assert_allclose(solutions.value, cb2.optimum, rtol=1e-7)
    cut = mx.multistart(cb2.fun, starts, batch_size=8, max_steps=2).solutions
    assert (cut.steps == 2).all() and (cut.status == mx.Status.MAX_STEPS).all()
