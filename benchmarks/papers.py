"""The four published methods beside their papers' tables.

    python -m benchmarks.papers [han] [jian] [ma] [su]

Compiling takes most of the time, so the problems of one size share a compiled solver. The largest
rows are left to `benchmarks.methods`.
"""

import argparse
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

from . import judge
from .tables import fastest, print_table, timed

ACCURACY = 1e-4
LARGEST_QUICK = 100  # variables
FEW = 10  # components; padding a problem with few to the size of one with many would slow it
BRIEF = 0.05  # seconds; a quicker solve is timed several times
METHODS = {
    "han": mx.QPFree(),
    "ma": mx.GradientProjection(),
    "jian": mx.SubFeasible(),
    "su": mx.AdaptiveNCP(),
}


class Printed(NamedTuple):
    """A row of a paper's table."""

    steps: int
    value: float | None = None
    seconds: float | None = None
    counts: tuple[int, int] | None = None  # Jian's NF and NC, or Su's NF and NG


# In the order of mx.problems.cases.
HAN = [(7, 1.952), (7, 2.0), (12, -44.0), (11, 0.616), (13, 3.599), (13, 3.599)]
JIAN = [
    (13, 1.952225, 0.02), (8, 0.616435, 0.01), (31, -43.999996, 0.04), (52, 680.630077, 0.09),
    (63, 98.000671, 1.13), (55, 98.000781, 0.88), (147, -36.436048, 1.58), (138, -36.436061, 1.44),
    (151, -56.580049, 1.85), (100, -56.580079, 1.14), (113, 198.345882, 1.26),
    (247, 198.345961, 5.66), (135, 119.115732, 1.47), (164, 119.115682, 1.69), (19, 6e-6, 0.06),
    (21, 1e-5, 0.06),
    (149, 198.001766, 4.22, (2557, 90321)), (104, 298.001952, 6.58, (2411, 146180)),
    (86, 398.002627, 7.33, (1667, 126592)), (130, 598.004368, 14.74, (2178, 249242)),
    (128, -73.239238, 2.98, (2398, 48204)), (132, -110.042615, 4.92, (2372, 71970)),
    (106, -146.845472, 5.87, (1768, 72140)), (126, -220.451924, 10.21, (2250, 127198)),
    (187, -114.314785, 4.13, (4025, 125959)), (232, -172.049576, 8.64, (5069, 240724)),
    (240, -229.784348, 17.18, (5235, 323382)), (294, -345.253830, 30.03, (6213, 539402)),
    (162, 248.406681, 3.54, (2817, 53370)), (168, 377.697717, 5.85, (2850, 81340)),
    (178, 506.988534, 9.27, (2998, 114242)), (197, 765.573917, 20.94, (3281, 192362)),
    (35, 7e-6, 0.15, (841, 45051)), (43, 5e-6, 0.25, (1182, 97607)),
    (47, 1.2e-5, 0.48, (1322, 145891)), (47, 3e-6, 0.89, (1359, 224573)),
    (95, 0.111111, 3.79, (62100, 29674)), (145, 0.111111, 9.84, (141750, 67022)),
    (181, 0.111111, 18.98, (205000, 110180)),
]  # fmt: skip
SU = [
    (2, None, 0.045, (2, 2)), (9, None, 0.079, (9, 16)), (8, None, 0.107, (71, 78)),
    (9, None, 0.109, (88, 96)), (9, None, 0.113, (88, 96)), (8, None, 0.127, (103, 110)),
    (9, None, 0.131, (92, 100)),
    (7, None, 0.083, (38, 44)), (4, None, 0.065, (19, 22)), (13, None, 0.173, (172, 184)),
]  # fmt: skip
PAPERS = {
    "han": ("QPFree: Han, Jian and Zhang (2014), Table 1", HAN),
    "jian": ("SubFeasible: Jian, Ma and Zhang (2023), Tables 4.1 and 4.2", JIAN),
    "ma": ("GradientProjection: the problems of Ma, Zhang and Liu (2017)", []),
    "su": ("AdaptiveNCP: Su, Liu and Lu (2023), Tables 1 and 2", SU),
}


class Run(NamedTuple):
    """One solve. The verdict is "solved", "local", "FALSE SUCCESS", or the status of a failure."""

    verdict: str
    steps: int
    value: float
    evaluations: str
    seconds: float | None = None


def judged(problem, sol, seconds=None):
    sol = jax.device_get(sol)
    if not sol.success:
        verdict = mx.Status(int(sol.status)).name
    elif judge.is_solved(problem, sol.x, tol=ACCURACY):
        verdict = "solved"
    else:
        verdict = "local" if judge.is_stationary(problem, sol.x, tol=ACCURACY) else "FALSE SUCCESS"
    evaluations = " / ".join(map(str, sol.evaluations))
    return Run(verdict, int(sol.steps), float(sol.value), evaluations, seconds)


def run_all(problems, method):
    """A timed `Run` for each problem, with one compilation for each size."""
    groups, runs = {}, {}
    for index, problem in enumerate(problems):
        key = problem.x0.size, problem.ineq is None, _count(problem.fun, problem.x0) > FEW
        groups.setdefault(key, {})[index] = problem
    for group in groups.values():
        solver = _shared_solver(list(group.values()), method)
        for which, (index, problem) in enumerate(group.items()):
            solve = partial(solver, problem.x0, which)
            sol, seconds = timed(solve)
            seconds = fastest(solve, budget=BRIEF)[1] if seconds < BRIEF else seconds
            runs[index] = judged(problem, sol, seconds)
    return [runs[index] for index in range(len(problems))]


def print_paper(paper, *, large=False):
    """Each row of a paper: as printed, by `as_published()` if there is one, and by default."""
    (title, table), method = PAPERS[paper], METHODS[paper]
    extra = [mx.problems.get("jian_p11", n=300)] * (
        paper == "jian"
    )  # where the paper's code failed
    rows = [
        (problem, Printed(*table[index]) if index < len(table) else None)
        for index, problem in enumerate([*mx.problems.cases(paper), *extra])
        if (problem.x0.size > LARGEST_QUICK) == large
    ]
    problems, printed = zip(*rows, strict=True)
    blocks = [[_problem_cells(problem) for problem in problems]]
    if table:
        blocks.append([_printed_cells(paper, *row) for row in rows])
    if hasattr(method, "as_published"):
        runs = run_all(problems, method.as_published())
        blocks.append([_run_cells("As published", run) for run in runs])
    runs = run_all(problems, method)
    blocks.append([_run_cells("Default", run) | {"ms": f"{1e3 * run.seconds:.1f}"} for run in runs])

    columns = [(name, [cells[name] for cells in block]) for block in blocks for name in block[0]]
    header, columns = zip(*(c for c in columns if any(cell != "" for cell in c[1])), strict=True)
    title += f", above {LARGEST_QUICK} variables" * large
    print_table(title, header, zip(*columns, strict=True))
    summary = f"The default solves {sum(run.verdict == 'solved' for run in runs)} of {len(runs)}"
    if fewer := [run.steps < row.steps for run, row in zip(runs, printed, strict=True) if row]:
        summary += f", and takes fewer steps than the paper on {sum(fewer)} of {len(fewer)}"
    print(f"\n{summary}.")


def print_parts(parts, description, arguments):
    """Call the functions that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    names = parser.parse_args(arguments).parts
    if unknown := [name for name in names if name not in parts]:
        parser.error(f"unknown part {unknown[0]!r}: choose from {', '.join(parts)}")
    with jax.enable_x64(True):
        for name in names or parts:
            parts[name]()


def main(arguments=None):
    print_parts({paper: partial(print_paper, paper) for paper in PAPERS}, __doc__, arguments)


def _shared_solver(problems, method):
    """`solve(x0, which)`, compiled. Shorter outputs are padded with -inf, which never binds."""
    x0 = problems[0].x0

    def any_of(functions):
        distinct = list(dict.fromkeys(functions))
        size = max(_count(function, x0) for function in distinct)
        padded = lambda f, x: jnp.append(f(x), jnp.full(size - _count(f, x0), -jnp.inf))
        branches = [partial(padded, function) for function in distinct]
        branch = jnp.array([distinct.index(function) for function in functions])
        return lambda x, which: jax.lax.switch(branch[which], branches, x)

    fun = any_of([problem.fun for problem in problems])
    ineq = problems[0].ineq and any_of([problem.ineq for problem in problems])
    solve = lambda x0, which: mx.solve(fun, x0, args=(which,), ineq=ineq, method=method)
    return jax.jit(solve).lower(x0, 0).compile()


def _count(function, x0):
    return jax.eval_shape(function, x0).size


def _problem_cells(problem):
    x0 = problem.x0
    shown = [f"{value:g}" for value in x0[:4]] + ["..."] * (x0.size > 4)
    start = shown[0] if np.all(x0 == x0[0]) else f"({', '.join(shown)})"
    return {"Problem": problem.name, "n": x0.size, "Start": start, "F*": f"{problem.optimum:.9g}"}


def _printed_cells(paper, problem, row):
    steps, value, seconds, counts = row or [None] * 4
    if counts and paper == "jian":  # which counts single components and constraints
        sizes = _count(problem.fun, problem.x0), _count(problem.ineq, problem.x0)
        counts = [round(count / size) for count, size in zip(counts, sizes, strict=True)]
    name = "of fun / ineq" if paper == "jian" else "values / gradients"
    counts = counts and " / ".join(map(str, counts))
    cells = {"Paper: steps": steps, name: counts, "F": value, "s": seconds}
    return {name: "" if cell is None else cell for name, cell in cells.items()}


def _run_cells(label, run):
    cells = {f"{label}: steps": run.steps, "evaluations": run.evaluations}
    return cells | {"F": f"{run.value:.9g}", "result": run.verdict}


if __name__ == "__main__":
    main()
