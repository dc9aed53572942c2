"""Sparse problems with nothing declared: beside sparse IPOPT, and as they grow."""

from functools import partial

import jax
import numpy as np

import minimaxix as mx
from minimaxix._api.task import prepare
from minimaxix._tracing.program import Layout

from .isolation import isolated, peak_memory
from .peers import ipopt
from .sparse_models import flattened, pendulum, plate, shuffled_chain
from .tables import duration, fastest, print_table, timed, times

BESIDE_IPOPT = {
    "Shuffled chain, 300": (shuffled_chain, 300),
    "Shuffled chain, 3000": (shuffled_chain, 3000),
    "Pendulum, 200": (pendulum, 200),
    "Pendulum, 600": (pendulum, 600),
    "Pendulum, 2000": (pendulum, 2000),
    "Plate, 30 by 30": (plate, 30),
    "Plate, 60 by 60": (plate, 60),
}
GROWING = {
    "Shuffled chain, 10 000": (shuffled_chain, 10_000),
    "Shuffled chain, 100 000": (shuffled_chain, 100_000),
    "Plate, 200 by 200": (plate, 200),
}
IPOPT_SECONDS = 30.0
IPOPT_SETTINGS = {
    "monotone": {},
    "adaptive": {"mu_strategy": "adaptive", "nlp_scaling_max_gradient": 100.0},
}


def _judged(problem, found):
    """F, and a note unless the point is a feasible success."""
    flat, x = flattened(problem), np.concatenate(list(map(np.ravel, jax.tree.leaves(found.x))))
    c, h = (np.zeros(1) if g is None else g(x) for g in (flat.ineq, flat.eq))
    value = np.max((np.abs if flat.absolute else np.asarray)(flat.fun(x)))
    is_solved = found.success and max(np.max(c), np.max(np.abs(h))) <= 1e-6
    return f"{value:.8g}" + ("" if is_solved else " (failed)")


def _ours(problem):
    """The solution, the kind of system, and the seconds of detection, set-up and a warm solve."""
    layout = Layout.of(problem.x0)
    task, detection = timed(lambda: prepare(problem.fun, layout, np.float64, **problem.options))
    solve = jax.jit(lambda x0: mx.solve(problem.fun, x0, **problem.options))
    compiled, compiling = timed(lambda: solve.lower(problem.x0).compile())
    sol, warm = fastest(compiled, problem.x0, budget=2)
    return sol, task.settings.method._system(task.model)[0], detection, detection + compiling, warm


def _best_ipopt(problem):
    flat, runs = flattened(problem), []
    for name, options in IPOPT_SETTINGS.items():
        # A strategy that is slower than an earlier success need not finish.
        limit = min([IPOPT_SECONDS, *(2 * run[1] for run in runs if not run[0])])
        solve, set_up = timed(partial(ipopt.prepare, flat, max_wall_time=limit, **options))
        found, warm = timed(solve, flat.x0)
        warm = fastest(solve, flat.x0)[1] if warm < 1 else warm
        runs.append((not found.success, warm, name, found, set_up))
    return min(runs)[1:]


def _beside_ipopt(name):
    make, size = BESIDE_IPOPT[name]
    sol, kind, _, set_up, warm = _ours(problem := make(size))
    theirs, strategy, found, their_set_up = _best_ipopt(problem)
    ours = [kind, sol.steps, _judged(problem, sol), duration(set_up), duration(warm)]
    peer = [f"{found.steps}, {strategy}", _judged(problem, found), duration(their_set_up)]
    return [name, *ours, *peer, duration(theirs), times(theirs / warm)]


def _growing(name):
    make, size = GROWING[name]
    sol, kind, *seconds = _ours(problem := make(size))
    return [
        name,
        kind,
        int(sol.steps),
        _judged(problem, sol),
        *map(duration, seconds),
        f"{peak_memory():.2f}",
    ]


def main():
    header = ["system", "steps", "F", "set-up", "warm"]
    header += ["IPOPT: steps", "F", "set-up", "warm", "speed-up"]
    print_table("Beside IPOPT", ["problem", *header], list(map(_beside_ipopt, BESIDE_IPOPT)))
    header = ["problem", "system", "steps", "F", "detection", "whole set-up", "warm"]
    rows = [isolated(_growing, name) for name in GROWING]
    print_table("Growth", [*header, "peak memory, GB"], rows)
