"""The first call in a fresh process, beside optimistix's least squares on the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import minimaxix as mx

from .isolation import isolated
from .tables import duration, print_table, timed

ROUNDS = 5
CB2 = mx.problems.get("cb2")
TIMES, POINTS = np.linspace(0, 4, 201), np.linspace(-1, 1, 2001)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.01 * np.sin(40 * TIMES)
BASIS = np.polynomial.chebyshev.chebvander(POINTS, 11)
# Each function, its start, and whether its magnitudes count.
CASES = {
    "CB2": (CB2.fun, CB2.x0, False),
    "a 3-parameter decay at 201 points": (
        lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - DECAY,
        np.array([1.0, 1.0, 0.0]),
        True,
    ),
    "a 12-term fit at 2001 points": (lambda c: BASIS @ c - np.abs(POINTS), np.zeros(12), True),
}


def _first(solver, name):
    fun, x0, absolute = CASES[name]
    jax.jit(lambda x: x + 1)(1.0)  # JAX's own start-up is the same for both
    if solver == "minimaxix":
        sol, seconds = timed(lambda: mx.solve(fun, x0, absolute=absolute))
        assert sol.success, name
        return seconds
    method = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    fit = lambda: optimistix.least_squares(lambda x, _: fun(x), method, x0, throw=False)
    return timed(fit)[1]


def main():
    rows = []
    for name in CASES:
        rounds = [
            [isolated(_first, solver, name) for solver in ("minimaxix", "optimistix")]
            for _ in range(ROUNDS)
        ]
        ours, theirs = np.median(rounds, axis=0)
        rows.append([name, duration(ours), duration(theirs), f"{ours / theirs:.1f}"])
    print_table("The first call", ["function", "minimaxix", "optimistix", "ours / theirs"], rows)
