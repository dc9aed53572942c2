"""The methods' own evaluations, counted as they happen, and their types under strict promotion."""

from collections import Counter
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plane import BFGS, DEFAULTS, NEVER, PUBLISHED, label

import minimaxix as mx

KINDS = {
    **dict.fromkeys(["rows", "trial_rows", "evaluate", "lagrangian"], "values"),
    **dict.fromkeys(["jacobian", "gradient", "jacobian_product"], "jacobians"),
    **dict.fromkeys(["hessian", "hessian_product"], "hessians"),
}
CLOSING_CHECK = 6  # at most five passes of the check, and one for the rank


class Watched:
    """A problem that counts each evaluation when it runs."""

    def __init__(self, problem, counts):
        self.problem, self.counts = problem, counts

    def __getattr__(self, name):
        if name in KINDS:
            jax.debug.callback(lambda: self.counts.update([KINDS[name]]))
        return getattr(self.problem, name)


def audited(method, happened, reported):
    """The method under strict promotion. The check's evaluations do not pass through it."""

    def note(evaluations):
        add = lambda counts: reported.update({k: int(v) for k, v in counts._asdict().items()})
        jax.debug.callback(add, evaluations)

    @dataclass(frozen=True, kw_only=True)
    class Audited(type(method)):
        def init(self, problem, x):
            note(self.initial_evaluations(problem))
            with jax.numpy_dtype_promotion("strict"):
                return super().init(Watched(problem, happened), x)

        def step(self, problem, state):
            with jax.numpy_dtype_promotion("strict"):
                state, report = super().step(Watched(problem, happened), state)
            note(report.evaluations)
            return state, report

    return Audited(**vars(method))


def valley(x):
    """Rosenbrock's function, and a wall that no method sees before it has to backtrack."""
    return jnp.stack([100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 1e4 * (x[0] + 0.9)])


@pytest.mark.parametrize("method", DEFAULTS[:3] + BFGS[2:], ids=label)
def test_the_counts_are_exact(method):
    happened, reported = Counter(), Counter()
    method = audited(method, happened, reported)
    sol = mx.solve(valley, np.array([-1.2, 1.0]), method=method, tol=NEVER, max_steps=12)
    jax.block_until_ready(sol), jax.effects_barrier()
    assert sol.steps == 12 and happened["values"] > sol.steps + 2  # some trials were rejected
    assert +reported == happened
    assert happened["values"] <= sol.evaluations.values <= happened["values"] + CLOSING_CHECK
    assert happened["jacobians"] <= sol.evaluations.jacobians
    assert happened["hessians"] <= sol.evaluations.hessians


@pytest.mark.parametrize(
    "method, dtype",
    [(m, np.float32) for m in DEFAULTS + PUBLISHED + BFGS[2:]]
    + [pytest.param(m, np.float64, marks=pytest.mark.slow) for m in DEFAULTS + PUBLISHED + BFGS],
    ids=label,
)
def test_strict_promotion(method, dtype):
    options = {} if isinstance(method, mx.QPFree) else {"ineq": lambda x: x[0], "bounds": (-2, 2)}
    options |= {"eq": lambda x: x[1]} if isinstance(method, mx.AdaptiveNCP) else {}
    method = audited(method, Counter(), Counter())
    sol = jax.eval_shape(lambda x: mx.solve(valley, x, method=method, **options), np.ones(2, dtype))
    assert sol.x.dtype == sol.value.dtype == sol.multipliers.components.dtype == dtype
