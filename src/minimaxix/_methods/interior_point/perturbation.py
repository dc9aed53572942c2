"""A small move away from a point whose derivatives are all zero or are not finite."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.products import probe
from .barrier import Barrier, Iterate, Memory
from .scaling import Scaled

# How far from the start the first fallback lies, as a share of each variable's size.
_DISTANCE = 0.01


def first_fallback(x: Array) -> Array:
    return x + _DISTANCE * jnp.maximum(jnp.abs(x), 1) * probe(x.size, x.dtype)


def is_level_start(barrier: Barrier, point: Scaled, memory: Memory) -> Array:
    """Whether F has neither slope nor curvature at the start, though it is smooth."""
    may_be_smooth = not barrier.n_constraints and not barrier.problem.rounds
    return memory.is_first & (point.scales.variation == 0) & may_be_smooth


def perturb(barrier: Barrier, iterate: Iterate, memory: Memory) -> Iterate:
    """Half the way to the last point with finite derivatives, and at most that to a bound."""
    halfway = (iterate.x + memory.fallback) / 2
    return iterate._replace(x=barrier.advance(iterate.x, halfway, 0.5))
