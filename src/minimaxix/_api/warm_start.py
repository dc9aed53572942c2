"""What a solve takes from an earlier one."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.problem import Problem
from .._terms.complex import to_pairs
from .._tracing.program import Layout, flatten
from .modules import variables_only
from .solution import Solution


class WarmStart(NamedTuple):
    """The leaves of an earlier solution that matter.

    A plain call passes one even for a cold start, so that both kinds share a compiled solver.

    Attributes:
        earlier: For each term that searches, what it had found.
    """

    x: list[Any]
    multipliers: list[Any]
    earlier: list[Any]
    is_cold: Any

    @classmethod
    def none(cls, problem: Problem) -> "WarmStart":
        x = [np.full(shape, np.nan, problem.dtype) for shape in problem.variables.shapes]
        zeros = [np.zeros(shape, problem.dtype) for t in problem.terms for shape in t.layout.shapes]
        return cls(x, zeros, [term.earlier(None) for term in problem.searched], np.True_)

    @classmethod
    def of(cls, solution: Any, problem: Problem, is_plain: bool) -> "WarmStart":
        solution = _checked(solution, problem)
        old = solution.multipliers
        multipliers = jax.tree.leaves((old.components, old.ineq, old.eq))
        each = zip(problem.searched, solution._bands, strict=True)
        found = jax.tree.leaves(solution.x), multipliers, [t.earlier(own) for t, own in each]
        if not is_plain:
            return cls(*found, None)
        # As NumPy's, so that neither their type nor their device calls for another compilation.
        like = lambda new, blank: np.asarray(new, blank.dtype)
        return jax.tree.map(like, cls(*found, np.False_), cls.none(problem))

    def applied(self, problem: Problem, x0: Array) -> tuple[Problem, Array]:
        """The problem, begun, and the start."""
        dtype, leaves, x = problem.dtype, iter(self.multipliers), flatten(self.x, problem.dtype)
        signed = (t.flatten([next(leaves) for _ in t.layout.shapes], dtype) for t in problem.terms)
        multipliers = problem.cones.unfolded(problem.by_part(signed))
        problem = replace(problem, warm_multipliers=multipliers, is_cold=self.is_cold)
        x = jnp.where(jnp.all(jnp.isfinite(x)), x, x0)
        return problem.begun(x, self.earlier), x


def _checked(warm_start: Any, problem: Problem) -> Solution:
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be the Solution of an earlier solve, not {type(warm_start).__name__}."
            " To start from a point, pass it as x0."
        )
    warm_start = to_pairs(variables_only(warm_start))
    old = warm_start.multipliers
    given = {"x0": warm_start.x, "fun": old.components, "ineq": old.ineq, "eq": old.eq}
    of_groups = (sum((term.layout.shapes for term in group), ()) for group in problem.groups)
    for (name, tree), wanted in zip(
        given.items(), [problem.variables.shapes, *of_groups], strict=True
    ):
        if (shapes := Layout.of(tree).shapes) != wanted:
            raise ValueError(
                f"warm_start comes from a batch or another problem: its {name} has the shapes"
                f" {shapes}, not {wanted}. To reuse the point alone, pass its x as x0."
            )
    if len(warm_start._bands) != len(problem.searched):
        raise ValueError("warm_start has other bands. To reuse the point alone, pass its x as x0.")
    return warm_start
