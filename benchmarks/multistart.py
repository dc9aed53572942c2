"""Thousands of starts: throughput beside the peers, memory, stragglers, and global optima."""

import importlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from . import judge, operations
from .isolation import FOR_SCIPY, isolated, peak_memory
from .tables import duration, fastest, in_turns, print_table, timed, times

NAMES = ("cb2", "rosen_suzuki", "wong1")
COUNT, FOR_SLOW_PEERS = 16384, 1024
SOLVERS = {
    "multistart": "`mx.multistart`",
    "vmap": "`jit(vmap(mx.solve))`",
    "casadi_sqp": "CasADi's `sqpmethod`, compiled and mapped",
    "slsqp": "a loop over SLSQP",
    "septal": "septal, `jit(vmap)`",
    "slsqp_jax": "slsqp-jax, `jit(vmap)`",
}
QUICK = ("multistart", "vmap", "casadi_sqp")  # enough so to be timed several times
PEER_TIMEOUT = 45
BOXES = [
    ("ma_p10", None, -3, 3, 64),
    ("su_p2", 5, -3, 3, 1024),
    ("transformer", None, 0.5, 6, 1024),
]


def _starts(problem, count, low=-3, high=3):
    return np.random.default_rng(0).uniform(low, high, (count, problem.x0.size))


def _prepare(solver, problem):
    if solver == "multistart":
        return lambda starts: mx.multistart(problem.fun, starts, **problem.options).solutions
    if solver == "vmap":
        return jax.jit(jax.vmap(lambda x0: mx.solve(problem.fun, x0, **problem.options)))
    peer = importlib.import_module(f"benchmarks.peers.{solver}")
    if solver != "slsqp":
        return peer.prepare_batch(problem)
    solve = peer.prepare(problem)
    return lambda starts: jax.tree.map(lambda *a: np.stack(a), *map(solve, starts))


def _throughput(solvers, name):
    """For each solver: seconds for each start, seconds to compile, and the starts solved."""
    problem, is_quick = mx.problems.get(name), solvers == QUICK
    starts = _starts(problem, COUNT if is_quick else FOR_SLOW_PEERS)
    solves, preparing = zip(*(timed(_prepare, each, problem) for each in solvers), strict=True)
    calls, is_loop = [partial(solve, starts) for solve in solves], solvers == ("slsqp",)
    firsts = [timed(solves[0], starts[:1])[1]] if is_loop else [timed(call)[1] for call in calls]
    runs, found = in_turns(*calls) if is_quick else map(timed, calls), {}
    each = zip(solvers, preparing, firsts, runs, strict=True)
    for solver, prepared, first, (result, seconds) in each:
        # CasADi compiles while it is prepared, and JAX at the first call.
        compiling = first if is_loop else max(first - seconds, 0)
        compiling += prepared * (solver == "casadi_sqp")
        solved = judge.is_solved(problem, result.x, result.success).sum()
        found[solver] = seconds / len(starts), compiling, f"{solved} of {len(starts)}"
    return found


def print_throughput():
    from .peers import casadi_sqp  # here, so that CasADi is not in the memory measured below

    rows, crossings, solves, too_slow = [], [], {}, set()

    def measure(solver, name):
        if solver == "slsqp":  # the yardstick gets all the time that it needs
            return isolated(_throughput, (solver,), name, environment=FOR_SCIPY)
        return isolated(_throughput, (solver,), name, timeout=PEER_TIMEOUT) or {solver: None}

    for name in NAMES:  # from the smallest up, so a peer that runs out of time is not asked again
        found = isolated(_throughput, QUICK, name)
        for solver in SOLVERS:
            found |= {} if solver in (*QUICK, *too_slow) else measure(solver, name)
        too_slow |= {solver for solver, result in found.items() if result is None}
        ours, slsqp = found["multistart"], found["slsqp"]
        for solver, result in found.items():
            if result is None:
                rows.append([name, SOLVERS[solver], f"no result in {PEER_TIMEOUT} s", *[""] * 4])
                continue
            each, compiling, solved = result
            ratios = times(slsqp[0] / each), times(each / ours[0])
            cells = duration(each), solved, *ratios, duration(compiling)
            rows.append([name, SOLVERS[solver], *cells])
        crossings.append([name, f"{(ours[1] - slsqp[1]) / (slsqp[0] - ours[0]):.0f}"])
        problem = mx.problems.get(name)
        done = operations.count(problem.fun, _starts(problem, 32), **problem.options)
        solves[f"A start of {name}"] = done, ours[0]
    header = ["problem", "solver", "each start", "solved", "speed / SLSQP's"]
    print_table("Starts in [-3, 3]^n", [*header, "time / multistart's", "compiling"], rows)
    if casadi_sqp.COMPILER is None:
        print("\nNo C compiler was found, so `sqpmethod` was interpreted, which is slower.")
    operations.print_shares(solves)
    print_table("Overtaking SLSQP, compilation counted", ["problem", "starts"], crossings)


def _scaling():
    """Medians of turns, since a short run is the likelier to fall in a quiet moment."""
    problem, counts = mx.problems.get("cb2"), (10**5, 10**6)
    solve = _prepare("multistart", problem)

    def once(count):
        solutions, seconds = timed(solve, _starts(problem, count))
        solved = np.sum(solutions.success & (solutions.value <= problem.optimum + 1e-6))
        return int(solved), seconds, peak_memory()

    first = list(map(once, counts))
    medians = np.median([[once(count)[1] for count in counts] for _ in range(7)], axis=0)
    return [
        [count, solved, duration(seconds), f"{seconds / medians[0]:.1f}", f"{memory:.2f}"]
        for count, (solved, _, memory), seconds in zip(counts, first, medians, strict=True)
    ]


def print_stragglers():
    """Far out, F has a narrow spiral valley that takes more steps than the limit allows."""
    cb2 = mx.problems.get("cb2")

    def fun(x):
        far = x - np.array([1000.0, 0])
        radius = jnp.sqrt(far @ far)
        valley = (far - radius * jnp.array([jnp.cos(radius), jnp.sin(radius)])) ** 2
        spiral = jnp.append(valley + 0.005 * far @ far, 0)
        return jnp.where(x[0] > 500, spiral, cb2.fun(jnp.minimum(x, 500)))

    easy = _starts(cb2, 2 * COUNT)
    mixed = easy.copy()
    mixed[::100] += np.array([1100, 0])
    runs = [fastest(lambda s: mx.multistart(fun, s).solutions, s) for s in (easy, mixed)]
    steps = [int(np.sum(solutions.steps + 1)) for solutions, _ in runs]
    rows = []
    for (solutions, seconds), total in zip(runs, steps, strict=True):
        at_limit = np.mean(solutions.status == mx.Status.MAX_STEPS)
        accounted = runs[0][1] * total / steps[0]
        rows.append([f"{at_limit:.1%}", total, duration(seconds), f"{seconds / accounted:.2f}"])
    header = [
        "starts at the step limit",
        "steps in all",
        "time",
        "time / what the steps account for",
    ]
    print_table(f"Slow starts among {len(easy)}", header, rows)


def print_global_search():
    rows = []
    for name, n, low, high, count in BOXES:
        problem = mx.problems.get(name, n)
        result = mx.multistart(problem.fun, _starts(problem, count, low, high), **problem.options)
        reached = judge.is_solved(problem, result.solutions.x, result.solutions.success).sum()
        values = f"{result.best.value:.9g}", f"{problem.optimum:.9g}"
        rows.append([name, problem.x0.size, f"[{low}, {high}]", count, *values, reached])
    header = ["problem", "n", "box", "starts", "best", "best known", "starts that reach it"]
    print_table("Problems with several minima", header, rows)


def main():
    print_throughput()
    header = ["starts", "solved", "time", "ratio", "peak memory, GB"]
    print_table("A million starts on cb2", header, isolated(_scaling))
    print_stragglers()
    print_global_search()
