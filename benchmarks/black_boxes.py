"""Calls of a NumPy function on the classic problems, beside SLSQP; and rough black boxes."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

import minimaxix as mx

from . import judge
from .rough_boxes import print_boxes
from .tables import print_table


def simulator(problem):
    """`fun`, `ineq` and `eq` from one call, and the points at which that was made."""
    flat = lambda f, x: jnp.zeros(0) if f is None else jnp.ravel(f(x))
    compiled = jax.jit(lambda x: [flat(f, x) for f in (problem.fun, problem.ineq, problem.eq)])
    seen = {}

    def simulate(x):
        if (key := x.tobytes()) not in seen:
            seen[key] = jax.device_get(compiled(x))
        return seen[key]

    return simulate, seen


def ours(problem):
    simulate, seen = simulator(problem)
    fun, ineq, eq = (mx.black_box(lambda x, i=i: simulate(x)[i]) for i in range(3))
    options = problem.options | {"ineq": problem.ineq and ineq, "eq": problem.eq and eq}
    sol = mx.solve(fun, problem.x0, **options)
    return np.asarray(sol.x), bool(sol.success), len(seen)


def slsqp(problem):
    """A point that differs only in the epigraph's variable costs no call."""
    simulate, seen = simulator(problem)
    lower, upper = np.broadcast_arrays(*(problem.bounds or (-np.inf, np.inf)), problem.x0)[:2]
    at = lambda z: simulate(np.clip(z[:-1], lower, upper))
    sides = lambda f: np.r_[f, -f] if problem.absolute else f
    constraints = [{"type": "ineq", "fun": lambda z: np.r_[z[-1] - sides(at(z)[0]), -at(z)[1]]}]
    constraints += [{"type": "eq", "fun": lambda z: at(z)[2]}] * (problem.eq is not None)
    start = np.append(problem.x0, 0)
    start[-1] = sides(at(start)[0]).max()
    with np.errstate(all="ignore"):
        result = minimize(
            lambda z: z[-1],
            start,
            jac=lambda z: np.eye(z.size)[-1],
            method="SLSQP",
            bounds=Bounds(np.append(lower, -np.inf), np.append(upper, np.inf)),
            constraints=constraints,
            options={"ftol": np.clip(1e-10 * abs(problem.optimum), 1e-9, 1e-7), "maxiter": 500},
        )
    return result.x[:-1], bool(result.success), len(seen)


def verdict(problem, x, success):
    if judge.is_solved(problem, x, success):
        return "solved"
    if not success:
        return "failed"
    return "other stationary point" if judge.is_stationary(problem, x) else "false success"


def main():
    rows, ratios, tallies = [], [], {"minimaxix": Counter(), "SLSQP": Counter()}
    for problem in mx.problems.cases("classic"):
        results = ours(problem), slsqp(problem)
        verdicts = [verdict(problem, *result[:2]) for result in results]
        for tally, found in zip(tallies.values(), verdicts, strict=True):
            tally[found] += 1
        if set(verdicts) == {"solved"}:
            ratios.append(results[0][2] / results[1][2])
        pairs = zip(results, verdicts, strict=True)
        cells = [f"{r[2]}" + f" ({v})" * (v != "solved") for r, v in pairs]
        rows.append([problem.name, problem.x0.size, *cells])
    kinds = "solved", "other stationary point", "failed", "false success"
    totals = [[name, *(tally[kind] for kind in kinds)] for name, tally in tallies.items()]
    print_table("Outcomes", ["solver", *kinds], totals)
    print(
        f"\nWhere both solve it, the median of our calls over SLSQP's is {np.median(ratios):.2f}."
    )
    print_table("Calls", ["problem", "variables", "minimaxix", "SLSQP"], rows)
    print_boxes()
