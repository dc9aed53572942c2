"""The first call in a fresh process, beside optimistix's least squares on the same functions."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import minimaxix as mx

from .isolation import isolated
from .peers import textbook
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


# JAX's events for the three stages. Those of inner functions are shorter than the solver's own.
STAGES = "jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration"


def _ours(fun, x0, absolute):
    sol = mx.solve(fun, x0, absolute=absolute)
    assert sol.success
    return sol.value


def _optimistix(fun, x0, absolute):
    method = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return optimistix.least_squares(lambda x, _: fun(x), method, x0, throw=False).value[0]


def _textbook(fun, x0, absolute):
    mirrored = lambda x: jnp.concatenate([(f := fun(x)), -f])
    return jax.jit(lambda x0: textbook.minimax(mirrored if absolute else fun, x0))(x0)


def _first(solver, name):
    """The result, the seconds in all, those of the processor, and those of each stage."""
    jax.jit(lambda x: x + 1)(1.0)  # JAX's own start-up is the same for all
    longest = {}

    def record(event, seconds, **_):
        stage = event.rpartition("/")[2]
        longest[stage] = max(longest.get(stage, 0), seconds)

    jax.monitoring.register_event_duration_secs_listener(record)
    began = time.process_time()
    result, seconds = timed(solver, *CASES[name])
    return float(result), seconds, time.process_time() - began, *map(longest.get, STAGES)


def main():
    solvers = {"minimaxix": _ours, "the bare method": _textbook, "optimistix": _optimistix}
    rows = []
    for name in CASES:
        rounds = [[isolated(_first, s, name) for s in solvers.values()] for _ in range(ROUNDS)]
        ours, bare, theirs = medians = np.median(rounds, axis=0)
        np.testing.assert_allclose(bare[0], ours[0], rtol=1e-6)
        for solver, (_, seconds, processor, *stages) in zip(solvers, medians, strict=True):
            ratio = f"{seconds / theirs[1]:.1f}"
            rows.append(
                [name, solver, duration(seconds), ratio, *map(duration, [*stages, processor])]
            )
    header = ["function", "solver", "time", "/ optimistix's", "tracing", "lowering", "compiling"]
    print_table("The first call", [*header, "processor time"], rows)
