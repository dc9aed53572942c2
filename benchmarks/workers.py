"""A simulator that sleeps, with 12 variables: one call at a time, and on 12 processes."""

import time

import numpy as np

import minimaxix as mx

from .tables import print_table

N, SLEEP = 12, 1.0


def problems():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 60)
    basis = np.polynomial.chebyshev.chebvander(t, N - 1)
    centres, angles = rng.normal(size=(30, N)), np.linspace(0.3, np.pi / 2, 40)

    def sidelobes(gaps):
        places = np.cumsum(gaps) - gaps[0] / 2
        return np.cos(2 * np.pi * np.outer(np.sin(angles), places)).mean(axis=1)

    def chain(x):
        a, b = x[:-1], x[1:]
        return [np.sum(a**4 + b**2), np.sum((2 - a) ** 2 + (2 - b) ** 2), np.sum(2 * np.exp(b - a))]

    def worst_of(count):
        maps = rng.normal(size=(count, N, N))
        return lambda x: np.sum(np.einsum("kij,kj->ki", maps, x - centres[:count]) ** 2, axis=1)

    return {
        "3 scenarios": (worst_of(3), np.ones(N), False),
        "6 scenarios": (worst_of(6), np.ones(N), False),
        "enclosing ball": (lambda x: np.sum((x - centres) ** 2, axis=1), np.ones(N), False),
        "chained CB3": (chain, np.full(N, 2.0), False),
        "nonlinear fit": (lambda c: np.exp(basis @ c) - 1 / (1 + 4 * t**2), np.zeros(N), True),
        "antenna array": (sidelobes, np.full(N, 0.5), True),
    }


def timed(fun, x0, absolute, workers, sleep=SLEEP):
    box = mx.black_box(lambda x: time.sleep(sleep) or fun(x), workers=workers)
    began = time.perf_counter()
    sol = mx.solve(box, x0, absolute=absolute)
    return sol, time.perf_counter() - began


def main():
    rows = []
    for name, problem in problems().items():
        timed(*problem, None, sleep=0)  # so that neither side pays for tracing
        (serial, slow), (parallel, quick) = timed(*problem, None), timed(*problem, N)
        assert serial.success and np.array_equal(serial.x, parallel.x)
        times = f"{slow:.1f}", f"{quick:.1f}", f"{slow / quick:.1f}"
        rows.append([name, int(serial.evaluations.values), *times])
    header = ["problem", "calls", "serial, s", f"{N} workers, s", "speed-up"]
    print_table(f"Each call sleeps {SLEEP} s", header, rows)
