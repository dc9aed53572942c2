"""`mx.over`, and the checks of its arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._terms.black_box import BlackBox
from .arrays import is_traced

# The last search of a box of three dimensions takes 1e5 points, and each further one 50 times more.
_MOST_ON_GRID = 3


@dataclass(frozen=True, eq=False)
class Over:
    """A function with a band. `over` makes it."""

    fun: Callable[..., Any]
    lower: Any
    upper: Any
    points: tuple[int, ...] | None
    ineq: Any = None
    eq: Any = None

    @property
    def has_grid(self) -> bool:
        return _has_grid(self.lower.size, self.ineq, self.eq)


def _has_grid(dimension: int, ineq: Any, eq: Any) -> bool:
    return dimension <= _MOST_ON_GRID and ineq is None and eq is None


def over(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    points: Any = None,
) -> Over:
    """All the values of `fun(x, t, *args)` for t in an interval, a box or a part of one: a *band*.

    It stands as `fun` or `ineq`, alone or in a list. `sol.value` and `sol.violation` then hold
    over the whole band, and `sol.worst` tells where they are attained. Above three dimensions, or
    with `ineq` or `eq`, that is the worst case that a search from many points has found.

    Args:
        fun: Written for one t. It returns a scalar, an array or a pytree of arrays. It may be a
            `black_box`.
        lower: A scalar for an interval. For a box, a vector like t.
        upper: Likewise. Both limits belong to the band, and may be infinite or traced.
        ineq: A JAX function of t alone, or a list of them. Only those t count for which every
            output is at most zero, as in `lambda t: t @ t - 1`.
        eq: Likewise, for outputs that are zero.
        points: The size of the grid from which peaks are sought: a number for every axis, or one
            for each. Raise it if the function has features that are narrower than a thousandth of
            an interval. Where there is no grid, it is the number of fresh points in each search:
            raise it to some thousands if the function has many peaks.

    Returns:
        What to pass to `solve` or `multistart`.

    Examples:
        >>> import jax.numpy as jnp, minimaxix as mx
        >>> error = mx.over(lambda c, t: c[0] + c[1] * t - t**2, 0, 1)
        >>> sol = mx.solve(error, [0, 0], absolute=True)
        >>> round(float(sol.value), 4), [round(float(t), 3) for t in sol.worst[0].t]
        (0.125, [0.0, 0.5, 1.0])
    """
    if isinstance(fun, Over):
        raise TypeError("mx.over does not nest. For a box, give vectors as lower and upper.")
    if not callable(fun):
        raise TypeError(
            f"mx.over takes one function of (x, t, *args), not {type(fun).__name__}. For several,"
            " return them all from one function, or give each an mx.over of its own in a list."
        )
    lower, upper = _as_limit("lower", lower), _as_limit("upper", upper)
    shapes = {lower.shape, upper.shape} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise ValueError(
            "The limits of mx.over must be two scalars, or two vectors of one length; they have the"
            f" shapes {lower.shape} and {upper.shape}."
        )
    shape = shapes.pop() if shapes else ()
    lower, upper = ((jnp if is_traced(a) else np).broadcast_to(a, shape) for a in (lower, upper))
    _check_limits(fun, lower, upper)
    for name, cut in {"ineq": ineq, "eq": eq}.items():
        parts = cut if isinstance(cut, list | tuple) else [cut]
        if cut is not None and not all(callable(p) and not isinstance(p, BlackBox) for p in parts):
            raise TypeError(
                f"{name} of mx.over must be a JAX function of t, or a list of them, such as"
                f" lambda t: t @ t - 1; got {type(cut).__name__}."
            )
    axes = lower.size if _has_grid(lower.size, ineq, eq) else 1
    return Over(fun, lower, upper, _as_points(points, axes), ineq, eq)


def _as_limit(name: str, limit: Any) -> Any:
    try:
        array = jnp.asarray(limit) if is_traced(limit) else np.array(limit)
    except (TypeError, ValueError):
        array = np.array(None)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(
            f"{name} of mx.over must be a real number or a vector of them; got {limit!r}."
        )
    return array


def _check_limits(fun: Any, lower: Any, upper: Any) -> None:
    shown = ["traced" if is_traced(limit) else limit.tolist() for limit in (lower, upper)]
    band = f"The band mx.over({getattr(fun, '__name__', 'fun')}, {shown[0]}, {shown[1]})"
    each = (lower, np.inf), (upper, -np.inf)
    if any(not is_traced(a) and np.any(np.isnan(a) | (a == wrong)) for a, wrong in each):
        raise ValueError(
            f"{band} has a limit that is not finite, and no number lies within it. Only lower may"
            " be -inf, and only upper inf."
        )
    if not is_traced((lower, upper)) and np.any(lower > upper):
        raise ValueError(f"{band} has its limits reversed. Give lower first, then upper.")


def _as_points(points: Any, dimension: int) -> tuple[int, ...] | None:
    if points is None:
        return None
    counts = list(points) if np.ndim(points) else [points] * dimension
    if len(counts) != dimension or not all(
        isinstance(c, int | np.integer) and c >= 2 for c in counts
    ):
        raise ValueError(
            "points is the size of the search grid: an integer from 2 up that is not traced, or one"
            " for each axis. Above three dimensions, or with ineq or eq, it is one such integer;"
            f" got {points!r}."
        )
    return tuple(map(int, counts))
