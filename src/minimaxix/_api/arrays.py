"""Spread `bounds` or `absolute` over a pytree, as one flat array."""

import sys
import warnings
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.program import Layout
from .tables import is_table, untabled

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]  # with the separator at its end


class Target(NamedTuple):
    """A pytree to spread values over.

    Attributes:
        name: What the user calls it.
        layout: Its shapes.
        resorted: Whether it has a dict that was not written in the order of its sorted keys.
    """

    name: str
    layout: Layout
    resorted: bool = False


def is_resorted(tree: Any) -> bool:
    """Whether JAX, which sorts the keys of a dict, takes the leaves in another order."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict)):
        if isinstance(node, dict):
            is_sorted = isinstance(node, OrderedDict) or list(node) == sorted(node)
            if not is_sorted or is_resorted(list(node.values())):
                return True
    return False


def as_mask(absolute: Any, components: Target, dtype: Any) -> Any:
    """For each component, whether its magnitude counts."""
    if absolute is None or any(
        not isinstance(leaf, bool) and getattr(untabled(leaf), "dtype", None) != np.bool_
        for leaf in jax.tree.leaves(absolute)
    ):
        raise TypeError(
            "absolute must be True, False or a boolean mask over the components. For the first k"
            " of m, use np.arange(m) < k."
        )
    return spread("absolute", absolute, components, dtype, False) > 0


def spread(name: str, value: Any, target: Target, dtype: Any, default: Any) -> Any:
    """`value` as a flat array over `target`; a scalar or `None` stands for a whole subtree."""
    layout = target.layout
    value = jax.tree.map(untabled, _by_label(value, layout))
    shapes: tuple[tuple[int, ...], ...]
    are_scalars = layout.structure.num_nodes > 1 and all(shape == () for shape in layout.shapes)
    try:
        if are_scalars and isinstance(value, jax.Array | np.ndarray) and value.ndim == 1:
            entries, shapes = [value], ((layout.size,),)  # one entry for each of several scalars
        else:
            entries, shapes = _entries(value, layout, are_scalars), layout.shapes
        parts = [filled(*pair, dtype, default) for pair in zip(entries, shapes, strict=True)]
    except (TypeError, ValueError):
        pairs = " Give (lower, upper), or one pair for each variable." * (name == "bounds")
        raise ValueError(
            f"{name} must be a scalar or shaped like {target.name}, which has the shapes"
            f" {layout.structure.unflatten(layout.shapes)}.{pairs}"
        ) from None
    flat = (jnp if is_traced(parts) else np).concatenate(parts)
    is_dict = lambda node: isinstance(node, dict)
    if are_scalars and not any(map(is_dict, jax.tree.leaves(value, is_leaf=is_dict))):
        is_one_number = len(jax.tree.leaves(value, is_leaf=is_none)) == 1 and np.size(value) == 1
        if not is_one_number:
            warn_of_order(name, flat, target)
    return flat


def filled(entry: Any, shape: tuple[int, ...], dtype: Any, default: Any) -> Any:
    """A scalar or an array of this shape, as a flat array; `None` stands for `default`."""
    if getattr(entry, "dtype", None) == np.dtype(object):
        entry = entry.tolist()
    entry = jax.tree.map(lambda a: default if a is None else a, entry, is_leaf=is_none)
    xp: Any = np
    if is_traced(entry):  # JAX would wrap an integer that it cannot hold
        xp, entry = jnp, jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a, dtype), entry)
    array = xp.asarray(entry, dtype)
    if array.ndim and array.shape != shape and (shape or array.size > 1):
        raise ValueError(f"The shape is {array.shape}, not {shape}.")
    return xp.broadcast_to(array, shape or (1,)).ravel()


def warn_of_order(name: str, flat: Any, target: Target) -> None:
    """Warn if the order in which a dict takes flat values matters, and may be a surprise."""
    if target.resorted and (is_traced(flat) or np.any(flat != flat[0])):
        leaves = jax.tree.leaves_with_path(target.layout.zeros())
        paths = [jax.tree_util.keystr(path) for path, _ in leaves]
        warn(
            f"{name} is flat, so it is matched to {target.name} in the order of the sorted keys,"
            f" {', '.join(paths)}, which is not the order in which they were written. Give {name}"
            f" the keys of {target.name}."
        )


def warn(message: str) -> None:
    """Warn at the line that called into this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def _by_label(value: Any, layout: Layout) -> Any:
    """A pandas column as a dict, if its labels are the keys of the pytree."""
    if is_table(value) and value.ndim == 1 and hasattr(value, "index"):
        tree = layout.zeros()
        has_one_each = isinstance(tree, dict) and len(tree) == len(layout.shapes) == len(value)
        if has_one_each and {*value.index} == {*tree}:
            entries = dict(zip(value.index, untabled(value), strict=True))
            return layout.structure.unflatten(entries[key] for key in tree)
    return value


def _entries(value: Any, layout: Layout, are_scalars: bool) -> list[Any]:
    """One entry of `value` for each leaf of `layout`, whether it has more levels or fewer."""
    if layout.structure.num_nodes == 1:
        return [value]
    if are_scalars and isinstance(value, list | tuple):
        return jax.tree.leaves(value, is_leaf=is_none)
    return up_to(layout.structure, value)


def up_to(structure: Any, value: Any) -> list[Any]:
    try:
        return structure.flatten_up_to(value)
    except (TypeError, ValueError):
        tree = structure.unflatten(range(structure.num_leaves))
        return structure.flatten_up_to(jax.tree.broadcast(value, tree, is_leaf=is_none))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_none(leaf: Any) -> bool:
    return leaf is None
