"""Fits with up to a million components."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from . import operations
from .isolation import FOR_SCIPY, isolated, peak_memory
from .tables import duration, fastest, in_turns, print_table, timed, times

SIZES = (10**4, 10**5, 10**6)


def chebyshev(points):
    """|t| by 30 Chebyshev polynomials."""
    t = np.linspace(-1, 1, points)
    data = np.polynomial.chebyshev.chebvander(t, 29), np.abs(t)
    return lambda c, basis, target: basis @ c - target, np.zeros(30), data


def rational(points):
    """exp(t) by a ratio of two cubics."""
    t = np.linspace(-1, 1, points)
    fun = lambda c, t, target: jnp.polyval(c[:4], t) / (1 + t * jnp.polyval(c[4:], t)) - target
    return fun, np.zeros(7), (t, np.exp(t))


def _ours(build, points):
    fun, x0, data = build(points)
    data = jax.device_put(data)
    solve = jax.jit(lambda x0, data: mx.solve(fun, x0, args=data, absolute=True))
    first = timed(solve, x0, data)[1]
    sol, seconds = fastest(solve, x0, data, budget=4)
    assert sol.success, sol
    return SimpleNamespace(
        seconds=seconds,
        compiling=first - seconds,
        steps=int(sol.steps),
        error=float(jnp.max(jnp.abs(fun(sol.x, *data)))),
        memory=peak_memory(),
    )


def _beside_highs():
    """The seconds and the largest error of each."""
    from .peers import highs

    fun, x0, data = chebyshev(SIZES[0])
    solve = jax.jit(lambda x0, data: mx.solve(fun, x0, args=data, absolute=True))
    ours = partial(solve, x0, jax.device_put(data))
    found = in_turns(ours, partial(highs.solve_linear_fit, *data), budget=0.4)
    return [(seconds, np.max(np.abs(fun(result.x, *data)))) for result, seconds in found]


def _slsqp():
    from .peers import slsqp

    fun, x0, data = chebyshev(SIZES[0])
    problem = SimpleNamespace(fun=lambda c: fun(c, *data), x0=x0, absolute=True)
    problem.ineq = problem.eq = problem.bounds = problem.optimum = None
    result, seconds = fastest(slsqp.prepare(problem), x0, budget=4)
    return seconds, np.max(np.abs(fun(result.x, *data)))


def main():
    results = dict(zip(("minimaxix", "HiGHS"), isolated(_beside_highs), strict=True))
    results["SLSQP"], ours = isolated(_slsqp, environment=FOR_SCIPY), results["minimaxix"][0]
    rows = [[k, duration(t), times(t / ours), f"{e:.9f}"] for k, (t, e) in results.items()]
    header = ["solver", "time", "time / ours", "largest error"]
    print_table(f"The Chebyshev fit at {SIZES[0]} points", header, rows)

    fun, x0, data = chebyshev(SIZES[0])
    done = operations.count(fun, [x0], args=data, absolute=True)
    operations.print_shares({"The Chebyshev fit": (done, ours)})

    runs = {build: [isolated(_ours, build, m) for m in SIZES] for build in (chebyshev, rational)}
    rows = []
    for build, found in runs.items():
        for points, run, last in zip(SIZES, found, [None, *found], strict=False):
            growth = "" if last is None else f"{run.seconds / last.seconds:.1f}"
            costs = duration(run.seconds), growth, duration(run.compiling), f"{run.memory:.2f}"
            rows.append([build.__name__, points, run.steps, f"{run.error:.6e}", *costs])
    header = ["fit", "points", "steps", "largest error", "time", "growth", "compiling"]
    print_table("Growth", [*header, "peak memory, GB"], rows)
