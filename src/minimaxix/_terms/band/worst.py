"""What a solution says about its bands."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Worst(NamedTuple):
    """Where one `mx.over` is active: at the maximum in `fun`, or at zero in `ineq`.

    Each array has an entry for each such point, in the order of t. Under `jit` and in a batch
    their length has to be fixed, so further entries follow, with a t of NaN and a weight of 0.

    Attributes:
        t: The points; for a box, one in each row.
        weights: Their multipliers. Over all of `fun` the magnitudes sum to 1, and under
            `absolute` each has the sign of its value.
        values: The function there, or its modulus if it is complex.
        outputs: Which of the function's outputs that is, as an index into all of them, flattened.
        samples: The points, in no order, that make up the leading axis of this band's
            `components`, `active` and `multipliers`. They include `t`.
    """

    t: Array
    weights: Array
    values: Array
    outputs: Array
    samples: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandRecord:
    """A band at a solution.

    Attributes:
        name: Where the user put it, such as "fun" or "ineq[1]".
        shape: The shape of t.
        entries: With one entry for each sample, of which `is_active` tells those that count.
        picture: The outputs on a grid of Chebyshev's points, with a last axis for the outputs.
        fault: A t at which the function is not finite, or NaN.
    """

    name: str = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})
    lower: Array
    upper: Array
    entries: Worst
    is_active: Array
    picture: Array
    fault: Array

    def worst(self) -> Worst:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))
        xp: Any = jnp if is_traced else np
        t, weights, values, outputs, samples = map(xp.asarray, self.entries)
        is_active = xp.asarray(self.is_active)
        keys = [t[..., axis] for axis in reversed(range(t.shape[-1]))]
        order = xp.lexsort((*(jax.lax.stop_gradient(keys) if is_traced else keys), ~is_active))
        if not is_traced and order.ndim == 1:
            order = order[: np.count_nonzero(is_active)]
        pick = lambda array, blank: xp.take_along_axis(xp.where(is_active, array, blank), order, -1)
        t = xp.stack([pick(key, np.nan) for key in reversed(keys)], axis=-1)
        t, samples = (array.reshape(*array.shape[:-1], *self.shape) for array in (t, samples))
        return Worst(t, pick(weights, 0), pick(values, np.nan), pick(outputs, 0), samples)

    def fault_in_words(self) -> str:
        """What keeps a solve from starting, in words; for a batch, the first such case."""
        size = np.shape(self.fault)[-1]
        columns = (np.reshape(array, (-1, size)) for array in (self.lower, self.upper, self.fault))
        for lower, upper, fault in zip(*columns, strict=True):
            a, b, t = (_text(point.reshape(self.shape)) for point in (lower, upper, fault))
            band = f" The band {self.name}, from {a} to {b},"
            if not np.isfinite([lower, upper]).all():
                return f"{band} has a limit that is not finite."
            if np.any(lower > upper):
                return f"{band} has its limits reversed."
            if not np.isnan(fault).any():
                return (
                    f"{band} is NaN or infinite at t = {t}. Start from an x at which it is finite"
                    " throughout, or leave that t out of the band."
                )
        return ""


def _text(point: np.ndarray) -> str:
    numbers = ", ".join(f"{number:.7g}" for number in point.ravel())
    return f"[{numbers}]" if point.ndim else numbers
