"""The negative-curvature step, which leaves a saddle point or a maximum."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import probe
from .barrier import Barrier
from .directions import Predictor
from .newton import NEGLIGIBLE_SHIFT, NewtonSystem
from .scaling import Scaled

# Newton's step has nothing left to gain once it promises at most this many closed gaps.
_ARRESTED = 100
# The force would move x by this share of a unit against the shift alone.
_STRENGTH = 0.1


def is_due(barrier: Barrier, newton: NewtonSystem, at: Scaled, predictor: Predictor) -> Array:
    """Whether the model curves down at a point that Newton's step does not leave."""
    tol, gain = barrier.problem.tol, predictor.bending + predictor.work
    is_level = (at.scales.slope == 0) & (at.violation <= tol)
    is_arrested = is_level | (gain <= _ARRESTED * (at.resolution + tol * at.penalty_term))
    return newton.is_indefinite & (newton.shift > NEGLIGIBLE_SHIFT) & is_arrested


def force(newton: NewtonSystem, at: Scaled, predictor: Predictor, is_due: Array) -> Array:
    """An irregular force, which the nearly singular matrix turns along the negative curvature."""
    unit = at.scales.unit
    irregular = newton.metric * unit * probe(unit.size, unit.dtype)
    # Of its two senses, this is the one that does not lead uphill.
    size = jnp.where(jnp.sum(irregular * predictor.affine.x) < 0, -newton.shift, newton.shift)
    return jnp.where(is_due, _STRENGTH * size, 0) * irregular
