"""Simulations that a design takes, beside NLopt's MMA; and our own cost at 100 000 variables."""

import time
import tracemalloc

import numpy as np

import minimaxix as mx

from .designs import designs
from .tables import duration, print_table

BUDGET = 400  # simulations
LEAD = 3  # MMA gets so many times as many, to show whether it needs them
NEAR, FEASIBLE = 1e-3, 1e-6


class Spent(Exception):
    """The budget is used up."""


def progress(design, solve, budget):
    """The least feasible value after each simulation. A repeated point is not counted again."""
    values, last = [], {}

    def simulate(x):
        if (key := x.tobytes()) not in last:
            if len(values) == budget:
                raise Spent
            last.clear()
            last[key] = design.simulate(x)
            is_feasible = design.volume is None or x.mean() <= design.volume + FEASIBLE
            values.append(last[key][0].max() if is_feasible else np.inf)
        return last[key]

    try:
        solve(design, simulate, budget)
    except Spent:
        values.append(np.inf)
    return np.minimum.accumulate(values)[:budget]


def ours(design, simulate, budget):
    mass = None if design.volume is None else lambda x: x.mean() - design.volume
    mx.solve(mx.black_box(simulate, jac=True), design.x0, bounds=(0, 1), ineq=mass)


def theirs(design, simulate, budget):
    from .peers import mma

    mma.solve(simulate, design.x0, budget, design.volume)


def needed(curve, value):
    """The simulations after which `curve` is within `NEAR` of `value`."""
    reached = np.flatnonzero(curve <= value + NEAR * abs(value))
    return int(reached[0]) + 1 if reached.size else f"over {curve.size}"


def compare(design):
    curves = [progress(design, ours, BUDGET)]
    curves.append(progress(design, theirs, max(BUDGET, LEAD * needed(curves[0], curves[0][-1]))))
    ends = [curve[-1] for curve in curves]
    counts = [" / ".join(str(needed(c, level)) for c in curves) for level in sorted(ends)]
    return [design.name, design.x0.size, *counts, " / ".join(f"{end:.6g}" for end in ends)]


def own_cost(n, steps=24):
    """Seconds and bytes of the solver itself, once its memory of secant pairs is full."""
    rng = np.random.default_rng(0)
    centres, weights = rng.uniform(-0.2, 1.2, (10, n)), 10 ** rng.uniform(-2, 2, (10, n)) / n
    stamps = []

    def simulate(x):
        stamps.append(time.process_time())
        slopes = weights * (x[None, :] - centres)
        result = np.sum(slopes * (x[None, :] - centres), axis=1) / 2, slopes
        stamps.append(time.process_time())
        return result

    box, method = mx.black_box(simulate, jac=True), mx.QuasiNewton()
    tracemalloc.start()
    mx.solve(box, np.full(n, 0.9), bounds=(0, 1), method=method, tol=1e-15, max_steps=steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.median(np.diff(stamps)[1::2][-5:]), peak


def main():
    header = ["design", "variables", "to the best value", "to the worse value", "final value"]
    print_table("Simulations, of minimaxix / of MMA", header, map(compare, designs()))
    sizes = 10_000, 30_000, 100_000
    rows = [
        [n, duration(seconds), duration(seconds / n), f"{peak / 1e6:.0f} MB", f"{peak / n:.0f} B"]
        for n, (seconds, peak) in zip(sizes, map(own_cost, sizes), strict=True)
    ]
    header = ["variables", "time of a step", "per variable", "peak memory", "per variable"]
    print_table("The solver's own cost, with 10 components", header, rows)
