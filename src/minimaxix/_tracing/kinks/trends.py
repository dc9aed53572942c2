"""Signs, read forwards through a program, and how its outputs move with each array, backwards.

These are the rules of disciplined convex programming for monotonicity (Grant, Boyd and Ye, 2006).
Unlike those, they leave the sign of data open: the solver looks at it once it has the values.
"""

from collections.abc import Sequence
from enum import Enum
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from ..signs import is_never_negative
from .graph import HYPOT, Graph, Node, is_complex, is_float
from .sites import Site, exponent, squared

# Each entry of their result is an entry of an input, if not of an index or a condition.
_MOVES = frozenset(
    """
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice
    gather pad reshape rev scatter select_n slice split squeeze stack tile transpose unstack
    """.split()  # noqa: SIM905
)
# These rise with every input, and keep a sign that all their inputs share.
_ODD = _MOVES | frozenset(
    """
    add add_any asinh atan cbrt clamp cummax cummin cumsum erf expm1 log1p max min reduce_max
    reduce_min reduce_sum reduce_window_max reduce_window_min reduce_window_sum scatter-add
    scatter-max scatter-min sinh sort tanh top_k
    """.split()  # noqa: SIM905
)
_LEVEL = frozenset({"stop_gradient", "floor", "ceil", "round", "sign"})
_SOFT_MAXIMA = frozenset({"logaddexp", "_logsumexp_impl"})
_POSITIVE = frozenset({"exp", "exp2", "logistic", "rsqrt"})
_PRODUCTS = frozenset({"mul", "div", "dot_general", "conv_general_dilated"})


class Trend(Enum):
    """The sign of an array, or of a derivative."""

    NONE = 0
    UP = 1
    DOWN = -1
    DATA = 2  # whatever the data say, entry by entry
    MIXED = 3

    def __mul__(self, other: "Trend") -> "Trend":
        known = (each for each in (Trend.NONE, Trend.MIXED, Trend.DATA) if each in (self, other))
        return next(known, None) or Trend(self.value * other.value)

    def __or__(self, other: "Trend") -> "Trend":
        if Trend.NONE in (self, other) or self == other:
            return other if self == Trend.NONE else self
        is_open = Trend.DATA in (self, other) and Trend.MIXED not in (self, other)
        return Trend.DATA if is_open else Trend.MIXED


class Use(NamedTuple):
    """How the outputs depend on an array."""

    trend: Trend = Trend.NONE
    is_alone: bool = True  # each output depends on x through at most one entry, and nothing else
    is_squared: bool = True  # only through its square, or a higher power
    is_felt: bool = False  # whether they have a derivative in it
    is_offset: bool = False  # whether anything is added to it on the way

    def __or__(self, other: "Use") -> "Use":
        both = self.is_alone and other.is_alone, self.is_squared and other.is_squared
        either = self.is_felt or other.is_felt, self.is_offset or other.is_offset
        return Use(self.trend | other.trend, *both, *either)


def signs_of(graph: Graph) -> dict[Node, Trend]:
    signs: dict[Node, Trend] = {}
    for node in (*graph.inputs, *graph.outputs, *(a for step in graph.steps for a in step.inputs)):
        number, unknown = node.number, Trend.MIXED if node.varies else Trend.DATA
        signs[node] = unknown if number is None else Trend((number > 0) - (number < 0))
    for step in graph.steps:
        if (sign := _sign(step, [signs[each] for each in step.inputs])) != Trend.MIXED:
            signs[step] = sign
    return signs


def _sign(node: Node, signs: Sequence[Trend]) -> Trend:
    assert node.eqn is not None
    if not is_float(node):
        return Trend.UP if getattr(node.aval, "dtype", None) == jnp.bool_ else Trend.MIXED
    known = [sign in (Trend.UP, Trend.NONE) for sign in signs]
    name = node.name
    if name in (*_POSITIVE, HYPOT) or squared(node) or is_never_negative(node.eqn, known):
        return Trend.UP
    if name in _PRODUCTS or name == "neg":
        return signs[0] * (Trend.DOWN if name == "neg" else signs[1])
    if name not in _ODD:
        return Trend.MIXED
    terms = [sign for each, sign in zip(node.inputs, signs, strict=True) if is_float(each)]
    terms = [sign for sign in terms or signs if sign != Trend.NONE]
    is_open = len(terms) > 1 and Trend.DATA in terms  # such as a distance less its target
    return Trend.MIXED if is_open else reduce(Trend.__or__, terms, Trend.NONE)


def uses_of_inputs(node: Node, use: Use, signs: dict[Node, Trend]) -> list[Use]:
    """Given the use of an equation's results, their share in that of each input."""
    name, power = node.name, 2 if squared(node) else exponent(node)
    count = len({each for each in node.inputs if each.varies})
    is_entrywise = all(each.shape == node.shape for each in node.inputs if each.varies)
    is_alone = use.is_alone and (name in _MOVES or (count == 1 and is_entrywise))
    is_alone &= name not in ("dot_general", "cumsum", "scan", "while")
    is_scaling = name in _MOVES or name == "neg" or (name in ("mul", "div") and count == 1)
    is_squared = (power or 0) >= 2 or (use.is_squared and is_scaling)
    slopes = _slopes(node, power, [signs[each] for each in node.inputs])
    is_felt = use.is_felt and name not in _LEVEL and (is_float(node) or is_complex(node))
    is_offset = use.is_offset or name in ("add", "sub", "exp")
    return [Use(use.trend * slope, is_alone, is_squared, is_felt, is_offset) for slope in slopes]


def uses_of_operands(site: Site, use: Use, signs: dict[Node, Trend]) -> list[Use]:
    slope = lambda operand: Trend(site.slope) if site.slope else signs[operand]
    use = use._replace(is_alone=False, is_squared=False)
    return [use._replace(trend=use.trend * slope(each)) for each in site.operands]


def _slopes(node: Node, power: float | None, signs: list[Trend]) -> list[Trend]:
    name, count = node.name, len(signs)
    is_test_for_nan = name == "ne" and node.inputs[0] is node.inputs[1]
    if name in ("stop_gradient", "is_finite") or is_test_for_nan:
        return [Trend.NONE] * count
    if not is_float(node):
        return [Trend.MIXED] * count
    if name == "pow" and (node.inputs[0].number or 0) > 1:
        return [Trend.MIXED, Trend.UP]
    if name in _ODD or name in ("exp", "exp2", "logistic", "log") or node.function in _SOFT_MAXIMA:
        return [Trend.UP if is_float(each) else Trend.MIXED for each in node.inputs]
    if name in _PRODUCTS:
        return [signs[1], signs[0] * (Trend.DOWN if name == "div" else Trend.UP)]
    if name == "abs" or name == HYPOT:
        return signs
    if power is not None:
        of_base = signs[0] if power % 2 == 0 else Trend.UP
        return [of_base * Trend((power > 0) - (power < 0))] + [Trend.MIXED] * (count - 1)
    fixed = {"neg": [Trend.DOWN], "rsqrt": [Trend.DOWN], "sub": [Trend.UP, Trend.DOWN]}
    return fixed.get(name, [Trend.MIXED] * count)
