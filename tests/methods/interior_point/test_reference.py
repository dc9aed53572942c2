"""The default method on the papers' cases and the classic problems, judged independently."""

import pytest

import minimaxix as mx
from benchmarks import judge

# From their usual starts these lead to another local minimum.
OTHER_MINIMUM = {("wf", 2), ("su_p2", 5), ("ma_p10", 50)}
# Sizes between the smallest and the largest add nothing; the benchmark runs them.
CASES = [
    problem
    for group in ("classic", "han", "jian", "ma", "su")
    for problem in mx.problems.cases(group)
    if not (group == "jian" and problem.x0.size in (150, 200))
    and not (group == "jian" and problem.x0.size == 100 and problem.name != "jian_p11")
    and not (problem.name == "su_p1" and 2 < problem.x0.size < 8)
]


def each_of(cases):
    return pytest.mark.parametrize("problem", cases, ids=lambda p: f"{p.name}-{p.x0.size}")


@each_of(CASES)
def test_solved(problem):
    solved(problem, compile=False)


@pytest.mark.slow
@each_of(CASES[::4])  # each takes ten seconds to compile
def test_solved_alike_when_compiled(problem):
    compiled, interpreted = (solved(problem, compile) for compile in (True, False))
    assert compiled.value == pytest.approx(float(interpreted.value), rel=1e-7, abs=1e-8)


def solved(problem, compile):
    sol = mx.solve(problem.fun, problem.x0, **problem.options, compile=compile)
    assert sol.success
    if (problem.name, problem.x0.size) in OTHER_MINIMUM:
        assert judge.is_stationary(problem, sol.x)
    else:
        assert judge.is_solved(problem, sol.x)
    return sol
