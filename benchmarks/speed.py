"""One warm solve, beside the peers."""

import importlib

import jax

import minimaxix as mx

from . import judge
from .isolation import FOR_SCIPY, isolated
from .tables import duration, fastest, print_table, times

SOLVES = [("cb2", None), ("rosen_suzuki", None), ("wong1", None), ("hs114", None)]
SOLVES += [("jian_p7", 50), ("jian_p7", 300)]


def _problem(name, n):
    problem = mx.problems.get(name, n)
    return problem, problem.x0 * 0 + 6 if name == "jian_p7" else problem.x0


def _prepare(solver, problem):
    if solver not in ("plain", "jit"):
        return importlib.import_module(f"benchmarks.peers.{solver}").prepare(problem)
    solve = lambda x0: mx.solve(problem.fun, x0, **problem.options, compile=True)
    return jax.jit(solve) if solver == "jit" else solve


def _warm(solver):
    results = []
    for name, n in SOLVES:
        problem, x0 = _problem(name, n)
        result, seconds = fastest(_prepare(solver, problem), x0)
        results.append((seconds, judge.is_solved(problem, result.x, result.success)))
    return results


def main():
    ours = [isolated(_warm, solver) for solver in ("jit", "plain")]
    peers = [isolated(_warm, solver, environment=FOR_SCIPY) for solver in ("slsqp", "ipopt")]
    show = lambda seconds, solved: duration(seconds) + ("" if solved else " (not solved)")
    rows = []
    for (name, n), *results in zip(SOLVES, *ours, *peers, strict=True):
        ratios = [times(peer[0] / results[0][0]) for peer in results[2:]]
        rows.append([name, _problem(name, n)[1].size, *(show(*r) for r in results), *ratios])
    header = ["problem", "n", "`jit(solve)`", "plain `solve`", "SLSQP", "IPOPT"]
    print_table("One warm solve", [*header, "SLSQP / jit", "IPOPT / jit"], rows)
