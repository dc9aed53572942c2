"""The long tables: the papers' largest rows, random starts, and every method on every problem.

python -m benchmarks.methods [large] [starts] [grid]
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from .papers import METHODS, judged, print_paper, print_parts
from .tables import print_table

STARTS = 200


def takes(method, problem):
    if isinstance(method, mx.QPFree):
        return problem.ineq is None and problem.eq is None and problem.bounds is None
    return problem.eq is None or isinstance(method, mx.InteriorPoint | mx.AdaptiveNCP)


def run_from(starts, problem, method):
    solve = jax.jit(lambda x0: mx.solve(problem.fun, x0, method=method, **problem.options))
    return [judged(problem, solve(start)) for start in starts]


def print_large():
    for paper in ("jian", "ma"):
        print_paper(paper, large=True)


def print_random_starts():
    """The small convex problems, and Wong 1, from starts uniform on [-3, 3]^n."""
    names = ["han_p1", "han_p2", "han_p3", "jian_p3", "jian_p4", "han_p1 twice", "jian_p3 twice"]
    title = f"Solved out of {STARTS} random starts (median steps)"
    rows = [[name, *_from_random_starts(name)] for name in names]
    print_table(title, ["Problem", *_names(METHODS.values())], rows)


def print_grid():
    """Every method on every reference problem, at its usual size and start."""
    methods, rows, table = [mx.InteriorPoint(), *METHODS.values()], [], []
    for problem in map(mx.problems.get, mx.problems.names()):
        runs = [takes(m, problem) and run_from([problem.x0], problem, m)[0] for m in methods]
        rows.append([problem.name, problem.x0.size, *map(_cell, runs)])
        table.append(runs)
        jax.clear_caches()  # hundreds of compiled solvers would fill the memory
    columns = [[run.verdict for run in column if run] for column in zip(*table, strict=True)]
    rows.append(["**Taken**", "", *map(len, columns)])
    for label in ("solved", "local", "FALSE SUCCESS"):
        rows.append([f"**{label.capitalize()}**", "", *(column.count(label) for column in columns)])
    print_table("All methods on all problems (steps)", ["Problem", "n", *_names(methods)], rows)


def main(arguments=None):
    parts = {"large": print_large, "starts": print_random_starts, "grid": print_grid}
    print_parts(parts, __doc__, arguments)


def _from_random_starts(name):
    problem = mx.problems.get(name.split()[0])
    if name.endswith("twice"):
        twice = lambda function: function and (lambda x: jnp.tile(function(x), 2))
        problem = dataclasses.replace(problem, fun=twice(problem.fun), ineq=twice(problem.ineq))
    starts = np.random.default_rng(0).uniform(-3, 3, (STARTS, problem.x0.size))

    def cell(method):
        verdicts, steps, *_ = zip(*run_from(starts, problem, method), strict=True)
        warning = ", FALSE SUCCESS" * ("FALSE SUCCESS" in verdicts)
        return f"{verdicts.count('solved')} ({np.median(steps):.0f}){warning}"

    return [cell(method) if takes(method, problem) else "-" for method in METHODS.values()]


def _cell(run):
    if not run:
        return "-"
    return f"{run.steps}" + f", {run.verdict} at {run.value:.6g}" * (run.verdict != "solved")


def _names(methods):
    return [type(method).__name__ for method in methods]


if __name__ == "__main__":
    main()
