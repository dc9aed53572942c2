"""Black boxes whose calls are made by workers."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pickle import PicklingError

import jax
import numpy as np
import psutil
import pytest
import scipy.optimize

import minimaxix as mx

GRID = np.linspace(0, 1, 9)


def decay():
    """As a closure it reaches a worker by value, which then need not import this file and JAX."""
    return lambda x, rate=2: x[0] + x[1] * np.exp(x[2] * GRID) - 1 / (1 + rate * GRID)


def solve(workers=None, fun=None, **options):
    box = mx.black_box(fun or decay(), workers=workers)
    return mx.solve(box, [0.0, 1, -1], absolute=True, **options)


def assert_same_bits(a, b):
    for left, right in zip(*map(jax.tree.leaves, (a, b)), strict=True):
        assert np.asarray(left).tobytes() == np.asarray(right).tobytes()


def workers_left():
    is_ours = lambda child: any("popen_loky" in word for word in child.cmdline())
    return [c for c in psutil.Process().children() if c.status() != "zombie" and is_ours(c)]


class Batches(list):
    """A map that works from the last job to the first, and keeps the size of each batch."""

    def map(self, function, jobs):
        self.append(len(jobs))
        return [function(job) for job in jobs[::-1]][::-1]


@contextmanager
def dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


SPAWN = multiprocessing.get_context("spawn")
ENGINES = {
    "threads": partial(ThreadPoolExecutor, 3),
    "processes": partial(ProcessPoolExecutor, 2, SPAWN),
    "pool": partial(SPAWN.Pool, 2),
    "dask": dask_cluster,
}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:Port .* is already in use")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "threads")) for name in ENGINES]
)
def test_an_engine_and_its_map_give_the_same_bits_and_stay_open(name):
    run = lambda workers: mx.solve(mx.black_box(scipy.optimize.rosen, workers=workers), [0.5, 0.8])
    serial = run(None)
    assert serial.success
    with ENGINES[name]() as engine:
        assert_same_bits(run(engine), serial)
        assert_same_bits(run(engine.map), serial)


def test_a_number_means_processes_which_take_closures_and_are_ended():
    parent, fun = os.getpid(), decay()
    elsewhere = lambda x, rate: fun(x, rate) / (os.getpid() != parent)
    assert_same_bits(solve(2, elsewhere, args=(3,)), solve(args=(3,)))
    assert not workers_left()


def test_a_worker_in_this_process_may_reuse_its_array():
    fun, array = decay(), np.zeros(GRID.size)
    assert_same_bits(solve(Batches(), lambda x: np.add(fun(x), 0, out=array)), solve())


def test_what_cannot_reach_a_process_is_named():
    with pytest.raises(PicklingError, match="fun and args must be pickled"):
        solve(2, args=(threading.Lock(),))


def test_differences_and_probes_go_out_together():
    fun, x0 = lambda x: np.sum(np.cosh(x - np.arange(6))) + (x[0] - x[5]) ** 2, np.ones(6)
    sol = mx.solve(mx.black_box(fun, workers=(batches := Batches())), x0)
    assert_same_bits(sol, mx.solve(mx.black_box(fun), x0))
    assert sol.success and sum(batches) == sol.evaluations.values
    assert batches.count(6) >= sol.steps and 12 in batches  # a probe both ways in each direction


@pytest.mark.parametrize("jac", [True, lambda x: np.diag(np.sinh(x - 1))], ids=["pair", "function"])
def test_supplied_jacobians(jac):
    fun = lambda x: (np.cosh(x - 1), np.diag(np.sinh(x - 1))) if jac is True else np.cosh(x - 1)
    run = lambda workers: mx.solve(mx.black_box(fun, jac=jac, workers=workers), [3.0, -2.0])
    assert_same_bits(run(Batches()), run(None))


@pytest.mark.slow
def test_the_samples_of_a_band_go_out_together():
    def run(workers):
        box = mx.black_box(lambda c, t: c[0] + c[1] * t - np.exp(1j * t), workers=workers)
        return mx.solve(mx.over(box, 0, 1, points=20), [0.0, 0], absolute=True, compile=False)

    sol = run(batches := Batches())
    assert_same_bits(sol, run(None))
    assert sol.success and max(batches) >= 20 and sum(batches) == sol.evaluations.values


@pytest.mark.parametrize("compile", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_the_starts_of_a_multistart_are_under_way_together(compile):
    def fun(x, barrier):
        if x in starts[1:]:  # the first has been called before any other, to find its shape
            barrier.wait(60)
        return (x**2 - 1) ** 2 + x / 4

    starts = np.linspace(-2, 2, 6)
    run = lambda workers, count: mx.multistart(
        mx.black_box(partial(fun, barrier=threading.Barrier(count)), workers=workers),
        starts,
        compile=compile,
    )
    with ThreadPoolExecutor(6) as pool:
        result = run(pool, 5)
    assert_same_bits(result, run(None, 1))
    assert result.solutions.success.all()


@pytest.mark.parametrize(
    ("kind", "fail"), [(ZeroDivisionError, lambda: 1 / 0), (BrokenExecutor, lambda: os._exit(1))]
)
def test_a_worker_that_raises_or_dies_ends_the_solve(kind, fail):
    fun = decay()
    with pytest.raises(kind) as caught:
        solve(2, lambda x: fail() if np.abs(fun(x)).max() < 0.01 else fun(x))
    sol = caught.value.solution
    assert sol.status == mx.Status.STOPPED and not workers_left()
    assert sol.value == np.abs(fun(np.asarray(sol.x))).max() < np.abs(fun([0, 1, -1])).max()


def test_a_stop_does_not_wait_for_the_workers():
    fun = decay()
    sol = solve(2, lambda x: time.sleep(1000 * bool(x[0])) or fun(x), max_time=3)
    assert sol.status == mx.Status.STOPPED and np.isfinite(sol.value) and not workers_left()


def test_a_mistake_in_the_call_leaves_no_process():
    with pytest.raises(TypeError, match="warm_start must be"):
        solve(2, warm_start=1.0)
    assert not workers_left()


@pytest.mark.slow
def test_workers_leave_when_their_parent_is_killed():
    program = """
import os, time, minimaxix as mx
mx.solve(mx.black_box(lambda x: print(os.getpid(), flush=True) or time.sleep(1000), workers=2), 1.)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    with pytest.raises(psutil.NoSuchProcess):
        while worker.status() != "zombie":
            time.sleep(0.1)
        raise psutil.NoSuchProcess(worker.pid)


@pytest.mark.parametrize("workers", [0, -2, 2.5, True, "4"])
def test_bad_workers_are_named(workers):
    with pytest.raises((TypeError, ValueError), match="workers must be"):
        mx.black_box(abs, workers=workers)


def test_a_map_that_loses_results_is_named():
    with pytest.raises(ValueError, match="workers returned too few"):
        solve(lambda function, jobs: [])


def test_use_parallel(monkeypatch):
    fun = decay()
    run = lambda fun=fun, **options: mx.compat.fminimax(
        fun, [0.0, 1, -1], options={"AbsoluteMaxObjectiveCount": 9, "Display": "off"} | options
    )
    serial = run()
    for parallel in run(UseParallel=(batches := Batches()).map), run(UseParallel=True):
        assert parallel.x.tobytes() == serial.x.tobytes() and parallel.output == serial.output
    assert batches.count(3) >= serial.output.iterations and not workers_left()
    assert run(UseParallel=Batches().map, MaxFunctionEvaluations=12).output.funcCount == 12

    lock = threading.Lock()
    with pytest.warns(UserWarning, match="UseParallel has no effect on fun.*pickle"):
        assert run(lambda x: lock and fun(x), UseParallel=True).output == serial.output
    monkeypatch.setitem(sys.modules, "loky", None)
    with pytest.warns(UserWarning, match="pip install loky"):
        assert run(UseParallel=True).output == serial.output
