"""How wide the gap must stay for equalities, which the barrier holds between two near sides.

If the gap is small against the price of u, each equality presses on one side, and the iterate uses
their tolerance as a free control. With many curved ones, as in a trajectory, the steps then jam.
"""

import jax.numpy as jnp
from jax import Array

from .newton import NEGLIGIBLE_SHIFT, NewtonSystem
from .scaling import Scaled

# Where the predictor is blocked, the gap is this many times the rise that feasibility will cost.
_RISE_SHARE = 2
# From this share of the predictor on, Newton's method converges fast, and is left alone.
_NEARLY_FULL = 0.9
# u aims at a price of the gap over this. It exceeds the last, so that both keep falling.
_CENTRED = 2 * _RISE_SHARE
# A model that needs a shift has no minimum near, so the gap then keeps this share in a step.
_HELD = 0.85


def least_gap(newton: NewtonSystem, at: Scaled, unblocked: Array) -> Array:
    """For a predictor of which the slacks allow the share `unblocked`."""
    rise = _RISE_SHARE * jnp.maximum(1 - unblocked / _NEARLY_FULL, 0) * at.price * at.violation
    held = jnp.where(newton.shift > NEGLIGIBLE_SHIFT, _HELD * at.gap, 0)
    return jnp.where(at.dwarfs_objective, 0, jnp.maximum(rise, held))  # restoration needs no room


def cost_of_room(at: Scaled) -> Array:
    """The gap that a u of 1 would balance."""
    return jnp.maximum(at.scales.variation, _CENTRED * at.price)
