"""Several sums and maxima in one pass."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Beyond this length, separate reductions are vectorised and round less, which then counts for more.
_LONGEST_SHARED_PASS = 2048


def reduce(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> Sequence[Array]:
    """The sums, then the maxima, along the last axis of arrays of one shape.

    XLA compiles a kernel or two for each reduction, and those kernels are most of a first call.
    """
    arrays = (*sums, *maxima)
    if len(arrays) == 1 or not 1 < arrays[0].shape[-1] <= _LONGEST_SHARED_PASS:
        return [
            *(jnp.sum(a, -1) for a in sums),
            *(jnp.max(a, -1, initial=-jnp.inf) for a in maxima),
        ]
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima)
    starts = [np.array(0 if k < len(sums) else -np.inf, a.dtype) for k, a in enumerate(arrays)]
    combine = lambda a, b: tuple(op(p, q) for op, p, q in zip(operations, a, b, strict=True))
    return lax.reduce(arrays, tuple(starts), combine, (arrays[0].ndim - 1,))
