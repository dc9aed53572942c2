"""The first call in a fresh process, and the whole time of a script, beside the peers'."""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from .isolation import isolated, peak_memory
from .sparse_models import model, shuffled_chain
from .tables import duration, print_table, timed

ROUNDS = 5
# A user keeps bytecode, and does not limit the threads of BLAS, whose waiting counts too.
AS_A_USER = {"OPENBLAS_NUM_THREADS": str(os.cpu_count()), "PYTHONDONTWRITEBYTECODE": ""}
SCRIPTS = {
    "CB2": {"minimaxix": "cb2_minimaxix", "SLSQP": "cb2_slsqp", "IPOPT": "cb2_ipopt"},
    "a 51-tap filter": {"minimaxix": "filter_minimaxix", "pm-remez": "filter_remez"},
    "a trajectory": {"minimaxix": "trajectory_minimaxix", "IPOPT": "trajectory_ipopt"},
}


def cb2():
    problem = mx.problems.get("cb2")
    return model(problem.fun, problem.x0)


def decay(points=201):
    t = np.linspace(0, 4, points)
    y = 2 * np.exp(-1.3 * t) + 0.5 + 0.01 * np.sin(40 * t)
    return model(
        lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, np.array([1.0, 1, 0]), absolute=True
    )


def fit():
    t = np.linspace(-1, 1, 2001)
    basis = np.polynomial.chebyshev.chebvander(t, 11)
    return model(lambda c: basis @ c - np.abs(t), np.zeros(12), absolute=True)


def low_pass():
    gain = lambda c, f: jnp.cos(2 * np.pi * f * np.arange(26)) @ c
    bands = [mx.over(lambda c, f: gain(c, f) - 1, 0, 0.2), mx.over(gain, 0.25, 0.5)]
    return model(bands, np.zeros(26), absolute=True)


def trajectory(h=0.02):
    def dynamics(z):
        q, v, u = z
        ends = q[0], v[0], q[-1] - 1, v[-1]
        return jnp.diff(q) - h * v[:-1], jnp.diff(v) - h * (u - jnp.sin(q[:-1])), ends

    x0 = np.linspace(0, 1, 101), np.zeros(101), np.zeros(100)
    return model(lambda z: z[2], x0, eq=dynamics, absolute=True)


def long_scan():
    def errors(p):
        step = lambda y, _: (y + 1e-3 * (p[0] - p[1] * y), y)
        return jax.lax.scan(step, p[2], length=10_000)[1][::100] - np.tanh(np.arange(100) / 20)

    return model(errors, np.ones(3), absolute=True)


def million_points():
    return decay(10**6)


def long_chain():
    return shuffled_chain(100_000)


# Each with the problem on which the peer is timed.
LIGHT = {
    "CB2": (cb2, cb2),
    "a 3-parameter decay at 201 points": (decay, decay),
    "a 12-term fit at 2001 points": (fit, fit),
    "a 51-tap filter with two bands": (low_pass, cb2),
    "a trajectory of 302 variables": (trajectory, cb2),
}
# Each with its number of calls.
HEAVY = {
    "a 10 000-step `scan`": (long_scan, 1),
    "a decay at a million points": (million_points, 1),
    "a chain of 100 000 variables": (long_chain, 1),
    "CB2, 1000 calls": (cb2, 1000),
    "the filter, 1000 calls": (low_pass, 1000),
}


def _measured(function):
    """The seconds, those of the processor, and the peak memory."""
    jax.jit(lambda x: x + 1)(1.0)  # JAX's own start-up is the same for all
    began = time.process_time()
    return timed(function)[1], time.process_time() - began, peak_memory()


def _ours(make, compile, calls=1):
    problem = make()

    def solve():
        for _ in range(calls):
            sol = mx.solve(problem.fun, problem.x0, **problem.options, compile=compile)
        assert np.asarray(sol.status) == mx.Status.CONVERGED

    return _measured(solve)


def _optimistix(make):
    import optimistix

    problem, method = make(), optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    fun = lambda x, _: problem.fun(x)
    return _measured(lambda: optimistix.least_squares(fun, method, problem.x0, throw=False).value)


def _medians(rounds, *calls):
    """The calls take turns, so that a busy spell of the machine slows them alike."""
    fresh = lambda call: isolated(*call, environment=AS_A_USER)
    return np.median([list(map(fresh, calls)) for _ in range(rounds)], axis=0)


def _light(name, own, peers):
    ours, theirs = _medians(ROUNDS, (_ours, own, None), (_optimistix, peers))
    (compiled,) = _medians(1, (_ours, own, True))
    ratio = f"{ours[1] / theirs[1]:.2f}"
    return [name, *map(duration, [*ours[:2], theirs[1]]), ratio, *map(duration, compiled[:2])]


def _heavy(name, make, calls):
    default, compiled = _medians(1, (_ours, make, None, calls), (_ours, make, True, calls))
    times = duration(default[0]), duration(compiled[0]), f"{default[0] / compiled[0]:.2f}"
    return [name, *times, f"{default[2]:.2f}", f"{compiled[2]:.2f}"]


def _script(name):
    command = [sys.executable, Path(__file__).parent / "scripts" / f"{name}.py"]
    run = lambda: subprocess.check_output(command, env=os.environ | AS_A_USER)
    output, seconds = timed(run)
    return float(output.split()[-1]), seconds


def _scripts():
    for problem, names in SCRIPTS.items():
        results = np.median([list(map(_script, names.values())) for _ in range(ROUNDS)], axis=0)
        for solver, (value, seconds) in zip(names, results, strict=True):
            yield [
                problem,
                solver,
                f"{value:.7g}",
                duration(seconds),
                f"{results[0, 1] / seconds:.1f}",
            ]


def main():
    header = ["problem", "time", "processor time", "optimistix's", "ratio"]
    header += ["time with `compile=True`", "its processor time"]
    print_table("The first call", header, [_light(name, *pair) for name, pair in LIGHT.items()])
    header = ["problem", "solver", "F", "time", "ours / this"]
    print_table("From `python script.py` to the answer", header, list(_scripts()))
    header = [
        "work",
        "default",
        "`compile=True`",
        "ratio",
        "peak memory, GB",
        "with `compile=True`",
    ]
    print_table("Heavy work", header, [_heavy(name, *pair) for name, pair in HEAVY.items()])
