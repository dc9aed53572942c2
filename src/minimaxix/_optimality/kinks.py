"""Whether a point lies on a kink, for the message of a solve that failed there."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.products import probe
from .._model.problem import Problem
from .measures import within_bounds
from .verdict import Assessment

# Over a tenth of a move, a second difference falls to a tenth at a kink and otherwise to a
# hundredth. The threshold is their geometric mean.
_SHORTER, _THRESHOLD = 0.1, 0.03
# A difference of three values means something from this many times the rounding of their terms.
_CLEAR_OF_NOISE = 100
# This power of the machine epsilon balances rounding and truncation in a second difference.
_MOVE_EXPONENT = 0.25


def is_at_kink(problem: Problem, point: Assessment, is_wanted: Array) -> Array:
    """Whether the Lagrangian bends like |u| and not like u^2, along an irregular direction."""
    x, share = point.x, problem.eps**_MOVE_EXPONENT

    def bends_sharply() -> Array:
        move = share * jnp.maximum(jnp.abs(x), problem.typical) * probe(x.size, x.dtype)
        shares = np.array([[1], [-1], [_SHORTER], [-_SHORTER]], x.dtype)
        rows = jax.vmap(problem.rows)(
            x[None, :] + shares * within_bounds(problem, x, move)[None, :]
        )
        weighted = lambda rows: jnp.where(point.multipliers != 0, point.multipliers * rows, 0)
        rises = jnp.sum(jax.vmap(weighted)(rows - point.rows[None, :]), axis=1)
        long, short = jnp.abs(rises[0] + rises[1]), jnp.abs(rises[2] + rises[3])
        terms = jnp.sum(jnp.abs(weighted(point.rows))) + jnp.abs(rises[0]) / share
        return short > _THRESHOLD * long + _CLEAR_OF_NOISE * problem.eps * terms

    return lax.cond(is_wanted, bends_sharply, lambda: jnp.array(False))
