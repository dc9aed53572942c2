"""The memory of a process that solves one new problem after another."""

import argparse
import gc
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx
from minimaxix._api import cache

from .isolation import peak_memory
from .tables import print_table

ROWS = 10


def solve_new_problem(index):
    """The point nearest to both 0 and a number, which is built into the program."""
    far = 1 + index / 100
    fun = lambda x: jnp.array([jnp.sum(x**2), jnp.sum((x - far) ** 2)])
    if index % 2:
        sol = mx.multistart(fun, np.eye(2), compile=True).best
    else:
        sol = mx.solve(fun, np.zeros(2), compile=True)
    assert sol.success and np.allclose(sol.x, far / 2, atol=1e-3), sol


def measure(count):
    rows, done, before = [], 0, peak_memory()
    for stop in np.unique(np.linspace(1, count, ROWS + 1).round().astype(int)):
        for index in range(done, stop):
            solve_new_problem(index)
        gc.collect()
        peak, alive = peak_memory(), len(jax.devices()[0].client.live_executables())
        rows.append([stop, alive, f"{peak:.2f}", f"{1e3 * (peak - before) / (stop - done):.1f}"])
        done, before = stop, peak
    return rows


def main(count=300, capacity=cache.CAPACITY):
    with mock.patch.object(cache, "_recent", cache.bounded(capacity)):
        rows = measure(count)
    header = ["problems", "executables alive", "peak memory, GB", "growth for each problem, MB"]
    print_table(f"{count} problems, with room for {capacity} solvers", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    option = partial(parser.add_argument, type=int, default=argparse.SUPPRESS)
    option("--count", help="how many problems")
    option("--capacity", help="how many compiled solvers to keep")
    main(**vars(parser.parse_args()))
