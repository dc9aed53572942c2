"""The iterates of each method, against its paper written out in NumPy."""

from itertools import islice

import numpy as np
import plane
import printed
import pytest

import minimaxix as mx

STEPS = 10  # differences in rounding grow from step to step
SEARCHES = {"backtracking", "full step"}


def feasible(problem, x):
    return problem.rows(x)[1].max() <= 0


def needs_no_scaling(problem, x):
    """Where AdaptiveNCP leaves the rows as they are, and starts BFGS from the identity."""
    of_f, of_c = (np.abs(gradients).sum(axis=1) for gradients in problem.gradients(x))
    leading = of_f[problem.rows(x)[0].argmax()]
    return 1 < leading < 10 and np.all((leading / 1000 < of_c) & (of_c < leading))


def compare(method, paper, constraints, spread, suits=lambda *_: True, runs=40):
    """The branches that the paper took, once every iterate has been found equal."""
    rng, seen, lengths = np.random.default_rng(2), set(), []
    while len(lengths) < runs:
        problem, x = plane.random_problem(rng, constraints), rng.uniform(-spread, spread, 2)
        if suits(problem, x):
            expected = np.array([x, *islice(paper(problem, x, seen), STEPS)])
            found = plane.solve(problem, x, method, tol=plane.NEVER).history.x[: len(expected)]
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)
            lengths.append(len(expected) - 1)
    assert np.mean(lengths) >= 4 and max(lengths) == STEPS
    return seen


@pytest.mark.slow
def test_han():
    seen = compare(mx.QPFree.as_published(), printed.han, constraints=0, spread=1)
    sizes = {f"working set of {size}" for size in range(3)}
    rules = {"halving", "negative multiplier", "zeta from the last step", "damping"}
    assert seen >= SEARCHES | sizes | rules


@pytest.mark.slow
def test_ma():
    seen = compare(mx.GradientProjection.as_published(), printed.ma, 4, 1, feasible)
    assert seen >= SEARCHES | {"negative multiplier", "negative leader"}


@pytest.mark.slow
def test_jian():
    seen = set()
    for spread in (0.5, 3):  # mostly feasible starts, and mostly infeasible ones
        seen |= compare(mx.SubFeasible.as_published(), printed.jian, 4, spread)
    rules = {"regular", "halving", "entering", "count refuses", "damping"}
    assert seen >= SEARCHES | rules | {"negative multiplier", "negative leader"}


@pytest.mark.slow
def test_su():
    seen = compare(mx.AdaptiveNCP(hessian="bfgs"), printed.su, 2, 1, needs_no_scaling, runs=150)
    directions = {"Newton step", "usual blend", "blend for descent", "backtracking"}
    assert seen >= directions | {"Phi-step", "Theta-step", "both", "damping"}


@pytest.mark.parametrize(
    "kind, paper",
    [(mx.QPFree, printed.han), (mx.GradientProjection, printed.ma), (mx.SubFeasible, printed.jian)],
)
@pytest.mark.slow
def test_a_whole_run_ends_where_the_printed_test_does_and_that_is_no_success(kind, paper):
    problem = plane.CB2 if kind is mx.QPFree else plane.CB2_IN_DISC
    start = np.array([0.9, -0.01])
    expected = list(paper(problem, start, set()))
    sol = plane.solve(problem, start, kind.as_published(), tol=plane.NEVER)
    assert (sol.status, sol.steps) == (mx.Status.STALLED, len(expected))
    np.testing.assert_allclose(sol.x, expected[-1], rtol=1e-6)
    assert sol.value == pytest.approx(problem.optimum, abs=1e-4)
