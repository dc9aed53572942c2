"""The log of a black box's evaluations."""

import dataclasses
import json
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import equinox
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import minimaxix as mx
from minimaxix._terms.black_box.keys import lasting_digest
from tests.host.test_workers import Batches, assert_same_bits

SAMPLE = Path(__file__).with_name("log_version_1.sqlite")
Pair = namedtuple("Pair", "a b")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.sqlite"


class Simulator:
    def __init__(self, wrap=lambda a, b: [a, b]):
        self.calls, self._wrap = 0, wrap

    def __call__(self, x, centre=2.0):
        self.calls += 1
        return self._wrap(x[0] ** 2 + x[1] ** 4, np.sum((x - centre) ** 2))


def solve(simulator, path, x0=(5.0, -3.0), workers=None, **options):
    return mx.solve(mx.black_box(simulator, log=path, workers=workers), list(x0), **options)


def table(path):
    with closing(sqlite3.connect(path)) as connection:
        return pd.read_sql("SELECT * FROM evaluations", connection)


@pytest.mark.parametrize(
    ("wrap", "again"),
    [(lambda a, b: [a, b], 0), (lambda a, b: {"b": (b, None), "a": a * 1j}, 0), (Pair, 1)],
    ids=["vector", "complex tree", "class"],
)
def test_a_second_run_replays_the_first(path, wrap, again):
    first, second = Simulator(wrap), Simulator(wrap)
    sol = solve(first, path, absolute=True)
    assert sol.success and len(table(path)) == first.calls == sol.evaluations.values
    assert_same_bits(sol, solve(Simulator(wrap), None, absolute=True))
    replayed = solve(second, path, absolute=True, workers=Batches())
    assert_same_bits(sol, replayed)
    assert jax.tree.structure(sol) == jax.tree.structure(replayed) and second.calls == again


def test_each_evaluation_is_on_disk_before_the_next(path):
    def simulate(x):
        assert (len(table(path)) if inner.calls else 0) == inner.calls
        return inner(x)

    inner = Simulator()
    sol = solve(simulate, path)
    rows = table(path)
    for x, outputs in zip(rows.x.map(np.frombuffer), rows.outputs.map(np.frombuffer), strict=True):
        np.testing.assert_array_equal(outputs, inner(x))
    assert sol.success


@pytest.mark.parametrize("is_pair", [True, False])
def test_jacobians_and_failures_are_kept(path, is_pair):
    calls = []
    values = lambda x: np.cosh(3 * x) if x.min() > -0.05 else np.nan
    slopes = lambda x: np.diag(3 * np.sinh(3 * x))
    fun = lambda x: calls.append(x) or ((values(x), slopes(x)) if is_pair else values(x))
    jac = is_pair or (lambda x: calls.append(x) or slopes(x))
    run = lambda: mx.solve(mx.black_box(fun, jac=jac, log=path), [0.3, 0.2])
    sol, count = run(), len(calls)
    assert sol.success and table(path).outputs.map(lambda b: np.isnan(np.frombuffer(b)[0])).any()
    assert_same_bits(sol, run())
    assert len(calls) == count


@pytest.mark.slow
def test_a_band_is_keyed_on_t(path):
    calls = []
    box = mx.black_box(lambda c, t: calls.append(t) or c - t, log=path)
    run = lambda: mx.solve(mx.over(box, 0, 1, points=8), 0.0, absolute=True, compile=False)
    sol, count = run(), len(calls)
    assert sol.value == pytest.approx(0.5) and table(path).t.nunique() >= 8
    assert_same_bits(sol, run())
    assert len(calls) == count


def test_other_args_get_entries_of_their_own(path):
    centres = np.array([2.0, 3.0])
    each = [solve(Simulator(), path, args=(centre,)) for centre in centres]
    assert_same_bits(each[1], solve(Simulator(), None, args=(3.0,)))
    batch = jax.vmap(lambda centre: solve(idle, path, args=(centre,)).value)
    idle = Simulator()
    np.testing.assert_array_equal(batch(centres), [sol.value for sol in each])
    assert idle.calls == 0 and table(path).args.nunique() == 2


def test_the_names_and_the_fixed_fields_of_x_are_part_of_the_key(path):
    class Model(equinox.Module):
        weight: jax.Array
        gain: float = equinox.field(static=True)

    box = mx.black_box(lambda model: 1 + (model.weight - model.gain) ** 2, log=path)
    for gain in (2.0, 50.0):
        assert mx.solve(box, Model(np.ones(()), gain)).x.weight == pytest.approx(gain, rel=1e-4)


def test_what_ends_beside_an_error_is_kept(path):
    def fails_in_the_first_difference(x):
        return inner(x) if x[0] == 5 else {}["licence"]

    class AtOnce:
        def submit(self, function, job):
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(function, job)

    inner = Simulator()
    with pytest.raises(KeyError):
        solve(fails_in_the_first_difference, path, x0=(5.0, 1, 2), workers=AtOnce())
    assert len(table(path)) == inner.calls == 3


@dataclasses.dataclass
class Mesh:
    cells: int


def kinds(k):
    cycle = [k]
    cycle.append(cycle)
    return [
        *(k, k + 0.5, str(k), Path(f"{k}.inp"), np.arange(k), np.zeros((k, 0)), np.float32(k)),
        *({"a": k}, {k, "b"}, (None,) * k, Mesh(k), pd.DataFrame({"a": [k]}), pd.Series([1], [k])),
        *(
            k * scipy.sparse.eye_array(2),
            lambda: k,
            lambda *, k=k: k,
            (np.sin, np.cos)[k - 1],
            mx.Status(k + 2),
            cycle,
        ),
        *((lambda: 1, lambda: 2)[k - 1], np.ma.array([1.0, 2], mask=[k - 1, 0]), jax.random.key(k)),
    ]


def test_keys_tell_contents_apart_and_not_objects():
    keys = lambda k: [*map(lasting_digest, kinds(k))]
    assert keys(1) == keys(1) and len({*keys(1), *keys(2)}) == 2 * len(keys(1))
    assert lasting_digest({"a": 1, "b": 2}) == lasting_digest({"b": 2, "a": 1})


def test_args_without_a_key_are_refused_before_any_call(path):
    with pytest.raises(TypeError, match=r"holds a lock.*close over"):
        solve(simulator := Simulator(), path, args=(threading.Lock(),))
    assert not simulator.calls


def test_the_log_of_another_problem_is_refused_and_kept(path):
    solve(Simulator(), path, max_steps=1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem: its variables"):
        solve(Simulator(), path, x0=(1.0, 2, 3))
    with pytest.raises(ValueError, match="another problem: its values"):
        solve(lambda x: x[0], path)
    with pytest.raises(ValueError, match="needs a new log"):
        solve(Simulator(lambda a, b: a), path)
    with pytest.raises(ValueError, match="a log of its own"):
        solve(Simulator(), path, ineq=mx.black_box(np.sum, log=path))
    assert path.read_bytes() == before


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.write_text("my results\n" * 100), "is no log"),
        (lambda path: path.write_text("x"), "is no log"),
        (lambda path: execute(path, "CREATE TABLE evaluations (a)"), "another program"),
        (lambda path: execute(shutil.copy(SAMPLE, path), "PRAGMA user_version = 2"), "newer"),
    ],
)
def test_a_file_that_is_no_log_is_refused_and_kept(path, make, words):
    make(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        solve(simulator := Simulator(), path)
    assert path.read_bytes() == before and not simulator.calls


def test_a_missing_folder_is_named_before_any_call(path):
    with pytest.raises(OSError, match="folder exists"):
        solve(simulator := Simulator(), path / "log")
    assert not simulator.calls


def test_a_full_disk_ends_the_solve_and_loses_nothing(path, monkeypatch):
    def connect(*arguments, connect=sqlite3.connect, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 12")  # SQLite's own way to be full
        return connection

    wide = lambda: Simulator(lambda a, b: np.repeat([a, b], 100))
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full") as caught:
        patch.setattr(sqlite3, "connect", connect)
        solve(first := wide(), path)
    assert caught.value.solution.status == mx.Status.STOPPED
    assert len(table(path)) == first.calls - 1 > 0
    sol = solve(second := wide(), path)
    assert sol.success and first.calls - 1 + second.calls == sol.evaluations.values


def sampled(x, *args):
    raise AssertionError("The sample has this point.")


def test_a_log_of_format_1_opens(path):
    """The sample holds this call, of a function that gave {"gain": x, "s11": x[0] + 4j}."""
    shutil.copy(SAMPLE, path)
    args = 3, 0.5, "steel", None, np.arange(2.0), {"mesh": [Mesh(4), Path("a.inp")]}
    box = mx.black_box(sampled, jac=True, log=path)
    sol = mx.solve(box, [3.0, -1.0], args=args, absolute=True, max_time=0)
    assert sol.value == 5 and sol.components["s11"] == 3 + 4j
    np.testing.assert_array_equal(sol.components["gain"], [3, -1])
    assert path.read_bytes() == SAMPLE.read_bytes()


SCRIPT = """
import json, sys, time
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, minimaxix as mx
jax.config.update("jax_enable_x64", True)
def simulate(x):
    sys.stdout.write(x.tobytes().hex() + "\\n")
    sys.stdout.flush()
    time.sleep(0.002)
    return np.cosh(x - np.arange(4)) + x[::-1] ** 2
workers = ThreadPoolExecutor(3) if sys.argv[2] == "3" else None
sol = mx.solve(mx.black_box(simulate, log=sys.argv[1], workers=workers), np.full(4, 5.0))
print(json.dumps([np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(sol)]))
"""


def launched(path, workers):
    command = [sys.executable, "-c", SCRIPT, str(path), str(workers)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def finished(process):
    *calls, result = process.communicate()[0].splitlines()
    assert process.returncode == 0
    return calls, json.loads(result)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_kills_at_random_moments_cost_only_the_calls_under_way(path, workers):
    needed, expected = finished(launched(path.with_name("unbroken"), workers))
    rng, calls, kills = np.random.default_rng(workers), [], 4
    for _ in range(kills):
        with launched(path, workers) as process:
            calls += [process.stdout.readline().strip() for _ in range(rng.integers(1, 12))]
            time.sleep(rng.uniform(0, 0.01))
            process.kill()
            calls += process.stdout.read().split()
    rest, result = finished(launched(path, workers))
    assert result == expected and set(calls + rest) == set(needed)
    # Where a simulation is quicker than a write, a whole batch of four may be waiting for the disk.
    assert len(calls + rest) <= len(needed) + kills * (1 if workers == 1 else 4)


def test_two_processes_share_a_log(path):
    runs = [launched(path, 1), launched(path, 3)]
    (one, first), (other, second) = map(finished, runs)
    assert first == second and len(table(path)) == len(set(one + other))
