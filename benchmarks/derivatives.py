"""What derivatives of a solution cost, and what warm starts save."""

from contextlib import nullcontext
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import minimaxix as mx
from minimaxix._sensitivity import rule

from .tables import timed

NAMES = ("cb2", "wong1", "jian_p7")
PATH = 1.01 ** np.arange(1, 21)


def family(name):
    """`solve(p, warm_start)` for a reference problem whose first component is multiplied by p."""
    problem = mx.problems.get(name)

    def solve(p, warm_start=None):
        fun = lambda x: problem.fun(x).at[0].multiply(p)
        return mx.solve(fun, problem.x0, warm_start=warm_start, **problem.options)

    return solve


def _compile(function):
    return timed(lambda: jax.jit(function).lower(1.0).compile())


def _least_times(functions, rounds=200):
    """The least time of each, taking turns so that all see the same load."""
    p, best = jnp.asarray(1.0), np.full(len(functions), np.inf)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            best[index] = min(best[index], timed(function, p)[1])
    return best


def cost_of_derivatives():
    print("| Problem | Solve, ms | `value_and_grad` of `value`, in solves | Of `sum(x)` |")
    print("|---|---|---|---|")
    for name in NAMES:
        solve = family(name)
        value = lambda p, solve=solve: solve(p).value
        point = lambda p, solve=solve: jnp.sum(solve(p).x)
        functions = value, jax.value_and_grad(value), jax.value_and_grad(point)
        compiled = [_compile(function)[0] for function in functions]
        assert np.isfinite(compiled[2](1.0)[1]), f"{name} was not solved"
        plain, of_value, of_point = _least_times(compiled)
        print(f"| {name} | {1e3 * plain:.3f} | {of_value / plain:.2f} | {of_point / plain:.2f} |")


def cost_of_the_rule():
    print("| No derivative taken | Compiling, with the rule / without | Running |")
    print("|---|---|---|")
    for name in NAMES[:1]:
        compiled, seconds = {}, {True: [], False: []}
        for has_rule in (True, False) * 2:
            jax.clear_caches()
            bypass = mock.patch.object(rule, "attach", lambda settings, problem, outcome: outcome)
            with nullcontext() if has_rule else bypass:
                compiled[has_rule], elapsed = _compile(family(name))
            seconds[has_rule].append(elapsed)
        runs = _least_times([compiled[True], compiled[False]])
        compiling = min(seconds[True]) / min(seconds[False])
        print(f"| {name} | {compiling:.2f} | {runs[0] / runs[1]:.2f} |")
    jax.clear_caches()


def warm_starts():
    print(f"| {PATH.size} changes of 1% | Mean steps, cold | Warm | Ratio | Solved warm |")
    print("|---|---|---|---|---|")
    for name in NAMES:
        solve = jax.jit(family(name))

        def follow(previous, p, solve=solve):
            sol = solve(p, previous)
            return sol, (sol.steps, sol.success)

        cold = np.mean([solve(p).steps for p in PATH])
        steps, solved = lax.scan(follow, solve(np.float64(1)), PATH)[1]
        warm = float(np.mean(steps))
        print(f"| {name} | {cold:.1f} | {warm:.1f} | {warm / cold:.2f} | {int(solved.sum())} |")


def main():
    for table in (cost_of_derivatives, cost_of_the_rule, warm_starts):
        table()
        print()
