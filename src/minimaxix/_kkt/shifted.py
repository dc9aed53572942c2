"""A sparse system for a problem with a lifted maximum of many entries.

Softened, that maximum has a sparse Hessian less a dense term of rank one. That term is what comes
of eliminating its epigraph's variable. So the system has that variable, a *shift*, and hides it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.products import finite
from .._model.problem import Problem
from .._terms.term import shifted_in_turn
from .._tracing.program import Layout
from .detected import Detected
from .protocol import Factor, Form, Move, System


def with_shifts(problem: Problem) -> Problem:
    """With the shifts of all its terms after x. It serves for derivatives only."""
    if not (count := sum(term.n_shifts for term in problem.terms)):
        return problem
    wider = problem.with_terms(shifted_in_turn(problem.terms, problem.n))
    return replace(wider, variables=Layout(None, ((problem.n + count,),)))


@dataclass(frozen=True)
class Shifted:
    """The structure of a problem, from that `with_shifts`."""

    whole: Detected

    @property
    def is_on_host(self) -> bool:
        return self.whole.is_on_host

    def describe(self) -> tuple[str, str]:
        return self.whole.describe()

    def system(self, problem: Problem, x: Array, multipliers: Array) -> "ShiftedSystem":
        wider = with_shifts(problem)
        whole = self.whole.system(wider, jnp.pad(x, (0, wider.n - x.size)), multipliers)
        return ShiftedSystem(whole, whole.curvature[x.size :])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShiftedSystem:
    """No row has a slope in a shift, and no two shifts share a second derivative."""

    whole: System
    pivots: Array  # the second derivatives in the shifts

    @property
    def rows(self) -> Array:
        return self.whole.rows

    @property
    def curvature(self) -> Array:
        return self._trimmed(self.whole.curvature)

    @property
    def is_incomplete(self) -> Array | bool:
        return self.whole.is_incomplete

    def push(self, direction: Array) -> Array:
        return self.whole.push(self._padded(direction))

    def pull(self, multipliers: Array) -> Array:
        return self._trimmed(self.whole.pull(multipliers))

    def push_size(self, sizes: Array) -> Array:
        return self.whole.push_size(self._padded(sizes))

    def pull_size(self, multipliers: Array) -> Array:
        return self._trimmed(self.whole.pull_size(multipliers))

    def hessian_product(self, direction: Array) -> Array:
        forces = self.whole.hessian_product(self._padded(direction))[direction.size :]
        followed = jnp.concatenate([direction, finite(-forces / self.pivots)])
        return self._trimmed(self.whole.hessian_product(followed))

    def hessian_product_size(self, sizes: Array) -> Array:
        return self._trimmed(self.whole.hessian_product_size(self._padded(sizes)))

    def factor(self, form: Form) -> "ShiftedFactor":
        # A maximum of negative weight has a negative pivot, which is no curvature of the problem.
        diagonal = jnp.concatenate([form.diagonal, 2 * jnp.maximum(-self.pivots, 0)])
        factor = self.whole.factor(form._replace(diagonal=diagonal))
        return ShiftedFactor(factor, jnp.zeros_like(self.pivots))

    def _padded(self, vector: Array) -> Array:
        return jnp.pad(vector, (0, self.pivots.size))

    def _trimmed(self, vector: Array) -> Array:
        return vector[: -self.pivots.size]


class ShiftedFactor(NamedTuple):
    whole: Factor
    on_shifts: Array

    @property
    def is_definite(self) -> Array:
        return self.whole.is_definite

    @property
    def errors(self) -> Array:
        return self.whole.errors

    def solve(self, on_x: Array, on_levels: Array, on_rows: Array) -> Move:
        move = self.whole.solve(jnp.concatenate([on_x, self.on_shifts]), on_levels, on_rows)
        return move._replace(x=move.x[: on_x.size])
