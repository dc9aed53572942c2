"""Multipliers of the one-sided rows."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.trees import select
from ..._model.problem import Problem
from .rows import count, is_component


def initial(problem: Problem, rows: Array) -> Array:
    """Those of the warm start, if there is one and they are usable."""
    cold, warm = on_leader(problem, rows), problem.warm_multipliers
    if warm is None:
        return cold
    warm = jnp.concatenate([warm, -problem.split(warm)[2]])
    warm = clipped(jnp.pad(warm, (0, cold.size - warm.size)), is_component(problem))
    usable = jnp.all(jnp.isfinite(warm)) & jnp.any(warm[: problem.n_components] > 0)
    return select(usable, warm, cold)


def on_leader(problem: Problem, rows: Array) -> Array:
    """The multipliers that put all the weight on the largest component."""
    leader = jnp.argmax(rows[: problem.n_components])
    return (jnp.arange(count(problem)) == leader).astype(rows.dtype)


def clipped(multipliers: Array, is_objective: Array) -> Array:
    """Multipliers without their negative entries, and with component weights that sum to 1."""
    positive = jnp.maximum(multipliers, 0)
    total = jnp.sum(jnp.where(is_objective, positive, 0))
    return positive / jnp.where(total > 0, total, 1)


def stacked(problem: Problem, multipliers: Array) -> Array:
    """One-sided multipliers, stacked like the problem's own rows. Those of bounds drop out."""
    negated = multipliers[problem.n_rows : problem.n_rows + problem.n_eq]
    return multipliers[: problem.n_rows] - jnp.pad(negated, (problem.n_rows - problem.n_eq, 0))
