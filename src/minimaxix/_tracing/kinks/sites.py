"""The operations that make a kink, each brought to one of three convex forms."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .graph import HYPOT, Node, is_float

_RESHAPES = frozenset({"reshape", "squeeze", "broadcast_in_dim", "convert_element_type"})


class Kind(Enum):
    PAIR = auto()  # the larger of two arrays
    NORM = auto()  # the Euclidean length, along the first axis
    TOP = auto()  # the sum of the k largest, along the first axis


class Site(NamedTuple):
    """A node, as `sign * finish(form(arrange(*operands)))` for the form of its kind.

    Attributes:
        shape: Of what `arrange` returns; for a pair, of each of the two.
        slope: 1 or -1 if the node rises or falls with its operands, and 0 if with their sizes.
    """

    kind: Kind
    operands: Sequence[Node]
    shape: tuple[int, ...]
    arrange: Callable[..., Any]
    sign: int = 1
    slope: int = 0
    k: int = 1
    finish: Callable[[Array], Array] = lambda result: result

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the form's result, which has an entry for each kink."""
        return self.shape if self.kind == Kind.PAIR else self.shape[1:]


def site_at(node: Node) -> Site | None:
    """The kink that makes `node`, or `None` for any operation that is not known as one."""
    if not (node.varies and node.name in _FINDERS and is_float(node)):
        return None
    try:
        site = _FINDERS[node.name](node)
    except (KeyError, TypeError):  # its parameters are not those that we know
        return None
    return site if site and 0 not in site.shape else None


def squared(node: Node) -> Node | None:
    """The node whose square this is, or the square of whose modulus."""
    name, (first, *rest) = node.name, node.inputs or [node]
    if name == "real" and first.name == "mul":
        pairs = first.inputs, first.inputs[::-1]
        return next((a for a, b in pairs if b.name == "conj" and b.inputs[0] is a), None)
    is_square = name == "square" or (name == "mul" and rest[0] is first) or exponent(node) == 2
    if not (is_square and is_float(first)):
        return None
    return first.inputs[0] if first.name == "abs" else first


def exponent(node: Node) -> float | None:
    if node.name == "pow":
        return node.inputs[1].number
    return {"sqrt": 0.5, "integer_pow": node.params.get("y")}.get(node.name)


def _pair(node: Node) -> Site:
    sign = 1 if node.name == "max" else -1
    arrange = lambda *both: [jnp.broadcast_to(sign * each, node.shape) for each in both]
    return Site(Kind.PAIR, node.inputs, node.shape, arrange, sign, slope=1)


def _absolute(node: Node) -> Site | None:
    if is_float(node.inputs[0]):
        return Site(Kind.PAIR, node.inputs, node.shape, lambda u: (u, -u))
    return _vector(node.inputs[0])


# Each of these is the norm whose square a node is.


def _vector(node: Node) -> Site:
    if is_float(node):
        return Site(Kind.NORM, [node], (1, *node.shape), lambda u: jnp.asarray(u)[None])
    return Site(Kind.NORM, [node], (2, *node.shape), lambda u: jnp.stack([u.real, u.imag]))


def _summed(part: Site, axes: Sequence[int]) -> Site:
    leading = [0, *(axis + 1 for axis in axes)]
    shape, fold = _folding(part.shape, leading)
    return part._replace(shape=shape, arrange=lambda *given: fold(part.arrange(*given)))


def _joined(first: Site, second: Site, batch: tuple[int, ...]) -> Site:
    def spread(part: Site, given: Sequence[Any]) -> Array:
        return jnp.stack([jnp.broadcast_to(row, batch) for row in part.arrange(*given)])

    def widened(part: Site, given: Sequence[Any]) -> Array:
        return part.arrange(*given) if part.batch == batch else spread(part, given)

    count, shape = len(first.operands), (first.shape[0] + second.shape[0], *batch)
    arrange = lambda *a: jnp.concatenate([widened(first, a[:count]), widened(second, a[count:])])
    return Site(Kind.NORM, [*first.operands, *second.operands], shape, arrange)


def _root_of(node: Node) -> Site | None:
    if (base := squared(node)) is not None:
        return _vector(base)
    name, inputs = node.name, node.inputs
    if name == "dot_general" and inputs[0] is inputs[1] and len(inputs[0].shape) == 1:
        is_sum = not node.shape and is_float(inputs[0])
        return _summed(_vector(inputs[0]), [0]) if is_sum else None
    if name == "mul" and inputs[0].number is not None:
        inputs = inputs[::-1]
    if name not in ("reduce_sum", "add", "mul", "div", *_RESHAPES) or not is_float(inputs[0]):
        return None
    if (part := _root_of(inputs[0])) is None:
        return None
    if name == "reduce_sum":
        return _summed(part, node.params["axes"])
    if name == "add":
        return (other := _root_of(inputs[1])) and _joined(part, other, node.shape)
    factor = 1.0 if name in _RESHAPES else inputs[1].number or 0.0
    is_reordered = node.params.get("dimensions") is not None and name == "reshape"
    if factor <= 0 or is_reordered or math.prod(part.batch) != math.prod(node.shape):
        return None
    shape, factor = (part.shape[0], *node.shape), factor ** (-0.5 if name == "div" else 0.5)
    return part._replace(shape=shape, arrange=lambda *a: factor * part.arrange(*a).reshape(shape))


def _root(node: Node) -> Site | None:
    return _root_of(node.inputs[0]) if exponent(node) == 0.5 else None


def _hypot(node: Node) -> Site | None:
    if len(node.inputs) != 2 or not all(map(is_float, node.inputs)):
        return None
    return _joined(_vector(node.inputs[0]), _vector(node.inputs[1]), node.shape)


def _folding(shape: Sequence[int], axes: Sequence[int]) -> tuple[tuple[int, ...], Any]:
    """The shape with these axes as one at the front, and the function that brings them there."""
    rest = [axis for axis in range(len(shape)) if axis not in axes]
    folded = (math.prod(shape[axis] for axis in axes), *(shape[axis] for axis in rest))
    return folded, lambda array: jnp.transpose(array, [*axes, *rest]).reshape(folded)


def _top(source: Node, axes: Sequence[int], k: int, end: int, factor: int = 1) -> Site | None:
    """`factor` times the sum of the k largest entries, or for an `end` of -1 the k smallest."""
    shape, fold = _folding(source.shape, axes)
    site = Site(Kind.TOP, [source], shape, lambda g: end * fold(g), end * factor, factor, k)
    return site if 0 < k < shape[0] else None


def _extreme(node: Node) -> Site | None:
    return _top(node.inputs[0], node.params["axes"], 1, 1 if node.name == "reduce_max" else -1)


class _Sorted(NamedTuple):
    """`factor` times some entries of `source` in order: those with these ranks from the lowest."""

    source: Node
    axis: int
    ranks: range
    factor: float = 1


def _sorted(node: Node) -> _Sorted | None:
    name, params = node.name, node.params
    if name in ("sort", "top_k") and len(node.inputs) == 1 and node is node.results[0]:
        source = node.inputs[0]
        axis = params["dimension"] if name == "sort" else params.get("axis", len(node.shape) - 1)
        ranks = range(source.shape[axis])
        return _Sorted(source, axis, ranks if name == "sort" else ranks[::-1][: params["k"]])
    if name in ("mul", "div"):
        array, scalar = node.inputs[:: -1 if name == "mul" and node.inputs[0].number else 1]
        if not scalar.number or (view := _sorted(array)) is None:
            return None
        return view._replace(factor=view.factor * scalar.number ** (1 if name == "mul" else -1))
    if name not in ("neg", "rev", "slice") or (view := _sorted(node.inputs[0])) is None:
        return None
    if name == "neg":
        return view._replace(factor=-view.factor)
    if name == "rev":
        is_along = tuple(params["dimensions"]) == (view.axis,)
        return view._replace(ranks=view.ranks[::-1]) if is_along else None
    if np.any(np.delete(np.subtract(node.shape, node.inputs[0].shape), view.axis)):
        return None
    strides = params["strides"] or [1] * len(node.shape)
    start, end = (each[view.axis] for each in (params["start_indices"], params["limit_indices"]))
    return view._replace(ranks=view.ranks[start : end : strides[view.axis]])


def _end_of_sort(node: Node) -> Site | None:
    """A sum over one end of a sorted array, or its last entry."""
    is_sum = node.name == "reduce_sum"
    if (view := _sorted(node.inputs[0] if is_sum else node)) is None:
        return None
    (source, axis, ranks, factor), axes = view, node.params["axes"] if is_sum else ()
    if not ranks or (len(ranks) > 1 and (axis not in axes or abs(ranks.step) != 1)):
        return None
    if 0 not in ranks and source.shape[axis] - 1 not in ranks:
        return None
    site = _top(source, [axis], len(ranks), -1 if 0 in ranks else 1, 1 if factor > 0 else -1)
    finish = lambda sums: abs(factor) * jnp.sum(jnp.expand_dims(sums, axis), tuple(axes))
    return site and site._replace(finish=finish)


_FINDERS: dict[str, Callable[[Node], Site | None]] = {
    "max": _pair,
    "min": _pair,
    "abs": _absolute,
    "sqrt": _root,
    "pow": _root,
    HYPOT: _hypot,
    "reduce_max": _extreme,
    "reduce_min": _extreme,
    **dict.fromkeys(("reduce_sum", "slice", "top_k"), _end_of_sort),
}
