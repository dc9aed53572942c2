"""Check and normalise `x0`, `bounds` and `absolute`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.program import Layout

_BOUNDS_FORM = (
    "bounds must be (lower, upper), each None, a scalar or shaped like x0."
    " SciPy's pairs [(lo, hi), ...] become ([lo, ...], [hi, ...])."
)


def as_point(name: str, x: Any) -> tuple[Any, np.dtype]:
    """`x` with lists of numbers made arrays, and the precision that it asks for."""
    if isinstance(x, list | range) and x and _is_nested_numbers(x):
        x = _as_array(name, x)
    x = jax.tree.map(lambda leaf: _as_leaf(name, leaf), x)
    leaves = jax.tree.leaves(x)
    if sum(map(np.size, leaves)) == 0:
        raise ValueError(f"{name} is empty. Give a number, an array or a pytree of them.")
    if any(jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating) for leaf in leaves):
        raise TypeError(f"{name} is complex. Use its real and imaginary parts as the variables.")
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    dtype = jnp.result_type(*floats, float)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"{name} is {dtype}, which is too coarse. Cast it to float32 or float64.")
    return jax.tree.map(lambda leaf: _cast(leaf, dtype), x), dtype


def as_bounds(bounds: Any, variables: Layout, dtype: Any) -> tuple[Any, Any]:
    """The lower and the upper bounds, each flat or `None`."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        bounds = tuple(b.item() if b.size == 1 else b for b in (bounds.lb, bounds.ub))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(_BOUNDS_FORM)
    if variables.size == 2 and _may_be_scipy_pairs(bounds, variables):
        raise ValueError(f"bounds={bounds!r} could be read in two ways. {_BOUNDS_FORM} Use arrays.")
    lower, upper = (
        None if side is None else _spread("bounds", side, variables, dtype, free, "x0")
        for side, free in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not is_traced((lower, upper)):
        _check_order(-np.inf if lower is None else lower, np.inf if upper is None else upper)
    return lower, upper


def as_mirror(absolute: Any, components: Layout, dtype: Any) -> Any:
    """`Problem.mirror` for this `absolute`."""
    if absolute is None or any(
        not isinstance(leaf, bool) and getattr(leaf, "dtype", None) != np.bool_
        for leaf in jax.tree.leaves(absolute)
    ):
        raise TypeError(
            "absolute must be True, False or a boolean mask over the components. For the first k"
            " of m, use np.arange(m) < k."
        )
    mask = _spread("absolute", absolute, components, dtype, False, "the output of fun")
    return 1 - 2 * mask if is_traced(mask) or mask.any() else None


def _spread(name: str, value: Any, layout: Layout, dtype: Any, default: Any, like: str) -> Any:
    """`value` as a flat array over `layout`; a scalar or `None` stands for a whole subtree."""
    xp: Any = jnp if is_traced(value) else np
    wrong = ValueError(
        f"{name} must be a scalar or shaped like {like}, which has the shapes"
        f" {layout.structure.unflatten(layout.shapes)}. {_BOUNDS_FORM if name == 'bounds' else ''}"
    )

    def as_array(entry: Any) -> Any:
        filled = jax.tree.map(lambda a: default if a is None else a, entry, is_leaf=_is_none)
        return xp.asarray(filled, dtype)

    def fill(entry: Any, shape: tuple[int, ...]) -> Any:
        array = as_array(entry)
        if array.ndim and array.shape != shape and (shape or array.size > 1):
            raise wrong
        return xp.broadcast_to(array, shape or (1,)).ravel()

    try:
        is_array = isinstance(value, jax.Array | np.ndarray) and value.ndim == 1
        if is_array and all(shape == () for shape in layout.shapes):
            return fill(value, (layout.size,))  # one entry for each of several scalars
        if layout.structure.num_nodes == 1:
            entries = [value]
        elif isinstance(value, list | tuple) and all(shape == () for shape in layout.shapes):
            entries = jax.tree.leaves(value, is_leaf=_is_none)
        else:
            entries = _match_leaves(value, layout)
        return xp.concatenate([fill(*pair) for pair in zip(entries, layout.shapes, strict=True)])
    except (TypeError, ValueError):
        raise wrong from None


def _match_leaves(value: Any, layout: Layout) -> list[Any]:
    """One entry of `value` for each leaf of `layout`, whether it has more levels or fewer."""
    try:
        return layout.structure.flatten_up_to(value)
    except (TypeError, ValueError):
        tree = layout.structure.unflatten(range(len(layout.shapes)))
        full = jax.tree.broadcast(value, tree, is_leaf=_is_none)
        return layout.structure.flatten_up_to(full)


def _check_order(lower: Any, upper: Any) -> None:
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), upper)
    wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if wrong.size:
        at = wrong[0]
        raise ValueError(
            f"bounds leave no room for variable {at}: lower is {lower[at]} and upper is"
            f" {upper[at]}. Give (lower, upper) with lower <= upper, and infinity for no bound."
        )


def _may_be_scipy_pairs(bounds: Any, variables: Layout) -> bool:
    """With two variables, SciPy's pairs have the shape of (lower, upper); tell them by habit."""
    if variables.structure.num_nodes > 1 or is_traced(bounds):
        return False
    if not all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds):
        return False
    (a, b), (c, d) = bounds
    if not all(v is None or np.ndim(v) == 0 for v in (a, b, c, d)):
        return False
    if not all(lo is None or hi is None or lo < hi for lo, hi in bounds):
        return False
    are_tuples = all(isinstance(side, tuple) for side in bounds)
    return (are_tuples and (isinstance(bounds, list) or None in (a, b, c, d))) or (a, b) == (c, d)


def _is_nested_numbers(x: Any) -> bool:
    if isinstance(x, list | range):
        return all(map(_is_nested_numbers, x))
    return isinstance(x, numbers.Number) or getattr(x, "shape", None) == ()


def _as_array(name: str, x: Any) -> Any:
    try:
        if all(type(leaf) in (int, float) for leaf in jax.tree.leaves(x)) or isinstance(x, range):
            return np.array(x, jnp.result_type(float))
        return jnp.array(x)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is a ragged list. Make each part an array.") from error


def _as_leaf(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | float | complex):
        return leaf
    if isinstance(leaf, int):
        return float(leaf)
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real numbers, not {type(leaf).__name__}.")
    return array


def _cast(leaf: Any, dtype: np.dtype) -> Any:
    """One type for every way to write a start, so that all share a compiled solver."""
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, dtype)
    return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_plain_call(arguments: Any) -> bool:
    """Whether no transformation is at work. Under `jit`, even a new constant is a tracer."""
    return not is_traced((arguments, jax.device_put(0)))


def _is_none(leaf: Any) -> bool:
    return leaf is None
