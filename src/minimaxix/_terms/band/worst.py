"""What a solution says about its bands."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .chart import Chart

_GROWTH = " What still grows at the far end of an infinite axis counts as infinite."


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
        chart: From the points here to the user's t, unless they are the same.
        entries: With one entry for each sample, of which `is_active` tells those that count.
        picture: The outputs on a grid of Chebyshev's points, with a last axis for the outputs;
            `None` if no grid covers the band.
        fault: A t at which the function is not finite, or NaN.
        is_empty: Whether no t was found that meets its `ineq` and `eq`.
    """

    name: str = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})
    lower: Array
    upper: Array
    chart: Chart | None
    entries: Worst
    is_active: Array
    picture: Array | None
    fault: Array
    is_empty: Array | bool

    def as_written(self, points: Any) -> Any:
        """The user's t for these points, which have a further axis before that of t."""
        if self.chart is None:
            return points
        is_traced = isinstance(points, jax.core.Tracer) or _is_traced(self.chart)
        xp: Any = jnp if is_traced else np
        spread = lambda limit: xp.broadcast_to(xp.asarray(limit)[..., None, :], points.shape)
        return jax.tree.map(spread, self.chart)(xp.asarray(points))

    def worst(self) -> Worst:
        is_traced = _is_traced(self)
        xp: Any = jnp if is_traced else np
        t, weights, values, outputs, _ = map(xp.asarray, self.entries)
        t = samples = self.as_written(t)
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
        limits = (self.chart.lower, self.chart.upper) if self.chart else (self.lower, self.upper)
        faults = self.as_written(np.asarray(self.fault)[..., None, :])
        columns = [np.reshape(array, (-1, size)) for array in (*limits, faults)]
        are_empty = np.broadcast_to(np.ravel(self.is_empty), len(columns[0]))
        for lower, upper, fault, is_empty in zip(*columns, are_empty, strict=True):
            a, b, t = (_text(point.reshape(self.shape)) for point in (lower, upper, fault))
            band = f" The band {self.name}, from {a} to {b},"
            if np.any(lower > upper):
                return f"{band} has its limits reversed."
            if not np.all((lower < upper) | np.isfinite(lower) & np.isfinite(upper)):
                return f"{band} has a limit that is not finite."
            if is_empty:
                return (
                    f"{band} seems empty: no t was found with ineq(t) < 0 and eq(t) == 0. Check"
                    " their signs, bring the limits close around the set, and write what holds"
                    " only as an equation in eq."
                )
            if not np.isnan(fault).any():
                return (
                    f"{band} is NaN or infinite at t = {t}. Start from an x at which it is finite"
                    " throughout, or leave that t out of the band."
                    + _GROWTH
                    * bool(np.isinf([lower, upper]).any())
                )
        return ""


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _text(point: np.ndarray) -> str:
    numbers = ", ".join(f"{number:.7g}" for number in point.ravel())
    return f"[{numbers}]" if point.ndim else numbers
