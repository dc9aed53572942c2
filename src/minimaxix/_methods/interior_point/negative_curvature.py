"""The negative-curvature step, which leaves a saddle point or a maximum."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import probe
from .barrier import Barrier
from .directions import Predictor
from .newton import NEGLIGIBLE_SHIFT, NewtonSystem
from .scaling import Scaled

# Newton's step has nothing left to gain once it predicts at most this many times `resolution`.
_LEAST_GAIN = 100
# If the matrix held only the shift, the force would move x by this share of a unit.
_STRENGTH = 0.1


def is_due(barrier: Barrier, newton: NewtonSystem, point: Scaled, predictor: Predictor) -> Array:
    """Whether the model curves down at a point that Newton's step does not leave."""
    tol, change = barrier.problem.tol, predictor.affine.slacks
    gain = predictor.curvature + jnp.sum(newton.weights * change * change)
    is_flat = (point.scales.slope == 0) & (point.violation <= tol)
    gains_little = gain <= _LEAST_GAIN * (point.resolution + tol * point.penalty_term)
    return newton.is_indefinite & (newton.shift > NEGLIGIBLE_SHIFT) & (is_flat | gains_little)


def force(newton: NewtonSystem, point: Scaled, predictor: Predictor, is_due: Array) -> Array:
    """A pseudo-random right-hand side. As in inverse iteration, it yields negative curvature."""
    unit = point.scales.unit
    irregular = newton.metric * unit * probe(unit.size, unit.dtype)
    # The sign that does not lead uphill.
    size = jnp.where(jnp.sum(irregular * predictor.affine.x) < 0, -newton.shift, newton.shift)
    return jnp.where(is_due, _STRENGTH * size, 0) * irregular
