"""Row scales, which bring a problem to the sizes that the papers' parameters suit.

The papers add multipliers to function values, and use radii near 1. That suits an objective that
a long step changes by 1 to about 100, under constraints that change no faster than it does, so
that their multipliers are not small. A row outside its range is scaled to the nearer end.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import matvec
from ..._model.problem import Problem
from .rows import Model, is_component

_LARGEST_VARIATION = 100.0  # the upper end of the objective's range
# A constraint may vary this many times less than the objective. Its multiplier is then large,
# which does less harm than a small one.
_CONSTRAINT_RANGE = 1000.0
_LARGEST_BALANCE = 100.0  # limits the factor of `balanced`, since multipliers may tend to zero


def sizes(x: Array) -> Array:
    """For each variable, the length of a long step."""
    return jnp.maximum(jnp.abs(x), 1)


def row_scales(
    model: Model,
    is_objective: Array,
    decrements: Array | None = None,
    largest: float = _LARGEST_VARIATION,
) -> Array:
    """One scale for the whole objective and one for each constraint; 1 for rows of ordinary size.

    Args:
        model: The unscaled model.
        is_objective: The rows whose maximum is minimised.
        decrements: For each row, how far it can fall before its curvature turns it up again.
        largest: The upper end of the objective's range.
    """
    variation = matvec(jnp.abs(model.gradients), sizes(model.x))
    leader = jnp.argmax(jnp.where(is_objective, model.values, -jnp.inf))
    of_leader = variation[leader]
    attainable = of_leader if decrements is None else jnp.minimum(of_leader, decrements[leader])
    scale = _scale_into(attainable, 1, largest)
    level = jnp.maximum(of_leader / scale, 1)
    return jnp.where(is_objective, scale, _scale_into(variation, level / _CONSTRAINT_RANGE, level))


def balanced(problem: Problem, model: Model, weights: Array) -> Model:
    """The model with all constraints rescaled by one factor, so that their multipliers are near 1.

    A step closes about the share lambda_j of gap j: small multipliers crawl, and large ones
    overshoot. An infeasible point is left alone, since its multipliers say little.
    """
    is_constraint = ~is_component(problem)
    multipliers = jnp.where(is_constraint, weights * (model.scales / model.scales[0]), 0)
    mean = jnp.sum(multipliers**2) / jnp.sum(multipliers)
    usable = (mean > 0) & ~jnp.any(is_constraint & (model.values > 0))
    factor = jnp.clip(1 / mean, 1 / _LARGEST_BALANCE, _LARGEST_BALANCE)
    return model.rescaled(model.scales * jnp.where(usable & is_constraint, factor, 1))


def _scale_into(size: Array, low: Array | float, high: Array | float) -> Array:
    """The scale that puts `size` between `low` and `high`, or 1 if its square would underflow."""
    is_normal = size > float(jnp.finfo(size.dtype).tiny) ** 0.5
    return jnp.where(is_normal, size / jnp.clip(size, low, high), 1)
