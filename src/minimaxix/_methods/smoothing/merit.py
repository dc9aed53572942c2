"""The smooth function that one round minimises, and the multipliers that it implies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.problem import Problem


class Merit(NamedTuple):
    """An augmented Lagrangian: the entropy function of f, plus quadratic terms for c and h.

    The exponential penalty that would match the entropy function overflows outside the feasible
    set and has no form for equalities, so the constraints take the quadratic one.

    Attributes:
        prior: The multipliers that the round starts from, stacked like the rows.
        width: The difference between two components that changes their weights' ratio by e.
        penalties: For each constraint, the change in its multiplier per unit of its value.
    """

    prior: Array
    width: Array
    penalties: Array

    def __call__(self, problem: Problem, rows: Array, level: Array) -> tuple[Array, Array]:
        """The value less `level`, and its derivative by the rows: the next multipliers."""
        count = problem.n_components
        f, constraints = rows[:count], rows[count:]
        weights, old = self.prior[:count], self.prior[count:]
        top = jnp.max(f)
        logits = jnp.log(weights) + (f - top) / self.width
        value = top - level + self.width * jax.nn.logsumexp(logits)

        least = jnp.where(jnp.arange(old.size) < problem.n_ineq, -old / self.penalties, -jnp.inf)
        shift = jnp.maximum(constraints, least)
        new = jnp.where(constraints <= least, 0, old + self.penalties * shift)
        value += jnp.sum(shift * (old + new)) / 2
        return value, jnp.concatenate([jax.nn.softmax(logits), new])
