"""Linear programs with 100 000 inequalities, against HiGHS."""

import jax
import numpy as np
from scipy.optimize import linprog

import minimaxix as mx

from .tables import duration, least_times, print_table, times

ROWS, VARIABLES = 100_000, 31


def fit():
    """|t| by 30 Chebyshev polynomials, with the largest error as the last variable."""
    t = np.linspace(-1, 1, ROWS // 2)
    basis, level = np.polynomial.chebyshev.chebvander(t, VARIABLES - 2), -np.ones((t.size, 1))
    return np.block([[basis, level], [-basis, level]]), np.r_[np.abs(t), -np.abs(t)]


def polytope():
    """Random planes around the origin, in no order."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(ROWS, VARIABLES)), 1 + rng.random(ROWS)


@jax.jit
def _solve(rows, limits):
    return mx.solve(lambda x: x[-1], np.zeros(VARIABLES), ineq=lambda x: rows @ x - limits)


def _highs(rows, limits):
    settings = {"bounds": (None, None), "method": "highs-ds", "options": {"presolve": False}}
    return linprog(np.eye(VARIABLES)[-1], rows, limits, **settings)


def main():
    table = []
    for build in (fit, polytope):
        rows, limits = build()
        ours = least_times(_solve, *jax.device_put((rows, limits)), calls=10)
        results = {"minimaxix": ours, "HiGHS": least_times(_highs, rows, limits, calls=3)}
        for name, (sol, seconds, cpu) in results.items():
            assert sol.success, sol
            accuracy = f"{sol.x[-1]:.9f}", f"{max(np.max(rows @ sol.x - limits), 0):.0e}"
            costs = duration(seconds), times(seconds / ours[1]), duration(cpu), times(cpu / ours[2])
            table.append([build.__name__, name, *accuracy, *costs])
    header = ["problem", "solver", "value", "violation", "time", "/ ours", "CPU time", "/ ours"]
    print_table(f"{ROWS} inequalities in {VARIABLES} variables", header, table)
