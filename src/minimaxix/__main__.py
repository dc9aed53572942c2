"""Solve a reference problem from many starts, and compare the result with the known optimum."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

import minimaxix as mx

_METHODS: dict[str, Callable[[], mx.Method]] = {
    "interior-point": mx.InteriorPoint,
    "adaptive-ncp": mx.AdaptiveNCP,
    "sub-feasible": mx.SubFeasible,
    "gradient-projection": mx.GradientProjection,
    "qp-free": mx.QPFree,
    "smoothing": mx.Smoothing,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if some start converged, and 1 if none did."""
    parser = argparse.ArgumentParser(
        prog="python -m minimaxix",
        description=__doc__,
        epilog=f"problems: {', '.join(mx.problems.names())}",
    )
    parser.add_argument("--problem", default="jian_p3", help="a name below (default: %(default)s)")
    parser.add_argument("--size", type=int, help="the number of variables, where it can vary")
    parser.add_argument("--method", choices=_METHODS, default="interior-point")
    parser.add_argument("--starts", type=int, default=1000, help="how many (default: %(default)s)")
    flags = parser.parse_args(arguments)
    if flags.starts < 1:
        parser.error(f"--starts must be at least 1, not {flags.starts}.")
    try:
        problem = mx.problems.get(flags.problem, flags.size)
        with jax.enable_x64(True):
            return _report(problem, flags.method, flags.starts)
    except ValueError as error:
        parser.error(str(error))


def _report(problem: mx.problems.ReferenceProblem, method: str, count: int) -> int:
    # The usual start comes first, and the others lie within its own size of it.
    offsets = np.random.default_rng(0).uniform(-1, 1, (count, problem.x0.size))
    offsets[0] = 0
    starts = problem.x0 + offsets * np.maximum(np.abs(problem.x0), 1)
    options = {**problem.options, "method": _METHODS[method](), "compile": True}

    began = time.perf_counter()
    mx.multistart(problem.fun, starts[:1], **{**options, "max_steps": 0})
    compiled = time.perf_counter()
    result = mx.multistart(problem.fun, starts, **options)
    ended = time.perf_counter()

    best = result.best
    lines = {
        "problem": f"{problem.name}, {problem.x0.size} variables ({problem.source})",
        "method": method,
        "converged": f"{np.count_nonzero(result.solutions.success)} of {count} starts",
        "best value": f"{float(best.value):.10g}",
        "known optimum": "none" if problem.optimum is None else f"{problem.optimum:.10g}",
        "violation": f"{float(best.violation):.1e}",
        "x": np.array2string(np.asarray(best.x), precision=6, suppress_small=True, threshold=8),
        "time": f"{ended - compiled:.3f} s, after {compiled - began:.1f} s to compile",
        "message": best.message,
    }
    for name, text in lines.items():
        print(f"{name:<14} {text}")
    return 0 if best.success else 1


if __name__ == "__main__":
    sys.exit(main())
